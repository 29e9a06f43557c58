"""An archive behind the batch calls of a cluster's native client, for listings and datasets."""

import contextlib
import errno
import os
import posixpath
import stat
import threading
from collections.abc import Callable
from typing import Any, AnyStr, TypeVar

from kestrelfs import _native
from kestrelfs._types import Path, Range

_T = TypeVar("_T")
_R = TypeVar("_R")
_THREADS = 16
WHOLE = (0, 2**63 - 1)  # An offset and a length.
# Any other error is the bucket's, and each further item would wait as long for it.
_ITEM_ERRORS = {errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP, errno.ENAMETOOLONG}
_ITEM_ERRORS |= {errno.EBADMSG, errno.EIO, errno.EINVAL}


def _each(call: Callable[[_T], _R], items: list[_T]) -> list[_R | OSError]:
    """Calls on several threads, which end with it, since a bucket answers slowly."""
    results: dict[int, _R | OSError] = {}
    stopped_by: list[BaseException] = []

    def run(share: range) -> None:
        for at in share:
            if stopped_by:
                return
            try:
                results[at] = call(items[at])
            except Exception as error:
                if isinstance(error, OSError) and error.errno in _ITEM_ERRORS:
                    results[at] = error
                else:
                    stopped_by.append(error)

    # Neighbours stay on one thread, since an archive reads ahead through a directory.
    step = -(-len(items) // _THREADS)
    own, threads = range(len(items)), []
    try:
        with contextlib.suppress(RuntimeError):  # There are no threads to be had, as at exit.
            while len(own) > step:
                thread = threading.Thread(target=run, args=[own[-step:]], daemon=True)
                thread.start()
                own = own[:-step]
                threads.append(thread)
        run(own)
        for thread in threads:
            thread.join()
    except BaseException as error:
        stopped_by.append(error)
        raise
    if not stopped_by:
        return [results[at] for at in range(len(items))]
    if not isinstance(outage := stopped_by[0], OSError):
        raise outage
    return [results.get(at, outage) for at in range(len(items))]


class ArchiveClient:
    """An `Archive` owns it. Thread-safe."""

    def __init__(self, archive: _native.Archive) -> None:
        self._archive = archive

    def stat_many(
        self, paths: list[Path], follow_symlinks: bool, exact_directories: bool, /
    ) -> list[os.stat_result | OSError]:
        return _each(lambda path: self._archive.find(path, follow_symlinks).stat(), paths)

    def read_dir(self, path: AnyStr, /) -> list[tuple[AnyStr, int, int]]:
        return [(name, 0, stat.S_IFMT(mode)) for name, mode in self._archive.list(path)]

    def list_tree(self, path: str, /) -> list[tuple[str, bytes, list[str], list[str]]]:
        pages, level = [], [path]
        while level:
            below = []
            for directory, entries in zip(level, _each(self.read_dir, level), strict=True):
                if isinstance(entries, OSError):
                    raise entries
                names: dict[int, list[str]] = {stat.S_IFREG: [], stat.S_IFDIR: [], stat.S_IFLNK: []}
                for name, _, kind in entries:
                    names.get(kind, names[stat.S_IFREG]).append(name)
                files = "".join(f"{name}/" for name in names[stat.S_IFREG])
                page = files.encode(errors="surrogateescape")
                pages.append((directory, page, names[stat.S_IFDIR], names[stat.S_IFLNK]))
                below += [posixpath.join(directory, name) for name in names[stat.S_IFDIR]]
            level = below
        return pages

    def read_many(self, paths: list[Path], max_bytes: int | None = None) -> list[bytes | OSError]:
        return self.read_ranges([(path, *WHOLE) for path in paths], None, max_bytes)

    def read_ranges(
        self, ranges: list[Range], out: None, max_bytes: int | None = None
    ) -> list[bytes | OSError]:
        """The list stops before an item that would pass `max_bytes`, unless that is the first."""
        # Threads that miss one directory at the same time would each fetch it.
        leaders = list({posixpath.dirname(os.fsdecode(one[0])): one for one in ranges}.values())
        if len(ranges) > 1:
            for some in (leaders[:1], leaders[1:]):
                for found in _each(self._locate, some):
                    if isinstance(found, OSError) and found.errno not in _ITEM_ERRORS:
                        return [found] * len(ranges)
        places, total = _each(self._locate, ranges), 0
        for number, place in enumerate(places):
            total += 0 if isinstance(place, OSError) else place[2]
            if max_bytes is not None and total > max_bytes and number > 0:
                del places[number:]
                break
        return _each(self._read, places)

    def _locate(self, wanted: Range) -> tuple[Any, int, int]:
        path, offset, length = wanted
        if offset < 0 or length < 0:
            raise ValueError("a range's offset and length cannot be negative")
        entry = self._archive.find(path, True)
        info = entry.stat()
        if stat.S_ISDIR(info.st_mode):
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), os.fspath(path))
        offset = min(offset, info.st_size)
        return entry, offset, min(length, info.st_size - offset)

    def _read(self, place: tuple[Any, int, int] | OSError) -> bytes | OSError:
        if isinstance(place, OSError):
            return place
        entry, offset, length = place
        self._archive.readinto(entry, offset, content := bytearray(length))
        return bytes(content)
