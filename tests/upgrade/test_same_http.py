"""The HTTP key routes answer as they did in the old release."""

import http.client
import random
from urllib.parse import quote

import pytest
from harness import PATIENCE_SECONDS
from releases import SEED, SINCE_1_1, assert_none, say_all
from web import HOSTILE_KEYS

PARAMETERS = {
    "GET": ["peek=1", "peek=0", "peek=x", "limit=3", "limit=0", "limit=-1", "limit=x"],
    "PUT": ["ttl=60", "ttl=1.5s", "ttl=0", "ttl=-1", "ttl=x", "ttl=", "grace=1m", "grace=50d", "tll=1"],
}
LIMITS = "--default-ttl=90s --max-value-size=10kb --max-items=9 --eviction=none"
ANY_METHOD = ["db=0", "db=15", "db=1", "db=16", "db=x", "key=a", "%"]
BODIES = [b"", b"7", b"hello", bytes(range(256)), b"v" * 9000, b"w" * 11000]
HEADERS = [{"Origin": "http://example.com"}, {"Host": "example.com"}, {"Sec-Fetch-Site": "cross-site"}]


def make_request(dice):
    method = dice.choice(["GET", "GET", "HEAD", "PUT", "PUT", "DELETE"] * 5 + ["POST", "OPTIONS", "PATCH"])
    key = quote(dice.choice(dice.choice([[b"a", b"b"], HOSTILE_KEYS])), safe=dice.choice(["", "/"]))
    choices = PARAMETERS.get(method, PARAMETERS["GET"]) + ANY_METHOD
    query = dice.sample(choices, dice.choice([0, 0, 1, 1, 2]))
    path, query = dice.choice([(f"/keys/{key}", query), ("/keys", [f"key={key}", *query])])
    target = f"{path}?{'&'.join(query)}".removesuffix("?")
    headers = dice.choice(HEADERS) if dice.random() < 0.03 else {}
    return method, target, dice.choice(BODIES) if method == "PUT" else None, headers


def ask(connection, request):
    connection.request(*request)
    response = connection.getresponse()
    body, headers = response.read(), dict(response.getheaders()) | {"Date": None}
    if response.status == 400:
        # The advice after an unknown parameter lists the new ones too.
        body, headers["Content-Length"] = body.partition(b": this request takes")[0], None
    return response.status, body, headers


@pytest.mark.parametrize("flags", ["", LIMITS])
def test_seeded_requests(start_both, clock, flags):
    ports = [daemon.ports["http-port"] for daemon in start_both(*flags.split())]
    sides = [http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS) for port in ports]
    dice, differences, statuses = random.Random(f"{SEED}/{flags}"), [], set()
    for _ in range(800):
        request = make_request(dice)
        old, new = [ask(side, request) for side in sides]
        statuses.add(old[0])
        if old[:2] != new[:2]:
            differences.append((request, old[:2], new[:2]))
        elif lost := old[2].items() - new[2].items():
            differences.append((request, lost, new[2].items() - old[2].items()))
        if dice.random() < 0.03:
            clock.advance(dice.choice([1, 1500, 60_000]))
    assert_none(differences)
    assert statuses >= {200, 204, 400, 403, 404, 405}


CHUNKED = "PUT /keys/a HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: {}\r\n\r\n{}"
WITH_HEADER = "{} /keys/a HTTP/1.1\r\nHost: localhost\r\n{}\r\nContent-Length: 0\r\n\r\n"

# Requests that the releases got wrong, their status, and today's. The key `a` is there.
CORRECTIONS = [
    (WITH_HEADER.format("PUT", 'If-Match: "other"'), 204, 412),
    (WITH_HEADER.format("PUT", "If-None-Match: *"), 204, 412),
    (WITH_HEADER.format("DELETE", 'If-Match: "other"'), 204, 412),
    (WITH_HEADER.format("GET", "If-None-Match: *"), 200, 304),
    (WITH_HEADER.format("PUT", "Content-Range: bytes 0-0/5"), 204, 400),
    (WITH_HEADER.format("PUT", 'If: (["other"])'), 204, 400),
    (WITH_HEADER.format("GET", 'If-Match: "other"'), 200, 412),
    ("GET http://localhost/keys/a HTTP/1.1\r\nHost: localhost\r\n\r\n", 400, 200),
    ("GET /keys/a HTTP/2.0\r\nHost: localhost\r\n\r\n", 400, 505),
    (CHUNKED.format("chunked", "zz\r\n"), 413, 400),
    (CHUNKED.format("chunked", "1\nx\n0\n\n"), 204, 400),
    (CHUNKED.format("gzip, chunked", "0\r\n\r\n"), 400, 501),
]


@SINCE_1_1
def test_corrections(start_both):
    def status(daemon, request):
        daemon.connect().call("SET", "a", "value")
        return int(say_all(daemon.ports["http-port"], request.encode()).split()[1])

    daemons = start_both()
    assert [(sent, *(status(daemon, sent) for daemon in daemons)) for sent, *_ in CORRECTIONS] == CORRECTIONS
