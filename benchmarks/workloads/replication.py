"""What three replicas and three copies cost, and how long a failover takes."""

import concurrent.futures
import contextlib
import signal
import threading
import time
from pathlib import Path

import kestrelfs
from benchmarks.driver import KIB, SINGLE_THREADS, Entrant, Settings, tree
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.cluster import Cluster

ONE, THREE = "1 replica", "3 replicas"


def replicas(folder: Path, plan: Plan, results: Results) -> None:
    """Two clusters with four groups and three data nodes each, in alternation."""
    with contextlib.ExitStack() as stack:
        clusters = {
            ONE: Cluster(folder / "one", groups=4, replicas=1, copies=1),
            THREE: Cluster(folder / "three", groups=4, replicas=3, copies=3),
        }
        for cluster in clusters.values():
            stack.callback(cluster.stop)
            cluster.start()
        _reads(clusters, plan, results)
        _writes(clusters, plan, results)
        for _ in range(plan.repetitions):
            for role in ("mnode-0", "coord")[: 1 if plan.quick else 2]:
                for how, number in [("killed", signal.SIGKILL), ("frozen", signal.SIGSTOP)]:
                    seconds = _longest_call(clusters[THREE], role, number)
                    record(results, "failover, seconds", f"{role.split('-')[0]} {how}", seconds)


def _reads(clusters: dict[str, Cluster], plan: Plan, results: Results) -> None:
    for kib in (4, 112):
        files = tree(f"/set-{kib}", plan.files // 2, kib * KIB, 100)
        entrants = [Entrant(name, one, "libfs", batched=True) for name, one in clusters.items()]
        for entrant in entrants:
            entrant.fill(files)
            entrant.run(files, work="read", every_byte=1)
        # The two differ by less than the machine drifts, so they take more turns.
        for _ in range(3):
            for _, entrant in plan.turns(entrants):
                rate = entrant.rate(files, work="read", shuffle=1, limit_ms=plan.limit_ms)
                record(results, f"cluster, batched read {kib} KiB", entrant.name, rate)


def _writes(clusters: dict[str, Cluster], plan: Plan, results: Results) -> None:
    for repetition, (name, cluster) in plan.turns(list(clusters.items())):
        for way in ("batched", "single"):
            for work, size in [("create", 0), ("write 112 KiB", 112 * KIB)]:
                files: Settings = {
                    "root": f"/{way}-{size}-{repetition}",
                    "layout": "private",
                    "directories": SINGLE_THREADS,
                    "files": 10_000_000,
                    "bytes": size,
                }
                entrant = Entrant(name, cluster, "libfs", batched=way == "batched")
                rate = entrant.rate(files, work="write", prepare=1, limit_ms=plan.limit_ms)
                record(results, f"cluster, {way} {work}", name, rate)


def _longest_call(cluster: Cluster, role: str, number: int) -> float:
    """Of a client that makes and removes a directory, which takes every group."""
    stop = threading.Event()

    def work() -> float:
        longest = 0.0
        with kestrelfs.connect(cluster.address) as fs:
            while not stop.is_set():
                start = time.perf_counter()
                fs.mkdir("/failover")
                fs.rmdir("/failover")
                longest = max(longest, time.perf_counter() - start)
        return longest

    victim = cluster.primary(role)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        longest = pool.submit(work)
        time.sleep(0.5)
        victim.send(number)
        time.sleep(1)
        stop.set()
        seconds = longest.result()
    victim.end()
    victim.start()
    cluster.await_health()
    return seconds
