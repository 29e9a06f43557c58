"""`ls -l` beside a JuiceFS that has POSIX ACLs, as KestrelFS always does."""

import contextlib
from pathlib import Path

from benchmarks.driver import Entrant
from benchmarks.plan import Plan, Results, record
from benchmarks.report import MOUNT
from benchmarks.systems.juicefs import JuiceFS
from benchmarks.systems.local import KestrelFS
from benchmarks.workloads.comparison import long_listing_rate, wide_directory


def with_acls(folder: Path, plan: Plan, results: Results) -> None:
    files = wide_directory(plan)
    entrants = [
        Entrant(MOUNT, KestrelFS(folder / "kestrelfs"), "mount"),
        Entrant("juicefs", JuiceFS(folder / "juicefs", "--enable-acl"), "juicefs"),
    ]
    with contextlib.ExitStack() as stack:
        for entrant in entrants:
            stack.callback(entrant.system.stop)
            entrant.system.start()
            entrant.fill(files)
        for _, entrant in plan.turns(entrants):
            record(
                results, "ls -l, both with ACLs", entrant.name, long_listing_rate(entrant, files)
            )
