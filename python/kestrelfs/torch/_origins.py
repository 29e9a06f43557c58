"""What a saved index was made from, and whether that is still the same.

An origin is a directory or a manifest. Its digest is of the names or the bytes that went into the
index. Its stamp is of its inode and its times while it had that digest, so only an origin whose
stamp has changed is read again. Most directories need not even be looked up: one whose parent is as
it was still has its inode, and the MNodes tell by that when its names last changed.
"""

import contextlib
import errno
import os
import posixpath
import time
import zlib
from array import array
from collections.abc import Iterator, Sequence

from kestrelfs._filesystem import FileSystem
from kestrelfs._listing import PATH_ERRORS
from kestrelfs._tree import LISTING_OBSERVER, marked
from kestrelfs.torch._index import LOCAL, Columns, Texts, open_anywhere, text_at

MAX_ORIGINS = 1_000_000
MAX_READ_AGAIN = 64
_BATCH = 4096
_CLOCK_SKEW_NS = 5 * 10**9
_MISSING = 2**64 - 1  # A stamp and a digest.
_UNSURE = 0  # A stamp that no origin has.
_NO_PARENT = 2**64 - 1  # Of an origin that is looked up at every check.
_ADVICE = "remove the index, and it is made again"


def _stamp(found: os.stat_result | OSError) -> int:
    if not isinstance(found, OSError):
        return (found.st_ino * 0x9E3779B97F4A7C15 + found.st_ctime_ns) % (_MISSING - 1) + 1
    if found.errno not in PATH_ERRORS:
        raise found
    return _MISSING


def _absolute(path: str) -> str:
    return posixpath.normpath("/" + path.lstrip("/"))


class Origins:
    """Belongs to the thread that makes a dataset. A directory's path ends in a slash."""

    def __init__(self, fs: FileSystem, index_name: str) -> None:
        self._fs = fs
        # Saving the index there does not make it stale.
        self._home, own_name = posixpath.split(_absolute(index_name))
        is_local = index_name.startswith(LOCAL)
        self._own_name = b"" if is_local else own_name.encode(errors="surrogateescape")
        self._digests: dict[str, int] = {}
        self._subdirectories: set[str] = set()  # Of origins, and not through a symlink.
        self._start_ns = time.time_ns()

    def __contains__(self, path: str) -> bool:
        return path in self._digests

    @contextlib.contextmanager
    def observing(self) -> Iterator[None]:
        token = LISTING_OBSERVER.set(self._add_directory)
        try:
            yield
        finally:
            LISTING_OBSERVER.reset(token)

    def add_manifest(self, name: str) -> None:
        """Before it is parsed, so that a change meanwhile counts as one."""
        self._digests[name] = self._digest_now(name)

    def _add_directory(self, path: str, names: list[bytes] | None) -> None:
        if len(self._digests) <= MAX_ORIGINS:
            self._digests.setdefault(path, _MISSING if names is None else self._digest(path, names))
        if len(self._subdirectories) <= MAX_ORIGINS:
            self._subdirectories.update(
                f"{path}{name[:-1].decode(errors='surrogateescape')}/"
                for name in names or ()
                if name.endswith(b"\0")
            )

    def _digest(self, path: str, names: list[bytes]) -> int:
        if self._own_name in names and _absolute(path) == self._home:
            names.remove(self._own_name)
        return zlib.crc32(b"/".join(sorted(names)))

    def _digest_now(self, path: str) -> int:
        try:
            if path.endswith("/"):
                return self._digest(path, marked(self._fs.scandir(path)))
            digest = 0
            with open_anywhere(self._fs, path) as file:
                while piece := file.read(4 << 20):
                    digest = zlib.crc32(piece, digest)
            return digest
        except OSError as error:
            return _stamp(error)

    def _stats(self, paths: Sequence[str]) -> Sequence[os.stat_result | OSError]:
        found = list(self._fs._client.stat_many([*paths], True, True))
        for at, path in enumerate(paths):
            if path.startswith(LOCAL):
                try:
                    found[at] = os.stat(path.removeprefix(LOCAL))
                except OSError as error:
                    found[at] = error
        return found

    def _last_changes(self, inodes: Sequence[int]) -> memoryview | None:
        """None if the servers cannot tell."""
        try:
            return memoryview(self._fs._client.last_changes(array("Q", inodes))).cast("Q")
        except OSError as error:
            if error.errno != errno.ENOSYS:
                raise
            return None

    def columns(self) -> Columns:
        """For the index that has just been built. Empty, with no origins or too many."""
        if not 0 < len(self._digests) <= MAX_ORIGINS:
            return {}
        paths = list(self._digests)
        numbers = {path: number for number, path in enumerate(paths)}
        stamps, inodes, changes, parents = (array("Q") for _ in range(4))
        for first in range(0, len(paths), _BATCH):
            batch = paths[first : first + _BATCH]
            stats = self._stats(batch)
            inodes.extend(0 if isinstance(found, OSError) else found.st_ino for found in stats)
            times = self._last_changes(inodes[first:])
            changes.extend(times or [0] * len(batch))
            for path, found, changed in zip(batch, stats, changes[first:], strict=True):
                ctime = None if isinstance(found, OSError) else found.st_ctime_ns
                # The stamp is younger than the digest, so a recent change may lie between them.
                is_old = ctime is not None and ctime < self._start_ns - _CLOCK_SKEW_NS
                holds = is_old or self._digest_now(path) == self._digests[path]
                stamps.append(_stamp(found) if holds else _UNSURE)
                vouched = holds and times is not None and ctime is not None and changed <= ctime
                parent = path[: path.rfind("/", 0, -1) + 1]
                is_plain = vouched and path in self._subdirectories
                parents.append(numbers.get(parent, _NO_PARENT) if is_plain else _NO_PARENT)
        return {
            **Texts(paths).columns("origins"),
            "origin_stamps": memoryview(stamps),
            "origin_digests": memoryview(array("Q", self._digests.values())),
            "origin_inodes": memoryview(inodes),
            "origin_changes": memoryview(changes),
            "origin_parents": memoryview(parents),
        }

    def _suspects(self, columns: Columns) -> list[int]:
        """The origins that must be looked up, whatever their parents turn out to be."""
        times = self._last_changes(columns["origin_inodes"])
        if times is None:
            return list(range(len(columns["origin_stamps"])))
        rows = zip(columns["origin_parents"], columns["origin_changes"], times, strict=True)
        return [
            n for n, (parent, old, new) in enumerate(rows) if parent == _NO_PARENT or old != new
        ]

    def _touched(self, columns: Columns) -> Iterator[tuple[int, str]]:
        """The origins whose stamps have changed."""
        stamps, suspects = columns["origin_stamps"], self._suspects(columns)
        seen = set(suspects)
        while suspects:
            touched = set()
            for first in range(0, len(suspects), _BATCH):
                numbers = suspects[first : first + _BATCH]
                paths = [text_at(columns, "origins", number) for number in numbers]
                for number, path, found in zip(numbers, paths, self._stats(paths), strict=True):
                    if _stamp(found) != stamps[number]:
                        touched.add(number)
                        yield number, path
            # Their subdirectories may be others of the same names.
            parents = enumerate(columns["origin_parents"] if touched else ())
            suspects = [n for n, parent in parents if parent in touched and n not in seen]
            seen.update(suspects)

    def doubt(self, columns: Columns) -> str | None:
        """Why the saved index with these columns may be stale, or None if it is not."""
        if "origin_parents" not in columns:
            return (
                "it cannot be checked. If an earlier release saved it, remove it, and it is made "
                f"again. One of an archive, or of over {MAX_ORIGINS:,} directories, stays so"
            )
        digests = columns["origin_digests"]
        for read_again, (number, path) in enumerate(self._touched(columns)):
            if read_again == MAX_READ_AGAIN:
                return f"over {MAX_READ_AGAIN} directories have been touched; {_ADVICE}"
            if (digest := self._digest_now(path)) == digests[number]:
                continue
            if digest == _MISSING:
                return f"{path!r} is missing, or cannot be read"
            return f"{path!r} has changed; {_ADVICE}"
        return None
