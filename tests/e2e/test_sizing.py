"""Every command of the table is sent its largest requests, and memory stays within the sizing table."""

import shlex
from dataclasses import dataclass

from harness import SANITIZER, encode, to_bytes
from ordeal import KIB, MIB, reset_peak, working_memory

MAX_MEMORY, BUDGET, MAX_VALUE, SCRIPT_MEMORY = 2 * MIB, 2 * MIB, MIB, MIB
LIMITS = (
    f"--max-memory={MAX_MEMORY}",
    f"--max-client-buffers={BUDGET}",
    f"--max-value-size={MAX_VALUE}",
    f"--script-memory={SCRIPT_MEMORY}",
    "--threads=1",
    "--compression=off",
)
LARGEST_REQUEST = BUDGET // 16 * 9 - KIB
SAMPLING = 2 * MIB
WHOLE_TABLE = MAX_MEMORY + working_memory(BUDGET) + 2 * SCRIPT_MEMORY + SAMPLING

# After these, the daemon or the connection does not answer. Neither takes more than a few words.
UNTRIED = {"shutdown", "client|reply"}

# One key of each type. Their bytes are the worst for the line protocol, which spells each with four.
KEYS = {"Hashes": "h", "Sets": "e", "Sorted sets": "z", "Lists": "l"}
MEMBERS = [b"%d" % n + b"\xfe" * 150 for n in range(2000)]
FILLINGS = {
    words[1]: encode("FLUSHALL") + encode(*words)
    for words in [
        ("SET", "s", b"\xfe" * 7 * KIB),
        ("RPUSH", "l", *MEMBERS),
        ("SADD", "e", *MEMBERS),
        ("ZADD", "z", *(word for member in MEMBERS for word in (1, member))),
        ("HSET", "h", 1, b"\xfe" * 7 * KIB, *(word for member in MEMBERS for word in (member, 1))),
    ]
}


def bulks(*words):
    return encode(*words).partition(b"\n")[2]


DISTINCT_BYTES = len(bulks(100_000))
DISTINCT = bulks(*range(100_000, 100_000 + LARGEST_REQUEST // DISTINCT_BYTES))


@dataclass
class Command:
    name: str
    arity: int
    writes: bool
    group: str
    example: list
    key_positions: range
    has_key_count: bool

    @property
    def key(self):
        return KEYS.get(self.group, "s")

    @property
    def words(self):
        """Its example, on the key that has its type."""
        return [self.key if at in self.key_positions else word for at, word in enumerate(self.example)]

    def extended(self, count, tail):
        """With `count` more words, which `tail` holds."""
        head = self.words[: max(-self.arity - 1, self.name.count("|") + 1)]
        if self.has_key_count:
            head = self.words[: self.key_positions.start - 1] + [count // self.key_positions.step]
        return b"*%d\r\n" % (len(head) + count) + bulks(*head) + tail

    def requests(self):
        words = self.words
        if self.arity < 0:
            # As many words as a request holds, and few enough to be run (odd and even, for pairs).
            most, few = len(DISTINCT) // DISTINCT_BYTES, 12_000
            for count in (most - most % 2, few, few + 1):
                yield self.extended(count, DISTINCT[: count * DISTINCT_BYTES])
            yield self.extended(LARGEST_REQUEST // 7 | 1, bulks(1) * (LARGEST_REQUEST // 7 | 1))
            yield self.extended(400, bulks(1 if self.group == "Hashes" else self.key) * 400)
        # Counts and ranges, which make a short request ask for much.
        short = [words]
        if self.key_positions and not self.has_key_count:
            head = words[: self.key_positions.start + 1]
            endings = [(2**31,), (-1_000_000,), (0, -1), ("-inf", "+inf"), ("-", "+"), (0, "COUNT", 2**31)]
            short += [head + list(ending) for ending in endings if self.takes(len(head) + len(ending))]
        if len(words) > self.name.count("|") + 1:
            yield encode(*words[:-1], bytes(MAX_VALUE))
        for each in short:
            yield encode(*each) + encode("EVAL", "return redis.call(unpack(ARGV))", 0, *each)
            yield encode("MULTI") + encode(*each) * 20 + encode("EXEC")
            yield b" ".join(b"'%s'" % to_bytes(word) for word in each) + b"\n"

    def takes(self, count):
        return count == self.arity or 0 < -self.arity <= count


def read_table(client):
    client.call("HELLO", 3)
    rows, pages = client.call("COMMAND"), client.call("COMMAND", "DOCS")
    for page in list(pages.values()):
        for name, subpage in page.get(b"subcommands", {}).items():
            pages[name] = {b"group": page[b"group"]} | subpage
    for name, arity, flags, first, last, step, *_ in rows + [sub for row in rows for sub in row[9]]:
        page = pages[name]
        example = shlex.split(page.get(b"example", name.replace(b"|", b" ")).decode())
        has_key_count = "movablekeys" in flags
        if has_key_count:
            first = next(at for at, word in enumerate(example) if word.isdigit()) + 1
            step = 2 if name == b"msetex" else 1
            last = first + step * int(example[first - 1]) - 1
        keys = range(first, last % len(example) + 1, step) if first else range(0)
        group = page[b"group"].decode()
        writes = "write" in flags or group == "Scripts"
        yield Command(name.decode(), arity, writes, group, example, keys, has_key_count)


def send_and_drain(client, request):
    """Gives the start of the replies, or None if the connection ends."""
    client.socket.sendall(request + encode("RESET") + encode("ECHO", "the end"))
    start, tail = b"", b""
    while not tail.endswith(b"the end\r\n"):
        if not (received := client.socket.recv(MIB)):
            return None
        start, tail = start or received[:200], tail[-16:] + received[-16:]
    return start


def test_the_largest_requests_of_every_command(start):
    daemon = start(*LIMITS)
    commands = [command for command in read_table(daemon.connect()) if command.name not in UNTRIED]
    assert len(commands) > 200
    client, watcher, refused = daemon.connect(), daemon.connect(), set()
    send_and_drain(client, encode("EVAL", "return 1", 0))
    program, filled = daemon.memory(), {}
    for command in commands:
        for request in command.requests():
            if filled.get(command.key, 0) != watcher.call("MEMORY", "USAGE", command.key):
                send_and_drain(client, FILLINGS[command.key])
                filled[command.key] = watcher.call("MEMORY", "USAGE", command.key)
            reset_peak(daemon)
            before = daemon.memory()
            reply = send_and_drain(client, request)
            peak, what = daemon.memory("VmHWM"), (command.name, request[:80], reply)
            if reply is None:
                assert command.name == "quit", what
                client = daemon.connect()
                continue
            assert not reply.startswith((b"-ERR request too large", b"-OOM the system")), what
            if b"max_client_buffers" in reply:
                refused.add(command.name)
            allowed = working_memory(BUDGET) + 2 * SCRIPT_MEMORY * (b"EVAL" in request[:200].upper())
            assert SANITIZER or peak - before <= allowed + MAX_MEMORY * command.writes, what
            assert SANITIZER or peak <= program + WHOLE_TABLE, what
        assert watcher.call("CONFIG", "SET", "max_memory", MAX_MEMORY) == "OK"
    assert {"mget", "mset", "del", "sadd", "hmget", "srandmember", "watch", "subscribe"} <= refused
    assert watcher.stats()["clients_closed_for_memory"] == 0
