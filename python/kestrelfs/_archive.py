"""Reading an archive, with no cluster."""

import errno
import io
import os
import posixpath
import stat
from collections.abc import Iterable, Iterator
from typing import IO, Any

from kestrelfs import _native
from kestrelfs._archive_client import ArchiveClient
from kestrelfs._calls.batches import path_list, settle
from kestrelfs._listing import ScandirIterator
from kestrelfs._types import BytesLike, Path, Range


def _error(number: int, path: Path) -> OSError:
    return OSError(number, os.strerror(number), os.fspath(path))


class _ArchivedFile(io.RawIOBase):
    """Nothing guards its position: threads share it only behind a `BufferedReader`'s lock."""

    def __init__(self, archive: _native.Archive, path: Path) -> None:
        self._archive = archive
        self._entry = archive.find(path, True)
        if stat.S_ISDIR(self._entry.stat().st_mode):
            raise _error(errno.EISDIR, path)
        self._position = 0
        self.name = os.fspath(path)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: BytesLike, /) -> int:
        count = self._archive.readinto(self._entry, self._position, buffer)
        self._position += count
        return count

    def readall(self) -> bytes:
        rest = bytearray(max(0, self._entry.stat().st_size - self._position))
        self.readinto(rest)
        return bytes(rest)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        size = self._entry.stat().st_size
        base = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: size}.get(whence)
        if base is None or base + offset < 0:
            raise _error(errno.EINVAL, self.name)
        self._position = base + offset
        return self._position


class Archive:
    """What `kestrelfs archive` has written at `url`, read-only. Its calls are as in `os`.

    Paths start at the URL, which may name a directory inside the archive. It takes the usual AWS
    settings, checks no permissions, can be pickled, and works after a fork.

    It is thread-safe, and the files that it opens may outlive it.
    """

    def __init__(self, url: str) -> None:
        self.url = url
        self._native = _native.Archive(url)
        self._client = ArchiveClient(self._native)

    def __reduce__(self) -> tuple[type["Archive"], tuple[str]]:
        return Archive, (self.url,)

    def __repr__(self) -> str:
        return f"<kestrelfs.Archive {self.url}>"

    @property
    def requests(self) -> int:
        """How many it has sent to the store."""
        return self._native.requests()

    def stat(self, path: Path, *, follow_symlinks: bool = True) -> os.stat_result:
        return self._native.find(path, follow_symlinks).stat()

    def lstat(self, path: Path) -> os.stat_result:
        return self.stat(path, follow_symlinks=False)

    def _type_of(self, path: Path, follow_symlinks: bool = True) -> int:
        try:
            return stat.S_IFMT(self.stat(path, follow_symlinks=follow_symlinks).st_mode)
        except (FileNotFoundError, NotADirectoryError):
            return 0

    def exists(self, path: Path) -> bool:
        return self._type_of(path) != 0

    def lexists(self, path: Path) -> bool:
        return self._type_of(path, follow_symlinks=False) != 0

    def isdir(self, path: Path) -> bool:
        return self._type_of(path) == stat.S_IFDIR

    def isfile(self, path: Path) -> bool:
        return self._type_of(path) == stat.S_IFREG

    def scandir(self, path: str | os.PathLike[str] = "/") -> ScandirIterator[str]:
        """An entry's `inode` is 0; its `stat` has the number."""
        return ScandirIterator(self._client, os.fspath(path))

    def listdir(self, path: Path = "/") -> list[Any]:
        return [name for name, _ in self._native.list(path)]

    def walk(self, top: Path = "/") -> Iterator[tuple[Any, list[Any], list[Any]]]:
        """Top down. A symlink counts as a file, whatever it leads to."""
        entries = self._native.list(top)
        directories = [name for name, mode in entries if stat.S_ISDIR(mode)]
        yield os.fspath(top), directories, [n for n, mode in entries if not stat.S_ISDIR(mode)]
        for name in directories:
            yield from self.walk(posixpath.join(os.fspath(top), name))

    def readlink(self, path: Path) -> str | bytes:
        target = self._native.find(path, False).link_target()
        if not target:
            raise _error(errno.EINVAL, path)
        as_bytes = isinstance(os.fspath(path), bytes)
        return target if as_bytes else target.decode(errors="surrogateescape")

    def listxattr(self, path: Path, *, follow_symlinks: bool = True) -> list[str]:
        return list(self._native.find(path, follow_symlinks).xattrs())

    def getxattr(self, path: Path, attribute: str, *, follow_symlinks: bool = True) -> bytes:
        value = self._native.find(path, follow_symlinks).xattrs().get(attribute)
        if value is None:
            raise _error(errno.ENODATA, path)
        return value

    def read_bytes(self, path: Path) -> bytes:
        return _ArchivedFile(self._native, path).readall()

    def read_many(self, paths: Iterable[Path], *, return_exceptions: bool = False) -> list[Any]:
        return settle(self._client.read_many(path_list(paths)), return_exceptions)

    def read_ranges(self, ranges: Iterable[Range], *, return_exceptions: bool = False) -> list[Any]:
        return settle(self._client.read_ranges(list(ranges), None), return_exceptions)

    def open(self, path: Path, mode: str = "r", **text_options: Any) -> IO[Any]:
        """`text_options` are `encoding`, `errors` and `newline`."""
        if mode not in ("r", "rt", "rb"):
            raise _error(errno.EROFS, path)
        file = io.BufferedReader(_ArchivedFile(self._native, path), 128 << 10)
        return file if mode == "rb" else io.TextIOWrapper(file, **text_options)
