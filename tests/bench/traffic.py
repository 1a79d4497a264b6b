"""Runs the load generator against a server."""

from __future__ import annotations

import contextlib
import itertools
import json
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace

from model import Failure, Figure
from servers import MIB, Server

KEY_BYTES = 20
HOUR_SECONDS = 3600
BATCH_BYTES = 32 << 10


@dataclass(frozen=True)
class Traffic:
    """The load generator's options, under their own names. None leaves one out."""

    keys: int
    first_key: int = 0
    order: str = "random"
    hot_percent: int = 0
    write_percent: int = 10
    keys_per_read: int = 1
    values: str = "noise"
    value_bytes: int | str = 32
    ttl_seconds: int | str = HOUR_SECONDS
    fill_misses: bool = False
    connections: int = 50
    depth: int = 32
    rate: int | None = None
    seed: int = 1
    warm_up: int = 0
    requests: int | None = None
    duration_ms: int | None = None

    def flags(self) -> Iterator[str]:
        for name, value in asdict(self).items():
            if value is not None and value is not False:
                yield "--" + name.replace("_", "-")
                if value is not True:
                    yield str(value)


@dataclass(frozen=True)
class Outcome:
    requests: int
    hits: int
    misses: int
    hit_bytes: int
    stored: int
    refused: int
    elapsed_ns: int
    server_cpu_ns: int
    p50_ns: int
    p99_ns: int
    p999_ns: int
    worst_ns: int

    def figure(self, value: float) -> Figure:
        """A refused write is cheap, so a figure that had some says so."""
        return Figure(value, note="it refused some writes" if self.refused else "")

    def cpu_per_key(self) -> Figure:
        return self.figure(self.server_cpu_ns / (self.hits + self.misses + self.stored + self.refused))


class Load:
    """Made by `under_load`."""

    def __init__(self, server: Server, process: subprocess.Popen[str]) -> None:
        self.server, self.process = server, process

    def wait(self) -> Outcome:
        assert self.process.stdout
        printed = self.process.stdout.read()
        if self.process.wait():
            raise Failure(printed.strip() or f"load ended with status {self.process.returncode}")
        outcome = Outcome(**json.loads(printed))
        if outcome.refused and self.server.trial.server == "mayfly":
            raise Failure(f"it refused {outcome.refused} writes")
        return outcome

    def stop(self) -> Outcome:
        self.process.send_signal(signal.SIGINT)
        return self.wait()


@contextlib.contextmanager
def under_load(server: Server, traffic: Traffic) -> Iterator[Load]:
    """The block is entered when the warm-up is over."""
    address = ["--socket", server.socket_path] if server.setup.unix_socket else ["--port", str(server.port)]
    command = [str(server.trial.tools / "load"), *address, "--protocol", server.protocol]
    command += ["--server-pid", str(server.process.pid), *traffic.flags()]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
    ) as process:
        try:
            assert process.stdout
            if (first_line := process.stdout.readline().strip()) != "measuring":
                raise Failure(first_line or "load ended early")
            yield Load(server, process)
        finally:
            process.kill()


def send(server: Server, traffic: Traffic) -> Outcome:
    with under_load(server, traffic) as load:
        return load.wait()


def each_key_once(traffic: Traffic, write_percent: int) -> Traffic:
    """As fast as it goes, in batches too small to swell the server's buffers."""
    largest = int(str(traffic.value_bytes).rpartition("-")[2])
    return Traffic(
        keys=traffic.keys,
        first_key=traffic.first_key,
        values=traffic.values,
        value_bytes=traffic.value_bytes,
        ttl_seconds=traffic.ttl_seconds,
        order="sequential",
        write_percent=write_percent,
        connections=4,
        depth=max(1, min(128, BATCH_BYTES // largest)),
        requests=traffic.keys,
    )


def fill(server: Server, traffic: Traffic) -> Outcome:
    """Writes every key that the traffic uses."""
    return send(server, each_key_once(traffic, write_percent=100))


def read_back(server: Server, traffic: Traffic) -> Outcome:
    return send(server, each_key_once(traffic, write_percent=0))


def approach_limit(server: Server, step: Callable[[int], Outcome]) -> None:
    """Takes numbered steps, each of which stores a little, until the server is at its memory limit.

    Then it pauses. A server that looks at its memory once a second would otherwise be far past the limit
    before it evicts anything."""
    items = 0
    for number in itertools.count():
        stored = step(number).stored
        items_before, items = items, server.count_items()
        if server.rss() > server.setup.limit_mib * MIB or items - items_before <= stored // 2:
            break
    time.sleep(server.trial.scaled(1200) / 1000)


def send_for(server: Server, traffic: Traffic, duration_ms: int) -> Outcome:
    """After a warm-up that gives every connection a few batches, so that accepting them is not measured."""
    warm_up = 4 * traffic.connections * traffic.depth
    return send(server, replace(traffic, warm_up=warm_up, duration_ms=server.trial.scaled(duration_ms)))


def without_misses(outcome: Outcome) -> Outcome:
    if outcome.misses:
        raise Failure(f"{outcome.misses} reads missed keys that it had room for")
    return outcome
