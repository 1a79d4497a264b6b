"""EVENTS, and the keyspace channels."""

import json
import socket
import time

import pytest
from harness import SANITIZER, Push, eventually


@pytest.fixture
def daemon(start):
    return start("--threads=4", "--eviction=lru")


def stream(daemon, options=""):
    listener = daemon.connect()
    assert listener.type(f"EVENTS {options}") == "+OK"
    return listener


def drain(listener):
    """The events so far: those that wait are sent ahead of a reply."""
    listener.socket.sendall(b"PING\n")
    return [json.loads(line) for line in iter(listener.read_line, b"+PONG")]


def brief(listener, *fields):
    return [tuple(event.get(field) for field in ("type", "key", *fields)) for event in drain(listener)]


def type_all(client, *lines):
    for line in lines:
        assert not client.type(line).startswith("-"), line


def cause_every_type(client):
    type_all(client, "CONFIG SET max_items 1", "SET a one", "SET b three", "DEL b", "SET c 1 1ms")
    eventually(lambda: client.call("DBSIZE") == 0)
    type_all(client, "FLUSHALL")


def test_an_event_has_type_database_key_size_and_time(daemon, client):
    listener = stream(daemon)
    before = time.time() * 1000
    type_all(client, "SELECT 3", 'SET "é \\n" hello', "FLUSHDB", "FLUSHALL")
    events = drain(listener)
    assert all(before - 10 <= event.pop("time") <= time.time() * 1000 + 10 for event in events)
    assert events == [
        {"type": "set", "database": 3, "key": "é \n", "size": 5},
        {"type": "clear", "database": 3, "key": None, "size": 0},
        {"type": "clear", "database": None, "key": None, "size": 0},
    ]


def test_types_match_and_values_narrow_and_widen_the_stream(daemon, client):
    everything, with_values = stream(daemon), stream(daemon, "VALUES")
    removals = stream(daemon, "types EVICT,del")
    matching = stream(daemon, "MATCH [ab] TYPES set,expire,clear")
    cause_every_type(client)
    expected = [
        ("set", "a", None),
        ("evict", "a", "one"),
        ("set", "b", None),
        ("del", "b", None),
        ("set", "c", None),
        ("expire", "c", "1"),
        ("clear", None, None),
    ]
    assert brief(with_values, "value") == expected
    assert brief(everything, "value") == [(kind, key, None) for kind, key, _ in expected]
    assert brief(removals, "size") == [("evict", "a", 3), ("del", "b", 5)]
    assert brief(matching) == [("set", "a"), ("set", "b"), ("clear", None)]


def test_every_change_of_a_value_is_an_event_and_nothing_else(daemon, client):
    listener = stream(daemon)
    type_all(client, "INCR n", "APPEND n 0", "GET n", "SETNX n 1", "EXPIRE n 99", "DEL none", "RENAME n p:1")
    type_all(client, "DELPREFIX p:", 'MSET "" ""')
    assert brief(listener, "size") == [
        ("set", "n", 1),
        ("set", "n", 2),
        ("del", "n", 2),
        ("set", "p:1", 2),
        ("del", "p:1", 2),
        ("set", "", 0),
    ]


@pytest.mark.parametrize("size", [0, 5 << 20])
def test_an_evicted_value_of_any_size_is_carried(daemon, client, size):
    listener = stream(daemon, "TYPES evict VALUES")
    client.pipeline([["CONFIG", "SET", "max_items", 1], ["SET", "a", "v" * size], ["SET", "b", 1]])
    assert json.loads(listener.read_line())["value"] == "v" * size


@pytest.mark.parametrize("version", [2, 3])
def test_a_stream_in_resp_is_a_run_of_maps(daemon, client, version):
    listener = daemon.connect()
    assert listener.pipeline([["HELLO", version], ["EVENTS"]])[1] == "OK"
    client.call("SET", "a", "one")
    event = listener.read()
    pairs = list(event.items() if version == 3 else zip(event[::2], event[1::2]))
    assert pairs[:4] == [(b"type", b"set"), (b"database", 0), (b"key", b"a"), (b"size", 3)]


def test_only_reset_and_quit_end_a_stream(daemon, client):
    listener, quitter = stream(daemon), stream(daemon)
    assert client.stats()["subscribers"] == 2
    for line in ["GET a", "EVENTS", "SUBSCRIBE a", "UNSUBSCRIBE", "MULTI"]:
        assert listener.type(line) == "-ERR this connection is an event stream; RESET or QUIT ends it"
    assert listener.type("RESET") == "+RESET"
    assert listener.type("SET a 1") == "+OK"
    assert listener.type("GET a") == '"1"'
    assert brief(quitter) == [("set", "a")]
    assert quitter.type("QUIT") == "+OK" and quitter.is_closed()
    eventually(lambda: client.stats()["subscribers"] == 0)


def test_a_stream_goes_on_when_its_client_shuts_its_side(daemon, client):
    listener = stream(daemon)
    listener.socket.shutdown(socket.SHUT_WR)
    listener.replies.peek(1)
    for key in "ab":
        client.call("SET", key, 1)
        assert json.loads(listener.read_line())["key"] == key
    listener.close()
    eventually(lambda: client.call("SET", "a", 1) and client.stats()["subscribers"] == 0)


def test_a_subscriber_that_has_left_is_noticed_with_no_event(daemon, client):
    stream(daemon).close()
    with daemon.connect() as listener:
        listener.call("SUBSCRIBE", "quiet")
    eventually(lambda: [client.stats()[name] for name in ("subscribers", "clients")] == [0, 1])


def test_bad_options_name_the_cause_and_start_nothing(client):
    assert "unknown event type 'got'" in client.type("EVENTS TYPES set,got")
    assert "unknown event type ''" in client.type("EVENTS TYPES set,")
    assert "syntax error at 'MATCH'" in client.type("EVENTS MATCH")
    assert client.pipeline([["MULTI"], ["EVENTS"], ["DISCARD"]])[1].startswith("ERR Command not allowed")
    assert client.stats()["subscribers"] == 0


def flood(client, batches):
    """Writes 1000 times a batch, to one key of 2 KB, and returns how many writes that was."""
    for _ in range(batches):
        assert client.pipeline([["SET", "k" * 2000, 1]] * 1000) == ["OK"] * 1000
    return batches * 1000


def test_a_stuck_subscriber_holds_bounded_memory_and_learns_what_it_lost(daemon, client):
    listener = stream(daemon)
    before = daemon.memory()
    written = flood(client, 40)
    assert client.stats()["client_bytes"] < 10 << 20
    assert SANITIZER or daemon.memory() - before < 16 << 20
    received = lost = 0
    while received + lost < written:
        event = json.loads(listener.read_line())
        received += event["type"] == "set"
        lost += event["count"] if event["type"] == "lost" else 0
    assert lost > 0 and received + lost == written
    assert client.stats()["events_lost"] == lost
    client.call("SET", "afterwards", 1)
    assert brief(listener) == [("set", "afterwards")]


def test_a_stuck_channel_subscriber_learns_what_it_lost(daemon, client):
    listener = daemon.connect()
    listener.call("SUBSCRIBE", "__keyevent@0__:set")
    written = flood(client, 20)
    received = lost = 0
    while received + lost < written:
        _, channel, message = listener.read()
        received += channel == b"__keyevent@0__:set"
        lost += int(message) if channel == b"__mayfly__:lost" else 0
    assert lost > 0 and received + lost == written


def test_expiry_and_eviction_have_redis_names(daemon, client):
    by_event, by_key = daemon.connect(), daemon.connect()
    assert by_event.call("PSUBSCRIBE", "__keyevent@*__:evicted")[2] == 1
    by_event.call("SUBSCRIBE", "__keyevent@0__:expired")
    assert by_key.type("SUBSCRIBE __keyspace@0__:c") == '["subscribe","__keyspace@0__:c",1]'
    cause_every_type(client)
    assert by_event.read()[2:] == [b"__keyevent@0__:evicted", b"a"]
    assert by_event.read() == [b"message", b"__keyevent@0__:expired", b"c"]
    assert [json.loads(by_key.read_line())[2] for _ in range(3)] == ["set", "expire", "expired"]


def test_only_resp3_may_run_commands_while_subscribed(client):
    client.call("SUBSCRIBE", "__keyevent@0__:set")
    assert client.call("GET", "a").startswith("ERR Can't execute 'get'")
    client.pipeline([["RESET"], ["HELLO", 3], ["SUBSCRIBE", "__keyevent@0__:set"]])
    assert client.call("SET", "a", 1) == "OK"
    message = client.read()
    assert isinstance(message, Push) and message == [b"message", b"__keyevent@0__:set", b"a"]
    assert "RESET ends them" in client.call("EVENTS")


def test_subscriptions_are_bounded(client):
    client.send("SUBSCRIBE", *range(4096))
    assert [client.read()[2] for _ in range(4096)] == list(range(1, 4097))
    assert "at most 4096 subscriptions" in client.call("PSUBSCRIBE", "*")
