"""A client that keeps reconnecting in any protocol, and knows what each of its keys may hold."""

import math
import random
import time
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Callable

from dialects import DIALECTS, Dialect, Resp, require

OWN_KEYS, SHARED_KEYS = 200_000, 50
LARGEST_VALUE = 2**20

# The usual size of a value changes every few seconds, so that memory has to move from one size to another.
USUAL_SIZES = [30, 20_000, 300, 100_000, 3000]
PHASE_SECONDS = 3

ALPHABET = b'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ01234 \r\n\0"\\$'

# TEXT has stretches of noise and of words. Values come from one at a time, so that dictionaries come and go.
STRETCHES, STRETCH_SECONDS = 4, 7.5  # a cycle for each quarter of the shortest run


def make_stretch(number: int) -> bytes:
    dice = random.Random(number)
    words = [bytes(dice.choices(range(len(ALPHABET) - 26, len(ALPHABET)), k=16)) for _ in range(400)]
    text = b"".join(dice.choices(words, k=LARGEST_VALUE // 16))
    return (text if number else dice.randbytes(LARGEST_VALUE)).translate(ALPHABET * 4)


TEXT = b"".join(map(make_stretch, range(STRETCHES + 2)))


def value_of(key: bytes, offset: int, length: int) -> bytes:
    """A value names its key and its piece of TEXT, so anyone can tell whether it is whole."""
    return b"%s %07d %07d %s" % (key, offset, length, TEXT[offset : offset + length])


@dataclass
class Written:
    offset: int
    length: int
    expired_by: float = math.inf


class Visitor:
    def __init__(self, number: int, ports: dict[str, int]) -> None:
        self.number, self.ports = number, ports
        self.random = random.Random(number)
        self.written: dict[bytes, Written] = {}
        self.counts: Counter[str] = Counter()
        self.sent_at = 0.0

    def pick_key(self) -> bytes:
        if self.random.random() < 0.1:
            return b"shared:%d" % self.random.randrange(SHARED_KEYS)
        return b"own:%d:%d" % (self.number, int(OWN_KEYS * self.random.random() ** 5))

    def pick_length(self) -> int:
        if self.random.random() < 0.0005:
            return self.random.randrange(LARGEST_VALUE)
        phase = int(time.monotonic() / PHASE_SECONDS) % len(USUAL_SIZES)
        return self.random.randrange(2 * USUAL_SIZES[phase])

    def pick_offset(self) -> int:
        stretch = int(time.monotonic() / STRETCH_SECONDS) % STRETCHES
        return stretch * LARGEST_VALUE + self.random.randrange(LARGEST_VALUE)

    def pick_ttl_ms(self, step_ms: int) -> int:
        longest_ms = self.random.choice([0, 0, 50, 3000, 60_000])
        return math.ceil(self.random.uniform(0, longest_ms) / step_ms) * step_ms

    def check_set(self, dialect: Dialect, key: bytes, written: Written, ttl_ms: int) -> None:
        dialect.read_set()
        if ttl_ms:
            written.expired_by = time.monotonic() + (ttl_ms + 1) / 1000
        self.written[key] = written

    def check_delete(self, dialect: Dialect, key: bytes) -> None:
        dialect.read_delete()
        self.written.pop(key, None)

    def check_get(self, dialect: Dialect, key: bytes) -> None:
        """A full cache may have dropped any key. What it does return must be the last value, and live."""
        value = dialect.read_get()
        if value is None:
            return
        self.counts[f"{type(dialect).__name__} hits"] += 1
        _, offset, length, _ = value.split(b" ", 3)
        require(value == value_of(key, int(offset), int(length)), ("a damaged value", key, value))
        if key.startswith(b"shared:"):
            return
        require(key in self.written, ("a deleted value", key))
        last = self.written[key]
        require((int(offset), int(length)) == (last.offset, last.length), ("an outdated value", key))
        require(self.sent_at < last.expired_by, ("an expired value", key))

    def pick_request(self, dialect: Dialect) -> tuple[bytes, Callable[[], None]]:
        """A request, and what reads and checks its reply."""
        key, kind = self.pick_key(), self.random.random()
        if kind < 0.55:
            return dialect.get(key), partial(self.check_get, dialect, key)
        if kind < 0.6:
            return dialect.delete(key), partial(self.check_delete, dialect, key)
        written = Written(self.pick_offset(), self.pick_length())
        ttl_ms = self.pick_ttl_ms(dialect.ttl_step_ms)
        request = dialect.set(key, value_of(key, written.offset, written.length), ttl_ms)
        return request, partial(self.check_set, dialect, key, written, ttl_ms)

    def run_batch(self, dialect: Dialect) -> None:
        # HTTP clients do not pipeline.
        depth = 1 if dialect.port_setting == "http_port" else self.random.choice([1, 4, 40])
        batch = [self.pick_request(dialect) for _ in range(depth)]
        self.sent_at = time.monotonic()
        dialect.socket.sendall(b"".join(request for request, _ in batch))
        for _, check in batch:
            check()
        self.counts["requests"] += depth

    def lengthen(self, resp: Resp) -> None:
        """Fetches a value, and makes it longer piecemeal or by compare-and-set. A miss is filled."""
        key = self.pick_key()
        written = self.written.get(key)
        if key.startswith(b"shared:") or not written or written.expired_by < math.inf:
            return
        old = value_of(key, written.offset, written.length)
        written.length = min(written.length + 50, LARGEST_VALUE)
        new = value_of(key, written.offset, written.length)
        _, value, token = resp.ask(b"FETCH", key)
        require(value in (None, old), ("a wrong value from FETCH", key))
        if token:
            require(resp.ask(b"FILL", key, token, new) == b"1", ("a lease was lost", key))
        elif self.random.random() < 0.5:
            resp.ask(b"SET", key, new, b"IFEQ", old)
        else:
            lengths = [resp.ask(b"APPEND", key, new[len(old) :])]
            lengths.append(resp.ask(b"SETRANGE", key, b"0", new[: len(key) + 16]))
            if lengths != [b"%d" % len(new)] * 2:  # it was evicted meanwhile
                resp.ask(b"DEL", key)
        require(resp.ask(b"GET", key) in (None, new), ("a wrong value after a change", key))
        self.counts["fills" if token else "changes in place"] += 1

    def visit(self) -> None:
        """One connection. Some end in the middle of a write, which must then not happen."""
        kind = self.random.choice(DIALECTS)
        self.counts["connections"] += 1
        with kind(self.ports[kind.port_setting]) as dialect:
            for _ in range(self.random.randrange(40)):
                self.run_batch(dialect)
                if isinstance(dialect, Resp):
                    self.lengthen(dialect)
            if self.random.random() < 0.3:
                request = dialect.set(self.pick_key(), b"cut off " + TEXT[: self.pick_length()], 0)
                dialect.socket.sendall(request[: self.random.randrange(len(request))])

    def check_restored(self) -> None:
        with Resp(self.ports["port"]) as resp:
            hits = self.counts["Resp hits"]
            # A deadline comes back from the files only to a millisecond or so.
            keys = [key for key, written in self.written.items() if written.expired_by == math.inf]
            for start in range(0, len(keys), 100):
                resp.socket.sendall(b"".join(map(resp.get, keys[start : start + 100])))
                for key in keys[start : start + 100]:
                    self.check_get(resp, key)
            self.counts["restored strings"] += self.counts["Resp hits"] - hits
