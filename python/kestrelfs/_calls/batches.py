"""Calls on many files at once."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeVar, overload

from kestrelfs._calls.base import Calls
from kestrelfs._types import BytesLike, Path

_T = TypeVar("_T")
_Items = Iterable[tuple[Path, BytesLike]] | Mapping[Any, BytesLike]


def _path_list(paths: Iterable[Path]) -> list[Path]:
    if isinstance(paths, str | bytes | os.PathLike):
        raise TypeError("expected a list of paths, not one path")
    return list(paths)


def _settle(results: list[_T | OSError], return_exceptions: bool) -> list[Any]:
    if not return_exceptions:
        for result in results:
            if isinstance(result, OSError):
                raise result
    return results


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
        return _settle(self._client.read_many(_path_list(paths)), return_exceptions)

    @overload
    def write_many(
        self, items: _Items, *, return_exceptions: Literal[False] = False
    ) -> list[int]: ...
    @overload
    def write_many(self, items: _Items, *, return_exceptions: bool) -> list[int | OSError]: ...
    def write_many(self, items: _Items, *, return_exceptions: bool = False) -> list[Any]:
        """Creates or replaces whole files, each atomically and durably. Returns their sizes."""
        pairs = list(items.items() if isinstance(items, Mapping) else items)
        results = self._client.write_many([path for path, _ in pairs], [data for _, data in pairs])
        return _settle(results, return_exceptions)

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
        results = self._client.stat_many(_path_list(paths), follow_symlinks, True)
        return _settle(results, return_exceptions)

    def remove_many(
        self, paths: Iterable[Path], *, return_exceptions: bool = False
    ) -> list[OSError | None]:
        return _settle(self._client.unlink_many(_path_list(paths)), return_exceptions)
