"""The safetensors format, a tensor at a time.

The safetensors package takes a local path, or else the whole file as one bytes object.
"""

import json
import math
import os
import struct
from collections.abc import Iterable, Iterator, Mapping
from typing import IO, Any, NamedTuple

import torch

from kestrelfs._file import raw_file_of
from kestrelfs._filesystem import FileSystem
from kestrelfs._types import Path, writable_memory

_LENGTH = struct.Struct("<Q")
_MAX_HEADER_BYTES = 100_000_000  # The format's own limit.
_METADATA = "__metadata__"
# Tensors are read in batches of about this much, which bounds what waits for another device.
_BATCH_BYTES = 256 << 20
# The bits of each type of the format, and its name in torch, whose older versions lack some.
_TYPES = {
    "BOOL": (8, "bool"),
    "F4": (4, "float4_e2m1fn_x2"),
    "F6_E2M3": (6, ""),
    "F6_E3M2": (6, ""),
    "U8": (8, "uint8"),
    "I8": (8, "int8"),
    "F8_E4M3": (8, "float8_e4m3fn"),
    "F8_E4M3FNUZ": (8, "float8_e4m3fnuz"),
    "F8_E5M2": (8, "float8_e5m2"),
    "F8_E5M2FNUZ": (8, "float8_e5m2fnuz"),
    "F8_E8M0": (8, "float8_e8m0fnu"),
    "U16": (16, "uint16"),
    "I16": (16, "int16"),
    "F16": (16, "float16"),
    "BF16": (16, "bfloat16"),
    "U32": (32, "uint32"),
    "I32": (32, "int32"),
    "F32": (32, "float32"),
    "U64": (64, "uint64"),
    "I64": (64, "int64"),
    "F64": (64, "float64"),
    "C64": (64, "complex64"),
}
_DTYPES: dict[str, torch.dtype] = {
    name: getattr(torch, theirs) for name, (_, theirs) in _TYPES.items() if hasattr(torch, theirs)
}
_NAMES = {dtype: name for name, dtype in _DTYPES.items()}
# The format counts these values singly, and torch in pairs along the last dimension.
_PAIRED = "F4"


class _Entry(NamedTuple):
    """A tensor as the header describes it."""

    dtype: str
    shape: list[int]
    offset: int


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
        if _NAMES[tensor.dtype] == _PAIRED and tensor.dim() == 0:
            raise ValueError(f"safetensors cannot hold {name!r}, a pair with no dimension")
    # The widest come first, which keeps each aligned for readers that map the file.
    names = sorted(tensors, key=lambda name: -tensors[name].element_size())
    end = 0
    for name in names:
        tensor = tensors[name]
        offsets = [end, end := end + tensor.nbytes]
        dtype, shape = _NAMES[tensor.dtype], list(tensor.shape)
        if dtype == _PAIRED:
            shape[-1] *= 2
        header[name] = {"dtype": dtype, "shape": shape, "data_offsets": offsets}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    with fs.open_atomic(path) as file:
        file.write(_LENGTH.pack(len(text)) + text)
        for name in names:
            tensor = tensors[name].detach()
            if tensor.element_size() == 1 and tensor.is_floating_point():
                tensor = tensor.view(torch.uint8)  # torch cannot copy all of the narrow types.
            tensor = tensor.cpu().resolve_conj().resolve_neg().contiguous()
            if tensor.nbytes > 0:
                file.write(writable_memory(tensor))


def _read_header(file: IO[bytes]) -> dict[str, _Entry]:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    (length,) = _LENGTH.unpack(file.read(_LENGTH.size))
    start = _LENGTH.size + length
    if length > _MAX_HEADER_BYTES or start > size:
        raise ValueError("its header is longer than the file")
    entries = {}
    for name, about in json.loads(file.read(length)).items():
        if name == _METADATA:
            continue
        dtype, shape, (begin, end) = about["dtype"], about["shape"], about["data_offsets"]
        counts = all(type(n) is int and 0 <= n < 1 << 63 for n in [*shape, begin, end])
        if not (counts and isinstance(dtype, str) and isinstance(shape, list)):
            raise ValueError(f"{name!r} has a malformed type, shape or place")
        if not begin <= end <= size - start or (
            dtype in _TYPES and (end - begin) * 8 != math.prod(shape) * _TYPES[dtype][0]
        ):
            raise ValueError(f"{name!r} does not fit its place; is the file truncated?")
        entries[name] = _Entry(dtype, shape, start + begin)
    return entries


def _check_loadable(entries: Mapping[str, _Entry], name: str, path: str | bytes) -> None:
    if name not in entries:
        raise KeyError(f"{path!r} has no tensor {name!r}")
    dtype, shape, _ = entries[name]
    if dtype not in _TYPES:
        why = f"it has the unknown type {dtype[:40]!r}"
    elif dtype not in _DTYPES:
        why = f"torch {torch.__version__} has no type for {dtype}"
    elif dtype == _PAIRED and shape[-1] % 2:
        why = f"torch holds {dtype} values in pairs, and the last dimension is odd"
    else:
        return
    raise ValueError(f"cannot load {name!r} from {path!r}: {why}; keys= can leave it out")


def _empty_tensors(
    entries: Mapping[str, _Entry], names: list[str]
) -> Iterator[dict[str, torch.Tensor]]:
    batch, size = {}, 0
    for name in names:
        dtype, shape, _ = entries[name]
        if dtype == _PAIRED:
            shape = [*shape[:-1], shape[-1] // 2]
        batch[name] = torch.empty(shape, dtype=_DTYPES[dtype], device="cpu")
        size += batch[name].nbytes
        if size >= _BATCH_BYTES:
            yield batch
            batch, size = {}, 0
    yield batch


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
            entries = _read_header(file)
        except (ValueError, KeyError, TypeError, AttributeError, struct.error) as error:
            raise ValueError(f"{os.fspath(path)!r} is not a safetensors file: {error}") from None
        names = list(entries if keys is None else keys)
        for name in names:
            _check_loadable(entries, name, os.fspath(path))
        names.sort(key=lambda name: entries[name].offset)
        tensors: dict[str, torch.Tensor] = {}
        for batch in _empty_tensors(entries, names):
            ranges = [(entries[n].offset, writable_memory(t)) for n, t in batch.items() if t.nbytes]
            if raw_file_of(file).read_ranges(ranges) < sum(len(memory) for _, memory in ranges):
                raise ValueError(f"{os.fspath(path)!r} was truncated while it was being read")
            tensors |= {name: tensor.to(device) for name, tensor in batch.items()}
        return tensors
