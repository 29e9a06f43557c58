"""Data that does not fit memory."""

import os
import random
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import kestrelfs
from benchmarks.driver import KIB, MIB, Entrant, tree
from benchmarks.stress import probes
from benchmarks.stress.probes import Figures, Size
from benchmarks.stress.volumes import served
from benchmarks.systems.base import free_port

SCANDIR = """
import resource, sys, time, kestrelfs
fs = kestrelfs.connect(sys.argv[1])
before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
entries = fs.scandir("/wide")
next(entries)
first = time.perf_counter() - start
count = 1 + sum(1 for _ in entries)
print(count, first, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
"""


def cold_reads(folder: Path, size: Size) -> Figures:
    """Files of 4,000 bytes, which are kept on the MNodes. Each figure is after a cold start."""
    count = size.of(400_000)
    with served(folder) as system:
        batched, single = (Entrant("", system, "libfs", batched=way) for way in (True, False))
        files = tree("/set", count, 4000, 1000)
        batched.fill(files)
        sample = {**files, "work": "read", "shuffle": 1, "count": count, "threads": 1}

        probes.restart_cold(system)
        before = probes.bytes_from_disk(system.pids()[0])
        alone = single.run(sample, limit_ms=500)
        read = probes.bytes_from_disk(system.pids()[0]) - before
        probes.restart_cold(system)
        together = batched.run(sample, limit_ms=500)
        probes.restart_cold(system)
        listing = batched.run(files, work="walk")["seconds"]
        probes.restart_cold(system)
        return {
            "KiB from the disk for a cold read": read / alone["count"] / KIB,
            "cold reads a second, one at a time": alone["count"] / alone["seconds"],
            "cold reads a second, in batches": together["count"] / together["seconds"],
            "cold listing, files a second": count / listing,
            "cold fsck, files a second": count / probes.command(system, "fsck"),
        }


def wide_directory(folder: Path, size: Size) -> Figures:
    count = size.of(2_000_000)
    with served(folder) as system:
        kestrelfs.connect(system.address).mkdir("/wide")
        files: dict[str, int | str] = {"root": "/wide", "layout": "flat", "files": count}
        Entrant("", system, "libfs", batched=True).run(files, work="write")
        output = subprocess.check_output([sys.executable, "-c", SCANDIR, system.address])
        listed, first, growth = map(float, output.split())
        with system.client("mount") as target:
            start = time.perf_counter()
            with os.scandir(f"{target.removeprefix('posix:')}/wide") as entries:
                seen = sum(1 for _ in entries)
            seconds = time.perf_counter() - start
            daemon = probes.memory(system.mount_pid)
        if listed != count or seen != count:
            raise RuntimeError(f"of {count} files, {listed} and {seen} were listed")
        return {
            "ms to scandir's first entry": first * 1000,
            "MiB that scandir adds to its process": growth / KIB,
            "MiB of the mount's daemon after a listing": daemon / MIB,
            "listing through the mount, files a second": count / seconds,
        }


def blob_index(folder: Path, size: Size) -> Figures:
    """Files that just need a blob each. All are read once after a cold start."""
    figures = {}
    storage = ["--storage", f"file://{folder}/bucket", "--cache", "64M"]
    for name, options in [("", []), (", with a bucket", storage)]:
        with served(folder, *options) as system:
            batched = Entrant("", system, "libfs", batched=True)
            files = tree("/set", size.of(300_000), 4200, 1000)
            batched.fill(files)
            probes.restart_cold(system)
            batched.run(files, work="read", threads=1, batch=256)
            figures[f"MiB of serve after an epoch{name}"] = probes.memory(system.pids()[0]) / MIB
    return figures


def bucket_cache(folder: Path, size: Size) -> Figures:
    """The cache holds half of the files. A miss is a request to the bucket."""
    count, file_bytes, port = max(size.of(20_000), 1000), 64 * KIB, free_port()
    options = ["--storage", f"file://{folder}/bucket", f"--cache={count * file_bytes // 2}"]

    def requests() -> int:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as page:
            lines = page.read().decode().splitlines()
        name = "kestrelfs_store_bucket_requests_total"
        return sum(int(float(line.split()[-1])) for line in lines if line.startswith(name))

    with served(folder, *options, f"--metrics=127.0.0.1:{port}") as system:
        Entrant("", system, "libfs", batched=True).fill(tree("/set", count, file_bytes, 1000))
        fs = kestrelfs.connect(system.address)
        paths = fs.list_files("/set")
        hits = []
        for epoch in range(3):
            random.Random(epoch).shuffle(paths)
            before = requests()
            for path in paths:  # In a batch, neighbours would share a request.
                fs.read_bytes(path)
            hits.append(100 * (1 - (requests() - before) / count))
        return {"% hits in the worst of three shuffled epochs": min(hits)}


def growth(folder: Path, size: Size) -> Figures:
    with served(folder) as system:
        batched = Entrant("", system, "libfs", batched=True)
        files = tree("/set", size.of(5_000_000), KIB // 4, 100)
        batched.fill(files)
        batched.run(files, work="read")
        timed = {**files, "shuffle": 1, "limit_ms": int(1000 * size.seconds(3))}
        return {
            f"batched {work}s a second": sorted(batched.rate(timed, work=work) for _ in range(3))[1]
            for work in ("stat", "read")
        }
