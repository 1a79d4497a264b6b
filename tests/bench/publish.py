"""Writes a run's figures into the manual, so that none is typed by hand."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import table
from catalog import ROWS
from model import Row
from results import Cells, Results, find_lead, short_name

START, END = "<!--figures-->\n", "<!--/figures-->\n"

README_ROWS = {
    "mixed-1": "CPU for a request, no pipelining",
    "mixed-32": "CPU for a request, 32 in a pipeline",
    "sizes-4k": "CPU with values of 10 B to 4 KB",
    "sizes-300k": "CPU with values of 100 to 300 KB",
    "overhead": "Memory for an item, beyond key and value",
    "json-held": "Memory for a byte of JSON, when full",
    "peak": "Peak memory over the limit",
    "misses-zipf": "Misses on Zipf traffic, same memory",
}
README_UNITS = {"ns/op": " ns", "bytes": " B", "× limit": "×", "% missed": "%"}

# The manual shows these, and any other row that a peer wins or mayfly fails.
MANUAL_ROWS = {
    *README_ROWS,
    *"one-client eight-clients set-32 latency-p50 latency-p99 full full-larger expiry idle".split(),
    *"pause-growth pause-nothing pause-flushall pause-max-memory scan-delete idle-patterns".split(),
    *"mget connections values-1m evicting resizing keys-10m hset zadd hash-bytes zset-bytes".split(),
    *"unix-1 memcached-32 misses-scans json-misses json-cpu save-10m load-10m save-stall-10m".split(),
    *"store-get-batched-speedup store-get-batched-apart store-set-batched-speedup".split(),
}


def is_lost(row: Row, cells: Cells) -> bool:
    lead = find_lead(row, cells)
    return lead.ratio < 1 if lead else bool(cells["mayfly"].failure)


def manual_table(results: Results) -> str:
    names = MANUAL_ROWS | {row.name for row in ROWS if is_lost(row, results.rows[row.name])}
    shown = {name: results.rows[name] for name in names}
    return table.render(replace(results, rows=shown), table.compact)


def readme_table(results: Results) -> str:
    units = {row.name: row.unit for row in ROWS}
    lines = [["", *map(short_name, results.versions)]]
    notes: list[str] = []
    for name, title in README_ROWS.items():
        cells, unit = results.rows[name], README_UNITS[units[name]]
        figures = [table.format_cell(server, cells[server], notes, unit) for server in results.versions]
        lines.append([title, *figures])
    rows = "\n".join(table.compact(lines, text_columns=1))
    return "\n\n".join([rows, *table.number_notes(notes), results.describe_servers()]) + "\n"


def with_figures(page: Path, figures: str) -> str:
    before, _, rest = page.read_text().partition(START)
    _, found, after = rest.partition(END)
    if not found:
        raise SystemExit(f"{page} lacks the lines {START.strip()} and {END.strip()}")
    return f"{before}{START}\n{figures}\n{END}{after}"


def write_tables(results: Results, project: Path) -> None:
    if missing := [row.name for row in ROWS if row.name not in results.rows]:
        raise SystemExit(f"the manual takes a whole run; measure these with --update: {' '.join(missing)}")
    tables = {"README.md": readme_table(results), "docs/performance.md": manual_table(results)}
    pages = {project / name: with_figures(project / name, figures) for name, figures in tables.items()}
    for page, text in pages.items():
        page.write_text(text)
