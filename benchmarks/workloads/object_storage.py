"""The S3 gateway beside radosgw, and the archive and the S3 back end on it."""

import contextlib
import json
import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.driver import KIB, Entrant, Settings, tree
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.base import System
from benchmarks.systems.local import BINARY, KestrelFS, LocalDisk
from benchmarks.systems.radosgw import Radosgw
from benchmarks.systems.rclone import rclone
from benchmarks.systems.s3_volume import S3Volume
from benchmarks.workloads.comparison import PLENTY, size_name
from benchmarks.workloads.scaling import new_volume

GATEWAY, RADOSGW = "gateway", "radosgw"
ARCHIVE, RCLONE = "kestrelfs", "rclone copy"
WARMED, LOCAL_BACK_END = "S3 back end, warmed", "local back end"
FILES, REQUESTS = "files", "requests"

# Faster than its defaults: four times the transfers, one listing, and no request but the put.
_RCLONE_COPY = ["copy", "--transfers=16", "--fast-list", "--s3-no-check-bucket", "--s3-no-head"]


@contextlib.contextmanager
def _running(*systems: System) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for system in systems:
            stack.callback(system.stop)
            system.start()
        yield


def small_objects(folder: Path, plan: Plan, results: Results) -> None:
    """Keys have ten names, so our gateway's puts make directories too."""
    ours, theirs = S3Volume(folder / "kestrelfs"), Radosgw(folder / "radosgw")
    entrants = [Entrant(GATEWAY, ours, "s3"), Entrant(RADOSGW, theirs, "s3")]
    with _running(ours, theirs):
        for size in (4 * KIB, 112 * KIB):
            stored = tree(f"/get-{size}", plan.files // 5, size, 100)
            for entrant in entrants:
                entrant.fill(stored)
                entrant.run(stored, work="read", every_byte=1)
            for _, entrant in plan.turns(entrants):
                rate = entrant.rate(stored, work="read", shuffle=1, limit_ms=plan.limit_ms)
                record(results, f"S3 GET {size_name(size)}", entrant.name, rate)
            for repetition, entrant in plan.turns(entrants):
                new = tree(f"/put-{size}-{repetition}", PLENTY, size, 100)
                put = entrant.run(new, work="write", limit_ms=plan.limit_ms)
                entrant.run(new, work="read", count=int(put["count"]), every_byte=1)
                rate = put["count"] / put["seconds"]
                record(results, f"S3 PUT {size_name(size)}", entrant.name, rate)


def _command(volume: KestrelFS, store: Radosgw, *words: str) -> Any:
    """Runs `kestrelfs`, and returns its report."""
    command = [str(BINARY), "--addr", volume.address, *words, "--json"]
    return json.loads(subprocess.check_output(command, env=os.environ | store.environment()))


@contextlib.contextmanager
def _timed(results: Results, row: str, column: str, files: int) -> Iterator[None]:
    os.sync()
    start = time.perf_counter()
    yield
    record(results, row, column, files / (time.perf_counter() - start))


def archive(folder: Path, plan: Plan, results: Results) -> None:
    """Files per second, with each command's start. Every restored byte is then compared."""
    count = plan.files * 5
    subset = min(plan.rclone_files or count, count)
    files = tree("/set", count, 4 * KIB, 10)
    store, disk = Radosgw(folder / "radosgw"), LocalDisk(folder / "disk")
    local = Entrant("", disk, "posix")

    def with_kestrelfs(source: KestrelFS, name: str) -> None:
        url = f"s3://{store.bucket}/{name}"
        with _timed(results, "archive", ARCHIVE, count):
            reports = {"archive": _command(source, store, "archive", "/set", url)}
        with new_volume(folder / name) as (volume, batched, _):
            with _timed(results, "restore", ARCHIVE, count):
                reports["restore"] = _command(volume, store, "restore", url, "/set")
            batched.run(files, work="read", every_byte=1)
        for verb, report in reports.items():
            for column in (FILES, REQUESTS):
                record(results, f"{verb}, files for each request", column, report[column])

    def with_rclone(name: str) -> None:
        remote, top = f"s3:{store.bucket}/{name}", disk.folder / "posix"
        with _timed(results, "archive", RCLONE, subset):
            rclone(store.endpoint, *_RCLONE_COPY, top / "set", remote)
        with _timed(results, "restore", RCLONE, subset):
            rclone(store.endpoint, *_RCLONE_COPY, remote, top / name)
        local.run(tree(f"/{name}", subset, 4 * KIB, 10), work="read", every_byte=1)

    with _running(store, disk), new_volume(folder / "source") as (source, batched, _):
        batched.fill(files)
        local.fill(tree("/set", subset, 4 * KIB, 10))
        record(results, "archive, files copied", ARCHIVE, count)
        record(results, "archive, files copied", RCLONE, subset)
        for repetition, way in plan.turns([ARCHIVE, RCLONE]):
            if way == ARCHIVE:
                with_kestrelfs(source, f"archive-{repetition}")
            elif repetition == plan.repetitions // 2:  # One turn of it takes eight minutes.
                with_rclone(f"rclone-{repetition}")


def warmed_reads(folder: Path, plan: Plan, results: Results) -> None:
    """The cache is emptied first, so that all it holds has come from `kestrelfs warm`."""
    store = Radosgw(folder / "radosgw")
    # Not 4 KiB: the MNodes hold such files, whatever the back end.
    sets = {kib: tree(f"/set-{kib}", plan.files // 2, kib * KIB, 100) for kib in (16, 112)}
    rows: list[tuple[str, bool, Settings]] = [
        ("batched read 112 KiB", True, sets[112]),
        ("single read 112 KiB", False, sets[112]),
        ("batched read 16 KiB", True, sets[16]),
    ]
    with _running(store):
        storage = f"--storage=s3://{store.bucket}/volume"
        cached = KestrelFS(folder / "cached", storage, environment=store.environment())
        volumes = {WARMED: cached, LOCAL_BACK_END: KestrelFS(folder / "local")}
        with _running(*volumes.values()):
            for volume in volumes.values():
                for files in sets.values():
                    Entrant("", volume, "libfs", True).fill(files)
                volume.stop()
            shutil.rmtree(cached.folder / "store-0")
            for volume in volumes.values():
                volume.start()
            start = time.perf_counter()
            warmed = _command(cached, store, "warm", "/")["bytes"]
            record(results, "warm, MiB/s", WARMED, warmed / 2**20 / (time.perf_counter() - start))
            for volume in volumes.values():
                for files in sets.values():
                    Entrant("", volume, "libfs", True).run(files, work="read", every_byte=1)
            # They differ by less than the machine drifts, so they take many short turns.
            for _ in range(1 if plan.quick else 5):
                for row, batched, settings in rows:
                    for _, (name, volume) in plan.turns(list(volumes.items())):
                        entrant = Entrant(name, volume, "libfs", batched)
                        rate = entrant.rate(settings, work="read", shuffle=1, limit_ms=300)
                        record(results, f"back end, {row}", name, rate)
