"""Listing the keys on the memcached port."""

import time
from urllib.parse import unquote_to_bytes

import pytest
from memcached_client import start_both
from web import HOSTILE_KEYS


@pytest.fixture
def both(start):
    return start_both(start)


def metadump(memcached, classes="all"):
    memcached.write(f"lru_crawler metadump {classes}")
    lines = memcached.read_until(b"END\r\n").decode().splitlines()
    items = [dict(field.split("=") for field in line.split()) for line in lines]
    by_key = {unquote_to_bytes(item.pop("key")): item for item in items}
    assert len(by_key) == len(items)
    return by_key


def test_metadump_lists_each_live_key_of_database_0(both):
    memcached, main = both
    keys = {*HOSTILE_KEYS, b"k" * 60_000, *(b"key%d" % number for number in range(5000))}
    main.pipeline([*(["SET", key, 1] for key in keys), ["SELECT", 1], ["SET", "elsewhere", 1]])
    deadline = int(time.time()) + 1000
    memcached.ask(f"set key1 7 {deadline} 1", "x")
    cas = memcached.cas("key1")
    items = metadump(memcached)
    assert set(items) == keys and items[b"key2"]["exp"] == "-1"
    shown = [items[b"key1"][name] for name in ("exp", "cas", "fetch", "flags")]
    assert shown == [str(deadline), str(cas), "yes", "7"]
    assert [len(metadump(memcached, classes)) for classes in ("hash", "2,1", "2")] == [len(keys)] * 2 + [0]


def test_a_dump_waits_for_its_reader_and_holds_nobody_up(both):
    memcached, main = both
    main.pipeline([["SET", b"%d" % number + b"\xff" * 1000, 1] for number in range(10_000)])
    memcached.write("lru_crawler metadump all", "version")
    assert memcached.replies.readline().startswith(b"key=")
    assert main.stats()["client_bytes"] < 8 << 20
    assert memcached.read_until(b"END\r\n").count(b"\n") == 9999
    assert memcached.read_line().startswith(b"VERSION")


def test_mgdump_gives_requests_that_fetch_the_items(both):
    memcached, main = both
    keys = [key for key in HOSTILE_KEYS if key] + [b" ", b"  ", b"k" * 251]
    main.pipeline([["SET", key, number] for number, key in enumerate([*keys, b""])])
    memcached.write("lru_crawler mgdump hash")
    requests = memcached.read_until(b"EN\r\n").split(b"\r\n")[:-1]
    values = memcached.ask(*(request + b" v" for request in requests)).split("|")[1::2]
    assert len(requests) == len(keys) and sorted(map(int, values)) == list(range(len(keys)))


def test_cachedump_lists_up_to_a_limit(both):
    memcached, main = both
    main.call("MSET", "a", "one", "b\r\nc", "")
    listed = sorted(memcached.ask("stats cachedump 1 0").split("|"))
    assert listed == ["END", "ITEM a [3 b; 0 s]", "ITEM b%0D%0Ac [0 b; 0 s]"]
    assert memcached.ask("stats cachedump 1 1", "stats cachedump 2 0").count("ITEM") == 1
    assert memcached.ask("stats cachedump 64 0") == "CLIENT_ERROR Illegal slab id"


def test_what_is_not_served_gets_an_error_and_is_counted(both):
    memcached, main = both
    for classes in ("x", "0", "1,", "64"):
        assert memcached.ask(f"lru_crawler metadump {classes}") == "BADCLASS invalid class id"
    requests = ["lru_crawler metadump all 10", "lru_crawler sleep 1", "slabs automove 1", "stats sizes", ""]
    assert memcached.ask(*requests) == "|".join(["ERROR"] * 5)
    assert memcached.ask("stats detail on").startswith("CLIENT_ERROR stats detail cannot be turned on")
    assert memcached.ask("stats detail off", "stats detail dump") == "OK|END"
    assert main.stats()["unknown_commands"] == 4
