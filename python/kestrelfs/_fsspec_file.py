"""The files that fsspec opens for reading: they pickle, and can read through fsspec's caches.

They are `io.BufferedReader`s. fsspec's own file class copies each read, and finds lines in Python.
"""

import functools
import io
import os
from typing import IO, Any, NoReturn, SupportsIndex, cast

from fsspec.caching import MMapCache, caches

from kestrelfs._file import BUFFER_BYTES, RawFile
from kestrelfs._types import BytesLike

# The client and the buffer already read ahead, and "parts" would refuse what the buffer asks for.
_UNCACHED = ("none", "readahead", "parts")


def _refuse_pickling(path: str, _protocol: int) -> NoReturn:
    raise TypeError(f"cannot pickle {path!r}: it is open for writing")


def forbid_pickling(file: Any, path: str) -> None:
    """Gives the reason in place of Python's own refusal, which names only the file's class."""
    file.__reduce_ex__ = functools.partial(_refuse_pickling, path)


def _reopen(fs: Any, path: str, position: int, options: dict[str, Any]) -> Any:
    file = fs.open(path, "rb", **options)
    file.seek(position)
    return file


class _ReadFile(io.BufferedReader):
    """A pickle holds its path and position, and loading that opens the path again."""

    fs: Any
    path: str
    size: int
    blocksize: int
    _options: dict[str, Any]
    _last_position = 0

    def close(self) -> None:
        try:
            if not self.closed:
                self._last_position = self.tell()
        except OSError:
            pass  # A file that cannot tell, as after a fork, must still close.
        finally:
            super().close()

    def __reduce__(self) -> tuple[Any, ...]:
        position = self._last_position if self.closed else self.tell()
        return _reopen, (self.fs, self.path, position, self._options)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return self.__reduce__()  # Some versions of `io` have their own, which refuses.


class _CacheReader(io.RawIOBase):
    """Reads a file, which it owns, through one of fsspec's caches once it is given one.

    A `_CachedFile` owns it, and that buffer's lock guards its reads. `fetch_range` uses no
    position, so a cache may call it from a thread of its own.
    """

    mode = "rb"

    def __init__(self, file: RawFile) -> None:
        self.file = file
        self.name = file.name
        self.cache: Any = None

    def readable(self) -> bool:
        return self.file.readable()

    def seekable(self) -> bool:
        return self.file.seekable()

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        return self.file.seek(offset, whence)

    def readinto(self, buffer: BytesLike, /) -> int:
        if self.cache is None:
            return self.file.readinto(buffer)
        view = memoryview(buffer).cast("B")
        start = self.tell()
        end = start + len(view)
        # Stopping at a block's end keeps the buffer's reading ahead from fetching more blocks.
        boundary = end - end % self.cache.blocksize
        data = self._read(start, boundary if boundary > start else end)
        view[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        if self.cache is None:
            return self.file.readall()
        return self._read(self.tell(), self.cache.size)

    def _read(self, start: int, end: int) -> bytes:
        end = min(end, self.cache.size)
        if start >= end:
            return b""
        fetch = self._fetch_mapped if isinstance(self.cache, MMapCache) else self.cache._fetch
        data = bytes(fetch(start, end)[: end - start])
        self.seek(start + len(data))
        return data

    def _fetch_mapped(self, start: int, end: int) -> Any:
        """Keeps the cache's record of its blocks true, or later reads would get zeros.

        It records a block before fetching it. It also records an empty one past the end, which
        `blockcache::` then counts when it decides that it has the whole file.
        """
        cache = self.cache
        touched = range(start // cache.blocksize, end // cache.blocksize + 1)
        lacking = [block for block in touched if block not in cache.blocks]
        try:
            return cache._fetch(start, end)
        except BaseException:
            cache.blocks.difference_update(lacking)
            raise
        finally:
            cache.blocks.discard(-(-cache.size // cache.blocksize))

    def fetch_range(self, start: int, end: int) -> bytes:
        return self.file.pread(max(end - start, 0), start)

    def close(self) -> None:
        cache, self.cache = self.cache, None
        try:
            if hasattr(cache, "close"):
                cache.close()
        finally:
            super().close()
            self.file.close()


class _CachedFile(_ReadFile):
    """Adds what `blockcache::` uses of fsspec's own file class."""

    def __init__(self, file: RawFile, buffer_size: int) -> None:
        self._reader = _CacheReader(file)
        self._fetch_range = self._reader.fetch_range
        super().__init__(self._reader, buffer_size)

    @property
    def cache(self) -> Any:
        return self._reader.cache

    @cache.setter
    def cache(self, cache: Any) -> None:
        if isinstance(cache, MMapCache):
            # It would open the path again for each range, and might find another file there.
            cache.multi_fetcher = None
        self._reader.cache = cache

    @property
    def closed(self) -> bool:
        return self._reader.closed

    @closed.setter
    def closed(self, closed: bool) -> None:
        if closed:
            self._reader.close()


def open_for_reading(
    fs: Any,
    path: str,
    mode: str,
    *,
    block_size: Any = None,
    cache_type: str | None = None,
    cache_options: dict[str, Any] | None = None,
    size: int | None = None,
    **_: Any,
) -> IO[bytes]:
    """`fs` is a `KestrelFileSystem`, and the keywords are those of fsspec's `open`."""
    blocksize = fs.blocksize if block_size in (None, 0, "default") else int(block_size)
    if cache_type not in caches:
        raise ValueError(f"unknown cache_type {cache_type!r}; fsspec has {list(caches)}")
    if cache_type is not None and blocksize < 1:
        raise ValueError(f"block_size must be positive, not {block_size}")
    raw = fs.client.open(path, mode, buffering=0)
    length = raw.seek(0, os.SEEK_END)
    raw.seek(0)
    file: _ReadFile
    if cache_type is None:
        file = _ReadFile(raw, BUFFER_BYTES)
    else:
        file = cached = _CachedFile(raw, min(blocksize, BUFFER_BYTES))
        # `blockcache::` gives the size for which it made its local file.
        length = length if size is None else size
        if cache_type not in _UNCACHED:
            make = caches[cache_type]
            cached.cache = make(blocksize, cached._fetch_range, length, **(cache_options or {}))
    file.fs, file.path, file.size, file.blocksize = fs, path, length, blocksize
    file._options = {
        "block_size": block_size,
        "cache_type": cache_type,
        "cache_options": cache_options,
    }
    return cast(IO[bytes], file)
