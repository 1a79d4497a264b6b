"""Seeded requests for every command of 1.0.0, and a connection to each build that compares the replies."""

import re

import test_like_redis as like_redis
from harness import encode, to_bytes

FRAMINGS = ["lines", "resp2", "resp3"]
SHAPES = like_redis.SHAPES | {
    "SET": "key value own_set_option? set_option*",
    "DELIFEQ": "key value",
    "MSETEX": "counted_pairs set_option*",
    "DELPREFIX": "key",
    "SWEEP": "",
    "FETCH": "key no_wait lease?",
    "FILL": "key token value duration? grace?",
    "RELEASE": "key token",
    "AUTH": "value value?",
    "HELLO": "integer",
    "CLIENT ID": "",
    "CLIENT SETINFO": "attribute client_name",
    "CLIENT INFO": "",
    "CLIENT LIST": "client_filter?",
    "CLIENT KILL": "client_filter",
    "SAVE": "",
    "BGSAVE": "",
    "LASTSAVE": "",
    "LOAD": "",
    "STATS": "",
    "INFO": "key?",
    "CONFIG SET": "live_setting",
    "CONFIG RESETSTAT": "",
    "SLOWLOG GET": "integer?",
    "SLOWLOG LEN": "",
    "SLOWLOG RESET": "",
    "COMMAND COUNT": "",
    "COMMAND INFO": "command",
    "COMMAND DOCS": "command",
    "HELP": "command",
}
WEIGHTS = like_redis.WEIGHTS | {"FETCH": 4, "FILL": 3, "CONFIG SET": 0.3, "HELLO": 0.2}
DURATIONS = [0, 1, 90, "500ms", "1.5h", "2M", "0.0001", "1d", "50d", -1, "-5s", "1w", "", "1e3", 2**63]
TOKEN = b"<token>"
TEXTS = (b"HELP ", b"INFO ", b"CLIENT INFO ", b"CLIENT LIST ")
# Only the types and the errors of these are compared here. test_same_descriptions.py has their fields.
VARYING = (*TEXTS, b"RANDOMKEY ", b"MEMORY ", b"STATS ", b"HELLO ", b"COMMAND ", b"CLIENT ID ")


class Requests(like_redis.Requests):
    shapes, weights = SHAPES, WEIGHTS

    def seconds(self):
        return self._time(self.random.choice([1, 2, 60, 10**7]))

    def ms(self):
        return self._time(self.random.choice([1, 499, 500, 1500, 10**10]))

    def duration(self):
        return self._one(DURATIONS[:5], DURATIONS)

    def grace(self):
        return ["GRACE", *self.duration()]

    def own_set_option(self):
        ttl, grace = self.duration(), self.grace()
        return self.random.choice([ttl, grace, ttl + grace, ["IFEQ", *self.value()]])

    def counted_pairs(self):
        count = self.random.randint(1, 3)
        words = [word for _ in range(count) for word in self.pair()]
        return self._one([count], [count], [count, 0, -1, 4, "x"]) + words

    def no_wait(self):
        return ["WAIT", 0]

    def lease(self):
        return ["LEASE", *self.duration()]

    def token(self):
        return self._one([TOKEN], [TOKEN], ["1", "", "xyz", "f" * 17])

    def attribute(self):
        return self._one(["LIB-NAME", "lib-ver", "other"])

    def client_filter(self):
        return self.random.choice(["ID 99999", "ID 0", "TYPE pubsub", "TYPE x", "ADDR x:1"]).split()

    def live_setting(self):
        return self._one(["default_ttl", "default-grace", "threads", "nothing"]) + self.duration()

    def command(self):
        return self._one(["get", "SET", "client", "nothing"])

    def next(self):
        """None that would wait, or be answered in another framing."""
        words = super().next()
        name = words[0].upper()
        waits = name == b"FETCH" and len(words) == 2
        switches = name == b"HELLO" and words[1:2] in ([b"2"], [b"3"])
        return self.next() if waits or switches else words


def name_of(words):
    return b" ".join(words[:2]).upper() + b" "


def quote(word):
    """In the first of the line protocol's three forms that can hold it."""
    if re.fullmatch(rb"[^\0- \"'\xff]+", word):
        return word
    if re.fullmatch(rb"[^\0-\x1f'\xff]+", word):
        return b"'%s'" % word
    return b'"%s"' % re.sub(rb'[\0-\x1f"\\\xff]', lambda match: b"\\x%02x" % match[0][0], word)


def parse_json(tokens):
    """To the form of `read_typed`. Strings keep their escapes, so that those are compared too."""
    token = next(tokens, b"]")
    if token in b"]}":
        return None
    if token in b"[{":
        parts = list(iter(lambda: parse_json(tokens), None))
        if token == b"[":
            return "*", parts
        return ("-", parts[1][1]) if parts[:1] == [("$", b"error")] else ("%", parts)
    return ("$", token[1:-1]) if token.startswith(b'"') else ("_" if token == b"null" else ":", token)


class Connection:
    def __init__(self, daemon, framing):
        self.client, self.in_lines = daemon.connect(), framing == "lines"
        self.tokens = {}
        if framing == "resp3":
            self.client.call("HELLO", 3)

    def send(self, requests):
        for words in requests:
            words = [self.tokens.get(words[1], b"1") if word == TOKEN else to_bytes(word) for word in words]
            request = b" ".join(map(quote, words)) + b"\n" if self.in_lines else encode(*words)
            self.client.socket.sendall(request)

    def read(self, may_be_text=False):
        if not self.in_lines:
            return like_redis.read_typed(self.client)
        line = self.client.read_line()
        if re.match(rb"\+|-[A-Z]", line):
            return line[:1].decode(), line[1:]
        if may_be_text:
            return "=", b"\n".join([line, *iter(self.client.read_line, b"END")]) if line != b"END" else b""
        return parse_json(iter(re.findall(rb'"(?:\\.|[^"\\])*"|[][{}]|[^][{},:"]+', line)))

    def ask(self, requests):
        self.send(requests)
        return [self.read(name_of(words).startswith(TEXTS)) for words in requests]

    def even_out(self, words, reply):
        """Takes out what differs between two runs of one build, or describes the build."""
        name, (kind, content) = name_of(words), reply
        if name == b"MEMORY " and kind == "-":
            return kind, content.partition(b" Usage:")[0]  # which lists the new subcommands too
        if kind in "+-_" or content == b"-1":
            return reply
        if name.startswith(b"KEYS "):
            return kind, sorted(content)
        if name.startswith(b"SCAN "):
            return kind, (content[0], sorted(content[1][1])) if b"COUNT" in words else content[1][0]
        if name.startswith(b"FETCH ") and content[2][0] == "$" and content[2][1] != b"-1":
            self.tokens[words[1]] = content[2][1]
            return kind, [*content[:2], TOKEN]
        return kind if name.startswith(VARYING) else reply


class Twins:
    def __init__(self, daemons, framing, differences):
        self.sides = [Connection(daemon, framing) for daemon in daemons]
        self.differences = differences
        self.queued = []

    def compare(self, requests):
        for words, old, new in zip(requests, *(side.ask(requests) for side in self.sides)):
            parts = [(words, old, new)]
            if words[0].upper() == b"EXEC" and all(isinstance(reply[1], list) for reply in (old, new)):
                assert len(old[1]) == len(new[1]) == len(self.queued)
                parts = zip(self.queued, old[1], new[1])
            for asked, *replies in parts:
                evened = [side.even_out(asked, reply) for side, reply in zip(self.sides, replies)]
                if evened[0] != evened[1]:
                    self.differences.append((asked, *evened))
            if old == ("+", b"QUEUED"):
                self.queued.append(words)
            elif words[0].upper() == b"MULTI" and old == ("+", b"OK"):
                self.queued = []
