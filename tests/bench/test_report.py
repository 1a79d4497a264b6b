"""From figures to the table and the chart, and from the command line to figures."""

import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path
from xml.etree import ElementTree

import chart
import publish
import pytest
import run
import servers
import table
from catalog import ROWS
from model import Experiment, Failure, Figure, Trial
from results import Cell, Results


def cell(*values, **details):
    return Cell([Figure(value, **details) for value in values])


def sample():
    names = ("mayfly", "redis-server", "memcached")
    rows = {
        "mixed-32": (cell(900, 200, 250), cell(500), cell(1000)),
        "overhead": (cell(40), cell(80), cell(20, note="it refused some writes")),
        "expiry": (cell(100), cell(8000, at_least=True), Cell()),
        "stall": (Cell([Figure(1)], failure="it has exited"), cell(3), cell(4)),
    }
    cells = {name: dict(zip(names, row)) for name, row in rows.items()}
    return Results("A machine", dict.fromkeys(names, "1.0"), 1.0, cells)


def test_table_shows_wins_losses_bounds_and_failures():
    markdown = table.render(sample())
    lines = [[word.strip() for word in line.split("|")[1:-1]] for line in markdown.splitlines()]
    assert ["90% GET, depth 32", "ns/op", "250", "500", "1,000", "2.00"] in lines
    assert ["Overhead per item", "bytes", "40.0", "80.0", "20.0 [1]", "0.50"] in lines
    assert ["Expiry lag", "ms", "100", "> 8,000", "n/a", "> 80"] in lines
    assert ["Worst stall while growing", "ms", "failed [2]", "3.00", "4.00", ""] in lines
    assert "[2] mayfly: it has exited" in markdown


def test_chart_has_a_bar_for_each_lead():
    fills = [shape.get("fill") for shape in ElementTree.fromstring(chart.render(sample())).findall("{*}path")]
    assert [fill for fill in fills if fill] == [chart.AHEAD, chart.BEHIND, chart.AHEAD]


def test_results_survive_a_file(tmp_path):
    sample().save(tmp_path / "results.json")
    assert Results.load(tmp_path / "results.json") == sample()


def whole_run():
    rows = {row.name: {"mayfly": cell(1), "memcached": cell(2)} for row in ROWS}
    return Results("A machine", {"mayfly": "1.0", "memcached": "2.0"}, 1.0, rows)


def test_the_manual_has_its_chosen_rows_and_every_loss():
    results = whole_run()
    assert publish.MANUAL_ROWS <= set(results.rows)
    results.rows["line-32"]["memcached"] = cell(0.5)
    results.rows["sadd"]["mayfly"] = Cell(failure="it has exited")
    lines = publish.manual_table(results).splitlines()
    assert "| Line protocol, depth 32 | ns/op | 1.00 | 0.500 | 0.50 |" in lines
    assert "| SADD to one large set | ns/op | failed [1] | 2.00 |" in lines
    assert "| Nothing: the machine's noise | ms | 1.00 | 2.00 |" in lines
    contests = [row for row in ROWS if row.name in publish.MANUAL_ROWS and row.is_contest]
    assert sum(line.endswith("| 2.00 | 2.00 |") for line in lines) == len(contests)


def test_the_readme_keeps_the_notes():
    results = whole_run()
    results.rows["peak"]["memcached"] = Cell([Figure(1.5, note="it refused some writes")])
    lines = publish.readme_table(results).splitlines()
    assert "| Peak memory over the limit | 1.00× | 1.50× [1] |" in lines
    assert "[1] memcached: it refused some writes" in lines


def test_publishing_changes_only_what_is_between_the_markers(tmp_path):
    (tmp_path / "docs").mkdir()
    readme, manual = tmp_path / "README.md", tmp_path / "docs/performance.md"
    page = f"before\n{publish.START}stale\n{publish.END}after\n"
    readme.write_text(page)
    manual.write_text("no markers\n")
    with pytest.raises(SystemExit, match="performance.md lacks the lines"):
        publish.write_tables(whole_run(), tmp_path)
    with pytest.raises(SystemExit, match="takes a whole run"):
        publish.write_tables(sample(), tmp_path)
    assert readme.read_text() == page

    manual.write_text(page)
    publish.write_tables(whole_run(), tmp_path)
    for text in (readme.read_text(), manual.read_text()):
        assert text.startswith(f"before\n{publish.START}") and text.endswith(f"{publish.END}after\n")
        assert "stale" not in text and "mayfly 1.0, memcached 2.0." in text
    assert "| Peak memory over the limit | 1.00× | 2.00× |" in readme.read_text()


def test_published_figures_name_every_build():
    versions = {"mayfly": "1.0", "valkey-server": servers.UNKNOWN_VERSION}
    named = run.name_builds(versions, Namespace(builds="valkey=1a2b3c", docs=True))
    assert named == {"mayfly": "1.0", "valkey-server": "1a2b3c"}
    for builds, cause in ((None, "the version of valkey"), ("valky=1", "not 'valky=1'")):
        with pytest.raises(SystemExit, match=cause):
            run.name_builds(versions, Namespace(builds=builds, docs=True))


def test_servers_alternate_and_one_that_fails_late_has_no_figure():
    order = []

    def three_turns(trial):
        for turn in range(3):
            if (trial.server, turn) == ("memcached", 2):
                raise Failure("it has exited")
            order.append(trial.server)
            yield "mget", Figure(turn)

    trials = [Trial(name, "", frozenset(["mget"]), Path(), (0,), 1) for name in ("mayfly", "memcached")]
    cells = run.run_experiment(Experiment((), three_turns, alternates=True), trials)["mget"]
    assert order == ["mayfly", "memcached", "mayfly", "memcached", "mayfly"]
    assert cells["mayfly"].median() == Figure(1) and cells["memcached"].median() is None


def measure(folder, *arguments):
    command = [sys.executable, Path(__file__).with_name("run.py"), "--output", folder, "--scale", "0.01"]
    command += ["--tools", os.environ.get("BENCH_TOOLS", "build/bench"), "--servers", "mayfly"]
    subprocess.run([*command, *arguments], check=True)
    return Results.load(folder / "partial.json").rows


def test_every_pause_and_proportion_gets_a_figure(tmp_path):
    rows = measure(tmp_path, "--rounds", "1", "pauses", "proportion")
    assert set(rows) == {row.name for row in ROWS if row.group in ("pauses", "proportion")}
    assert all(cells["mayfly"].median().value > 0 for cells in rows.values())


def test_a_narrow_run_measures_its_rows_and_spares_the_whole_one(tmp_path):
    sample().save(tmp_path / "results.json")
    rows = measure(tmp_path, "--rounds", "2", "mget", "line-32", "store-get-batched-1")
    rounds = {name: len(cells["mayfly"].rounds) for name, cells in rows.items()}
    assert rounds == {"mget": 6, "line-32": 6, "store-get-batched-1": 2}
    assert Results.load(tmp_path / "results.json") == sample()
