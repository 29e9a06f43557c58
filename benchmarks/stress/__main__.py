"""Runs the scenarios, and prints each figure at both sizes, beside its target."""

import argparse
import json
import math
import shutil
import sys
import tempfile
import traceback
from collections.abc import Callable
from pathlib import Path

from benchmarks.stress import (
    busy_directory,
    many_clients,
    neighbours,
    past_memory,
    probes,
    soak,
    upkeep,
)
from benchmarks.stress.probes import Figures, Size
from benchmarks.systems.base import REPOSITORY

SCENARIOS: dict[str, Callable[[Path, Size], Figures]] = {
    scenario.__name__.replace("_", "-"): scenario
    for scenario in [
        past_memory.cold_reads,
        past_memory.wide_directory,
        past_memory.blob_index,
        past_memory.bucket_cache,
        past_memory.growth,
        many_clients.full_house,
        many_clients.idle_clients,
        many_clients.crowded_failover,
        neighbours.noisy_neighbour,
        upkeep.routine_events,
        upkeep.silent_group,
        upkeep.killed_primary,
        busy_directory.renames,
        busy_directory.steady_creates,
    ]
}

# The least and the most that a figure should be at the larger size.
TARGETS: dict[str, tuple[float, float]] = {
    "KiB from the disk for a cold read": (0, 16),
    "% hits in the worst of three shuffled epochs": (45, math.inf),
    "clients that failed to start": (0, 0),
    "KiB of serve for each": (0, 69),
    "idle clients that failed": (0, 0),
    "cores of serve": (0, 0.1),
    "calls that failed at a start or a failover": (0, 0),
    "renames that failed beside a silent group": (0, 0),
    "removals that failed though it came back": (0, 0),
    "seconds of pause for a killed primary": (0, 1),
    "renames over creates, libfs": (0.7, math.inf),
    "renames over creates, mount": (0.6, math.inf),
    "p99 over the median": (0, 5),
    "p99 over its quiet value, a limit": (0, 3),
    "growth of MiB of memory": (0, 1.2),
    "growth of descriptors": (0, 1.2),
    "growth of MiB of disk": (0, 1.2),
}
# The same, as a ratio to the smaller size.
RATIOS: dict[str, tuple[float, float]] = {
    "MiB that scandir adds to its process": (0, 2),
    "MiB of the mount's daemon after a listing": (0, 2),
    "MiB of serve after an epoch": (0, 2),
    "MiB of serve after an epoch, with a bucket": (0, 2),
    "MNodes' CPU seconds for a data node's restart": (0, 2),
    "batched stats a second": (0.8, math.inf),
    "batched reads a second": (0.8, math.inf),
}


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./dev stress", description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=SCENARIOS, metavar="SCENARIO", help=", ".join(SCENARIOS)
    )
    parser.add_argument("--soak", type=float, metavar="MINUTES", help="Run the soak instead")
    parser.add_argument("--quick", action="store_true", help="A hundredth of the sizes")
    parser.add_argument(
        "--memory",
        type=float,
        default=12,
        metavar="GIB",
        help="The cap on all processes together. Default: 12",
    )
    parser.add_argument(
        "--minutes", type=float, default=10, help="The cap on one scenario at one size. Default: 10"
    )
    parser.add_argument(
        "--folder",
        type=Path,
        default=REPOSITORY / ".build",
        help="On the disk that is to be measured",
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="Also write the figures there")
    return parser.parse_args()


def _verdict(name: str, values: list[float]) -> str:
    if name not in TARGETS and name not in RATIOS:
        return ""
    low, high = TARGETS.get(name) or RATIOS[name]
    value = values[-1] / max(values[0], 1e-9) if name in RATIOS else values[-1]
    bound = f"at least {low}" if high == math.inf else f"at most {high}"
    times = f"{value:.2f} times, " if name in RATIOS else ""
    return f"{'met' if low <= value <= high else 'SHORT'} ({times}{bound})"


def _run(options: argparse.Namespace, scenario: Callable[..., Figures], *given: object) -> Figures:
    folder = Path(tempfile.mkdtemp(prefix="stress-", dir=options.folder.resolve()))
    try:
        with probes.capped(
            options.memory * (1 << 30), 60 * (options.minutes + (options.soak or 0))
        ):
            return scenario(folder, *given)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def main() -> int:
    options = _parse()
    sizes = [Size(tenths, 100 if options.quick else 1) for tenths in (1, 10)]
    results: dict[str, dict[str, list[float]]] = {}
    broken = False
    for name in ["soak"] if options.soak else options.only or SCENARIOS:
        print(name, flush=True)
        try:
            if options.soak:
                runs = [_run(options, soak.soak, options.soak)]
            else:
                runs = [_run(options, SCENARIOS[name], size) for size in sizes]
        except Exception:
            traceback.print_exc()
            broken = True
            continue
        results[name] = {figure: [run[figure] for run in runs] for figure in runs[0]}
        for figure, values in results[name].items():
            cells = "".join(f"{v:>12,.0f}" if v >= 100 else f"{v:>12.3g}" for v in values)
            print(f"  {figure:<48}{cells}  {_verdict(figure, values)}".rstrip(), flush=True)
            broken |= "failed" in figure and any(values)
    if options.json:
        options.json.write_text(json.dumps(results, indent=1))
    return int(broken)


if __name__ == "__main__":
    sys.exit(main())
