"""The safetensors format, a tensor at a time.

The safetensors package takes a local path, or else the whole file as one bytes object.
"""

import ctypes
import json
import math
import os
import struct
from collections.abc import Iterable, Mapping
from typing import IO, Any, cast

import torch

from kestrelfs._filesystem import FileSystem
from kestrelfs._types import Path

_LENGTH = struct.Struct("<Q")
_MAX_HEADER_BYTES = 100_000_000  # The format's own limit.
_METADATA = "__metadata__"
_DTYPES = {
    "BOOL": torch.bool,
    "U8": torch.uint8,
    "I8": torch.int8,
    "F8_E4M3": torch.float8_e4m3fn,
    "F8_E5M2": torch.float8_e5m2,
    "U16": torch.uint16,
    "I16": torch.int16,
    "F16": torch.float16,
    "BF16": torch.bfloat16,
    "U32": torch.uint32,
    "I32": torch.int32,
    "F32": torch.float32,
    "U64": torch.uint64,
    "I64": torch.int64,
    "F64": torch.float64,
    "C64": torch.complex64,
}
_NAMES = {dtype: name for name, dtype in _DTYPES.items()}


def _memory_of(tensor: torch.Tensor) -> memoryview:
    """Of a contiguous tensor on the CPU, which must outlive the view."""
    return memoryview((ctypes.c_char * tensor.nbytes).from_address(tensor.data_ptr())).cast("B")


def save_safetensors(
    fs: FileSystem,
    tensors: Mapping[str, torch.Tensor],
    path: Path,
    metadata: Mapping[str, str] | None = None,
) -> None:
    """Creates or replaces the file atomically. Tensors that share memory are each stored."""
    header: dict[str, Any] = {}
    if metadata is not None:
        if not all(isinstance(text, str) for pair in metadata.items() for text in pair):
            raise TypeError("safetensors metadata maps text to text")
        header[_METADATA] = dict(metadata)
    for name, tensor in tensors.items():
        plain = (
            type(tensor) in (torch.Tensor, torch.nn.Parameter) and tensor.layout == torch.strided
        )
        if not plain or tensor.dtype not in _NAMES or tensor.is_meta or name == _METADATA:
            raise ValueError(f"safetensors cannot hold {name!r}")
    # The widest come first, which keeps each aligned for readers that map the file.
    names = sorted(tensors, key=lambda name: -tensors[name].element_size())
    end = 0
    for name in names:
        tensor = tensors[name]
        offsets = [end, end := end + tensor.nbytes]
        header[name] = {
            "dtype": _NAMES[tensor.dtype],
            "shape": tensor.shape,
            "data_offsets": offsets,
        }
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    with fs.open_atomic(path) as file:
        file.write(_LENGTH.pack(len(text)) + text)
        for name in names:
            tensor = tensors[name].detach().cpu().resolve_conj().resolve_neg().contiguous()
            if tensor.nbytes > 0:
                file.write(_memory_of(tensor))


def _read_header(file: IO[bytes]) -> dict[str, tuple[torch.dtype, list[int], int]]:
    """Each tensor's type, shape and place in the file."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    (length,) = _LENGTH.unpack(file.read(_LENGTH.size))
    start = _LENGTH.size + length
    if length > _MAX_HEADER_BYTES or start > size:
        raise ValueError("its header is longer than the file")
    places = {}
    for name, about in json.loads(file.read(length)).items():
        if name == _METADATA:
            continue
        if about["dtype"] not in _DTYPES:
            raise ValueError(f"{name!r} has the unknown type {about['dtype']!r}")
        dtype, shape, (begin, end) = _DTYPES[about["dtype"]], about["shape"], about["data_offsets"]
        if (
            not 0 <= begin <= end <= size - start
            or end - begin != math.prod(shape) * dtype.itemsize
        ):
            raise ValueError(f"{name!r} does not fit its place; is the file truncated?")
        places[name] = (dtype, shape, start + begin)
    return places


def load_safetensors(
    fs: FileSystem,
    path: Path,
    device: str | torch.device = "cpu",
    *,
    keys: Iterable[str] | None = None,
) -> dict[str, torch.Tensor]:
    """Reads all the tensors, or those in `keys`, straight into their own memory."""
    with fs.open(path, "rb") as file:
        try:
            places = _read_header(file)
        except (ValueError, KeyError, TypeError, AttributeError, struct.error) as error:
            raise ValueError(f"{os.fspath(path)!r} is not a safetensors file: {error}") from None
        tensors = {}
        for name in sorted(places if keys is None else keys, key=lambda name: places[name][2]):
            dtype, shape, offset = places[name]
            tensor = torch.empty(shape, dtype=dtype, device="cpu")
            file.seek(offset)
            if tensor.nbytes and cast(Any, file).readinto(_memory_of(tensor)) < tensor.nbytes:
                raise ValueError(f"{os.fspath(path)!r} was truncated while it was being read")
            tensors[name] = tensor.to(device)
        return tensors
