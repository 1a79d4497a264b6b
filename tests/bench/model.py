"""What the benchmark is made of: rows, the experiments that fill them, and their figures."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path


class Failure(Exception):
    """A server or a tool misbehaved, so there is no figure."""


class Unsupported(Exception):
    """The server lacks what the experiment needs."""


@dataclass(frozen=True)
class Row:
    name: str
    group: str
    title: str
    unit: str
    is_contest: bool = True  # whether one server's figure over another's says which is better


@dataclass(frozen=True)
class Figure:
    value: float
    at_least: bool = False  # the experiment gave up waiting at this value
    note: str = ""


@dataclass(frozen=True)
class Trial:
    """One server's part in an experiment."""

    server: str
    program: str
    rows: frozenset[str]  # those wanted; work that only others need can be skipped
    tools: Path
    cpus: tuple[int, ...]  # one or two: the server gets the first, the client the last
    scale: float
    rounds: int = 1

    def scaled(self, amount: int) -> int:
        return max(1, round(amount * self.scale))

    def scaled_limit_mib(self, mib: int) -> int:
        return max(min(mib, 24), self.scaled(mib))  # some peers need nearly that much when empty


Figures = Iterator[tuple[str, Figure]]


@dataclass(frozen=True)
class Experiment:
    """`run` yields figures by row name. A row that it leaves out is one that the server cannot run."""

    rows: tuple[Row, ...]
    run: Callable[[Trial], Figures]
    noisy: bool = False  # repeated for several rounds
    alternates: bool = False  # all servers are up at once, and take turns figure by figure
