"""Runs clients of every kind against a full cache, and watches the daemon's memory."""

import argparse
import contextlib
import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Iterator

from collector import Collector, change_name
from dialects import DIALECTS, PATIENCE_SECONDS, Fault, Resp, require
from memory import MIB, RSS, Sample, check_memory, take_sample
from models import MODELS
from near_cache import NearCache
from visitor import Visitor

Client = Visitor | Collector | NearCache

VISITORS, COLLECTORS = 6, 2
MAX_MEMORY = 32 * MIB
SETTINGS = {"threads": 4, "max_memory": MAX_MEMORY, "sync": "immediate", "tracking_max_keys": 20}
REPORT_SECONDS = 30
FEWEST_SECONDS = 300  # a quarter for the cache to fill and malloc to settle

# Fields of STATS and INFO that must have been above 0, and that must never be.
MUST_HAPPEN = [
    *"evictions expirations compressions decompressions leases_granted saves aof_current_size".split(),
    *"cmdstat_exec cmdstat_eval cmdstat_evalsha evicted_scripts".split(),
    *"tracking_total_keys tracking_total_prefixes".split(),
    *(f"cmdstat_{name.decode().lower()}" for kind in MODELS for name in (kind.adding, kind.removing)),
]
MUST_NOT_HAPPEN = ["journal_abandoned", "save_failures", "clients_closed_for_memory"]

# What the clients must have checked.
MUST_BE_CHECKED = [
    *["fills", "changes in place", "invalidations", "restored strings", "restored collections"],
    *(f"{dialect.__name__} hits" for dialect in DIALECTS),
    *(change_name(kind, size) for kind in MODELS for size in ("small", "large")),
]


def free_ports() -> dict[str, int]:
    with contextlib.ExitStack() as stack:
        ports = {
            setting: stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            for setting in {dialect.port_setting for dialect in DIALECTS}
        }
    return ports


class Monitor:
    """Reads the daemon's figures, and keeps the highest of each."""

    def __init__(self, pid: int, connection: Resp) -> None:
        self.pid, self.connection = pid, connection
        self.latest: dict[str, int] = {}
        self.highest: Counter[str] = Counter()

    def sample(self) -> Sample:
        self.latest = self.connection.info() | self.connection.stats()
        self.highest |= Counter(self.latest)
        return take_sample(self.pid, self.latest)


@contextlib.contextmanager
def running_daemon(binary: str, ports: dict[str, int], flags: list[str]) -> Iterator[Monitor]:
    """Its warnings go to standard error."""
    own_flags = [f"--{name}={value}" for name, value in (ports | SETTINGS).items()]
    command = [binary, "--log-level=warning", *own_flags, *flags]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MAYFLY_")}
    with subprocess.Popen(command, env=environment) as process:
        try:
            with connect_when_up(process, ports["port"]) as connection:
                yield Monitor(process.pid, connection)
            process.terminate()
            require(process.wait(PATIENCE_SECONDS) == 0, ("the daemon's exit status", process.returncode))
        finally:
            process.kill()


def connect_when_up(process: "subprocess.Popen[bytes]", port: int) -> Resp:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(ConnectionRefusedError):
            connection = Resp(port)
            connection.stats()
            return connection
        time.sleep(0.05)
    raise Fault("the daemon did not start")


def soak(monitor: Monitor, clients: list[Client], seconds: int) -> list[Sample]:
    """Returns the daemon's memory, second by second."""
    stop = threading.Event()

    def keep_visiting(client: Client) -> None:
        while not stop.is_set():
            client.visit()

    samples: list[Sample] = []
    with ThreadPoolExecutor(len(clients)) as pool:
        futures = [pool.submit(keep_visiting, client) for client in clients]
        end = time.monotonic() + seconds
        try:
            while time.monotonic() < end and not wait(futures, 1, FIRST_EXCEPTION).done:
                samples.append(monitor.sample())
                if len(samples) % REPORT_SECONDS == 0:
                    left, items = end - time.monotonic(), monitor.latest["items"]
                    print(f"{left:5.0f} s left: {items:6} items, RSS {samples[-1][RSS] / MIB:.1f} MiB")
                    sys.stdout.flush()
        finally:
            stop.set()
    for future in futures:
        future.result()
    return samples


def sample_at_rest(monitor: Monitor) -> Sample:
    """Once the clients' connections are gone, and the workers have let their spare buffers go."""
    time.sleep(2)
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        sample, stats = monitor.sample(), monitor.latest
        if stats["clients"] == 1 and not stats["client_bytes"] and not stats["rdb_bgsave_in_progress"]:
            return sample
        require(time.monotonic() < deadline, ("connections or a save are left over", stats))
        time.sleep(0.1)


def count_lasting(monitor: Monitor) -> int:
    keyspace = monitor.connection.ask(b"INFO", b"keyspace")
    counts = re.findall(rb"keys=(\d+),expires=(\d+)", keyspace)
    return sum(int(keys) - int(expiring) for keys, expiring in counts)


def check_work(checked: Counter[str], highest: Counter[str]) -> None:
    print("The clients:", ", ".join(f"{count:,} {name}" for name, count in sorted(checked.items())))
    print("The daemon:", ", ".join(f"{name} {highest[name]:,}" for name in MUST_HAPPEN))
    missing = [name for name in MUST_HAPPEN if not highest[name]]
    missing += [name for name in MUST_BE_CHECKED if not checked[name]]
    require(not missing, ("the run proves too little, for these stayed at 0", missing))
    for name in MUST_NOT_HAPPEN:
        require(not highest[name], f"{name} reached {highest[name]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("seconds", type=int, help=f"{FEWEST_SECONDS} or more")
    parser.add_argument("flags", nargs=argparse.REMAINDER, help="for the daemon")
    arguments = parser.parse_args()
    if arguments.seconds < FEWEST_SECONDS:
        parser.error(f"it takes {FEWEST_SECONDS} seconds or more to tell whether memory grows")
    ports = free_ports()
    owners: list[Visitor | Collector] = [Visitor(number, ports) for number in range(VISITORS)]
    owners += [Collector(number, ports) for number in range(COLLECTORS)]
    clients: list[Client] = [*owners, NearCache(ports)]
    with tempfile.TemporaryDirectory(prefix="mayfly-soak-") as folder:
        flags = [f"--data-dir={folder}", *arguments.flags]
        with running_daemon(arguments.binary, ports, flags) as monitor:
            samples = soak(monitor, clients, arguments.seconds)
            at_rest = sample_at_rest(monitor)
            threads = len(os.listdir(f"/proc/{monitor.pid}/task"))
            lasting_before = count_lasting(monitor)
        with running_daemon(arguments.binary, ports, flags) as restarted:
            lasting_after = count_lasting(restarted)
            for owner in owners:
                owner.check_restored()
    print(f"Items with no deadline: {lasting_before:,} before the restart, and {lasting_after:,} after.")
    try:
        # The cache is full, and a load lays it out anew.
        require(lasting_after >= 0.9 * lasting_before, "the restart lost too many items")
        check_work(sum((client.counts for client in clients), Counter[str]()), monitor.highest)
    finally:
        check_memory(samples, at_rest, MAX_MEMORY, threads)
    print("passed")


if __name__ == "__main__":
    try:
        main()
    except Fault as fault:
        sys.exit(f"FAILED: {fault}")
