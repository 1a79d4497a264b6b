"""A client that tracks the keys that it reads, and must hear when another connection changes one."""

import random
from collections import Counter
from typing import Any

from dialects import Push, Resp, require

# Few, so that reads and writes often meet, yet more than the daemon's tracking_max_keys.
KEYS = 50


class NearCache:
    def __init__(self, ports: dict[str, int]) -> None:
        self.ports = ports
        self.random = random.Random("near cache")
        self.written: dict[bytes, bytes] = {}
        self.cached: set[bytes] = set()
        self.counts: Counter[str] = Counter()

    def receive(self, reader: Resp) -> Any:
        reply = reader.read_reply()
        if isinstance(reply, Push):
            require(reply[0] == b"invalidate" and reply[1], ("an unexpected push", reply))
            self.cached.difference_update(reply[1])
        return reply

    def read(self, reader: Resp, key: bytes) -> None:
        reader.socket.sendall(reader.get(key))
        while isinstance(value := self.receive(reader), Push):
            pass
        require(value in (None, self.written.get(key)), ("a wrong value for the near cache", key, value))
        self.cached.add(key)

    def overwrite(self, writer: Resp, reader: Resp, key: bytes) -> None:
        self.written[key] = b"%d" % self.random.getrandbits(64)
        writer.ask(b"SET", key, self.written[key])
        try:
            while key in self.cached:
                require(isinstance(self.receive(reader), Push), "a reply that nobody asked for")
        except TimeoutError:
            require(False, ("the near cache stayed stale", key))
        self.counts["invalidations"] += 1

    def visit(self) -> None:
        """Ends with keys still tracked, which the daemon must then let go of."""
        with Resp(self.ports["port"]) as reader, Resp(self.ports["port"]) as writer:
            reader.ask(b"HELLO", b"3")
            mode: list[bytes] = self.random.choice([[], [b"BCAST", b"PREFIX", b"near:"]])
            reader.ask(b"CLIENT", b"TRACKING", b"ON", *mode)
            self.cached.clear()
            for _ in range(self.random.randrange(300)):
                key = b"near:%d" % self.random.randrange(KEYS)
                self.read(reader, key)
                if self.random.random() < 0.5:
                    self.overwrite(writer, reader, key)
