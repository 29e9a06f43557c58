"""Memory that a DataLoader's workers share, however they are started."""

import mmap
import os
import weakref
from multiprocessing import context, reduction
from typing import Any

from kestrelfs._types import BytesLike


class SharedMemory:
    """It has no name, so nothing outlives its last process, and /dev/shm does not limit it.

    A new process gets the memory itself. Any other pickle is a copy.
    """

    def __init__(self, size: int, descriptor: int | None = None) -> None:
        if descriptor is None:
            descriptor = os.memfd_create("kestrelfs")
            os.ftruncate(descriptor, size)
        self._descriptor = descriptor
        weakref.finalize(self, os.close, descriptor)
        self.view = memoryview(mmap.mmap(descriptor, size))

    def __reduce__(self) -> tuple[Any, ...]:
        if context.get_spawning_popen() is None:
            return _copy, (bytes(self.view),)
        return _attach, (len(self.view), reduction.DupFd(self._descriptor))


def _copy(content: BytesLike) -> SharedMemory:
    source = memoryview(content)
    memory = SharedMemory(len(source))
    memory.view[:] = source
    return memory


def _attach(size: int, passed: Any) -> SharedMemory:
    return SharedMemory(size, passed.detach())
