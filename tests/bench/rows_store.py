"""mayfly's store alone, timed by store_bench.c.

An operation is lock, GET or SET, and unlock. Batches have 32 and are prefetched, as in the server. Two
threads do twice the work, and the speed-up is in operations a second. Two stores, which share nothing,
show what the machine allows.
"""

from __future__ import annotations

import json
import os
import statistics
import subprocess
from collections.abc import Iterator

from model import Experiment, Failure, Figure, Figures, Row, Trial, Unsupported

CASES = {
    "get-batched": "GET in batches",
    "set-batched": "SET in batches",
    "get-single": "GET singly",
    "set-single": "SET singly",
}


def rows() -> Iterator[Row]:
    for case, title in CASES.items():
        yield Row(f"store-{case}-1", "store", f"{title}, one thread", "ns/op")
        yield Row(f"store-{case}-speedup", "store", f"{title}, speed-up on two threads", "×")
        yield Row(f"store-{case}-apart", "store", f"{title}, with a store for each", "×")


def run(trial: Trial) -> Figures:
    if trial.server != "mayfly":
        raise Unsupported
    ended = subprocess.run(
        [str(trial.tools / "store_bench"), str(trial.scaled(1_000_000)), str(trial.scaled(4_000_000))],
        capture_output=True,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, trial.cpus),
    )
    if ended.returncode:
        raise Failure(ended.stderr.strip() or f"store_bench ended with status {ended.returncode}")
    cases: dict[str, list[list[float]]] = json.loads(ended.stdout)
    for case, turns in cases.items():
        yield f"store-{case}-1", Figure(statistics.median(turn[0] for turn in turns))
        for setup, name in enumerate(["speedup", "apart"][: len(turns[0]) - 1], start=1):
            speedups = [2 * turn[0] / turn[setup] for turn in turns]
            yield f"store-{case}-{name}", Figure(statistics.median(speedups))


EXPERIMENTS = (Experiment(tuple(rows()), run, noisy=True),)
