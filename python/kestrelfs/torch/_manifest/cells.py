"""Splits the lines of a table into cells, and reports the quotes that `csv` would pass over."""

import collections
import csv
import dataclasses
import io
import re
from collections.abc import Iterator

from kestrelfs.torch._manifest.columns import MAX_ROW_CHARACTERS
from kestrelfs.torch._manifest.text import Lines

_OPENING = re.compile(' *"')


@dataclasses.dataclass
class Quoting:
    """What is unusual about the quotes of a record."""

    line: int  # Where the last quote that ran past the end of its line was opened.
    spans_lines: bool = False
    left_open: bool = False  # At the end of the file, or at the limit of a row.
    stray: list[int] = dataclasses.field(default_factory=list)  # Cells that go on after a quote.


# The first line, the cells with their spaces, and None for ordinary quoting.
Record = tuple[int, list[str], Quoting | None]


class _Splitter:
    """Reads one record, with as many more lines as its quotes take in."""

    def __init__(self, number: int, line: str, more: Lines) -> None:
        self._number, self._line, self._at = number, line, 0
        self._more = more
        self._size = len(line)
        self.quoting = Quoting(number)

    def cells(self, delimiter: str) -> list[str]:
        cells: list[str] = []
        while self._at <= len(self._line):
            opening = _OPENING.match(self._line, self._at)
            inside = self._quoted(opening.end()) if opening else ""
            if self.quoting.left_open:
                return [*cells, inside]
            if (end := self._line.find(delimiter, self._at)) < 0:
                end = len(self._line)
            rest = self._line[self._at : end]
            if opening and rest.strip():
                self.quoting.stray.append(len(cells))
            cells.append(inside + rest)
            self._at = end + 1
        return cells

    def _quoted(self, at: int) -> str:
        text = io.StringIO()
        opened = self._number
        while True:
            end = self._line.find('"', at)
            if end < 0:
                text.write(self._line[at:] + "\n")
                self.quoting.line, self.quoting.spans_lines, at = opened, True, 0
                if not self._next_line():
                    self.quoting.left_open = True
                    return text.getvalue()
            elif self._line.startswith('""', end):
                text.write(self._line[at : end + 1])
                at = end + 2
            else:
                text.write(self._line[at:end])
                self._at = end + 1
                return text.getvalue()

    def _next_line(self) -> bool:
        if (following := next(self._more, None)) is None:
            return False
        self._number, self._line = following
        self._size += len(self._line) + 1
        return self._size <= MAX_ROW_CHARACTERS


def records(lines: Lines, delimiter: str) -> Iterator[Record]:
    # `csv` is the fast way through a line with quotes. It is fed that line alone, so it raises
    # IndexError where it would go on to the next.
    feed: collections.deque[str] = collections.deque()
    reader = csv.reader(
        iter(feed.popleft, None), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    for number, line in lines:
        if '"' not in line:
            yield number, line.split(delimiter), None
            continue
        feed.append(line)
        try:
            record: Record = number, next(reader), None
        except (csv.Error, IndexError):
            splitter = _Splitter(number, line, lines)
            record = number, splitter.cells(delimiter), splitter.quoting
        yield record


def literal_records(lines: Lines, delimiter: str) -> Iterator[Record]:
    """For a table in which a quote is a character like any other."""
    return ((number, line.split(delimiter), None) for number, line in lines)
