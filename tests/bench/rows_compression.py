"""What compression gains and costs, on values that compress.

The values are made-up JSON: product records with words, numbers and a random checksum.
"""

from __future__ import annotations

from dataclasses import replace

from model import Experiment, Failure, Figure, Figures, Row, Trial, Unsupported
from servers import MIB, Setup, running
from traffic import Traffic, approach_limit, fill, read_back, send

RECORDS = Traffic(
    keys=0, order="zipf", values="records", value_bytes=900, ttl_seconds=0, write_percent=0, fill_misses=True
)


def look_aside(name: str, title: str, compresses: bool) -> Experiment:
    """Clients read by Zipf's law and store what they missed. The CPU for a read includes those stores.

    The peers have no such setting, so they run only beside mayfly's default."""
    misses = Row(f"{name}-misses", "compression", f"{title}: misses", "% missed")
    cpu = Row(f"{name}-cpu", "compression", f"{title}: CPU at depth 1", "ns/read")

    def run(trial: Trial) -> Figures:
        if not compresses and trial.server != "mayfly":
            raise Unsupported
        setup = Setup(limit_mib=trial.scaled_limit_mib(32), compresses=compresses)
        trace = replace(RECORDS, keys=setup.limit_mib * 8000, depth=1)
        step = replace(trace, requests=trace.keys // 100, connections=8, depth=4)
        with running(trial, setup) as server:
            approach_limit(server, lambda number: send(server, replace(step, seed=trace.seed + 1 + number)))
            send(server, replace(step, keys_per_read=4, requests=3 * trace.keys, seed=0))

            def measure(seed: int) -> Figures:
                outcome = send(server, replace(trace, seed=seed, warm_up=1000, requests=trial.scaled(50_000)))
                reads = outcome.hits + outcome.misses
                yield misses.name, outcome.figure(100 * outcome.misses / reads)
                yield cpu.name, Figure(outcome.server_cpu_ns / reads)

            yield from server.in_turns(measure)

    return Experiment((misses, cpu), run, alternates=True)


def held(trial: Trial) -> Figures:
    """Offers eight times the limit in documents of mixed sizes, and counts the bytes read back."""
    setup = Setup(limit_mib=trial.scaled_limit_mib(64))
    documents = replace(RECORDS, keys=setup.limit_mib * 4000, value_bytes="200-4000")
    step = replace(documents, keys=documents.keys // 400)
    with running(trial, setup) as server:
        approach_limit(server, lambda number: fill(server, replace(step, first_key=number * step.keys)))
        outcome = fill(server, documents)
        memory = max(server.rss(), setup.limit_mib * MIB)
        if not (payload := read_back(server, documents).hit_bytes):
            raise Failure("it held no documents")
    yield "json-held", outcome.figure(memory / payload)


EXPERIMENTS = (
    Experiment((Row("json-held", "compression", "Memory per byte of JSON when full", "bytes"),), held),
    look_aside("json", "Zipf over JSON", compresses=True),
    look_aside("json-off", "The same with compression off", compresses=False),
)
