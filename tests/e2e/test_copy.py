"""COPY and MOVE. The tests against Redis have their syntax, replies and notifications."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import Error, eventually, read_value
from memcached_client import BOTH_PORTS, connect_memcached
from texts import text, write_calmly

MIB = 1 << 20

# How to make an item of each form, and how to change it.
# The huge one comes first: the journal is compacted after it, and then keeps the others.
FORMS = {
    "huge": (["SET", bytes(9 * MIB)], ["SETRANGE", 0, "x"]),
    "short": (["SET", "v"], ["APPEND", "x"]),
    "blob": (["SET", bytes(5000)], ["SETRANGE", 0, "x"]),
    **{
        f"{command} {count}": ([command, *range(count)], [command, -1, -2])
        for command in ("HSET", "SADD", "ZADD", "RPUSH")
        for count in (4, 200, 30000)
    },
    "long element": (["RPUSH", 1, bytes(MIB), 2], ["LSET", 1, "x"]),
}


def on(key, words):
    return words[0], key, *words[1:]


def connect_to(daemon, database):
    client = daemon.connect()
    client.call("SELECT", database)
    return client


def test_every_form_is_copied_and_moved_and_comes_back_from_the_journal(start, tmp_path):
    flags = ["--max-memory=256mb", "--data-dir", tmp_path / "data", "--sync=immediate"]
    daemon = start(*flags)
    client, other, values = daemon.connect(), connect_to(daemon, 3), {}
    for key, (make, change) in FORMS.items():
        client.pipeline([on(key, make), ("EXPIRE", key, 1000)])
        values[key] = read_value(client, key)
        other.call("SADD", key, *range(1000))
        assert client.call("COPY", key, key, "DB", 3) == 0
        assert client.call("COPY", key, key, "DB", 3, "REPLACE") == 1
        client.call(*on(key, change))
        assert read_value(other, key) == values[key] != read_value(client, key)
        assert other.call("PEXPIRETIME", key) == pytest.approx(client.call("PEXPIRETIME", key), abs=50)
        assert (other.call("MOVE", key, 0), client.call("DEL", key), other.call("MOVE", key, 7)) == (0, 1, 1)
    assert daemon.stop() == 0
    daemon = start(*flags)
    client = connect_to(daemon, 7)
    assert daemon.stats()["items"] == len(FORMS)
    for key, value in values.items():
        assert read_value(client, key) == value and 0 < client.call("TTL", key) <= 1000


@pytest.mark.parametrize("command", ["HSET", "SADD", "ZADD", "RPUSH"])
def test_a_copied_tree_can_be_edited_and_gives_its_memory_back(client, command):
    client.call(command, "source", *range(20000))
    assert client.call("COPY", "source", "copy") == 1
    assert client.call("MEMORY", "USAGE", "copy") == client.call("MEMORY", "USAGE", "source") - 2
    for key in ("source", "copy"):
        client.call(command, key, *range(15000, 30000))
    assert read_value(client, "copy") == read_value(client, "source")
    client.call("FLUSHALL")
    assert client.stats()["bytes"] < 100_000


def test_flags_grace_and_staleness_go_along(start):
    daemon = start(listeners=BOTH_PORTS)
    memcached, client, other = connect_memcached(daemon), daemon.connect(), connect_to(daemon, 1)
    assert memcached.ask("ms a 1 F77", "v", "md a I") == "HD|HD"
    client.call("SET", "b", "v", "1h", "GRACE", "1h")
    for key in "ab":
        assert client.call("COPY", key, f"{key}2", "DB", 1) == other.call("MOVE", f"{key}2", 0) == 1
    assert {"f77", "X"} <= set(memcached.ask("mg a2 f").split())
    client.call("PEXPIRE", "b2", 1)
    eventually(lambda: not client.call("EXISTS", "b2"))
    assert client.call("FETCH", "b2")[1] == b"v"


def test_a_compressed_value_is_copied_as_it_is(start):
    client = start("--max-memory=4mb").connect()
    written = {str(number): text(number, 6000 if number % 20 == 0 else 900) for number in range(4500)}
    write_calmly(client, written)
    for length in (900, 6000):
        keys = (key for key, value in written.items() if len(value) == length)
        key = next(key for key in keys if 0 < (client.call("MEMORY", "USAGE", key) or 0) < length)
        assert client.call("COPY", key, "copy", "REPLACE") == client.call("DEL", key) == 1
        assert client.call("MEMORY", "USAGE", "copy") < length and client.call("GET", "copy") == written[key]


def make_large(client, form, key, size):
    parts = [os.urandom(100) for _ in range(size // 100)]
    if form == "string":
        assert client.call("SET", key, b"".join(parts)) == "OK"
    else:
        for first in range(0, len(parts), 2000):
            assert client.call("RPUSH", key, *parts[first : first + 2000]) > 0


@pytest.mark.parametrize("form", ["string", "list"])
@pytest.mark.parametrize("eviction", ["adaptive", "lru", "none", "volatile-lru"])
def test_a_copy_that_cannot_fit_changes_nothing(start, eviction, form):
    client = start("--max-memory=8mb", f"--eviction={eviction}").connect()
    make_large(client, form, "source", 4500_000)
    client.pipeline([("SET", key, bytes(100), "1h") for key in [*range(2000), "copy"]])
    assert isinstance(client.call("COPY", "source", "copy", "REPLACE"), Error)
    assert client.call("DBSIZE") == 2002 and client.call("GET", "copy") == bytes(100)
    assert client.call("MOVE", "source", 1) == 1


@pytest.mark.parametrize("form", ["string", "list"])
@pytest.mark.parametrize("eviction", ["adaptive", "lru"])
def test_a_copy_in_a_full_cache_evicts_others_and_not_its_source(start, eviction, form):
    daemon = start("--max-memory=8mb", f"--eviction={eviction}", "--compression=off")
    client = daemon.connect()
    make_large(client, form, "source", 3 * MIB)
    client.pipeline([("SET", key, bytes(1000)) for key in range(3500)])
    assert client.call("COPY", "source", "copy", "DB", 1) == 1
    assert read_value(connect_to(daemon, 1), "copy") == read_value(client, "source") is not None
    stats = client.stats()
    assert stats["evictions"] > 0 and stats["bytes"] <= stats["max_memory"]


@pytest.mark.parametrize("words", [("COPY", "k", "k", "DB", 2), ("MOVE", "k", 2)], ids=lambda words: words[0])
def test_watches_tracking_and_leases_hear_of_it(daemon, client, words):
    watchers = [daemon.connect(), connect_to(daemon, 2)]
    tracker, waiter = connect_to(daemon, 2), connect_to(daemon, 2)
    client.call("SET", "k", "v")
    for watcher in watchers:
        watcher.pipeline([("WATCH", "k"), ("MULTI",)])
    tracker.pipeline([("HELLO", 3), ("CLIENT", "TRACKING", "ON"), ("GET", "k")])
    token = connect_to(daemon, 2).call("FETCH", "k")[2]
    waiter.send("FETCH", "k", "WAIT", "1m")
    eventually(lambda: client.stats()["waiters"] == 1)
    assert client.call(*words) == 1
    assert waiter.read()[1] == b"v" and waiter.call("FILL", "k", token, "late") == 0
    assert tracker.read() == [b"invalidate", [b"k"]]
    assert [watcher.call("EXEC") for watcher in watchers] == [None if words[0] == "MOVE" else [], None]


def test_a_script_copies_and_moves(daemon, client):
    client.call("SET", "k", "v")
    script = """local copied = redis.call('COPY', 'k', 'c', 'DB', 4)
    return {copied, redis.call('MOVE', 'k', 4), redis.call('GET', 'k')}"""
    assert client.call("EVAL", script, 0) == [1, 1, None]
    assert connect_to(daemon, 4).call("MGET", "k", "c") == [b"v", b"v"]


def test_keys_that_several_threads_move_are_neither_lost_nor_doubled(start):
    daemon = start("--threads=4", "--max-memory=128mb")
    keys = range(40)
    daemon.connect().pipeline([("SET", key, key) for key in keys])

    def pass_on(database):
        client, moves = connect_to(daemon, database), [("MOVE", key, (database + 1) % 4) for key in keys]
        for _ in range(100):
            client.pipeline([("MULTI",), *moves[:5], ("EXEC",), *moves[5:]])

    with ThreadPoolExecutor() as pool:
        list(pool.map(pass_on, range(4)))
    values = [value for database in range(4) for value in connect_to(daemon, database).call("MGET", *keys)]
    assert sorted(int(value) for value in values if value) == list(keys)


@pytest.mark.parametrize("eviction", ["adaptive", "none", "volatile-lru"])
def test_a_copy_keeps_to_max_items(start, eviction):
    client = start("--max-items=1", f"--eviction={eviction}").connect()
    client.call("SET", "k", "v", "1h")
    assert isinstance(client.call("COPY", "k", "copy"), Error) and client.call("KEYS", "*") == [b"k"]
    assert client.call("MOVE", "k", 1) == client.stats()["items"] == 1


def test_a_copy_that_runs_out_of_room_halfway_leaves_the_old_item(start):
    client = start("--max-memory=8mb", "--eviction=none").connect()
    for key in ("source", "copy"):
        make_large(client, "list", key, 3 * MIB)
    old, before = read_value(client, "copy"), client.stats()["bytes"]
    assert isinstance(client.call("COPY", "source", "copy", "REPLACE"), Error)
    assert read_value(client, "copy") == old
    eventually(lambda: client.stats()["bytes"] <= before)


@pytest.mark.parametrize("eviction", ["lru", "none"])
def test_a_transaction_counts_copies_of_what_it_makes(start, eviction):
    client = start("--max-memory=8mb", f"--eviction={eviction}").connect()
    chain = [("COPY", number, number + 1) for number in range(7)]
    replies = client.pipeline([("MULTI",), ("SET", 0, bytes(MIB * 3 // 2)), *chain, ("EXEC",)])
    assert replies[-1].startswith("EXECABORT") and client.call("DBSIZE") == 0


@pytest.mark.parametrize("eviction", ["lru", "none"])
def test_a_transaction_whose_copy_adds_nothing_is_not_refused(start, eviction):
    client = start("--max-memory=8mb", f"--eviction={eviction}").connect()
    client.pipeline([("SET", key, bytes(3 * MIB)) for key in "ab"])
    for commands, replies in [
        ([("COPY", "a", "b"), ("INCR", "n")], [0, 1]),
        ([("COPY", "a", "b", "REPLACE"), ("INCR", "n")], [1, 2]),
        ([("DEL", "b"), ("COPY", "a", "b")], [1, 1]),
    ]:
        assert client.pipeline([("MULTI",), *commands, ("EXEC",)])[-1] == replies
