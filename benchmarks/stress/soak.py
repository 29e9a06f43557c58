"""Mixed work on a cluster, for long, on a set of files that does not grow."""

import concurrent.futures
import random
import statistics
import time
from pathlib import Path

import kestrelfs
from benchmarks.driver import KIB, MIB
from benchmarks.stress import probes
from benchmarks.stress.probes import Figures
from benchmarks.stress.volumes import clustered

WORKERS = 4
NAMES = 500
SAMPLES = 60
# Each replica's history grows up to its bound, and this work takes hours to fill the default one.
SMALL_HISTORY = "--history=2"


def _step(
    fs: kestrelfs.FileSystem, top: str, chance: random.Random, files: dict[str, bytes]
) -> None:
    """One change or read, which is checked against `files`."""
    path, other = (f"{top}/{chance.randrange(NAMES)}" for _ in range(2))
    kind = chance.choice(["write", "read", "read", "rename", "remove", "clone", "folder", "open"])
    if path not in files or kind == "write":
        files[path] = chance.randbytes(chance.choice([100, 4000, 20 * KIB, 200 * KIB]))
        fs.write_bytes(path, files[path])
    elif kind == "rename":
        fs.rename(path, other)
        files[other] = files.pop(path)
    elif kind == "remove":
        fs.remove(path)
        del files[path]
    elif kind == "clone" and other not in files:
        fs.clone(path, other)
        files[other] = files[path]
    elif kind == "folder":
        fs.mkdir(f"{top}/old")
        fs.rename(f"{top}/old", f"{top}/new")
        fs.rmdir(f"{top}/new")
    elif kind == "open":
        with fs.open(path, "r+b") as file:
            file.write(b"changed")
        files[path] = b"changed" + files[path][7:]
    elif fs.read_bytes(path) != files[path]:
        raise RuntimeError(f"{path} has other bytes than were written")


def _work(address: str, number: int, end: float) -> int:
    top, chance, steps = f"/{number}", random.Random(number), 0
    files: dict[str, bytes] = {}
    kestrelfs.connect(address).mkdir(top)
    while time.monotonic() < end:
        with kestrelfs.connect(address) as fs:  # Jobs come and go.
            for _ in range(200):
                _step(fs, top, chance, files)
                time.sleep(0.02)
            steps += 200
            if sorted(f"{top}/{name}" for name in fs.listdir(top)) != sorted(files):
                raise RuntimeError(f"{top} has other files than were made")
    return steps


def soak(folder: Path, minutes: float) -> Figures:
    """Compares the last quarter of the time with the second, by when the caches have filled."""
    with (
        clustered(folder, SMALL_HISTORY) as cluster,
        concurrent.futures.ThreadPoolExecutor(WORKERS) as pool,
    ):
        kestrelfs.connect(cluster.address).schedule_snapshots("/", every=20, keep=3)
        end = time.monotonic() + 60 * minutes
        workers = [pool.submit(_work, cluster.address, number, end) for number in range(WORKERS)]
        samples: dict[str, list[float]] = {
            "MiB of memory": [],
            "descriptors": [],
            "MiB of disk": [],
        }
        for _ in range(SAMPLES):
            time.sleep(60 * minutes / SAMPLES)
            samples["MiB of memory"].append(sum(map(probes.memory, cluster.pids())) / MIB)
            samples["descriptors"].append(sum(map(probes.descriptors, cluster.pids())))
            samples["MiB of disk"].append(
                sum(probes.disk_use(server.folder) for server in cluster.servers) / MIB
            )
        figures: Figures = {"calls checked": sum(worker.result() for worker in workers)}
        probes.command(cluster, "fsck")
    for name, values in samples.items():
        print(f"  {name}:", *(round(value) for value in values[::3]), flush=True)
        early = statistics.median(values[SAMPLES // 4 : SAMPLES // 2])
        figures[f"{name} at the end"] = statistics.median(values[-SAMPLES // 4 :])
        figures[f"growth of {name}"] = figures[f"{name} at the end"] / early
    return figures
