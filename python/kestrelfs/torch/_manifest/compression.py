"""The bytes of a manifest that may be compressed, in blocks of bounded size."""

import bz2
import functools
import gzip
import importlib
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from kestrelfs.torch._manifest.columns import quoted, shortened

BLOCK_BYTES = 256 << 10
SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zip", ".zst", ".zstd")

_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype", "Index/Document.iwa"}


class _Cursor(io.RawIOBase):
    """A position of its own in a file, so that several readers see one version of it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._position = 0

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        self._file.seek(self._position)
        block = self._file.read(size)
        self._position += len(block)
        return block


def import_pyarrow(module: str, what: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ValueError(
            f"it is {what}, which needs pyarrow ({error}); run 'pip install pyarrow'"
        ) from None


def _blocks(stream: Any) -> Iterator[bytes]:
    with stream:
        yield from iter(functools.partial(stream.read, BLOCK_BYTES), b"")


def _gzip(file: IO[bytes]) -> Iterator[bytes]:
    return _blocks(gzip.GzipFile(fileobj=_Cursor(file), mode="rb"))


def _streams(new: Callable[[], Any], file: IO[bytes]) -> Iterator[bytes]:
    """`BZ2File` and `LZMAFile` would take a damaged second stream for the end of the file."""
    decompressor = new()
    for data in _blocks(_Cursor(file)):
        while data or not (decompressor.eof or decompressor.needs_input):
            if decompressor.eof:
                if not (data := data.lstrip(b"\0")):  # Padding between streams.
                    break
                decompressor = new()
            if block := decompressor.decompress(data, BLOCK_BYTES):
                yield block
            data = decompressor.unused_data if decompressor.eof else b""
    if not decompressor.eof:
        raise EOFError("it ends too soon")


def _zstd(file: IO[bytes]) -> Iterator[bytes]:
    pyarrow = import_pyarrow("pyarrow", "compressed with Zstandard")
    return _blocks(pyarrow.CompressedInputStream(pyarrow.PythonFile(_Cursor(file), "r"), "zstd"))


def _zip(file: IO[bytes]) -> Iterator[bytes]:
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        raise ValueError("it is a damaged workbook or zip; save it as CSV") from None
    names = [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]
    if _WORKBOOK_PARTS.intersection(names):
        raise ValueError("it is not text, but a workbook; save it as CSV")
    if len(names) != 1:
        raise ValueError(f"it is a zip of {len(names)} files, not of one: {quoted(names)}")
    member = archive.getinfo(names[0])
    # zipfile puts no bound on the memory of its other methods.
    if member.flag_bits & 1 or member.compress_type not in (0, zipfile.ZIP_DEFLATED):
        raise ValueError("it is a zip with a password or an unusual method; unpack it")
    return _blocks(archive.open(member))


_READERS: dict[bytes, Callable[[IO[bytes]], Iterator[bytes]]] = {
    rb"\x1f\x8b": _gzip,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": functools.partial(_streams, bz2.BZ2Decompressor),
    rb"\xfd7zXZ\0": functools.partial(_streams, lzma.LZMADecompressor),
    rb"\x28\xb5\x2f\xfd": _zstd,
    rb"PK\x03\x04": _zip,
}


def read_blocks(file: IO[bytes]) -> Iterator[bytes]:
    """Reads from the start, whatever other readers of `file` do. Damage is a ValueError."""
    start = _Cursor(file).read(16)
    reader = next((read for magic, read in _READERS.items() if re.match(magic, start)), None)
    if reader is None:
        yield from _blocks(_Cursor(file))
        return
    try:
        yield from reader(file)
    except (
        EOFError,
        NotImplementedError,
        OSError,
        lzma.LZMAError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        if getattr(error, "errno", None) is not None:  # The storage has failed, not the content.
            raise
        raise ValueError(f"it is compressed, and damaged: {shortened(str(error))}") from None
