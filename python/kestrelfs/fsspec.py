"""The fsspec file system for kestrelfs://HOST:PORT/path. fsspec finds it by its entry point."""

import datetime
import errno
import os
import posixpath
import shutil
import stat
import sys
from collections.abc import Callable
from typing import IO, Any, TypeVar, cast

from fsspec import FSMap
from fsspec.utils import stringify_path

from kestrelfs._atomic import AtomicFile
from kestrelfs._filesystem import connect
from kestrelfs._fsspec_file import forbid_pickling, open_for_reading
from kestrelfs._fsspec_mapper import LiteralMap
from kestrelfs._fsspec_names import LiteralNames
from kestrelfs._listing import PATH_ERRORS
from kestrelfs._types import BytesLike

__all__ = ["KestrelFileSystem"]

_T = TypeVar("_T")
_Info = dict[str, Any]
_SCHEME = "kestrelfs://"
_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory"}


class _Name(str):
    """A path that keeps its cluster's address if a caller puts the bare scheme in front of it.

    Hugging Face `datasets` makes URLs from the results of `glob` in that way.
    """

    url: str

    def __radd__(self, prefix: str) -> str:
        return self.url if prefix == _SCHEME else prefix + str(self)


def _describe(path: str, result: os.stat_result, *, islink: bool = False) -> _Info:
    return {
        "name": path,
        "size": result.st_size,
        "type": _TYPES.get(stat.S_IFMT(result.st_mode), "other"),
        "islink": islink,
        "mode": result.st_mode,
        "uid": result.st_uid,
        "gid": result.st_gid,
        "ino": result.st_ino,
        "mtime": result.st_mtime,
    }


class KestrelFileSystem(LiteralNames):
    """The arguments are those of `kestrelfs.connect`.

    As on an object store, writing a file makes its missing directories. A name that exists is
    never taken as a pattern.

    fsspec caches its instances, so callers may share one `client`, and none should close it.
    """

    protocol = "kestrelfs"
    root_marker = "/"

    def __init__(
        self,
        address: str | None = None,
        *,
        timeout: float | None = None,
        token: str | None = None,
        token_file: str | None = None,
        tls_ca: str | None = None,
        cache_dir: str | None = None,
        cache_size: int | str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.client = connect(
            address,
            timeout=timeout,
            token=token,
            token_file=token_file,
            tls_ca=tls_ca,
            cache_dir=cache_dir,
            cache_size=cache_size,
        )

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(item) for item in path]
        path = stringify_path(path)
        if path.startswith(_SCHEME):
            path = path.removeprefix(_SCHEME).partition("/")[2]
        return "/" + path.strip("/")

    @staticmethod
    def _get_kwargs_from_urls(path: str) -> dict[str, str]:
        address = path.removeprefix(_SCHEME).partition("/")[0] if path.startswith(_SCHEME) else ""
        return {"address": address} if address else {}

    def unstrip_protocol(self, name: str) -> str:
        return name if name.startswith(_SCHEME) else self.client.url(name)

    # Looking.

    def _describe_all(self, found: list[tuple[str, os.stat_result]]) -> list[_Info]:
        links = [path for path, result in found if stat.S_ISLNK(result.st_mode)]
        targets = dict(
            zip(links, self.client.stat_many(links, return_exceptions=True), strict=True)
        )
        infos = []
        for path, own in found:
            target = targets.get(path, own)
            shown = own if isinstance(target, OSError) else target
            infos.append(_describe(path, shown, islink=path in targets))
        return infos

    def info(self, path: str, **_: Any) -> _Info:
        path = self._strip_protocol(path)
        return self._describe_all([(path, self.client.lstat(path))])[0]

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        path = self._strip_protocol(path)
        try:
            infos = self._describe_all(self.client._client.list_stats(path, False))
        except NotADirectoryError:
            infos = [self.info(path)]
        return infos if detail else [info["name"] for info in infos]

    def find(
        self,
        path: str,
        maxdepth: int | None = None,
        withdirs: bool = False,
        detail: bool = False,
        **options: Any,
    ) -> Any:
        path = self._strip_protocol(path)
        if maxdepth is None and self.isdir(path):
            infos = self._describe_all(self.client._client.list_stats(path, True))
            if not any(info["islink"] and info["type"] == "directory" for info in infos):
                infos.append(self.info(path))
                found = {
                    info["name"]: info
                    for info in sorted(infos, key=lambda info: info["name"])
                    if withdirs or info["type"] != "directory"
                }
                return found if detail else list(found)
        # fsspec would pass over any error, and an outage would look like an empty directory.
        if self.isdir(path):
            options.setdefault("on_error", "raise")
        return super().find(path, maxdepth, withdirs, detail, **options)

    def _existing(self, paths: list[str]) -> list[str]:
        results = self.client._client.stat_many([*paths], False, False)
        found = []
        for path, result in zip(paths, results, strict=True):
            if not isinstance(result, OSError):
                found.append(path)
            elif result.errno not in PATH_ERRORS:
                raise result  # An outage must not turn a name into a pattern.
        return found

    def glob(self, path: str, maxdepth: int | None = None, **options: Any) -> Any:
        found = super().glob(path, maxdepth, **options)
        if not isinstance(found, dict):
            return found
        names = [_Name(name) for name in found]
        for name in names:
            name.url = self.client.url(name)
        return dict(zip(names, found.values(), strict=True))

    def exists(self, path: str, **_: Any) -> bool:
        return self.client.exists(self._strip_protocol(path))

    def lexists(self, path: str, **_: Any) -> bool:
        return self.client.lexists(self._strip_protocol(path))

    def isdir(self, path: str) -> bool:
        return self.client.isdir(self._strip_protocol(path))

    def isfile(self, path: str) -> bool:
        return self.client.isfile(self._strip_protocol(path))

    def sizes(self, paths: list[str]) -> list[int]:
        return [result.st_size for result in self.client.stat_many(self._strip_protocol(paths))]

    def modified(self, path: str) -> datetime.datetime:
        return datetime.datetime.fromtimestamp(self.info(path)["mtime"], datetime.timezone.utc)

    def get_mapper(
        self,
        root: str = "",
        check: bool = False,
        create: bool = False,
        missing_exceptions: tuple[type[Exception], ...] | None = None,
    ) -> FSMap:
        return LiteralMap(root, self, check, create, missing_exceptions)

    # Reading.

    def cat(
        self, path: Any, recursive: bool = False, on_error: str = "raise", **options: Any
    ) -> Any:
        if options.get("start") is not None or options.get("end") is not None:
            return super().cat(path, recursive, on_error, **options)
        paths = self.expand_path(path, recursive=recursive)
        if not isinstance(path, list) and paths == [self._strip_protocol(path)]:
            return self.cat_file(paths[0])
        found: dict[str, bytes | OSError] = {}
        contents = self.client.read_many(paths, return_exceptions=True)
        for name, content in zip(paths, contents, strict=True):
            if recursive and isinstance(content, IsADirectoryError):
                continue
            if isinstance(content, OSError) and on_error == "raise":
                raise content
            if not isinstance(content, OSError) or on_error == "return":
                found[name] = content
        return found

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **_: Any
    ) -> bytes:
        path = self._strip_protocol(path)
        if start is None and end is None:
            return self.client.read_bytes(path)
        with self.client.os_open(path, os.O_RDONLY) as file:
            first, last, _step = slice(start, end).indices(file.seek(0, os.SEEK_END))
            return file.pread(max(last - first, 0), first)

    def cat_ranges(
        self,
        paths: list[str],
        starts: list[int | None] | int | None,
        ends: list[int | None] | int | None,
        max_gap: int | None = None,
        on_error: str = "return",
        **_: Any,
    ) -> list[bytes | OSError]:
        """One batch. Gaps cost nothing here, so `max_gap` has no effect."""
        if not isinstance(paths, list):
            raise TypeError("expected a list of paths")
        names = self._strip_protocol(paths)
        firsts, lasts = (v if isinstance(v, list) else [v] * len(names) for v in (starts, ends))
        wanted = list(zip(names, firsts, lasts, strict=True))
        from_end = list({name for name, start, end in wanted if min(start or 0, end or 0) < 0})
        found = self.client.stat_many(from_end, return_exceptions=True)
        sizes = {name: getattr(s, "st_size", 0) for name, s in zip(from_end, found, strict=True)}
        ranges = []
        for name, start, end in wanted:
            first, last, _step = slice(start, end).indices(sizes.get(name, sys.maxsize))
            ranges.append((name, first, max(last - first, 0)))
        return self.client.read_ranges(ranges, return_exceptions=on_error == "return")

    # Writing.

    def _with_parent(self, path: str, write: Callable[[], _T]) -> _T:
        try:
            return write()
        except FileNotFoundError:
            self.client.makedirs(posixpath.dirname(path), exist_ok=True)
        return write()

    def _open(
        self, path: str, mode: str = "rb", autocommit: bool = True, **options: Any
    ) -> IO[bytes]:
        if "r" in mode and "+" not in mode:
            return open_for_reading(self, path, mode, **options)
        if "r" in mode:
            file: Any = self.client.open(path, mode)
            file.size = file.seek(0, os.SEEK_END)
            file.seek(0)
        elif autocommit:
            file = self._with_parent(path, lambda: self.client.open(path, mode))
        elif mode == "wb":
            file = self._with_parent(path, lambda: AtomicFile(self.client._client, path))
        else:
            raise ValueError(f"a transaction can only write whole files, not in mode {mode!r}")
        file.fs, file.path = self, path
        forbid_pickling(file, path)
        return cast(IO[bytes], file)

    def pipe(self, path: Any, value: BytesLike | None = None, **options: Any) -> None:
        if not isinstance(path, dict) or self._intrans or options.get("mode") == "create":
            super().pipe(path, value, **options)
            return
        items = {self._strip_protocol(name): data for name, data in path.items()}
        results = zip(items, self.client.write_many(items, return_exceptions=True), strict=True)
        failed = {name: items[name] for name, result in results if isinstance(result, OSError)}
        for parent in sorted({posixpath.dirname(name) for name in failed}):
            self.client.makedirs(parent, exist_ok=True)
        self.client.write_many(failed)

    def pipe_file(self, path: str, value: BytesLike, mode: str = "overwrite", **_: Any) -> None:
        path = self._strip_protocol(path)
        if mode == "create" or self._intrans:
            with self.open(path, "xb" if mode == "create" else "wb") as file:
                file.write(value)
        else:
            self._with_parent(path, lambda: self.client.write_bytes(path, value))

    def touch(self, path: str, truncate: bool = True, **_: Any) -> None:
        if not truncate and self.exists(path):
            self.client.utime(self._strip_protocol(path))
        else:
            self.pipe_file(path, b"")

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        source, copy = self._strip_protocol([path1, path2])
        if self.isdir(source):
            self.makedirs(copy, exist_ok=True)
            return
        with self.open(source) as old:
            new = self._with_parent(copy, lambda: AtomicFile(self.client._client, copy))
            try:
                shutil.copyfileobj(old, new, self.blocksize)
                new.commit()
            finally:
                new.discard()

    # Names.

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        make = self.client.makedirs if create_parents else self.client.mkdir
        make(self._strip_protocol(path))

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        self.client.makedirs(self._strip_protocol(path), exist_ok=exist_ok)

    def rmdir(self, path: str) -> None:
        self.client.rmdir(self._strip_protocol(path))

    def rm_file(self, path: str) -> None:
        self.client.remove(self._strip_protocol(path))

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        deep = recursive and maxdepth is None
        paths = self.expand_path(path, recursive=recursive and not deep, maxdepth=maxdepth)
        errors = self.client.remove_many(paths, return_exceptions=True)
        for name, error in reversed(list(zip(paths, errors, strict=True))):
            if recursive and isinstance(error, IsADirectoryError):
                (self.client.rmtree if deep else self.client.rmdir)(name)
            elif error is not None:
                raise error

    def mv(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        """Renames, where fsspec would copy and delete."""
        if isinstance(path1, list):
            sources, several = path1, True
        else:
            halves = self._split(path1)
            sources = self._expand(halves, recursive=False, maxdepth=None)
            several = any(pattern for _, pattern in halves)
        if maxdepth is not None:
            raise OSError(errno.EINVAL, "a move takes no maxdepth")
        if isinstance(path2, list):
            targets = path2
        elif (
            several
            or stringify_path(path2).endswith("/")
            or (self.isdir(path2) and sources != [self._strip_protocol(path2)])
        ):
            names = map(posixpath.basename, self._strip_protocol(sources))
            targets = [posixpath.join(self._strip_protocol(path2), name) for name in names]
        else:
            targets = [path2]
        if len(set(targets)) < len(targets):
            raise FileExistsError(errno.EEXIST, "two of the sources have the same name", path2)
        for source, target in zip(sources, targets, strict=True):
            self._rename(self._strip_protocol(source), self._strip_protocol(target))

    def _rename(self, source: str, target: str) -> None:
        self.client.lstat(source)  # A missing source must not leave new directories behind.
        self._with_parent(target, lambda: self.client.rename(source, target))
