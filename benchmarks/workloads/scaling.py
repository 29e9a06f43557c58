"""How KestrelFS alone behaves as the tree and the cluster grow."""

import contextlib
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import kestrelfs
from benchmarks.driver import KIB, MIB, Entrant, seconds_of, tree
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.local import KestrelFS, LocalDisk
from kestrelfs.torch import FileDataset


@contextlib.contextmanager
def new_volume(folder: Path, *options: str) -> Iterator[tuple[KestrelFS, Entrant, Entrant]]:
    """Yields the system, its batched entrant and its single one."""
    system = KestrelFS(folder, *options)
    try:
        system.start()
        yield system, Entrant("", system, "libfs", batched=True), Entrant("", system, "libfs")
    finally:
        system.stop()
        shutil.rmtree(folder, ignore_errors=True)


def listing(folder: Path, plan: Plan, results: Results) -> None:
    """A recursive listing beside `find`, and what the directories cost an MNode."""
    files = tree("/tree", plan.tree_files, 0, 10)
    disk = LocalDisk(folder / "listing-disk")
    disk.start()
    Entrant("", disk, "posix").fill({**files, "threads": 2})
    with new_volume(folder / "listing") as (system, batched, _):
        batched.fill(files)
        system.drop_caches()
        before = system.anonymous_memory()
        # One small request at a time, so that little but the replica grows.
        batched.run(files, work="stat", threads=1, batch=64)
        cost = (system.anonymous_memory() - before) / sum(system.counters("cached_directories"))
        record(results, "memory of an MNode, bytes for each directory", "KestrelFS", cost)
        for repetition in range(plan.repetitions + 1):
            walk = batched.run(files, work="walk")
            seconds = seconds_of(["find", disk.folder])
            if repetition > 0:  # The first warms both.
                record(results, "recursive listing, seconds", "KestrelFS", walk["seconds"])
                record(results, "recursive listing, seconds", "find", seconds)
                record(results, "memory of LibFS, MiB", "listing", walk["peak_memory"] / MIB)


def saved_index(folder: Path, plan: Plan, results: Results) -> None:
    """Seconds to make a dataset: by listing, and from a saved index, which is checked."""
    for width in (10, 1000):
        with new_volume(folder / "index") as (system, batched, _):
            batched.fill(tree("/tree", plan.tree_files, 0, width))
            fs = kestrelfs.connect(system.address)
            FileDataset(fs, "/tree", index="/index")
            for _, (column, index) in plan.turns([("listed", None), ("saved", "/index")]):
                start = time.perf_counter()
                FileDataset(fs, "/tree", index=index)
                row = f"a dataset, {width} files to a directory, seconds"
                record(results, row, column, time.perf_counter() - start)


def growth(folder: Path, plan: Plan, results: Results) -> None:
    """Two volumes, one with ten times the files of the other, read in alternation."""
    with contextlib.ExitStack() as stack:
        volumes = []
        for count in (plan.tree_files // 2, plan.tree_files * 5):
            _, batched, single = stack.enter_context(new_volume(folder / f"growth-{count}"))
            files = tree("/set", count, KIB // 4, 100)
            batched.run(files, work="prepare")
            column = f"{count:,} files"
            record(results, "growth, batched create", column, batched.rate(files, work="write"))
            batched.run(files, work="read", every_byte=1)
            volumes.append((column, files, batched, single))
        for _, (column, files, batched, single) in plan.turns(volumes):
            timed = {**files, "shuffle": 1, "limit_ms": plan.limit_ms}
            record(results, "growth, batched stat", column, batched.rate(timed, work="stat"))
            record(results, "growth, single read", column, single.rate(timed, work="read"))
            read = batched.run(timed, work="read")
            record(results, "growth, batched read", column, read["count"] / read["seconds"])
            record(results, "memory of LibFS, MiB", column, read["peak_memory"] / MIB)


def merging(folder: Path, plan: Plan, results: Results) -> None:
    modes = [("merging", []), ("no merging", ["--no-merging"])]
    for _, (column, options) in plan.turns(modes):
        with new_volume(folder / "merging", *options) as (_, batched, single):
            for row, entrant, threads in [("batched", batched, 2), ("64 threads", single, 64)]:
                files = tree(f"/{threads}", 1_000_000, 0, 100_000)
                rate = entrant.rate(
                    files, work="write", prepare=1, threads=threads, limit_ms=plan.limit_ms
                )
                record(results, f"create, {row}", column, rate)


def mnode_counts(folder: Path, plan: Plan, results: Results) -> None:
    for count in (1, 4, 16):
        with new_volume(folder / "mnodes", "--mnodes", str(count)) as (system, batched, single):
            files = tree("/set", plan.files * 10, 0, 1000)
            batched.fill(files)
            batched.run(files, work="stat")
            before = system.counters("ops")
            done = batched.run(files, work="read", shuffle=1)["count"]
            done += single.run(files, work="stat", shuffle=1, limit_ms=plan.limit_ms)["count"]
            ops = [new - old for old, new in zip(before, system.counters("ops"), strict=True)]
            column = f"{count} MNodes"
            record(results, "requests for each operation", column, sum(ops) / done)
            record(results, "busiest MNode over the mean", column, max(ops) * count / sum(ops))
