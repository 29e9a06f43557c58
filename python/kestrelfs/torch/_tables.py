"""The rows of a manifest, in each of its formats. A ValueError says what is wrong, and where."""

import csv
import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

_PATH_NAMES = ("path", "filepath", "filename", "file", "imagepath", "imgpath", "image", "img")
_LABEL_NAMES = ("label", "labels", "target", "class", "classid", "classname", "category")
_DELIMITERS = "\t;,|"
_LOOKAHEAD_ROWS = 20


class Row(NamedTuple):
    line: int
    path: str
    label: str | None  # JSON, if it comes from JSON.


class Columns(NamedTuple):
    """The columns that the user has named."""

    path: str | None
    label: str | None

    def find_path(self, names: Sequence[str]) -> int | None:
        return _find(names, _PATH_NAMES if self.path is None else [self.path])

    def find_label(self, names: Sequence[str], path: int, line: int) -> int | None:
        if self.label == "":
            return None
        found = _find(names, _LABEL_NAMES if self.label is None else [self.label])
        others = [at for at, name in enumerate(names) if name and at != path]
        if found is None and (self.label is not None or len(others) > 1):
            raise ValueError(
                f"line {line}: which of {list(names)} holds the labels? "
                "Pass one as label_column, or label_column='' for none"
            )
        return others[0] if found is None and others else found


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _find(names: Sequence[str], wanted: Iterable[str]) -> int | None:
    plain = [_plain(name) for name in names]
    return next((plain.index(name) for name in map(_plain, wanted) if name in plain), None)


def _numbered(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    return ((number, line.strip()) for number, line in enumerate(lines, 1) if line.strip())


def json_rows(lines: Iterable[str], columns: Columns) -> Iterator[Row]:
    """Each line is an object, a path, or a list of a path and a label."""
    label_key = None
    for number, line in _numbered(lines):
        try:
            value: Any = json.loads(line)
        except json.JSONDecodeError as error:
            raise ValueError(
                f"line {number} is not JSON ({error.msg}); each line must be one whole value"
            ) from None
        if isinstance(value, dict):
            keys = list(value)
            if (at := columns.find_path(keys)) is None:
                raise ValueError(f"line {number}: which of {keys} is the path? Pass path_column")
            if label_key not in value:
                label = columns.find_label(keys, at, number)
                label_key = None if label is None else keys[label]
            value = [value[keys[at]], value.get(label_key)]
        path, label = value if isinstance(value, list) and len(value) == 2 else (value, None)
        if not isinstance(path, str):
            raise ValueError(f"line {number} has no path; each line must describe one file")
        yield Row(number, path, None if label is None else json.dumps(label))


def text_rows(lines: Iterable[str], exists: Callable[[str], bool]) -> Iterator[Row]:
    """Each line is a path, or a path, white space and a label. The first line shows which."""
    labelled = None
    for number, line in _numbered(lines):
        parts = line.rsplit(None, 1)
        if labelled is None:
            labelled = len(parts) == 2 and not exists(line.strip('"'))
        path, label = parts if labelled and len(parts) == 2 else (line, None)
        yield Row(number, path.strip('"'), label)  # Explorer's "Copy as path" adds quotes.


def _cells(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}; is a quote left open?") from None


class Table:
    """Comma-separated values, or any of their kin. Titles may stand above the header."""

    def __init__(self, lines: Iterator[str], columns: Columns, exists: Callable[[str], bool]):
        start = list(itertools.islice(lines, _LOOKAHEAD_ROWS))
        delimiters = _DELIMITERS
        if start and start[0].strip('"').startswith("sep=") and len(start[0].strip('"\n')) == 5:
            delimiters, start[0] = start[0].strip('"')[4], "\n"  # Excel's hint.
        self._lines = itertools.chain(start, lines)
        samples = {delimiter: list(_cells(start, delimiter)) for delimiter in delimiters}
        self._first_line, self._path, self._width = 0, 0, 0
        self._label: int | None = None
        self.delimiter = ","
        if not any(samples.values()):
            return
        for self.delimiter, rows in samples.items():
            if columns.path is None and rows and exists(rows[0][1][0]):
                self._use_first_row(*rows[0], columns)
                return
        for self.delimiter, rows in samples.items():
            if self._use_header(rows, columns):
                return
        line, cells = max(
            (rows[0] for rows in samples.values() if rows), key=lambda row: len(row[1])
        )
        raise ValueError(
            f"line {line}, {cells}, starts with no file, and names no column of paths; "
            "check the root, or pass path_column"
        )

    def _use_header(self, rows: list[tuple[int, list[str]]], columns: Columns) -> bool:
        for line, cells in rows:
            if (path := columns.find_path(cells)) is None:
                continue
            # A lone name is a header under every delimiter, and must not cut paths apart.
            if len(cells) == 1 and any(len(row) > 1 for after, row in rows if after > line):
                continue
            self._first_line, self._path, self._width = line + 1, path, len(cells)
            self._label = columns.find_label(cells, path, line)
            return True
        return False

    def _use_first_row(self, line: int, cells: list[str], columns: Columns) -> None:
        if columns.label or (len(cells) > 2 and columns.label is None):
            raise ValueError(f"line {line}: add a header that names the paths and the labels")
        self._width = len(cells)
        self._label = 1 if len(cells) == 2 and columns.label is None else None

    def rows(self) -> Iterator[Row]:
        for line, cells in _cells(self._lines, self.delimiter):
            if line < self._first_line:
                continue
            if len(cells) > self._width:
                raise ValueError(
                    f"line {line} has {len(cells)} columns, not {self._width}: {cells}; "
                    f"quote values that hold {self.delimiter!r}"
                )
            cells += [""] * (self._width - len(cells))
            label = None if self._label is None else cells[self._label] or None
            yield Row(line, cells[self._path], label)
