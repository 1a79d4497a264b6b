"""Clients that misbehave, and a system that runs short. `ordeal` checks that nobody else suffers."""

import contextlib
import ctypes
import glob
import itertools
import mmap
import os
import resource
import select
import socket
import struct
import subprocess
import time
from pathlib import Path

import pytest
from harness import SANITIZER, Client, Error, encode, eventually
from memcached_client import BOTH_PORTS, connect_memcached
from ordeal import KIB, MIB, assert_error, needs_plain_build, ordeal_fixture  # noqa: F401
from texts import text, write_calmly

DAY = 86400


def assert_no_spin(cache):
    before = cache.cpu_seconds()
    time.sleep(0.6)
    assert cache.cpu_seconds() - before < 0.07


def count_descriptors(cache):
    return len(os.listdir(f"/proc/{cache.daemon.process.pid}/fd"))


# ---- Descriptors ----


@pytest.mark.parametrize(
    "listener, request_, reply",
    [
        ("port", b"PING\n", b"+PONG"),
        ("memcached_port", b"mn\r\n", b"MN"),
        ("http_port", b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n", b"HTTP/1.1 200 OK"),
    ],
    ids=["main", "memcached", "http"],
)
def test_descriptors_run_out(ordeal, listener, request_, reply):
    cache = ordeal(listeners={"port", listener})
    cache.check()
    cache.set_limit(resource.RLIMIT_NOFILE, count_descriptors(cache) + 10)
    log_before = cache.log()
    crowd = [cache.connect(cache.daemon.ports[listener]) for _ in range(30)]
    for client in crowd:
        client.socket.sendall(request_)
    eventually(lambda: cache.log() != log_before)
    assert_no_spin(cache)
    cache.check()

    for client in crowd:
        assert client.read_line() == reply
        client.close()
    (line,) = cache.log()[len(log_before) :].splitlines()
    assert "Too many open files" in line


def test_clients_that_vanish_leave_nothing_behind(ordeal):
    cache = ordeal()
    cache.bystander.call("SET", "large", bytes(MIB))
    cache.bystander.call("FETCH", "leased", "LEASE", "1h")
    descriptors = count_descriptors(cache)
    last_words = [
        b"",
        encode("SET", "keepsake:1", bytes(100 * KIB))[:-3],
        encode("GET", "large") * 10,
        b"WATCH large\nMULTI\nFLUSHALL\n",
        b"FETCH leased WAIT 1h\n",
        encode("PSUBSCRIBE", "*"),
        b"EVENTS\n",
        b"KEYS *\n" * 100,
    ]
    for words, resets in itertools.product(last_words, [False, True]):
        with Client(cache.daemon.port) as client:
            assert client.type("PING") == "+PONG"
            client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", resets, 0))
            client.socket.sendall(words)
    # A waiter that closed politely looks like one that only shut its side, until it is written to.
    cache.bystander.call("SET", "leased", "done")
    eventually(lambda: count_descriptors(cache) == descriptors)
    stats = cache.bystander.stats()
    assert [stats[name] for name in ["clients", "client_bytes", "waiters", "subscribers"]] == [1, 0, 0, 0]


# ---- Slow clients ----


def test_a_client_that_never_reads(ordeal):
    cache = ordeal("--threads=1", "--max-memory=2m")
    client = cache.connect()
    value = b"v" * 60 * KIB
    requests = memoryview(encode("ECHO", value) * 100)
    client.socket.setblocking(False)
    sent = 0

    def is_no_longer_read():
        nonlocal sent
        with contextlib.suppress(BlockingIOError):
            while sent < 400 * MIB:
                sent += client.socket.send(requests[sent % len(requests) :])
        assert sent < 400 * MIB
        # The bystander shares the one worker, so the client has had its turns in between.
        readings = [cache.stat("received_bytes") for _ in range(10)]
        return sent > 64 * MIB and readings[-1] - readings[0] == 9 * len("STATS\n")

    eventually(is_no_longer_read)
    assert_no_spin(cache)
    cache.check()
    assert SANITIZER or cache.memory("VmHWM") < sent + 12 * MIB

    client.socket.settimeout(30)
    assert all(client.read() == value for _ in range(sent * 100 // len(requests)))
    client.close()
    eventually(lambda: cache.stat("client_bytes") == 0)
    eventually(lambda: SANITIZER or cache.memory() < 12 * MIB)


def test_a_subscriber_that_never_reads(ordeal):
    cache = ordeal("--max-client-buffers=32m", "--max-value-size=1m")
    assert cache.connect().type("EVENTS VALUES").startswith(("+", "{"))
    for _ in range(10):
        assert set(cache.bystander.pipeline([("SET", "k", b"v" * 10 * KIB)] * 1000)) == {"OK"}
    assert cache.stat("client_bytes") <= 32 * MIB
    assert SANITIZER or cache.memory("VmHWM") < (32 + 12) * MIB


@pytest.mark.parametrize(
    "listener, requests, replies",
    [
        ("port", b'SET k "a\\u00e9 b" 1m\r\n# note\nGET k\n', '+OK\r\n"aé b"\r\n'.encode()),
        ("port", encode("SET", "k", "a\r\nb") + encode("GET", "k"), b"+OK\r\n$4\r\na\r\nb\r\n"),
        ("memcached_port", b"set k 1 0 2\r\nab\r\nget k\r\n", b"STORED\r\nVALUE k 1 2\r\nab\r\nEND\r\n"),
    ],
    ids=["line", "resp", "memcached"],
)
def test_a_client_that_sends_a_byte_at_a_time(ordeal, listener, requests, replies):
    cache = ordeal("--threads=1", listeners={"port", listener})
    client = cache.connect(cache.daemon.ports[listener])
    for byte in requests:
        client.socket.sendall(bytes([byte]))
        assert cache.bystander.call("PING") == "PONG"
    assert client.replies.read(len(replies)) == replies


# ---- The wall clock ----


class WallClock:
    """The daemon's, by way of libfaketime. Its monotonic clocks are left alone."""

    def __init__(self, path):
        self.path = path
        self.jump_to(0)
        libraries = [*glob.glob("/usr/lib/*/faketime/*MT.so.1"), *glob.glob("/usr/lib*/faketime/*MT.so.1")]
        assert libraries, "libfaketime is not installed"
        self.environment = {
            "LD_PRELOAD": libraries[0],
            "FAKETIME_TIMESTAMP_FILE": str(path),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        }

    def jump_to(self, offset_seconds):
        self.path.with_suffix(".new").write_text(f"{offset_seconds:+d}\n")
        self.path.with_suffix(".new").replace(self.path)


@needs_plain_build
@pytest.mark.parametrize("jump", [400 * DAY, -400 * DAY], ids=["forward", "back"])
def test_the_wall_clock_jumps(ordeal, tmp_path, jump):
    clock = WallClock(tmp_path / "clock")
    cache = ordeal("--idle-timeout=1h", environment=clock.environment)
    client = cache.connect()
    client.call("SET", "relative", "v", "EX", 1000)
    client.call("SET", "absolute", "v", "EXAT", int(time.time()) + 1000)
    client.call("SET", "brief", "v", "PX", 500)

    clock.jump_to(jump)
    now = int(client.call("TIME")[0])
    assert abs(now - time.time() - jump) < 60
    client.call("SET", "later", "v", "EXAT", now + 1000)
    # Nobody reads "brief", so it is the sweep's timer that frees it.
    eventually(lambda: cache.stat("expirations") == 1)
    for key in ["relative", "absolute", "later"]:
        assert 900 < client.call("TTL", key) <= 1000
        assert abs(client.call("EXPIRETIME", key) - now - 1000) < 60
    assert 0 <= cache.stat("uptime") < 100
    assert_no_spin(cache)


@needs_plain_build
@pytest.mark.parametrize("sync", ["periodic", "immediate"])
def test_a_start_before_the_clock_is_set_lengthens_no_ttl(start, tmp_path, sync):
    clock = WallClock(tmp_path / "clock")

    def start_at(offset_seconds):
        clock.jump_to(offset_seconds)
        return start("--data-dir", tmp_path / "data", "--sync", sync, environment=clock.environment)

    daemon = start_at(0)
    daemon.connect().call("SET", "early", "v", "EX", 1000)
    assert daemon.stop() == 0

    daemon = start_at(-DAY)
    assert "before the files were written" in daemon.log()
    assert 900 < daemon.connect().call("TTL", "early") <= 1000
    daemon.connect().call("SET", "late", "v", "EX", 1000)
    assert daemon.stop() == 0

    # The files now go by the new clock: time spent down counts again, and setting it costs no item.
    daemon = start_at(300 - DAY)
    assert all(600 < daemon.connect().call("TTL", key) <= 700 for key in ("early", "late"))
    clock.jump_to(0)
    assert daemon.stop() == 0
    assert 600 < start_at(0).connect().call("TTL", "late") <= 700


@needs_plain_build
def test_a_crash_before_the_clock_is_set_lengthens_no_ttl(start, tmp_path):
    clock = WallClock(tmp_path / "clock")

    def start_at(offset_seconds):
        clock.jump_to(offset_seconds)
        return start("--data-dir", tmp_path / "data", "--sync=immediate", environment=clock.environment)

    assert start_at(0).stop() == 0
    daemon = start_at(DAY)
    daemon.connect().call("SET", "journaled", "v", "EX", 1000)
    assert daemon.stop() == 0
    start_at(-DAY).kill()
    assert 900 < start_at(-DAY).connect().call("TTL", "journaled") <= 1000


# ---- Memory ----


@needs_plain_build
@pytest.mark.parametrize("value_bytes", [2 * KIB, 3 * MIB])
def test_the_address_space_runs_out(ordeal, value_bytes):
    cache = ordeal("--threads=1", "--max-memory=0", "--eviction=none")
    cap = cache.set_limit(resource.RLIMIT_AS, cache.memory("VmSize") + 24 * MIB)
    client, stored = cache.connect(), {}
    for key in range(64 * MIB // value_bytes):
        value = b"%08d" % key * (value_bytes // 8)
        if (reply := client.call("SET", key, value)) != "OK":
            break
        stored[key] = value
    assert_error(reply, "OOM")
    assert stored and cache.bystander.call("GET", "keepsake:0") == b"0;"

    cache.set_limit(resource.RLIMIT_AS, cap)
    assert client.pipeline(("GET", key) for key in stored) == list(stored.values())
    assert client.call("SET", "more", value) == "OK"


class Plan(ctypes.Structure):
    """See failing_memory.c."""

    _fields_ = [(name, ctypes.c_int64) for name in ["calls", "first", "end"]]

    @contextlib.contextmanager
    def failing(self, first, count):
        self.calls, self.first, self.end = 0, first, first + count
        try:
            yield
        finally:
            self.end = 0
            self.has_failed = self.has_struck()

    def has_struck(self):
        return self.calls > self.first


@pytest.fixture(scope="module")
def preload(tmp_path_factory):
    library = tmp_path_factory.mktemp("preload") / "failing_memory.so"
    source = Path(__file__).with_name("failing_memory.c")
    subprocess.run(["cc", "-D_GNU_SOURCE", "-shared", "-fPIC", "-o", library, source], check=True)
    return library


@pytest.fixture
def starved(ordeal, preload, tmp_path):
    """Starts an ordeal whose allocations fail as its `plan` says."""
    path = tmp_path / "plan"
    path.write_bytes(bytes(ctypes.sizeof(Plan)))

    def start_starved(*flags, **options):
        environment = {"LD_PRELOAD": str(preload), "FAILING_MEMORY": str(path)}
        # Or the store would evict what the ordeal checks, to get its memory.
        cache = ordeal("--eviction=none", *flags, environment=environment, **options)
        with path.open("r+b") as file:
            cache.plan = Plan.from_buffer(mmap.mmap(file.fileno(), 0))
        return cache

    return start_starved


def each_failure(plan, count):
    """Yields plans that fail the first allocation, then the second, and so on until none is reached."""
    for first in itertools.count():
        yield plan.failing(first, count)
        if not plan.has_failed:
            assert first > 0
            return


def try_commands(port, commands):
    """The replies that came up to the first error, or until the connection was closed."""
    replies = []
    with Client(port) as client, contextlib.suppress(ConnectionError):
        for words in commands:
            replies.append(client.call(*words))
            if isinstance(replies[-1], Error):
                break
    return replies


once_or_for_good = pytest.mark.parametrize("count", [1, 2**40], ids=["once", "for-good"])
OLD, LARGE = b"old", b"L" * 3 * MIB

# Commands, and the values that "a" and "b" have after them. Both are OLD before.
WRITES = {
    "set": ([("SET", "a", LARGE, "EX", 100)], [LARGE, OLD]),
    "append": ([("APPEND", "a", LARGE)], [OLD + LARGE, OLD]),
    "mset": ([("MSET", "a", LARGE, "b", LARGE)], [LARGE, LARGE]),
    "rename": ([("RENAME", "a", "b")], [None, OLD]),
    "transaction": ([("WATCH", "a"), ("MULTI",), ("SET", "a", 1), ("SET", "b", 2), ("EXEC",)], [b"1", b"2"]),
}


@needs_plain_build
@once_or_for_good
@pytest.mark.parametrize("name", WRITES)
def test_a_write_without_memory_happens_whole_or_not_at_all(starved, name, count):
    cache = starved()
    commands, written = WRITES[name]
    for failing in each_failure(cache.plan, count):
        cache.bystander.call("MSET", "a", OLD, "b", OLD)
        with failing:
            replies = try_commands(cache.daemon.port, commands)
        values = cache.bystander.call("MGET", "a", "b")
        is_written = values == written
        is_unchanged = values == [OLD, OLD]
        if replies and isinstance(replies[-1], Error):
            assert_error(replies[-1], "memory")
            assert is_unchanged
        else:
            assert is_written or (is_unchanged and len(replies) < len(commands))
    assert is_written


@needs_plain_build
def test_a_value_with_no_memory_to_decompress_it_is_not_taken_for_another_or_none(starved):
    cache = starved("--threads=1", "--max-memory=8mb", listeners=BOTH_PORTS)
    client, memcached = cache.bystander, connect_memcached(cache.daemon)
    written = {f"{number}": text(number, 100_000) for number in range(90)}
    write_calmly(client, written)
    assert client.call("CONFIG", "SET", "compression", "off") == "OK"
    stale, live, *_ = (key for key in written if client.call("MEMORY", "USAGE", key) < 100_000)
    time.sleep(1.5)  # or the worker may free its large buffers later, and then have none for a reply
    cas = memcached.cas(live)
    assert memcached.ask(f"md {stale} I E7", f"mg {stale} c") == "HD|HD c7 X W"
    with cache.plan.failing(0, 2**40):
        assert_error(client.call("FETCH", live), "memory")
        assert_error(client.call("SET", live, "new", "IFEQ", "other"), "memory")
        assert memcached.ask(f"cas {live} 0 0 3 {cas + 1}", "new") == "EXISTS"
        assert memcached.ask(f"mg {stale} c s") == "EN"
    assert client.call("FETCH", stale)[1] == written[stale] and client.call("GET", live) == written[live]


TOUR = [
    ("HELLO", 3, "SETNAME", "tourist"),
    ("CLIENT", "LIST"),
    ("CONFIG", "GET", "*"),
    ("CONFIG", "SET", "slowlog_threshold", 0),
    ("SLOWLOG", "GET", 2),
    ("KEYS", "*"),
    ("SCAN", 0, "COUNT", 1000),
    ("RANDOMKEY",),
    ("MGET", *["keepsake:26"] * 200),
    ("FETCH", "leased", "LEASE", "1h", "WAIT", "1ms"),
    ("FETCH", "leased", "WAIT", "1ms"),
    ("DELPREFIX", "leased"),
    ("INFO",),
    ("HELP",),
    ("GTE",),
    ("COMMAND", "DOCS"),
    ("SAVE",),
    ("PSUBSCRIBE", "__keyevent*"),
    ("RESET",),
    ("EVENTS", "MATCH", "none"),
]


@needs_plain_build
@once_or_for_good
def test_each_allocation_of_a_tour_of_the_commands_fails(starved, tmp_path, count):
    cache = starved("--data-dir", tmp_path / "data", "--sync=none")
    for words in TOUR:
        for failing in each_failure(cache.plan, count):
            with failing:
                replies = try_commands(cache.daemon.port, [words])
        assert len(replies) == 1 and isinstance(replies[0], Error) == (words == ("GTE",)), words
        cache.check()
    eventually(lambda: cache.stat("clients") == 1)
    assert [cache.stat(name) for name in ["client_bytes", "waiters", "subscribers"]] == [0, 0, 0]


def is_over(client, plan):
    """With no memory, a listener may pause, and so say nothing."""
    if select.select([client.socket], [], [], 0.02)[0]:
        return not client.socket.recv(MIB)
    return plan.has_struck()


HTTP_PUT = b"PUT /keys/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\nab"
HTTP_LAST_GET = b"GET /keys/k HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"


@needs_plain_build
@once_or_for_good
@pytest.mark.parametrize(
    "listener, requests, success",
    [
        ("memcached_port", b"set k 0 0 2\r\nab\r\ngets k\r\nstats\r\nmg k v\r\nquit\r\n", b"VA 2\r\nab"),
        ("http_port", b"GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n", b"mayfly_items"),
        ("http_port", HTTP_PUT + HTTP_LAST_GET, b"\r\n\r\nab"),
    ],
    ids=["memcached", "http", "http-kept-alive"],
)
def test_each_allocation_on_the_other_ports_fails(starved, listener, requests, success, count):
    cache = starved(listeners=("port", listener))
    for failing in each_failure(cache.plan, count):
        with failing, Client(cache.daemon.ports[listener]) as client, contextlib.suppress(ConnectionError):
            client.socket.sendall(requests)
            eventually(lambda: is_over(client, cache.plan))
    with Client(cache.daemon.ports[listener]) as client:
        client.socket.sendall(requests)
        assert success in client.replies.read()
