"""The balancing policies on five MNodes, and what their statistics cost."""

import contextlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.driver import KIB, Entrant, tree
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.local import BINARY, KestrelFS
from benchmarks.workloads import traces

POLICIES = ["none", "count", "cost", "learned"]
SAMPLED, UNSAMPLED = "statistics", "no statistics"
_MNODES = "--mnodes=5"


def _report(system: KestrelFS, *words: str | Path) -> Any:
    return json.loads(subprocess.check_output([BINARY, *words, "--json", "--addr", system.address]))


def _counters(system: KestrelFS) -> list[tuple[float, int]]:
    return [(node["busy_seconds"], node["ops"]) for node in _report(system, "status")["mnodes"]]


def _measure(system: KestrelFS, trace: Path, policy: list[str]) -> dict[str, float]:
    """The policy acts between epochs, and the first epoch only shows it the load."""
    replay = ("trace", "replay", trace, "/replay")
    length = _report(system, *replay, "--count=0")["events"] // traces.EPOCHS
    _report(system, "load", "--reset")
    _report(system, *replay, f"--count={length}")
    working = mean = balancing = 0.0
    requests = 0
    for epoch in range(1, traces.EPOCHS):
        idle = _counters(system)
        if policy:
            _report(system, "rebalance", *policy)
        before = _counters(system)
        _report(system, *replay, f"--skip={epoch * length}", f"--count={length}")
        after = _counters(system)
        balancing += max(end[0] - start[0] for start, end in zip(idle, before, strict=True))
        busy = [end[0] - start[0] for start, end in zip(before, after, strict=True)]
        working += max(busy)
        mean += sum(busy) / len(busy)
        requests += sum(end[1] - start[1] for start, end in zip(before, after, strict=True))
    return {
        "busiest ms": 1e3 * working,
        "mean ms": 1e3 * mean,
        "requests per operation": requests / (length * (traces.EPOCHS - 1)),
        "ms of balancing": 1e3 * balancing,
    }


def policies(folder: Path, plan: Plan, results: Results) -> None:
    length = 1000 if plan.quick else 3000
    model = folder / "model.json"
    lessons = [
        traces.generate(folder / f"{name}.trace", workload, length)
        for name, workload in traces.FOR_TRAINING.items()
    ]
    learn: list[str | Path] = [sys.executable, "-m", "kestrelfs.learn", *lessons, _MNODES]
    subprocess.run([*learn, f"--epoch={length}", "-o", model], check=True, stdout=sys.stderr)
    workloads = {
        "compile": traces.record_compile(folder, length // 75),
        "skewed deep reads": traces.generate(folder / "reads", traces.skewed_reads, length),
        "shifting writes": traces.generate(folder / "writes", traces.shifting_writes, length // 3),
        "training epoch": traces.generate(folder / "epoch", traces.training_epoch, length),
    }
    # A trace makes only the files that it uses. Alone, its busy names would also be frequent ones.
    cold = tree("/cold", 50_000, 0, 1000)
    for name, trace in workloads.items():
        for _, policy in plan.turns(POLICIES):
            options = [f"--policy={policy}"] * (policy != "none")
            options += [f"--model={model}"] * (policy == "learned")
            with tempfile.TemporaryDirectory(dir=folder) as volume:
                system = KestrelFS(Path(volume), _MNODES, "--balance-interval=0")
                system.start()
                try:
                    Entrant(policy, system, "libfs", True).fill(cold)
                    figures = _measure(system, trace, options)
                finally:
                    system.stop()
            for figure, value in figures.items():
                record(results, f"balance, {name}, {figure}", policy, value)


def statistics_cost(folder: Path, plan: Plan, results: Results) -> None:
    """Batched stat is the cheapest operation, so sampling weighs most there.

    The two differ by far less than the machine drifts, or than one volume does from the next. So
    they take many short turns, on the same two volumes, which change sides.
    """
    files = tree("/set", plan.files, 4 * KIB, 100)
    sides = [(SAMPLED, []), (UNSAMPLED, ["--no-statistics"])]
    for bout in range(2 if plan.quick else 8):
        sides.reverse()
        with contextlib.ExitStack() as stack:
            entrants = []
            for volume, (name, options) in enumerate(sides):
                system = KestrelFS(folder / str(volume), *options)
                stack.callback(system.stop)
                system.start()
                entrants.append(Entrant(name, system, "libfs", True))
                if bout == 0:
                    entrants[-1].fill(files)
                entrants[-1].run(files, work="stat")
            for entrant in (entrants + entrants[::-1]) * (1 if plan.quick else 20):
                rate = entrant.rate({**files, "work": "stat"}, shuffle=1, limit_ms=250)
                record(results, "statistics, batched stat", entrant.name, rate)
