"""Memory that a DataLoader's workers share, however they are started.

A spawned process can only be given memory through a descriptor, and descriptors are scarce: often
1,024 for a process, and 252 for a fork server's child. So blocks are cut from few segments.

- A segment has no name, so nothing outlives its last process, and /dev/shm does not limit it.
- Only the process that made a segment cuts blocks from it.
- No part of a segment is used twice, since another process may still read it. The kernel frees the
  segment when its last block has gone in every process.
"""

import ctypes
import errno
import mmap
import os
import tempfile
import threading
import weakref
from multiprocessing import context, reduction
from typing import Any

from kestrelfs._types import BytesLike

_ALIGNMENT = 64
_LARGE = 64 << 10
_MAX_SOLE_SEGMENTS = 16
_MIN_SEGMENT = 1 << 20
_MFD_CLOEXEC = 1


def _memory_file() -> int | None:
    """None if the system has no memfd_create, or forbids it."""
    # conda builds Python against an old glibc, so its `os` lacks the call where libc has it.
    create = getattr(ctypes.CDLL(None, use_errno=True), "memfd_create", None)
    if create is None:
        return None
    descriptor: int = create(b"kestrelfs", _MFD_CLOEXEC)
    if descriptor >= 0:
        return descriptor
    code = ctypes.get_errno()
    if code in (errno.ENOSYS, errno.EPERM, errno.EACCES):
        return None
    raise OSError(code, f"cannot make shared memory: {os.strerror(code)}")


class _Segment:
    """Pages cost nothing until they are written.

    Its blocks keep it alive. `cut` and `free` are for the allocator, under its lock.
    """

    def __init__(self, size: int, descriptor: int | None = None) -> None:
        is_new = descriptor is None
        if descriptor is None:
            descriptor = _memory_file()
        self._on_disk = descriptor is None
        if descriptor is None:
            with tempfile.TemporaryFile(prefix="kestrelfs-") as file:
                descriptor = os.dup(file.fileno())
        self._descriptor = descriptor
        weakref.finalize(self, os.close, descriptor)
        os.set_inheritable(descriptor, False)
        if is_new:
            os.ftruncate(descriptor, size)
        self.view = memoryview(mmap.mmap(descriptor, size))
        self.free = size if is_new else 0

    def cut(self, size: int) -> int:
        offset = len(self.view) - self.free
        if self._on_disk:
            os.posix_fallocate(self._descriptor, offset, size)  # Or a full disk is a SIGBUS.
        self.free -= size
        return offset

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds an object once, so all blocks of a segment pass one descriptor.
        return _attach, (len(self.view), reduction.DupFd(self._descriptor))


def _attach(size: int, passed: Any) -> _Segment:
    return _Segment(size, passed.detach())


class _Allocator:
    """One for each process. Thread-safe.

    The first large blocks each get a segment, and so are freed at once. Others share segments, each
    as large as all of its kind before it, so that their number is the logarithm of the bytes. Small
    blocks keep to themselves, lest one hold on to a large block's memory.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._sole: weakref.WeakSet[_Segment] = weakref.WeakSet()
        self._small: weakref.WeakSet[_Segment] = weakref.WeakSet()
        self._large: weakref.WeakSet[_Segment] = weakref.WeakSet()

    def allocate(self, size: int) -> tuple[_Segment, int]:
        size = max(1, -(-size // _ALIGNMENT)) * _ALIGNMENT
        with self._lock:
            segment = self._segment_for(size)
            return segment, segment.cut(size)

    def _segment_for(self, size: int) -> _Segment:
        if size >= _LARGE and len(self._sole) < _MAX_SOLE_SEGMENTS:
            kind, capacity = self._sole, size
        else:
            kind = self._large if size >= _LARGE else self._small
            for segment in kind:
                if segment.free >= size:
                    return segment
            capacity = max(size, _MIN_SEGMENT, sum(len(segment.view) for segment in kind))
        kind.add(segment := _Segment(capacity))
        return segment


_allocator = _Allocator()
os.register_at_fork(after_in_child=_allocator.reset)


class SharedMemory:
    """A block of zeros. A new process gets the memory itself. Any other pickle is a copy.

    Nothing guards `view`: its owner decides who writes, and when.
    """

    def __init__(self, size: int, place: tuple[_Segment, int] | None = None) -> None:
        self._place = segment, offset = place or _allocator.allocate(size)
        self.view = segment.view[offset : offset + size]

    def copy(self) -> "SharedMemory":
        return _copy(self.view)

    def __reduce__(self) -> tuple[Any, ...]:
        if context.get_spawning_popen() is None:
            return _copy, (bytes(self.view),)
        return SharedMemory, (len(self.view), self._place)


def _copy(content: BytesLike) -> SharedMemory:
    """Saved pickles name this function."""
    source = memoryview(content)
    memory = SharedMemory(len(source))
    memory.view[:] = source
    return memory
