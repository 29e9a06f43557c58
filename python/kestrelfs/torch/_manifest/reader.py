"""Turns a manifest of paths and labels into an index.

Every row of a manifest becomes a sample, or an error names a line.
No row is held that is longer than MAX_ROW_CHARACTERS, and no error quotes more than a part of one.
"""

import dataclasses
import errno
import functools
import posixpath
import re
from collections.abc import Callable, Iterator
from typing import IO, Any

from kestrelfs._source import Source
from kestrelfs.torch._index import Index, IndexBuilder, open_anywhere
from kestrelfs.torch._manifest.columns import Columns, Row, describe, shortened
from kestrelfs.torch._manifest.compression import SUFFIXES
from kestrelfs.torch._manifest.json_rows import JsonManifest
from kestrelfs.torch._manifest.labels import Labels
from kestrelfs.torch._manifest.locator import MAX_PATH, Locator
from kestrelfs.torch._manifest.parquet import is_parquet, parquet_rows
from kestrelfs.torch._manifest.tables import (
    NoTableError,
    QuoteError,
    Table,
    starts_with_file,
    text_rows,
)
from kestrelfs.torch._manifest.text import Text

_BATCH_ROWS = 4096
_BATCH_CHARACTERS = 4 << 20
_JSON_START = re.compile(r'\{\s*"|\[\s*(\{\s*"|\[?\s*")')

_Rows = Callable[[], Iterator[Row]]  # Each call starts from the first row.


@dataclasses.dataclass(frozen=True)
class ManifestOptions:
    encoding: str | None
    path_column: str | None
    label_column: str | None
    label_type: Callable[[str], Any] | None


def _extension(name: str) -> str:
    stem, extension = posixpath.splitext(name.lower())
    return posixpath.splitext(stem)[1] if extension in SUFFIXES else extension


def _starts_as_json(text: Text) -> bool:
    start = ""
    for chunk in text.chunks():
        if len(start := (start + chunk).lstrip("\ufeff").lstrip()) > 100:
            break
    return _JSON_START.match(start) is not None


def _batches(rows: Iterator[Row]) -> Iterator[list[Row]]:
    batch: list[Row] = []
    size = 0
    for row in rows:
        batch.append(row)
        size += len(row[1]) + len(row[2] or "")
        if len(batch) == _BATCH_ROWS or size > _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


class _Reader:
    """Chooses a manifest's format, and indexes its rows. The caller opens and closes the file."""

    def __init__(
        self, name: str, locator: Locator, options: ManifestOptions, about: dict[str, Any]
    ) -> None:
        self._name = name
        self._locator = locator
        self._options = options
        self._columns = Columns(options.path_column, options.label_column)
        self._about = about

    def read(self, file: IO[bytes]) -> Index:
        columns, locator = self._columns, self._locator
        if is_parquet(file):
            return self._index(lambda: parquet_rows(file, columns, locator), is_json=True)
        text = Text(file, self._options.encoding)
        extension = _extension(self._name)
        if extension in (".jsonl", ".ndjson", ".json") or _starts_as_json(text):
            return self._index(lambda: JsonManifest(text, columns, locator).rows(), is_json=True)
        first = next(text.filled_lines(), (0, ""))[1].strip()
        if extension in (".csv", ".tsv") or "\t" in first or columns.path is not None:
            return self._table(text)
        if not starts_with_file(first, locator):
            try:
                return self._table(text)
            except NoTableError:
                pass  # Then it is a list, whose first line is a header or a missing file.
        return self._index(lambda: text_rows(text, columns, locator), is_json=False)

    def _table(self, text: Text) -> Index:
        def rows(failure: QuoteError | None) -> Iterator[Row]:
            return Table(text, self._columns, self._locator, failure).rows()

        try:
            return self._index(functools.partial(rows, None), is_json=False)
        except QuoteError as error:
            if not error.between_tabs:
                raise
            failure = error.with_traceback(None)  # Which lets go of the rows so far.
        # Many programs write tabs between values and never quote.
        return self._index(functools.partial(rows, failure), is_json=False)

    def _missing(self, row: Row) -> FileNotFoundError:
        path = self._locator.join(row[1])
        problem = "there is no such file"
        if len(path) > MAX_PATH:
            problem = f"the path is longer than the limit of {MAX_PATH:,} bytes"
        where = f"{self._name!r}, {describe(row[0])}"
        shown = shortened(path).replace("\\", "/")
        return FileNotFoundError(errno.ENOENT, f"{where}: {problem}", shown)

    def _index(self, rows: _Rows, is_json: bool) -> Index:
        builder = IndexBuilder()
        wants_labels = self._columns.label != ""
        first = None
        for batch in _batches(rows()):
            first = first or batch[0]
            unlabelled = first[2] is None
            files = self._locator.find([row[1] for row in batch])
            for row, file in zip(batch, files, strict=True):
                if file is None:
                    raise self._missing(row)
                label = row[2] if wants_labels else None
                if (label is None) != unlabelled and wants_labels:
                    bare = first if unlabelled else row
                    raise ValueError(f"{describe(bare[0])} has no label, and others have")
                directory, slash, name = file.rpartition("/")
                builder.add(directory + slash, name, label)
        if first is None:
            raise ValueError("it lists no files")
        labels, label_type = Labels(rows, len(builder)), self._options.label_type
        return builder.finish(self._about, lambda texts: labels.convert(texts, is_json, label_type))


def index_manifest(
    fs: Source, name: str, root: str, options: ManifestOptions, about: dict[str, Any]
) -> Index:
    """Checks that each file exists, so that a mistake shows now, with its line."""
    with open_anywhere(fs, name) as file:
        try:
            return _Reader(name, Locator(fs, root), options, about).read(file)
        except ValueError as error:
            raise ValueError(f"the manifest {name!r}: {error}") from None
