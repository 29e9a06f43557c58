"""Helpers for the tests of snapshots and clones."""

import random
import stat

from tests.support.harness import eventually
from tests.support.trees import describe


def data(seed, size=20_000):
    """More than an MNode keeps, so it takes one blob."""
    return random.Random(seed).randbytes(size)


def state(fs, top):
    """All that a snapshot keeps of a tree, by the paths below its top."""
    found = {path.removeprefix(top.rstrip("/")): about for path, about in describe(fs, top).items()}
    for about in found.values():
        del about[stat.ST_INO]
    info = fs.stat(top)
    return found | {"": [info.st_mode, info.st_uid, info.st_nlink, info.st_mtime_ns]}


def cloned_state(fs, top):
    """The same without the ctimes, which a clone does not keep."""
    return {
        path: [*about[:7], about[8], *about[10:]] if path else about
        for path, about in state(fs, top).items()
    }


def count_blobs(system):
    return sum(store["blobs"] for store in system.report("status")["stores"])


def await_blobs(system, count):
    eventually(lambda: count_blobs(system) == count)


def await_reclaimer(system, fs):
    """Returns once the blobs of what was deleted before the call would have gone."""
    for _ in range(2):  # A shared blob passes through the reclaimer twice.
        fs.write_bytes("/reclaimer's marker", data(0))
        fs.remove("/reclaimer's marker")
        eventually(lambda: not any(n["pending_reclaim"] for n in system.report("status")["mnodes"]))
