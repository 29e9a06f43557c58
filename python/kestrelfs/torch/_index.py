"""A dataset's paths and labels, in one flat block of shared memory.

The block is also the saved file; docs/formats.md describes it.
"""

import functools
import hashlib
import json
import os
import posixpath
import struct
import zlib
from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import IO, TYPE_CHECKING, Any, cast

from kestrelfs._source import Source
from kestrelfs.torch._shared import SharedMemory

if TYPE_CHECKING:
    from typing_extensions import Self
_MAGIC = b"KFSINDEX"
_FORMAT = 1
_HEADER = struct.Struct("<8sIIQ")  # The magic, the format, a CRC of the rest, the JSON's length.
_ALIGNMENT = 8
LOCAL = "local:"

Columns = Mapping[str, memoryview]


def _narrow(numbers: "array[int]") -> "array[int]":
    highest = max(numbers, default=0)
    return array(next(code for code in "BHIQ" if highest < 256 ** array(code).itemsize), numbers)


def _aligned(offset: int) -> int:
    return -(-offset // _ALIGNMENT) * _ALIGNMENT


class Texts:
    """Strings, end to end."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        self._bytes = bytearray()
        self._ends = array("Q", [0])
        for text in texts:
            self.add(text)

    def add(self, text: str) -> None:
        self._bytes += text.encode(errors="surrogateescape")
        self._ends.append(len(self._bytes))

    def columns(self, name: str) -> dict[str, memoryview]:
        return {name: memoryview(self._bytes), f"{name}_ends": memoryview(_narrow(self._ends))}


def text_at(columns: Columns, name: str, number: int) -> str:
    ends = columns[f"{name}_ends"]
    return str(columns[name][ends[number] : ends[number + 1]], "utf-8", "surrogateescape")


def _paths_digest(columns: Columns) -> str:
    """Of the paths in their order, however their directories are spelled."""
    digest = hashlib.sha256()
    for number in range(len(columns["directories_ends"]) - 1):
        directory = posixpath.normpath("/" + text_at(columns, "directories", number).lstrip("/"))
        digest.update(directory.encode(errors="surrogateescape") + b"\0")
    for name in ("directory_of", "names_ends", "names"):
        digest.update(columns[name])
    return digest.hexdigest()


def _laid_out(about: dict[str, Any], columns: Columns) -> list[bytes | memoryview]:
    """The pieces of a block, in their order."""
    places = {}
    body: list[bytes | memoryview] = []
    size = 0
    for name, column in columns.items():
        places[name] = (column.format, size, column.nbytes)
        body += [column.cast("B"), bytes(_aligned(column.nbytes) - column.nbytes)]
        size += _aligned(column.nbytes)
    text = json.dumps({"about": about, "columns": places}).encode()
    end = _HEADER.size + len(text)
    rest = [text, bytes(_aligned(end) - end), *body]
    crc = 0
    for piece in rest:
        crc = zlib.crc32(piece, crc)
    return [_HEADER.pack(_MAGIC, _FORMAT, crc, len(text)), *rest]


class Index:
    """Never changes, so a dataset's `Rows`, threads and workers all read one without a lock."""

    def __init__(self, memory: SharedMemory) -> None:
        self._memory = memory
        end = _HEADER.size + _HEADER.unpack_from(memory.view)[3]
        header = json.loads(bytes(memory.view[_HEADER.size : end]))
        body = memory.view[_aligned(end) :]
        self.about: dict[str, Any] = header["about"]
        self.columns: dict[str, memoryview] = {
            name: body[offset : offset + size].cast(code)
            for name, (code, offset, size) in header["columns"].items()
        }
        self.has_labels = len(self.columns["label_of"]) > 0
        names = ("directory_of", "directories", "directories_ends", "names", "names_ends")
        self._path_columns = [self.columns[name] for name in names]

    def __reduce__(self) -> tuple[Any, ...]:
        return Index, (self._memory,)

    def __len__(self) -> int:
        return len(self.columns["directory_of"])

    @functools.cached_property
    def paths_digest(self) -> str:
        return self.about.get("paths") or _paths_digest(self.columns)

    def path(self, number: int) -> str:
        # A loader calls this for each sample, so it makes no call of its own.
        directory_of, directories, directory_ends, names, ends = self._path_columns
        at = directory_of[number]
        directory = directories[directory_ends[at] : directory_ends[at + 1]].tobytes()
        name = names[ends[number] : ends[number + 1]]
        return (directory + name).decode("utf-8", "surrogateescape")

    def label(self, number: int) -> Any:
        return json.loads(text_at(self.columns, "labels", self.columns["label_of"][number]))

    def save(self, file: IO[bytes], more: Columns) -> None:
        for piece in _laid_out(self.about, {**self.columns, **more}):
            file.write(piece)

    @classmethod
    def load(cls, file: IO[bytes], name: str) -> "Self":
        start = file.read(_HEADER.size)
        if len(start) < _HEADER.size or not start.startswith(_MAGIC):
            raise ValueError(f"{name!r} is not a KestrelFS index")
        _, version, crc, _ = _HEADER.unpack(start)
        if version > _FORMAT:
            raise ValueError(f"the index {name!r} has format {version}; upgrade KestrelFS")
        memory = SharedMemory(file.seek(0, os.SEEK_END))
        file.seek(0)
        cast(Any, file).readinto(memory.view)
        if zlib.crc32(memory.view[_HEADER.size :]) != crc:
            raise ValueError(f"the index {name!r} is damaged; remove it, and it is made again")
        return cls(memory)


class IndexBuilder:
    """Belongs to the thread that makes a dataset. The finished index shares nothing with it."""

    def __init__(self) -> None:
        self._names = Texts()
        self._directories: dict[str, int] = {}
        self._directory_of = array("I")
        self._labels: dict[Any, int] = {}
        self._label_of = array("I")

    def __len__(self) -> int:
        return len(self._directory_of)

    def add(self, directory: str, name: str, label: Hashable = None) -> None:
        """`directory` ends in a slash. Either all files have a label, or none has."""
        self._names.add(name)
        self._directory_of.append(self._directories.setdefault(directory, len(self._directories)))
        if label is not None:
            self._label_of.append(self._labels.setdefault(label, len(self._labels)))

    def _path_columns(self) -> dict[str, memoryview]:
        return {
            **self._names.columns("names"),
            **Texts(self._directories).columns("directories"),
            "directory_of": memoryview(_narrow(self._directory_of)),
        }

    def paths_digest(self) -> str:
        return _paths_digest(self._path_columns())

    def finish(
        self, about: dict[str, Any], convert: Callable[[list[Any]], Iterable[Any]] = list
    ) -> Index:
        """`convert` turns the distinct labels into the values to store, which must suit JSON."""
        columns = {
            **self._path_columns(),
            **Texts(map(json.dumps, convert(list(self._labels)))).columns("labels"),
            "label_of": memoryview(_narrow(self._label_of)),
        }
        pieces = _laid_out(about | {"paths": _paths_digest(columns)}, columns)
        memory = SharedMemory(sum(map(len, pieces)))
        at = 0
        for piece in pieces:
            memory.view[at : at + len(piece)] = piece
            at += len(piece)
        return Index(memory)


def open_anywhere(fs: Source, name: str) -> IO[bytes]:
    """Opens a file in the cluster, or "local:PATH" on this machine."""
    if name.startswith(LOCAL):
        return open(name.removeprefix(LOCAL), "rb")
    try:
        return fs.open(name, "rb")
    except FileNotFoundError as error:
        if os.path.isfile(name):
            error.strerror = f"{error.strerror} (on this machine, it is {LOCAL + name!r})"
        raise
