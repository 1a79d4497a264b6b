"""What subscribers and near caches may cost in memory, and how they learn of what there was no room for."""

import json

import pytest
from harness import SANITIZER, Error, eventually

MIB = 1 << 20
BUDGET = 8 * MIB
NO_ROOM = "OOM these subscriptions do not fit in max_client_buffers"


@pytest.fixture
def daemon(start):
    limits = ["--max-memory=8m", f"--max-client-buffers={BUDGET}", "--max-value-size=2m"]
    return start(*limits, "--eviction=lru", "--script-timeout=30s")


def tracker(daemon, *options):
    reader = daemon.connect()
    assert reader.pipeline([["HELLO", 3], ["CLIENT", "TRACKING", "ON", *options]])[1] == "OK"
    return reader


def figure(client, name):
    return int(client.call("INFO").split(f"{name}:".encode())[1].split()[0])


def assert_within_limits(daemon):
    """Items, the clients' budget, the table of tracked keys, and the program."""
    assert SANITIZER or daemon.memory("VmHWM") < 8 * MIB + BUDGET + BUDGET // 4 + 14 * MIB


def run_loop(client, count, body, *arguments):
    assert client.call("EVAL", f"for i = 1, {count} do {body} end return 1", 0, *arguments) == 1


def read_until_closed(listener):
    with pytest.raises(ConnectionError):
        while True:
            listener.read()


@pytest.mark.parametrize("size", [MIB, 7000])
def test_values_that_one_script_evicts_do_not_pile_up(daemon, client, size):
    count = 32 * MIB // size
    assert client.call("CONFIG", "SET", "compression", "off", "max_memory", "64m", "max_items", count) == "OK"
    write = "redis.call('SET', ARGV[1] .. i, ARGV[2])"
    run_loop(client, count, write, "old", b"v" * size)
    before = daemon.memory("VmHWM")
    listener, bystander = daemon.connect(), daemon.connect()
    assert listener.call("EVENTS", "TYPES", "evict", "VALUES") == "OK"
    assert bystander.call("EVENTS", "MATCH", "old*:other", "VALUES") == "OK"
    run_loop(client, count, write, "new", b"v" * size)
    assert SANITIZER or daemon.memory("VmHWM") - before < BUDGET + 6 * MIB
    evicted, heard, lost = client.stats()["evictions"], 0, 0
    while heard + lost < evicted:
        event = listener.read()
        assert event[1] == b"lost" or event[-1] == b"v" * size
        heard += event[1] == b"evict"
        lost += event[3] if event[1] == b"lost" else 0
    assert heard > 0 and heard + lost == evicted == count
    assert bystander.call("PING") == "PONG"


def test_keys_that_one_script_changes_do_not_pile_up(daemon, client):
    listener, near_cache = daemon.connect(), tracker(daemon, "BCAST")
    assert listener.type("EVENTS TYPES set") == "+OK"
    run_loop(client, 10_000, "redis.call('SET', ARGV[1], i)", "k" * 4000)
    assert_within_limits(daemon)
    told = 0
    while told < 10_000:
        told += json.loads(listener.read_line()).get("count", 1)
    assert told == 10_000
    listener.close()
    read_until_closed(near_cache)
    eventually(lambda: client.stats()["client_bytes"] == 0)


def test_messages_of_one_script_do_not_pile_up(daemon, client):
    listener = daemon.connect()
    listener.call("SUBSCRIBE", "news")
    run_loop(client, 200, "redis.call('PUBLISH', 'news', ARGV[1])", b"m" * (MIB // 2))
    assert_within_limits(daemon)
    read_until_closed(listener)
    assert "no room for more messages" in daemon.log()


def test_subscriptions_leave_room_for_other_clients(daemon, client):
    hog, number = daemon.connect(), 0
    while not isinstance(reply := hog.call("SUBSCRIBE", f"{number}:" + "c" * 10_000), Error):
        number += 1
    assert reply == NO_ROOM and number > 150
    assert client.call("PUBLISH", "0:" + "c" * 10_000, b"m" * 100_000) == 1
    assert hog.read()[2] == b"m" * 100_000


NAMES = [f"{number}:" + "n" * 10_000 for number in range(300)]


@pytest.mark.parametrize(
    "words",
    [
        ["SUBSCRIBE", *NAMES],
        ["PSUBSCRIBE", *NAMES],
        ["CLIENT", "TRACKING", "ON", "BCAST", *(word for name in NAMES for word in ("PREFIX", name))],
        ["EVENTS", "MATCH", "n" * MIB],
    ],
    ids=lambda words: words[0],
)
def test_subscriptions_that_cannot_fit_are_refused_whole(daemon, client, words):
    assert client.call(*words) == NO_ROOM
    assert client.call("SET", "k", 1) == "OK"
    figures = ["pubsub_channels", "pubsub_patterns", "tracking_clients"]
    assert [figure(client, name) for name in figures] == [0, 0, 0]


def read_keys(reader, numbers):
    """Returns the keys that were invalidated meanwhile."""
    invalidated = set()
    for start in range(0, len(numbers), 1000):
        reader.send("EXISTS", *numbers[start : start + 1000])
        reader.send("PING")
        invalidated |= {int(push[1][0]) for push in iter(reader.read, "PONG") if isinstance(push, list)}
    return invalidated


def test_the_table_of_tracked_keys_takes_a_quarter_of_the_budget_in_all(daemon, client):
    reader = tracker(daemon)
    before = daemon.memory()
    invalidated = read_keys(reader, range(40_000))
    assert SANITIZER or daemon.memory() - before < BUDGET // 4 + 2 * MIB
    assert 10_000 < figure(client, "tracking_total_keys") == 40_000 - len(invalidated) < 20_000


@pytest.mark.parametrize("first_limit", [1, 1_000_000])
def test_tracked_keys_stay_tracked_when_the_limits_change(daemon, client, first_limit):
    client.call("CONFIG", "SET", "tracking_max_keys", first_limit)
    reader = tracker(daemon)
    client.call("CONFIG", "SET", "tracking_max_keys", 0)
    assert read_keys(reader, range(2000)) == set()
    assert client.call("CONFIG", "SET", "tracking_max_keys", 1999) == "OK"
    # The timer resizes the table, and drops the key that is now too many.
    assert reader.read() == [b"invalidate", [b"0"]]
    client.pipeline([["SET", number, 1] for number in range(2000)])
    assert [int(reader.read()[1][0]) for _ in range(1999)] == list(range(1, 2000))


def test_a_stalled_subscriber_is_closed_before_one_that_keeps_up(daemon, client):
    stalled, listener = daemon.connect(), daemon.connect()
    stalled.call("SUBSCRIBE", "ignored")
    listener.call("SUBSCRIBE", "news")
    burst = [["MULTI"], *[["PUBLISH", "news", b"n" * 100_000]] * 4, ["EXEC"]]
    while client.call("PUBLISH", "ignored", b"i" * 100_000):
        assert client.pipeline(burst)[-1] == [1] * 4
        assert [listener.read()[2] for _ in range(4)] == [b"n" * 100_000] * 4
    assert figure(client, "evicted_clients") == 1


def test_a_large_message_waits_for_room_and_closes_no_subscriber(start):
    daemon = start("--max-client-buffers=16mb", "--max-value-size=8mb")
    holder, listener, publisher, watcher = (daemon.connect() for _ in range(4))
    listener.call("SUBSCRIBE", "news")
    holder.call("MULTI")
    assert [holder.call("SET", number, b"v" * (1 << 20)) for number in range(9)] == ["QUEUED"] * 9
    message = b"m" * (4 << 20)
    publisher.send("PUBLISH", "news", message)
    eventually(lambda: b"cmd=publish" in watcher.call("CLIENT", "LIST"))
    holder.call("DISCARD")
    assert publisher.read() == 1 and listener.read() == [b"message", b"news", message]
