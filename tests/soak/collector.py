"""A client that changes collections, in transactions and in scripts, and reads each back whole."""

import json
import random
from collections import Counter
from typing import Any

from dialects import Resp, require
from models import MODELS, Command, Model
from visitor import TEXT

KEYS_PER_TYPE = 20
USUAL_LENGTHS = [3, 3, 20, 20, 1500]

# By MEMORY USAGE. These lie to either side of where a packed collection becomes a tree.
SMALL_BYTES, LARGE_BYTES = 512, 64 * 1024

RUN_ALL = b"""
local replies = {}
for i, words in ipairs(cjson.decode(ARGV[1])) do replies[i] = redis.call(unpack(words)) end
return replies"""


class Collector:
    def __init__(self, number: int, ports: dict[str, int]) -> None:
        self.ports = ports
        self.random = random.Random(f"collector {number}")
        self.models = [
            (kind(b"%s:%d:%d" % (kind.__name__.encode(), number, n)), USUAL_LENGTHS[n % len(USUAL_LENGTHS)])
            for kind in MODELS
            for n in range(KEYS_PER_TYPE)
        ]
        self.counts: Counter[str] = Counter()

    def pick_member(self) -> bytes:
        offset = self.random.randrange(len(TEXT) // 2)
        length = self.random.randrange(5000 if self.random.random() < 0.01 else 80)
        return TEXT[offset : offset + length]

    def pick_change(self, model: Model, usual_length: int) -> Command:
        if self.random.random() * 2 * usual_length < len(model):
            return model.remove(self.random.randint(1, len(model)), self.random)
        count = self.random.choice([1, self.random.randint(1, usual_length)])
        return model.add([self.pick_member() for _ in range(count)], self.random)

    def run_atomically(self, resp: Resp, commands: list[Command]) -> Any:
        way = self.random.choice(["transactions", "loaded scripts", "new scripts"])
        self.counts[way] += 1
        if way == "transactions":
            resp.socket.sendall(b"".join(resp.encode(*words) for words in [[b"MULTI"], *commands, [b"EXEC"]]))
            return [resp.read_reply() for _ in range(len(commands) + 2)][-1]
        argument = json.dumps([[word.decode() for word in words] for words in commands]).encode()
        if way == "loaded scripts":
            return resp.ask(b"EVALSHA", resp.ask(b"SCRIPT", b"LOAD", RUN_ALL), b"0", argument)
        return resp.ask(b"EVAL", b"%s -- %d" % (RUN_ALL, self.random.getrandbits(64)), b"0", argument)

    def change(self, resp: Resp, model: Model, usual_length: int) -> None:
        """A full cache may have dropped the key, but never a part of it."""
        change = self.pick_change(model, usual_length)
        commands = [[b"EXISTS", model.key], change, model.read(), [b"MEMORY", b"USAGE", model.key]]
        existed, _, contents, size = self.run_atomically(resp, commands)
        if existed == b"0":
            model.clear()
        model.apply(change)
        require(model.matches(contents), ("a wrong collection", model.key, "after", change))
        if existed == b"1" and size and not SMALL_BYTES < int(size) < LARGE_BYTES:
            self.counts[change_name(type(model), "small" if int(size) <= SMALL_BYTES else "large")] += 1

    def run_new_scripts(self, resp: Resp) -> None:
        """Enough of them to keep the cache of scripts turning over."""
        numbers = [b"%d" % self.random.getrandbits(48) for _ in range(50)]
        resp.socket.sendall(b"".join(resp.encode(b"EVAL", b"return " + number, b"0") for number in numbers))
        require([resp.read_reply() for _ in numbers] == numbers, "a wrong result from a script")

    def visit(self) -> None:
        with Resp(self.ports["port"]) as resp:
            self.run_new_scripts(resp)
            for model, usual_length in self.random.sample(self.models, 4):
                for _ in range(8):
                    self.change(resp, model, usual_length)

    def check_restored(self) -> None:
        with Resp(self.ports["port"]) as resp:
            for model, _ in self.models:
                if contents := resp.ask(*model.read()):
                    require(model.matches(contents), ("a wrong collection after the restart", model.key))
                    self.counts["restored collections"] += 1


def change_name(kind: type[Model], size: str) -> str:
    return f"{size} {kind.__name__} changes"
