"""One client's latency while another floods the servers, with and without a limit on its token."""

import concurrent.futures
import statistics
import subprocess
from pathlib import Path

from benchmarks.driver import Entrant, tree
from benchmarks.stress.probes import Figures, Size
from benchmarks.stress.volumes import served
from benchmarks.systems.local import BINARY

LIMITS = ["--max-calls=10000", "--max-bytes=100M"]


def noisy_neighbour(folder: Path, size: Size) -> Figures:
    """Both read files of 16 KiB: one thread a file at a time, and the flood in batches."""
    with served(folder) as system:
        files = tree("/data", size.of(40_000), 16 * 1024, 100)
        Entrant("", system, "libfs", batched=True).fill(files)
        command = [str(BINARY), "--addr", system.address, "token", "create", "--admin"]
        tokens = {
            name: subprocess.run(
                [*command, *words], capture_output=True, text=True, check=True
            ).stdout.strip()
            for name, words in (("no limit", []), ("a limit", LIMITS))
        }
        limit_ms = int(1000 * size.seconds(3))
        reads = {**files, "work": "read"}

        def p99() -> float:
            victim = Entrant("", system, "libfs")
            return victim.run(reads, threads=1, latency=1, limit_ms=limit_ms)["p99"]

        ratios: dict[str, list[float]] = {name: [] for name in tokens}
        for _ in range(1 if size.shrink > 1 else 3):
            for name, token in tokens.items():
                quiet = p99()
                with concurrent.futures.ThreadPoolExecutor() as pool:
                    flooder = Entrant("", system, "libfs", batched=True, token=token)
                    loaded = pool.submit(p99)
                    rates = [flooder.rate(reads, limit_ms=limit_ms)]
                    while not loaded.done():
                        rates.append(flooder.rate(reads, limit_ms=limit_ms))
                    ratios[name].append(loaded.result() / quiet)
        figures = {
            f"p99 over its quiet value, {k}": statistics.median(v) for k, v in ratios.items()
        }
        return figures | {"files a second of the flood with a limit": statistics.median(rates)}
