"""An archive's native writer, in the shapes that `Archive` and `RawFile` expect."""

import contextlib
import errno
import functools
import os
import threading
from typing import Any

from kestrelfs import _native
from kestrelfs._types import BytesLike, Path


def umask() -> int:
    """Unlike `os.umask`, it does not change it under the other threads."""
    with (
        contextlib.suppress(OSError),
        open("/proc/thread-self/status", "rb", buffering=0) as status,
    ):
        return int(status.read(128).partition(b"\nUmask:")[2][:5] or b"22", 8)
    return 0o022


class _Entry:
    def __init__(self, writer: _native.Writer, path: Path, follow_symlinks: bool) -> None:
        self.path = path
        self._stat, self._link_target, _ = writer.describe(path, follow_symlinks)

    def stat(self) -> os.stat_result:
        return self._stat

    def link_target(self) -> bytes:
        return self._link_target


class _File:
    """As `_native.File`. Threads may share it, and then share its position."""

    def __init__(self, file: _native.WriterFile, flags: int) -> None:
        self._file = file
        self._appends = bool(flags & os.O_APPEND)
        self._position = 0
        self._lock = threading.RLock()
        self.stat = self.opened_as = file.stat
        self.truncate, self.sync, self.close = file.truncate, file.sync, file.close

    def readinto(self, buffer: BytesLike, offset: int | None) -> int:
        if offset is not None:
            return self._file.read(offset, buffer)
        with self._lock:
            count = self._file.read(self._position, buffer)
            self._position += count
            return count

    def read_ranges(self, ranges: list[tuple[int, BytesLike]]) -> int:
        return sum(self._file.read(offset, buffer) for offset, buffer in ranges)

    def read_rest(self) -> bytes:
        with self._lock:
            rest = bytearray(max(0, self.stat().st_size - self._position))
            return bytes(memoryview(rest)[: self.readinto(rest, None)])

    def write(self, data: BytesLike, offset: int | None) -> int:
        size = memoryview(data).nbytes
        with self._lock:
            start = self._position if offset is None else offset
            end = self._file.write(None if self._appends else start, data)
            if offset is None and size > 0:
                self._position = end
        return size

    def seek(self, offset: int, whence: int) -> int:
        with self._lock:
            size = self.stat().st_size if whence == os.SEEK_END else 0
            base = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: size}.get(whence)
            if base is None or not 0 <= base + offset < 2**63:
                raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
            self._position = base + offset
            return self._position


class WriterClient:
    """A `WritableArchive` owns it. Thread-safe. A forked child reads what is committed."""

    def __init__(self, url: str, writer: _native.Writer) -> None:
        self._url = url
        self._writer = writer

    @functools.cached_property
    def _reader(self) -> _native.Archive:
        return _native.Archive(self._url)

    def requests(self) -> int:
        return (self._reader if self._writer.inherited() else self._writer).requests()

    def find(self, path: Path, follow_symlinks: bool, /) -> Any:
        if self._writer.inherited():
            return self._reader.find(path, follow_symlinks)
        return _Entry(self._writer, path, follow_symlinks)

    def readinto(self, entry: Any, offset: int, buffer: BytesLike, /) -> int:
        if self._writer.inherited():
            return self._reader.readinto(entry, offset, buffer)
        with contextlib.closing(self._writer.open(entry.path, os.O_RDONLY, 0, 0)) as file:
            return file.read(offset, buffer)

    def open(self, path: Path, flags: int, mode: int) -> Any:
        mask = umask() if flags & os.O_CREAT else 0
        return _File(self._writer.open(path, flags, mode, mask), flags)

    def list(self, path: Path, /) -> list[tuple[Any, int]]:
        return (self._reader if self._writer.inherited() else self._writer).list(path)
