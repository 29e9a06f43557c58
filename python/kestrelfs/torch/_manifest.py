"""Turns a manifest of paths and labels into an index."""

import contextlib
import dataclasses
import errno
import itertools
import json
import posixpath
import re
import stat
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any

from kestrelfs._filesystem import FileSystem
from kestrelfs._listing import PATH_ERRORS
from kestrelfs.torch._index import Index, IndexBuilder, open_anywhere
from kestrelfs.torch._tables import Columns, Row, Table, json_rows, text_rows
from kestrelfs.torch._text import read_lines

_BATCH = 4096
_INTEGER = re.compile(r"[+-]?[0-9]+")
_REAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_LOCAL_NUMBER = re.compile(r"[+-]?[0-9][0-9.,]*([eE][+-]?[0-9]+)?")


@dataclasses.dataclass(frozen=True)
class ManifestOptions:
    encoding: str | None
    path_column: str | None
    label_column: str | None
    label_type: Callable[[str], Any] | None


def _typed(labels: list[str]) -> list[Any]:
    """Integers if all are, else reals if all are, and else text."""
    for pattern, kind in ((_INTEGER, int), (_REAL, float)):
        if all(map(pattern.fullmatch, labels)):
            return list(map(kind, labels))
    odd = next((label for label in labels if "," in label), None)
    if odd is not None and all(map(_LOCAL_NUMBER.fullmatch, labels)):
        raise ValueError(
            f"the label {odd!r} could be a decimal, a thousand or a list; write numbers "
            "plainly, or pass a label_type that converts the text, such as label_type=str"
        )
    return labels


class _Reader:
    def __init__(self, fs: FileSystem, name: str, root: str, options: ManifestOptions) -> None:
        self._fs = fs
        self._name = name
        self._root = root
        self._options = options

    def _find(self, path: str) -> str | None:
        """The file that is meant, also if Windows or macOS has spelled it in its own way."""
        if "\0" in path:
            return None
        slashed = path.replace("\\", "/")
        forms = [path, slashed, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
        candidates = [posixpath.join(self._root, form) for form in dict.fromkeys(forms)]
        return next(filter(self._fs.isfile, candidates), None)

    def _exists(self, path: str) -> bool:
        return self._find(path) is not None

    def _files(self, rows: list[Row]) -> Iterator[str]:
        guesses = [posixpath.join(self._root, row.path.replace("\0", "/")) for row in rows]
        found = self._are_files(guesses)
        # In a batch too, since all of a Windows manifest needs this.
        slashed = [
            guess.replace("\\", "/") for guess, ok in zip(guesses, found, strict=True) if not ok
        ]
        second = zip(slashed, self._are_files(slashed), strict=True)
        for row, path, ok in zip(rows, guesses, found, strict=True):
            if not ok:
                path, ok = next(second)
            if (meant := path if ok else self._find(row.path)) is None:
                where = f"{self._name!r}, line {row.line}"
                raise FileNotFoundError(errno.ENOENT, f"{where}: there is no such file", path)
            yield meant

    def _are_files(self, paths: list[str]) -> list[bool]:
        results = self._fs._client.stat_many(list(paths), True, False)
        for result in results:
            if isinstance(result, OSError) and result.errno not in PATH_ERRORS:
                raise result
        return [not isinstance(r, OSError) and stat.S_ISREG(r.st_mode) for r in results]

    def _rows(self, lines: Iterator[str]) -> tuple[Iterator[Row], bool]:
        """Also says whether the labels are JSON."""
        start = []
        for line in lines:
            start.append(line)
            if line.strip():
                break
        first = start[-1].strip() if start else ""
        lines = itertools.chain(start, lines)
        columns = Columns(self._options.path_column, self._options.label_column)
        extension = posixpath.splitext(self._name)[1].lower()
        if extension in (".jsonl", ".ndjson", ".json") or first.startswith('{"'):
            return json_rows(lines, columns), True
        if extension in (".csv", ".tsv") or "\t" in first or columns.path is not None:
            return Table(lines, columns, self._exists).rows(), False
        return text_rows(lines, self._exists), False

    def read(self, lines: Iterator[str], about: dict[str, Any]) -> Index:
        rows, is_json = self._rows(lines)
        builder = IndexBuilder()
        first = None
        while batch := list(itertools.islice(rows, _BATCH)):
            first = first or batch[0]
            for row, path in zip(batch, self._files(batch), strict=True):
                if (row.label is None) != (first.label is None):
                    bare = row if row.label is None else first
                    raise ValueError(f"line {bare.line} has no label, and others have")
                directory, slash, name = path.rpartition("/")
                builder.add(directory + slash, name, row.label)
        if first is None:
            raise ValueError("it lists no files")

        def convert(labels: list[str]) -> list[Any]:
            values = list(map(json.loads, labels)) if is_json else labels
            if self._options.label_type is not None:
                return list(map(self._options.label_type, values))
            return values if is_json else _typed(values)

        return builder.finish(about, convert)


def index_manifest(
    fs: FileSystem, name: str, root: str, options: ManifestOptions, about: dict[str, Any]
) -> Index:
    """Checks that each file exists, so that a mistake shows now, with its line."""
    with open_anywhere(fs, name) as file:
        try:
            with contextlib.closing(read_lines(file, options.encoding)) as lines:
                return _Reader(fs, name, root, options).read(lines, about)
        except ValueError as error:
            raise ValueError(f"the manifest {name!r}: {error}") from None
