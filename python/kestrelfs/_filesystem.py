"""The client's connection, and how it is copied and pickled. Its calls are in `_calls`.

Pickles name `Settings`, `_reconnect` and `_share` by this module.
"""

import copy
import dataclasses
import errno
import operator
import os
from collections.abc import Iterable
from typing import IO, TYPE_CHECKING, Any

from kestrelfs import _native
from kestrelfs._aio import AsyncCalls, AsyncClients
from kestrelfs._calls.files import FileCalls
from kestrelfs._calls.listings import ListingCalls
from kestrelfs._calls.names import NameCalls
from kestrelfs._calls.snapshots import SnapshotCalls
from kestrelfs._calls.transfers import TransferCalls
from kestrelfs._file import RawFile
from kestrelfs._types import Path

if TYPE_CHECKING:
    from typing_extensions import Self
_User = tuple[int, int, list[int]]

DEFAULT_TIMEOUT = 30.0


def _absolute(path: Path | None) -> bytes:
    return b"" if path is None else os.path.abspath(os.fsencode(path))


@dataclasses.dataclass(frozen=True)
class Settings:
    """What another process needs to make the same connection."""

    timeout: float
    token: str = dataclasses.field(default="", repr=False)
    token_file: bytes = b""
    tls_ca: bytes = b""
    cache_dir: bytes = b""
    cache_size: int = 0
    job: bytes = b""

    def connect(self, address: str) -> _native.Client:
        secrets = self.token, self.token_file, self.tls_ca
        cache = self.cache_dir, self.cache_size
        return _native.Client(address, self.timeout, *secrets, *cache, self.job)


def cache_settings(folder: Path | None, size: int | str | None) -> tuple[bytes, int]:
    if size is None:
        return _absolute(folder), 0
    text = size if isinstance(size, str) else str(operator.index(size))
    return _absolute(folder), _native.cache_size(text)


def _reconnect(address: str, settings: Settings, user: _User | None) -> "FileSystem":
    filesystem = FileSystem(settings.connect(address), settings)
    return filesystem if user is None else filesystem.as_user(*user)


class _PickledConnection:
    """Unpickles as a new connection. Copies and views share one, so many connect only once."""

    def __init__(self, address: str, settings: Settings) -> None:
        self._arguments = address, settings, None

    def __reduce__(self) -> tuple[Any, ...]:
        return _reconnect, self._arguments


def _share(connection: "FileSystem", user: _User | None) -> "FileSystem":
    return copy.deepcopy(connection) if user is None else connection.as_user(*user)


class FileSystem(FileCalls, NameCalls, ListingCalls, SnapshotCalls, TransferCalls):
    """A connection to a cluster; `kestrelfs.connect` makes one.

    It is thread-safe and picklable, works after a fork, and releases the GIL while it waits.
    Methods give the results and errors of their namesakes in `os`, `shutil` and `pathlib`.
    """

    def __init__(
        self, client: _native.Client, settings: Settings, user: _User | None = None
    ) -> None:
        self._connection = client
        self._settings = settings
        self._user = user
        self._async_clients = AsyncClients()
        self._origin: FileSystem | None = None  # Of a view from `as_user`.
        self.address = client.address()
        self._pickled = _PickledConnection(self.address, settings)

    def close(self) -> None:
        """Refuses further calls. Files that are open stay usable."""
        self._connection = None
        self._async_clients = AsyncClients()

    @property
    def aio(self) -> AsyncCalls:
        """The batch calls, for asyncio."""
        return AsyncCalls(lambda: self._async_clients.get(self._client))

    def stats(self, *, workers: bool = False) -> dict[str, Any]:
        """What this connection has read in this process, and how long it has waited.

        `workers` adds the processes that share it through a fork, as a DataLoader's do.
        """
        return self._client.stats(workers)

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _share, (self._pickled, self._user)

    def __deepcopy__(self, memo: object = None) -> "FileSystem":
        """It closes by itself but shares the sockets, so that copies of datasets take none."""
        if self._connection is None:
            return _reconnect(self.address, self._settings, self._user)
        twin = FileSystem(self._connection, self._settings, self._user)
        twin._pickled = self._pickled
        return twin

    __copy__ = __deepcopy__

    def __repr__(self) -> str:
        return f"<kestrelfs.FileSystem kestrelfs://{self.address}>"

    def url(self, path: Path = "/") -> str:
        """The path as an fsspec URL, for pandas, pyarrow or `torch.distributed.checkpoint`."""
        return f"kestrelfs://{self.address}/{os.fsdecode(path).lstrip('/')}"

    def as_user(self, uid: int, gid: int, groups: Iterable[int] = ()) -> "FileSystem":
        """A view of the same cluster with another user's permissions. It needs an admin token."""
        user = (uid, gid, list(groups))
        view = FileSystem(self._client.as_user(*user), self._settings, user)
        view._origin, view._pickled = self, self._pickled
        return view

    def _opened(self, file: IO[Any] | RawFile) -> None:
        """Lets a file system that owns its cluster keep that running for the file."""
        if self._origin is not None:
            self._origin._opened(file)


def checked_timeout(timeout: float | None) -> float:
    seconds = DEFAULT_TIMEOUT if timeout is None else float(timeout)
    if not 0 < seconds <= 3600:
        raise ValueError(f"the timeout must be above 0 and at most 3600 seconds, not {timeout}")
    return seconds


def connect(
    address: str | None = None,
    *,
    timeout: float | None = None,
    token: str | None = None,
    token_file: Path | None = None,
    tls_ca: Path | None = None,
    cache_dir: Path | None = None,
    cache_size: int | str | None = None,
    job: str | None = None,
) -> FileSystem:
    """Connects to the cluster at "HOST:PORT"; by default $KESTRELFS_ADDR, or 127.0.0.1:7410.

    `timeout` is how many seconds a call waits without progress before it raises; by default 30.

    Without `token` or `token_file` it uses $KESTRELFS_TOKEN, $KESTRELFS_TOKEN_FILE, or the key that
    `kestrelfs serve` or `init` has saved for this account. A pickle holds `token` in the clear.
    `tls_ca` is a file of the authority to trust, in place of the one in the token.

    `cache_dir`, or else $KESTRELFS_CACHE_DIR, is a local folder in which this account's processes
    keep what they read. `cache_size`, such as "500G", or else $KESTRELFS_CACHE_SIZE, bounds it.

    `kestrelfs top` shows its calls under `job`, or else $KESTRELFS_JOB or $SLURM_JOB_ID.
    """
    if not isinstance(token, str | None):
        raise TypeError(f"a token is a str, not {type(token).__name__}")
    if token is not None and not (token.strip() and token.isascii()):
        raise PermissionError(errno.EACCES, "the token is empty or malformed")
    secrets = token or "", _absolute(token_file), _absolute(tls_ca)
    cache = cache_settings(cache_dir, cache_size)
    settings = Settings(checked_timeout(timeout), *secrets, *cache, os.fsencode(job or ""))
    return FileSystem(settings.connect(address or ""), settings)
