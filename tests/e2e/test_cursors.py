"""Cursors are about as large as the number of elements, as in Redis, and lose nothing for it."""

import pytest
from web import Web

ADD = {"SSCAN": "SADD", "HSCAN": "HSET", "ZSCAN": "ZADD"}
REMOVE = {"SSCAN": "SREM", "HSCAN": "HDEL", "ZSCAN": "ZREM"}
SCANS = ["SCAN", *ADD]


def add(client, scan, names):
    command = ("MSET",) if scan == "SCAN" else (ADD[scan], "key")
    words = {"SSCAN": lambda name: [name], "ZSCAN": lambda name: [1, name]}.get(scan, lambda name: [name, 1])
    client.call(*command, *(word for name in names for word in words(name)))


def remove(client, scan, names):
    assert client.call(*(["DEL"] if scan == "SCAN" else [REMOVE[scan], "key"]), *names) == len(names)


def pages(client, scan, count):
    cursor = None
    while cursor != b"0":
        cursor, words = client.call(scan, *["key"] * (scan != "SCAN"), cursor or 0, "COUNT", count)
        yield int(cursor), words[:: 2 if scan in ("HSCAN", "ZSCAN") else 1]


def numbered(prefix, count):
    return [b"%s%d" % (prefix, number) for number in range(count)]


@pytest.mark.parametrize("scan", SCANS)
def test_cursors_grow_with_what_is_scanned(client, scan):
    for total, count in [(600, 1), (5000, 10), (5000, 1000)]:
        names = numbered(b"m", total)
        add(client, scan, names)
        cursors, found = zip(*pages(client, scan, count))
        assert sorted(name for page in found for name in page) == sorted(names)
        # The keys' density is estimated from one shard, which may have more than its share.
        assert 0 < max(cursors) < (8 if scan == "SCAN" else 2) * total


@pytest.mark.parametrize("scan", SCANS)
def test_what_stays_comes_once_while_cursors_get_longer_and_shorter(client, scan):
    lasting, passing, found = numbered(b"lasting", 600), numbered(b"passing", 10000), []
    add(client, scan, lasting)
    for number, (_, page) in enumerate(pages(client, scan, 7)):
        found += page
        if number in (5, 25):
            add(client, scan, passing)
        elif number in (15, 35):
            remove(client, scan, passing)
    assert number > 35 and len(found) == len(set(found)) and set(lasting) <= set(found)


@pytest.mark.parametrize("scan", SCANS)
def test_a_cursor_that_no_scan_gave_is_harmless(client, scan):
    names = numbered(b"m", 600)
    add(client, scan, names)
    key = ["key"] * (scan != "SCAN")
    for cursor in (2**40 - 1, 2**40, 2**64 - 1):
        assert client.call(scan, *key, cursor) == [b"0", []]
    cursor, words = client.call(scan, *key, 2**39, "COUNT", 1)
    assert words and int(cursor) < 8 * len(names)


def test_a_cursor_passes_through_a_lua_number(client):
    names = numbered(b"m", 5000)
    add(client, "SSCAN", names)
    script = """local cursor, found = 0, {}
    repeat
        local page = redis.call('SSCAN', KEYS[1], tostring(cursor), 'COUNT', 50)
        cursor = tonumber(page[1])
        for _, member in ipairs(page[2]) do found[#found + 1] = member end
    until cursor == 0
    return found"""
    assert sorted(client.call("EVAL", script, 1, "key")) == sorted(names)


def test_the_cursors_of_http_lose_nothing(start):
    web = Web(start)
    web.fill(2000)
    page, found = {"next": 0}, []
    while page["next"] is not None:
        page = web.json(f"/api/items?order=scan&limit=40&cursor={page['next']}")
        found += [item["key"] for item in page["items"]]
    assert sorted(found) == sorted(f"key:{number}" for number in range(2000))
