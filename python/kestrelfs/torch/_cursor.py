"""A sampler's epoch and where its next pass starts, which a rank shares with its loaders' workers.

- All workers of a pass use the same epoch and start, even if the rank moves on while they start.
- A start is used once by each worker, so that a later pass is a whole one.
- Ranks never share a cursor, even if they were forked or spawned with one sampler.
"""

import os
import weakref
from typing import Any

from torch.utils.data import get_worker_info

from kestrelfs.torch._shared import SharedMemory
from kestrelfs.torch._trainers import place_in_group

MAX_WORKERS = 1024
# The memory is these 64-bit numbers, and then a byte for each worker that has used the start.
_EPOCH, _START, _LAST_START, _ORDER_USED = range(4)
_MARKS = 32

_cursors: "weakref.WeakValueDictionary[int, Cursor]" = weakref.WeakValueDictionary()


def _next_start(view: memoryview, worker: int) -> int:
    return 0 if view[_MARKS + worker] else view.cast("q")[_START]


class Cursor:
    """A sampler owns one, and its copies in a loader's workers use the same memory.

    No lock guards the memory: the rank moves it between passes, and each worker has its own marks.
    """

    def __init__(self) -> None:
        self._memory = SharedMemory(_MARKS + MAX_WORKERS)
        self._owner = os.getpid()
        self._inherited: bytes | None = None  # The memory as it was when this worker was made.
        _cursors[id(self)] = self

    @property
    def _view(self) -> memoryview:
        if self._owner != os.getpid() and get_worker_info() is None and place_in_group():
            self._memory, self._owner = self._memory.copy(), os.getpid()
        return self._memory.view

    @property
    def epoch(self) -> int:
        return self._view.cast("q")[_EPOCH]

    @property
    def next_start(self) -> int:
        return _next_start(self._view, 0)

    @property
    def current_start(self) -> int:
        """Of the pass that began last, or else of the first."""
        view = self._view
        return view.cast("q")[_LAST_START if view[_MARKS] else _START]

    def move_to(self, epoch: int, start: int) -> None:
        numbers = self._view.cast("q")
        numbers[_EPOCH], numbers[_START], numbers[_ORDER_USED] = epoch, start, 0
        self._view[_MARKS:] = bytes(MAX_WORKERS)
        self._inherited = None

    def begin(self, worker: int, workers: int) -> tuple[int, int]:
        """The epoch and the start of a worker's pass."""
        if workers > MAX_WORKERS:
            raise ValueError(f"a loader may have {MAX_WORKERS} workers at most")
        seen = view = self._view
        if self._inherited is not None and get_worker_info() is not None:
            seen, self._inherited = memoryview(self._inherited), None
        epoch, start = seen.cast("q")[_EPOCH], _next_start(seen, worker)
        view.cast("q")[_LAST_START] = start
        for mark in range(worker, MAX_WORKERS, workers):
            view[_MARKS + mark] = 1
        return epoch, start

    def set_order_used(self, used: bool) -> bool:
        """Says whether the epoch's order had been used since the program last chose it."""
        numbers = self._view.cast("q")
        before, numbers[_ORDER_USED] = numbers[_ORDER_USED], used
        return bool(before)

    def _hand_down(self) -> None:
        if get_worker_info() is None:
            self._inherited = bytes(self._view)

    def __getstate__(self) -> dict[str, Any]:
        self._hand_down()
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _cursors[id(self)] = self


def _before_fork() -> None:
    for reference in _cursors.valuerefs():  # A list, which other threads cannot change.
        if (cursor := reference()) is not None:
            cursor._hand_down()


os.register_at_fork(before=_before_fork)
