"""Sends the same random requests to mayfly and to redis-server, and compares replies and notifications.

No deadline is near, so time cannot change an answer but for those of the TTL family. What is left out on
purpose is listed in docs/commands.md. LIKE_REDIS_SEEDS=200 runs more sequences.
"""

import os
import random
import re
import subprocess
import tempfile
from pathlib import Path

import pytest
from harness import encode, eventually, to_bytes

SEEDS = range(int(os.environ.get("LIKE_REDIS_SEEDS", "2")))
REQUESTS = 6000
MOST, LEAST = 2**63 - 1, -(2**63)

KEYS = ["a", "b", "c", "ab", "A", "user:1", "", "a b", b"\xff\x00\r\n", "k" * 300]
NOT_INTEGERS = ["", "x", "1.5", " 1", "1 ", "+1", "01", "-0", "1e3", "0x10", b"1\x00", MOST + 1, LEAST - 1]
INTEGERS = [0, 1, -1, 2, 7, -12, 1000, 2**31, 2**32, MOST, MOST - 1, LEAST, LEAST + 1]
FLOATS = ["0.1", "-2.5", "3.0e3", ".5", "5.", "1e-20", "1e30", "1e4932", "1e5000", "inf", "-inf", "nan"]
TEXTS = ["hello world", "héllo", b"\x00\xfe\r\n", "v" * 200, "w" * 20000]
HUGE_TIMES = [MOST, MOST - 1, MOST // 1000 + 1, 9 * 10**18, 9 * 10**15]
PAST_TIMES = [0, -1, -1000, LEAST, LEAST // 1000, LEAST // 1000 - 1]
GLOBS = ["*", "a*", "?", "[a-b]", "[^a]*", "*b", "user:*", "\\a", "[", "[]", "a[", "*\\", "[b-a]?", "", "k*k"]
JUNK = ["nonsense", "", "NX", "get", "-", "é"]

# name: the kinds of its arguments. `?` marks an optional one, and `*` one that repeats.
SHAPES = {
    "GET": "key",
    "SET": "key value set_option*",
    "SETNX": "key value",
    "SETEX": "key seconds value",
    "PSETEX": "key ms value",
    "GETSET": "key value",
    "GETEX": "key getex_option*",
    "GETDEL": "key",
    "APPEND": "key value",
    "STRLEN": "key",
    "GETRANGE": "key integer integer",
    "SETRANGE": "key offset value",
    "MGET": "key key*",
    "MSET": "pair pair*",
    "MSETNX": "pair pair*",
    "INCR": "key",
    "DECR": "key",
    "INCRBY": "key integer",
    "DECRBY": "key integer",
    "INCRBYFLOAT": "key value",
    "DEL": "key key*",
    "UNLINK": "key key*",
    "EXISTS": "key key*",
    "TOUCH": "key key*",
    "TYPE": "key",
    "RENAME": "key key",
    "RENAMENX": "key key",
    "RANDOMKEY": "",
    "KEYS": "glob",
    "SCAN": "whole_scan scan_option*",
    "DBSIZE": "",
    "FLUSHDB": "flush_option?",
    "FLUSHALL": "flush_option?",
    "EXPIRE": "key seconds condition*",
    "PEXPIRE": "key ms condition*",
    "EXPIREAT": "key unix_seconds condition*",
    "PEXPIREAT": "key unix_ms condition*",
    "PERSIST": "key",
    "TTL": "key",
    "PTTL": "key",
    "EXPIRETIME": "key",
    "PEXPIRETIME": "key",
    "MULTI": "",
    "EXEC": "",
    "DISCARD": "",
    "WATCH": "key key*",
    "UNWATCH": "",
    "SELECT": "database",
    "PING": "value?",
    "ECHO": "value",
    "TIME": "",
    "CLIENT SETNAME": "client_name",
    "CLIENT GETNAME": "",
    "MEMORY USAGE": "key samples?",
    "CONFIG GET": "setting",
    "NOSUCH": "key*",
}
# tests/upgrade sends SHAPES to release 1.0.0, which lacks these.
LATER_SHAPES = {"COPY": "key key copy_option*", "MOVE": "key database", "OBJECT REFCOUNT": "key"}
WEIGHTS = {"SET": 8, "GET": 3, "MULTI": 2, "EXEC": 6, "WATCH": 2, "FLUSHDB": 0.2, "FLUSHALL": 0.1}


class Requests:
    """Each public method but `next` gives the words of one kind of argument."""

    shapes, weights = SHAPES | LATER_SHAPES, WEIGHTS

    def __init__(self, seed, with_keepttl=True):
        self.random = random.Random(seed)
        self.with_keepttl = with_keepttl

    def _one(self, *pools):
        return [self.random.choice(self.random.choice(pools))]

    def _time(self, usual):
        return [usual] if self.random.random() < 0.7 else self._one(HUGE_TIMES, PAST_TIMES, NOT_INTEGERS)

    def _deadline_option(self):
        name, time = self.random.choice(
            [("EX", self.seconds), ("px", self.ms), ("EXAT", self.unix_seconds), ("PxAt", self.unix_ms)]
        )
        return [name, *time()]

    def key(self):
        return self._one(KEYS[:3], KEYS)

    def value(self):
        return self._one(INTEGERS, INTEGERS, FLOATS, NOT_INTEGERS, TEXTS)

    def client_name(self):
        return self._one(["web-1", "", "a b", "é", "x\n"])

    def pair(self):
        return self.key() + self.value()

    def integer(self):
        return self._one(range(-8, 8), INTEGERS, NOT_INTEGERS)

    def offset(self):
        return self._one(range(-1, 30), range(30), [9000, 2**31, 2**62, LEAST], NOT_INTEGERS)

    def seconds(self):
        return self._time(self.random.randrange(1, 10**6) * 1000)

    def ms(self):
        return self._time(self.random.randrange(1, 10**6) * 1000_000)

    def unix_seconds(self):
        return self._time(4102444800 + self.random.randrange(3))

    def unix_ms(self):
        return self._time(4102444800_000 + self.random.randrange(5) * 500)

    def set_option(self):
        words = ["NX", "xx", "GET"] + ["KEEPTTL"] * self.with_keepttl
        return self._deadline_option() if self.random.random() < 0.4 else self._one(words)

    def getex_option(self):
        return self._deadline_option() if self.random.random() < 0.7 else ["PERSIST"]

    def condition(self):
        return self._one(["NX", "XX", "gt", "LT"])

    def glob(self):
        return self._one(GLOBS)

    def whole_scan(self):
        return [0, "COUNT", 1000]

    def scan_option(self):
        return self.random.choice(
            [["MATCH", *self.glob()], ["TYPE", "string"], ["type", "hash"], ["COUNT", 0], ["COUNT", 500]]
        )

    def flush_option(self):
        return self._one(["SYNC", "async"])

    def database(self):
        return self._one([0], [0], [0, 1, 15], [16, -1], NOT_INTEGERS)

    def copy_option(self):
        return self.random.choice([["REPLACE"], ["db", *self.database()]])

    def samples(self):
        return ["SAMPLES", *self.integer()]

    def setting(self):
        return self._one(["databases", "appendonly", "timeout", "slowlog-max-len", "nothing", "datab*"])

    def _damage(self, words):
        how = self.random.randrange(3)
        if how == 0 and len(words) > 1:
            return words[: self.random.randrange(1, len(words))]
        if how == 1 and len(words) > 1:
            at = self.random.randrange(1, len(words))
            return words[:at] + self._one(JUNK[:1]) + words[at + 1 :]
        return words + self._one(JUNK)

    def next(self):
        [name] = self.random.choices(list(self.shapes), [self.weights.get(name, 1) for name in self.shapes])
        words = (name if self.random.random() < 0.8 else name.lower()).split()
        for kind in self.shapes[name].split():
            counts = {"?": [0, 1], "*": [0, 0, 1, 1, 2, 3]}.get(kind[-1], [1])
            for _ in range(self.random.choice(counts)):
                words += getattr(self, kind.rstrip("?*"))()
        return [to_bytes(word) for word in (self._damage(words) if self.random.random() < 0.05 else words)]


def read_typed(client):
    """A reply as (type, content), so that no two of RESP's types compare equal."""
    line = client.read_line()
    kind, rest = line[:1].decode(), line[1:]
    if kind in "$=" and rest != b"-1":
        return kind, client.replies.read(int(rest) + 2)[:-2]
    if kind in "*~>%" and rest != b"-1":
        return kind, [read_typed(client) for _ in range(int(rest) * (2 if kind == "%" else 1))]
    return kind, rest


# After these words, an error gives advice of our own.
OWN_ADVICE = re.compile(rb"(ERR unknown (sub)?command '[^']*'|ERR string exceeds maximum allowed size).*")
TOLERANCES = {b"TTL": 300, b"EXPIRETIME": 300, b"PTTL": 300_000, b"PEXPIRETIME": 300_000}


def agree(words, ours, theirs):
    name = words[0].upper()
    (kind, content), (their_kind, their_content) = ours, theirs
    if kind != their_kind or kind == "+" or content == their_content:
        return ours == theirs
    if kind == "-":
        return OWN_ADVICE.sub(rb"\1", content) == OWN_ADVICE.sub(rb"\1", their_content)
    if name in TOLERANCES:
        return min(int(content), int(their_content)) > 0 and (
            abs(int(content) - int(their_content)) <= TOLERANCES[name]
        )
    if name == b"KEYS":
        return sorted(content) == sorted(their_content)
    if name == b"SCAN":
        is_partial = content[0][1] != b"0" or their_content[0][1] != b"0"
        return b"COUNT" not in words if is_partial else agree([b"KEYS"], content[1], their_content[1])
    if name == b"TIME":
        return [part[0] for part in content] == [part[0] for part in their_content]
    return name in (b"RANDOMKEY", b"MEMORY", b"OBJECT") and b"-1" not in (content, their_content)


class Twins:
    """One connection to each server."""

    agree = staticmethod(agree)

    def __init__(self, daemon, redis, version):
        self.clients = [daemon.connect(), daemon.connect(redis)]
        self.queued = []
        for client in self.clients:
            client.call("HELLO", version)

    def exchange(self, requests, replies=None):
        for client in self.clients:
            client.socket.sendall(b"".join(encode(*words) for words in requests))
        return [[read_typed(client) for _ in range(replies or len(requests))] for client in self.clients]

    def compare(self, requests):
        for words, ours, theirs in zip(requests, *self.exchange(requests)):
            parts = [(words, ours, theirs)]
            if words[0].upper() == b"EXEC" and isinstance(ours[1], list) and isinstance(theirs[1], list):
                assert len(ours[1]) == len(theirs[1]) == len(self.queued)
                parts = zip(self.queued, ours[1], theirs[1])
            for part in parts:
                assert self.agree(*part), "{!r:.400}: mayfly {!r:.400}, Redis {!r:.400}".format(*part)
            if theirs == ("+", b"QUEUED"):
                self.queued.append(words)
            elif words[0].upper() == b"MULTI" and theirs == ("+", b"OK"):
                self.queued = []


@pytest.fixture
def redis():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "redis.sock"
        options = ["--port", "0", "--unixsocket", path, "--save", "", "--notify-keyspace-events", "KEA"]
        options += ["--slowlog-log-slower-than", "-1", "--logfile", "log"]
        with subprocess.Popen(["redis-server", *options], cwd=folder) as process:
            log = Path(folder) / "log"
            try:
                eventually(lambda: log.exists() and "ready to accept" in log.read_text().lower())
                yield path
            finally:
                process.kill()


@pytest.fixture
def daemon(start):
    return start("--slowlog-threshold=off")


def converse(requests, connections, count):
    """Takes turns between the connections, so that one's writes meet another's WATCH."""
    while count > 0:
        batch = [requests.next() for _ in range(requests.random.randint(1, 16))]
        requests.random.choice(connections).compare(batch)
        count -= len(batch)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("seed", SEEDS)
def test_replies_agree(daemon, redis, seed, version):
    connections = [Twins(daemon, redis, version) for _ in range(2)]
    converse(Requests(f"{seed}/{version}"), connections, REQUESTS)


def read_until_pong(client):
    client.send("PING")
    messages = []
    while (reply := read_typed(client)) not in [("+", b"PONG"), ("*", [("$", b"pong"), ("$", b"")])]:
        messages.append(reply)
    return messages


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("seed", SEEDS[::2])
def test_notifications_agree(daemon, redis, seed, version):
    listeners = Twins(daemon, redis, version)
    listeners.compare([[b"SUBSCRIBE", b"__keyspace@0__:a"], [b"SUBSCRIBE", b"__keyevent@1__:del"]])
    listeners.compare([[b"PSUBSCRIBE", b"__key*"]])
    requests = Requests(f"events/{seed}/{version}", with_keepttl=False)
    writers = [Twins(daemon, redis, version)]
    heard = 0
    for _ in range(20):
        converse(requests, writers, 150)
        ours, theirs = map(read_until_pong, listeners.clients)
        assert ours == theirs
        heard += len(ours)
    assert heard > 500


@pytest.mark.parametrize("version", [2, 3])
def test_subscribing_agrees(daemon, redis, version):
    twins = Twins(daemon, redis, version)
    for line, replies in [
        ("UNSUBSCRIBE", 1),
        ("PUNSUBSCRIBE x", 1),
        ("SUBSCRIBE", 1),
        ("SUBSCRIBE a b a", 3),
        ("PSUBSCRIBE a c*", 2),
        ("PING", 1),
        ("PING hello", 1),
        ("UNSUBSCRIBE b nothing", 2),
        ("UNSUBSCRIBE", 1),
        ("UNSUBSCRIBE", 1),
        ("PUNSUBSCRIBE a", 1),
        ("PUNSUBSCRIBE", 1),
        ("GET a", 1),
        ("SUBSCRIBE a", 1),
        ("RESET", 1),
        ("GET a", 1),
    ]:
        ours, theirs = twins.exchange([line.split()], replies)
        assert ours == theirs, line


MESSAGE_LINES = """
PUBLISH a hello | PUBLISH b:1 x | PUBLISH nobody x | PUBLISH a | PUBSUB | PUBSUB nonsense | PUBSUB NUMPAT
PUBSUB NUMPAT x | PUBSUB NUMSUB | PUBSUB NUMSUB a b:1 b* | PUBSUB CHANNELS a* | PUBSUB CHANNELS z*
MULTI | SET a 1 | PUBLISH a first | DEL a | PUBLISH b:1 second | EXEC
"""


@pytest.mark.parametrize("version", [2, 3])
def test_messages_agree(daemon, redis, version):
    publisher, *listeners = [Twins(daemon, redis, version) for _ in range(3)]
    for twins, names in zip(listeners, ["a b:1 __keyspace@0__:a", "a"]):
        twins.compare([[b"SUBSCRIBE", name.encode()] for name in names.split()] + [[b"PSUBSCRIBE", b"b*"]])
    publisher.compare([line.encode().split() for line in re.split(r"\||\n", MESSAGE_LINES.strip())])
    for twins, count in zip(listeners, [8, 4]):
        ours, theirs = map(read_until_pong, twins.clients)
        assert ours == theirs and len(ours) == count


TRACKING_LINES = """
ON | ON | ON | OFF | OFF | ON OPTIN | ON OPTOUT | ON NOLOOP | ON BCAST | ON BCAST NOLOOP PREFIX b PREFIX a
ON BCAST PREFIX ab | ON BCAST PREFIX c PREFIX cd | ON PREFIX a | ON OPTIN OPTOUT | ON BCAST OPTIN | MAYBE
ON REDIRECT 99999 | ON REDIRECT x | ON REDIRECT | ON PREFIX
"""


@pytest.mark.parametrize("version", [2, 3])
def test_tracking_modes_agree(daemon, redis, version):
    twins, dice = Twins(daemon, redis, version), random.Random(version)
    lines = [f"CLIENT TRACKING {line}" for line in re.split(r"\||\n", TRACKING_LINES.strip())]
    lines += ["CLIENT CACHING yes", "CLIENT CACHING no", "CLIENT CACHING x", "CLIENT GETREDIR", "PING", "GTE"]
    for _ in range(500):
        twins.compare([dice.choice(lines).encode().split(), [b"CLIENT", b"TRACKINGINFO"]])


def invalidated(messages):
    """Redis sorts the keys of a broadcast, and we keep their order."""
    return {key for _, message in messages for key in (message[-1][1] or [None])}


@pytest.mark.parametrize("mode", ["", "NOLOOP", "OPTIN", "OPTOUT", "BCAST", "BCAST NOLOOP PREFIX a"])
def test_invalidations_agree(daemon, redis, mode):
    listener, reader, writer = [Twins(daemon, redis, 3) for _ in range(3)]
    for target, client in zip(listener.clients, reader.clients):
        number = target.call("CLIENT", "ID")
        assert client.call("CLIENT", "TRACKING", "ON", "REDIRECT", number, *mode.split()) == "OK"
    lines = "GET a,MGET a b,EXISTS b,TTL a,STRLEN b,SET a 1,SET b 2,INCR a,DEL a b,GETDEL b,GETEX a"
    lines += ",EXPIRE a 999,MSET a 1 b 2,SETNX a 1,RENAME a b,PERSIST a"
    lines += ",CLIENT CACHING yes,CLIENT CACHING no,FLUSHDB"
    dice, heard = random.Random(mode), 0
    for _ in range(300):
        words = dice.choice(lines.split(",")).encode().split()
        dice.choice([reader, reader, writer]).compare([words])
        reader.compare([[b"CLIENT", b"GETNAME"]])
        ours, theirs = map(invalidated, map(read_until_pong, listener.clients))
        assert ours == theirs, words
        heard += len(ours)
    assert heard > 5


SESSION_LINES = """
HELLO 1 | HELLO 4 | HELLO x | HELLO 3 AUTH default | HELLO 3 nonsense | HELLO 3 AUTH nobody secret
AUTH secret | AUTH default secret | AUTH nobody secret | AUTH a b c
CLIENT | CLIENT nonsense | CLIENT ID 1 | CLIENT LIST TYPE nonsense | CLIENT LIST TYPE pubsub | CLIENT LIST x
CLIENT LIST ID 99999 | CLIENT LIST ID x | CLIENT LIST ID 0 | CLIENT KILL ID 99999 | CLIENT KILL ID 0
CLIENT KILL 127.0.0.1:1 | CLIENT KILL ADDR 127.0.0.1:1 | CLIENT KILL TYPE pubsub | CLIENT KILL TYPE x
CLIENT KILL SKIPME perhaps | CLIENT KILL ID 99999 x | CLIENT KILL TYPE pubsub TYPE x | CLIENT KILL USER nobody
CONFIG | CONFIG GET | CONFIG SET timeout | CONFIG SET timeout 0 x | CONFIG SET timeout 0 | CONFIG RESETSTAT
SLOWLOG GET | SLOWLOG GET -1 | SLOWLOG GET -2 | SLOWLOG GET x
SLOWLOG LEN | SLOWLOG RESET | COMMAND INFO nonsense | COMMAND DOCS nonsense | COMMAND COUNT 1 | INFO nonsense
SCAN x | SCAN 18446744073709551616 | BGSAVE x | RESET x
MULTI | SET a 1 | EXEC x | EXEC | GET a | MULTI | SET a 1 | RESET | EXEC | GET a
"""


@pytest.mark.parametrize("version", [2, 3])
def test_session_and_server_commands_agree(daemon, redis, version):
    twins = Twins(daemon, redis, version)
    differing = []
    for words in map(bytes.split, re.split(rb"[|\n]", SESSION_LINES.strip().encode())):
        [ours], [theirs] = twins.exchange([words])
        if not agree(words, ours, theirs):
            differing.append(f"{words}: mayfly {ours}, Redis {theirs}")
    assert not differing, "\n".join(differing)
