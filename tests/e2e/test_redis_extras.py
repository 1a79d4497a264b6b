"""CLIENT REPLY, INCREX, exact Unix deadlines, and what the statistics and the log tell an operator."""

import random
import re
import time

import pytest
from harness import Daemon, Error, encode, eventually
from web import Web

MOST, LEAST = 2**63 - 1, -(2**63)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    daemon = Daemon(tmp_path_factory.mktemp("shared"))
    yield daemon.connect()
    assert daemon.stop() == 0


def figure(client, name):
    return int(client.call("INFO").split(b"\n%s:" % name.encode())[1].split()[0])


def all_replies(client, *commands):
    client.socket.sendall(b"".join(encode(*command.split()) for command in (*commands, "ECHO end")))
    return list(iter(client.read, b"end"))


def test_client_reply_off_drops_replies_errors_and_those_of_walks(client):
    muted = ["SET a 1", "BOGUS", "INCR a", "KEYS *", "CLIENT REPLY SKIP", "MULTI", "INCR a", "EXEC", "GET"]
    assert all_replies(client, "CLIENT REPLY OFF", *muted, "CLIENT REPLY ON", "GET a") == ["OK", b"3"]
    assert all_replies(client, "CLIENT REPLY OFF", "PING", "RESET", "PING") == ["RESET", "PONG"]


def test_client_reply_skip_drops_one_reply(client):
    skip = "CLIENT REPLY SKIP"
    assert all_replies(client, skip, "INCR a", "INCR a", skip, skip, "KEYS *", "INCR a") == [2, 3]
    assert all_replies(client, skip, "CLIENT REPLY ON", "PING") == ["OK", "PONG"]
    assert client.call("CLIENT", "REPLY", "maybe") == "ERR syntax error"


def test_client_reply_off_drops_large_values_and_refusals(start):
    client = start("--max-value-size=1mb").connect()
    client.call("SET", "large", "x" * 500_000)
    muted = ["GET large", "SET a " + "x" * 2_000_000, "GET large"]
    replies = all_replies(client, "GET large", "CLIENT REPLY OFF", *muted, "CLIENT REPLY ON", "STRLEN large")
    assert replies == [b"x" * 500_000, "OK", 500_000]


def test_client_reply_off_lets_pushes_through(daemon, client):
    channel = b"__keyspace@0__:a"
    client.call("HELLO", 3)
    client.send("CLIENT", "REPLY", "OFF")
    assert client.call("SUBSCRIBE", channel) == [b"subscribe", channel, 1]
    assert client.call("SET", "a", 1) == [b"message", channel, b"set"]


@pytest.mark.parametrize(
    "old, options, reply, new",
    [
        (None, "", [1, 1], 1),
        (10, "BYINT -15", [-5, -15], -5),
        (4, "UBOUND 5", [5, 1], 5),
        (5, "UBOUND 5", [5, 0], 5),
        (None, "BYINT 9 UBOUND 5", [0, 0], None),
        (1, "SATURATE BYINT 9 UBOUND 5", [5, 4], 5),
        (1, "BYINT -9 LBOUND 0 SATURATE", [0, -1], 0),
        (MOST - 1, "", [MOST, 1], MOST),
        (MOST, "", [MOST, 0], MOST),
        (LEAST + 3, f"BYINT {LEAST} SATURATE", [LEAST, -3], LEAST),
        (LEAST, f"LBOUND {MOST} SATURATE", "ERR applied increment would overflow", LEAST),
        (1, "BYFLOAT 0.25", [b"1.25", b"0.25"], 1.25),
        (1.5, "UBOUND 2.25 BYFLOAT 5 SATURATE", [b"2.25", b"0.75"], 2.25),
        (1.5, "BYFLOAT 5 UBOUND 2", [b"1.5", b"0"], 1.5),
        (1.5, "", "ERR value is not an integer or out of range", 1.5),
        ("inf", "BYFLOAT 1", "ERR value cannot be Infinity", "inf"),
        (1, "BYFLOAT inf", "ERR BYFLOAT increment cannot be Infinity", 1),
        (1, "LBOUND 1.5", "ERR LBOUND is not an integer or out of range", 1),
        (1, "LBOUND 2 UBOUND 1", "ERR LBOUND can't be greater than UBOUND", 1),
        (1, "ENX", "ERR ENX flag requires an expiration", 1),
        (1, "EX 0", "ERR invalid expire time in 'increx' command", 1),
        (1, "PXAT 1", [2, 1], None),
        *[(1, bad, "ERR syntax error", 1) for bad in ("BYINT 1 BYFLOAT 1", "EX 1 PX 1", "ENX PERSIST", "EX")],
    ],
)
def test_increx(shared, old, options, reply, new):
    shared.call(*(["DEL", "a"] if old is None else ["SET", "a", old]))
    assert shared.call("INCREX", "a", *options.split()) == reply
    assert shared.call("GET", "a") == (None if new is None else str(new).encode())


def test_increx_sets_the_deadline_only_with_a_count(client):
    def ttl_after(options):
        client.call("INCREX", "a", *options.split())
        return round(client.call("TTL", "a"), -2)

    steps = ["EX 1000 ENX", "EX 5000 ENX", "", "EX 2000", "EX 9000 UBOUND 0", "PX 3000000"]
    assert [ttl_after(options) for options in steps] == [1000, 1000, 1000, 2000, 2000, 3000]
    assert client.pipeline([["INCREX", "a", "PERSIST"], ["TTL", "a"]]) == [[6, 1], -1]
    client.call("HELLO", 3)
    client.send("INCREX", "a", "BYFLOAT", "0.5")
    assert [client.read_line() for _ in range(3)] == [b"*2", b",6.5", b",0.5"]


def test_a_unix_deadline_is_not_late(client):
    for _ in range(300):
        deadline = time.time_ns() // 1_000_000 + 100_000
        replies = client.pipeline([["SET", "a", 1, "PXAT", deadline], ["PTTL", "a"], ["PEXPIRETIME", "a"]])
        assert replies[1] <= 100_000 and replies[2] == deadline


@pytest.mark.parametrize("count, size", [(1, 20 << 20), (20_000, 300)])
def test_info_has_the_peak_of_memory_however_brief(client, count, size):
    client.pipeline([*(["SET", number, random.randbytes(size)] for number in range(count)), ["FLUSHALL"]])
    eventually(lambda: figure(client, "used_memory") < count * size / 2)
    assert count * size <= figure(client, "used_memory_peak") < count * size * 3


def test_info_has_the_rate_of_commands(client):
    pings = [["PING"]] * 1000
    eventually(lambda: client.pipeline(pings) and figure(client, "instantaneous_ops_per_sec") > 500)
    client.call("CONFIG", "RESETSTAT")
    eventually(lambda: figure(client, "instantaneous_ops_per_sec") < 500)


def test_unknown_commands_are_counted_and_each_is_logged_once(start):
    web = Web(start)
    daemon, client = web.daemon, web.client
    requests = [["XADD", "secret"], ["xadd"], ["CLIENT", "PAUSE", 1], ["not a name"], ["HELP", "pfadd"]]
    script = ["EVAL", "return redis.pcall(unpack(ARGV))", 0]
    requests[:0] = [[*script, "GEOADD"], [*script, "MEMORY", "DOCTOR"]]
    assert all(isinstance(reply, Error) for reply in client.pipeline(requests))
    assert client.stats()["unknown_commands"] == figure(client, "unknown_commands") == 6
    metrics = web.get("/metrics").body
    assert b"\nmayfly_unknown_commands_total 6\n" in metrics
    eventually(lambda: "PAUSE" in daemon.log())
    logged = re.findall("unknown command '(.*?)'", daemon.log())
    assert logged == ["GEOADD", "memory DOCTOR", "XADD", "client PAUSE"]


def test_the_log_of_unknown_commands_is_bounded_and_closed_to_strangers(start):
    daemon = start("--password=hush")
    client = daemon.connect()
    client.pipeline([["hush"], ["AUTH", "hush"], *([f"bogus{number}"] for number in range(500))])
    assert client.stats()["unknown_commands"] == 501
    assert daemon.stop() == 0
    assert daemon.log().count("unknown command") == 65 and "hush" not in daemon.log()
