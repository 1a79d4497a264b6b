"""Talks to the daemon's HTTP port."""

import contextlib
import http.client
import json
import socket
from typing import NamedTuple

from harness import PATIENCE_SECONDS

HOSTILE_KEYS = [
    b"",
    b".",
    b"..",
    b"a/b",
    b"a//b/../c",
    b"%",
    b"%41",
    b"a+b c",
    b"?x=1&db=2#y",
    b"nul\0inside",
    b"line\r\n\r\nevent: clear\ndata: {}\n\n",
    b'"\\',
    b"<img src=x onerror=alert(1)></script>",
    b"\xff\xfe\xed\xa0\x80\xc0\xaf\xe2\x82",
    "\ufeffgrüße \u2028\u2029\u0085\u202e🪰".encode(),
    bytes(range(256)),
]


class Response(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def text(self):
        return self.body.decode()


def read_response(stream, with_body=True):
    status = int(stream.readline().split()[1])
    headers = http.client.parse_headers(stream)
    return Response(status, headers, stream.read(int(headers.get("Content-Length", 0)) if with_body else 0))


class Web:
    """A daemon with its HTTP port on. `client` is connected to its main port."""

    def __init__(self, start, *flags, **options):
        self.daemon = start(*flags, listeners=("port", "http_port"), **options)
        self.port = self.daemon.ports["http_port"]
        self.client = self.daemon.connect()

    def connect(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_SECONDS)

    def request(self, method, target, body=None, headers=None):
        with contextlib.closing(self.connect()) as connection:
            connection.request(method, target, body, headers or {})
            response = connection.getresponse()
            return Response(response.status, response.headers, response.read())

    def get(self, target, headers=None):
        return self.request("GET", target, headers=headers)

    def json(self, target):
        response = self.get(target)
        assert (response.status, response.headers["Content-Type"]) == (200, "application/json"), response.body
        return json.loads(response.text)

    def open_socket(self, sent=b""):
        raw = socket.create_connection(("127.0.0.1", self.port), PATIENCE_SECONDS)
        raw.sendall(sent)
        return raw

    def send(self, sent):
        """Sends bytes as they are, and reads one response."""
        with self.open_socket(sent) as raw, raw.makefile("rb") as stream:
            return read_response(stream)

    def fill(self, count, prefix="key:", value="v"):
        for first in range(0, count, 1000):
            names = range(first, min(first + 1000, count))
            assert (
                self.client.call("MSET", *(word for i in names for word in (f"{prefix}{i}", value))) == "OK"
            )

    @contextlib.contextmanager
    def events(self, query=""):
        with contextlib.closing(self.connect()) as connection:
            connection.request("GET", f"/api/events{query}")
            response = connection.getresponse()
            assert (response.status, response.headers["Content-Type"]) == (200, "text/event-stream")
            yield parse_events(response)


def parse_events(lines):
    for line in lines:
        if line.startswith(b"event: "):
            data = next(lines).decode()
            assert data.startswith("data: ") and len(data.splitlines()) == 1
            event = json.loads(data.removeprefix("data: "))
            assert line == b"event: %s\n" % event["type"].encode()
            yield event
        else:
            assert line == b"\n" or line.startswith(b":")
