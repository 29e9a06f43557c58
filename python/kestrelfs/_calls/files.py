"""Calls on one file's contents."""

import contextlib
import os
from typing import IO, Any

from kestrelfs._atomic import write_atomically
from kestrelfs._calls.batches import BatchCalls
from kestrelfs._file import RawFile, non_negative, open_file, raw_file_of
from kestrelfs._types import BytesLike, Path


class FileCalls(BatchCalls):
    def read_bytes(self, path: Path) -> bytes:
        return self.read_many([path])[0]

    def write_bytes(self, path: Path, data: BytesLike) -> int:
        """Creates or replaces a file atomically: readers see the old bytes or the new."""
        return self.write_many([(path, data)])[0]

    def open(
        self,
        path: Path,
        mode: str = "r",
        buffering: int = -1,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> IO[Any]:
        """As the builtin `open`. Writes are durable once `close` or `fsync` has returned."""
        file = open_file(self._client, path, mode, buffering, encoding, errors, newline)
        self._opened(file)
        return file

    def open_atomic(
        self,
        path: Path,
        mode: str = "wb",
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> contextlib.AbstractContextManager[IO[Any]]:
        """A `with` block that creates or replaces a file atomically, in bounded memory.

        If the block raises, or the process dies, the old file stays. The file cannot seek. As after
        a rename, the old file's other hard links keep its bytes.
        """
        return write_atomically(self._client, path, mode, encoding, errors, newline)

    def os_open(self, path: Path, flags: int, mode: int = 0o777) -> RawFile:
        """As `os.open`, with a file object in place of the descriptor."""
        file = RawFile(self._client.open(path, flags, mode), os.fspath(path), flags)
        self._opened(file)
        return file

    def fsync(self, file: IO[Any] | RawFile) -> None:
        """Flushes a file from `open`, and makes all that was written to it durable."""
        raw = raw_file_of(file)
        file.flush()
        raw.fsync()

    def truncate(self, path: Path, length: int) -> None:
        self._client.truncate(path, non_negative(length))
