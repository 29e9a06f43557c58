"""The comparison under other conditions: equal requests in flight, warm caches, and a delay."""

import shutil

from benchmarks.driver import BATCH_THREADS, KIB, SINGLE_THREADS
from benchmarks.systems.network import delayed
from benchmarks.workloads.comparison import Comparison, size_name

SECOND_EPOCH = "read 112 KiB, second epoch"


def equal_in_flight(comparison: Comparison) -> None:
    """The batches shrink to the others' 16 files, and the others get a thread for each of 256."""
    for size in (4 * KIB, 112 * KIB):
        data = {**comparison.data_set(size), "limit_ms": comparison.plan.limit_ms}
        for files in (SINGLE_THREADS, 256):
            for _, entrant in comparison.plan.turns(comparison.named):
                threads = BATCH_THREADS if entrant.batched else files
                shape = {"threads": threads, "batch": files // threads}
                row = f"read {size_name(size)}, {files} in flight"
                comparison.measure(row, entrant, data | shape, work="read", shuffle=1)


def second_epoch(comparison: Comparison) -> None:
    """One client reads the set twice, with all of its caches on and large enough."""
    data = {**comparison.data_set(112 * KIB), "limit_ms": comparison.plan.limit_ms}
    for _, entrant in comparison.plan.turns(comparison.named):
        cache = entrant.system.cache = entrant.system.folder.with_name("client-cache")
        cache.mkdir()
        try:
            comparison.measure(SECOND_EPOCH, entrant, data, work="read", shuffle=1, second_epoch=1)
        finally:
            entrant.system.cache = None
            shutil.rmtree(cache)


def across_a_network(comparison: Comparison) -> None:
    """Every hop has a round trip of 1 ms, also between servers."""
    small, large = comparison.data_set(4 * KIB), comparison.data_set(112 * KIB)
    with delayed(round_trip_ms=1):
        for row, data, work in [
            ("read 4 KiB", small, "read"),
            ("read 112 KiB", large, "read"),
            ("stat", small, "stat"),
        ]:
            comparison.race(f"{row}, 1 ms away", comparison.named, data, work=work, shuffle=1)
        for repetition, entrant in comparison.plan.turns(comparison.named):
            files = comparison.scratch(entrant, f"far-{repetition}", 0, SINGLE_THREADS)
            comparison.measure("create, 1 ms away", entrant, files, prepare=1, work="write")
