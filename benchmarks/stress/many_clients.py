"""Thousands of clients."""

import time
from pathlib import Path

import kestrelfs
from benchmarks.driver import KIB
from benchmarks.stress import probes
from benchmarks.stress.crowd import crowd
from benchmarks.stress.probes import Figures, Size
from benchmarks.stress.volumes import clustered, served


def full_house(folder: Path, size: Size) -> Figures:
    """All connect at once, and each opens a file."""
    count = size.of(10_000)
    with served(folder) as system:
        kestrelfs.connect(system.address).write_bytes("/file", b"x")
        before = probes.memory(system.pids()[0])
        with crowd(system.address, count) as clients:
            failed, longest = clients.run("arrive", "/file")
            time.sleep(3)
            return {
                "clients that failed to start": failed,
                "seconds that the last one waited": longest,
                "KiB of serve for each": (probes.memory(system.pids()[0]) - before) / count / KIB,
                "seconds for status": probes.command(system, "status"),
            }


def idle_clients(folder: Path, size: Size) -> Figures:
    """Each has one file open."""
    with served(folder) as system:
        kestrelfs.connect(system.address).write_bytes("/file", b"x")
        with crowd(system.address, size.of(6000)) as clients:
            failed, _ = clients.run("arrive", "/file")
            time.sleep(size.seconds(8))
            before, seconds = probes.cpu_seconds(system.pids()), size.seconds(21)
            time.sleep(seconds)
            spent = probes.cpu_seconds(system.pids()) - before
            return {"idle clients that failed": failed, "cores of serve": spent / seconds}


def crowded_failover(folder: Path, size: Size) -> Figures:
    """Each client looks a file up every two seconds, while all of a machine's primaries die."""
    with clustered(folder) as cluster:
        kestrelfs.connect(cluster.address).write_bytes("/file", b"x")
        owner = cluster.counters("file_bytes").index(1)
        victims = [cluster.primary(f"mnode-{owner}"), cluster.primary("coord")]
        with crowd(cluster.address, size.of(4096)) as clients:
            not_started, _ = clients.run("arrive", "/file")
            time.sleep(3)
            clients.begin("poll", "/file", 12, 2)
            time.sleep(4)
            for victim in victims:
                victim.end()
            failed, longest = clients.finish()
            return {
                "calls that failed at a start or a failover": not_started + failed,
                "seconds of the longest call in the failover": longest,
            }
