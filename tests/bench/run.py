"""Measures mayfly beside the peers that are on PATH, and prints a Markdown table."""

from __future__ import annotations

import argparse
import contextlib
import fnmatch
import itertools
import math
import os
import platform
import re
import resource
import signal
import sys
import textwrap
import time
from collections.abc import Generator
from dataclasses import replace
from pathlib import Path

import chart
import publish
import servers
import table
from catalog import EXPERIMENTS, ROWS
from model import Experiment, Failure, Trial, Unsupported
from results import Cell, Cells, Results, short_name

PROJECT = Path(__file__).resolve().parents[2]
DOCS_CHART = PROJECT / "docs" / "benchmark.svg"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="groups, rows, or patterns such as 'save-*' (default: all)")
    add("--list", action="store_true", help="name the groups and rows")
    add("--servers", metavar="A,B", help="of " + ", ".join(map(short_name, servers.NAMES)))
    add("--rounds", type=int, default=3, help="for noisy rows (default: 3)")
    add("--scale", type=float, default=1.0, help="multiply key counts, limits and durations by this")
    add("--update", action="store_true", help="replace the chosen rows in results.json, and keep the others")
    add("--redraw", action="store_true", help="measure nothing; make the table and chart from results.json")
    add("--docs", action="store_true", help="also rewrite the chart and the tables in docs and README.md")
    add("--builds", metavar="A=VERSION,B=VERSION", help="name the builds that do not print their version")
    add("--output", type=Path, default=Path("build/bench"), metavar="DIR", help="(default: build/bench)")
    add("--tools", type=Path, default=Path("build/bench"), metavar="DIR", help="holds load and store_bench")
    arguments = parser.parse_args()
    if arguments.rounds < 1 or not 0 < arguments.scale < math.inf:
        parser.error("--rounds and --scale must be above 0")
    narrowed = bool(arguments.names or arguments.servers or arguments.scale != 1)
    arguments.partial = narrowed and not (arguments.update or arguments.redraw)
    if arguments.docs and narrowed and not arguments.update:
        parser.error("--docs takes a whole run; to change some of its rows, add --update")
    return arguments


def choose_rows(patterns: list[str]) -> frozenset[str]:
    chosen: set[str] = set()
    for pattern in patterns or ["*"]:
        matches = {row.name for row in ROWS if row.group == pattern or fnmatch.fnmatch(row.name, pattern)}
        if not matches:
            raise SystemExit(f"no group or row is named '{pattern}'; --list names them")
        chosen |= matches
    return frozenset(chosen)


def choose_programs(names: str | None) -> dict[str, str]:
    found = {name: program for name in servers.NAMES if (program := servers.find_program(name))}
    wanted = {short_name(name) for name in (names.split(",") if names else ["mayfly", *found])}
    if missing := wanted - set(map(short_name, found)):
        where = "mayfly is $MAYFLY or build/mayfly, and peers are looked for on PATH"
        raise SystemExit(f"not found: {', '.join(sorted(missing))} ({where})")
    return {name: program for name, program in found.items() if short_name(name) in wanted}


def name_builds(versions: dict[str, str], arguments: argparse.Namespace) -> dict[str, str]:
    named = dict(versions)
    by_short_name = {short_name(name): name for name in versions}
    for pair in arguments.builds.split(",") if arguments.builds else []:
        name, _, version = pair.partition("=")
        if short_name(name) not in by_short_name or not version:
            raise SystemExit(f"--builds takes NAME=VERSION for {', '.join(by_short_name)}, not '{pair}'")
        named[by_short_name[short_name(name)]] = version
    unknown = [short_name(name) for name, version in named.items() if version == servers.UNKNOWN_VERSION]
    if unknown and arguments.docs:
        raise SystemExit(f"--docs needs --builds to name the version of {' and '.join(unknown)}")
    return named


def describe_machine() -> str:
    model = re.search(r"^model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    return (
        f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} CPUs, "
        f"{memory_gib:.0f} GiB, Linux {platform.release().partition('-')[0]}"
    )


def claim_cpus() -> tuple[int, ...]:
    """Picks the server's CPU and the client's, on different cores if it can, and moves to the client's."""
    first, *others = sorted(os.sched_getaffinity(0))

    def core(cpu: int) -> str:
        siblings = Path(f"/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list")
        return siblings.read_text() if siblings.exists() else str(cpu)

    cpus = (first, *sorted(others, key=lambda cpu: core(cpu) == core(first))[:1])
    os.sched_setaffinity(0, cpus[-1:])
    return cpus


def record(experiment: Experiment, trial: Trial, rows: dict[str, Cells]) -> Generator[None, None, None]:
    """Pauses after each figure."""
    unfinished = set(trial.rows)
    try:
        for name, figure in experiment.run(trial):
            if name in trial.rows:
                rows[name][trial.server].rounds.append(figure)
            if not experiment.alternates:
                unfinished.discard(name)
            yield
    except Unsupported:
        pass
    except (Failure, OSError) as error:
        for name in unfinished:
            rows[name][trial.server].failure = str(error)


def run_experiment(experiment: Experiment, trials: list[Trial]) -> dict[str, Cells]:
    rows = {name: {trial.server: Cell() for trial in trials} for name in trials[0].rows}
    for number in range(trials[0].rounds if experiment.noisy else 1):
        first = number % len(trials)  # so that no server always follows the same other one into a round
        with contextlib.ExitStack() as stack:
            parts = [
                stack.enter_context(contextlib.closing(record(experiment, trial, rows)))
                for trial in trials[first:] + trials[:first]
            ]
            list(itertools.zip_longest(*parts) if experiment.alternates else itertools.chain(*parts))
    return rows


def measure(arguments: argparse.Namespace, chosen: frozenset[str], path: Path) -> Results:
    programs = choose_programs(arguments.servers)
    versions = {name: servers.read_version(program) for name, program in programs.items()}
    results = Results(describe_machine(), name_builds(versions, arguments), arguments.scale)
    if arguments.update:
        earlier = Results.load(path)
        if replace(earlier, rows={}) != results:
            raise SystemExit(f"cannot update {path}: it is from another machine, scale or set of servers")
        results = earlier

    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 1 << 16), most_files))
    cpus, tools = claim_cpus(), arguments.tools.resolve()
    for experiment in EXPERIMENTS:
        if names := [row.name for row in experiment.rows if row.name in chosen]:
            print(textwrap.shorten(", ".join(names), 72), end=": ", file=sys.stderr, flush=True)
            start = time.monotonic()
            trials = [
                Trial(name, program, frozenset(names), tools, cpus, arguments.scale, arguments.rounds)
                for name, program in programs.items()
            ]
            results.rows |= run_experiment(experiment, trials)
            results.save(path)
            print(f"{time.monotonic() - start:.0f} s", file=sys.stderr)
    return results


def report(results: Results, path: Path, to_docs: bool) -> None:
    markdown = table.render(results)
    print(markdown, end="")
    path.with_suffix(".md").write_text(markdown)
    if to_docs:
        publish.write_tables(results, PROJECT)
    drawing = chart.render(results)
    if not drawing:
        path.with_suffix(".svg").unlink(missing_ok=True)
        print("No chart: no row has figures of both mayfly and a peer.", file=sys.stderr)
        return
    for target in [path.with_suffix(".svg")] + [DOCS_CHART] * to_docs:
        target.write_text(drawing)
        print(f"Chart: {target}", file=sys.stderr)


def main() -> int:
    arguments = parse_arguments()
    chosen = choose_rows(arguments.names)
    if arguments.list:
        for row in ROWS:
            if row.name in chosen:
                print(f"{row.group:13}{row.name:27}{row.title}")
        return 0
    # As an exception, so that the servers are stopped on the way out.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))

    # A quick look at a few rows must not overwrite a whole run.
    path = arguments.output / ("partial.json" if arguments.partial else "results.json")
    results = Results.load(path) if arguments.redraw else measure(arguments, chosen, path)
    results.versions = name_builds(results.versions, arguments)
    report(results, path, arguments.docs)
    return int(any(cells.get("mayfly", Cell()).failure for cells in results.rows.values()))


if __name__ == "__main__":
    sys.exit(main())
