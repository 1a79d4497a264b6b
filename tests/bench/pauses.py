"""How long one client's GET waits while another client has a large cache do something big.

Both are on the same worker. The figure is the slowest GET of the probe, which is the load generator on one
connection at depth 1. Each row is one run.
"""

from __future__ import annotations

import contextlib
import http.client
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from connection import encode
from databases import SMALL_DATABASE, SMALL_KEYS, expect_items, fill_small_database
from model import Failure, Figure
from servers import LOOPBACK, MIB, PATIENCE_SECONDS, REDIS_LIKE, Server
from traffic import Traffic, under_load

PROBE = Traffic(1000, write_percent=0, connections=1, depth=1, warm_up=200, duration_ms=10**7)
LOOP_MS = 2500
STILL_MS = 500


@dataclass
class Probe:
    """Made by `probing`."""

    worst_ms: float = 0


@contextlib.contextmanager
def probing(server: Server) -> Iterator[Probe]:
    """Lasts until the server has settled, so that work which is put off until after a reply counts too."""
    probe = Probe()
    with under_load(server, PROBE) as load:
        yield probe
        settle(server)
        probe.worst_ms = load.stop().worst_ns / 1e6


def settle(server: Server) -> None:
    """Waits until the item count and the memory in use stand still, and no file is being rewritten."""

    def progress() -> tuple[int, int] | None:
        if server.trial.server not in REDIS_LIKE:
            return server.count_items(), server.rss() // MIB
        state = server.info("persistence")
        if "1" in (state.get("rdb_bgsave_in_progress"), state.get("aof_rewrite_in_progress")):
            return None
        return server.count_items(), int(server.info("memory")["used_memory"]) // MIB

    deadline = time.monotonic() + PATIENCE_SECONDS
    before = None
    while (now := progress()) is None or now != before:
        if time.monotonic() > deadline:
            raise Failure(f"it was still busy after {PATIENCE_SECONDS} s")
        time.sleep(server.trial.scaled(STILL_MS) / 1000)
        before = now


def during(server: Server, cause: Callable[[], object]) -> Figure:
    with probing(server) as probe:
        cause()
    return Figure(probe.worst_ms)


def during_loop(server: Server, cause: Callable[[], object]) -> Figure:
    with probing(server) as probe:
        deadline = time.monotonic() + server.trial.scaled(LOOP_MS) / 1000
        while time.monotonic() < deadline:
            cause()
    return Figure(probe.worst_ms)


def nothing(server: Server) -> Figure:
    return during_loop(server, lambda: time.sleep(0.01))


def repeated(command: str) -> Callable[[Server], Figure]:
    def measure(server: Server) -> Figure:
        with server.connect() as connection:
            return during_loop(server, lambda: connection.call(command))

    return measure


def info(server: Server) -> Figure:
    if server.protocol == "memcached":
        return during_loop(server, server.count_items)  # which sends `stats`
    return repeated("INFO" if server.trial.server in REDIS_LIKE else "STATS")(server)


def dashboard(server: Server) -> Figure:
    with contextlib.closing(http.client.HTTPConnection(LOOPBACK, server.spare_port, PATIENCE_SECONDS)) as web:

        def poll() -> None:
            web.request("GET", "/api/stats")
            if b"database_items" not in web.getresponse().read():
                raise Failure("/api/stats gave no figures")

        return during_loop(server, poll)


def flush_database(flushed: int, server: Server) -> Figure:
    fill_small_database(server)
    held = {0: server.count_items(), SMALL_DATABASE: SMALL_KEYS}
    with server.connect(flushed) as connection:
        figure = during(server, lambda: connection.call("FLUSHDB", "ASYNC"))
    for database, items in (held | {flushed: 0}).items():
        expect_items(server, database, items)
    return figure


def flush_all(server: Server) -> Figure:
    request = b"flush_all\r\n" if server.protocol == "memcached" else encode("FLUSHALL", "ASYNC")
    with server.connect() as connection, probing(server) as probe:
        if (reply := connection.ask(request)) not in (b"OK", b"+OK"):
            raise Failure(f"the flush got {reply!r}")
    return Figure(probe.worst_ms)


def lower_limit(server: Server, setting: str, limit: int) -> Figure:
    held = server.count_items()
    figure = during(server, lambda: server.call("CONFIG", "SET", setting, str(limit)))
    if (left := server.count_items()) > held // 2:
        raise Failure(f"{left} of {held} items stayed under the lower limit")
    return figure


def lower_max_memory(server: Server) -> Figure:
    return lower_limit(server, "maxmemory", server.setup.limit_mib * MIB // 8)


def lower_max_items(server: Server) -> Figure:
    return lower_limit(server, "max_items", server.count_items() // 8 + 1)


def load_snapshot(server: Server) -> Figure:
    saved = server.count_items()
    server.call("SAVE")
    server.call("SET", "unsaved", "v")
    figure = during(server, lambda: server.call("LOAD"))
    expect_items(server, 0, saved)
    return figure


def write_large_values(server: Server, mib: int, writes: int) -> Figure:
    """The requests are made beforehand, since that work would keep the probe from its core."""
    value = os.urandom(server.trial.scaled(mib * MIB))
    requests = [
        b"set large:%d 0 0 %d\r\n%s\r\n" % (key, len(value), value)
        if server.protocol == "memcached"
        else encode("SET", f"large:{key}", value)
        for key in range(min(writes, 4))
    ]
    with server.connect() as connection, probing(server) as probe:
        replies = {connection.ask(requests[number % len(requests)]) for number in range(writes)}
    refusals = replies - {b"+OK", b"STORED"}
    if refusals and server.trial.server == "mayfly":
        raise Failure(f"a large SET got {min(refusals)!r}")
    return Figure(probe.worst_ms, note="it refused some writes" if refusals else "")


def journal_large_values(server: Server) -> Figure:
    if server.trial.server == "mayfly":
        server.call("SAVE")  # starts a new journal, whatever the fill did to the old one
    log = server.folder / "log"
    logged = log.stat().st_size
    figure = write_large_values(server, mib=20, writes=16)
    if b"abandoned" in log.read_bytes()[logged:]:
        return replace(figure, note="it abandoned its journal")
    return figure
