"""What routine events and failures cost."""

import concurrent.futures
import itertools
import statistics
import threading
import time
from pathlib import Path

import kestrelfs
from benchmarks.driver import Entrant, tree
from benchmarks.stress import probes
from benchmarks.stress.probes import Figures, Size
from benchmarks.stress.volumes import clustered
from benchmarks.systems.base import wait_until
from benchmarks.systems.cluster import Cluster


def _is_settled(cluster: Cluster) -> bool:
    status = cluster.status()
    up = all(store["state"] == "up" for store in status["stores"])
    return up and all(node["repaired"] for node in status["mnodes"])


def routine_events(folder: Path, size: Size) -> Figures:
    """Files with a blob each, on three data nodes."""
    with clustered(folder, replicas=1) as cluster:
        Entrant("", cluster, "libfs", batched=True).fill(tree("/set", size.of(200_000), 4200, 1000))
        wait_until(lambda: _is_settled(cluster), "all copies were there", [])
        time.sleep(3)
        mnodes = [s.process.pid for s in cluster.servers if s.process and "mnode" in s.role]
        before = probes.cpu_seconds(mnodes)
        store = cluster.running("store")[0]
        store.end()
        time.sleep(4)
        store.start()
        time.sleep(3)
        wait_until(lambda: _is_settled(cluster), "the data node was back", [])
        restart = probes.cpu_seconds(mnodes) - before
        return {
            "MNodes' CPU seconds for a data node's restart": restart,
            "seconds to add an exception": probes.command(cluster, "exception", "add", "name"),
            "seconds for gc": probes.command(cluster, "gc"),
        }


def _names_by_group(
    cluster: Cluster, fs: kestrelfs.FileSystem, group: int, count: int
) -> list[str]:
    """Paths in the root that the group owns."""
    names: list[str] = []
    for number in itertools.count():
        before = cluster.counters("inodes")[group]
        fs.mkdir(f"/{group}-{number}")
        if cluster.counters("inodes")[group] > before:
            names.append(f"/{group}-{number}")
        fs.rmdir(f"/{group}-{number}")
        if len(names) == count:
            break
    return names


def silent_group(folder: Path, size: Size) -> Figures:
    """Removals of directories wait for a group that hangs, while other changes do not need it."""
    with clustered(folder, replicas=1) as cluster:
        fs = kestrelfs.connect(cluster.address, timeout=20)
        names = _names_by_group(cluster, fs, 0, 2)
        fs.write_bytes(names[0], b"x")
        fs.rename(*names)
        fs.rename(*names[::-1])
        pending = [f"/pending-{number}" for number in range(size.of(3000))]
        for path in pending:
            fs.mkdir(path)
        with concurrent.futures.ThreadPoolExecutor(len(pending)) as pool:
            with cluster.paused(*cluster.running("mnode-1")):
                removals = [pool.submit(fs.rmdir, path) for path in pending]
                time.sleep(4)
                other = kestrelfs.connect(cluster.address, timeout=5)
                start, failed = time.monotonic(), 0
                for _ in range(2):
                    try:
                        other.rename(*names)
                        names.reverse()
                    except OSError:
                        failed += 1
                seconds = (time.monotonic() - start) / 2
            failed_later = sum(removal.exception() is not None for removal in removals)
        return {
            "renames that failed beside a silent group": failed,
            "seconds for each": seconds,
            "removals that failed though it came back": failed_later,
        }


def killed_primary(folder: Path, size: Size) -> Figures:
    """One client writes without a pause, beside many files."""
    with clustered(folder, groups=1) as cluster:
        Entrant("", cluster, "libfs", batched=True).fill(tree("/set", size.of(200_000), 0, 1000))
        fs = kestrelfs.connect(cluster.address)
        pauses = []
        for _ in range(1 if size.shrink > 1 else 5):
            victim = cluster.primary("mnode-0")
            timer = threading.Timer(0.5, victim.end)
            timer.start()
            longest, end = 0.0, time.monotonic() + 1
            while (start := time.monotonic()) < end or timer.is_alive():
                fs.write_bytes("/file", b"x")
                longest = max(longest, time.monotonic() - start)
            pauses.append(longest)
            victim.start()
            cluster.await_health()
            time.sleep(2)  # What it may have granted before its restart runs out.
        return {
            "seconds of pause for a killed primary": statistics.median(pauses),
            "the longest of them": max(pauses),
        }
