"""STATS, INFO, CONFIG, CLIENT, SLOWLOG, HELLO and RESET."""

import contextlib
import json
import time

from harness import Error, eventually


def run(client, lines):
    return client.pipeline(line.split() for line in lines.split(","))


def info(client, *sections):
    lines = client.call("INFO", *sections).decode().split("\r\n")
    return dict(line.split(":", 1) for line in lines if line and not line.startswith("#"))


def clients(client, *options):
    lines = client.call("CLIENT", "LIST", *options).decode().splitlines()
    return [dict(field.split("=", 1) for field in line.split()) for line in lines]


def picked(mapping, expected):
    return {name: mapping[name] for name in expected}


def make_history(start):
    daemon = start("--max-items=2", "--max-memory=8mb", "--eviction=lru", "--sweep-interval=off")
    client = daemon.connect()
    run(client, "SET gone 1 1ms")
    time.sleep(0.005)
    run(client, "GET gone,SET a 1,SET b 1,SELECT 2,SET c 1 1h,MGET c c c none,EXISTS c none,TTL c")
    return daemon, client


def test_stats_count_what_happened(start):
    _, client = make_history(start)
    stats = client.stats()
    expected = dict(items=2, hits=3, misses=2, evictions=1, expirations=1, writes=4, commands=9, clients=1)
    expected |= dict(max_items=2, max_memory=8 << 20, eviction="lru", connections=1, persistence="off")
    assert picked(stats, expected) == expected
    assert 0 < stats["bytes"] <= 8 << 20 and stats["resident_bytes"] > 0 and 0 <= stats["uptime"] < 300
    client.call("HELLO", 3)
    assert [name.decode() for name in client.call("STATS")] == list(stats)


def test_info_has_the_same_figures_under_redis_names(start):
    daemon, client = make_history(start)
    expected = dict(keyspace_hits="3", keyspace_misses="2", evicted_keys="1", expired_keys="1", loading="0")
    expected |= dict(maxmemory=str(8 << 20), maxmemory_human="8.00M", maxmemory_policy="allkeys-lru")
    expected |= dict(db0="keys=1,expires=0,avg_ttl=0", db2="keys=1,expires=1,avg_ttl=0", role="master")
    expected |= dict(tcp_port=str(daemon.port), process_id=str(daemon.process.pid), connected_clients="1")
    expected |= dict(mayfly_version=client.stats()["version"])
    assert picked(info(client), expected) == expected
    assert int(info(client)["redis_version"].split(".")[0]) >= 7
    assert list(info(client, "KEYSPACE", "cluster")) == ["cluster_enabled", "db0", "db2"]
    everything = info(client, "everything")
    assert [name for name in everything if not name.startswith("cmdstat_")] == list(info(client))
    assert "cmdstat_mget" in everything


def test_resetstat_clears_counters_and_keeps_the_contents(start):
    daemon, client = make_history(start)
    client.call("CONFIG", "SET", "max_client_buffers", "1mb", "max_value_size", "100kb")
    hoarder = daemon.connect()
    with contextlib.suppress(ConnectionError):
        # The second FETCH waits for the first one's lease, and the requests behind it pile up.
        hoarder.pipeline([["FETCH", "leased"]] * 2 + [["ECHO", "v" * 100000]] * 11)
    eventually(lambda: (stats := client.stats())["clients_closed_for_memory"] and stats["clients"] == 1)
    assert client.call("CONFIG", "RESETSTAT") == "OK"
    expected = dict(items=2, hits=0, misses=0, evictions=0, expirations=0, writes=0, connections=0)
    expected |= dict(commands=1, clients_closed_for_memory=0)
    assert picked(client.stats(), expected) == expected


def test_config_knows_settings_by_their_own_names_and_by_redis_names(client):
    assert client.type("CONFIG SET MaxMemory 64mb maxmemory-policy noeviction timeout 300") == "+OK"
    assert json.loads(client.type("CONFIG GET MAX_MEM* maxmemory* eviction *timeout")) == {
        "max_memory": "64mb",
        "maxmemory": str(64 << 20),
        "eviction": "none",
        "maxmemory-policy": "noeviction",
        "idle_timeout": "5m",
        "script_timeout": "10s",
        "timeout": "300",
    }


def test_config_set_changes_all_or_none(client):
    before = client.call("CONFIG", "GET", "*")
    for rest, cause in [
        ("default_ttl soon", "default_ttl"),
        ("max_memroy 1gb", "did you mean max_memory"),
        ("threads 3", "restart"),
        ("databases 32", "fixed"),
        ("default_ttl", "syntax error"),
    ]:
        reply = client.type(f"CONFIG SET max_items 5 {rest}")
        assert reply.startswith("-ERR ") and cause in reply
    assert client.call("CONFIG", "GET", "*") == before


def test_a_setting_holds_from_the_next_command_on_every_connection(start):
    daemon = start("--threads=4")
    client, *others = [daemon.connect() for _ in range(5)]
    assert run(client, "MULTI,CONFIG SET default_ttl 100,SET k v,TTL k,EXEC")[-1] == ["OK", "OK", 100]
    assert run(client, "CONFIG SET default_ttl 1h,SET k v,TTL k")[-1] > 3500
    assert all(run(other, "SET k v,TTL k")[-1] > 3500 for other in others)


def test_client_list_describes_each_connection(daemon, client):
    busy, listening, waiting = [daemon.connect() for _ in range(3)]
    run(busy, "HELLO 3 SETNAME web-1,CLIENT SETINFO lib-name py,CLIENT SETINFO LIB-VER 1.2,SELECT 5")
    assert b"name=web-1 " in busy.call("CLIENT", "INFO")
    identity = busy.call("CLIENT", "ID")
    run(busy, "MULTI,GET a,GET b")
    run(listening, "SUBSCRIBE a,SUBSCRIBE b,PSUBSCRIBE c")
    run(waiting, "FETCH k LEASE 1h")
    waiting.send("FETCH", "k", "WAIT", "1h")
    eventually(lambda: sorted(each["flags"] for each in clients(client)) == ["N", "P", "b", "x"])
    expected = {"name": "web-1", "db": "5", "multi": "2", "resp": "3", "lib-name": "py", "lib-ver": "1.2"}
    expected |= {"addr": "%s:%d" % busy.socket.getsockname(), "laddr": f"127.0.0.1:{daemon.port}"}
    assert [picked(each, expected) for each in clients(client, "ID", identity)] == [expected]
    expected = {"sub": "2", "psub": "1", "multi": "-1", "cmd": "psubscribe"}
    assert [picked(each, expected) for each in clients(client, "TYPE", "pubsub")] == [expected]


def test_labels_are_bounded_and_cannot_forge_a_field(client):
    for words in [["SETNAME", "x" * 257], ["SETINFO", "LIB-NAME", "a id=1"], ["SETINFO", "colour", "red"]]:
        assert isinstance(client.call("CLIENT", *words), Error)
    assert picked(clients(client)[0], ["name", "lib-name"]) == {"name": "", "lib-name": ""}


def test_client_kill_closes_those_it_names(daemon, client):
    by_id, by_address, by_old_form, spared = others = [daemon.connect() for _ in range(4)]
    identities = [other.call("CLIENT", "ID") for other in others]
    assert client.call("CLIENT", "KILL", "ID", identities[0]) == 1
    assert client.call("CLIENT", "KILL", "ADDR", "%s:%d" % by_address.socket.getsockname()) == 1
    assert client.call("CLIENT", "KILL", "%s:%d" % by_old_form.socket.getsockname()) == "OK"
    assert by_id.is_closed() and by_address.is_closed() and by_old_form.is_closed()
    assert client.call("CLIENT", "KILL", "ID", identities[3], "TYPE", "pubsub") == 0
    assert spared.call("PING") == "PONG"
    assert client.call("CLIENT", "KILL", "LADDR", f"127.0.0.1:{daemon.port}", "SKIPME", "no") == 2
    assert spared.is_closed() and client.is_closed()


def test_slowlog_keeps_the_newest_entries_shortened(start):
    client = start("--slowlog-threshold=0", "--slowlog-length=3").connect()
    run(client, "CLIENT SETNAME web-1,GET a")
    client.pipeline([["SET", "k", "v" * 200], ["DEL", *range(40)]])
    newest, middle, oldest = client.call("SLOWLOG", "GET")
    assert [newest[0], middle[0], oldest[0]] == [3, 2, 1]
    assert abs(newest[1] - time.time()) < 300 and newest[2] >= 0
    assert newest[3][30:] == [b"29", b"... (10 more arguments)"]
    assert middle[3] == [b"SET", b"k", b"v" * 128 + b"... (72 more bytes)"]
    assert oldest[3:] == [[b"GET", b"a"], b"127.0.0.1:%d" % client.socket.getsockname()[1], b"web-1"]
    assert len(client.call("SLOWLOG", "GET", 2)) == 2 and client.call("SLOWLOG", "LEN") == 3
    assert run(client, "CONFIG SET slowlog_threshold off,SLOWLOG RESET,GET a,SLOWLOG LEN")[-1] == 0


def test_slowlog_notices_a_large_request_at_a_usual_threshold(start):
    client = start("--slowlog-threshold=1ms").connect()
    client.call("MSET", *range(200000))
    assert [entry[3][:2] for entry in client.call("SLOWLOG", "GET")] == [[b"MSET", b"0"]]


def test_slowlog_holds_no_password(start):
    client = start("--slowlog-threshold=0").connect()
    lines = "CONFIG SET password sesame,AUTH sesame,HELLO 2 AUTH default sesame,MULTI"
    run(client, lines + ",CONFIG SET requirepass sesame,EXEC")
    entries = client.type("SLOWLOG GET -1")
    assert '["AUTH","(redacted)"]' in entries and "sesame" not in entries


def test_hello_picks_the_version_for_resp_and_leaves_lines_alone(client):
    greeting = client.call("HELLO", 3)
    assert greeting[b"proto"] == 3 and greeting[b"id"] == client.call("CLIENT", "ID")
    assert client.type("GET none") == "null"
    assert json.loads(client.type("HELLO"))["proto"] == 3
    assert isinstance(client.call("HELLO", 2, "SETNAME", "a b"), Error)
    assert client.call("CONFIG", "GET", "databases") == {b"databases": b"16"}
    assert client.call("HELLO", 2)[:2] == [b"server", b"mayfly"]


def test_reset_makes_the_connection_new(daemon, client):
    run(client, "SET k zero,HELLO 3 SETNAME web-1,SELECT 1,WATCH k,SET k one,SUBSCRIBE a,MULTI,DEL k")
    assert run(client, "RESET,GET k,CLIENT GETNAME,MULTI,EXEC") == ["RESET", b"zero", None, "OK", []]
    assert client.call("CONFIG", "GET", "databases") == [b"databases", b"16"]
    assert client.stats()["subscribers"] == 0
    assert run(client, "CONFIG SET password sesame,GET k,RESET,GET k,AUTH sesame,GET k")[1:] == [
        b"zero",
        "RESET",
        "NOAUTH Authentication required.",
        "OK",
        b"zero",
    ]
