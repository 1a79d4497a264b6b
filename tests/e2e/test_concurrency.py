"""Many clients on four threads. Each sends pipelines, so that the threads really do overlap."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import Error

CLIENTS = 8
KEYS = [f"key:{number}" for number in range(12)]


@pytest.fixture
def daemon(start):
    return start("--threads=4")


def together(daemon, work):
    """Runs work(client, number) for each of the clients at once, and gives the results."""
    with ThreadPoolExecutor(CLIENTS) as pool:
        return list(pool.map(work, [daemon.connect() for _ in range(CLIENTS)], range(CLIENTS)))


def race(daemon, requests_of):
    """Sends each client's requests_of(number) a slice at a time. Gives all replies to each request."""
    clients = [daemon.connect() for _ in range(CLIENTS)]
    lines = [[" ".join(map(str, words)) + "\n" for words in requests_of(number)] for number in range(CLIENTS)]
    replies = []
    for first in range(0, len(lines[0]), 500):
        slices = [own[first : first + 500] for own in lines]
        for client, sent in zip(clients, ["".join(each).encode() for each in slices]):
            client.socket.sendall(sent)
        replies += [[client.read_line() for client in clients] for _ in slices[0]]
    return replies


def test_set_nx_has_one_winner_and_so_has_getdel(daemon):
    rounds = race(daemon, lambda number: (["SET", key, number, "NX"] for key in range(3000)))
    assert all(sorted(replies) == [b"+OK"] + [b"null"] * (CLIENTS - 1) for replies in rounds)
    taken = race(daemon, lambda _: (["GETDEL", key] for key in range(3000)))
    for stored, replies in zip(rounds, taken):
        assert sorted(replies) == [b'"%d"' % stored.index(b"+OK")] + [b"null"] * (CLIENTS - 1)


def test_msetnx_has_one_winner_whatever_the_order_of_its_keys(daemon):
    def requests_of(number):
        first, second = ("a", "b") if number % 2 else ("b", "a")
        return (["MSETNX", f"{first}{key}", number, f"{second}{key}", number] for key in range(2000))

    assert all(replies.count(b"1") == 1 for replies in race(daemon, requests_of))


def test_no_increment_is_lost(daemon):
    rounds = race(daemon, lambda _: [["INCR", "n"]] * 4000)
    assert sorted(int(reply) for replies in rounds for reply in replies) == list(range(1, 4000 * CLIENTS + 1))


def test_no_append_is_lost(daemon, client):
    race(daemon, lambda number: [["APPEND", "log", str(number) * 10]] * 2000)
    log = client.call("GET", "log")
    assert [log.count(b"%d" % number * 10) for number in range(CLIENTS)] == [2000] * CLIENTS


def test_watch_lets_no_update_be_lost(daemon, client):
    def add_100(client, _):
        added = 0
        while added < 100:
            _, value = client.pipeline([["WATCH", "n"], ["GET", "n"]])
            added += client.pipeline([["MULTI"], ["SET", "n", int(value) + 1], ["EXEC"]])[-1] is not None

    client.call("SET", "n", 0)
    together(daemon, add_100)
    assert client.call("GET", "n") == b"%d" % (100 * CLIENTS)


@pytest.mark.parametrize("writer", ["MSET", "EXEC"])
def test_mget_never_sees_half_of_a_write(daemon, writer):
    def requests_of(number):
        dice = random.Random(number)
        for step in range(150):
            pairs = [(key, f"{number}:{step}") for key in dice.sample(KEYS, len(KEYS))]
            if number % 2:
                yield from [["MGET", *KEYS]] * (len(KEYS) + 2)
            elif writer == "EXEC":
                yield from [["MULTI"], *(["SET", *pair] for pair in pairs), ["EXEC"]]
            else:
                yield from [["MSET", *(word for pair in pairs for word in pair)]] * (len(KEYS) + 1)
                yield ["DEL", *KEYS]

    views = {view for replies in race(daemon, requests_of) for view in replies[1::2]}
    assert len(views) > 1
    assert all(len(set(view[1:-1].split(b","))) == 1 for view in views)


def test_a_key_that_is_being_renamed_is_always_in_one_place(daemon, client):
    client.call("SET", "a", 1)
    moves = [["RENAME", "a", "b"], ["RENAME", "b", "a"]] * 1500
    rounds = race(daemon, lambda number: [["EXISTS", "a", "b"]] * len(moves) if number % 2 else moves)
    assert {count for replies in rounds for count in replies[1::2]} == {b"1"}


def test_none_holds_max_items_against_racing_msets(start):
    daemon = start("--threads=4", "--max-items=1001", "--eviction=none")

    def requests_of(number):
        return (["MSET", *(f"{number}:{step}:{part} v" for part in range(5))] for step in range(500))

    taken = sum(replies.count(b"+OK") for replies in race(daemon, requests_of))
    assert daemon.stats()["items"] == 5 * taken == 1000


MIXTURE = """
SET {a} {value}|SET {a} {value} 2ms GRACE 2ms|GET {a}|APPEND {a} {value}|MSET {a} 1 {b} {value} {c} 3
MGET {a} {b} {c}|DEL {a} {b}|RENAME {a} {b}|INCR {a}|PEXPIRE {a} 1|FETCH {a} WAIT 1ms LEASE 1ms|WATCH {a} {b}
SELECT {database}|KEYS *|SCAN 0|RANDOMKEY|DELPREFIX key:1|SWEEP|DBSIZE|FLUSHDB|STATS|INFO|CLIENT LIST|BGSAVE
CONFIG SET max_items {items}|CONFIG SET eviction {policy} max_memory {megabytes}mb|CONFIG GET *
CONFIG RESETSTAT|SLOWLOG GET 1|LASTSAVE
""".strip().replace("\n", "|").split("|")


def test_nothing_deadlocks(start, tmp_path):
    daemon = start("--threads=4", f"--data-dir={tmp_path}/data", "--slowlog-threshold=0")
    assert daemon.connect().call("EVENTS", "VALUES") == "OK"

    def work(client, number):
        dice = random.Random(number)

        def request():
            words = dict(zip("abc", dice.sample(KEYS, 3)), value="v" * dice.choice([1, 100, 40000]))
            words |= dict(database=dice.randrange(2), items=dice.choice([0, 5]))
            words |= dict(policy=dice.choice(["lru", "adaptive"]), megabytes=dice.choice([1, 64]))
            return dice.choice(MIXTURE).format(**words).split()

        for _ in range(40):
            requests = [request() for _ in range(12)] + [["MULTI"], request(), request(), ["EXEC"]]
            errors = {reply for reply in client.pipeline(requests) if isinstance(reply, Error)}
            assert all(error.startswith(("ERR no such key", "ERR value", "ERR WATCH")) for error in errors)

    together(daemon, work)


def test_contended_leases_fill_each_key_once(daemon, client):
    def remember_all(client, number):
        values, computed = [], 0
        for key in range(300):
            state, value, token = client.call("FETCH", key, "WAIT", "1h", "LEASE", "1h")
            while state == b"miss" and number % 2 and key % 3 == 0 and int(token, 16) % 2:
                assert client.call("RELEASE", key, token) == 1
                state, value, token = client.call("FETCH", key, "WAIT", "1h", "LEASE", "1h")
            if state == b"miss":
                value = b"by %d" % number
                computed += client.call("FILL", key, token, value)
            values.append(value)
        return values, computed

    values, computed = zip(*together(daemon, remember_all))
    assert sum(computed) == 300
    assert all(seen == client.call("MGET", *range(300)) for seen in values)
