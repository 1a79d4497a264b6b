"""ETags, and the requests that depend on them."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import Error
from texts import text, write_calmly
from web import Web, read_response

LONG_AGO = "Sun, 06 Nov 1994 08:49:37 GMT"

# The headers, with TAG for the value's own, and the statuses of a read and of a write.
CASES = [
    ({"If-Match": "TAG"}, 200, 204),
    ({"If-Match": "*"}, 200, 204),
    ({"If-Match": ', "a,b" ,W/"c",, TAG'}, 200, 204),
    ({"If-Match": '"other"'}, 412, 412),
    ({"If-Match": '"*"'}, 412, 412),
    ({"If-Match": "W/TAG"}, 412, 412),
    ({"If-Match": ""}, 412, 412),
    ({"If-Match": "TAG TAG"}, 412, 412),
    ({"If-Match": "unquoted"}, 412, 412),
    ({"If-None-Match": '"other", W/"more"'}, 200, 204),
    ({"If-None-Match": "*"}, 304, 412),
    ({"If-None-Match": "TAG"}, 304, 412),
    ({"If-None-Match": '"other", W/TAG'}, 304, 412),
    ({"If-None-Match": '"unclosed'}, 200, 400),
    ({"If-None-Match": '*, "other"'}, 200, 400),
    ({"If-Match": "TAG", "If-None-Match": "TAG"}, 304, 412),
    ({"If-Match": '"other"', "If-None-Match": "TAG"}, 412, 412),
    ({"If-Unmodified-Since": LONG_AGO}, 200, 204),
    ({"If-Modified-Since": LONG_AGO, "If-Range": '"other"', "Range": "bytes=0-1"}, 200, 204),
    ({"If": '(["other"])'}, 200, 400),
]


@pytest.fixture
def web(start):
    return Web(start)


def tag_of(web, key):
    return web.get(f"/keys/{key}?elements=1&peek=1").headers["ETag"]


@pytest.mark.parametrize("value", [b"", b"small", b"large" * 5000], ids=len)
def test_conditions_on_a_key_that_is_there(web, value):
    for pattern, read_status, write_status in CASES:
        for method, after in [("PUT", b"new"), ("DELETE", None)]:
            tag = web.request("PUT", "/keys/k", value).headers["ETag"]
            headers = {name: line.replace("TAG", tag) for name, line in pattern.items()}
            for read in ("GET", "HEAD"):
                response = web.request(read, "/keys/k", None, headers)
                assert response.status == read_status, headers
                assert response.headers["ETag"] == (None if read_status == 412 else tag)
            assert web.request(method, "/keys/k", after, headers).status == write_status, headers
            assert web.client.call("GET", "k") == (after if write_status == 204 else value)


def test_conditions_on_a_missing_key(web):
    for headers, status in [
        ({"If-Match": "*"}, 412),
        ({"If-Match": '"a"'}, 412),
        ({"If-None-Match": "*"}, 204),
        ({"If-None-Match": '"a"'}, 204),
    ]:
        for method in ("GET", "HEAD", "DELETE"):
            assert web.request(method, "/keys/k", None, headers).status == 404
        assert web.request("PUT", "/keys/k", b"v", headers).status == status
        assert web.client.call("DEL", "k") == (status == 204)


def test_a_delete_whose_condition_fails_leaves_the_lease(web):
    token = web.client.call("FETCH", "k")[2]
    assert web.request("DELETE", "/keys/k", None, {"If-Match": "*"}).status == 404
    assert web.client.call("FILL", "k", token, "v") == 1


def test_lines_of_one_header_are_one_list_and_the_connection_goes_on(web):
    tag = web.request("PUT", "/keys/k", b"v").headers["ETag"].encode()
    lines = b'If-None-Match: "a"\r\nif-none-match: %s\r\nIf-None-Match: "b"\r\n' % tag
    sent = b"GET /keys/k HTTP/1.1\r\n%s\r\n" % lines
    sent += b"PUT /keys/k HTTP/1.1\r\n%sContent-Length: 1\r\n\r\nw" % lines
    with web.open_socket(sent + b"GET /keys/k HTTP/1.1\r\n\r\n") as raw, raw.makefile("rb") as stream:
        responses = [read_response(stream) for _ in range(3)]
    assert [response.status for response in responses] == [304, 412, 200] and responses[2].body == b"v"


def test_a_put_of_a_range_is_refused(web):
    web.client.call("SET", "k", "abcdef")
    response = web.request("PUT", "/keys/k", b"DEF", {"Content-Range": "bytes 3-5/6"})
    assert response.status == 400 and "Content-Range" in response.text
    assert web.get("/keys/k", {"Content-Range": "bytes 3-5/6"}).body == b"abcdef"


def test_a_cut_answer_has_the_whole_value_s_tag_if_asked(web):
    tag = web.request("PUT", "/keys/k", bytes(20000)).headers["ETag"]
    assert web.get("/keys/k?limit=3").headers["ETag"] is None
    assert web.get("/keys/k?limit=3", {"If-None-Match": tag}).status == 304
    web.client.call("APPEND", "k", "x")
    assert web.get("/keys/k?limit=3", {"If-None-Match": tag}).body == bytes(3)


def test_head_hashes_a_huge_value_only_if_asked(web):
    tag = web.request("PUT", "/keys/k", bytes(2 << 20)).headers["ETag"]
    assert web.request("HEAD", "/keys/k").headers["ETag"] is None
    assert web.request("HEAD", "/keys/k", None, {"If-None-Match": '"x"'}).headers["ETag"] == tag
    assert tag_of(web, "k") == tag


def test_an_answer_without_a_body_needs_no_room_for_one(start):
    web = Web(start)
    web.client.pipeline([("SET", "string", bytes(3 << 20)), ("RPUSH", "list", *["\n" * 3000] * 1000)])
    web.client.call("ZADD", "zset", 1.5, "a", 2, "b")
    targets = ["/keys/string", *(f"/keys/{key}?elements=1" for key in ("list", "zset"))]
    targets += [f"/keys/list?elements=1&limit={limit}" for limit in (0, 7000)]
    lengths = [len(web.get(target).body) for target in targets]
    assert web.client.call("CONFIG", "SET", "max_value_size", "1mb", "max_client_buffers", "2mb") == "OK"
    assert [web.get(target).status for target in targets[:2]] == [503, 503]
    for target, length in zip(targets, lengths):
        response = web.request("HEAD", target)
        assert (response.status, int(response.headers["Content-Length"])) == (200, length)
        assert web.get(target, {"If-None-Match": "*"}).status == 304


def test_tags_tell_values_apart_and_outlast_a_restart(start, tmp_path):
    many = range(2000)
    writes = [
        ("SET", "\x01a"),
        ("SADD", "a"),
        ("RPUSH", "a"),
        ("RPUSH", "a", "b"),
        ("RPUSH", "b", "a"),
        ("HSET", "a", 1, "b", 2),
        ("HSET", "a", 2, "b", 1),
        ("ZADD", 1, "a"),
        ("ZADD", 2, "a"),
        *((command, *many) for command in ("SADD", "HSET", "ZADD", "RPUSH")),
    ]
    web = Web(start, "--data-dir", tmp_path / "data")
    web.client.pipeline([(command, key, *words) for key, (command, *words) in enumerate(writes)])
    tags = [tag_of(web, key) for key in range(len(writes))]
    assert len(set(tags)) == len(writes)
    assert web.daemon.stop() == 0
    web = Web(start, "--data-dir", tmp_path / "data")
    for key, tag in enumerate(tags):
        assert web.request("DELETE", f"/keys/{key}", None, {"If-Match": tags[key - 1]}).status == 412
        assert web.request("DELETE", f"/keys/{key}", None, {"If-Match": tag}).status == 204


def test_a_full_cache_gives_tags_and_does_not_grow(start):
    web = Web(start, "--max-memory=1mb", "--eviction=none", "--compression=off")
    replies = web.client.pipeline([("SET", key, bytes(100)) for key in range(12000)])
    assert isinstance(replies[-1], Error)
    before = web.client.call("MEMORY", "USAGE", 7), web.client.call("DBSIZE")
    tag = web.get("/keys/7").headers["ETag"]
    assert (web.client.call("MEMORY", "USAGE", 7), web.client.call("DBSIZE")) == before
    assert web.request("PUT", "/keys/7", b"v" * 100, {"If-Match": tag}).status == 204
    assert web.request("PUT", "/keys/7", b"w" * 100, {"If-Match": tag}).status == 412


def test_a_compressed_value_keeps_its_tag(start):
    web = Web(start, "--max-memory=4mb")
    written = {str(number): text(number, 900) for number in range(6000)}
    write_calmly(web.client, written)
    key = next(key for key in written if 0 < (web.client.call("MEMORY", "USAGE", key) or 0) < 900)
    tag = tag_of(web, key)
    assert web.request("PUT", f"/keys/{key}", b"v", {"If-None-Match": tag}).status == 412
    assert web.request("PUT", f"/keys/{key}", written[key], {"If-Match": tag}).headers["ETag"] == tag


@pytest.mark.parametrize("length", [1, 100_000])
def test_no_update_is_lost_among_writers_of_two_protocols(web, length):
    def append_over_http():
        for _ in range(40):
            while True:
                old = web.get("/keys/k")
                condition = {"If-Match": old.headers["ETag"]}
                if web.request("PUT", "/keys/k", old.body + b"h", condition).status != 412:
                    break

    web.client.call("SET", "k", bytes(length))
    with ThreadPoolExecutor() as pool:
        writers, appended = [pool.submit(append_over_http) for _ in range(2)], 0
        while appended < 2000 and not all(writer.done() for writer in writers):
            web.client.call("APPEND", "k", "r")
            appended += 1
    value = web.client.call("GET", "k")
    assert (value.count(b"h"), value.count(b"r")) == (80, appended)
