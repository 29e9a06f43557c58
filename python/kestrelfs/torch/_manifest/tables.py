"""The rows of a manifest that is a table or a plain list. A ValueError says what is wrong."""

import io
import itertools
import posixpath
import re
from collections.abc import Iterator
from typing import NamedTuple

from kestrelfs.torch._manifest.cells import Quoting, Record, literal_records, records
from kestrelfs.torch._manifest.columns import (
    MAX_ROW_CHARACTERS,
    Columns,
    Row,
    are_numbered,
    is_unnamed,
    quoted,
)
from kestrelfs.torch._manifest.locator import MAX_PATH, Locator
from kestrelfs.torch._manifest.text import Text

_DELIMITERS = "\t;,|"
_LOOKAHEAD_ROWS = 20
_LOOKAHEAD_CHARACTERS = 1 << 20
_SUSPECTS_AT_ONCE = 4096
_COMMENT = "# "
_PATH_MARK = re.compile(r"[./\\]")
_FIX = 'close the quote, or write it as "" inside a quoted value'
_EXCEL_HINT = re.compile(r'"?sep=([^"])"?')


class NoTableError(ValueError):
    """The first lines hold neither a header nor a file."""


class QuoteError(ValueError):
    """The quotes are not those of CSV. Between tabs, they may then be plain characters."""

    def __init__(self, message: str, delimiter: str) -> None:
        super().__init__(f"{message}; {_FIX}")
        self.between_tabs = delimiter == "\t"


def _text_row(line: str, labelled: bool) -> tuple[str, str | None]:
    parts = line.rsplit(None, 1)
    path, label = parts if labelled and len(parts) == 2 else (line, None)
    return path.strip('"'), label  # Explorer's "Copy as path" adds quotes.


def starts_with_file(line: str, locator: Locator) -> bool:
    return any(locator.find([_text_row(line.strip(), labelled)[0] for labelled in (False, True)]))


def text_rows(text: Text, columns: Columns, locator: Locator) -> Iterator[Row]:
    """Each line is a path, or a path, white space and a label. The first line shows which."""
    labelled = None
    for number, line in text.lines():
        if not (line := line.strip()):
            continue
        if labelled is None:
            if line.startswith(_COMMENT) and not starts_with_file(line, locator):
                continue
            words = line.split(None, 2)
            labelled = len(words) > 1 and not locator.exists(line.strip('"'))
            named = columns.find_path(words), columns.find_named_label(words), len(words)
            if named == (0, 1, 2) and not starts_with_file(line, locator):
                continue
        path, label = _text_row(line, labelled)
        yield number, path, label


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _cell(cells: list[str], at: int) -> str:
    return cells[at] if 0 <= at < len(cells) else ""


def _are_alike(text: str, path: str) -> bool:
    """Whether `text` looks like another path of the same manifest, even if its file is missing."""
    if "." not in text:
        return False
    extension = posixpath.splitext(path)[1]
    shape = text.count("/") == path.count("/") and (" " not in text or "/" in text)
    return shape and extension != "" and text.endswith(extension)


def _is_prose(text: str) -> bool:
    return " " in text and not _PATH_MARK.search(text)


def _swallowed(line: int, path: str) -> ValueError:
    return ValueError(f"line {line} opens a quote that takes in the row of {quoted(path)}; {_FIX}")


class _Header(NamedTuple):
    delimiter: str
    sample: list[Record]
    at: int  # In the sample.
    path: int

    @property
    def names(self) -> list[str]:
        return self.sample[self.at][1]

    @property
    def first_path(self) -> str:
        return _cell(self.sample[self.at + 1][1], self.path) if self.sample[self.at + 1 :] else ""


class Table:
    """Comma-separated values, or any of their kin. Titles may stand above the header.

    Given the `QuoteError` of an earlier attempt, it reads quotes as plain characters, and raises
    that error again if the file turns out to use them for quoting after all.
    """

    def __init__(
        self, text: Text, columns: Columns, locator: Locator, failure: QuoteError | None = None
    ) -> None:
        self._text = text
        self._columns = columns
        self._locator = locator
        self._failure = failure
        self._split = records if failure is None else literal_records
        self._delimiter = ","
        self._header_line, self._path, self._width = 0, 0, 1
        self._width_line = 0  # The header or the first row, which sets the width.
        self._label: int | None = None
        self._suspects: list[tuple[int, str]] = []
        start = self._start()
        delimiters = _DELIMITERS if failure is None else "\t"
        self._hint_line = 0
        if start and (hint := _EXCEL_HINT.fullmatch(start[0][1])):
            delimiters, self._hint_line = hint[1], start.pop(0)[0]
        samples = {
            delimiter: sample
            for delimiter in delimiters
            if (sample := self._sample(start, delimiter))
        }
        # Rows of bare delimiters are empty rows.
        if len(samples) == len(delimiters):
            self._lay_out(samples)
        else:
            self._delimiter = next(each for each in delimiters if each not in samples)

    def _start(self) -> list[tuple[int, str]]:
        start, size = [], 0
        for number, line in itertools.islice(self._text.filled_lines(), _LOOKAHEAD_ROWS):
            start.append((number, line))
            size += len(line)
            if size > _LOOKAHEAD_CHARACTERS:
                break
        return start

    def _sample(self, start: list[tuple[int, str]], delimiter: str) -> list[Record]:
        return [
            (line, trimmed, quoting)
            for line, cells, quoting in self._split(iter(start), delimiter)
            if (trimmed := _trimmed(cells))
        ]

    def _lay_out(self, samples: dict[str, list[Record]]) -> None:
        for self._delimiter, sample in samples.items():
            if self._columns.path is None and self._locator.exists(sample[0][1][0]):
                self._use_first_row(sample[0])
                return
        headers = [header for each in samples.items() if (header := self._named_header(*each))]
        # A wrong delimiter can show a header too, such as ",path", but no file below it.
        proven = (header for header in headers if self._locator.exists(header.first_path))
        by_content = filter(None, itertools.starmap(self._pandas_header, samples.items()))
        widest = sorted(headers, key=lambda header: -len(header.names))
        if header := next(itertools.chain(proven, by_content, widest), None):
            self._use_header(header)
            return
        for self._delimiter, sample in samples.items():
            if self._columns.path is None and (at := self._below_titles(sample)):
                self._header_line = sample[at][0] - 1
                self._use_first_row(sample[at])
                return
        self._delimiter = max(samples, key=lambda delimiter: len(samples[delimiter][0][1]))
        line, cells, quoting = samples[self._delimiter][0]
        hint = "close its quote" if quoting and quoting.spans_lines else "check the root"
        raise NoTableError(
            f"line {line}, {quoted(cells)}, starts with no file, and names no column of paths; "
            f"{hint}, or pass path_column"
        )

    def _below_titles(self, sample: list[Record]) -> int:
        """Where the rows start, if only comments and titles stand above them; otherwise 0."""
        found = self._locator.find([cells[0] for _, cells, _ in sample])
        at = next((at for at, file in enumerate(found) if file is not None), 0)
        labelled = len(sample[at][1]) > 1
        for _, cells, _ in sample[:at]:
            title = labelled and len(cells) == 1 and _is_prose(cells[0])
            if not (title or cells[0].startswith(_COMMENT)):
                return 0
        return at

    def _named_header(self, delimiter: str, sample: list[Record]) -> _Header | None:
        for at, (_, cells, _) in enumerate(sample):
            if (path := self._columns.find_path(cells)) is None:
                continue
            # A lone name is a header under every delimiter, and must not cut paths apart.
            if len(cells) > 1 or all(len(row) == 1 for _, row, _ in sample[at + 1 :]):
                return _Header(delimiter, sample, at, path)
        return None

    def _pandas_header(self, delimiter: str, sample: list[Record]) -> _Header | None:
        """A first line that only pandas' index or its numbers for columns mark as a header."""
        if self._columns.path is not None or len(sample) < 2:
            return None
        names, first = sample[0][1], sample[1][1]
        indexed = is_unnamed(names[0]) and first[0] != ""
        numbered = are_numbered(names[indexed:])
        if not (indexed or numbered):
            return None
        path = self._locator.only_file(first[: len(names)])
        if path is None or first[path].isdigit():
            return None
        # Otherwise this may be a row whose path or file is missing, which must not be skipped.
        labelled = self._columns.find_named_label(names) is not None
        if numbered or labelled or (path > 0 and not _PATH_MARK.search(names[path])):
            return _Header(delimiter, sample, 0, path)
        return None

    def _use_header(self, header: _Header) -> None:
        self._delimiter, self._path, self._width = header.delimiter, header.path, len(header.names)
        self._header_line = self._width_line = header.sample[header.at][0]
        for line, cells, _ in header.sample[: header.at]:
            cell = _cell(cells, header.path)
            if _are_alike(cell, header.first_path) or self._locator.exists(cell):
                raise ValueError(
                    f"line {line} lists {quoted(cell)} above the header in line "
                    f"{self._header_line}; move the header to the top"
                )
        where = f"line {self._header_line}"
        self._label = self._columns.find_label(header.names, header.path, where)
        # pandas' index, which has no name, may have been moved to the end.
        extra = ["".join(cells[self._width :]) for _, cells, _ in header.sample[header.at + 1 :]]
        if self._label is not None and len(extra) > 2 and are_numbered(extra):
            self._width += 1

    def _use_first_row(self, record: Record) -> None:
        line, cells, quoting = record
        if self._columns.label or (len(cells) > 2 and self._columns.label is None):
            if quoting and quoting.spans_lines and quoting.stray:
                raise QuoteError(f"line {line} opens a quote that runs on", self._delimiter)
            raise ValueError(f"line {line}: add a header that names the paths and the labels")
        self._width, self._width_line = len(cells), line
        self._label = 1 if len(cells) == 2 and self._columns.label is None else None

    def rows(self) -> Iterator[Row]:
        skipped = max(self._header_line, self._hint_line)
        width, path_at, label_at = self._width, self._path, self._label
        for line, cells, quoting in self._split(self._text.lines(), self._delimiter):
            if quoting is not None:
                self._check_quotes(line, cells, quoting)
            if line <= skipped:
                continue
            if len(cells) != width:
                cells = self._fitted(line, cells, quoting)
            if not (path := cells[path_at].strip()) and not _trimmed(cells):
                continue
            if self._failure is not None and self._uses_quoting(path, cells):
                raise self._failure
            yield line, path, None if label_at is None else cells[label_at].strip() or None
        self._check_suspects()

    def _fitted(self, line: int, cells: list[str], quoting: Quoting | None) -> list[str]:
        if len(cells) > self._width and "".join(cells[self._width :]).strip():
            cells = _trimmed(cells)
            shape = f"line {line} has {len(cells)} columns, not {self._width}: {quoted(cells)}"
            if quoting is not None and quoting.spans_lines:
                raise QuoteError(shape, self._delimiter)
            raise ValueError(
                f"{shape}; quote values that hold {self._delimiter!r}, "
                f"or fill in line {self._width_line}"
            )
        return cells[: self._width] + [""] * (self._width - len(cells))

    def _uses_quoting(self, path: str, cells: list[str]) -> bool:
        if path.startswith('"') and not self._locator.exists(path):
            return True
        return any(cell.startswith('"') and cell.find('""', 1) > 0 for cell in cells)

    def _check_quotes(self, line: int, cells: list[str], quoting: Quoting) -> None:
        opened = f"line {quoting.line} opens a quote that"
        if quoting.left_open:
            problem = (
                f"{opened} is still open at the end of the file, or at the limit of "
                f"{MAX_ROW_CHARACTERS:,} characters: {quoted(cells[-1][:60])}"
            )
        elif runaways := [cells[at] for at in quoting.stray if "\n" in cells[at]]:
            problem = f"{opened} runs into later lines: {quoted(runaways[0])}"
        elif line > self._header_line and {self._path, self._label}.intersection(quoting.stray):
            problem = f"line {line} has text after a closing quote: {quoted(cells)}"
        else:
            if quoting.spans_lines:
                self._suspect(quoting.line, cells)
            return
        raise QuoteError(problem, self._delimiter)

    def _suspect(self, line: int, cells: list[str]) -> None:
        """Two stray quotes make a valid cell of the rows between them. Their paths show it."""
        own = _cell(cells, self._path).strip()
        for at, cell in enumerate(cells):
            if "\n" not in cell or self._delimiter not in cell:
                continue
            for number, piece in enumerate(io.StringIO(cell)):
                parts = piece.split(self._delimiter)
                path = _cell(parts, self._path if number else self._path - at).strip().strip('"')
                if len(parts) == 1 or not 0 < len(path) <= MAX_PATH:
                    continue
                if _are_alike(path, own):
                    raise _swallowed(line, path)
                self._suspects.append((line, path))
                if len(self._suspects) == _SUSPECTS_AT_ONCE:
                    self._check_suspects()

    def _check_suspects(self) -> None:
        suspects, self._suspects = self._suspects, []
        found = self._locator.find([path for _, path in suspects])
        for (line, path), file in zip(suspects, found, strict=True):
            if file is not None:
                raise _swallowed(line, path)
