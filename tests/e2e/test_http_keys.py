"""/keys/{key}"""

import os
import socket
import subprocess
from urllib.parse import quote

import pytest
from harness import SANITIZER, eventually
from web import HOSTILE_KEYS, Web, read_response


@pytest.fixture
def web(start):
    return Web(start)


def test_curl_stores_reads_and_deletes(web, tmp_path):
    def curl(*words):
        url = f"http://127.0.0.1:{web.port}/keys/photo"
        return subprocess.run(["curl", "-qsf", "--noproxy", "*", *words, url], capture_output=True)

    value = os.urandom(3 << 20)  # curl asks for 100 Continue at this size
    (tmp_path / "photo").write_bytes(value)
    assert curl("-T", tmp_path / "photo").returncode == 0
    assert curl().stdout == web.client.call("GET", "photo") == value
    assert curl("-X", "DELETE").returncode == 0
    assert curl("-w", "%{http_code}").stdout == b"404"
    assert curl("-X", "DELETE", "-w", "%{http_code}").stdout == b"404"


def test_any_bytes_are_a_key_and_a_value(web):
    for key in [*HOSTILE_KEYS, b"\xff" * 65536]:
        in_query = "/keys?key=" + quote(key, safe="")
        in_path = "/keys/" + quote(key) if key else in_query
        assert web.request("PUT", in_path, key[::-1]).status == 204
        assert web.client.call("GET", key) == web.get(in_query).body == web.get(in_path).body == key[::-1]
        assert web.request("DELETE", in_query).status == 204
        assert web.client.call("DBSIZE") == 0


def test_a_plus_is_a_space_only_in_the_query(web):
    web.client.call("MSET", "a+b", "plus", "a b", "space")
    assert (web.get("/keys/a+b").body, web.get("/keys?key=a+b").body) == (b"plus", b"space")


def test_a_value_is_never_taken_for_a_page(web):
    web.request("PUT", "/keys/x.html", b"<script>alert(1)</script>", {"Content-Type": "text/html"})
    headers = web.get("/keys/x.html").headers
    assert headers["Content-Type"] == "application/octet-stream"
    assert headers["X-Content-Type-Options"] == "nosniff"
    assert headers["Content-Disposition"] == "attachment"
    assert headers["Cache-Control"] == "no-store"


def test_ttl_and_db(start):
    web = Web(start, "--default-ttl=1h")
    for query, ttl in [("", 3600), ("?ttl=90", 90), ("?ttl=1.5h", 5400), ("?ttl=0", -1), ("?ttl=-1", -2)]:
        assert web.request("PUT", f"/keys/k{query}", b"v").status == 204
        assert web.client.call("TTL", "k") in ([ttl] if ttl < 0 else range(ttl - 30, ttl + 1))
    web.request("PUT", "/keys/k?db=15&ttl=1m", b"far")
    assert web.get("/keys/k").status == 404
    assert 30_000 < int(web.get("/keys/k?db=15").headers["Mayfly-TTL-Ms"]) <= 60_000
    assert web.client.pipeline([("SELECT", 15), ("GET", "k")]) == ["OK", b"far"]


@pytest.mark.parametrize("flags, query", [(["--default-grace=1h"], ""), ([], "&grace=1h")])
def test_grace_keeps_an_expired_value_for_fetch(start, flags, query):
    web = Web(start, *flags)
    web.request("PUT", f"/keys/k?ttl=1ms{query}", b"old")
    while web.get("/keys/k").status == 200:
        pass
    assert '"old"' in web.client.type("FETCH k")


def test_only_a_plain_get_is_a_use(start):
    web = Web(start, "--eviction=lru", "--max-items=3")
    for key in "abc":
        web.client.call("SET", key, "value")
    head = web.request("HEAD", "/keys/a")
    assert (head.status, head.headers["Content-Length"], head.headers["Mayfly-TTL-Ms"]) == (200, "5", None)
    peek = web.get("/keys/a?peek=1&limit=2")
    assert (peek.body, peek.headers["Mayfly-Size"]) == (b"va", "5")
    assert web.get("/keys/none?peek=1").status == web.request("HEAD", "/keys/none").status == 404
    web.json("/api/items?search=a")
    assert [web.json("/api/stats")[name] for name in ("hits", "misses", "commands")] == [0, 0, 3]
    web.get("/keys/b")
    web.get("/keys/none")
    assert [web.json("/api/stats")[name] for name in ("hits", "misses", "commands")] == [1, 1, 5]
    web.client.pipeline([("SET", "d", 1), ("SET", "e", 1)])
    assert sorted(web.client.call("KEYS", "*")) == [b"b", b"d", b"e"]


def test_a_bad_request_names_its_cause_and_changes_nothing(web):
    web.client.call("SET", "k", "kept")
    for method, target, status, words in [
        ("PUT", "/keys/k?ttl=soon", 400, "not 'soon'"),
        ("PUT", "/keys/k?ttl=", 400, "ttl is seconds"),
        ("PUT", "/keys/k?ttl=1%00", 400, "ttl is seconds"),
        ("PUT", "/keys/k?ttl=99999999999999d", 400, "ttl is out of range"),
        ("PUT", "/keys/k?grace=50d", 400, "grace is from 0 to 49d"),
        ("PUT", "/keys/k?tll=5", 400, "unknown parameter 'tll': this request takes key, db, ttl, grace"),
        ("PUT", "/keys/k?ttl=1&ttl=2", 400, "twice"),
        ("PUT", "/keys/k?db=16", 400, "db is a number from 0 to 15"),
        ("DELETE", "/keys/k?db=-1", 400, "db is a number"),
        ("PUT", "/keys/k%", 400, "%25"),
        ("PUT", "/keys/k%zz", 400, "%25"),
        ("PUT", "/keys/", 400, "name one key"),
        ("DELETE", "/keys/k?key=k", 400, "name one key"),
        ("PUT", "/keys/" + "k" * 65537, 414, "at most 65536 bytes"),
        ("POST", "/keys/k", 405, "PUT"),
        ("BREW", "/keys/k", 405, "PUT"),
        ("DELETE", "/metrics", 405, "only /keys/{key}"),
        ("GET", "/key/k", 404, "The routes are"),
    ]:
        response = web.request(method, target)
        assert response.status == status and words in response.text, (target[:40], response.text)
    assert web.client.pipeline([("GET", "k"), ("TTL", "k"), ("DBSIZE",)]) == [b"kept", -1, 1]


def test_max_value_size_is_exact_and_live(web):
    web.client.call("CONFIG", "SET", "max_value_size", "1kb")
    for as_body in (bytes, lambda value: iter([value[:9], value[9:]])):  # the second goes in chunks
        assert web.request("PUT", "/keys/k", as_body(b"x" * 1024)).status == 204
        for size in (1025, 4 << 20):
            response = web.request("PUT", "/keys/k", as_body(b"y" * size))
            assert response.status == 413 and "max_value_size is 1kb" in response.text
    assert web.client.call("GET", "k") == b"x" * 1024


def test_a_body_is_refused_before_it_is_sent(web):
    head = b"PUT /keys/k HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n"
    assert web.send(head % ((64 << 20) + 1)).status == 413
    assert web.send(head % (64 << 20)).status == 100


@pytest.mark.skipif(bool(SANITIZER), reason="sanitizers keep freed memory")
def test_a_large_body_leaves_no_memory_behind(web):
    before = web.daemon.memory()
    assert web.request("PUT", "/keys/k", bytes(24 << 20)).status == 204
    assert web.request("DELETE", "/keys/k").status == 204
    eventually(lambda: web.daemon.memory() < before + (8 << 20))


def test_a_full_cache_says_so(start):
    web = Web(start, "--max-items=1", "--max-memory=1mb", "--eviction=none")
    assert web.request("PUT", "/keys/a", bytes(2 << 20)).status == 413
    assert web.request("PUT", "/keys/a", b"1").status == 204
    response = web.request("PUT", "/keys/b", b"2")
    assert response.status == 507 and "eviction is none" in response.text


def test_a_body_that_is_cut_off_stores_nothing(web):
    for framing in (b"Content-Length: 10\r\n\r\nhalf", b"Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"):
        with web.open_socket(b"PUT /keys/k HTTP/1.1\r\n" + framing) as raw:
            raw.shutdown(socket.SHUT_WR)
            assert raw.recv(1) == b""
    assert web.client.call("DBSIZE") == 0


def test_pipelined_requests_are_all_answered_after_the_input_ends(web):
    large = os.urandom(4 << 20)
    web.client.call("SET", "large", large)
    requests = (
        b"PUT /keys/k HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi\r\n"
        b"HEAD /keys/k HTTP/1.1\r\n\r\nHEAD /nothing HTTP/1.1\n\nHEAD /api/events HTTP/1.1\r\n\r\n"
        b"GET /keys/k HTTP/1.1\r\n\r\n"
    )
    with web.open_socket(requests * 100 + b"GET /keys/large HTTP/1.0\r\n\r\n") as raw, raw.makefile(
        "rb"
    ) as stream:
        raw.shutdown(socket.SHUT_WR)
        for _ in range(100):
            assert [read_response(stream, with_body=False).status for _ in range(4)] == [204, 200, 404, 200]
            assert read_response(stream).body == b"hi"
        assert read_response(stream).body == large
        assert stream.read() == b""
