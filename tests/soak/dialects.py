"""Set, get and delete, in each of the daemon's protocols. Any reply but the expected kinds is a Fault."""

import io
import json
import re
import socket
from abc import ABC, abstractmethod
from typing import Any, TypeVar

PATIENCE_SECONDS = 60

AnyDialect = TypeVar("AnyDialect", bound="Dialect")


class Push(list[Any]):
    pass


class Fault(Exception):
    pass


def require(condition: bool, what: object) -> None:
    if not condition:
        raise Fault(repr(what)[:300])


class Dialect(ABC):
    """A connection. Requests are returned as bytes, so that they can be pipelined. A ttl of 0 is none."""

    port_setting = "port"
    ttl_step_ms = 1

    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), PATIENCE_SECONDS)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.replies = io.BufferedReader(self.socket.makefile("rb", buffering=0))

    def __enter__(self: AnyDialect) -> AnyDialect:
        return self

    def __exit__(self, *exception: object) -> None:
        self.replies.close()
        self.socket.close()

    def read_line(self) -> bytes:
        line = self.replies.readline()
        require(line.endswith(b"\r\n"), ("the connection ended", line))
        return line[:-2]

    def expect(self, *lines: bytes) -> None:
        line = self.read_line()
        require(line in lines, ("unexpected reply", line))

    @abstractmethod
    def set(self, key: bytes, value: bytes, ttl_ms: int) -> bytes: ...

    @abstractmethod
    def get(self, key: bytes) -> bytes: ...

    @abstractmethod
    def delete(self, key: bytes) -> bytes: ...

    @abstractmethod
    def read_set(self) -> None: ...

    @abstractmethod
    def read_get(self) -> bytes | None: ...

    @abstractmethod
    def read_delete(self) -> None: ...


class Lines(Dialect):
    def set(self, key: bytes, value: bytes, ttl_ms: int) -> bytes:
        return b"SET %s %s %dms\n" % (key, json.dumps(value.decode()).encode(), ttl_ms)

    def get(self, key: bytes) -> bytes:
        return b"GET %s\n" % key

    def delete(self, key: bytes) -> bytes:
        return b"DEL %s\n" % key

    def read_set(self) -> None:
        self.expect(b"+OK")

    def read_get(self) -> bytes | None:
        line = self.read_line()
        require(line == b"null" or line.startswith(b'"'), line)
        return None if line == b"null" else str(json.loads(line)).encode()

    def read_delete(self) -> None:
        self.expect(b"0", b"1")


class Resp(Dialect):
    @staticmethod
    def encode(*words: bytes) -> bytes:
        return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)

    def ask(self, *words: bytes) -> Any:
        self.socket.sendall(self.encode(*words))
        return self.read_reply()

    def read_reply(self) -> Any:
        """A list, None, or else bytes, also for a number."""
        if self.replies.peek(1)[:1] == b"$":
            return self.read_get()
        line = self.read_line()
        kind, rest = line[:1], line[1:]
        require(kind != b"-", line)
        if kind not in b"*%>":
            return None if kind == b"_" else rest
        elements = [self.read_reply() for _ in range(int(rest) * (2 if kind == b"%" else 1))]
        return Push(elements) if kind == b">" else elements

    def stats(self) -> dict[str, int]:
        words = self.ask(b"STATS")
        return {name.decode(): int(value) for name, value in zip(words[::2], words[1::2]) if value.isdigit()}

    def info(self) -> dict[str, int]:
        """INFO's whole numbers. For a command, that is how often it was called."""
        rows = re.findall(r"^(\w+):(?:calls=)?(\d+)[,\r]", self.ask(b"INFO", b"all").decode(), re.MULTILINE)
        return {name: int(number) for name, number in rows}

    def set(self, key: bytes, value: bytes, ttl_ms: int) -> bytes:
        return self.encode(b"SET", key, value, *([b"PX", b"%d" % ttl_ms] if ttl_ms else []))

    def get(self, key: bytes) -> bytes:
        return self.encode(b"GET", key)

    def delete(self, key: bytes) -> bytes:
        return self.encode(b"DEL", key)

    def read_set(self) -> None:
        self.expect(b"+OK")

    def read_get(self) -> bytes | None:
        line = self.read_line()
        require(line.startswith(b"$"), line)
        if line == b"$-1":
            return None
        value = self.replies.read(int(line[1:]))
        self.expect(b"")
        return value

    def read_delete(self) -> None:
        self.expect(b":0", b":1")


class Memcached(Dialect):
    port_setting = "memcached_port"
    ttl_step_ms = 1000

    def set(self, key: bytes, value: bytes, ttl_ms: int) -> bytes:
        return b"set %s 0 %d %d\r\n%s\r\n" % (key, ttl_ms // 1000, len(value), value)

    def get(self, key: bytes) -> bytes:
        # Asking for the CAS number makes the item grow.
        return b"%s %s\r\n" % (b"gets" if key.endswith(b"7") else b"get", key)

    def delete(self, key: bytes) -> bytes:
        return b"delete %s\r\n" % key

    def read_set(self) -> None:
        self.expect(b"STORED")

    def read_get(self) -> bytes | None:
        line = self.read_line()
        if line == b"END":
            return None
        require(line.startswith(b"VALUE "), line)
        value = self.replies.read(int(line.split()[3]))
        self.expect(b"")
        self.expect(b"END")
        return value

    def read_delete(self) -> None:
        self.expect(b"DELETED", b"NOT_FOUND")


class Http(Dialect):
    port_setting = "http_port"

    @staticmethod
    def encode(method: bytes, target: bytes, body: bytes = b"") -> bytes:
        head = b"%s /keys/%s HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"
        return head % (method, target, len(body)) + body

    def read_response(self, *statuses: int) -> bytes | None:
        """The body, or None for a 404."""
        status, length = int(self.read_line().split()[1]), 0
        while header := self.read_line().lower():
            if header.startswith(b"content-length:"):
                length = int(header.partition(b":")[2])
        body = self.replies.read(length)
        require(status in statuses, (status, body))
        return None if status == 404 else body

    def set(self, key: bytes, value: bytes, ttl_ms: int) -> bytes:
        return self.encode(b"PUT", b"%s?ttl=%dms" % (key, ttl_ms), value)

    def get(self, key: bytes) -> bytes:
        return self.encode(b"GET", key)

    def delete(self, key: bytes) -> bytes:
        return self.encode(b"DELETE", key)

    def read_set(self) -> None:
        self.read_response(200, 201, 204)

    def read_get(self) -> bytes | None:
        return self.read_response(200, 404)

    def read_delete(self) -> None:
        self.read_response(200, 204, 404)


DIALECTS: list[type[Dialect]] = [Lines, Resp, Memcached, Http]
