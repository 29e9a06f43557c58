"""Listings, which come sorted by name."""

import os
from collections.abc import Callable, Iterator
from typing import AnyStr

from kestrelfs import _listing
from kestrelfs._calls.base import Calls
from kestrelfs._tree import Tree


class ListingCalls(Calls):
    def listdir(self, path: AnyStr | os.PathLike[AnyStr] = "/") -> list[AnyStr]:  # type: ignore[assignment]
        return _listing.names(self._client, os.fspath(path))

    def scandir(self, path: AnyStr | os.PathLike[AnyStr] = "/") -> _listing.ScandirIterator[AnyStr]:  # type: ignore[assignment]
        return _listing.ScandirIterator(self._client, os.fspath(path))

    def walk(
        self,
        top: AnyStr | os.PathLike[AnyStr],
        topdown: bool = True,
        onerror: Callable[[OSError], object] | None = None,
        followlinks: bool = False,
    ) -> Iterator[tuple[AnyStr, list[AnyStr], list[AnyStr]]]:
        """As `os.walk`, except that an outage raises unless there is an `onerror`."""
        return _listing.walk(self._client, os.fspath(top), topdown, onerror, followlinks)

    def list_files(self, top: str | os.PathLike[str]) -> list[str]:
        """The sorted paths of all files below `top`, following symlinks. Far faster than `walk`."""
        files = Tree(self._client, os.fspath(top)).in_path_order()
        return [directory + name for directory, name in files]
