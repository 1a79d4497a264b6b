"""Every limit, met exactly and passed by one. The `ordeal` fixture checks that nobody else suffers."""

import contextlib
import resource
import socket

import pytest
from harness import SANITIZER, Client, encode, eventually
from ordeal import KEEPSAKES, KIB, MIB, assert_error, ordeal_fixture  # noqa: F401

MOST_ARGUMENTS = 2**20


def as_line(*words):
    return b" ".join(word if isinstance(word, bytes) else str(word).encode() for word in words) + b"\r\n"


both_framings = pytest.mark.parametrize("frame", [encode, as_line], ids=["resp", "line"])


def ask(client, request):
    """For replies that both framings write alike: a status or an error."""
    client.socket.sendall(request)
    return client.read()


def test_ten_thousand_connections(ordeal):
    count = 10_000
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    if hard_limit < count + 200:
        pytest.skip(f"a process may have only {hard_limit} descriptors here")
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    cache = ordeal()
    before = cache.memory()
    with contextlib.ExitStack() as stack:
        address = ("127.0.0.1", cache.daemon.port)
        crowd = []
        while len(crowd) < count - 1:
            # In groups that fit the listener's backlog. Half a request makes the daemon hold a buffer.
            group = [stack.enter_context(socket.create_connection(address, 30)) for _ in range(101)]
            for part in [b"PI", b"NG\n"]:
                for each in group:
                    each.sendall(part)
            assert {each.recv(16) for each in group} == {b"+PONG\r\n"}
            crowd += group
        assert cache.stat("clients") == count
        assert SANITIZER or cache.memory() - before < count * KIB
        assert_error(cache.connect().read(), "max_clients")
        cache.check()
    eventually(lambda: cache.stat("clients") == 1)


def test_max_clients(ordeal):
    cache = ordeal("--max-clients=3")
    seated = [cache.connect(), cache.connect()]
    assert [client.type("PING") for client in seated] == ["+PONG"] * 2
    for _ in range(5):
        extra = cache.connect()
        assert_error(extra.call("FLUSHALL"), "max number of clients", "max_clients")
        assert extra.is_closed()
    assert cache.stat("rejected_connections") == 5
    assert cache.log().count("max_clients (3)") == 1
    cache.check()
    seated[0].close()
    eventually(lambda: cache.stat("clients") == 2)


@both_framings
def test_key_length(ordeal, frame):
    client = ordeal().connect()
    key = b"k" * 64 * KIB
    assert ask(client, frame("SET", key, "v")) == "OK"
    for request in [("SET", key + b"k", "v"), ("GET", key + b"k"), ("MSET", "a", "v", key + b"k", "v")]:
        assert_error(ask(client, frame(*request)), "key", "64 KiB")
    assert client.call("MGET", key, "a") == [b"v", None]


@both_framings
@pytest.mark.parametrize("limit", [10 * KIB, MIB])
def test_value_size(ordeal, frame, limit):
    client = ordeal(f"--max-value-size={limit}").connect()
    value = b"v" * limit
    assert ask(client, frame("SET", "k", value)) == "OK"
    for request in [("SET", "k", value + b"w"), ("APPEND", "k", "w"), ("SETRANGE", "k", len(value), "w")]:
        assert_error(ask(client, frame(*request)), "max_value_size")
    assert client.call("GET", "k") == value


def test_the_default_value_size(ordeal):
    client = ordeal().connect()
    client.socket.sendall(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$%d\r\n" % (64 * MIB))
    for _ in range(1024):
        client.socket.sendall(b"v" * 64 * KIB)
    assert ask(client, b"\r\n") == "OK"
    assert client.call("GETRANGE", "k", 64 * MIB - 2, -1) == b"vv"
    assert_error(ask(client, b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$%d\r\n" % (64 * MIB + 1)), "max_value_size")


@both_framings
def test_argument_count(ordeal, frame):
    client = ordeal().connect()

    def exists(arguments):
        if frame is as_line:
            return b"EXISTS" + b" keepsake:1" * (arguments - 1) + b"\n"
        return b"*%d\r\n$6\r\nEXISTS\r\n" % arguments + b"$10\r\nkeepsake:1\r\n" * (arguments - 1)

    client.socket.sendall(exists(MOST_ARGUMENTS))
    assert int(client.read_line().lstrip(b":")) == MOST_ARGUMENTS - 1
    assert_error(ask(client, exists(MOST_ARGUMENTS + 1)), "arguments", str(MOST_ARGUMENTS))
    assert client.call("PING") == "PONG"


@both_framings
def test_request_size_before_auth(ordeal, frame):
    cache = ordeal(password="secret")

    def echo(request_bytes):
        framing_bytes = len(frame("ECHO", b"e" * 10_000)) - 10_000
        return frame("ECHO", b"e" * (request_bytes - framing_bytes))

    client = cache.connect()
    assert_error(ask(client, echo(16 * KIB)), "NOAUTH")
    assert_error(ask(client, echo(16 * KIB + 1)), "AUTH", "16 KiB")
    assert client.is_closed()

    client = cache.connect()
    assert ask(client, frame("AUTH", "secret") + frame("SET", "k", b"v" * 100 * KIB)) == "OK"
    assert client.read() == "OK"


@pytest.mark.parametrize(
    "start_of_request, named",
    [
        (b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$%d\r\n" % (MIB + 1), "max_value_size"),
        (b"SET k " + b"v" * (MIB + 1), "max_value_size"),
        (b"*%d\r\n" % (MOST_ARGUMENTS + 1), "arguments"),
    ],
    ids=["resp-value", "line-value", "count"],
)
def test_the_error_does_not_wait_for_the_rest(ordeal, start_of_request, named):
    assert_error(ask(ordeal("--max-value-size=1m").connect(), start_of_request), named)


def test_a_declared_length_takes_no_memory(ordeal):
    cache = ordeal()
    promises = [b"*2\r\n$4\r\nECHO\r\n$%d\r\nv" % (64 * MIB), b"*%d\r\n$3\r\nDEL\r\n" % MOST_ARGUMENTS]
    # Each worker's first allocation makes malloc reserve addresses for that thread.
    for client in [cache.connect() for _ in range(4)]:
        cache.check(client)
    before = cache.memory("VmSize")
    for promise in promises * 50:
        assert ask(cache.connect(), b"PING\n" + promise) == "PONG"
    assert cache.stat("client_bytes") < 100 * KIB
    assert SANITIZER or cache.memory("VmSize") - before < 4 * MIB


@both_framings
def test_a_request_larger_than_the_client_budget(ordeal, frame):
    client = ordeal("--max-client-buffers=4m", "--max-value-size=1m").connect()
    assert_error(ask(client, frame("MSET", *[b"w" * 100 * KIB] * 50)), "max_client_buffers")
    assert client.call("DBSIZE") == len(KEEPSAKES)


def test_a_reply_larger_than_the_client_budget(ordeal):
    cache = ordeal("--max-client-buffers=8m", "--max-value-size=1m", "--max-memory=4m")
    client = cache.connect()
    assert client.call("SET", "large", bytes(4 * KIB)) == "OK"
    assert_error(client.call("MGET", *["large"] * 5000), "max_client_buffers")
    assert client.pipeline([("MULTI",), *[("GET", "large")] * 5000])[-1] == "QUEUED"
    replies = client.call("EXEC")
    assert set(replies[:1500]) == {bytes(4 * KIB)} and len(replies) == 5000
    assert_error(replies[-1], "OOM", "max_client_buffers")
    assert SANITIZER or cache.memory("VmHWM") < (8 + 4 + 10) * MIB


def test_the_largest_holder_is_closed_when_the_budget_is_passed(ordeal):
    cache = ordeal("--max-client-buffers=16m", "--max-value-size=7m", "--max-memory=2m")

    def hold(length):
        client = cache.connect()
        assert client.pipeline([("MULTI",), ("ECHO", bytes(length))]) == ["OK", "QUEUED"]
        return client

    largest, others = hold(6 * MIB), []
    while not cache.stat("clients_closed_for_memory"):
        assert len(others) <= 10
        others.append(hold(MIB))
    assert len(others) > 4 and largest.is_closed()
    (line,) = [line for line in cache.log().splitlines() if "max_client_buffers" in line]
    assert "127.0.0.1:%d" % largest.socket.getsockname()[1] in line
    assert cache.stat("clients") == 1 + len(others)
    assert others[0].call("EXEC") == [bytes(MIB)]


@pytest.mark.parametrize("eviction", ["adaptive", "lru"])
def test_max_items_bounds_the_whole_cache(start, eviction):
    client = start("--max-items=1000", "--threads=4", "--eviction", eviction).connect()
    assert set(client.pipeline(("SET", n, n) for n in range(1000))) == {"OK"}
    assert (client.stats()["items"], client.stats()["evictions"]) == (1000, 0)
    assert client.call("SET", "one more", "v") == "OK"
    assert (client.stats()["items"], client.stats()["evictions"]) == (1000, 1)


def test_max_items_without_eviction(ordeal):
    cache = ordeal(f"--max-items={len(KEEPSAKES) + 1}", "--eviction=none")
    cache.check()
    assert_error(cache.connect().call("SET", "one more", "v"), "OOM", "max_items")


def test_max_memory_without_eviction(ordeal):
    cache = ordeal("--max-memory=4m", "--eviction=none", "--compression=off")
    client = cache.connect()
    replies = client.pipeline(("SET", n, bytes(KIB)) for n in range(4096))
    assert 2500 < replies.count("OK") == cache.stat("items") - len(KEEPSAKES)
    assert_error(replies[-1], "OOM", "max_memory")
    assert cache.stat("bytes") <= 4 * MIB
    assert client.call("DEL", *range(4096)) == replies.count("OK")


def test_an_item_that_could_never_fit_evicts_nothing(ordeal):
    client = ordeal("--max-memory=2m").connect()
    assert_error(client.call("SET", "keepsake:1", bytes(2 * MIB)), "max_memory")


@pytest.mark.parametrize("eviction", ["adaptive", "lru"])
def test_the_process_stays_within_max_memory_as_sizes_change(start, eviction):
    limit = 32 * MIB
    daemon = start(f"--max-memory={limit}", "--compression=off", "--eviction", eviction)
    with Client(daemon.port) as client:
        for phase, size in enumerate([200, 300 * KIB, 5 * KIB, MIB, 40 * KIB, 600]):
            count = limit * 5 // 4 // size
            request = b"*3\r\n$3\r\nSET\r\n$9\r\n%d:%%07d\r\n$%d\r\n%s\r\n" % (phase, size, b"v" * size)
            step = 1 + 64 * KIB // size
            for first in range(0, count, step):
                client.socket.sendall(b"".join(request % n for n in range(first, min(first + step, count))))
            assert set(client.replies.read(5 * count).splitlines()) == {b"+OK"}
            # Items that were read are kept, and so pin the memory of their size.
            client.call("TOUCH", *(b"%d:%07d" % (phase, n) for n in range(0, count, 40)))
            assert limit * 3 // 4 < client.stats()["bytes"] <= limit
    client_buffers = 3 * MIB
    assert SANITIZER or daemon.memory("VmHWM") < limit + 10 * MIB + client_buffers
