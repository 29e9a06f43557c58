"""Type aliases, and tensors as buffers."""

import ctypes
import os
from typing import TYPE_CHECKING, Any, TypeAlias

Path: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]

if TYPE_CHECKING:
    from typing_extensions import Buffer as BytesLike
else:
    BytesLike = bytes | bytearray | memoryview

__all__ = ["BytesLike", "Path", "Range", "writable_memory"]


Range = tuple[Path, int, int]


def writable_memory(target: Any) -> Any:
    """A tensor's memory as a buffer that keeps it alive. Anything else stays as it is."""
    if not hasattr(target, "data_ptr"):
        return target
    if target.device.type != "cpu" or not target.is_contiguous():
        raise ValueError("only a contiguous tensor on the CPU, pinned or not, can be read into")
    memory: Any = (ctypes.c_char * target.nbytes).from_address(target.data_ptr())
    memory.owner = target
    return memoryview(memory).cast("B")
