"""Bodies of HTTP requests: how they are framed, and how they take turns for memory."""

import contextlib
import os
import select
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import eventually
from web import Web, read_response

MIB = 1 << 20
PUT = b"PUT /keys/k HTTP/1.1\r\n"
CHUNKED = PUT + b"Transfer-Encoding: chunked\r\n\r\n"
BAD_SIZES = [b"0x5", b"", b" 5", b"+5", b"-5", b"5 5", b";a", b"f" * 20 + b"z"]


def test_every_lawful_framing_stores_the_body_and_keeps_the_connection(start):
    web = Web(start)
    for sent in [
        PUT + b"Content-Length:\t5\r\n\r\nhello",
        PUT + b"Content-Length: 5 \t\r\nHost:\tlocalhost\t\r\n\r\nhello",
        PUT + b"Transfer-Encoding:\tChunked\r\n\r\n5\r\nhello\r\n0\r\n\r\n",
        PUT + b"Expect: 100-continue\r\n" * 2 + b"Content-Length: 5\r\n\r\nhello",
        CHUNKED + b'2;name=value\r\nhe\r\n003 ; a ;b="c;d"\r\nllo\r\n0;last\r\n\r\n',
        CHUNKED + b"5\r\nhello\r\n0\r\nDigest: 1\r\nHost: other.example\r\n\r\n",
        CHUNKED + b"0" * 30 + b"5\r\nhello\r\n0\r\n\r\n",
        PUT + b"Transfer-Encoding: , chunked,\r\n\r\n5\r\nhello\r\n0\r\n\r\n",
        b"PUT /keys/k HTTP/1.0\r\nConnection: TE, Keep-Alive\r\nContent-Length: 5\r\n\r\nhello",
    ]:
        with web.open_socket(sent + b"GET /keys/k HTTP/1.1\r\n\r\n") as raw, raw.makefile("rb") as stream:
            assert (read_response(stream).status, read_response(stream).body) == (204, b"hello"), sent
        assert web.client.call("DEL", "k") == 1


def test_chunks_in_version_1_0_end_the_connection(start):
    sent = b"PUT /keys/k HTTP/1.0\r\nConnection: keep-alive\r\nTransfer-Encoding: chunked\r\n\r\n"
    sent += b"1\r\nv\r\n0\r\n\r\nDELETE /keys/k HTTP/1.1\r\nConnection: close\r\n\r\n"
    web = Web(start)
    with web.open_socket(sent) as raw, raw.makefile("rb") as stream:
        assert (read_response(stream).status, stream.read()) == (204, b"")
    assert web.client.call("GET", "k") == b"v"


def test_bad_chunks_name_their_fault_and_store_nothing(start):
    web = Web(start)
    for chunks, status, words in [
        (b"4\r\nhello\r\n0\r\n\r\n", 400, "longer than its size"),
        (b"4\r\nhello\n0\r\n\r\n", 400, "longer than its size"),
        (b"5;a\nb\r\nhello\r\n0\r\n\r\n", 400, "must end with CR LF"),
        (b"5;a\rb\r\nhello\r\n0\r\n\r\n", 400, "stray CR"),
        (b"5;" + b"x" * 5000, 400, "more than 4096 bytes"),
        (b"5\nhello\r\n0\r\n\r\n", 400, "must end with CR LF"),
        (b"5\r\nhello\n0\r\n\r\n", 400, "must end with CR LF"),
        (b"5\r\nhello\r\n0\r\nA: b\n\r\n", 400, "must end with CR LF"),
        (b"5\r\nhello\r\n0\r\n\n", 400, "must end with CR LF"),
        *((size + b"\r\nhello\r\n0\r\n\r\n", 400, "no hex number") for size in BAD_SIZES),
        (b"10000000000000005\r\nhello\r\n0\r\n\r\n", 413, "too large"),
        (b"ffffffffffffffff\r\nhello", 413, "max_value_size"),
        (b"5\r\nhello\r\n0\r\nGET /keys/a:b HTTP/1.1\r\n\r\n", 400, "Name: value"),
        (b"0\r\n" + b"A: b\r\n" * 6000, 431, "trailers"),
    ]:
        response = web.send(CHUNKED + chunks)
        assert response.status == status and words in response.text, chunks[:40]
    assert web.client.call("DBSIZE") == 0


@pytest.mark.parametrize("as_body", [bytes, lambda value: iter([value])], ids=["declared", "chunked"])
def test_uploads_that_do_not_fit_together_all_arrive(start, as_body):
    web = Web(start, "--max-client-buffers=8mb", "--max-value-size=3mb")
    value = os.urandom(3 * MIB)
    with ThreadPoolExecutor(6) as pool:
        answers = pool.map(lambda key: web.request("PUT", f"/keys/{key}", as_body(value)), range(6))
        assert [answer.status for answer in answers] == [204] * 6
    assert web.client.stats()["clients_closed_for_memory"] == 0
    assert all(web.client.call("GET", key) == value for key in range(6))


def begin_upload(web):
    """Of 3 MiB, which is more than uploads share, so that only one at a time is let in."""
    return web.open_socket(PUT + b"Content-Length: %d\r\n\r\n" % (3 * MIB) + bytes(100_000))


def test_an_upload_that_stalls_gives_way_to_those_that_wait(start):
    web = Web(start, "--max-client-buffers=8mb", "--max-value-size=3mb")
    with begin_upload(web) as stalled, contextlib.ExitStack() as stack:
        eventually(lambda: web.client.stats()["client_bytes"] >= 3 * MIB)
        begin_upload(web).close()
        waiting = stack.enter_context(begin_upload(web))
        assert web.request("PUT", "/keys/small", b"v").status == 204
        assert web.client.stats()["client_bytes"] < 4 * MIB and not select.select([waiting], [], [], 0)[0]
        assert stalled.recv(12) == b"HTTP/1.1 408"
        waiting.sendall(bytes(3 * MIB - 100_000))
        assert waiting.recv(12) == b"HTTP/1.1 204"
    eventually(lambda: web.client.stats()["client_bytes"] < MIB)
