"""What Redis 7.0 lacks or does in another way, so that test_like_redis.py cannot check it."""

import json
import time

import pytest
from harness import eventually


def converse(client, script):
    """Each line is `request -> reply`. A reply that ends in ... is a prefix, and ~n a ttl of about n s."""
    for line in script.strip().splitlines():
        request, expected = (part.strip() for part in line.split(" -> "))
        reply = client.type(request)
        if expected.startswith("~"):
            assert int(expected[1:]) - 60 < int(reply) <= int(expected[1:]), request
        elif expected.endswith("..."):
            assert reply.startswith(expected[:-3]), request
        else:
            assert reply == expected, request


def test_a_short_ttl_takes_units(client):
    for ttl, ms in {"1.5": 1500, "6s": 6000, "10M": 600000, "1.5h": 5400000, "1d": 864e5, "7ms": 7}.items():
        assert client.pipeline([["MULTI"], ["SET", "k", "v", ttl], ["PTTL", "k"], ["EXEC"]])[-1] == ["OK", ms]
    assert client.call("SET", "k", "v", "9e9") == "ERR syntax error"


def test_a_short_ttl_of_0_is_forever_and_a_negative_one_removes(client):
    converse(
        client,
        """
        SET k v 1h -> +OK
        SET k w 0 -> +OK
        TTL k -> -1
        SET k x -1 NX -> null
        SET k x -1ms GRACE 1h GET -> "w"
        DBSIZE -> 0
        """,
    )


def test_a_short_ttl_combines_with_the_options(client):
    converse(
        client,
        """
        SET lock me 1h XX -> null
        SET lock me 1h NX -> +OK
        SET lock you NX 2h -> null
        SET lock me XX 3h -> +OK
        TTL lock -> ~10800
        SET lock you 1h EX 60 -> -ERR syntax error at 'EX'. Usage: SET key value...
        SET lock you 1h KEEPTTL -> -ERR syntax error at 'KEEPTTL'...
        SET lock you 1h 2h -> -ERR syntax error: '2h' is not an option...
        SET lock you 9223372036854775807 -> -ERR invalid expire time in 'set' command
        SET lock you 9223372036854775807ms -> -ERR invalid expire time in 'set' command
        SET lock you EX 1h -> -ERR value is not an integer or out of range: '1h'
        GET lock -> "me"
        TTL lock -> ~10800
        """,
    )


def test_slips_get_advice(client):
    assert "'world'" in (reply := client.type("SET a hello world")) and "quotes" in reply
    converse(
        client,
        """
        GTE a -> -ERR unknown command 'GTE', did you mean GET?...
        BLPOP list 0 -> -ERR unknown command 'BLPOP', mayfly is a cache and no queue...
        GET -> -ERR wrong number of arguments for 'get' command. Usage: GET key
        CONFIG REWRITE -> -ERR unknown subcommand 'REWRITE'. Try HELP config.
        DBSIZE -> 0
        """,
    )


def test_a_deadline_is_kept_to_the_millisecond(client):
    client.call("SET", "k", "v", "PXAT", 4102444800123)
    assert client.call("PEXPIRETIME", "k") == 4102444800123
    started = time.monotonic()
    client.call("SET", "k", "v", "50ms")
    eventually(lambda: client.call("GET", "k") is None)
    assert time.monotonic() - started >= 0.049


def test_a_time_in_the_past_removes_the_key_at_once(client):
    converse(client, "SET k v -> +OK\nSET k w EXAT 1 -> +OK\nDBSIZE -> 0")


def test_default_ttl_is_for_values_that_name_none_and_not_for_counters(start):
    client = start("--default-ttl=1h").connect()
    for line in "SET k v,SET k v KEEPTTL,SETNX k v,GETSET k v,MSET k v,MSETNX k v,MSETEX 1 k v".split(","):
        converse(client, f"FLUSHALL -> +OK\n{line} -> ...\nTTL k -> ~3600")
    for line in ["APPEND k v", "SETRANGE k 2 v"]:
        converse(client, f"FLUSHALL -> +OK\n{line} -> ...\nTTL k -> ~3600")
    for line in ["SET k v 0", "INCR k", "DECRBY k 2", "INCRBYFLOAT k 0.5"]:
        converse(client, f"FLUSHALL -> +OK\n{line} -> ...\nTTL k -> -1")
    converse(
        client,
        """
        APPEND k 5 -> 4
        SET k 1 KEEPTTL -> +OK
        TTL k -> -1
        SET k 1 2h -> +OK
        INCR k -> 2
        TTL k -> ~7200
        """,
    )


def test_ifeq_and_delifeq_compare_the_value(client):
    converse(
        client,
        """
        SET k new IFEQ "" -> null
        SET k old 1h -> +OK
        SET k new IFEQ OLD -> null
        SET k new IFEQ other GET -> "old"
        SET k 30 ifeq old KEEPTTL -> +OK
        TTL k -> ~3600
        SET k "" IFEQ 30 2h GET -> "30"
        TTL k -> ~7200
        SET k x IFEQ -> -ERR syntax error...
        SET k x IFEQ "" NX -> -ERR syntax error...
        SET k x XX IFEQ "" -> -ERR syntax error...
        DELIFEQ k x -> 0
        DELIFEQ k "" -> 1
        DELIFEQ k "" -> 0
        """,
    )


def test_msetex_gives_all_its_keys_one_ttl_or_stores_none(client):
    converse(
        client,
        """
        MSETEX 2 a 1 EX 2 EX 600 -> 1
        MGET a EX -> ["1","2"]
        TTL EX -> ~600
        MSETEX 2 a 3 b 4 NX -> 0
        MSETEX 2 a 3 b 4 XX -> 0
        MGET a b -> ["1",null]
        MSETEX 2 a 3 b 4 KEEPTTL -> 1
        TTL a -> ~600
        TTL b -> -1
        MSETEX 2 a 5 b 6 PXAT 4102444800000 XX -> 1
        EXPIRETIME b -> 4102444800
        MSETEX 0 a 1 -> -ERR invalid numkeys value
        MSETEX x a 1 -> -ERR invalid numkeys value
        MSETEX 2 a 1 b -> -ERR wrong number of key-value pairs
        MSETEX 9223372036854775807 a 1 -> -ERR wrong number of key-value pairs
        MSETEX 1 a 1 b 2 -> -ERR syntax error at 'b'...
        MSETEX 1 a 1 IFEQ 5 -> -ERR syntax error...
        MSETEX 1 a 1 EX 0 -> -ERR invalid expire time in 'msetex' command
        MSETEX 1 a 1 EX 5 KEEPTTL -> -ERR syntax error...
        MGET a b -> ["5","6"]
        """,
    )


def test_a_value_grows_large_by_appending(client):
    parts = [b"%07d," % number * 64 for number in range(10000)]
    client.call("SET", "log", "", "1h")
    assert client.pipeline(["APPEND", "log", part] for part in parts) == list(range(512, 5120001, 512))
    assert client.call("SETRANGE", "log", 6000000, "end") == 6000003
    assert client.call("RENAME", "log", "moved") == "OK"
    assert client.call("GET", "moved") == b"".join(parts).ljust(6000000, b"\0") + b"end"
    assert client.call("TTL", "moved") > 3500
    assert 6000003 < client.call("MEMORY", "USAGE", "moved") < 9000000


def test_a_value_cannot_grow_past_max_value_size(start):
    converse(
        start("--max-value-size=1kb").connect(),
        """
        SETRANGE k 1023 x -> 1024
        APPEND k x -> -ERR string exceeds maximum allowed size (max_value_size is 1kb)
        SETRANGE k 9223372036854775807 x -> -ERR string exceeds...
        STRLEN k -> 1024
        INCRBYFLOAT n 1e2000 -> -ERR string exceeds...
        EXISTS n -> 0
        """,
    )


def test_a_key_that_is_too_long_fails_the_whole_command(client):
    assert client.call("SET", "k" * 65536, 1) == "OK"
    assert client.call("MSET", "a", 1, "k" * 65537, 2).startswith("ERR key is too long")
    assert client.call("DBSIZE") == 1


@pytest.mark.parametrize("sweep_interval", ["off", "1ms"])
def test_a_watched_key_that_expires_fails_exec(start, sweep_interval):
    client = start(f"--sweep-interval={sweep_interval}").connect()
    client.pipeline([["SET", "k", "v", "1h"], ["PEXPIRE", "k", 100], ["WATCH", "k"]])
    was_live_when_watched = client.call("EXISTS", "k") == 1
    time.sleep(0.11)
    assert client.pipeline([["MULTI"], ["EXEC"]])[-1] is None or not was_live_when_watched
    assert client.pipeline([["WATCH", "k"], ["MULTI"], ["EXEC"]])[-1] == []


def test_getex_is_a_change_to_watch_unless_it_has_nothing_to_persist(client):
    for options, outcome in [(["PERSIST"], []), (["EXAT", 4102444800], None), (["EXAT", 4102444800], None)]:
        queue = [["SETNX", "k", "v"], ["WATCH", "k"], ["GETEX", "k", *options], ["MULTI"], ["EXEC"]]
        assert client.pipeline(queue)[-1] == outcome


def test_a_deadline_is_taken_far_above_a_lowered_limit_since_it_makes_room(start):
    client = start("--max-memory=16mb", "--eviction=volatile-lru", "--compression=off").connect()
    client.pipeline([["SET", key, "v" * 1000] for key in range(4000)])
    assert client.call("CONFIG", "SET", "max_memory", "2mb") == "OK"
    assert client.call("SET", "new", "v" * 1000).startswith("OOM")
    assert client.call("GETEX", 0, "EX", 99) == b"v" * 1000
    assert client.pipeline([["EXPIRE", key, 99] for key in range(1, 1000)]) == [1] * 999
    assert client.call("DBSIZE") < 3500


def test_a_read_that_passes_max_client_buffers_gets_an_error_and_keeps_its_connection(start):
    client, value = start("--max-client-buffers=2mb", "--max-value-size=1mb").connect(), b"v" * 4000
    client.pipeline([["SET", "k", value], ["HSET", "hash", "f", value], ["SADD", "set", value]])
    refusal = "OOM the reply does not fit in max_client_buffers or in memory; ask for less at a time"
    reads = [["MGET", *"k" * 600], ["HMGET", "hash", *"f" * 600], ["SRANDMEMBER", "set", -600]]
    for read in reads:
        assert client.pipeline([["GET", "k"], read, ["GET", "k"]]) == [value, refusal, value]
        assert client.pipeline([["MULTI"], read, ["GET", "k"], ["EXEC"]])[-1] == [refusal, value]
    assert client.type("MGET" + " k" * 600) == "-" + refusal
    assert client.call("MGET", *"k" * 500) == [value] * 500


def test_a_transaction_whose_reply_nearly_fills_max_client_buffers_is_answered(start):
    client, value = start("--max-client-buffers=16mb", "--max-value-size=1mb").connect(), b"v" * 4000
    client.call("SET", "k", value)
    replies = client.pipeline([["MULTI"], ["MGET", *"k" * 3900], ["PING"], ["EXEC"]])
    assert replies[-1] == [[value] * 3900, "PONG"]


def test_a_script_of_a_subscriber_is_no_subscriber(client):
    client.pipeline([["HELLO", 3], ["SUBSCRIBE", "news"]])
    assert client.call("EVAL", "return redis.call('PING')", 0) == "PONG"


def test_a_transaction_in_lines_is_one_line_of_json(client):
    for line in ["MULTI", "SET k v", "INCR k", "MGET k none", "KEYS *", "TYPE k", "SELECT 1", "GET k"]:
        assert client.type(line) in ("+OK", "+QUEUED")
    error = {"error": "ERR value is not an integer or out of range"}
    assert json.loads(client.type("EXEC")) == ["OK", error, ["v", None], ["k"], "string", "OK", None]


def test_a_line_that_cannot_be_read_spoils_the_transaction(client):
    converse(client, 'MULTI -> +OK\nSET a 1 -> +QUEUED\nSET b "open -> -ERR ...\nEXEC -> -EXECABORT ...')
    assert client.call("DBSIZE") == 0


def test_all_16_databases_are_separate(client):
    for database in range(16):
        client.pipeline([["SELECT", database], ["SET", "k", database], ["SET", f"only:{database}", 1]])
    client.pipeline([["SELECT", 3], ["FLUSHDB"], ["SELECT", 4], ["DELPREFIX", "k"]])
    for database in range(16):
        _, value, keys = client.pipeline([["SELECT", database], ["GET", "k"], ["KEYS", "only:*"]])
        assert value == (None if database in (3, 4) else b"%d" % database)
        assert keys == ([] if database == 3 else [b"only:%d" % database])
