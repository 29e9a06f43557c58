"""What a deep path costs, and what a directory that many callers change at once."""

from pathlib import Path

from benchmarks.driver import Entrant, Settings, tree
from benchmarks.plan import Plan, Results, record
from benchmarks.workloads.comparison import PLENTY
from benchmarks.workloads.scaling import new_volume

SHALLOW, DEEP, DEEP_TREE = "depth 1", "depth 10", "depth 10, 100 to a directory"
PRIVATE, SHARED = "private", "shared"
CALLERS = 256
_CONTENDED: Settings = {"layout": "private", "files": PLENTY, "threads": CALLERS}


def depth(folder: Path, plan: Plan, results: Results) -> None:
    """A path's depth is the number of its names. A tree has a root, eight levels and the file."""
    sets: dict[str, Settings] = {
        SHALLOW: {"root": "", "layout": "flat", "files": plan.files},
        DEEP: tree("/one", plan.files, 0, plan.files),
        DEEP_TREE: tree("/many", plan.files, 0, 100),
    }
    with new_volume(folder / "depth") as (_, batched, single):
        for name, files in sets.items():
            batched.run(files, work="write", prepare=int(name != SHALLOW))
            batched.run(files, work="stat")
        # They differ by less than the machine drifts, so they take many short turns.
        for _ in range(1 if plan.quick else 7):
            for row, entrant in [("single stat", single), ("batched stat", batched)]:
                for _, name in plan.turns(list(sets)):
                    rate = entrant.rate(sets[name], work="stat", shuffle=1, limit_ms=400)
                    record(results, f"depth, {row}", name, rate)


def contention(folder: Path, plan: Plan, results: Results) -> None:
    for _ in range(1 if plan.quick else 3):
        for _, layout in plan.turns([PRIVATE, SHARED]):
            with new_volume(folder / "contention") as (_, _, single):
                for row, rate in _contend(single, plan, CALLERS if layout == PRIVATE else 1):
                    record(results, f"{CALLERS} callers, {row}", layout, rate)


def _contend(entrant: Entrant, plan: Plan, directories: int) -> list[tuple[str, float]]:
    timed = {**_CONTENDED, "limit_ms": plan.limit_ms}
    mkdir = entrant.rate(timed, work="mkdir", prepare=1, root="/made", directories=directories)
    return [
        ("mkdir", mkdir),
        ("directory rename", directory_rename_rate(entrant, plan, directories)),
    ]


def directory_rename_rate(entrant: Entrant, plan: Plan, directories: int) -> float:
    """Out of a directory for each caller, into that many others."""
    sources = {**_CONTENDED, "root": "/from", "directories": CALLERS, "count": plan.files}
    entrant.run(sources, work="mkdir", prepare=1, threads=4, batch=1024)
    entrant.run(_CONTENDED, work="prepare", root="/to", directories=directories)
    return entrant.rate(
        sources, work="move", to_root="/to", to_directories=directories, limit_ms=plan.limit_ms
    )
