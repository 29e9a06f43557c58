"""How much a run does, and what it has measured."""

import dataclasses
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

_T = TypeVar("_T")

# From a row, to a column, to the samples.
Results = dict[str, dict[str, list[float]]]


@dataclasses.dataclass(frozen=True)
class Plan:
    repetitions: int
    limit_ms: int  # Of one timed phase.
    files: int  # Of a data set that is read.
    large_mib: int
    tree_files: int  # Of the tree that is listed. The scale test has half, and five times, as many.
    disk_gib: int  # Some peers hang on a full disk.
    quick: bool = False
    rclone_files: int = 0  # If not 0, rclone copies only this many of the files that are archived.
    earlier_server: Path | None = None  # Another build of the command, to be measured beside this.
    only_repetition: int | None = None

    def by_repetition(self) -> list["Plan"]:
        """Plans that each take the turns of one repetition."""
        return [dataclasses.replace(self, only_repetition=i) for i in range(self.repetitions)]

    def turns(self, entrants: Sequence[_T]) -> Iterator[tuple[int, _T]]:
        """All entrants in turn for each repetition, each time starting with another."""
        for repetition in range(self.repetitions):
            if self.only_repetition not in (None, repetition):
                continue
            start = repetition * len(entrants) // self.repetitions
            for entrant in [*entrants[start:], *entrants[:start]]:
                yield repetition, entrant


FULL = Plan(
    repetitions=3, limit_ms=1500, files=20_000, large_mib=2048, tree_files=1_000_000, disk_gib=30
)
QUICK = Plan(
    repetitions=1,
    limit_ms=400,
    files=2000,
    large_mib=128,
    tree_files=20_000,
    disk_gib=8,
    quick=True,
)


def record(results: Results, row: str, column: str, value: float) -> None:
    results.setdefault(row, {}).setdefault(column, []).append(value)
    print(f"{row}: {column}: {value:,.2f}", file=sys.stderr, flush=True)
