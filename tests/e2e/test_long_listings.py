"""Lists of keys and elements stay within max_client_buffers, in RESP and HTTP, and all who ask are served."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import SANITIZER, Error
from web import Web

MIB = 1 << 20
READERS = 24


@pytest.fixture
def web(start):
    return Web(start, "--max-memory=64mb", "--max-client-buffers=8mb", "--max-value-size=3mb", "--threads=2")


def names(count, length):
    return [b"%0*d" % (length, number) for number in range(count)]


def add_keys(client, keys):
    for first in range(0, len(keys), 20):
        assert client.call("MSET", *(word for key in keys[first : first + 20] for word in (key, 1))) == "OK"


def add_members(client, members):
    for first in range(0, len(members), 500):
        assert client.call("SADD", "set", *members[first : first + 500]) > 0


def scan(client, *command):
    cursor, found = None, []
    while cursor != b"0":
        cursor, page = client.call(*command, cursor or 0, "COUNT", 2**62)
        found += page
    return found


def assert_all_are_served(web, read):
    before = web.daemon.memory("VmHWM")
    with ThreadPoolExecutor(READERS) as pool:
        assert all(pool.map(lambda _: read(), range(READERS)))
    assert web.client.stats()["clients_closed_for_memory"] == 0
    assert SANITIZER or web.daemon.memory("VmHWM") - before < 16 * MIB


@pytest.mark.parametrize("list_keys", [lambda client: client.call("KEYS", "*"), lambda c: scan(c, "SCAN")])
def test_many_clients_list_all_keys(web, list_keys):
    keys = names(2000, 1000)
    add_keys(web.client, keys)
    assert_all_are_served(web, lambda: sorted(list_keys(web.daemon.connect())) == keys)


@pytest.mark.parametrize("count, length", [(4000, 1000), (150, 60000)])
def test_a_scan_with_a_huge_count_gives_what_fits(web, count, length):
    keys = names(count, length)
    add_keys(web.client, keys)
    error = web.client.call("KEYS", "*")
    assert isinstance(error, Error) and "max_client_buffers" in error
    assert sorted(scan(web.client, "SCAN")) == keys
    cursor, page = web.client.pipeline([["MULTI"], ["SCAN", 0, "COUNT", 10**9], ["EXEC"]])[-1][0]
    assert cursor != b"0" and 0 < len(page) < count


def test_a_collection_that_is_too_large_for_one_answer(web):
    members = names(10000, 1000)
    add_members(web.client, members)
    assert sorted(scan(web.client, "SSCAN", "set")) == members
    response = web.get("/keys/set?elements=1")
    assert response.status == 503 and "max_client_buffers" in response.text
    assert "ETag" not in response.headers
    assert len(web.json("/keys/set?elements=1&limit=1002000")) == 1000


def test_many_clients_read_one_collection_as_json(web):
    members = [b'"' * 500 + name for name in names(2000, 500)]  # which grows as it is escaped
    add_members(web.client, members)
    expected = web.get("/keys/set?elements=1&peek=1").body
    assert sorted(json.loads(expected)) == [member.decode() for member in members]
    assert_all_are_served(web, lambda: web.get("/keys/set?elements=1").body == expected)
    assert web.client.stats()["hits"] == READERS


def test_many_clients_download_one_value(web):
    web.client.call("SET", "k", bytes(3 * MIB))
    assert_all_are_served(web, lambda: web.get("/keys/k").body == bytes(3 * MIB))


@pytest.mark.parametrize("order", ["rank", "scan"])
def test_many_clients_list_items(web, order):
    add_keys(web.client, names(200, 30000))
    assert_all_are_served(web, lambda: web.json(f"/api/items?order={order}&limit=1000")["items"])


def test_uploads_and_downloads_take_turns(web):
    value, turns = bytes(3 * MIB), itertools.count()

    def upload_or_download():
        if next(turns) % 2:
            return web.request("PUT", "/keys/k", value).status == 204
        return web.get("/keys/k").body == value

    web.client.call("SET", "k", value)
    assert_all_are_served(web, upload_or_download)
