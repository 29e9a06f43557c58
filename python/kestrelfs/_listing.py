"""Directory entries and tree walks, as `os.scandir` and `os.walk` give them."""

import dataclasses
import errno
import os
import posixpath
import stat
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, AnyStr, Generic

from kestrelfs import _native
from kestrelfs._archive_client import ArchiveClient

if TYPE_CHECKING:
    from typing_extensions import Self


AnyClient = _native.Client | ArchiveClient


def stat_one(
    client: AnyClient, path: str | bytes, *, follow_symlinks: bool, exact: bool
) -> os.stat_result:
    (result,) = client.stat_many([path], follow_symlinks, exact)
    if isinstance(result, OSError):
        raise result
    return result


class DirEntry(Generic[AnyStr]):
    """As `os.DirEntry`. Only `stat`, and looking through a symlink, cost a request."""

    __slots__ = ("_client", "_inode", "_stats", "_type", "name", "path")

    def __init__(
        self, client: AnyClient, directory: AnyStr, name: AnyStr, inode: int, kind: int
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


# The first page is short, so that its first entry comes at once.
FIRST_PAGE = 2048
LATER_PAGES = 16384


class ScandirIterator(Generic[AnyStr]):
    """An iterator of entries that is also a context manager. It holds one page at a time.

    After an error, the next call asks for the same page again.
    """

    def __init__(self, client: AnyClient, path: AnyStr) -> None:
        self._client = client
        self._path: AnyStr = path
        self._cursor: tuple[bytes, int] | None = (b"", 0)
        self._rows: Iterator[tuple[AnyStr, int, int]] = self._fetch(FIRST_PAGE)

    def _fetch(self, size: int) -> Iterator[tuple[AnyStr, int, int]]:
        if self._cursor is None:
            return iter(())
        if isinstance(self._client, ArchiveClient):
            rows, self._cursor = self._client.read_dir(self._path), None
        else:
            rows, self._cursor = self._client.read_dir_page(self._path, *self._cursor, size)
        return iter(rows)

    def __iter__(self) -> "Self":
        return self

    def __next__(self) -> DirEntry[AnyStr]:
        row = next(self._rows, None)
        if row is None:
            self._rows = self._fetch(LATER_PAGES)
            row = next(self._rows)
        return DirEntry(self._client, self._path, *row)

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._rows, self._cursor = iter(()), None


def names(client: _native.Client, path: AnyStr) -> list[AnyStr]:
    found: list[AnyStr] = []
    cursor: tuple[bytes, int] | None = (b"", 0)
    while cursor is not None:
        rows, cursor = client.read_dir_page(path, *cursor, LATER_PAGES)
        found += [name for name, _, _ in rows]
    return found


# What these mean for a path is that nothing is there to look at. Others, an outage above all, must
# not pass for an empty directory or a missing file.
PATH_ERRORS = frozenset(
    {errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EACCES, errno.ENAMETOOLONG}
)


def _leading_to_directories(client: _native.Client, links: list[DirEntry[AnyStr]]) -> set[AnyStr]:
    """The names of the symlinks that do."""
    names = set()
    targets = client.stat_many([link.path for link in links], True, False) if links else []
    for link, target in zip(links, targets, strict=True):
        if isinstance(target, OSError):
            if target.errno not in PATH_ERRORS:
                raise target
        elif stat.S_ISDIR(target.st_mode):
            names.add(link.name)
    return names


@dataclasses.dataclass(frozen=True)
class _Unlisted(Generic[AnyStr]):
    path: AnyStr
    root: AnyStr  # The top, or the last symlink on the way. From there on, any length will do.


def walk(
    client: _native.Client,
    top: AnyStr,
    topdown: bool,
    onerror: Callable[[OSError], object] | None,
    followlinks: bool,
) -> Iterator[tuple[AnyStr, list[AnyStr], list[AnyStr]]]:
    # Each is a directory to list, or a finished result that waits for its subtree. Nothing is
    # listed ahead, since the caller may change a directory before the walk enters it.
    stack: list[_Unlisted[AnyStr] | tuple[AnyStr, list[AnyStr], list[AnyStr]]]
    stack = [_Unlisted(top, top)]
    while stack:
        item = stack.pop()
        if not isinstance(item, _Unlisted):
            yield item
            continue
        path, root = item.path, item.root
        try:
            entries = [DirEntry(client, path, *row) for row in client.read_dir_below(root, path)]
        except OSError as error:
            if onerror is not None:
                onerror(error)
            elif error.errno not in PATH_ERRORS:
                raise
            continue
        links = [entry for entry in entries if entry.is_symlink()]
        linked = _leading_to_directories(client, links)
        directories: list[AnyStr] = []
        files: list[AnyStr] = []
        for entry in entries:
            is_directory = entry.is_dir(follow_symlinks=False) or entry.name in linked
            (directories if is_directory else files).append(entry.name)
        link_names = {link.name for link in links}
        if topdown:
            yield path, directories, files
        else:
            stack.append((path, directories, files))
        for name in directories[::-1]:
            below = posixpath.join(path, name)
            if name not in link_names:
                stack.append(_Unlisted(below, root))
            elif followlinks:
                stack.append(_Unlisted(below, below))
