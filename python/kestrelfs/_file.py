"""Open files: the raw class, and the builtin `open`'s layers over it."""

import errno
import io
import operator
import os
import stat
import warnings
from collections.abc import Iterable
from typing import IO, Any, SupportsIndex, cast

from kestrelfs import _native
from kestrelfs._types import BytesLike, Path

BUFFER_BYTES = 128 << 10
_CREATION_FLAGS = {
    "r": 0,
    "w": os.O_CREAT | os.O_TRUNC,
    "x": os.O_CREAT | os.O_EXCL,
    "a": os.O_CREAT | os.O_APPEND,
}


def non_negative(value: SupportsIndex) -> int:
    """Checks a size or an offset as the system calls do."""
    number = operator.index(value)
    if number < 0:
        raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
    if number >= 1 << 63:
        raise OverflowError(f"{number} does not fit a file offset")
    return number


class RawFile(io.RawIOBase):
    """An unbuffered file, as `io.FileIO`, which has no descriptor but has its system calls.

    Threads may share it, and then share its position. A forked child has a position of its own, and
    none of the parent's unsynced writes.
    """

    def __init__(self, file: _native.File, name: str | bytes, flags: int) -> None:
        self._file = file
        self._flags = flags
        self.name = name
        self._keep_alive: object = None

    @property
    def mode(self) -> str:
        both = "+" if self._flags & os.O_ACCMODE == os.O_RDWR else ""
        if self._flags & os.O_EXCL:
            return "xb" + both
        if self._flags & os.O_APPEND:
            return "ab" + both
        return "wb" if self._flags & os.O_ACCMODE == os.O_WRONLY else "rb" + both

    def __repr__(self) -> str:
        return f"<kestrelfs.RawFile name={self.name!r} mode={self.mode!r}>"

    def _open_file(self) -> _native.File:
        if self.closed:
            raise ValueError("I/O operation on closed file")
        return self._file

    def _reader(self) -> _native.File:
        if not self.readable():
            raise io.UnsupportedOperation("File not open for reading")
        return self._file

    def _writer(self) -> _native.File:
        if not self.writable():
            raise io.UnsupportedOperation("File not open for writing")
        return self._file

    def readable(self) -> bool:
        self._open_file()
        return self._flags & os.O_ACCMODE != os.O_WRONLY

    def writable(self) -> bool:
        self._open_file()
        return self._flags & os.O_ACCMODE != os.O_RDONLY

    def seekable(self) -> bool:
        self._open_file()
        return True

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or size < 0:
            return self.readall()
        buffer = bytearray(size)
        return bytes(memoryview(buffer)[: self.readinto(buffer)])

    def readinto(self, buffer: BytesLike, /) -> int:
        return self._reader().readinto(buffer, None)

    def readall(self) -> bytes:
        return self._reader().read_rest()

    def write(self, data: BytesLike, /) -> int:
        return self._writer().write(data, None)

    def pread(self, size: int, offset: int, /) -> bytes:
        """As `os.pread`."""
        buffer = bytearray(non_negative(size))
        count = self._reader().readinto(buffer, non_negative(offset))
        return bytes(memoryview(buffer)[:count])

    def read_ranges(self, ranges: Iterable[tuple[int, BytesLike]], /) -> int:
        """Fills each `(offset, buffer)`, in one round trip. Returns the sum of the counts."""
        return self._reader().read_ranges([(non_negative(at), buffer) for at, buffer in ranges])

    def pwrite(self, data: BytesLike, offset: int, /) -> int:
        """As `os.pwrite`."""
        return self._writer().write(data, non_negative(offset))

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        return self._open_file().seek(operator.index(offset), whence)

    def truncate(self, size: int | None = None, /) -> int:
        file = self._writer()
        length = self.tell() if size is None else non_negative(size)
        file.truncate(length)
        return length

    def stat(self) -> os.stat_result:
        """As `os.fstat`."""
        return self._open_file().stat()

    def fsync(self) -> None:
        """As `os.fsync`: what was written is then durable, and visible to other clients."""
        self._open_file().sync()

    def close(self) -> None:
        if not self.closed:
            try:
                super().close()
            finally:
                try:
                    self._file.close()
                finally:
                    self._keep_alive = None


def raw_file_of(file: IO[Any] | RawFile) -> RawFile:
    """Finds the raw file under the layers that `open_file` has put on it."""
    buffered = getattr(file, "buffer", file)
    raw = getattr(buffered, "raw", buffered)
    if not isinstance(raw, RawFile):
        raise TypeError(f"{file!r} is not a KestrelFS file")
    return raw


def _parse_mode(mode: str) -> int:
    if not isinstance(mode, str):
        raise TypeError(f"mode must be str, not {type(mode).__name__}")
    letters = set(mode)
    if letters - set("rwxabt+") or len(letters) < len(mode):
        raise ValueError(f"invalid mode: {mode!r}")
    if {"b", "t"} <= letters:
        raise ValueError("can't have text and binary mode at once")
    kinds = letters & _CREATION_FLAGS.keys()
    if len(kinds) != 1:
        raise ValueError("must have exactly one of create/read/write/append mode")
    access = os.O_RDWR if "+" in letters else os.O_RDONLY if "r" in letters else os.O_WRONLY
    return access | _CREATION_FLAGS[kinds.pop()]


def _buffer(raw: RawFile, size: int) -> io.BufferedIOBase:
    if not raw.writable():
        return io.BufferedReader(raw, size)
    return io.BufferedRandom(raw, size) if raw.readable() else io.BufferedWriter(raw, size)


def open_file(
    client: _native.Client,
    path: Path,
    mode: str,
    buffering: int,
    encoding: str | None,
    errors: str | None,
    newline: str | None,
) -> IO[Any]:
    """The builtin `open`. It checks every argument before a "w" can truncate anything."""
    flags = _parse_mode(mode)
    binary = "b" in mode
    if binary:
        for name, value in (("encoding", encoding), ("errors", errors), ("newline", newline)):
            if value is not None:
                raise ValueError(f"binary mode doesn't take the {name} argument")
        if buffering == 1:
            warnings.warn("line buffering isn't supported in binary mode", RuntimeWarning, 3)
    elif buffering == 0:
        raise ValueError("can't have unbuffered text I/O")
    else:
        io.TextIOWrapper(io.BytesIO(), encoding, errors, newline).close()
    size = buffering if operator.index(buffering) > 1 else BUFFER_BYTES

    file = client.open(path, flags, 0o666)
    raw = RawFile(file, os.fspath(path), flags)
    if flags & os.O_ACCMODE == os.O_RDONLY and stat.S_ISDIR(file.opened_as().st_mode):
        raw.close()
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), raw.name)
    if flags & os.O_APPEND:
        raw.seek(0, os.SEEK_END)
    if buffering == 0:
        return cast(IO[bytes], raw)
    buffered = cast(IO[bytes], _buffer(raw, size))
    if binary:
        return buffered
    text = io.TextIOWrapper(buffered, encoding, errors, newline, line_buffering=buffering == 1)
    text.mode = mode  # type: ignore[misc]
    return text
