"""Reads beside a copy on the local disk: the node cache, ranges, and a slow data node."""

import contextlib
import os
import random
import shutil
import signal
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import kestrelfs
from benchmarks.driver import BATCH_THREADS, KIB, Entrant, tree
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.cluster import Cluster, Process
from benchmarks.systems.local import LocalDisk
from benchmarks.workloads.scaling import new_volume

CACHE, SHARED, TCP, LOCAL = "node cache", "shared memory", "TCP", "local files"
READS, HALF, RANGES, SLOW = (
    "feeding, batched read 112 KiB",
    "feeding, bytes of an epoch with half in the cache",
    "feeding, 4 KiB pieces",
    "feeding, p99 of a batch, ms",
)
FILE_BYTES = 112 * KIB


def _batched_reads(ours: Entrant, folder: Path, plan: Plan, results: Results) -> None:
    files = tree("/set", plan.files, FILE_BYTES, 100)
    disk = LocalDisk(folder / "disk")
    disk.start()
    ways = {
        CACHE: (ours, {"KESTRELFS_CACHE_DIR": str(folder / "cache")}),
        SHARED: (ours, {}),
        TCP: (ours, {"KESTRELFS_SHARED_MEMORY": "0"}),
        LOCAL: (Entrant("", disk, "posix"), {}),
    }
    for name in (SHARED, LOCAL):
        ways[name][0].fill(files)
    for turn in range(4):  # The first fills the cache, and checks every byte.
        for repetition, name in plan.turns(list(ways)):
            entrant, settings = ways[name]
            checks = turn == repetition == 0
            with mock.patch.dict(os.environ, settings):
                rate = entrant.rate(
                    files, work="read", shuffle=1, threads=BATCH_THREADS, every_byte=int(checks)
                )
            if turn > 0:
                record(results, READS, name, rate)
    shutil.rmtree(folder / "cache")
    shutil.rmtree(folder / "disk")


def _half_a_cache(address: str, folder: Path, results: Results) -> None:
    paths = kestrelfs.connect(address).list_files("/set")
    total = len(paths) * FILE_BYTES
    for epoch in range(4):
        fs = kestrelfs.connect(address, cache_dir=folder / "half", cache_size=total // 2)
        random.Random(epoch).shuffle(paths)
        for first in range(0, len(paths), 128):
            fs.read_many(paths[first : first + 128])
        if epoch > 0:
            record(results, HALF, "hit", fs.stats()["cache_hit_bytes"])
            record(results, HALF, "all", total)


def _ranges(ours: Entrant, address: str, plan: Plan, results: Results) -> None:
    """Each range is of another file, at any offset."""
    ours.fill(tree("/tiny", plan.files, 4 * KIB, 100))
    fs, chance = kestrelfs.connect(address), random.Random(0)
    tiny = chance.sample(fs.list_files("/tiny"), plan.files)
    ranges = [
        (path, chance.randrange(FILE_BYTES - 4 * KIB), 4 * KIB)
        for path in chance.sample(fs.list_files("/set"), plan.files)
    ]
    ways: dict[str, Callable[[slice], object]] = {
        "read_many": lambda part: fs.read_many(tiny[part]),
        "read_ranges": lambda part: fs.read_ranges(ranges[part]),
    }
    for _ in range(3):
        for _, name in plan.turns(list(ways)):
            start = time.perf_counter()
            for first in range(0, plan.files, 2000):
                ways[name](slice(first, first + 2000))
            record(results, RANGES, name, plan.files / (time.perf_counter() - start))


@contextlib.contextmanager
def _answering_late(server: Process) -> Iterator[None]:
    """It is stopped for 200 ms at a time, and runs for one in between."""
    done = threading.Event()

    def stutter() -> None:
        while not done.is_set():
            server.send(signal.SIGSTOP)
            time.sleep(0.2)
            server.send(signal.SIGCONT)
            time.sleep(0.001)

    thread = threading.Thread(target=stutter)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _slow_data_node(cluster: Cluster, plan: Plan, results: Results) -> None:
    Entrant("", cluster, "libfs", batched=True).fill(tree("/set", 2000, FILE_BYTES, 100))
    for _, name in plan.turns(["healthy", "one slow"]):
        fs, chance, times = kestrelfs.connect(cluster.address), random.Random(0), []
        paths = fs.list_files("/set")
        fs.read_many(paths[:64])
        slow = _answering_late(cluster.running("store")[0])
        with slow if name == "one slow" else contextlib.nullcontext():
            for _ in range(500):
                batch, start = chance.sample(paths, 64), time.perf_counter()
                fs.read_many(batch)
                times.append(1000 * (time.perf_counter() - start))
        record(results, SLOW, name, statistics.quantiles(times, n=100)[-1])
        record(results, "feeding, slowest batch, ms", name, max(times))


def feeding(folder: Path, plan: Plan, results: Results) -> None:
    with new_volume(folder / "volume") as (system, batched, _):
        _batched_reads(batched, folder, plan, results)
        _half_a_cache(system.address, folder, results)
        _ranges(batched, system.address, plan, results)
    cluster = Cluster(folder / "cluster", groups=2, replicas=1, copies=3)
    try:
        cluster.start()
        _slow_data_node(cluster, plan, results)
    finally:
        cluster.stop()
