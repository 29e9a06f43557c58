"""FalconFS's table 3: how evenly real trees fall on 16 MNodes, and the exceptions that takes."""

import concurrent.futures
import itertools
import os
import sys
from collections.abc import Iterable
from pathlib import Path

import kestrelfs
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.base import REPOSITORY
from benchmarks.systems.local import KestrelFS
from benchmarks.workloads.scaling import new_volume

MNODES = 16
PREFIX = "tree "
FULLEST, EMPTIEST = "fullest, %", "emptiest, %"
# The default, and what keeps the fullest to 6.5%, where the paper leaves Linux's source.
EPSILONS = {"ε = 0.01": 0.01, "ε = 0.0025": 0.0025}
HASHED = "hash alone"
_MOST_PLANS = 5
_LISTINGS = REPOSITORY / ".build/trees"


def real_trees(folder: Path, plan: Plan, results: Results) -> None:
    listings = sorted(_LISTINGS.glob("*.txt"))
    if not listings:
        raise FileNotFoundError(f"./dev bench lists the trees of some packages in {_LISTINGS}")
    for listing in listings[: 1 if plan.quick else None]:
        lines = map(os.fsdecode, listing.read_bytes().splitlines())
        place(folder, listing.stem, lines, results)


def place(folder: Path, name: str, listing: Iterable[str], results: Results) -> None:
    """`listing` is as from `tar -t`, where a directory ends in a slash."""
    options = (f"--mnodes={MNODES}", "--balance-interval=0")
    with new_volume(folder / "trees", *options) as (system, _, _):
        _make_tree(system, listing)
        row = PREFIX + name
        record(results, row, "inodes", sum(system.counters("inodes")))
        _record_placement(system, f"{row}, {HASHED}", results)
        for step, epsilon in EPSILONS.items():
            # A plan takes a path-walk name to spread evenly, so it may leave work for the next.
            for _ in range(_MOST_PLANS):
                if not system.json_of("rebalance", "--policy=count", f"--epsilon={epsilon}")[
                    "changes"
                ]:
                    break
            _record_placement(system, f"{row}, {step}", results)


def _make_tree(system: KestrelFS, listing: Iterable[str]) -> None:
    """Only names decide the placement, so all but the directories become empty files."""
    paths = {"/" + line.removeprefix("./") for line in listing} - {"/"}
    directories = sorted((path for path in paths if path.endswith("/")), key=_depth)
    with kestrelfs.connect(system.address) as fs, concurrent.futures.ThreadPoolExecutor(64) as pool:
        for _, level in itertools.groupby(directories, _depth):
            list(pool.map(fs.mkdir, level))
        fs.write_many((path, b"") for path in paths.difference(directories))


def _depth(path: str) -> int:
    return path.count("/")


def _record_placement(system: KestrelFS, row: str, results: Results) -> None:
    status = system.json_of("status")
    inodes = [node["inodes"] for node in status["mnodes"]]
    record(results, row, FULLEST, 100 * max(inodes) / sum(inodes))
    record(results, row, EMPTIEST, 100 * min(inodes) / sum(inodes))
    for kind in ("path-walk", "override"):
        names = [one["name"] for one in status["exceptions"] if one["kind"] == kind]
        record(results, row, kind, len(names))
        if names:
            print(f"{row}: {kind}:", *names, file=sys.stderr)
