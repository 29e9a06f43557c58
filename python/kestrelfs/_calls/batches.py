"""Calls on many files at once."""

import errno
import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeVar, overload

from kestrelfs._calls.base import Calls
from kestrelfs._types import BytesLike, Path, Range, writable_memory

_T = TypeVar("_T")
Items = Iterable[tuple[Path, BytesLike]] | Mapping[Any, BytesLike]


def path_list(paths: Iterable[Path]) -> list[Path]:
    if isinstance(paths, str | bytes | os.PathLike):
        raise TypeError("expected a list of paths, not one path")
    return list(paths)


def settle(results: list[_T | OSError], return_exceptions: bool) -> list[Any]:
    if not return_exceptions:
        for result in results:
            if isinstance(result, OSError):
                raise result
    return results


def settle_ranges(results: list[Any], return_exceptions: bool) -> list[Any]:
    for result in results:
        if isinstance(result, OSError) and result.errno == errno.ERANGE:
            raise ValueError(f"the ranges do not fit: {result.strerror}")
    return settle(results, return_exceptions)


def paths_and_contents(items: Items) -> tuple[list[Path], list[BytesLike]]:
    pairs = list(items.items() if isinstance(items, Mapping) else items)
    return [path for path, _ in pairs], [data for _, data in pairs]


class BatchCalls(Calls):
    """Each raises its first error after all items were tried.

    With `return_exceptions`, it puts each error in its item's place instead.
    """

    @overload
    def read_many(
        self, paths: Iterable[Path], *, return_exceptions: Literal[False] = False
    ) -> list[bytes]: ...
    @overload
    def read_many(
        self, paths: Iterable[Path], *, return_exceptions: bool
    ) -> list[bytes | OSError]: ...
    def read_many(self, paths: Iterable[Path], *, return_exceptions: bool = False) -> list[Any]:
        """Reads whole files, in two round trips for thousands of them."""
        return settle(self._client.read_many(path_list(paths)), return_exceptions)

    def read_ranges(
        self, ranges: Iterable[Range], *, out: Any = None, return_exceptions: bool = False
    ) -> list[Any]:
        """Reads each `(path, offset, length)`, short if the file ends first, and gives the bytes.

        With `out`, a writable buffer or a contiguous tensor on the CPU, it lays them end to end
        there, and gives their counts. A range that fails takes no room.
        """
        results = self._client.read_ranges(list(ranges), writable_memory(out))
        return settle_ranges(results, return_exceptions)

    @overload
    def write_many(
        self, items: Items, *, return_exceptions: Literal[False] = False
    ) -> list[int]: ...
    @overload
    def write_many(self, items: Items, *, return_exceptions: bool) -> list[int | OSError]: ...
    def write_many(self, items: Items, *, return_exceptions: bool = False) -> list[Any]:
        """Creates or replaces whole files, each atomically and durably. Returns their sizes."""
        return settle(self._client.write_many(*paths_and_contents(items)), return_exceptions)

    @overload
    def stat_many(
        self,
        paths: Iterable[Path],
        *,
        follow_symlinks: bool = True,
        return_exceptions: Literal[False] = False,
    ) -> list[os.stat_result]: ...
    @overload
    def stat_many(
        self, paths: Iterable[Path], *, follow_symlinks: bool = True, return_exceptions: bool
    ) -> list[os.stat_result | OSError]: ...
    def stat_many(
        self,
        paths: Iterable[Path],
        *,
        follow_symlinks: bool = True,
        return_exceptions: bool = False,
    ) -> list[Any]:
        results = self._client.stat_many(path_list(paths), follow_symlinks, True)
        return settle(results, return_exceptions)

    def remove_many(
        self, paths: Iterable[Path], *, return_exceptions: bool = False
    ) -> list[OSError | None]:
        return settle(self._client.unlink_many(path_list(paths)), return_exceptions)
