"""A hot spot that shifts three times under load, with `rebalance --auto cost` and without."""

import concurrent.futures
import contextlib
import dataclasses
import importlib
import itertools
import posixpath
import random
import statistics
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import kestrelfs
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.cluster import Cluster
from benchmarks.systems.local import BINARY
from benchmarks.systems.throttle import cpu_clock, throttled

UNBALANCED, BALANCED = "no balancing", "--auto cost"
OVER_TIME = ", over time"  # Such a row has a column for each turn, with a sample for each step.
_RATE, _SHARE, _COST = "stats per second", "busiest MNode's percent", "MNodes' µs for each stat"
# With the part of a core that each MNode may use.
_SETTINGS = {"capped MNodes": 0.1, "shared cores": None}
_GROUPS = 4
# Each phase's name, and the count of directories that have it. Only a few can be pinned.
_HOT_SPOTS = [("meta.json", 16), ("labels.txt", 16), ("index.bin", 500), ("config.yaml", 16)]
_HOT_SHARE = 0.8
_HOT = [
    [f"/job-{phase}/{number}/{name}" for number in range(count)]
    for phase, (name, count) in enumerate(_HOT_SPOTS)
]
_COLD = [f"/train/{number % 100}/{number}.jpg" for number in range(10_000)]
_THREADS, _BATCH = 4, 1000
_EPOCH_SECONDS = 0.5
_STEP_SECONDS = 0.25
_PHASE_STEPS = 30


@dataclasses.dataclass(frozen=True)
class _Reading:
    seconds: float
    stats: int
    cpu_seconds: list[float]  # Of each MNode.


def _rate(start: _Reading, end: _Reading) -> float:
    return (end.stats - start.stats) / (end.seconds - start.seconds)


def _spent(start: _Reading, end: _Reading) -> list[float]:
    return [new - old for old, new in zip(start.cpu_seconds, end.cpu_seconds, strict=True)]


def _share(start: _Reading, end: _Reading) -> float:
    spent = _spent(start, end)
    return 100 * max(spent) / max(sum(spent), 1e-9)


def _cost(start: _Reading, end: _Reading) -> float:
    return 1e6 * sum(_spent(start, end)) / max(end.stats - start.stats, 1)


def _batches(hot: list[str]) -> list[list[str]]:
    chance = random.Random(1)
    return [
        [chance.choice(hot if chance.random() < _HOT_SHARE else _COLD) for _ in range(_BATCH)]
        for _ in range(50)
    ]


def _fill(address: str) -> None:
    paths = [*itertools.chain(*_HOT), *_COLD]
    with kestrelfs.connect(address) as fs, concurrent.futures.ThreadPoolExecutor(16) as pool:
        directories = {posixpath.dirname(path) for path in paths}
        for level in ({posixpath.dirname(path) for path in directories}, directories):
            list(pool.map(fs.mkdir, level))
        fs.write_many((path, b"") for path in paths)


def _run_phases(address: str, pids: list[int], phases: list[list[list[str]]]) -> list[_Reading]:
    """Gives a reading from the start, and one after each step."""
    clocks = [cpu_clock(pid) for pid in pids]
    done = [0] * _THREADS
    batches = phases[0]
    stop = threading.Event()

    def read() -> _Reading:
        return _Reading(time.monotonic(), sum(done), [time.clock_gettime(one) for one in clocks])

    def call(thread: int) -> None:
        while not stop.is_set():
            done[thread] += len(fs.stat_many(random.choice(batches)))

    with kestrelfs.connect(address) as fs, concurrent.futures.ThreadPoolExecutor(_THREADS) as pool:
        readings = [read()]
        callers = [pool.submit(call, thread) for thread in range(_THREADS)]
        try:
            for step in range(len(phases) * _PHASE_STEPS):
                batches = phases[step // _PHASE_STEPS]
                due = readings[0].seconds + (step + 1) * _STEP_SECONDS
                time.sleep(max(0, due - time.monotonic()))
                readings.append(read())
        finally:
            stop.set()
        for caller in callers:
            caller.result()
    return readings


def _take_turn(
    folder: Path, policy: str, cores: float | None, phases: list[list[list[str]]]
) -> tuple[list[_Reading], int]:
    """Gives the readings, and the count of moves."""
    cluster = Cluster(folder, groups=_GROUPS, replicas=1, copies=1)
    cluster.options["coord"].append("--balance-interval=0")
    with contextlib.ExitStack() as stack:
        stack.callback(cluster.stop)
        cluster.start()
        _fill(cluster.address)
        pids = [s.process.pid for s in cluster.servers if s.process and "mnode" in s.role]
        if policy == BALANCED:
            words = ["rebalance", "--auto=cost", f"--every={_EPOCH_SECONDS}"]
            subprocess.check_output([BINARY, *words, "--addr", cluster.address])
        with throttled(pids, cores) if cores else contextlib.nullcontext():
            readings = _run_phases(cluster.address, pids, phases)
        return readings, cluster.status()["auto_balance"]["moves"]


def _record_settled(results: Results, row: str, policy: str, readings: list[_Reading]) -> None:
    """The last two fifths of each phase, by when the policy has had time to act."""
    for phase, (_, count) in enumerate(_HOT_SPOTS, 1):
        end = phase * _PHASE_STEPS
        span = readings[end - _PHASE_STEPS * 2 // 5], readings[end]
        for name, measure in [(_RATE, _rate), (_SHARE, _share), (_COST, _cost)]:
            record(
                results, f"{row}, settled on {count} directories, {name}", policy, measure(*span)
            )


def shifting(folder: Path, plan: Plan, results: Results) -> None:
    phases = [_batches(hot) for hot in _HOT]
    plan = dataclasses.replace(plan, repetitions=min(plan.repetitions, 2))  # A turn is long.
    for setting, cores in _SETTINGS.items():
        row = f"hot spot, {setting}"
        for turn, policy in plan.turns([UNBALANCED, BALANCED]):
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                readings, moves = _take_turn(Path(scratch), policy, cores, phases)
            record(results, f"{row}, moves", policy, moves)
            record(results, f"{row}, {_RATE}", policy, _rate(readings[0], readings[-1]))
            _record_settled(results, row, policy, readings)
            for name, measure in [(_RATE, _rate), (_SHARE, _share)]:
                steps = list(itertools.starmap(measure, itertools.pairwise(readings)))
                series = results.setdefault(f"{row}, {name}{OVER_TIME}", {})
                series[f"{policy}, turn {turn}"] = steps


def plot(results: Results, path: Path) -> None:
    """Each step's median over the turns, and their range."""
    if not any(row.startswith("hot spot") for row in results):
        return
    # By name, so that the type checker does not need it installed.
    figure = importlib.import_module("matplotlib.figure").Figure((9, 4.8), layout="constrained")
    grid = figure.subplots(2, len(_SETTINGS), sharex=True)
    for line, name in zip(grid, (_RATE, _SHARE), strict=True):
        for axes, setting in zip(line, _SETTINGS, strict=True):
            row = results.get(f"hot spot, {setting}, {name}{OVER_TIME}", {})
            for policy, color in [(UNBALANCED, "0.4"), (BALANCED, "tab:blue")]:
                turns = [steps for column, steps in row.items() if column.startswith(policy)]
                samples = list(zip(*turns, strict=True))
                seconds = [(step + 0.5) * _STEP_SECONDS for step in range(len(samples))]
                medians = [statistics.median(step) for step in samples]
                least, most = ([edge(step) for step in samples] for edge in (min, max))
                axes.plot(seconds, medians, color=color, label=policy)
                axes.fill_between(seconds, least, most, color=color, alpha=0.2, linewidth=0)
            for shift in range(1, len(_HOT_SPOTS)):
                axes.axvline(shift * _PHASE_STEPS * _STEP_SECONDS, color="black", linestyle=":")
            axes.yaxis.set_major_formatter("{x:,.0f}")
            axes.set_ylim(0, 100 if name == _SHARE else None)
            axes.set(title=setting) if name == _RATE else axes.set(xlabel="seconds")
        line[0].set_ylabel(name)
    grid[1][0].legend(loc="lower left", ncols=2)
    figure.savefig(path, dpi=100)
