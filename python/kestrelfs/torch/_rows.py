"""Lists that are read from an index."""

import functools
import operator
import os
from collections.abc import Callable, Iterator, MutableSequence, Sequence
from typing import Any, TypeVar

from kestrelfs.torch._index import Index, IndexBuilder

_T = TypeVar("_T")


def sample_at(index: Index, number: int) -> tuple[str, Any]:
    return index.path(number), index.label(number)


class Rows(MutableSequence[_T]):
    """Acts as a list, but makes each element when asked. The first change turns it into one.

    Any thread may read it, but a change needs it alone. Changes stay in this object and this
    process, and never reach the index.
    """

    def __init__(self, index: Index, element: Callable[[Index, int], _T]) -> None:
        self._index = index
        self._element = element
        self._list: list[_T] | None = None

    @functools.cached_property
    def _count(self) -> int:
        return len(self._index)

    @property
    def unchanged_index(self) -> Index | None:
        return self._index if self._list is None else None

    def _changeable(self) -> list[_T]:
        if self._list is None:
            self._list = list(self)
        return self._list

    def __len__(self) -> int:
        return len(self._index if self._list is None else self._list)

    def __getitem__(self, key: Any) -> Any:
        if self._list is not None:
            return self._list[key]
        if type(key) is int and 0 <= key < self._count:  # As a loader asks for each sample.
            return self._element(self._index, key)
        numbers = range(len(self._index))
        if isinstance(key, slice):
            return [self._element(self._index, number) for number in numbers[key]]
        number = operator.index(key)
        if not -len(numbers) <= number < len(numbers):
            raise IndexError(f"index {number} is out of range for {len(numbers)} files")
        return self._element(self._index, numbers[number])

    def __iter__(self) -> Iterator[_T]:
        if self._list is not None:
            return iter(self._list)
        return (self._element(self._index, number) for number in range(len(self._index)))

    def __setitem__(self, key: Any, value: Any) -> None:
        self._changeable()[key] = value

    def __delitem__(self, key: Any) -> None:
        del self._changeable()[key]

    def insert(self, index: int, value: _T) -> None:
        self._changeable().insert(index, value)

    def sort(self, **options: Any) -> None:
        self._changeable().sort(**options)

    def copy(self) -> list[_T]:
        return list(self)

    def __add__(self, other: Sequence[_T]) -> list[_T]:
        return [*self, *other]

    def __radd__(self, other: Sequence[_T]) -> list[_T]:
        return [*other, *self]

    def __mul__(self, times: int) -> list[_T]:
        return list(self) * times

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, list | Rows):
            return NotImplemented
        return len(self) == len(other) and all(map(operator.eq, self, other))

    def __repr__(self) -> str:
        return (
            repr(list(self))
            if len(self) <= 100
            else f"{self[:3]}"[:-1] + f", ... {len(self)} in all]"
        )


def digest_of_rows(rows: object) -> str | None:
    """None unless each row is a path, or starts with one: a subclass may keep anything there."""
    if isinstance(rows, Rows) and rows.unchanged_index is not None:
        return rows.unchanged_index.paths_digest
    if not isinstance(rows, Rows | list | tuple):
        return None
    builder = IndexBuilder()
    for row in rows:
        path = row[0] if isinstance(row, tuple | list) and row else row
        if not isinstance(path, str | os.PathLike):
            return None
        directory, slash, name = os.fsdecode(path).rpartition("/")
        builder.add(directory + slash, name)
    return builder.paths_digest()
