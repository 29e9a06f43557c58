"""Tells a bad sample from an outage, and keeps a record of them that all workers share."""

import errno

from torch.utils.data import get_worker_info

from kestrelfs._listing import PATH_ERRORS
from kestrelfs.torch._shared import SharedMemory

MAX_NAMED = 1024
_COUNTERS = 256
MAX_IN_A_ROW = 1000
# EACCES is left out, since an expired token gives it too. A decoder's seek may give EINVAL.
_SAMPLE_ERRORS = PATH_ERRORS - {errno.EACCES} | {
    errno.EIO,
    errno.EBADMSG,
    errno.EISDIR,
    errno.EINVAL,
}


def is_the_samples_fault(error: BaseException | None) -> bool:
    """An outage or a lack of memory would fail good samples too."""
    if isinstance(error, MemoryError | ConnectionError | TimeoutError):
        return False
    if not isinstance(error, OSError):
        return True
    # Decoders raise it with no number.
    return error.errno in _SAMPLE_ERRORS if error.errno else is_the_samples_fault(error.__cause__)


class BadSamples:
    """A dataset owns it, and the dataset's copies in workers use the same memory.

    No lock guards that. Each worker of a loader has a counter of its own. Two that race for a
    place among the names may lose one, until that sample fails again.
    """

    def __init__(self) -> None:
        self._memory = SharedMemory(8 * (_COUNTERS + MAX_NAMED))
        self.in_a_row = 0  # In this process.

    def add(self, index: int) -> bool:
        """Counts a failure. Returns whether it is that sample's first, and has found a place."""
        self.in_a_row += 1
        numbers, worker = self._memory.view.cast("q"), get_worker_info()
        numbers[0 if worker is None else 1 + worker.id % (_COUNTERS - 1)] += 1
        for step in range(MAX_NAMED):
            place = _COUNTERS + (index + step) % MAX_NAMED
            if numbers[place] == index + 1:
                break
            if numbers[place] == 0:
                numbers[place] = index + 1
                return True
        return False

    def count(self) -> int:
        return sum(self._memory.view.cast("q")[:_COUNTERS])

    def indices(self) -> list[int]:
        return sorted({mark - 1 for mark in self._memory.view.cast("q")[_COUNTERS:] if mark})
