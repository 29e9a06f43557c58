"""ArkFS's section IV: a writable archive beside s3fs-fuse and JuiceFS, all in one bucket.

Each phase has a new mount, so no cache helps, and its time includes a sync at its end.
"""

import concurrent.futures
import contextlib
import json
import os
import random
import tarfile
import time
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path

from benchmarks.driver import KIB, SINGLE_THREADS, Settings, seconds_of
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.base import BUILT, System, run
from benchmarks.systems.bucket_mounts import JuiceFSOnBucket, S3fs, WritableArchive
from benchmarks.systems.minio import MinIO
from benchmarks.workloads.comparison import PLENTY

OURS, S3FS, JUICEFS = "writable archive", "s3fs", "juicefs on the bucket"
EASY = [f"mdtest-easy, {phase}" for phase in ("create", "stat", "delete")]
HARD = [f"mdtest-hard, {phase}" for phase in ("write", "stat", "read", "delete")]
_WORK = {"create": "write", "delete": "unlink"}
_HARD_BYTES = 3901  # As in IO500.
_FIO_JOBS = 4


@contextlib.contextmanager
def _mounted(system: System) -> Iterator[str]:
    os.sync()
    with system.client("mount") as target:
        yield target.removeprefix("posix:")


def _sync(top: str) -> float:
    """The seconds that it takes."""
    return seconds_of(["sync", top])


def _drive(top: str, settings: Settings) -> dict[str, float]:
    words = [f"{key}={value}" for key, value in settings.items()]
    result: dict[str, float] = json.loads(run(BUILT / "driver", f"target=unsynced:{top}", *words))
    result["seconds"] += _sync(top)
    return result


def _mdtest(
    system: System, rows: list[str], shape: Settings, mounts: int, plan: Plan
) -> Iterator[tuple[str, float]]:
    """Each mount has its own files, in the same directories. The first phase sets how many."""
    shape = {**shape, "files": mounts * PLENTY, "layout": "private", "limit_ms": 2 * plan.limit_ms}
    with _mounted(system) as top:
        _drive(top, {**shape, "work": "prepare"})
    counts = [PLENTY] * mounts
    for row in rows:
        phase = row.rpartition(" ")[2]
        work = {**shape, "work": _WORK.get(phase, phase), "threads": SINGLE_THREADS // mounts}
        shares = [work | {"first": i * PLENTY, "count": count} for i, count in enumerate(counts)]
        with contextlib.ExitStack() as stack, concurrent.futures.ThreadPoolExecutor() as pool:
            tops = [stack.enter_context(_mounted(system)) for _ in range(mounts)]
            done = list(pool.map(_drive, tops, shares))
        if row == rows[0]:
            counts = [int(one["count"]) for one in done]
        yield row, sum(one["count"] for one in done) / max(one["seconds"] for one in done)


def _fio(system: System, root: str, plan: Plan) -> Iterator[tuple[str, float]]:
    mib = plan.large_mib // 4 // _FIO_JOBS
    options = ["--name=file", "--bs=128k", f"--size={mib}M", f"--numjobs={_FIO_JOBS}"]
    options += ["--fallocate=none", "--end_fsync=1", "--group_reporting", "--output-format=json"]
    for way in ("write", "read"):
        with _mounted(system) as top:
            os.makedirs(top + root, exist_ok=True)
            (job,) = json.loads(run("fio", *options, f"--rw={way}", f"--directory={top}{root}"))[
                "jobs"
            ]
            yield f"fio, {way}, MiB/s", job[way]["bw_bytes"] / 2**20
            if way == "read":
                run("rm", "-r", top + root)


def _make_tar(path: Path, files: int) -> None:
    """Like ImageNet: about 112 KiB a file, and a hundred to a directory."""
    chance = random.Random(1)
    with tarfile.open(path, "w") as tar:
        for number in range(files):
            member = tarfile.TarInfo(f"{number // 100}/{number}.jpg")
            member.size = round(min(chance.lognormvariate(0, 0.5), 8) * 100 * KIB)
            tar.addfile(member, BytesIO(chance.randbytes(member.size)))


def _tar(system: System, root: str, tar: Path, files: int) -> Iterator[tuple[str, float]]:
    with _mounted(system) as top:
        os.mkdir(top + root)
        yield (
            "tar, unpack",
            files / (seconds_of(["tar", "-xf", tar, "-C", top + root]) + _sync(top)),
        )
    with _mounted(system) as top:
        start = time.perf_counter()
        run("tar", "-cf", packed := tar.with_name("packed.tar"), "-C", top + root, ".")
        yield "tar, pack", files / (time.perf_counter() - start)
    if packed.stat().st_size < 0.95 * tar.stat().st_size:
        raise RuntimeError(f"{type(system).__name__} has lost files")


def in_a_bucket(folder: Path, plan: Plan, results: Results) -> None:
    files = plan.files // 20
    _make_tar(tar := folder / "set.tar", files)
    with MinIO(folder / "minio") as store, contextlib.ExitStack() as stack:
        systems: dict[str, System] = {
            OURS: WritableArchive(folder / "ours", store),
            S3FS: S3fs(folder / "s3fs", store),
            JUICEFS: JuiceFSOnBucket(folder / "juicefs", store),
        }
        for system in systems.values():
            stack.callback(system.stop)
            system.start()
        for repetition, (name, system) in plan.turns(list(systems.items())):
            easy: Settings = {"root": f"/easy-{repetition}", "directories": SINGLE_THREADS}
            hard: Settings = {"root": f"/hard-{repetition}", "directories": 5, "bytes": _HARD_BYTES}
            for part in (
                _mdtest(system, EASY, easy, 1, plan),
                _mdtest(system, HARD, hard, 2, plan),
                _fio(system, f"/fio-{repetition}", plan),
                _tar(system, f"/tar-{repetition}", tar, files),
            ):
                for row, rate in part:
                    record(results, row, name, rate)
