"""The client: `os`, `shutil` and `pathlib` calls on a cluster, and the batch calls."""

import contextlib
import copy
import dataclasses
import errno
import math
import operator
import os
import posixpath
import stat
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import IO, Any, AnyStr, Literal, Self, TypeVar, overload

from kestrelfs import _listing, _native
from kestrelfs._atomic import write_atomically
from kestrelfs._file import RawFile, non_negative, open_file, raw_file_of
from kestrelfs._tree import Tree
from kestrelfs._types import BytesLike, Path

_T = TypeVar("_T")
_User = tuple[int, int, list[int]]
_Items = Iterable[tuple[Path, BytesLike]] | Mapping[Any, BytesLike]

_Progress = Callable[[dict[str, int], float | None], object]

DEFAULT_TIMEOUT = 30.0


def _path_list(paths: Iterable[Path]) -> list[Path]:
    if isinstance(paths, str | bytes | os.PathLike):
        raise TypeError("expected a list of paths, not one path")
    return list(paths)


def _settle(results: list[_T | OSError], return_exceptions: bool) -> list[Any]:
    if not return_exceptions:
        for result in results:
            if isinstance(result, OSError):
                raise result
    return results


def _owner_id(value: int, what: str) -> int | None:
    number = operator.index(value)
    if not -1 <= number < 2**32 - 1:
        raise OverflowError(f"{what} {number} is out of range")
    return None if number == -1 else number


def _nanoseconds(seconds: float) -> int:
    whole = math.floor(seconds)
    return whole * 10**9 + math.floor((seconds - whole) * 1e9)


def _warn(line: str) -> None:
    warnings.warn(line, stacklevel=3)


def _absolute(path: Path | None) -> bytes:
    return b"" if path is None else os.path.abspath(os.fsencode(path))


@dataclasses.dataclass(frozen=True)
class Settings:
    """What another process needs to make the same connection."""

    timeout: float
    token: str = dataclasses.field(default="", repr=False)
    token_file: bytes = b""
    tls_ca: bytes = b""

    def connect(self, address: str) -> _native.Client:
        return _native.Client(address, self.timeout, self.token, self.token_file, self.tls_ca)


def _reconnect(address: str, settings: Settings, user: _User | None) -> "FileSystem":
    filesystem = FileSystem(settings.connect(address), settings)
    return filesystem if user is None else filesystem.as_user(*user)


class _Redial:
    """Unpickles as a new connection. Copies and views share one, so a pickle of many dials once."""

    def __init__(self, address: str, settings: Settings) -> None:
        self._arguments = address, settings, None

    def __reduce__(self) -> tuple[Any, ...]:
        return _reconnect, self._arguments


def _share(connection: "FileSystem", user: _User | None) -> "FileSystem":
    return copy.deepcopy(connection) if user is None else connection.as_user(*user)


class FileSystem:
    """A connection to a cluster; `kestrelfs.connect` makes one.

    It is thread-safe and picklable, works after a fork, and releases the GIL while it waits.
    Methods give the results and errors of their namesakes in `os`, `shutil` and `pathlib`.
    """

    def __init__(
        self, client: _native.Client, settings: Settings, user: _User | None = None
    ) -> None:
        self._connection: _native.Client | None = client
        self._settings = settings
        self._user = user
        self._origin: FileSystem | None = None  # Of a view from `as_user`.
        self.address = client.address()
        self._redial = _Redial(self.address, settings)

    @property
    def _client(self) -> _native.Client:
        if self._connection is None:
            raise ValueError("the file system is closed")
        return self._connection

    def close(self) -> None:
        """Refuses further calls. Files that are open stay usable."""
        self._connection = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _share, (self._redial, self._user)

    def __deepcopy__(self, memo: object = None) -> "FileSystem":
        """It closes by itself but shares the sockets, so that copies of datasets take none."""
        if self._connection is None:
            return _reconnect(self.address, self._settings, self._user)
        twin = FileSystem(self._connection, self._settings, self._user)
        twin._redial = self._redial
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
        view._origin, view._redial = self, self._redial
        return view

    def _opened(self, file: IO[Any] | RawFile) -> None:
        """Lets a file system that owns its cluster keep that running for the file."""
        if self._origin is not None:
            self._origin._opened(file)

    # Batches. Each raises its first error after all items were tried, or with
    # `return_exceptions` puts each error in its item's place.

    @overload
    def read_many(
        self, paths: Iterable[Path], *, return_exceptions: Literal[False] = False
    ) -> list[bytes]: ...
    @overload
    def read_many(
        self, paths: Iterable[Path], *, return_exceptions: bool
    ) -> list[bytes | OSError]: ...
    def read_many(self, paths: Iterable[Path], *, return_exceptions: bool = False) -> list[Any]:
        """Reads whole files, in two round trips for thousands of them."""
        return _settle(self._client.read_many(_path_list(paths)), return_exceptions)

    @overload
    def write_many(
        self, items: _Items, *, return_exceptions: Literal[False] = False
    ) -> list[int]: ...
    @overload
    def write_many(self, items: _Items, *, return_exceptions: bool) -> list[int | OSError]: ...
    def write_many(self, items: _Items, *, return_exceptions: bool = False) -> list[Any]:
        """Creates or replaces whole files, each atomically and durably. Returns their sizes."""
        pairs = list(items.items() if isinstance(items, Mapping) else items)
        results = self._client.write_many([path for path, _ in pairs], [data for _, data in pairs])
        return _settle(results, return_exceptions)

    @overload
    def stat_many(
        self,
        paths: Iterable[Path],
        *,
        follow_symlinks: bool = True,
        return_exceptions: Literal[False] = False,
    ) -> list[os.stat_result]: ...
    @overload
    def stat_many(
        self, paths: Iterable[Path], *, follow_symlinks: bool = True, return_exceptions: bool
    ) -> list[os.stat_result | OSError]: ...
    def stat_many(
        self,
        paths: Iterable[Path],
        *,
        follow_symlinks: bool = True,
        return_exceptions: bool = False,
    ) -> list[Any]:
        results = self._client.stat_many(_path_list(paths), follow_symlinks, True)
        return _settle(results, return_exceptions)

    def remove_many(
        self, paths: Iterable[Path], *, return_exceptions: bool = False
    ) -> list[OSError | None]:
        return _settle(self._client.unlink_many(_path_list(paths)), return_exceptions)

    # Files.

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

    # Attributes.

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
            path, follow_symlinks, uid=_owner_id(uid, "uid"), gid=_owner_id(gid, "gid")
        )

    def utime(
        self,
        path: Path,
        times: tuple[float, float] | None = None,
        *,
        ns: tuple[int, int] | None = None,
        follow_symlinks: bool = True,
    ) -> None:
        if times is not None and ns is not None:
            raise ValueError("utime: you may specify either 'times' or 'ns' but not both")
        pair = times if ns is None else ns
        if pair is None:
            self._client.set_attributes(path, follow_symlinks, touch=True)
            return
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError("utime: the times must be a tuple of two numbers")
        atime, mtime = map(_nanoseconds, pair) if ns is None else ns
        if max(abs(atime), abs(mtime)) >= 2**63:
            raise OverflowError("utime: times must lie between the years 1678 and 2261")
        self._client.set_attributes(path, follow_symlinks, atime_ns=atime, mtime_ns=mtime)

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

    # Names.

    def mkdir(self, path: Path, mode: int = 0o777) -> None:
        self._client.mkdir(path, mode)

    def makedirs(self, path: Path, mode: int = 0o777, exist_ok: bool = False) -> None:
        name: Any = os.fspath(path)
        parent, last = posixpath.split(name)
        if not last:
            parent, last = posixpath.split(parent)
        if parent and last and not self.exists(parent):
            with contextlib.suppress(FileExistsError):
                self.makedirs(parent, exist_ok=exist_ok)
            if last in (".", b"."):
                return
        try:
            self.mkdir(name, mode)
        except OSError:
            if not (exist_ok and self.isdir(name)):
                raise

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

    # Listings, which come sorted by name.

    def listdir(self, path: AnyStr | os.PathLike[AnyStr] = "/") -> list[AnyStr]:  # type: ignore[assignment]
        return [name for name, _, _ in self._client.read_dir(os.fspath(path))]

    def scandir(self, path: AnyStr | os.PathLike[AnyStr] = "/") -> _listing.ScandirIterator[AnyStr]:  # type: ignore[assignment]
        return _listing.ScandirIterator(self._client, os.fspath(path))

    def walk(
        self,
        top: AnyStr | os.PathLike[AnyStr],
        topdown: bool = True,
        onerror: Callable[[OSError], object] | None = None,
        followlinks: bool = False,
    ) -> Iterator[tuple[AnyStr, list[AnyStr], list[AnyStr]]]:
        """As `os.walk`, except that an outage raises unless there is an `onerror`."""
        return _listing.walk(self._client, os.fspath(top), topdown, onerror, followlinks)

    def list_files(self, top: str | os.PathLike[str]) -> list[str]:
        """The sorted paths of all files below `top`, following symlinks. Far faster than `walk`."""
        files = Tree(self._client, os.fspath(top)).in_path_order()
        return [directory + name for directory, name in files]

    # Whole trees. `progress` gets the counts so far, and the share done if that is known.

    def import_tree(
        self,
        source: Path,
        destination: Path,
        *,
        encoding: str | None = None,
        compare: bool = False,
        progress: _Progress | None = None,
    ) -> dict[str, int]:
        """Copies a local folder, tar or zip in, as `kestrelfs import` does. Returns the counts."""
        local = os.fsencode(source)
        return self._client.import_tree(
            local, destination, encoding or "", compare, progress, _warn
        )

    def export_tree(
        self, source: Path, destination: Path, *, progress: _Progress | None = None
    ) -> dict[str, int]:
        """Copies a directory out to a local folder or tar, as `kestrelfs export` does."""
        return self._client.export_tree(source, os.fsencode(destination), progress, _warn)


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
) -> FileSystem:
    """Connects to the cluster at "HOST:PORT"; by default $KESTRELFS_ADDR, or 127.0.0.1:7410.

    `timeout` is how many seconds a call waits without progress before it raises; by default 30.

    Without `token` or `token_file` it uses $KESTRELFS_TOKEN, $KESTRELFS_TOKEN_FILE, or the key that
    `kestrelfs serve` or `init` has saved for this account. A pickle holds `token` in the clear.
    `tls_ca` is a file of the authority to trust, in place of the one in the token.
    """
    if not isinstance(token, str | None):
        raise TypeError(f"a token is a str, not {type(token).__name__}")
    if token is not None and not (token.strip() and token.isascii()):
        raise PermissionError(errno.EACCES, "the token is empty or malformed")
    settings = Settings(
        checked_timeout(timeout), token or "", _absolute(token_file), _absolute(tls_ca)
    )
    return FileSystem(settings.connect(address or ""), settings)
