"""The Google Benchmarks of benchmarks/loops, as rows of the report."""

import json
import os
import subprocess
from pathlib import Path

from benchmarks.plan import Plan, Results, record
from benchmarks.systems.base import BUILT


def hot_loops(folder: Path, plan: Plan, results: Results) -> None:
    command = [
        str(BUILT / "loops/loops"),
        "--benchmark_format=json",
        "--benchmark_enable_random_interleaving=true",
        f"--benchmark_repetitions={plan.repetitions}",
        f"--benchmark_min_time={plan.limit_ms / 10_000}",
    ]
    output = subprocess.check_output(command, env=os.environ | {"TMPDIR": str(folder)})
    for run in sorted(json.loads(output)["benchmarks"], key=lambda run: run["family_index"]):
        if run["run_type"] == "iteration":
            loop, _, case = run["name"].removesuffix("/real_time").partition("/")
            record(
                results, f"{loop}, ns for each item", case or "all", 1e9 / run["items_per_second"]
            )
