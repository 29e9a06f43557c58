"""FalconFS's section 6.4: a random traversal, as the client's cache of metadata shrinks."""

import contextlib
import itertools
import os
from pathlib import Path
from unittest import mock

from benchmarks.driver import KIB, Entrant, Settings, tree
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.ceph import Ceph
from benchmarks.systems.local import KestrelFS

RATE = "traversal, files a second"
REQUESTS = "traversal, requests for each file"
LIBFS, MOUNT, TRUSTING_MOUNT = "LibFS", "mount", "mount, long timeouts"
LIBCEPHFS, CEPH_FUSE = "libcephfs, no limit", "ceph-fuse, no limit"
PERCENTS = (10, 40, 70, 100)
_LONG_TIMEOUTS = ["-o", "attr_timeout=3600,entry_timeout=3600"]


def limited(percent: int) -> str:
    return f"libcephfs, {percent}%"


def papers_tree(leaves: int) -> tuple[Settings, int]:
    """Ten files of 64 KiB in each last directory, as in the paper; and the count of directories.

    The driver's trees have a root and eight levels, with the least fan-out that is enough.
    """
    fan_out = next(count for count in itertools.count(1) if count**8 >= leaves)
    directories = 1 + sum(-(-leaves // fan_out**above) for above in range(8))
    return tree("/tree", 10 * leaves, 64 * KIB, 10), directories


def traverse(entrant: Entrant, files: Settings, results: Results) -> None:
    """One epoch. Its first third fills the client's cache, and the rest is measured."""
    system = entrant.system
    assert isinstance(system, KestrelFS | Ceph)
    warming = int(files["files"]) // 3
    count = int(files["files"]) - warming
    with entrant.traversal(files) as read:
        read(warming)
        before = system.requests()
        seconds = read(count)
        sent = system.requests() - before
    record(results, RATE, entrant.name, count / seconds)
    record(results, REQUESTS, entrant.name, sent / count)


def cache_budgets(folder: Path, plan: Plan, results: Results) -> None:
    """LibFS has no such cache to limit, and the kernel's cache of a mount has no such setting."""
    files, directories = papers_tree(3 ** (4 if plan.quick else 7))
    ours, ceph = KestrelFS(folder / "kestrelfs"), Ceph(folder / "cephfs")
    libfs, libcephfs = Entrant(LIBFS, ours, "libfs"), Entrant(LIBCEPHFS, ceph, "libcephfs")
    mounts = [Entrant(name, ours, "mount") for name in (MOUNT, TRUSTING_MOUNT)]
    mounts.append(Entrant(CEPH_FUSE, ceph, "ceph-fuse"))
    budgets: dict[Entrant, int | None] = dict.fromkeys([libfs, libcephfs, *mounts])
    for percent in PERCENTS:
        budgets[Entrant(limited(percent), ceph, "libcephfs")] = directories * percent // 100
    with contextlib.ExitStack() as stack:
        # As from another machine, and as CephFS goes.
        stack.enter_context(mock.patch.dict(os.environ, KESTRELFS_SHARED_MEMORY="0"))
        for entrant in (libfs, libcephfs):
            stack.callback(entrant.system.stop)
            entrant.system.start()
            entrant.fill(files)
            entrant.run(files, work="read", every_byte=1)
        for _, entrant in plan.turns(list(budgets)):
            ceph.limit_client_cache(budgets[entrant])
            ours.mount_options = _LONG_TIMEOUTS if entrant.name == TRUSTING_MOUNT else []
            traverse(entrant, files, results)
