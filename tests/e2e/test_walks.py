"""KEYS, SCAN, DELPREFIX and SWEEP, and the sweep that runs by itself."""

import time

from harness import eventually


def fill(client, prefix, count, *options):
    for first in range(0, count, 1000):
        numbers = range(first, min(first + 1000, count))
        pairs = [word for number in numbers for word in (f"{prefix}{number}", 1)]
        assert client.call("MSETEX", len(numbers), *pairs, *options) == 1
    return {f"{prefix}{number}".encode() for number in range(count)}


def scan(client, *options, between_steps=lambda: None):
    cursor, found = None, []
    while cursor != b"0":
        cursor, keys = client.call("SCAN", cursor or 0, *options)
        found += keys
        between_steps()
    return found


def test_scan_finds_each_lasting_key_once_while_the_index_grows_and_shrinks(start):
    client = start("--max-memory=8mb", "--eviction=none").connect()  # few shards, so each index grows early
    lasting = fill(client, "lasting:", 2000)
    sizes = []

    def churn():
        if len(sizes) % 4 == 0 and len(sizes) < 12:
            fill(client, "passing:", 30000)
        elif len(sizes) % 4 == 2 and len(sizes) < 12:
            assert client.call("DELPREFIX", "passing:") == 30000
            eventually(lambda: client.stats()["bytes"] < sizes[-1] * 0.8)
        sizes.append(client.stats()["bytes"])

    found = scan(client, "MATCH", "lasting:*", "COUNT", 200, between_steps=churn)
    assert len(sizes) > 12
    assert sorted(found) == sorted(lasting)


def test_scan_takes_about_count_keys_a_step_and_any_cursor(client):
    keys = fill(client, "k", 5000)
    assert 100 <= len(client.call("SCAN", 0, "COUNT", 100)[1]) < 300
    assert set(scan(client)) == set(scan(client, "TYPE", "string", "COUNT", 2**63 - 1)) == keys
    assert client.call("SCAN", 2**64 - 1) == [b"0", []]


def test_a_glob_with_many_stars_is_answered(client):
    client.call("SET", "a" * 2000, 1)
    assert client.call("KEYS", "a*" * 100 + "b") == []
    assert client.call("KEYS", "a*" * 100) == [b"a" * 2000]


def test_delprefix_takes_its_prefix_literally_and_counts_live_keys(start):
    client = start("--sweep-interval=off").connect()
    for key in ["u*", "u*:1", b"u*\0", "u", "user", "U*", "xu*"]:
        client.call("SET", key, 1)
    client.pipeline([["SET", "u*:expired", 1, "1ms"], ["SET", "u*:in grace", 1, "1ms", "GRACE", "1h"]])
    time.sleep(0.005)
    assert client.call("DELPREFIX", "u*") == 3
    assert sorted(client.call("KEYS", "*")) == [b"U*", b"u", b"user", b"xu*"]
    assert "FLUSHDB" in client.call("DELPREFIX", "")
    assert client.call("EXISTS", "u") == 1


def test_delprefix_lets_other_clients_in(start):
    daemon = start("--threads=1")
    walker, other = daemon.connect(), daemon.connect()

    def is_seen_half_done():
        fill(other, "k", 50000)
        walker.send("DELPREFIX", "k")
        sizes = set(iter(lambda: other.call("DBSIZE"), 0))
        assert walker.read() == 50000
        return sizes - {50000}

    eventually(is_seen_half_done)


def test_keys_lets_other_clients_in(start):
    daemon = start("--threads=1")
    walker, other = daemon.connect(), daemon.connect()
    fill(other, "k", 50000)

    def is_overtaken_often():
        other.call("SET", "turns", 0)
        walker.socket.sendall(b"GET turns\nKEYS k49999*\nGET turns\nSET turns -1000000\n")
        while other.call("INCR", "turns") > 0:
            continue
        before, keys, after, _ = [walker.read_line() for _ in range(4)]
        assert keys == b'["k49999"]'
        return int(after.strip(b'"')) - int(before.strip(b'"')) >= 3

    eventually(is_overtaken_often)


def test_walks_run_whole_inside_a_transaction(client):
    keys = fill(client, "k", 20000)
    queue = [["KEYS", "*"], ["SCAN", 0, "COUNT", 10**6], ["DELPREFIX", "k"], ["SWEEP"], ["DBSIZE"]]
    listed, (cursor, scanned), *counts = client.pipeline([["MULTI"], *queue, ["EXEC"]])[-1]
    assert set(listed) == set(scanned) == keys and cursor == b"0"
    assert counts == [20000, 0, 0]


def test_with_the_sweep_off_expired_items_stay_unseen_until_read_or_swept(start):
    client = start("--sweep-interval=0").connect()
    fill(client, "k", 5000, "PX", 1)
    client.call("SET", "lasting", 1, "1h")
    time.sleep(0.25)
    assert client.call("DBSIZE") == 5001
    assert client.call("KEYS", "*") == scan(client) == [client.call("RANDOMKEY")] == [b"lasting"]
    assert client.call("GET", "k0") is None
    assert client.pipeline([["DBSIZE"], ["SWEEP"], ["SWEEP"], ["DBSIZE"]]) == [5000, 4999, 0, 1]
    assert client.stats()["expirations"] == 5000


def test_the_sweep_stops_and_starts_live(client):
    client.call("CONFIG", "SET", "sweep_interval", 0)
    time.sleep(0.05)
    fill(client, "k", 1000, "PX", 1)
    time.sleep(0.25)
    assert client.call("DBSIZE") == 1000
    client.call("CONFIG", "SET", "sweep_interval", "10ms")
    eventually(lambda: client.call("DBSIZE") == 0)
