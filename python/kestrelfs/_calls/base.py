"""What the calls need of a `FileSystem`."""

from typing import IO, Any

from kestrelfs import _native
from kestrelfs._file import RawFile


class Calls:
    """A `close` on another thread refuses later calls. Those under way keep the client alive."""

    _connection: _native.Client | None

    @property
    def _client(self) -> _native.Client:
        if self._connection is None:
            raise ValueError("the file system is closed")
        return self._connection

    def _opened(self, file: IO[Any] | RawFile) -> None:
        raise NotImplementedError
