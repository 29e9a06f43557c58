"""Calls that make, move and remove names."""

import contextlib
import errno
import os
import posixpath
import stat
from typing import Any, AnyStr, Protocol

from kestrelfs._calls.attributes import AttributeCalls
from kestrelfs._types import Path


class _Directories(Protocol):
    def exists(self, path: Path) -> bool: ...
    def isdir(self, path: Path) -> bool: ...
    def mkdir(self, path: Path, mode: int) -> None: ...


def make_directories(fs: _Directories, path: Path, mode: int, exist_ok: bool) -> None:
    """As `os.makedirs`."""
    name: Any = os.fspath(path)
    parent, last = posixpath.split(name)
    if not last:
        parent, last = posixpath.split(parent)
    if parent and last and not fs.exists(parent):
        with contextlib.suppress(FileExistsError):
            make_directories(fs, parent, 0o777, exist_ok)
        if last in (".", b"."):
            return
    try:
        fs.mkdir(name, mode)
    except OSError:
        if not (exist_ok and fs.isdir(name)):
            raise


class NameCalls(AttributeCalls):
    def mkdir(self, path: Path, mode: int = 0o777) -> None:
        self._client.mkdir(path, mode)

    def makedirs(self, path: Path, mode: int = 0o777, exist_ok: bool = False) -> None:
        make_directories(self, path, mode, exist_ok)

    def remove(self, path: Path) -> None:
        self._client.unlink(path)

    unlink = remove

    def rmdir(self, path: Path) -> None:
        self._client.rmdir(path)

    def rmtree(self, path: Path, ignore_errors: bool = False) -> None:
        """As `shutil.rmtree`, in batches. It stops at an error, and refuses the root."""
        try:
            self._client.remove_tree(path)
        except OSError:
            if not ignore_errors:
                raise

    def rename(self, src: Path, dst: Path, *, no_replace: bool = False) -> None:
        """With `no_replace`, raises FileExistsError if `dst` exists."""
        try:
            self._client.rename(src, dst, no_replace)
        except OSError as error:
            error.filename2 = os.fspath(dst)
            raise

    def replace(self, src: Path, dst: Path) -> None:
        self.rename(src, dst)

    def link(self, src: Path, dst: Path, *, follow_symlinks: bool = False) -> None:
        """As Linux's `link`, it gives a symlink itself a second name, unless told to follow it."""
        try:
            self._client.link(src, dst, follow_symlinks)
        except OSError as error:
            error.filename2 = os.fspath(dst)
            raise

    def mknod(self, path: Path, mode: int = 0o600, device: int = 0) -> None:
        if stat.S_ISDIR(mode) or stat.S_ISLNK(mode):
            number = errno.EPERM if stat.S_ISDIR(mode) else errno.EINVAL
            raise OSError(number, os.strerror(number), os.fspath(path))
        self._client.mknod(path, mode, device)

    def mkfifo(self, path: Path, mode: int = 0o666) -> None:
        """Only a mount can open it."""
        self.mknod(path, stat.S_IFIFO | stat.S_IMODE(mode))

    def symlink(self, src: Path, dst: Path) -> None:
        try:
            self._client.symlink(src, dst)
        except OSError as error:
            error.filename, error.filename2 = os.fspath(src), os.fspath(dst)
            raise

    def readlink(self, path: AnyStr | os.PathLike[AnyStr]) -> AnyStr:
        return self._client.read_link(os.fspath(path))
