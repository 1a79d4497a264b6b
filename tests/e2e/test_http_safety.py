"""Who may use the HTTP port, and its limits."""

import base64
import contextlib
import os
import random
import resource
import socket
import subprocess
import time
from pathlib import Path

import pytest
from harness import eventually
from web import Web, read_response

ROUTES = ["/", "/style.css", "/metrics", "/api/stats", "/api/history", "/api/items", "/api/events", "/keys/k"]


@pytest.fixture
def web(start):
    return Web(start, "--http-hosts=cache.example")


def basic(text):
    return {"Authorization": "Basic " + base64.b64encode(text.encode()).decode()}


def read_until_closed(raw):
    with contextlib.suppress(ConnectionError):
        while raw.recv(1 << 20):
            pass


def test_only_our_own_names_are_served(web):
    for host in ["localhost", "LOCALHOST.:80", "127.0.0.1:1", "[::1]:80", "192.0.2.7", "Cache.Example:8443"]:
        assert web.get("/api/stats", {"Host": host}).status == 200, host
    for host in [
        "rebound.example",
        "127.0.0.1.rebound.example",
        "localhost.example:80",
        "xcache.example",
        "",
    ]:
        for route in ROUTES:
            response = web.get(route, {"Host": host})
            assert response.status == 403 and "http_hosts" in response.text
        assert web.request("PUT", "/keys/k", b"v", {"Host": host}).status == 403
    assert web.get("/healthz", {"Host": "balancer.example"}).status == 200
    assert web.client.call("DBSIZE") == 0


def test_a_target_may_be_a_whole_url_whose_host_then_counts(web):
    assert web.request("PUT", "http://localhost:1/keys/k?db=1", b"v", {"Host": "other.example"}).status == 204
    assert web.get("HTTPS://cache.example/keys/k?db=1").body == b"v"
    assert web.get("http://other.example/keys/k?db=1", {"Host": "localhost"}).status == 403
    assert web.get("http://[::1]").body == web.get("http://localhost?a=/b").body == web.get("/").body


def test_only_our_own_pages_are_served(web):
    for host, origin, status in [
        ("localhost:8080", "http://localhost:8080", 204),
        ("cache.example", "https://cache.example", 204),
        ("cache.example", "https://cache.example:8443", 204),
        ("127.0.0.1:8080", "https://cache.example", 204),
        ("cache.example:8080", "http://cache.example:3000", 403),
        ("localhost:8080", "http://localhost:3000", 403),
        ("localhost:8080", "http://127.0.0.1", 403),
        ("localhost:8080", "http://other.example", 403),
        ("localhost:8080", "http://cache.example.other.example", 403),
        ("localhost:8080", "null", 403),
    ]:
        response = web.request("PUT", "/keys/k", b"v", {"Host": host, "Origin": origin})
        assert (response.status, web.client.call("DEL", "k")) == (status, status == 204), origin
        assert "Access-Control-Allow-Origin" not in response.headers
    for site in ("cross-site", "same-site"):
        link = {"Sec-Fetch-Site": site, "Sec-Fetch-Mode": "navigate"}
        assert [web.get(route, link).status for route in ("/", "/keys/k")] == [200, 403]
        assert web.get("/keys/k", {"Sec-Fetch-Site": site, "Sec-Fetch-Mode": "no-cors"}).status == 403
    assert web.client.stats()["misses"] == 0


def test_the_password_guards_all_but_healthz(start):
    web = Web(start, "--password=sé:cret")
    for method, route in [("GET", route) for route in [*ROUTES, "/healthz/../metrics", "/nothing"]] + [
        ("PUT", "/keys/k"),
        ("PUT", "/healthz"),
        ("DELETE", "/keys/k"),
    ]:
        response = web.request(method, route)
        assert response.status == 401 and response.headers["WWW-Authenticate"].startswith("Basic realm=")
    assert web.get("/healthz").status == 200
    for right in (basic(":sé:cret"), basic("anyone:sé:cret"), {"Authorization": "bearer sé:cret".encode()}):
        assert web.get("/metrics", right).status == 200
    for wrong in (
        basic("sé:cret"),
        basic(":sé:cret\0"),
        {"Authorization": "Basic !"},
        {"Authorization": "Bearer"},
    ):
        assert web.get("/metrics", wrong).status == 401
    assert "cret" not in web.daemon.log()


def test_each_request_needs_the_password(start):
    web = Web(start, "--password=secret")
    good = b"GET /metrics HTTP/1.1\r\nAuthorization: Bearer secret\r\n\r\n"
    for first in (good, b"GET /healthz HTTP/1.1\r\n\r\n"):
        with web.open_socket(first + b"GET /metrics HTTP/1.1\r\n\r\n" + good) as raw, raw.makefile(
            "rb"
        ) as stream:
            assert [read_response(stream).status for _ in range(2)] == [200, 401]
            assert stream.read() == b""


def test_no_body_is_taken_without_the_password(start):
    web = Web(start, "--password=secret")
    assert web.send(b"PUT /keys/k HTTP/1.1\r\nContent-Length: 60000000\r\n\r\n").status == 401
    assert web.send(b"GET /healthz HTTP/1.1\r\nContent-Length: 60000000\r\n\r\n").status == 400
    assert web.request("PUT", "/keys/k", bytes(4 << 20)).status == 401
    assert web.request("PUT", "/keys/k", bytes(4 << 20), basic(":secret")).status == 204


def test_wrong_guesses_delay_every_answer_to_that_host(start):
    web = Web(start, "--password=secret")
    head = b"PUT /keys/k HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 1\r\n"
    head += b"Authorization: Bearer %s\r\n\r\n"
    started = time.monotonic()
    with contextlib.ExitStack() as stack:
        guesses = [stack.enter_context(web.open_socket(head % b"guess")) for _ in range(6)]
        guesses.pop().close()
        assert web.get("/healthz").status == 200
        assert web.send(head % b"secret").status == 100
        assert time.monotonic() - started > 0.45
        assert [raw.recv(12) for raw in guesses] == [b"HTTP/1.1 401"] * 5


OWN_NETWORK = ["unshare", "--map-root-user", "--net", "sh", "-c"]
OWN_NETWORK += ['ip link set lo up && ip address add 192.0.2.1/32 dev lo && exec "$@"', "sh"]


@pytest.mark.parametrize(
    "flags, reply",
    [
        ([], "protected mode"),
        (["--protected-mode=off"], "no such key"),
        (["--password=secret"], "no such key"),
    ],
)
def test_protected_mode_explains_itself(start, flags, reply):
    if subprocess.run([*OWN_NETWORK, "true"]).returncode != 0:
        pytest.skip("this system gives no network namespaces")
    daemon = start("--bind=0.0.0.0", *flags, listeners=("port", "http_port"), prefix=OWN_NETWORK)

    def curl(host):
        inside = ["nsenter", f"--target={daemon.process.pid}", "--user", "--net", "--preserve-credentials"]
        url = f"http://{host}:{daemon.ports['http_port']}/keys/k"
        return subprocess.check_output(
            [*inside, "curl", "-qs", "--noproxy", "*", "-u:secret", url], text=True
        )

    assert reply in curl("192.0.2.1")
    assert "no such key" in curl("127.0.0.1")


def test_a_head_that_is_malformed_or_too_large_is_refused(web):
    put = b"PUT /keys/k HTTP/1.1\r\n"
    for sent, status, words in [
        (b"*1\r\n$4\r\nPING\r\n", 400, "http_port"),
        (b"GET /keys/a b HTTP/1.1\r\n\r\n", 400, "%20"),
        (b"GET /" + b"k" * 200_000, 414, "too long"),
        (put + b"Cookie: " + b"c" * 33_000, 431, "32768 bytes"),
        (put + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nab", 400, "twice"),
        (put + b"\0\r\nHost: other.example\r\n\r\n", 400, "NUL"),
        (put + b"Transfer-Encoding: chunked\r\n\r\nzz\r\n", 400, "no hex number"),
        (put + b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n", 501, "only be chunked"),
        (put + b"Host: local host\r\n\r\n", 400, "NAME:PORT"),
        (put + b"Host: localhost:http\r\n\r\n", 400, "NAME:PORT"),
        (b"PUT /keys/a\tb HTTP/1.1\r\n\r\n", 400, "%09"),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 505, "HTTP/1.1"),
        (b"OPTIONS * HTTP/1.1\r\n\r\n", 405, "the methods are"),
        (b"CONNECT localhost:80 HTTP/1.1\r\n\r\n", 405, "the methods are"),
        (put + b"Expect: magic\r\nContent-Length: 1\r\n\r\n", 417, ""),
    ]:
        response = web.send(sent)
        assert response.status == status and words in response.text, sent[:60]
    assert web.client.call("DBSIZE") == 0


def test_a_request_may_come_a_byte_at_a_time(web):
    with web.open_socket() as raw, raw.makefile("rb") as stream:
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for byte in b"PUT /keys/k HTTP/1.1\r\nContent-Length: 2\r\n\r\nhiGET /keys/k HTTP/1.1\r\n\r\n":
            raw.send(bytes([byte]))
            time.sleep(0.001)
        assert [read_response(stream).body for _ in range(2)] == [b"", b"hi"]


def test_mangled_conversations_leave_nothing_behind(web):
    pieces = [
        b"GET /api/items?order=scan HTTP/1.1\r\nHost: localhost\r\n\r\n",
        b"GET /api/events?rate=5 HTTP/1.1\r\n\r\n",
        b"HEAD /keys/k HTTP/1.0\r\nConnection: keep-alive\r\n\r\n",
        b"GET //a:b/keys/k#c HTTP/1.1\r\n\r\n",
        b"PUT /keys/k?ttl=5 HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 3\r\n\r\nabc",
        b"PUT /keys/k HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\nHost: late\r\n\r\n",
        b"DELETE /keys?key=k HTTP/1.1\r\nConnection: close\r\n\r\n",
    ]
    dice = random.Random(1)
    web.client.call("SET", "bystander", "kept")
    before = count_descriptors(web.daemon)
    for _ in range(200):
        sent = bytearray(b"".join(dice.choices(pieces, k=4)))
        for _ in range(dice.randrange(3)):
            sent[dice.randrange(len(sent))] = dice.choice(b"\0\r\n :%/9\xff")
        with web.open_socket(sent[: dice.randrange(2 * len(sent))]) as raw, contextlib.suppress(OSError):
            if dice.random() < 0.7:
                raw.shutdown(socket.SHUT_WR)
                read_until_closed(raw)
    assert web.get("/keys/bystander").body == b"kept"
    eventually(lambda: count_descriptors(web.daemon) <= before and web.client.stats()["subscribers"] == 0)


def test_silence_ends_every_connection_but_a_stream(start):
    web = Web(start)
    web.request("PUT", "/keys/large", bytes(8 << 20))
    web.client.call("CONFIG", "SET", "idle_timeout", "1s")
    with web.events() as events, contextlib.ExitStack() as stack:
        stalled = stack.enter_context(web.open_socket(b"GET /keys/large HTTP/1.1\r\n\r\n"))
        assert stalled.recv(12) == b"HTTP/1.1 200"
        starts = [
            b"GET / HT",
            b"",
            b"GET /healthz HTTP/1.1\r\n\r\n",
            b"PUT /keys/k HTTP/1.1\r\nContent-Length: 5\r\n\r\n",
        ]
        sockets = [stack.enter_context(web.open_socket(sent)) for sent in starts]
        assert sockets[0].recv(12) == b"HTTP/1.1 408"
        for raw in sockets:
            read_until_closed(raw)
        eventually(lambda: web.daemon.stats()["client_bytes"] < 8 << 20)
        web.daemon.connect().call("SET", "late", 1)
        assert next(events)["key"] == "late"


def test_readers_that_stall_stay_within_max_client_buffers(start):
    web = Web(start, "--max-client-buffers=20mb", "--max-value-size=8mb")
    web.request("PUT", "/keys/large", bytes(8 << 20))
    with contextlib.ExitStack() as stack:
        for _ in range(5):
            stack.enter_context(web.open_socket(b"GET /keys/large HTTP/1.1\r\n\r\n"))
        eventually(lambda: web.client.stats()["hits"] == 5)
        assert web.get("/healthz").status == 200
        assert 16 << 20 <= web.client.stats()["client_bytes"] <= 20 << 20
    eventually(lambda: web.client.stats()["client_bytes"] < 1 << 20)


def count_descriptors(daemon):
    return len(os.listdir(f"/proc/{daemon.process.pid}/fd"))


def test_idle_connections_are_bounded_and_keep_nobody_out(web):
    web.client.call("PING")
    before = count_descriptors(web.daemon)
    with contextlib.ExitStack() as stack:
        for _ in range(300):
            stack.enter_context(web.open_socket())
        eventually(lambda: "as many connections as it takes" in web.daemon.log())
        assert count_descriptors(web.daemon) <= before + 256 + 1  # statistics are read from a file
        assert web.get("/healthz").status == 200


def test_it_rests_while_descriptors_are_out_and_then_recovers(web):
    def cpu_ticks():
        return sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15]))

    pid = web.daemon.process.pid
    web.client.call("PING")
    usual = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (count_descriptors(web.daemon) + 2, usual[1]))
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(web.open_socket(b"GET /healthz HTTP/1.1\r\n\r\n")) for _ in range(8)]
        eventually(lambda: "Too many open files" in web.daemon.log())
        before = cpu_ticks()
        time.sleep(0.5)
        assert cpu_ticks() - before < 15
        resource.prlimit(pid, resource.RLIMIT_NOFILE, usual)
        assert [raw.recv(12) for raw in sockets] == [b"HTTP/1.1 200"] * 8
    assert web.daemon.log().count("cannot accept HTTP clients") == 1
