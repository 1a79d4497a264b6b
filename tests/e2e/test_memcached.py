"""The memcached port: what a comparison with memcached cannot show."""

import base64
import socket
import subprocess
import threading
import time

import pytest
from harness import eventually
from memcached_client import BOTH_PORTS, connect_memcached, start_both

TOO_LARGE = "SERVER_ERROR object too large for cache"


@pytest.fixture
def daemon(start):
    return start(listeners=BOTH_PORTS)


@pytest.fixture
def memcached(daemon):
    return connect_memcached(daemon)


def test_memccapable_passes(daemon):
    command = ["memccapable", "-a", "-t", "30", "-h", "127.0.0.1", "-p", str(daemon.ports["memcached-port"])]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and "All tests passed" in result.stdout, result.stdout + result.stderr


def test_both_protocols_share_database_0(memcached, client):
    assert memcached.ask("set a 7 100 5", "hello") == "STORED"
    assert client.call("GET", "a") == b"hello"
    assert 90_000 < client.call("PTTL", "a") <= 100_000
    assert client.call("APPEND", "a", "!") == 6
    assert memcached.ask("get a") == "VALUE a 7 6|hello!|END"
    assert client.call("SET", "a", 41) == "OK"
    assert memcached.ask("incr a 1", "get a") == "42|VALUE a 0 2|42|END"
    assert memcached.ask("decr a 40") == "2"
    assert client.call("INCR", "a") == 3
    assert client.pipeline([("SELECT", 1), ("SET", "b", 1)]) == ["OK", "OK"]
    assert memcached.ask("get b", "flush_all", "get a") == "END|OK|END"
    assert client.call("GET", "b") == b"1"


@pytest.mark.parametrize("write", ["SET a 1", "APPEND a 1", "INCR a", "SETRANGE a 0 1"])
def test_a_write_on_the_main_port_changes_the_cas_value(memcached, client, write):
    memcached.ask("set a 0 0 1", "1")
    cas = memcached.cas("a")
    assert client.call("EXPIRE", "a", 100) == 1
    assert memcached.cas("a") == cas
    client.type(write)
    assert memcached.ask(f"cas a 0 0 1 {cas}", "x", "cas a 0 0 1 0", "x") == "EXISTS|EXISTS"
    assert memcached.cas("a") > cas


def test_items_pay_for_flags_and_cas_only_if_they_use_them(memcached, client):
    client.call("SET", "a", "x" * 10)
    memcached.ask("set b 0 0 10", "x" * 10, "set c 1 0 10", "x" * 10, "set d 0 0 10", "x" * 10)
    memcached.ask("get b", "gets d")
    plain, stored, flagged, versioned = (client.call("MEMORY", "USAGE", key) for key in "abcd")
    assert plain == stored < flagged < versioned


def test_base64_reaches_every_key(memcached, client):
    for key in (b"two words\r\n", b"k" * 65536):
        encoded = base64.b64encode(key).decode()
        client.call("SET", key, "one")
        assert memcached.ask(f"mg {encoded} b k v") == f"VA 3 k{encoded} b|one"
        assert memcached.ask(f"ms {encoded} 3 b", "two") == "HD"
        assert client.call("GET", key) == b"two"
    assert "64 KiB" in memcached.ask(f"mg {base64.b64encode(b'k' * 65537).decode()} b")


def test_expiry_times(memcached, client):
    year_2100 = 4102444800
    memcached.ask("set late 0 4102444800 1", "x", "set month 0 2592000 1", "x", "set past 0 2592001 1", "x")
    assert client.call("EXPIRETIME", "late") == year_2100
    assert client.call("TTL", "month") > 2591900
    assert client.call("EXISTS", "past") == 0
    assert memcached.ask(f"set late 0 {2**63 - 1} 1", "y") == "CLIENT_ERROR bad command line format"
    assert client.call("GET", "late") == b"x"
    started = time.monotonic()
    memcached.ask("set brief 0 1 1", "x")
    eventually(lambda: memcached.ask("get brief") == "END")
    assert time.monotonic() - started > 0.99


def test_default_ttl_applies_to_values_stored_with_0(start):
    memcached, client = start_both(start, "--default-ttl=1000", "--default-grace=1000")
    memcached.ask("set a 0 0 1", "x", "ms b 1", "x", "set c 0 50 1", "x", "ma d N0")
    assert [round(client.call("TTL", key) / 50) * 50 for key in "abc"] == [1000, 1000, 50]
    assert memcached.ask("touch a 0", "mg a t", "mg d t") == "TOUCHED|HD t-1|HD t-1"
    # A time in the past takes the grace away too.
    assert memcached.ask("touch b -1", "set c 0 -1 1", "x", "mg b R1", "mg c R1") == "TOUCHED|STORED|EN|EN"


def test_flags_of_later_memcached_versions(memcached):
    assert memcached.ask("ms a 2 E77 c s F5", "ab", "mg a c") == "HD c77 s2|HD c77"
    assert memcached.ask("mg a v C77", "mg a v C78") == "HD|VA 2|ab"
    assert memcached.ask("ms a 1 MA s", "c", "ms new 1 MP N100", "x", "mg new v") == "HD s3|HD|VA 1|x"
    assert memcached.ask("mg new t") in {f"HD t{left}" for left in range(70, 101)}
    assert memcached.ask("md a x I E90", "mg a v c f") == "HD|VA 0 c90 f0 X W|"
    assert memcached.ask("ma n N0 J4 E12 c v") == "VA 1 c12|4"


def test_counters_are_unsigned_and_64_bits_wide(memcached):
    most = 2**64 - 1
    assert memcached.ask("set n 0 0 1", "0", f"incr n {most}", "decr n 1") == f"STORED|{most}|{most - 1}"
    assert memcached.ask("incr n 5", f"decr n {most}", "get n") == "3|0|VALUE n 0 1|0|END"


def test_a_counter_takes_a_new_ttl(memcached, client):
    assert memcached.ask("ma n N0 J9", "ma n t T500 v", "ma n T900 t") == "HD|VA 2 t-1|10|HD t900"
    assert 800 < client.call("TTL", "n") <= 900
    assert memcached.ask("ma new N100 t T200", "ma newer t N100") == "HD t100|HD t-1"


def test_whether_an_item_was_read(memcached):
    assert memcached.ask("ms a 1", "x", "mg a h u", "mg a h c", "mg a h l").count("h0") == 2
    assert memcached.ask("mg a h l") == "HD h1 l0"
    assert memcached.ask("me a").startswith(f"ME a exp=-1 cas={memcached.cas('a')} fetch=yes size=")
    assert memcached.ask("me b") == "EN"


def test_a_value_that_is_too_large_is_swallowed_and_removes_the_old(start):
    memcached, client = start_both(start, "--max-value-size=1k")
    commands = "flush_all\r\n" * 50_000
    assert memcached.ask("set a 0 0 1024", "x" * 1024, "set kept 0 0 1", "x") == "STORED|STORED"
    assert memcached.ask("append a 0 0 1", "x", "add a 0 0 1025", "x" * 1025) == f"{TOO_LARGE}|{TOO_LARGE}"
    assert client.call("STRLEN", "a") == 1024
    assert memcached.ask(f"set a 0 0 {len(commands)}", commands, "get a") == f"{TOO_LARGE}|END"
    assert memcached.ask("set a 0 0 1025 noreply", "x" * 1025, "ms a 1025 q", "x" * 1025) == TOO_LARGE
    assert client.call("KEYS", "*") == [b"kept"]
    assert memcached.figures()["store_too_large"] == "4"


def test_a_set_that_finds_no_room_removes_the_old_value(start):
    memcached, _ = start_both(start, "--max-memory=2mb", "--max-items=1", "--eviction=none")
    assert memcached.ask("set a 0 0 1", "x") == "STORED"
    assert memcached.ask("set b 0 0 1", "x") == "SERVER_ERROR out of memory storing object"
    assert memcached.ask("set a 0 0 3000000", "x" * 3_000_000, "get a") == f"{TOO_LARGE}|END"


def test_the_value_after_a_bad_line_is_not_run(memcached):
    memcached.ask("set kept 0 0 1", "x")
    for line in (f"set {'k' * 251} 0 0 9", "set a x 0 9", "cas a 0 0 9 x", f"ms {'k' * 251} 9"):
        assert memcached.ask(line, "flush_all") == "CLIENT_ERROR bad command line format"
    assert memcached.ask("mg kept") == "HD"


def test_a_get_of_many_keys(memcached, client):
    client.call("MSET", *(word for number in range(0, 30_000, 3) for word in (f"key:{number}", number)))
    values = (f"VALUE key:{number} 0 {len(str(number))}|{number}|" for number in range(0, 30_000, 3))
    keys = " ".join(f"key:{number}" for number in range(30_000))
    assert memcached.ask(f"gat 500 {keys} ", "get key:0") == "".join(values) + "END|VALUE key:0 0 1|0|END"
    assert 0 < client.call("TTL", "key:29997") <= 500


def test_a_reply_larger_than_the_buffers_is_sent_in_parts(start):
    memcached, client = start_both(start, "--max-client-buffers=200mb", "--max-value-size=1mb")
    value = b"x" * (1 << 20)
    client.call("SET", "big", value)
    memcached.write("get" + " big" * 220, "version")
    assert client.call("PING") == "PONG"
    for _ in range(220):
        assert memcached.read_line() == b"VALUE big 0 1048576"
        assert memcached.replies.read(len(value) + 2) == value + b"\r\n"
    assert (memcached.read_line(), memcached.read_line()) == (b"END", b"VERSION 1.6.27")


def test_a_long_pipeline_that_is_written_whole_completes(memcached):
    value = "v" * 200
    requests = (f"set k{number} {number} 0 200\r\n{value}\r\nget k{number}" for number in range(20_000))
    replies = (f"STORED|VALUE k{number} {number} 200|{value}|END" for number in range(20_000))
    assert memcached.ask(*requests) == "|".join(replies)


def test_a_client_that_shuts_its_side_gets_its_replies_and_no_cut_request_runs(memcached, client):
    memcached.socket.sendall(b"set a 0 0 1\r\nx\r\nget a\nset a 0 0 5\r\nhello\r")
    memcached.socket.shutdown(socket.SHUT_WR)
    assert memcached.replies.read() == b"STORED\r\nVALUE a 0 1\r\nx\r\nEND\r\n"
    assert client.call("GET", "a") == b"x"


def test_nothing_runs_after_quit(memcached, client):
    memcached.write("quit", "set a 0 0 1", "x")
    assert memcached.is_closed()
    assert client.call("DBSIZE") == 0


def test_cas_loops_on_several_threads_lose_nothing(daemon, client):
    def add_ones(connection):
        done = 0
        while done < 100:
            header, value, _ = connection.ask("gets n").split("|")
            new = str(int(value) + 1)
            done += connection.ask(f"cas n 0 0 {len(new)} {header.split()[-1]}", new) == "STORED"

    client.call("SET", "n", 0)
    threads = [threading.Thread(target=add_ones, args=[connect_memcached(daemon)]) for _ in range(4)]
    for thread in threads:
        thread.start()
    for _ in range(100):
        client.call("INCR", "n")
    for thread in threads:
        thread.join()
    assert client.call("GET", "n") == b"500"


def test_a_delayed_flush_outlives_its_connection(memcached, client):
    assert client.pipeline([("SELECT", 1), ("SET", "other", 1), ("SELECT", 0), ("SET", "a", 1)]) == ["OK"] * 4
    started = time.monotonic()
    assert memcached.ask("flush_all 1000", "flush_all 1") == "OK|OK"
    answered = time.monotonic()
    memcached.close()
    eventually(lambda: time.monotonic() > answered + 1.01 or client.call("GET", "a") is None)
    assert client.call("GET", "a") is None and time.monotonic() - started > 0.99
    assert client.call("SET", "a", 2) == "OK"
    assert client.call("GET", "a") == b"2"
    assert client.pipeline([("SELECT", 1), ("GET", "other")]) == ["OK", b"1"]


def test_a_later_flush_replaces_one_that_is_to_come(memcached):
    memcached.ask("flush_all 1", "flush_all", "set a 0 0 1", "x", "set clock 0 1 1", "x")
    eventually(lambda: memcached.ask("mg clock") == "EN")
    assert memcached.ask("mg a") == "HD"


def test_statistics(daemon, memcached, client):
    memcached.ask("set a 0 0 1", "1", "get a b c", "incr a 1", "decr b 1", "touch a 0", "gat 0 b", "delete b")
    memcached.ask(f"cas a 0 0 1 {memcached.cas('a')}", "x", "cas a 0 0 1 1", "x", "cas b 0 0 1 1", "x")
    expected = dict(pid=daemon.process.pid, curr_items=1, get_hits=2, get_misses=3, cmd_get=5, cmd_touch=2)
    expected |= dict(incr_hits=1, incr_misses=0, decr_misses=1, delete_misses=1, touch_hits=1, threads=2)
    expected |= dict(cas_hits=1, cas_badval=1, cas_misses=1)
    figures = memcached.figures()
    assert {name: int(figures[name]) for name in expected} == expected
    assert memcached.ask("version") == f"VERSION {figures['version']}"
    before = client.stats()["commands"]
    memcached.ask("get a", "get a")
    assert client.stats()["commands"] == before + 4  # with STATS and mn
    assert memcached.ask("stats reset") == "RESET"
    assert [memcached.figures()[name] for name in ("get_hits", "cas_hits", "curr_items")] == ["0", "0", "1"]
    settings = memcached.figures("settings")
    assert (settings["maxconns"], settings["tcpport"]) == ("10000", str(daemon.ports["memcached-port"]))


def test_the_slow_log_names_the_command_and_its_key(memcached, client):
    assert client.call("CONFIG", "SET", "slowlog-log-slower-than", 0) == "OK"
    memcached.ask("set a 0 0 6", "secret")
    assert [b"set", b"a"] in [entry[3] for entry in client.call("SLOWLOG", "GET")]


def test_writes_are_events(memcached, client):
    client.call("SUBSCRIBE", "__keyspace@0__:a")
    memcached.ask("set a 0 0 1", "1", "incr a 1", "prepend a 0 0 1", "1", "touch a 100", "delete a")
    assert [client.read()[2] for _ in range(5)] == [b"set", b"incrby", b"append", b"expire", b"del"]


def test_flags_survive_a_restart_and_old_cas_values_do_not_match(start, tmp_path):
    first = start(f"--data-dir={tmp_path / 'data'}", listeners=BOTH_PORTS)
    memcached = connect_memcached(first)
    memcached.ask("set a 4294967295 0 1", "x", "prepend a 0 0 1", "<", "append a 0 0 1", ">")
    cas = memcached.cas("a")
    assert first.stop() == 0
    memcached, _ = start_both(start, f"--data-dir={tmp_path / 'data'}")
    assert memcached.ask("get a") == "VALUE a 4294967295 3|<x>|END"
    assert memcached.cas("a") != cas
