"""What a hash, a set, a sorted set and a list should hold, and random changes to each."""

import random
from abc import ABC, abstractmethod
from typing import Any

Command = list[bytes]


class Model(ABC):
    """`add` and `remove` only make a command, for its reply must tell whether the key had been evicted."""

    adding: bytes
    removing: bytes

    def __init__(self, key: bytes) -> None:
        self.key = key
        self.entries: dict[bytes, bytes] = {}

    def __len__(self) -> int:
        return len(self.entries)

    def clear(self) -> None:
        self.entries.clear()

    def words_for(self, member: bytes, number: int) -> Command:
        return [member]

    def add(self, members: list[bytes], dice: random.Random) -> Command:
        words = (word for member in members for word in self.words_for(member, dice.randrange(1000)))
        return [self.adding, self.key, *words]

    def remove(self, count: int, dice: random.Random) -> Command:
        return [self.removing, self.key, *dice.sample(list(self.entries), count)]

    def apply(self, command: Command) -> None:
        if command[0] == self.adding:
            self.entries.update(self.entries_in(command[2:]))
        else:
            for member in command[2:]:
                self.entries.pop(member, None)

    @abstractmethod
    def entries_in(self, words: Command) -> dict[bytes, bytes]: ...

    @abstractmethod
    def read(self) -> Command: ...

    @abstractmethod
    def matches(self, reply: Any) -> bool: ...


class Hash(Model):
    adding, removing = b"HSET", b"HDEL"

    def words_for(self, member: bytes, number: int) -> Command:
        return [member[:12], b"%d %s" % (number, member)]

    def entries_in(self, words: Command) -> dict[bytes, bytes]:
        return dict(zip(words[::2], words[1::2]))

    def read(self) -> Command:
        return [b"HGETALL", self.key]

    def matches(self, reply: Any) -> bool:
        return len(reply) == 2 * len(self) and self.entries_in(reply) == self.entries


class Set(Model):
    adding, removing = b"SADD", b"SREM"

    def entries_in(self, words: Command) -> dict[bytes, bytes]:
        return dict.fromkeys(words, b"")

    def read(self) -> Command:
        return [b"SMEMBERS", self.key]

    def matches(self, reply: Any) -> bool:
        return sorted(reply) == sorted(self.entries)


class SortedSet(Model):
    adding, removing = b"ZADD", b"ZREM"

    def words_for(self, member: bytes, number: int) -> Command:
        return [b"%d" % number, member]

    def entries_in(self, words: Command) -> dict[bytes, bytes]:
        return dict(zip(words[1::2], words[::2]))

    def read(self) -> Command:
        return [b"ZRANGE", self.key, b"0", b"-1", b"WITHSCORES"]

    def matches(self, reply: Any) -> bool:
        ranked = sorted(self.entries.items(), key=lambda entry: (int(entry[1]), entry[0]))
        return bool(reply == [word for entry in ranked for word in entry])


class List(Model):
    """Its entries are the elements in their order, each under a number of its own."""

    adding, removing = b"RPUSH", b"LPOP"
    pushed = 0

    def entries_in(self, words: Command) -> dict[bytes, bytes]:
        self.pushed += len(words)
        return {b"%d" % number: word for number, word in enumerate(words, self.pushed - len(words))}

    def remove(self, count: int, dice: random.Random) -> Command:
        return [self.removing, self.key, b"%d" % count]

    def apply(self, command: Command) -> None:
        if command[0] == self.removing:
            command = [*command[:2], *list(self.entries)[: int(command[2])]]
        super().apply(command)

    def read(self) -> Command:
        return [b"LRANGE", self.key, b"0", b"-1"]

    def matches(self, reply: Any) -> bool:
        return bool(reply == list(self.entries.values()))


MODELS: list[type[Model]] = [Hash, Set, SortedSet, List]
