"""The rows of a Parquet file, which pyarrow reads if it is installed."""

import datetime
import decimal
import itertools
from collections.abc import Iterator
from typing import IO, Any

from kestrelfs.torch._manifest.columns import (
    MAX_ROW_CHARACTERS,
    Columns,
    Row,
    are_numbered,
    is_unnamed,
    quoted,
    shortened,
    which_path,
)
from kestrelfs.torch._manifest.compression import BLOCK_BYTES, import_pyarrow
from kestrelfs.torch._manifest.json_rows import typed_row
from kestrelfs.torch._manifest.locator import MAX_PATH, Locator

_BATCH_ROWS = 1024
_MAX_MEAN_LABEL_BYTES = 64 << 10


def is_parquet(file: IO[bytes]) -> bool:
    file.seek(0)
    return file.read(4) == b"PAR1"


def _batches(table: Any, names: list[str], size: int) -> Iterator[list[list[Any]]]:
    done = 0
    for batch in table.iter_batches(size, columns=names, use_threads=False):
        if batch.nbytes > MAX_ROW_CHARACTERS:
            for at in range(len(batch)):
                if batch.slice(at, 1).nbytes > MAX_ROW_CHARACTERS:
                    raise ValueError(
                        f"row {done + at + 1} is longer than the limit of "
                        f"{MAX_ROW_CHARACTERS:,} bytes"
                    )
        done += len(batch)
        yield [batch.column(name).to_pylist() for name in names]


def _check_size(table: Any, name: str, limit: int) -> None:
    """Refuses unread a group of rows whose values are far longer than `limit` on average.

    pyarrow unpacks a whole page before any value of it can be measured.
    """
    first = 1
    for group in map(table.metadata.row_group, range(table.num_row_groups)):
        size = sum(
            chunk.total_uncompressed_size
            for chunk in map(group.column, range(group.num_columns))
            if f"{chunk.path_in_schema}.".startswith(f"{name}.")
        )
        if size > MAX_ROW_CHARACTERS + group.num_rows * limit:
            raise ValueError(
                f"row {first} to row {first + group.num_rows - 1} have {size:,} bytes of "
                f"{quoted(name)}, past the limit of {limit:,} for each row"
            )
        first += group.num_rows


def _find_path(table: Any, columns: Columns, locator: Locator) -> int:
    names = table.schema_arrow.names
    path = columns.find_path(names)
    if path is None and columns.path is None:
        numbered = are_numbered([name for name in names if not is_unnamed(name)])
        unnamed = [name for name in names if numbered or is_unnamed(name)]
        for name in unnamed:
            _check_size(table, name, MAX_PATH)
        first = next(_batches(table, unnamed, 1), []) if unnamed else []
        if (at := locator.only_file([values[0] for values in first])) is not None:
            path = names.index(unnamed[at])
    if path is None:
        raise which_path(names, "its schema")
    return path


def _rows(table: Any, columns: Columns, locator: Locator) -> Iterator[Row]:
    names = table.schema_arrow.names
    path = _find_path(table, columns, locator)
    label = columns.find_label(names, path, "its schema")
    wanted = [names[path]] if label is None else [names[path], names[label]]
    for name in wanted:
        if names.count(name) > 1:
            raise ValueError(f"it has two columns named {quoted(name)}")
    _check_size(table, names[path], MAX_PATH)
    if label is not None:
        _check_size(table, names[label], _MAX_MEAN_LABEL_BYTES)
    numbers = itertools.count(1)
    for paths, *labels in _batches(table, wanted, _BATCH_ROWS):
        for file, value in zip(paths, labels[0] if labels else [None] * len(paths), strict=True):
            place = 0, next(numbers)
            if isinstance(value, datetime.date | datetime.time | decimal.Decimal):
                value = str(value)
            try:
                row = typed_row(place, file, value)
            except TypeError:
                raise ValueError(
                    f"row {place[1]} has a label that JSON cannot hold, a {type(value).__name__}; "
                    "pass another label_column"
                ) from None
            yield row


def parquet_rows(file: IO[bytes], columns: Columns, locator: Locator) -> Iterator[Row]:
    pyarrow = import_pyarrow("pyarrow", "Parquet")
    parquet = import_pyarrow("pyarrow.parquet", "Parquet")
    try:
        table = parquet.ParquetFile(
            file, buffer_size=BLOCK_BYTES, pre_buffer=False, page_checksum_verification=True
        )
        count = 0
        for row in _rows(table, columns, locator):
            count += 1
            yield row
        if count != table.metadata.num_rows:
            raise OSError(f"{count} of its {table.metadata.num_rows} rows can be read")
    except (OSError, UnicodeDecodeError, pyarrow.ArrowException) as error:
        if getattr(error, "errno", None) is not None:  # The storage has failed, not the content.
            raise
        raise ValueError(f"it is Parquet, and damaged: {shortened(str(error))}") from None
