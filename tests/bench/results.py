"""A run's figures, as they are kept in results.json."""

from __future__ import annotations

import json
import math
import statistics
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

from catalog import GROUPS, ROWS
from model import Figure, Row


@dataclass
class Cell:
    """One server in one row. With neither rounds nor a failure, the server cannot run the row."""

    rounds: list[Figure] = field(default_factory=list)
    failure: str = ""

    def median(self) -> Figure | None:
        if self.failure or not self.rounds:
            return None
        return Figure(
            statistics.median(figure.value for figure in self.rounds),
            at_least=any(figure.at_least for figure in self.rounds),
            note=max(figure.note for figure in self.rounds),
        )


Cells = dict[str, Cell]


@dataclass(frozen=True)
class Lead:
    ours: Figure
    best: Figure
    peer: str

    @property
    def ratio(self) -> float:
        return self.best.value / self.ours.value

    def __str__(self) -> str:
        bound = "> " if self.best.at_least else "< " if self.ours.at_least else ""
        return f"{bound}{self.ratio:,.{2 if self.ratio < 10 else 0}f}"


def find_lead(row: Row, cells: Cells) -> Lead | None:
    """Lower is better in every row that a peer can run. None where the figures give no ratio."""
    peers = {name: figure for name, cell in cells.items() if (figure := cell.median())}
    ours = peers.pop("mayfly", None)
    if not ours or not peers or not row.is_contest:
        return None
    peer = min(peers, key=lambda name: peers[name].value)
    if ours.value <= 0 or (ours.at_least and peers[peer].at_least):
        return None
    return Lead(ours, peers[peer], peer)


def format_figure(figure: Figure) -> str:
    """Three digits, or all of those before the point."""
    decimals = min(3, max(0, 2 - math.floor(math.log10(figure.value)))) if figure.value > 0 else 0
    return f"{'> ' if figure.at_least else ''}{figure.value:,.{decimals}f}"


def short_name(server: str) -> str:
    return server.removesuffix("-server")


@dataclass
class Results:
    machine: str
    versions: dict[str, str]  # by server, in the order of the columns
    scale: float
    rows: dict[str, Cells] = field(default_factory=dict)

    def describe_servers(self) -> str:
        servers = ", ".join(f"{short_name(name)} {version}" for name, version in self.versions.items())
        if self.scale == 1:
            return f"{servers}."
        return f"{servers}. Counts and durations are scaled by {self.scale:g}, whatever a row's title says."

    def groups(self) -> Iterator[tuple[str, list[tuple[Row, Cells]]]]:
        for group, title in GROUPS.items():
            if rows := [row for row in ROWS if row.group == group and row.name in self.rows]:
                yield title, [(row, self.rows[row.name]) for row in rows]

    def save(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(asdict(self), indent=1) + "\n")

    @classmethod
    def load(cls, path: Path) -> Results:
        try:
            stored = json.loads(path.read_text())
            results = cls(stored["machine"], stored["versions"], stored["scale"])
            for row, cells in stored["rows"].items():
                results.rows[row] = {
                    server: Cell([Figure(**figure) for figure in cell["rounds"]], cell["failure"])
                    for server, cell in cells.items()
                }
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise SystemExit(f"cannot read results from {path}: {error}") from error
        return results
