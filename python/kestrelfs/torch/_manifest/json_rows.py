"""The rows of JSON Lines, and of a JSON document in any of pandas' orients."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from kestrelfs.torch._manifest.columns import (
    Columns,
    Place,
    Row,
    are_numbered,
    describe,
    quoted,
    which_path,
)
from kestrelfs.torch._manifest.json_scanner import Scanner
from kestrelfs.torch._manifest.locator import MAX_PATH, Locator
from kestrelfs.torch._manifest.text import Text

# Bounds on what is kept of a document while its orient is found, and of its rows' sets of keys.
_MAX_KEY_CHARACTERS = 1 << 20
_MAX_SAMPLED_COLUMNS = 16
_MAX_SAMPLED_ENTRIES = 4096
_MAX_SHAPES = 64

_FILE_LIKE = re.compile(r"\.[A-Za-z][A-Za-z0-9]{0,4}\Z")
_CONTAINERS = ("[", "{")

_Entry = tuple[Place, str | None, Any]  # With its key, if it is in an object.


def typed_row(place: Place, path: object, label: object) -> Row:
    if not isinstance(path, str):
        raise ValueError(
            f"{describe(place)} has no path, but {quoted(path)}; each row must describe one file"
        )
    if label is None:
        return place, path, None
    return place, path, str(label) if type(label) is int else json.dumps(label)


def _entries(scanner: Scanner) -> Iterator[_Entry]:
    for row, key in enumerate(scanner.entries(), 1):
        yield (scanner.line, row), key, scanner.value()


def _side_by_side(paths: Iterable[_Entry], labels: Iterable[_Entry]) -> Iterator[tuple[Any, ...]]:
    for left, right in itertools.zip_longest(paths, labels):
        if left is None or right is None or left[1] != right[1]:
            raise ValueError(
                f"{describe((left or right)[0])}: the paths and the labels differ in their "
                "number, or in the order of their keys"
            )
        yield left[0], left[2], right[2]


class _ColumnSelector:
    """Takes the path and the label from rows that are objects, arrays or bare paths."""

    def __init__(self, columns: Columns, locator: Locator) -> None:
        self._columns = columns
        self._locator = locator
        self.ignored: tuple[str, ...] = ()  # Keys that hold pandas' index.
        self.names: list[str] | None = None  # Of the elements of arrays.
        self._shapes: dict[tuple[str, ...], tuple[str | None, str | None]] = {}
        self._widths: dict[int, tuple[int, int | None]] = {}
        self._first: tuple[Place, tuple[str, ...], str] | None = None  # The first labelled row.

    def row(self, place: Place, value: Any) -> Row:
        if isinstance(value, dict):
            path, label = self._shapes.get(tuple(value)) or self._learn(place, value)
            return typed_row(place, value[path], value.get(label))
        if isinstance(value, list) and value:
            at, label_at = self._widths.get(len(value)) or self._learn_array(place, value)
            return typed_row(place, value[at], None if label_at is None else value[label_at])
        return typed_row(place, value, None)

    def label(self, place: Place, value: Any) -> Any:
        """For a row whose path is its key."""
        if not isinstance(value, dict):
            return value
        return value.get((self._shapes.get(tuple(value)) or self._learn(place, value, False))[1])

    def _learn(
        self, place: Place, value: dict[str, Any], has_path: bool = True
    ) -> tuple[str | None, str | None]:
        keys = tuple(value)
        path = self._path_of(place, value) if has_path else None
        shape = None if path is None else keys[path], self._label_key(place, keys, path)
        if len(self._shapes) >= _MAX_SHAPES or sum(map(len, keys)) > _MAX_KEY_CHARACTERS:
            self._shapes.clear()
        self._shapes[keys] = shape
        return shape

    def _path_of(self, place: Place, value: dict[str, Any]) -> int:
        keys = list(value)
        path = self._columns.find_path(keys)
        if path is None and self._columns.path is None:
            numbered = are_numbered([key for key in keys if key not in self.ignored])
            unnamed = [value[key] if numbered or key in self.ignored else None for key in keys]
            path = self._locator.only_file(unnamed)
        if path is None:
            raise which_path(keys, describe(place))
        return path

    def _label_key(self, place: Place, keys: tuple[str, ...], path: int | None) -> str | None:
        """A row that lacks the others' label must not have some other key taken for it."""
        if self._first is None:
            names = ["" if key in self.ignored else key for key in keys]
            if (at := self._columns.find_label(names, path, describe(place))) is None:
                return None
            self._first = place, keys, keys[at]
            return keys[at]
        first_place, first_keys, first_key = self._first
        named = self._columns.find_named_label(keys)
        if named is None or keys[named] in first_keys:
            return first_key
        if self._columns.find_named_label([first_key]) is None:
            raise ValueError(
                f"{describe(first_place)} has no label, and {describe(place)} has "
                f"{quoted(keys[named])}; if {quoted(first_key)} is meant, pass it as label_column"
            )
        return first_key if first_key in keys else keys[named]

    def _learn_array(self, place: Place, values: list[Any]) -> tuple[int, int | None]:
        where = describe(place)
        width = len(self.names) if self.names is not None else next(iter(self._widths), len(values))
        if len(values) != width:
            raise ValueError(f"{where} has {len(values)} values, not {width}: {quoted(values)}")
        if len(values) > _MAX_SAMPLED_ENTRIES and self.names is None:
            raise ValueError(f"{where} has {len(values)} values; each row must describe one file")
        names = self.names or [str(at) for at in range(width)]
        columns = self._columns
        if self.names is None and width == 2 and not {columns.path, columns.label} & {"0", "1"}:
            columns = Columns(None, None)  # A pair is a path and a label, whatever objects use.
        path = columns.find_path(names)
        if path is None and columns.path is None and are_numbered(names):
            path = self._locator.only_file(values) or 0
        if path is None:
            raise which_path(names, where)
        self._widths[width] = path, columns.find_label(names, path, where)
        return self._widths[width]


class _ObjectSummary:
    """The members of the object that a file starts with, as far as they tell its orient."""

    def __init__(self, scanner: Scanner, columns: Columns) -> None:
        self.where = f"line {scanner.line}"
        self.kinds: dict[str, str] = {}  # The first character of each value.
        self.repeated: str | None = None
        self.is_row = False
        size = 0
        for key in scanner.entries():
            assert key is not None
            if key in self.kinds:
                self.repeated = key
            self.kinds[key] = scanner.peek()
            if self.kinds[key] == '"' and columns.find_path([key]) is not None:
                self.is_row = True
                return
            if (size := size + len(key) + 16) > _MAX_KEY_CHARACTERS:
                return
            scanner.skip()
        self.is_row = scanner.peek() != ""


class JsonManifest:
    """Serves one pass over the rows, since it remembers the columns that earlier rows had."""

    def __init__(self, text: Text, columns: Columns, locator: Locator) -> None:
        self._text = text
        self._columns = columns
        self._locator = locator
        self._selector = _ColumnSelector(columns, locator)

    def _scanner(self) -> Scanner:
        scanner = Scanner(self._text.chunks())
        scanner.peek()
        return scanner

    def _member(self, name: str) -> Scanner:
        """A new scanner, at this member of the document. Columns are read side by side."""
        scanner = self._scanner()
        for key in scanner.entries():
            if key == name:
                break
            scanner.skip()
        return scanner

    def rows(self) -> Iterator[Row]:
        scanner = self._scanner()
        opener = scanner.peek()
        if opener == "[" and not self._starts_with_row(scanner):
            return self._whole(self._scanner(), keys_are_paths=False)
        if opener == "{":
            summary = _ObjectSummary(scanner, self._columns)
            if summary.kinds and not summary.is_row:
                return self._document(summary)
        return self._lines()

    def _lines(self) -> Iterator[Row]:
        scanner, row = self._scanner(), self._selector.row
        while scanner.peek():
            yield row(scanner.line, scanner.value())

    def _starts_with_row(self, scanner: Scanner) -> bool:
        """Tells a line such as `[path, label]` from an array of all the rows."""
        values: list[Any] = []
        for _ in scanner.entries():
            if len(values) == _MAX_SAMPLED_COLUMNS or (not values and scanner.peek() in "[{"):
                return False
            value = scanner.value()
            values.append(value[-MAX_PATH:] if isinstance(value, str) else None)
        if len(values) != 2:
            return bool(values) and scanner.peek() != ""
        last = values[1]
        if scanner.peek() or last is None or values[0] is None:
            return True
        return not (_FILE_LIKE.search(last) or self._locator.exists(last))

    def _whole(self, scanner: Scanner, keys_are_paths: bool) -> Iterator[Row]:
        """Each entry of the document is a row."""
        for place, key, value in _entries(scanner):
            if keys_are_paths:
                yield typed_row(place, key, self._selector.label(place, value))
            else:
                yield self._selector.row(place, value)
        if scanner.peek():
            raise ValueError(
                f"line {scanner.line}: more follows the end of the JSON document; "
                "write one document, or one row on each line"
            )

    def _document(self, summary: _ObjectSummary) -> Iterator[Row]:
        kinds, names = summary.kinds, list(summary.kinds)
        path = self._columns.find_path(names)
        if path is None and kinds[names[0]] == "{" and self._holds_path(names[0]):
            return self._whole(self._scanner(), keys_are_paths=False)
        if path is None and self._locator.exists(names[0]):
            return self._whole(self._scanner(), keys_are_paths=True)
        if summary.repeated is not None:
            raise ValueError(f"{summary.where}: the key {quoted(summary.repeated)} is there twice")
        containers = {name for name in names if kinds[name] in _CONTAINERS}
        if path is None and kinds.get("data") == "[":
            if kinds.get("columns") == "[":
                return self._split(summary)
            if containers <= {"data", "schema"}:
                return self._table(summary)
        return self._by_columns(summary, path)

    def _sample(self, name: str) -> Iterator[_Entry]:
        return itertools.islice(_entries(self._member(name)), _MAX_SAMPLED_ENTRIES)

    def _holds_path(self, name: str) -> bool:
        return any(
            isinstance(value, str) and self._columns.find_path([key or ""]) is not None
            for _, key, value in self._sample(name)
        )

    def _table(self, summary: _ObjectSummary) -> Iterator[Row]:
        if "schema" in summary.kinds:
            self._selector.ignored = ("index", "level_0", "level_1", "level_2")
        for place, _, value in _entries(self._member("data")):
            yield self._selector.row(place, value)

    def _split(self, summary: _ObjectSummary) -> Iterator[Row]:
        names = self._selector.names = list(map(str, self._member("columns").value()))
        index = self._sample("index") if summary.kinds.get("index") == "[" else ()
        first = next((value for _, _, value in index), None)
        if self._columns.find_path(names) is not None or self._locator.only_file([first]) is None:
            yield from self._table(summary)
            return
        label = self._columns.find_label(names, None, summary.where)
        paths, data = _entries(self._member("index")), _entries(self._member("data"))
        for place, path, values in _side_by_side(paths, data):
            if not isinstance(values, list) or len(values) != len(names):
                raise ValueError(f"{describe(place)} does not have {len(names)} values")
            yield typed_row(place, path, None if label is None else values[label])

    def _by_columns(self, summary: _ObjectSummary, path: int | None) -> Iterator[Row]:
        kinds, names = summary.kinds, list(summary.kinds)
        keys_are_paths = False
        if path is None and all(kind in _CONTAINERS for kind in kinds.values()):
            sampled = names[:_MAX_SAMPLED_COLUMNS] if are_numbered(names) else names[:1]
            firsts = [next(self._sample(name), (0, None, None)) for name in sampled]
            if are_numbered(names) and self._columns.path is None:
                path = self._locator.only_file([value for _, _, value in firsts])
            keys_are_paths = path is None and self._locator.exists(firsts[0][1] or "")
        if path is None and not keys_are_paths:
            raise which_path(names, summary.where)
        label = self._columns.find_label(names, path, summary.where)
        for at in (path, label):
            if at is not None and kinds[names[at]] not in _CONTAINERS:
                raise ValueError(
                    f"{summary.where}: {quoted(names[at])} is neither one file's, nor a column"
                )
        if path is None:
            for place, key, value in _entries(self._member(names[label or 0])):
                yield typed_row(place, key, None if label is None else value)
        elif label is None:
            for place, _, value in _entries(self._member(names[path])):
                yield typed_row(place, value, None)
        else:
            paths, labels = (_entries(self._member(names[at])) for at in (path, label))
            yield from itertools.starmap(typed_row, _side_by_side(paths, labels))
