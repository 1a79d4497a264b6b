"""The results as a Markdown table whose columns also line up in a terminal."""

from __future__ import annotations

import re
from collections.abc import Callable

from results import Cell, Results, find_lead, format_figure, short_name

TEXT_COLUMNS = 2


def format_cell(server: str, cell: Cell, notes: list[str], unit: str = "") -> str:
    """Adds to `notes` what the cell refers to."""
    figure = cell.median()
    text = format_figure(figure) + unit if figure else "failed" if cell.failure else "n/a"
    remark = figure.note if figure else cell.failure
    if not remark:
        return text
    note = f"{short_name(server)}: {' '.join(remark.split())}"
    if note not in notes:
        notes.append(note)
    return f"{text} [{notes.index(note) + 1}]"


def number_notes(notes: list[str]) -> list[str]:
    return [f"[{number}] {note}" for number, note in enumerate(notes, 1)]


def align(lines: list[list[str]]) -> list[str]:
    widths = [max(4, *map(len, column)) for column in zip(*lines)]
    rule = ["-" * (width - 1) + ("-" if index < TEXT_COLUMNS else ":") for index, width in enumerate(widths)]

    def pad(index: int, text: str) -> str:
        return text.ljust(widths[index]) if index < TEXT_COLUMNS else text.rjust(widths[index])

    return [
        "| " + " | ".join(pad(index, text) for index, text in enumerate(line)) + " |"
        for line in (lines[0], rule, *lines[1:])
    ]


def compact(lines: list[list[str]], text_columns: int = TEXT_COLUMNS) -> list[str]:
    """Without padding, or empty cells at the end of a line."""
    rule = ["---" if index < text_columns else "---:" for index in range(len(lines[0]))]
    return [re.sub(r"( +\|)+$", " |", f"| {' | '.join(line)} |") for line in (lines[0], rule, *lines[1:])]


def render(results: Results, lay_out: Callable[[list[list[str]]], list[str]] = align) -> str:
    header = ["", "unit", *map(short_name, results.versions), "lead"]
    lines = [header]
    notes: list[str] = []
    for title, rows in results.groups():
        lines.append([f"**{title}**"] + [""] * (len(header) - 1))
        for row, cells in rows:
            figures = [format_cell(server, cells[server], notes) for server in results.versions]
            lines.append([row.title, row.unit, *figures, str(find_lead(row, cells) or "")])
    paragraphs = [
        "\n".join(lay_out(lines)),
        "Lower is better, except in speed-ups. "
        "Lead is the best peer's figure over mayfly's: below 1, the peer wins.",
        *number_notes(notes),
        f"{results.machine}. {results.describe_servers()}",
    ]
    return "\n\n".join(paragraphs) + "\n"
