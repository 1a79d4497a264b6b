"""Whether time follows the job: its CPU time in awkward circumstances, over that in easy ones."""

from __future__ import annotations

import contextlib
import itertools
import random
import time
from collections.abc import Callable, Iterable, Iterator

from connection import Connection, Word, encode
from databases import SMALL_DATABASE, SMALL_KEYS, expect_items, fill_small_database
from model import Experiment, Failure, Figure, Figures, Row, Trial, Unsupported
from servers import REDIS_LIKE, Server, Setup, running
from traffic import Traffic, fill, send_for

RUN_MS = 300
KEYS_PER_COMMAND = 1000
REST_SECONDS = 0.005  # between commands, so that timers which shrink an index get their turn
COPY_DATABASE = 2
IDLE_CLIENTS = 1000
WATCHES_PER_CLIENT = 100
MOST_LEASES = 65_536
MEASURED_COMMANDS = 20_000


def ratio_row(name: str, title: str) -> Row:
    return Row(name, "proportion", title, "× CPU", is_contest=False)


def scan(connection: Connection) -> Iterator[bytes]:
    cursor = b"0"
    while True:
        cursor, *keys = connection.call("SCAN", cursor, "COUNT", KEYS_PER_COMMAND)
        yield from keys
        if cursor == b"0":
            return


def small_walk_ns(server: Server) -> float:
    """CPU time for a whole SCAN and a KEYS of the small database."""
    fill_small_database(server)
    with server.connect(SMALL_DATABASE) as connection:
        walks, cpu_before_ns = 0, server.cpu_ns()
        deadline = time.monotonic() + server.trial.scaled(RUN_MS) / 1000
        while not walks or time.monotonic() < deadline:
            if not len(set(scan(connection))) == len(connection.call("KEYS", "*")) == SMALL_KEYS:
                raise Failure("a walk did not list the keys of its database")
            walks += 1
        return (server.cpu_ns() - cpu_before_ns) / walks


def scan_order_over_shuffled(
    server: Server, database: int, keys: list[bytes], command: Callable[[list[bytes]], list[Word]]
) -> Figure:
    """One half of `keys` is shuffled, and the other stays in the order that SCAN gave."""

    def cpu_ns(half: list[bytes]) -> int:
        with server.connect(database) as connection:
            before_ns = server.cpu_ns()
            for first in range(0, len(half), KEYS_PER_COMMAND):
                connection.call(*command(half[first : first + KEYS_PER_COMMAND]))
                time.sleep(REST_SECONDS)
            return server.cpu_ns() - before_ns

    middle = len(keys) // 2
    shuffled_ns = cpu_ns(random.Random(1).sample(keys[:middle], middle))
    return Figure(cpu_ns(keys[middle:]) / shuffled_ns)


def set_each(keys: list[bytes]) -> list[Word]:
    return [b"MSET", *(word for key in keys for word in (key, b"v"))]


def small_walk(server: Server) -> Figure:
    with running(server.trial, server.setup) as empty:
        alone_ns = small_walk_ns(empty)
    return Figure(small_walk_ns(server) / alone_ns)


def scan_a_sixteenth(server: Server) -> list[bytes]:
    with server.connect() as connection:
        return list(dict.fromkeys(itertools.islice(scan(connection), server.count_items() // 16)))


def scan_copy(server: Server) -> Figure:
    keys = scan_a_sixteenth(server)
    figure = scan_order_over_shuffled(server, COPY_DATABASE, keys, set_each)
    expect_items(server, COPY_DATABASE, len(keys))
    return figure


def scan_delete(server: Server) -> Figure:
    held, keys = server.count_items(), scan_a_sixteenth(server)
    figure = scan_order_over_shuffled(server, 0, keys, lambda some: ["DEL", *some])
    expect_items(server, 0, held - len(keys))
    return figure


def beside_idle_clients(row: Row, commands: Callable[[int], list[list[Word]]]) -> Experiment:
    """Each idle client sends the `commands` for its number, and then nothing."""

    def run(trial: Trial) -> Figures:
        if trial.server not in REDIS_LIKE:
            raise Unsupported
        writes = Traffic(keys=trial.scaled(100_000), write_percent=100, connections=8)
        with running(trial) as server, contextlib.ExitStack() as idle_clients:
            server.call("CONFIG", "SET", "notify-keyspace-events", "KA")
            fill(server, writes)
            alone = send_for(server, writes, RUN_MS).cpu_per_key()
            for number in range(trial.scaled(IDLE_CLIENTS)):
                connection = idle_clients.enter_context(server.connect())
                for words in commands(number):
                    connection.call(*words)
            yield row.name, Figure(send_for(server, writes, RUN_MS).cpu_per_key().value / alone.value)

    return Experiment((row,), run, noisy=True)


def send_all(connection: Connection, commands: Iterable[list[Word]]) -> int:
    """Returns how many were refused."""
    refused, rest = 0, iter(commands)
    while batch := list(itertools.islice(rest, KEYS_PER_COMMAND)):
        connection.socket.sendall(b"".join(encode(*words) for words in batch))
        for _ in batch:
            try:
                connection.read()
            except Failure as failure:
                if "it answered" not in str(failure):
                    raise
                refused += 1
    return refused


def cpu_ns_for_each(server: Server, commands: list[list[Word]], are_refused: bool) -> float:
    with server.connect() as connection:
        before_ns = server.cpu_ns()
        if send_all(connection, commands) != are_refused * len(commands):
            raise Failure("it took what it should refuse" if are_refused else "it refused a command")
        return (server.cpu_ns() - before_ns) / len(commands)


def volatile_write_ns(trial: Trial, limit_mib: int) -> float:
    """A SET with a deadline, in a cache that is full of items that have none."""
    with running(trial, Setup(limit_mib=limit_mib)) as server, server.connect() as connection:
        connection.call("CONFIG", "SET", "maxmemory-policy", "volatile-lru")
        pairs = ([b"kept:%d" % number, b"v" * 90] for number in itertools.count())
        while not send_all(connection, [["MSET", *itertools.chain(*itertools.islice(pairs, 500))]]):
            pass
        writes: list[list[Word]] = [["SET", n, b"v" * 90, "EX", 100] for n in range(MEASURED_COMMANDS * 6)]
        send_all(connection, writes[MEASURED_COMMANDS:])
        return cpu_ns_for_each(server, writes[:MEASURED_COMMANDS], are_refused=False)


def volatile_write(trial: Trial) -> Figures:
    if trial.server != "mayfly":
        raise Unsupported
    large_ns = volatile_write_ns(trial, trial.scaled_limit_mib(160))
    yield "volatile-write", Figure(large_ns / volatile_write_ns(trial, 16))


def refused_lease(trial: Trial) -> Figures:
    if trial.server != "mayfly":
        raise Unsupported
    fetches: list[list[Word]] = [["FETCH", key] for key in range(MOST_LEASES + MEASURED_COMMANDS)]
    with running(trial) as server:
        granted_ns = cpu_ns_for_each(server, fetches[:MOST_LEASES], are_refused=False)
        refused_ns = cpu_ns_for_each(server, fetches[MOST_LEASES:], are_refused=True)
    yield "refused-lease", Figure(refused_ns / granted_ns)


EXPERIMENTS = (
    Experiment(
        (ratio_row("volatile-write", "Volatile SET at 160 MiB, over 16"),), volatile_write, noisy=True
    ),
    Experiment((ratio_row("refused-lease", "Refused lease, over granted"),), refused_lease, noisy=True),
    beside_idle_clients(
        ratio_row("idle-subscribers", "SET beside 1,000 idle subscribers"),
        lambda number: [["SUBSCRIBE", "announcements"], ["SUBSCRIBE", f"__keyspace@0__:idle:{number}"]],
    ),
    beside_idle_clients(
        ratio_row("idle-patterns", "SET beside 1,000 idle patterns"),
        lambda number: [["PSUBSCRIBE", f"__keyspace@0__:idle:{number}:*"]],
    ),
    beside_idle_clients(
        ratio_row("idle-suffixes", "SET beside 1,000 idle patterns that start with *"),
        lambda number: [["PSUBSCRIBE", f"*:user:{number}"]],
    ),
    beside_idle_clients(
        ratio_row("idle-watches", "SET beside 100,000 idle watches"),
        lambda number: [["WATCH", *(f"idle:{number}:{key}" for key in range(WATCHES_PER_CLIENT))]],
    ),
)
