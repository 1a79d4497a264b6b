"""Compression makes room, and changes no reply but the figures of memory."""

import json
import subprocess
import time
import urllib.request

import pytest
from harness import BINARY, eventually
from memcached_client import connect_memcached
from texts import text, write_calmly

MIB = 1 << 20
LIMIT = "--max-memory=8mb"
LENGTHS = [300] * 60 + [900] * 30 + [6000] * 8 + [100_000]


def items(mib, kind=0):
    count = int(mib * MIB) * len(LENGTHS) // sum(LENGTHS)
    return {f"{kind}:{n}": text(n, LENGTHS[n % len(LENGTHS)], kind) for n in range(count)}


def count_intact(client, written):
    keys = list(written)
    found = [value for at in range(0, len(keys), 500) for value in client.call("MGET", *keys[at : at + 500])]
    assert all(value in (None, written[key]) for key, value in zip(keys, found))
    return len(found) - found.count(None)


def is_compressed(client, key):
    return (client.call("MEMORY", "USAGE", key) or 0) < client.call("STRLEN", key)


def fetch(daemon, path):
    with urllib.request.urlopen(f"http://127.0.0.1:{daemon.ports['http-port']}{path}") as response:
        return response.read()


def test_every_way_to_read_or_change_a_compressed_value(start, tmp_path):
    flags = [LIMIT, "--data-dir", tmp_path / "data", "--sync=immediate"]
    daemon = start(*flags, listeners=("port", "memcached-port", "http-port"))
    client, memcached, written = daemon.connect(), connect_memcached(daemon), items(12)
    write_calmly(client, written)
    cold = (key for key, value in list(written.items()) if is_compressed(client, key))

    for length in sorted(set(LENGTHS)):
        keys = (key for key in cold if len(written[key]) == length)
        key = next(keys)
        value = written[key]
        assert client.call("GETRANGE", key, 100, 199) == value[100:200]
        assert client.call("FETCH", key)[1] == value
        assert fetch(daemon, f"/keys/{key}") == value
        assert client.call("EVAL", "return redis.call('GET', KEYS[1])", 1, key) == value

        key = next(keys)
        assert client.call("EXPIRE", key, 1000) == 1 and client.call("RENAME", key, key + "'") == "OK"
        written[key + "'"] = written.pop(key)
        assert is_compressed(client, key + "'")

        key = next(keys)
        assert client.call("APPEND", key, "end") == length + 3
        written[key] += b"end"

        key = next(keys)
        assert client.call("SETRANGE", key, 1, "x") == length
        written[key] = written[key][:1] + b"x" + written[key][2:]

        key = next(keys)
        assert client.call("SET", key, "new", "IFEQ", "other") is None
        assert client.call("SET", key, "new", "IFEQ", written[key]) == "OK"
        written[key] = b"new"

        key = next(keys)
        cas = memcached.cas(key)
        assert memcached.ask(f"gets {key}") == f"VALUE {key} 0 {length} {cas}|{written[key].decode()}|END"
        assert memcached.ask(f"ms {key} 1 MP C{cas}", "p") == "HD"
        written[key] = b"p" + written[key]
    assert count_intact(client, written) == len(written)

    stats = client.stats()
    assert stats["evictions"] == 0 and stats["compression_saved_bytes"] > 4 * MIB
    assert stats["compression_cpu_microseconds"] > 0 and stats["compression_dictionaries"] > 0
    assert b"compression_saved_bytes:" in client.call("INFO", "memory")
    metrics = dict(line.split() for line in fetch(daemon, "/metrics").splitlines() if line[:1] != b"#")
    assert int(metrics[b"mayfly_compression_saved_bytes"]) > 4 * MIB
    assert 0 < float(metrics[b"mayfly_compression_cpu_seconds_total"]) < 1000

    listener = daemon.connect()
    key = next(cold)
    listener.type("EVENTS TYPES expire VALUES")
    client.call("PEXPIRE", key, 20)
    assert json.loads(listener.read_line())["value"].encode() == written.pop(key)

    assert daemon.stop() == 0
    client = start(*flags).connect()
    assert count_intact(client, written) == len(written)
    client.call("FLUSHALL")
    eventually(lambda: client.stats()["compression_dictionaries"] == 0)


def test_a_value_that_no_reply_can_use_is_not_decompressed(start):
    flags = [LIMIT, "--max-client-buffers=2mb", "--max-value-size=1mb"]
    daemon = start(*flags, listeners=("port", "memcached-port"))
    client, memcached, written = daemon.connect(), connect_memcached(daemon), items(8)
    write_calmly(client, written)
    key = next(key for key in written if len(written[key]) == 100_000 and is_compressed(client, key))
    assert client.call("CONFIG", "SET", "compression", "off") == "OK"
    before = client.stats()["decompressions"]
    assert memcached.ask(f"touch {key} 0") == "TOUCHED" and memcached.ask(f"md {key} C1") == "EX"
    assert client.call("EVAL", "return redis.pcall('HLEN', KEYS[1]).err", 1, key).startswith(b"WRONGTYPE")
    assert client.stats()["decompressions"] == before

    assert client.call("MGET", *[key] * 1000).startswith("OOM the reply does not fit in max_client_buffers")
    assert client.stats()["decompressions"] < before + 30


def test_the_setting_is_live_and_a_hot_value_becomes_raw(start):
    daemon = start(LIMIT, "--compression=off")
    client, written = daemon.connect(), items(9)
    for key, value in written.items():
        client.send("SET", key, value)
    assert {client.read() for _ in written} == {"OK"}
    assert client.stats()["evictions"] > 0 and client.stats()["compressions"] == 0

    assert client.call("CONFIG", "SET", "compression", "auto") == "OK"
    eventually(lambda: client.stats()["bytes"] < 7 * MIB)
    key = next(key for key in written if is_compressed(client, key))
    assert client.call("CONFIG", "SET", "compression", "off") == "OK"
    eventually(lambda: client.call("GET", key) == written[key] and not is_compressed(client, key))


@pytest.mark.parametrize("sync, eviction", [("periodic", "adaptive"), ("immediate", "lru")])
def test_a_full_cache_comes_back_whole_and_with_off_what_fits(start, tmp_path, sync, eviction):
    directory = tmp_path / "data"
    flags = ["--max-memory=4mb", "--data-dir", directory, "--sync", sync, "--eviction", eviction]
    daemon = start(*flags)
    client, written = daemon.connect(), items(5)
    write_calmly(client, written)
    more = iter(items(30, kind=1).items())

    def has_saved_enough():
        return client.stats()["compression_saved_bytes"] > 2 * MIB

    while client.stats()["evictions"] < 500 or not has_saved_enough():
        batch = dict(next(more) for _ in LENGTHS)
        client.pipeline(("SET", key, value) for key, value in batch.items())
        written |= batch
        time.sleep(0.005)
        eventually(lambda: has_saved_enough() or client.stats()["bytes"] < 3.6 * MIB)
    client.call("CONFIG", "SET", "compression", "off")
    held = client.call("DBSIZE")
    assert daemon.stop() == 0
    assert subprocess.run([BINARY, "--verify", directory], capture_output=True).returncode == 0

    daemon = start(*flags)
    assert f"loaded {held} items" in daemon.log() and "did not fit" not in daemon.log()
    client = daemon.connect()
    client.call("CONFIG", "SET", "compression", "off")
    assert count_intact(client, written) == held - client.stats()["evictions"]
    daemon.kill()

    daemon = start(*flags, "--compression=off")
    client = daemon.connect()
    assert 0 < count_intact(client, written) < held and "did not fit" in daemon.log()
    assert client.stats()["compressed_items"] == client.stats()["compression_dictionaries"] == 0


def test_load_beside_the_contents_and_with_a_damaged_dictionary(start, tmp_path):
    flags = [LIMIT, "--data-dir", tmp_path / "data", "--sync=none"]
    daemon = start(*flags)
    client, written = daemon.connect(), items(10)
    write_calmly(client, written)
    assert client.call("SAVE") == "OK"
    for limit in ("8mb", "64mb"):
        assert client.call("CONFIG", "SET", "max_memory", limit) == "OK" and client.call("LOAD") == "OK"
        assert count_intact(client, written) == len(written)
    daemon.kill()

    snapshot = tmp_path / "data" / "snapshot"
    contents = bytearray(snapshot.read_bytes())
    assert len(contents) < 8 * MIB
    first_block = contents.index(b"\x37\xa4\x30\xec")  # the magic number of zstd's dictionaries
    contents[first_block] ^= 1
    snapshot.write_bytes(contents)
    daemon = start(*flags)
    assert "damaged" in daemon.log() and count_intact(daemon.connect(), written) == len(written)
