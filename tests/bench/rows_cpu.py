"""The server's CPU time for an operation, under many workloads, and its latency."""

from __future__ import annotations

import statistics
from dataclasses import replace

from databases import LARGE_KEYS
from model import Experiment, Figure, Figures, Row, Trial, Unsupported
from servers import MIB, Server, Setup, running
from traffic import HOUR_SECONDS, Traffic, approach_limit, fill, read_back, send, send_for, without_misses

RUN_MS = 500
TURN_MS = 250
SMALL = Traffic(keys=1_000_000)
UNPIPELINED = replace(SMALL, depth=1)


def cpu_row(name: str, title: str, group: str = "workloads") -> Row:
    return Row(name, group, title, "ns/op")


def turn_cpu(server: Server, traffic: Traffic, seed: int) -> Figure:
    return without_misses(send_for(server, replace(traffic, seed=seed), TURN_MS)).cpu_per_key()


def steady(workloads: dict[Row, Traffic], setup: Setup = Setup()) -> Experiment:
    """Rows that share a server and its keys, all of which fit."""

    def run(trial: Trial) -> Figures:
        if setup.threads > len(trial.cpus):
            raise Unsupported
        scaled = {row.name: replace(each, keys=trial.scaled(each.keys)) for row, each in workloads.items()}
        with running(trial, setup) as server:
            fill(server, next(iter(scaled.values())))
            names = [name for name in scaled if name in trial.rows]
            yield from server.in_turns(
                lambda seed: ((name, turn_cpu(server, scaled[name], seed)) for name in names)
            )

    return Experiment(tuple(workloads), run, alternates=True)


def evicting(trial: Trial) -> Figures:
    """SETs of new keys into a full cache."""
    setup = Setup(limit_mib=trial.scaled_limit_mib(64))
    step = Traffic(keys=setup.limit_mib * 200, value_bytes=100)
    more = replace(step, first_key=10**9, keys=setup.limit_mib * 4000)
    endless = replace(step, keys=2 * 10**6, order="sequential", write_percent=100)
    with running(trial, setup) as server:
        approach_limit(server, lambda number: fill(server, replace(step, first_key=number * step.keys)))
        fill(server, more)

        def measure(seed: int) -> Figures:
            yield "evicting", turn_cpu(server, replace(endless, first_key=seed * endless.keys), seed)

        yield from server.in_turns(measure)


def resizing(trial: Trial) -> Figures:
    """Each overwrite draws a new size. Memory is the RSS afterwards, over the key and value bytes held."""
    traffic = Traffic(keys=trial.scaled(200_000), value_bytes="16-1024", write_percent=100)
    with running(trial) as server:
        fill(server, traffic)
        yield "resizing", send(server, replace(traffic, requests=3 * traffic.keys)).cpu_per_key()
        rss = server.rss()
        yield "resizing-memory", Figure(rss / without_misses(read_back(server, traffic)).hit_bytes)


def spread_ttls(trial: Trial) -> Figures:
    traffic = Traffic(keys=trial.scaled(1_000_000), ttl_seconds=f"1-{HOUR_SECONDS}", write_percent=50)
    with running(trial) as server:
        fill(server, traffic)
        yield "spread-ttls", send_for(server, traffic, 1500).cpu_per_key()


def many_keys(server: Server) -> Figure:
    """The fill is too slow to repeat, so the rounds share a process."""
    traffic = replace(SMALL, keys=server.trial.scaled(LARGE_KEYS))
    rounds = [without_misses(send_for(server, traffic, RUN_MS)).cpu_per_key().value for _ in range(3)]
    return Figure(statistics.median(rounds))


def latency(trial: Trial) -> Figures:
    """An open loop: each request is timed from when it was due, so a stall counts in all that it delays."""
    if len(trial.cpus) < 2:
        raise Unsupported  # the client polls
    traffic = replace(UNPIPELINED, keys=trial.scaled(UNPIPELINED.keys), rate=20_000)
    with running(trial) as server:
        fill(server, traffic)

        def measure(seed: int) -> Figures:
            outcome = without_misses(send_for(server, replace(traffic, seed=seed), RUN_MS))
            yield "latency-p50", outcome.figure(outcome.p50_ns / 1000)
            yield "latency-p99", outcome.figure(outcome.p99_ns / 1000)

        yield from server.in_turns(measure)


def large_values(name: str, size: str, traffic: Traffic) -> Experiment:
    return steady({cpu_row(name, f"Values of {size}, depth {traffic.depth}"): traffic})


def mixed_sizes(name: str, title: str, traffic: Traffic) -> Experiment:
    """Every key is first overwritten twice or so, because a fresh fill has no gaps."""

    def run(trial: Trial) -> Figures:
        scaled = replace(traffic, keys=trial.scaled(traffic.keys))
        with running(trial) as server:
            fill(server, scaled)
            send(server, replace(scaled, write_percent=100, requests=2 * scaled.keys, seed=scaled.seed + 1))
            yield from server.in_turns(lambda seed: iter([(name, turn_cpu(server, scaled, seed))]))

    return Experiment((cpu_row(name, f"{title}, depth {traffic.depth}", "sizes"),), run, alternates=True)


EXPERIMENTS = (
    steady(
        {
            cpu_row("mixed-1", "90% GET, depth 1", "cpu"): UNPIPELINED,
            cpu_row("set-1", "All SET, depth 1", "cpu"): replace(UNPIPELINED, write_percent=100),
            cpu_row("one-client", "One client, depth 1", "cpu"): replace(UNPIPELINED, connections=1),
            cpu_row("eight-clients", "Eight clients, depth 1", "cpu"): replace(UNPIPELINED, connections=8),
            cpu_row("mixed-32", "90% GET, depth 32", "cpu"): SMALL,
            cpu_row("set-32", "All SET, depth 32", "cpu"): replace(SMALL, write_percent=100),
            Row("mget", "workloads", "MGET of 100 keys", "ns/key"): replace(
                UNPIPELINED, keys_per_read=100, write_percent=0
            ),
            cpu_row("connections", "1,000 connections, depth 1"): replace(UNPIPELINED, connections=1000),
        }
    ),
    Experiment(
        (
            Row("latency-p50", "latency", "Median", "µs"),
            Row("latency-p99", "latency", "99th percentile", "µs"),
        ),
        latency,
        alternates=True,
    ),
    mixed_sizes(
        "sizes-4k",
        "10 B to 4 KB, half SET",
        Traffic(keys=100_000, value_bytes="10-4000", write_percent=50, connections=16, depth=16),
    ),
    mixed_sizes("sizes-30k", "10 to 30 KB", Traffic(5000, value_bytes="10000-30000", connections=8, depth=1)),
    mixed_sizes(
        "sizes-300k", "100 to 300 KB", Traffic(500, value_bytes="100000-300000", connections=8, depth=1)
    ),
    large_values("values-1k", "1 KiB", Traffic(keys=100_000, value_bytes=1024, depth=16)),
    large_values("values-64k", "64 KiB", Traffic(keys=2000, value_bytes=64 << 10, depth=1, connections=16)),
    large_values("values-1m", "1 MiB", Traffic(keys=128, value_bytes=MIB, depth=1, connections=4)),
    Experiment((cpu_row("evicting", "Every SET evicts"),), evicting, alternates=True),
    Experiment(
        (
            cpu_row("resizing", "Overwrites that change size"),
            Row("resizing-memory", "memory", "Memory per payload byte after resizing", "bytes"),
        ),
        resizing,
        noisy=True,
    ),
    Experiment((cpu_row("spread-ttls", "Ttls from 1 s to 1 h"),), spread_ttls, noisy=True),
    # The server has both cores, and shares one with the client. Redis and Valkey keep one thread.
    steady(
        {cpu_row("hot-key", "One hot key, two threads"): Traffic(keys=1000, hot_percent=100)},
        Setup(threads=2),
    ),
    steady(
        {
            cpu_row("unix-1", "Unix socket, depth 1", "protocols"): UNPIPELINED,
            cpu_row("unix-32", "Unix socket, depth 32", "protocols"): SMALL,
        },
        Setup(unix_socket=True),
    ),
    # Peers get the same lines as inline commands, and answer in RESP.
    steady({cpu_row("line-32", "Line protocol, depth 32", "protocols"): SMALL}, Setup(protocol="line")),
    steady(
        {
            cpu_row("memcached-1", "memcached protocol, depth 1", "protocols"): UNPIPELINED,
            cpu_row("memcached-32", "memcached protocol, depth 32", "protocols"): SMALL,
        },
        Setup(protocol="memcached"),
    ),
)
