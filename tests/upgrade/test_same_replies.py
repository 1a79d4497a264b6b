"""The main port answers as it did in the old release."""

import re

import pytest
import test_like_redis_collections
from conversation import FRAMINGS, SHAPES, TOKEN, Requests, Twins
from harness import BINARY, encode, eventually
from releases import OLD_BINARY, SEED, SINCE_1_1, assert_none, say_all
from test_like_redis import SESSION_LINES

QUIET = "--slowlog-threshold=off"


def converse(requests, connections, sweeper, clock, batches):
    for _ in range(batches):
        batch = [requests.next() for _ in range(requests.random.randint(1, 16))]
        requests.random.choice(connections).compare(batch)
        if requests.random.random() < 0.2:
            clock.advance(requests.random.choice([1, 499, 500, 1000, 60_000]))
            sweeper.compare([[b"SWEEP"]])


@pytest.mark.parametrize("flags", ["", "--default-ttl=90s --default-grace=1m --max-value-size=10kb"])
@pytest.mark.parametrize("framing", FRAMINGS)
def test_seeded_requests(start_both, clock, framing, flags):
    daemons, differences = start_both(QUIET, *flags.split()), []
    sweeper, *connections = [Twins(daemons, framing, differences) for _ in range(3)]
    converse(Requests(f"{SEED}/{framing}/{flags}"), connections, sweeper, clock, 500)
    assert_none(differences)


def lines_of(text):
    return [line.split() for line in re.split(rb"[|\n]", text.strip().encode())]


def hear(listener):
    """What came before the answer to a PING. One command's events for several keys have no order."""
    listener.send([[b"PING"]])
    messages = []
    while (message := listener.read()) not in [("+", b"PONG"), ("*", [("$", b"pong"), ("$", b"")])]:
        messages.append(message)
    return sorted(messages)


@pytest.mark.parametrize("framing", FRAMINGS)
def test_events_and_notifications(start_both, clock, framing):
    daemons, differences, heard = start_both(QUIET), [], 0
    writer, sweeper, *listeners = [Twins(daemons, framing, differences) for _ in range(5)]
    streams = "EVENTS VALUES | EVENTS TYPES del,expire MATCH a* | PSUBSCRIBE __key*"
    for listener, words in zip(listeners, lines_of(streams)):
        listener.compare([words])
    requests = Requests(f"{SEED}/events/{framing}")
    requests.weights = requests.weights | {"CLIENT KILL": 0}
    for _ in range(150):
        converse(requests, [writer], sweeper, clock, 1)
        for listener in listeners:
            old, new = map(hear, listener.sides)
            heard += len(old)
            if old != new:
                differences.append(("events", old, new))
    assert_none(differences)
    assert heard > 300


SUBSCRIBING_LINES = """
UNSUBSCRIBE | PUNSUBSCRIBE x | SUBSCRIBE | SUBSCRIBE a | SUBSCRIBE a | PSUBSCRIBE c* | PING | PING hello
GET a | EVENTS | UNSUBSCRIBE b | UNSUBSCRIBE | PUNSUBSCRIBE | GET a | SUBSCRIBE a | RESET | GET a
EVENTS TYPES x | EVENTS MATCH | EVENTS x | EVENTS | GET a | PING | SUBSCRIBE a | RESET
MULTI | SUBSCRIBE a | EXEC | MULTI | EVENTS | EXEC | MULTI | SAVE | EXEC | MULTI | AUTH x | EXEC | QUIT
"""
SAVING_LINES = "LASTSAVE | SET a 1 1h | SAVE | LASTSAVE | SET a 2 | LOAD | GET a | TTL a | BGSAVE SCHEDULE"
PASSWORD_LINES = """
GET a | PING | HELLO | AUTH wrong | AUTH default secret | GET a | CONFIG GET password | RESET | GET a
AUTH secret | CLIENT GETNAME
"""
FULL_LINES = """
MSET a 1 b 2 | MSET c 3 d 4 | SET c 3 | SET d 4 | INCR d | APPEND d x | SET a 2 | RENAME a d | DBSIZE
CONFIG SET eviction lru | GET b | SET e 5 | MGET a b c d e | TOUCH d | SET f 6 | MGET a b c d e f
"""
SCENES = {
    "session": ("", SESSION_LINES),
    "subscribing": ("", SUBSCRIBING_LINES),
    "saving": ("--sync=none", SAVING_LINES),
    "password": ("--password=secret", PASSWORD_LINES),
    "full": ("--max-items=3 --eviction=none", FULL_LINES),
}


@pytest.mark.parametrize("framing", FRAMINGS)
@pytest.mark.parametrize("scene", SCENES)
def test_scenes(start, clock, tmp_path, scene, framing):
    (flags, text), differences = SCENES[scene], []
    daemons = []
    for number, binary in enumerate([OLD_BINARY, BINARY]):
        folder = [f"--data-dir={tmp_path}/{number}"] * (scene == "saving")
        # The delay after a wrong password has to pass.
        environment = {} if scene == "password" else clock.environment
        daemons.append(start(binary, QUIET, *folder, *flags.split(), environment=environment))
    twins = Twins(daemons, framing, differences)
    for words in lines_of(text):
        twins.compare([words])
    assert_none(differences)


LATER_LINES = """
EVAL return(1) 0 | EVAL_RO return(KEYS) 1 a | SCRIPT LOAD return(1) | EVALSHA x 0 | EVALSHA_RO x 0
INCREX a BYINT 5 UBOUND 3 SATURATE | INCREX a EX 5 | TTL a | PUBLISH a b | PUBSUB NUMSUB a | PUBSUB NUMPAT
CLIENT TRACKING ON OPTIN | CLIENT CACHING YES | CLIENT TRACKINGINFO | CLIENT GETREDIR | CLIENT REPLY ON
SCRIPT KILL | FORECAST | TOP KEYS x | TOP PREFIXES 0
"""


@SINCE_1_1
@pytest.mark.parametrize("framing", FRAMINGS)
def test_the_commands_that_came_with_1_1(start_both, framing):
    differences = []
    twins = Twins(start_both(QUIET), framing, differences)
    for words in lines_of(LATER_LINES):
        twins.compare([words])
    assert_none(differences)


def test_cluster_now_gets_the_error_of_a_plain_redis(start_both):
    """Clients that probe for a cluster know this error."""
    old, new = [daemon.connect().call("CLUSTER", "SLOTS") for daemon in start_both()]
    assert old.startswith("ERR unknown command") and new == "ERR This instance has cluster support disabled"


def test_a_transaction_that_is_refused_for_room_now_changes_nothing(start_both):
    clients = [daemon.connect() for daemon in start_both("--max-items=1", "--eviction=none")]
    commands = lines_of("SET a 1 | MULTI | SET b 1 | SET a 2 | EXEC | GET a")
    old, new = [client.pipeline(commands)[-2:] for client in clients]
    assert old[0][0].startswith("OOM") and old[1] == b"2"
    assert new[0].startswith("EXECABORT Transaction discarded because of: OOM") and new[1] == b"1"


def test_no_command_is_left_out(start):
    texts = [LATER_LINES, *(text for _, text in SCENES.values())]
    scenes = {words[0].decode() for text in texts for words in lines_of(text)}
    commands = {row[0].decode().upper() for row in start(OLD_BINARY).connect().call("COMMAND")}
    shaped = {name.split()[0] for name in SHAPES | test_like_redis_collections.SHAPES}
    assert len(commands) > 60 and commands <= scenes | shaped


@pytest.mark.parametrize("framing", FRAMINGS)
def test_a_waiting_fetch(start_both, framing):
    differences, daemons = [], start_both()
    winner, waiter = [Twins(daemons, framing, differences) for _ in range(2)]
    winner.compare([[b"FETCH", b"a"]])
    for side, daemon in zip(waiter.sides, daemons):
        side.send([[b"FETCH", b"a", b"WAIT", b"1m"]])
        eventually(lambda: daemon.stats()["waiters"] == 1)
    winner.compare([[b"FILL", b"a", TOKEN, b"value"]])
    old, new = [side.read() for side in waiter.sides]
    assert old == new and ("$", b"value") in new[1]
    assert_none(differences)


RAW_REQUESTS = [
    *[b"*x\r\n", b"*1\r\n$x\r\n", b"*1\r\n:1\r\n", b"*1\r\n$1\r\nab\r\n", b"*0\r\n*-1\r\n\r\nPING\n"],
    *[b'ECHO "a\n', b'ECHO "a"b\n', b'ECHO "\\q"\n', b'ECHO "\\ud83d"\n'],
    *[b"# note\n\n\tPING\r\0", b"\xef\xbb\xbfPING\n", b"\xff\xfb\x01PING\n", b"ECHO \xff\xff\n"],
    *[b"GET a", b"SET a 1", b"GET / HTTP/1.1\r\n", b"Host: x\r\n", b"\x16\x03\x01"],
    *[b"*2\r\n$3", b'ECHO "\\ud83d\\ude00\\/\\b\\x7f"\n', b"PI\x03NG\n", "PING\n".encode("utf-16")],
    *[b"GET " + b"k" * 70_000 + b"\nPING\n", encode("SET", "a", "v" * 2000) + encode("PING")],
]


def test_bytes_that_are_no_plain_request(start_both):
    daemons = start_both("--max-value-size=1kb")
    rows = [(sent, *(say_all(daemon.port, sent) for daemon in daemons)) for sent in RAW_REQUESTS]
    assert_none([row for row in rows if row[1] != row[2]])
