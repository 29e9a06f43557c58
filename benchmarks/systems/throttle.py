"""A cap on CPU time, so that servers on one machine each have a capacity of their own."""

import contextlib
import ctypes
import multiprocessing
import os
import signal
import time
from collections.abc import Iterator, Sequence
from multiprocessing.synchronize import Event

_TICK = 0.004
_SAVED_SECONDS = 0.05  # A process may save up its share of this long.


def cpu_clock(pid: int) -> int:
    """For `time.clock_gettime`: the CPU time of all of a process's threads."""
    clock = ctypes.c_int()
    if error := ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise OSError(error, os.strerror(error))
    return clock.value


def _enforce(pids: Sequence[int], cores: float, stop: Event) -> None:
    clocks = {pid: cpu_clock(pid) for pid in pids}
    # The CPU time up to which each may run.
    allowed = {pid: time.clock_gettime(clock) for pid, clock in clocks.items()}
    paused: set[int] = set()
    parent, last = os.getppid(), time.monotonic()
    try:
        while not stop.is_set() and os.getppid() == parent:
            time.sleep(_TICK)
            earlier, last = last, time.monotonic()
            for pid, clock in clocks.items():
                used = time.clock_gettime(clock)
                earned = allowed[pid] + cores * (last - earlier)
                allowed[pid] = min(earned, used + cores * _SAVED_SECONDS)
                if (used > allowed[pid]) != (pid in paused):
                    paused ^= {pid}
                    os.kill(pid, signal.SIGSTOP if pid in paused else signal.SIGCONT)
    finally:
        for pid in paused:
            os.kill(pid, signal.SIGCONT)


@contextlib.contextmanager
def throttled(pids: Sequence[int], cores: float) -> Iterator[None]:
    """Pauses each process whenever it has had more than that part of a core.

    It uses signals, since a container often may not make control groups.
    """
    context = multiprocessing.get_context("fork")
    stop = context.Event()
    enforcer = context.Process(target=_enforce, args=(pids, cores, stop))
    enforcer.start()
    try:
        yield
    finally:
        stop.set()
        enforcer.join()
    if enforcer.exitcode != 0:
        raise RuntimeError("the cap on CPU time has failed")
