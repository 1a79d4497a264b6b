"""Rows of several groups that need 10M items. A fill takes most of their time, so they share it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import pauses
from databases import LARGE_KEYS, SMALL_DATABASE
from model import Experiment, Figure, Figures, Row, Trial
from rows_cpu import cpu_row, many_keys
from rows_proportion import ratio_row, scan_copy, scan_delete, small_walk
from servers import NAMES, REDIS_LIKE, Server, Setup, running
from traffic import Traffic, fill

MAYFLY = ("mayfly",)
RESP_SPEAKERS = (*REDIS_LIKE, "pogocache")

# mayfly holds about LARGE_KEYS items in this, and no server is offered over a seventh more than that.
FULL_LIMIT_MIB = 768
OVERFILL_KEYS_PER_MIB = 15_000

Measure = Callable[[Server], Figure]


@dataclass(frozen=True)
class Step:
    row: Row
    measure: Measure | None  # None is the pause during the fill itself
    servers: tuple[str, ...] = NAMES


def pause(name: str, title: str, measure: Measure | None, servers: tuple[str, ...] = NAMES) -> Step:
    return Step(Row(f"pause-{name}", "pauses", title, "ms"), measure, servers)


def overfill(server: Server, items: Traffic) -> None:
    """Stops once the server was offered a seventh more than it holds."""
    part = replace(items, keys=items.keys // 20)
    for first_key in range(0, items.keys, part.keys):
        fill(server, replace(part, first_key=first_key))
        if 7 * (first_key + part.keys) >= 8 * server.count_items():
            return


def after_one_fill(*steps: Step, setup: Setup = Setup(), full: bool = False) -> Experiment:
    """Steps that share a server. Only the last may take away much of what it holds."""

    def run(trial: Trial) -> Figures:
        wanted = [each for each in steps if each.row.name in trial.rows and trial.server in each.servers]
        if not wanted:
            return
        limit_mib = trial.scaled_limit_mib(FULL_LIMIT_MIB) if full else setup.limit_mib
        items = Traffic(keys=limit_mib * OVERFILL_KEYS_PER_MIB if full else trial.scaled(LARGE_KEYS))
        with running(trial, replace(setup, limit_mib=limit_mib)) as server:
            if wanted[0].measure:
                (overfill if full else fill)(server, items)
                pauses.settle(server)
            for step in wanted:
                if step.measure:
                    yield step.row.name, step.measure(server)
                else:
                    yield step.row.name, pauses.during(server, lambda: fill(server, items))

    return Experiment(tuple(step.row for step in steps), run)


EXPERIMENTS = (
    after_one_fill(
        pause("growth", "Growth from empty", None),
        Step(Row("pause-nothing", "pauses", "Nothing: the machine's noise", "ms", False), pauses.nothing),
        pause("dbsize", "DBSIZE in a loop", pauses.repeated("DBSIZE"), RESP_SPEAKERS),
        pause("info", "INFO in a loop", pauses.info),
        Step(cpu_row("keys-10m", "10M keys, depth 32"), many_keys),
        pause(
            "flush-small", "FLUSHDB of 2,000 more", partial(pauses.flush_database, SMALL_DATABASE), REDIS_LIKE
        ),
        pause("flush-large", "FLUSHDB beside 2,000 keys", partial(pauses.flush_database, 0), REDIS_LIKE),
    ),
    after_one_fill(
        Step(ratio_row("small-walk", "Walking 2,000 keys beside 10M"), small_walk, REDIS_LIKE),
        Step(ratio_row("scan-copy", "Copying in SCAN order, over shuffled"), scan_copy, REDIS_LIKE),
        # As many keys go as were copied. Pogocache copied none, and so has a sixteenth less to flush.
        Step(ratio_row("scan-delete", "Deleting in SCAN order, over shuffled"), scan_delete, RESP_SPEAKERS),
        pause("flushall", "FLUSHALL", pauses.flush_all),
        setup=Setup(limit_mib=4096),
    ),
    after_one_fill(
        pause("dashboard", "The dashboard's figures", pauses.dashboard, MAYFLY), setup=Setup(http=True)
    ),
    after_one_fill(
        pause("large-set", "A 60 MiB SET when full", partial(pauses.write_large_values, mib=60, writes=1)),
        pause("max-memory", "Lowering max_memory to an eighth", pauses.lower_max_memory, REDIS_LIKE),
        setup=Setup(largest_value_mib=64),
        full=True,
    ),
    after_one_fill(
        pause("load", "LOAD", pauses.load_snapshot, MAYFLY),
        pause("max-items", "Lowering max_items to an eighth", pauses.lower_max_items, MAYFLY),
        setup=Setup(persistent=True),
    ),
    after_one_fill(
        pause("journal", "20 MiB SETs with a journal", pauses.journal_large_values, REDIS_LIKE),
        setup=Setup(persistent=True, journal=True),
    ),
)
