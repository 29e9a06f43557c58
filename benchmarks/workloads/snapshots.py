"""What snapshots cost to take, to read and to keep, and how fast a tree is cloned."""

import concurrent.futures
import contextlib
import os
import random
import threading
import time
from pathlib import Path

import kestrelfs
from benchmarks.driver import KIB, Entrant, seconds_of, tree
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.base import Command
from benchmarks.systems.juicefs import JuiceFS
from benchmarks.systems.local import BINARY, KestrelFS
from benchmarks.workloads.scaling import new_volume

LIVE, UNCHANGED, REPLACED = "live", "snapshot", "snapshot, all since replaced"
NONE, HUNDRED = "no snapshot", "100 snapshots"
THIS, EARLIER = "this build", "earlier build"
OURS = "kestrelfs clone"
_WRITERS = 4
_FILE_BYTES = 16 * KIB


def _take_among_writers(address: str, name: str) -> tuple[float, float]:
    """The milliseconds that it takes, and those of the longest write that overlaps it."""
    fs, done = kestrelfs.connect(address), threading.Event()

    def write(number: int) -> list[tuple[float, float]]:
        calls = []
        while not done.is_set():
            start = time.perf_counter()
            fs.write_bytes(f"/set/written-{number}", b"x")
            calls.append((start, time.perf_counter()))
        return calls

    with concurrent.futures.ThreadPoolExecutor(_WRITERS) as pool:
        writers = pool.map(write, range(_WRITERS))
        try:
            time.sleep(0.2)
            start = time.perf_counter()
            fs.snapshot("/set", name)
            end = time.perf_counter()
        finally:
            done.set()
        calls = [call for writer in writers for call in writer]
    longest = max(last - first for first, last in calls if first < end and last > start)
    return 1000 * (end - start), 1000 * longest


def taking(folder: Path, plan: Plan, results: Results) -> None:
    with contextlib.ExitStack() as stack:
        volumes = []
        for count in (1000, plan.tree_files * 5):
            system, batched, _ = stack.enter_context(new_volume(folder / str(count)))
            batched.fill(tree("/set", count, 0, 100))
            volumes.append((f"{count:,} files", system.address))
        os.sync()
        for turn in range(1 if plan.quick else 7):
            for repetition, (column, address) in plan.turns(volumes):
                took, paused = _take_among_writers(address, f"{turn}-{repetition}")
                record(results, "take a snapshot, ms", column, took)
                record(results, "take a snapshot, longest write, ms", column, paused)


def reading(folder: Path, plan: Plan, results: Results) -> None:
    """Shuffled. The third column reads versions, since the live files were written again."""
    for size in (4 * KIB, 112 * KIB):
        with new_volume(folder / "volume") as (system, batched, single):
            fs = kestrelfs.connect(system.address)
            for root in ("/set", "/other"):
                batched.fill(tree(root, plan.files, size, 100))
            roots = {
                LIVE: "/set",
                UNCHANGED: fs.snapshot("/set", "unchanged"),
                REPLACED: fs.snapshot("/other", "replaced"),
            }
            fs.write_many((path, b"") for path in fs.list_files("/other"))
            for root in roots.values():
                batched.run(tree(root, plan.files, size, 100), work="read")
            for _ in range(1 if plan.quick else 5):
                for how, entrant in [("batched", batched), ("single", single)]:
                    for _, (column, root) in plan.turns(list(roots.items())):
                        files = tree(root, plan.files, size, 100)
                        rate = entrant.rate(files, work="read", shuffle=1, limit_ms=400)
                        record(results, f"snapshots, {how} read {size // KIB} KiB", column, rate)


def _change(system: KestrelFS, paths: list[str], how: str, overwrite: bool) -> float:
    """Files a second."""
    fs, data = kestrelfs.connect(system.address), bytes(_FILE_BYTES)

    def change(share: list[str]) -> None:
        if how == "batched":
            fs.write_many((path, data) for path in share) if overwrite else fs.remove_many(share)
            return
        for path in share:
            fs.write_bytes(path, data) if overwrite else fs.remove(path)

    size, threads = (1000, 2) if how == "batched" else (50, 16)
    os.sync()
    start = time.perf_counter()
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        list(pool.map(change, (paths[at : at + size] for at in range(0, len(paths), size))))
    return len(paths) / (time.perf_counter() - start)


def changing(folder: Path, plan: Plan, results: Results) -> None:
    """Each file is changed once, so with snapshots each change keeps a version."""
    for _ in range(1 if plan.quick else 3):
        for _, column in plan.turns([NONE, HUNDRED]):
            with new_volume(folder / "volume") as (system, batched, _):
                batched.fill(tree("/set", 3 * plan.files, _FILE_BYTES, 100))
                fs, chance = kestrelfs.connect(system.address), random.Random(0)
                paths = chance.sample(fs.list_files("/set"), 3 * plan.files)
                for number in range(100):
                    fs.write_many((path, bytes(_FILE_BYTES)) for path in chance.sample(paths, 100))
                    if column == HUNDRED:
                        fs.snapshot("/set", str(number))
                for how, count in [("batched", plan.files), ("single", plan.files // 2)]:
                    for work in ("overwrite", "delete"):
                        share, paths = paths[:count], paths[count:]
                        rate = _change(system, share, how, work == "overwrite")
                        record(results, f"snapshots, {how} {work}", column, rate)


def beside_an_earlier_build(folder: Path, plan: Plan, results: Results) -> None:
    """With no snapshot. The clients are this build's on both sides."""
    if plan.earlier_server is None:
        return
    systems = {THIS: KestrelFS(folder / "this"), EARLIER: KestrelFS(folder / "earlier")}
    systems[EARLIER].use_server(plan.earlier_server)
    files = tree("/set", plan.files * 5, 4 * KIB, 100)
    with contextlib.ExitStack() as stack:
        for system in systems.values():
            stack.callback(system.stop)
            system.start()
            Entrant("", system, "libfs", batched=True).fill(files)
        for turn in range(1 if plan.quick else 7):
            for how in ("batched", "single"):
                for repetition, (column, system) in plan.turns(list(systems.items())):
                    entrant = Entrant("", system, "libfs", batched=how == "batched")
                    rate = entrant.rate(files, work="read", shuffle=1, limit_ms=400)
                    record(results, f"no snapshot, {how} read 4 KiB", column, rate)
                    new = tree(f"/{turn}-{how}-{repetition}", 1_000_000, 0, 100_000)
                    rate = entrant.rate(new, work="write", prepare=1, limit_ms=400)
                    record(results, f"no snapshot, {how} create", column, rate)


def cloning(folder: Path, plan: Plan, results: Results) -> None:
    """Files a second. Each has a blob or a slice, so both sides count a reference for it.

    Both trees are made of clones of one directory, which spares the disk.
    """
    count, row = plan.tree_files, "clone a tree"
    seed = tree("/seed", count // 100, 5 * KIB, 100)
    juicefs = JuiceFS(folder / "juicefs")
    with new_volume(folder / "volume") as (system, batched, _), contextlib.ExitStack() as stack:
        stack.callback(juicefs.stop)
        juicefs.start()
        batched.fill(seed)
        Entrant("", juicefs, "juicefs").fill(seed)
        mount = stack.enter_context(juicefs.client("juicefs")).removeprefix("posix:")
        os.mkdir(f"{mount}/set")
        fs = kestrelfs.connect(system.address)
        fs.mkdir("/set")
        for number in range(100):
            fs.clone("/seed", f"/set/{number}")
            seconds_of(juicefs.clone_command(f"{mount}/seed", f"{mount}/set/{number}"))
        for repetition, column in plan.turns([OURS, "juicefs clone"]):
            ours: Command = [BINARY, "--addr", system.address, "clone", "/set", f"/{repetition}"]
            theirs = juicefs.clone_command(f"{mount}/set", f"{mount}/{repetition}")
            os.sync()
            record(results, row, column, count / seconds_of(ours if column == OURS else theirs))
        made = {len(fs.list_files("/0")), sum(len(names) for *_, names in os.walk(f"{mount}/0"))}
        if made != {count}:
            raise RuntimeError(f"the clones have {made} files, not {count}")
