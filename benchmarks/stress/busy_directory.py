"""Changes, one call each from 16 threads, in a directory that they share."""

import statistics
from pathlib import Path

from benchmarks.driver import Entrant, Settings
from benchmarks.stress.probes import Figures, Size
from benchmarks.stress.volumes import served

SHARED: Settings = {"layout": "private", "directories": 1, "files": 100_000_000}


def renames(folder: Path, size: Size) -> Figures:
    """The directory starts with many files, and each round renames those that it has made."""
    figures = {}
    with served(folder) as system:
        filled = size.of(1_000_000)
        files = {**SHARED, "root": "/shared"}
        Entrant("", system, "libfs", batched=True).run(files, work="write", prepare=1, count=filled)
        for client in ("libfs", "mount"):
            entrant = Entrant("", system, client)
            creates, ratios = [], []
            for _ in range(1 if size.shrink > 1 else 5):
                timed = {**files, "first": filled, "limit_ms": int(1000 * size.seconds(2))}
                made = entrant.run(timed, work="write", count=1_000_000)
                # The last few numbers may have gaps between them.
                rate = entrant.rate(timed, work="rename", count=int(made["count"] * 0.9))
                creates.append(made["count"] / made["seconds"])
                ratios.append(rate / creates[-1])
                filled += 1_000_000
            figures[f"creates a second, {client}"] = statistics.median(creates)
            figures[f"renames over creates, {client}"] = statistics.median(ratios)
    return figures


def steady_creates(folder: Path, size: Size) -> Figures:
    with served(folder) as system:
        limit_ms = int(size.tenths * 1000 * 6 / size.shrink)
        made = Entrant("", system, "libfs").run(
            {**SHARED, "root": "/shared"}, work="write", prepare=1, latency=1, limit_ms=limit_ms
        )
        return {
            "median create, ms": made["median"] * 1000,
            "p99 over the median": made["p99"] / made["median"],
        }
