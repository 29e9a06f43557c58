"""`kestrelfs import`, beside `cp -r` and `sync` on the same disk."""

import os
from pathlib import Path

from benchmarks.driver import KIB, Entrant, seconds_of, tree
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.local import BINARY, LocalDisk
from benchmarks.workloads.scaling import new_volume


def imports(folder: Path, plan: Plan, results: Results) -> None:
    """Files per second, from a warm source, to the point where they are durable."""
    count = plan.files * 10
    for kib in (1,) if plan.quick else (1, 4, 16):
        disk = LocalDisk(folder / f"import-{kib}")
        disk.start()
        source = disk.folder / "posix/source"
        _fill(disk, tree("/source", count, kib * KIB, 100))
        for repetition, way in plan.turns(["folder", "cp -r, sync"]):
            os.sync()
            if way == "folder":
                with new_volume(disk.folder / "volume") as (system, _, _):
                    seconds = seconds_of([BINARY, "--addr", system.address, "import", source, "/d"])
            else:
                # All copies stay, since ext4 is slow to reuse inodes that were just freed.
                seconds = seconds_of(["cp", "-r", source, disk.folder / f"{repetition}"], ["sync"])
            record(results, f"import {kib} KiB files", way, count / seconds)


def _fill(disk: LocalDisk, files: dict[str, int | str]) -> None:
    Entrant("", disk, "posix").fill({**files, "threads": 64})
