"""Files that take their names only once they are whole."""

import contextlib
import io
import os
import threading
from collections.abc import Iterator
from typing import IO, Any, cast

from kestrelfs import _native
from kestrelfs._types import BytesLike, Path


class AtomicFile(io.BufferedIOBase):
    """A write-only stream. Closing it publishes nothing: `commit` does.

    Its opener commits or discards it. Threads may share it: `_lock` keeps the writer and the
    position to one call at a time, also while that call has released the GIL.
    """

    mode = "wb"

    def __init__(self, client: _native.Client, path: Path) -> None:
        self._lock = threading.Lock()
        self._writer: _native.AtomicWriter | None = client.open_atomic(path)
        self._position = 0
        self.name = os.fspath(path)

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: BytesLike, /) -> int:
        with self._lock:
            if self.closed or self._writer is None:
                raise ValueError("write to closed file")
            count = self._writer.write(data)
            self._position += count
            return count

    def commit(self) -> None:
        with self._lock:
            if self._writer is None:
                raise ValueError("the file was already committed or discarded")
            self._writer.commit()
        self.discard()

    def discard(self) -> None:
        self.close()
        self._writer = None


@contextlib.contextmanager
def write_atomically(
    client: _native.Client,
    path: Path,
    mode: str,
    encoding: str | None,
    errors: str | None,
    newline: str | None,
) -> Iterator[IO[Any]]:
    if mode not in ("wb", "w", "wt"):
        raise ValueError(f"an atomic file's mode is 'wb' or 'w', not {mode!r}")
    if mode == "wb" and (encoding, errors, newline) != (None, None, None):
        raise ValueError("binary mode doesn't take encoding, errors or newline")
    file = AtomicFile(client, path)
    try:
        stream = cast(IO[Any], file)
        if mode != "wb":
            stream = io.TextIOWrapper(stream, encoding, errors, newline, write_through=True)
        yield stream
        stream.close()
        file.commit()
    finally:
        file.discard()
