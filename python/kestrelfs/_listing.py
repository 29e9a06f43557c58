"""Directory entries and tree walks, as `os.scandir` and `os.walk` give them."""

import errno
import os
import posixpath
import stat
from collections.abc import Callable, Iterator
from typing import Any, AnyStr, Generic, Self

from kestrelfs import _native


def stat_one(
    client: _native.Client, path: str | bytes, *, follow_symlinks: bool, exact: bool
) -> os.stat_result:
    (result,) = client.stat_many([path], follow_symlinks, exact)
    if isinstance(result, OSError):
        raise result
    return result


class DirEntry(Generic[AnyStr]):
    """As `os.DirEntry`. Only `stat`, and looking through a symlink, cost a request."""

    __slots__ = ("_client", "_inode", "_stats", "_type", "name", "path")

    def __init__(
        self, client: _native.Client, directory: AnyStr, name: AnyStr, inode: int, kind: int
    ) -> None:
        self.name: AnyStr = name
        self.path: AnyStr = posixpath.join(directory, name)
        self._client = client
        self._inode = inode
        self._type = kind
        self._stats: dict[bool, os.stat_result] = {}

    def __fspath__(self) -> AnyStr:
        return self.path

    def __repr__(self) -> str:
        return f"<DirEntry {self.name!r}>"

    def inode(self) -> int:
        return self._inode

    def is_symlink(self) -> bool:
        return stat.S_ISLNK(self._type)

    def is_dir(self, *, follow_symlinks: bool = True) -> bool:
        return stat.S_ISDIR(self._mode(follow_symlinks))

    def is_file(self, *, follow_symlinks: bool = True) -> bool:
        return stat.S_ISREG(self._mode(follow_symlinks))

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        follow = follow_symlinks and self.is_symlink()
        if follow not in self._stats:
            self._stats[follow] = stat_one(
                self._client, self.path, follow_symlinks=follow, exact=True
            )
        return self._stats[follow]

    def _mode(self, follow_symlinks: bool) -> int:
        if not (follow_symlinks and self.is_symlink()):
            return self._type
        try:
            return self.stat().st_mode
        except FileNotFoundError:
            return 0


class ScandirIterator(Generic[AnyStr]):
    """An iterator of entries that is also a context manager."""

    def __init__(self, client: _native.Client, path: AnyStr) -> None:
        rows = client.read_dir(path)
        self._entries: Iterator[DirEntry[AnyStr]] = (DirEntry(client, path, *row) for row in rows)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> DirEntry[AnyStr]:
        return next(self._entries)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._entries = iter(())


# What these mean for a path is that nothing is there to look at. Others, an outage above all, must
# not pass for an empty directory or a missing file.
PATH_ERRORS = frozenset(
    {errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EACCES, errno.ENAMETOOLONG}
)


def _leads_to_directory(entry: DirEntry[Any]) -> bool:
    try:
        return entry.is_dir()
    except OSError as error:
        if error.errno not in PATH_ERRORS:
            raise
        return False


def walk(
    client: _native.Client,
    top: AnyStr,
    topdown: bool,
    onerror: Callable[[OSError], object] | None,
    followlinks: bool,
) -> Iterator[tuple[AnyStr, list[AnyStr], list[AnyStr]]]:
    # Each is a directory to list, or a finished result that waits for its subtree.
    stack: list[AnyStr | tuple[AnyStr, list[AnyStr], list[AnyStr]]] = [top]
    while stack:
        item = stack.pop()
        if isinstance(item, tuple):
            yield item
            continue
        try:
            entries = list(ScandirIterator(client, item))
        except OSError as error:
            if onerror is not None:
                onerror(error)
            elif error.errno not in PATH_ERRORS:
                raise
            continue
        directories: list[AnyStr] = []
        files: list[AnyStr] = []
        for entry in entries:
            (directories if _leads_to_directory(entry) else files).append(entry.name)
        barred = set() if followlinks else {entry.name for entry in entries if entry.is_symlink()}
        if topdown:
            yield item, directories, files
        else:
            stack.append((item, directories, files))
        stack += [posixpath.join(item, name) for name in directories[::-1] if name not in barred]
