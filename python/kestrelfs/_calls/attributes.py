"""Calls on types, owners, modes, times, extended attributes and space."""

import math
import operator
import os
import stat
from typing import Any

from kestrelfs import _listing
from kestrelfs._calls.batches import BatchCalls
from kestrelfs._types import BytesLike, Path


def owner_id(value: int, what: str) -> int | None:
    number = operator.index(value)
    if not -1 <= number < 2**32 - 1:
        raise OverflowError(f"{what} {number} is out of range")
    return None if number == -1 else number


def _nanoseconds(seconds: float) -> int:
    whole = math.floor(seconds)
    return whole * 10**9 + math.floor((seconds - whole) * 1e9)


def time_changes(times: tuple[float, float] | None, ns: tuple[int, int] | None) -> dict[str, Any]:
    """Turns the arguments of `utime` into those of `set_attributes`."""
    if times is not None and ns is not None:
        raise ValueError("utime: you may specify either 'times' or 'ns' but not both")
    pair = times if ns is None else ns
    if pair is None:
        return {"touch": True}
    if not isinstance(pair, tuple) or len(pair) != 2:
        raise TypeError("utime: the times must be a tuple of two numbers")
    atime, mtime = map(_nanoseconds, pair) if ns is None else ns
    if max(abs(atime), abs(mtime)) >= 2**63:
        raise OverflowError("utime: times must lie between the years 1678 and 2261")
    return {"atime_ns": atime, "mtime_ns": mtime}


class AttributeCalls(BatchCalls):
    def stat(self, path: Path, *, follow_symlinks: bool = True) -> os.stat_result:
        """One request for a file. A directory's times and link count take one more per MNode."""
        return self.stat_many([path], follow_symlinks=follow_symlinks)[0]

    def lstat(self, path: Path) -> os.stat_result:
        return self.stat(path, follow_symlinks=False)

    def _type_of(self, path: Path, *, follow_symlinks: bool) -> int:
        client = self._client
        try:
            (result,) = client.stat_many([path], follow_symlinks, False)
        except ValueError:
            return 0
        if not isinstance(result, OSError):
            return stat.S_IFMT(result.st_mode)
        if result.errno not in _listing.PATH_ERRORS:
            raise result
        return 0

    def exists(self, path: Path) -> bool:
        """As `os.path.exists`, except that an outage raises: it does not mean "no"."""
        return self._type_of(path, follow_symlinks=True) != 0

    def lexists(self, path: Path) -> bool:
        return self._type_of(path, follow_symlinks=False) != 0

    def isdir(self, path: Path) -> bool:
        return self._type_of(path, follow_symlinks=True) == stat.S_IFDIR

    def isfile(self, path: Path) -> bool:
        return self._type_of(path, follow_symlinks=True) == stat.S_IFREG

    def islink(self, path: Path) -> bool:
        return self._type_of(path, follow_symlinks=False) == stat.S_IFLNK

    def chmod(self, path: Path, mode: int, *, follow_symlinks: bool = True) -> None:
        self._client.set_attributes(path, follow_symlinks, mode=mode & 0o7777)

    def chown(self, path: Path, uid: int, gid: int, *, follow_symlinks: bool = True) -> None:
        self._client.set_attributes(
            path, follow_symlinks, uid=owner_id(uid, "uid"), gid=owner_id(gid, "gid")
        )

    def utime(
        self,
        path: Path,
        times: tuple[float, float] | None = None,
        *,
        ns: tuple[int, int] | None = None,
        follow_symlinks: bool = True,
    ) -> None:
        self._client.set_attributes(path, follow_symlinks, **time_changes(times, ns))

    def getxattr(self, path: Path, attribute: Path, *, follow_symlinks: bool = True) -> bytes:
        return self._client.get_xattr(path, attribute, follow_symlinks)

    def setxattr(
        self,
        path: Path,
        attribute: Path,
        value: BytesLike,
        flags: int = 0,
        *,
        follow_symlinks: bool = True,
    ) -> None:
        self._client.set_xattr(path, attribute, value, flags, follow_symlinks)

    def listxattr(self, path: Path = "/", *, follow_symlinks: bool = True) -> list[str]:
        return self._client.list_xattrs(path, follow_symlinks)

    def removexattr(self, path: Path, attribute: Path, *, follow_symlinks: bool = True) -> None:
        self._client.remove_xattr(path, attribute, follow_symlinks)

    def statvfs(self, path: Path = "/") -> os.statvfs_result:
        """The space of the whole cluster. Each free block counts as a free inode."""
        self.stat(path)
        used, free, inodes = self._client.space()
        block = 4096
        blocks = ((used + free) // block, free // block, free // block)
        files = (inodes + free // block, free // block, free // block)
        return os.statvfs_result((block, block, *blocks, *files, 0, 255))
