"""What clients send on connecting, and what monitors and admin tools ask."""

import contextlib
import os
import re
import subprocess
import time

import pytest
from harness import BINARY, Error, eventually
from memcached_client import start_both
from test_redis_port import info, redis_path  # noqa: F401

# The fields of Redis 7.0's INFO that mayfly has no figure for.
NOT_IN_INFO = """redis_build_id current_save_keys_processed current_save_keys_total mem_aof_buffer
    lazyfreed_objects rdb_last_load_keys_expired expired_stale_perc expired_time_cap_reached_count
    expire_cycle_cpu_milliseconds total_eviction_exceeded_time current_eviction_exceeded_time
    io_threaded_reads_processed io_threaded_writes_processed reply_buffer_shrinks reply_buffer_expands
    used_cpu_sys_main_thread used_cpu_user_main_thread"""


def as_dict(words):
    return {name.decode(): value for name, value in zip(words[::2], words[1::2])}


def test_what_clients_send_on_connecting_is_not_unknown(daemon, client):
    greetings = ["CLIENT MAINT_NOTIFICATIONS ON moving-endpoint-type internal-ip", "CLIENT CAPA redirect"]
    greetings += ["CLIENT MAINT_NOTIFICATIONS OFF", "CLIENT NO-EVICT on", "CLIENT NO-TOUCH on", "READONLY"]
    assert {client.call(*line.split()) for line in [*greetings, "SET a 1"]} == {"OK"}
    assert client.call("CLUSTER", "NODES") == "ERR This instance has cluster support disabled"
    assert client.call("SENTINEL", "MASTERS").startswith("ERR unknown command")
    assert client.call("MODULE", "LIST") == []
    assert client.stats()["unknown_commands"] == 0 and "unknown" not in daemon.log()
    for line in "NO-EVICT maybe", "NO-TOUCH 1", "MAINT_NOTIFICATIONS maybe", "MAINT_NOTIFICATIONS ON a":
        assert client.call("CLIENT", *line.split()) == "ERR syntax error"


def test_the_client_list_shows_the_flags_until_reset(client):
    def flags_after(line):
        client.call(*line.split())
        return re.search(rb"flags=(\S+)", client.call("CLIENT", "INFO"))[1].decode()

    lines = ["READONLY", "CLIENT NO-EVICT ON", "CLIENT NO-TOUCH ON", "READWRITE", "RESET"]
    assert [flags_after(line) for line in lines] == ["r", "re", "reT", "eT", "N"]


@pytest.mark.parametrize(
    "use, survives",
    [
        ("GET a", False),
        ("MULTI,GET a,EXEC", False),
        ("EVAL return(redis.call('GET','a')) 0", False),
        ("TOUCH a", True),
        ("CLIENT NO-TOUCH OFF,GET a", True),
        ("RESET,GET a", True),
        ("another", True),
    ],
)
def test_no_touch_reads_do_not_protect_a_key(start, use, survives):
    daemon = start("--max-items=3", "--eviction=lru", "--threads=1")
    reader, other = daemon.connect(), daemon.connect()
    other.pipeline([["SET", key, 1] for key in "abc"])
    assert reader.call("CLIENT", "NO-TOUCH", "ON") == "OK"
    lines = [use] if use.startswith("EVAL") else use.split(",")
    replies = other.pipeline([["GET", "a"]]) if use == "another" else reader.pipeline(map(str.split, lines))
    assert not any(isinstance(reply, Error) for reply in replies)
    other.call("SET", "d", 1)
    assert other.call("EXISTS", "a") == survives


def test_a_no_evict_client_is_closed_last(start):
    daemon = start("--max-client-buffers=4mb", "--max-value-size=100kb")
    spared, smaller = daemon.connect(), daemon.connect()
    spared.pipeline([["CLIENT", "NO-EVICT", "ON"], ["MULTI"]] + [["ECHO", "v" * 50_000]] * 25)
    with contextlib.suppress(ConnectionError):
        smaller.pipeline([["MULTI"]] + [["ECHO", "v" * 50_000]] * 100)
    assert spared.call("DISCARD") == "OK"


def test_a_client_list_too_long_for_the_buffers_is_an_error(start):
    daemon = start("--max-client-buffers=1mb", "--max-value-size=100kb")
    client, label = daemon.connect(), "x" * 256
    labels = [f"CLIENT {verb} {label}".split() for verb in ("SETNAME", "SETINFO LIB-NAME", "SETINFO LIB-VER")]
    for count in range(1, 701):
        daemon.connect().pipeline(labels)
        if count == 200:
            assert client.call("CLIENT", "LIST").count(b"\n") == 201
    assert "max_client_buffers" in client.call("CLIENT", "LIST")
    assert client.call("CLIENT", "LIST", "ID", 1, 2).count(b"\n") == 2


def test_getkeys_finds_the_keys_that_redis_finds(daemon, client, redis_path):  # noqa: F811
    redis = daemon.connect(redis_path)
    requests = """GET a|GET a b|MSET a 1 b 2|DEL a b c|LMOVE a b LEFT RIGHT|SMOVE a b m|SUNIONSTORE a b c
        PING a|NO a|EVAL s 2 a b c|EVAL s 0|EVAL s 3 a|SINTERCARD 2 a b LIMIT 1|SINTERCARD 3 a|SINTERCARD x a
        WATCH a b|MEMORY USAGE a|CONFIG GET a|MEMORY BOGUS a|OBJECT FREQ a|MSET a 1 b
        MOVE a 1|COPY a b DB 1"""
    for words in map(str.split, re.split(r"[|\n]", requests)):
        assert client.call("COMMAND", "GETKEYS", *words) == redis.call("COMMAND", "GETKEYS", *words), words
    assert client.call("COMMAND", "GETKEYS", *"MSETEX 2 a 1 b 2 EX 5".split()) == [b"a", b"b"]
    assert client.call("COMMAND", "GETKEYSANDFLAGS", "GET", "a") == [[b"a", ["RO", "access"]]]
    assert client.call("COMMAND", "GETKEYSANDFLAGS", "INCR", "a") == [[b"a", ["RW", "access", "update"]]]


def test_command_list_and_its_filters(daemon, client, redis_path):  # noqa: F811
    def names(server, *words):
        return set(server.call("COMMAND", "LIST", *(["FILTERBY", *words] if words else [])))

    redis, rows = daemon.connect(redis_path), client.call("COMMAND")
    assert names(client) == {each[0] for row in rows for each in [row, *row[9]]}
    assert names(client, "PATTERN", "SLOWLOG|[gl]*") == {b"slowlog|get", b"slowlog|len"}
    assert names(client, "MODULE", "json") == names(client, "ACLCAT", "geo") == set()
    shared = names(client) & names(redis)
    for category in "hash set sortedset list string transaction scripting read write admin".split():
        ours, theirs = (names(server, "ACLCAT", category) & shared for server in (client, redis))
        assert ours == theirs, category
    assert client.call("COMMAND", "LIST", "FILTERBY", "SIZE", 1) == "ERR syntax error"


def test_info_has_redis_fields_in_their_form(daemon, client, redis_path):  # noqa: F811
    ours, theirs = info(client), info(daemon.connect(redis_path))
    assert theirs.keys() - ours.keys() - set(NOT_IN_INFO.split()) == set()
    for name in theirs.keys() & ours.keys():
        for form in r"-?\d{1,19}", r"\d+\.\d+", r"\d+\.\d+%":
            assert re.fullmatch(form, ours[name]) or not re.fullmatch(form, theirs[name]), name
    assert len(ours) == len(re.findall(rb"^\w+:", client.call("INFO"), re.MULTILINE))


def test_info_describes_this_run(start, tmp_path):
    (tmp_path / "mayfly.ini").write_text("sweep_interval = 50ms")
    first, second = info(start("--config", tmp_path / "mayfly.ini").connect()), info(start().connect())
    assert re.fullmatch("[0-9a-f]{40}", first["run_id"]) and first["run_id"] != second["run_id"]
    assert (first["config_file"], first["hz"]) == (str(tmp_path / "mayfly.ini"), "20")
    assert os.path.samefile(first["executable"], BINARY)
    assert first["os"] == subprocess.check_output(["uname", "-srm"], text=True).strip()
    assert int(second["server_time_usec"]) / 1e6 == pytest.approx(time.time(), abs=60)


def test_the_memory_figures_add_up(start):
    client = start("--max-memory=64mb").connect()
    client.pipeline([["SET", number, os.urandom(1000)] for number in range(20_000)])
    figures, stats = info(client), as_dict(client.call("MEMORY", "STATS"))
    used, dataset, overhead = (int(figures[f"used_memory{end}"]) for end in ("", "_dataset", "_overhead"))
    assert 20_000_000 < dataset < 21_000_000 and dataset + overhead == used
    resident, accounted = int(figures["used_memory_rss"]), int(figures["allocator_allocated"])
    assert accounted >= used + int(figures["used_memory_startup"]) > used
    assert float(figures["mem_fragmentation_ratio"]) == pytest.approx(resident / accounted, abs=0.01)
    assert int(figures["mem_fragmentation_bytes"]) == resident - accounted
    assert (stats["keys.count"], stats["dataset.bytes"]) == (20_000, dataset)
    assert float(stats["dataset.percentage"]) == pytest.approx(100 * dataset / stats["total.allocated"])


def test_info_counts_what_happened(start, tmp_path):
    flags = "--password=hush", "--slowlog-threshold=0", f"--data-dir={tmp_path}/data", "--sync=immediate"
    daemon = start(*flags)
    client = daemon.connect()
    client.pipeline(map(str.split, ["AUTH no", "AUTH hush", "MSET a 1 b 2", "WATCH a b c", "SLOWLOG RESET"]))
    client.call("SCRIPT", "LOAD", "return 1 --" + "x" * 5000)
    figures = info(client)
    assert (figures["acl_access_denied_auth"], figures["total_watched_keys"]) == ("1", "3")
    assert int(figures["slowlog_commands_count"]) >= 6 and int(figures["used_memory_scripts"]) > 5000
    large = "ECHO", "x" * 100_000
    eventually(lambda: client.call(*large) and float(info(client)["instantaneous_input_kbps"]) > 50)
    client.call("CONFIG", "RESETSTAT")
    assert info(client)["acl_access_denied_auth"] == "0"
    assert daemon.stop() == 0
    assert info(start(*flags[2:]).connect())["rdb_last_load_keys_loaded"] == "2"


@pytest.mark.parametrize("io_uring", ["off", "auto"])
def test_info_counts_reads_and_writes(start, io_uring):
    client = start(f"--io-uring={io_uring}").connect()
    for _ in range(50):
        client.call("PING")
    figures = info(client)
    assert int(figures["total_reads_processed"]) > 50 and figures["total_writes_processed"] == "50"


def test_info_counts_the_clients_that_watch(daemon, client):
    others = [daemon.connect() for _ in range(3)]
    for other in others:
        other.pipeline([["WATCH", "a", "b"], ["WATCH", "c"]])
    assert info(client)["watching_clients"] == "3"
    others[0].call("UNWATCH")
    others[1].pipeline([["MULTI"], ["EXEC"], ["MULTI"], ["DISCARD"]])
    assert info(client)["watching_clients"] == "1"
    others[2].call("QUIT")
    eventually(lambda: info(client)["watching_clients"] == "0")


def test_info_tells_when_a_large_collection_has_been_freed(client):
    client.call("SADD", "large", *range(50_000))
    assert info(client)["lazyfree_pending_objects"] == "0"
    *_, (_, during) = client.pipeline([["MULTI"], ["UNLINK", "large"], ["INFO", "memory"], ["EXEC"]])
    assert b"lazyfree_pending_objects:1" in during
    eventually(lambda: info(client)["lazyfree_pending_objects"] == "0")


def test_info_has_the_largest_recent_buffer(daemon, client):
    daemon.connect().socket.sendall(b"ECHO " + b"x" * 5000)
    eventually(lambda: int(info(client)["client_recent_max_input_buffer"]) >= 5000)


def test_memcached_stats_name_a_class_once_there_are_items(start):
    memcached, main = start_both(start, "--max-items=3", "--eviction=lru")
    assert memcached.figures("items") == {} and memcached.figures("slabs")["active_slabs"] == "0"
    memcached.ask("set a 0 0 1", "x", "set b 0 100 1", "x", "mg a", "cas a 0 0 1 1", "x")
    main.pipeline([["SET", key, "x"] for key in "cdefg"])
    items, slabs, general = map(memcached.figures, ["items", "slabs", ""])
    expected = {"number": "3", "evicted": "4", "evicted_nonzero": "1", "evicted_unfetched": "3"}
    assert {name: items[f"items:1:{name}"] for name in expected} == expected
    assert (slabs["1:used_chunks"], slabs["active_slabs"]) == ("3", "1")
    assert slabs["1:cmd_set"] == general["cmd_set"] == "8" and int(general["cmd_meta"]) > 0
    assert memcached.ask("stats cachedump 1 0").count("ITEM") == 3
    main.call("CONFIG", "SET", "eviction", "none")
    assert "out of memory" in memcached.ask("set h 0 0 1", "x")
    assert memcached.figures()["store_no_memory"] == memcached.figures("items")["items:1:outofmemory"] == "1"


def test_memcached_stats_on_expiry_age_and_the_index(start):
    memcached, main = start_both(start, "--sweep-interval=off")
    assert memcached.figures()["hash_bytes"] == "0"
    main.pipeline([["SET", number, "x"] for number in range(20_000)])
    assert 4 * 20_000 < int(memcached.figures()["hash_bytes"]) < 40 * 20_000
    main.pipeline([["SET", key, "x", "PX", 1] for key in "abc"])
    eventually(lambda: int(memcached.figures("items")["items:1:age"]) >= 1)
    memcached.ask("get a never", "mg b v", "delete c", "get a")
    assert memcached.figures()["get_expired"] == "2"
    main.call("FLUSHALL")
    eventually(lambda: memcached.figures()["hash_bytes"] == "0")


def test_memcached_settings_are_ours(start, tmp_path):
    memcached, _ = start_both(start, f"--memcached-socket={tmp_path}/m", "--socket-mode=0600")
    expected = {"domain_socket": f"{tmp_path}/m", "umask": "600", "inter": "127.0.0.1,::1", "verbosity": "0"}
    assert expected.items() <= memcached.figures("settings").items()
