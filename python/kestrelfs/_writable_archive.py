"""Writing to an archive, with no cluster."""

import atexit
import contextlib
import errno
import os
import posixpath
import stat
import weakref
from typing import IO, TYPE_CHECKING, Any, cast

from kestrelfs import _native
from kestrelfs._archive import Archive
from kestrelfs._archive_client import ArchiveClient
from kestrelfs._calls.attributes import owner_id, time_changes
from kestrelfs._calls.batches import Items, paths_and_contents, settle
from kestrelfs._calls.names import make_directories
from kestrelfs._file import RawFile, non_negative, open_file, raw_file_of
from kestrelfs._types import BytesLike, Path
from kestrelfs._writer_client import WriterClient, umask

if TYPE_CHECKING:
    from typing_extensions import Self


class WritableArchive(Archive):
    """The file system of `kestrelfs mount URL DIR -o rw`, with no mount. Its calls are as in `os`.

    It makes the archive at `url` writable for good, or makes an empty one. A change is in the
    bucket within about a second, and at once after `fsync`, `sync` or `close`, or with `sync=True`.
    It checks permissions as the process's user, and trusts the directories on a path for
    `permission_cache` seconds.

    It is thread-safe. In a forked child, and when it is pickled, it is a read-only `Archive`.
    """

    def __init__(
        self,
        url: str,
        *,
        listen: str = "0.0.0.0:0",
        advertise: str = "",
        lease: float = 5,
        timeout: float = 30,
        sync: bool = False,
        permission_cache: float = 1,
    ) -> None:
        for name, seconds in [
            ("lease", lease),
            ("timeout", timeout),
            ("permission_cache", permission_cache),
        ]:
            if not 0 <= seconds <= 1e6:
                raise ValueError(f"{name} must be from 0 to 1000000 seconds")
        self.url = url
        self._writer = _native.Writer(
            url, listen, advertise, lease, timeout, sync, permission_cache
        )
        self._adapter = WriterClient(url, self._writer)
        self._native = cast(_native.Archive, self._adapter)
        self._client = ArchiveClient(self._native)
        self._files: weakref.WeakSet[IO[Any] | RawFile] = weakref.WeakSet()
        atexit.register(self.close)

    def __repr__(self) -> str:
        return f"<kestrelfs.WritableArchive {self.url}>"

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes its files, commits all and gives up its directories, as the exit does."""
        atexit.unregister(self.close)
        if self._writer.inherited():
            return
        with contextlib.ExitStack() as stack:
            stack.callback(self._writer.close)
            for file in list(self._files):
                stack.callback(file.close)

    def sync(self) -> None:
        """Commits all its changes, but not what a file object's own buffer still holds."""
        self._writer.sync()

    def open(
        self, path: Path, mode: str = "r", buffering: int = -1, **text_options: Any
    ) -> IO[Any]:
        """As the builtin `open`. `text_options` are `encoding`, `errors` and `newline`."""
        if self._writer.inherited():
            return super().open(path, mode, **text_options)
        options = {"encoding": None, "errors": None, "newline": None} | text_options
        file = open_file(cast(_native.Client, self._adapter), path, mode, buffering, **options)
        self._files.add(file)
        return file

    def os_open(self, path: Path, flags: int, mode: int = 0o777) -> RawFile:
        """As `os.open`, with a file object in place of the descriptor."""
        file = RawFile(self._adapter.open(path, flags, mode), os.fspath(path), flags)
        self._files.add(file)
        return file

    def fsync(self, file: IO[Any] | RawFile) -> None:
        """Flushes a file from `open`, and commits it."""
        file.flush()
        raw_file_of(file).fsync()

    def read_bytes(self, path: Path) -> bytes:
        with self.open(path, "rb", buffering=0) as file:
            return cast(bytes, file.read())

    def write_bytes(self, path: Path, data: BytesLike) -> int:
        """Truncates and writes, as `pathlib` does. To replace a file atomically, rename another."""
        content = memoryview(data)
        with self.os_open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666) as file:
            return file.write(content)

    def write_many(self, items: Items, *, return_exceptions: bool = False) -> list[Any]:
        """`write_bytes` for each, and then `sync`. Returns their sizes."""
        results: list[int | OSError] = []
        for path, data in zip(*paths_and_contents(items), strict=True):
            try:
                results.append(self.write_bytes(path, data))
            except TimeoutError:  # Each further item would wait as long.
                raise
            except OSError as error:
                results.append(error)
        self.sync()
        return settle(results, return_exceptions)

    def mkdir(self, path: Path, mode: int = 0o777) -> None:
        self._writer.make(path, stat.S_IFDIR | mode & 0o7777, umask(), 0, "")

    def makedirs(self, path: Path, mode: int = 0o777, exist_ok: bool = False) -> None:
        make_directories(self, path, mode, exist_ok)

    def mknod(self, path: Path, mode: int = 0o600, device: int = 0) -> None:
        kind = stat.S_IFMT(mode) or stat.S_IFREG
        if kind not in (stat.S_IFREG, stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO, stat.S_IFSOCK):
            number = errno.EPERM if kind == stat.S_IFDIR else errno.EINVAL
            raise OSError(number, os.strerror(number), os.fspath(path))
        self._writer.make(path, kind | mode & 0o7777, umask(), device, "")

    def symlink(self, src: Path, dst: Path) -> None:
        self._writer.make(dst, stat.S_IFLNK | 0o777, 0, 0, src)

    def link(self, src: Path, dst: Path, *, follow_symlinks: bool = False) -> None:
        self._writer.link(src, dst, follow_symlinks)

    def rename(self, src: Path, dst: Path, *, no_replace: bool = False) -> None:
        """With `no_replace`, raises FileExistsError if `dst` exists."""
        self._writer.rename(src, dst, no_replace)

    replace = rename

    def remove(self, path: Path) -> None:
        self._writer.remove(path, False)

    unlink = remove

    def rmdir(self, path: Path) -> None:
        self._writer.remove(path, True)

    def rmtree(self, path: Path) -> None:
        """As `shutil.rmtree`. It stops at an error, and refuses the top."""
        top: Any = os.fspath(path)
        if not stat.S_ISDIR(self.lstat(posixpath.normpath(top)).st_mode):
            raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), top)
        if self.stat(top).st_ino == self.stat("/").st_ino:
            raise OSError(errno.EBUSY, os.strerror(errno.EBUSY), top)
        for directory, _, names in reversed(list(self.walk(top))):
            for name in names:
                self.remove(posixpath.join(directory, name))
            self.rmdir(directory)

    def chmod(self, path: Path, mode: int, *, follow_symlinks: bool = True) -> None:
        self._writer.set_attributes(path, follow_symlinks, mode=mode & 0o7777)

    def chown(self, path: Path, uid: int, gid: int, *, follow_symlinks: bool = True) -> None:
        self._writer.set_attributes(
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
        self._writer.set_attributes(path, follow_symlinks, **time_changes(times, ns))

    def truncate(self, path: Path, length: int) -> None:
        self._writer.set_attributes(path, True, size=non_negative(length))

    def listxattr(self, path: Path, *, follow_symlinks: bool = True) -> list[str]:
        if self._writer.inherited():
            return super().listxattr(path, follow_symlinks=follow_symlinks)
        return self._writer.describe(path, follow_symlinks)[2]

    def getxattr(self, path: Path, attribute: str, *, follow_symlinks: bool = True) -> bytes:
        if self._writer.inherited():
            return super().getxattr(path, attribute, follow_symlinks=follow_symlinks)
        return self._writer.get_xattr(path, follow_symlinks, attribute)

    def setxattr(
        self,
        path: Path,
        attribute: str,
        value: BytesLike,
        flags: int = 0,
        *,
        follow_symlinks: bool = True,
    ) -> None:
        must = (bool(flags & 1), bool(flags & 2))  # XATTR_CREATE and XATTR_REPLACE.
        self._writer.set_xattr(path, follow_symlinks, attribute, memoryview(value), *must)

    def removexattr(self, path: Path, attribute: str, *, follow_symlinks: bool = True) -> None:
        self._writer.set_xattr(path, follow_symlinks, attribute, None, False, False)
