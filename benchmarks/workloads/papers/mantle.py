"""Mantle's section 6.4: what each of its mechanisms brings, with that one switched off."""

import contextlib
import time
from pathlib import Path

import kestrelfs
from benchmarks.driver import Entrant, Settings, tree
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.cluster import Cluster
from benchmarks.systems.throttle import cpu_clock, throttled
from benchmarks.workloads.namespace import CALLERS, PRIVATE, SHARED, directory_rename_rate
from benchmarks.workloads.scaling import new_volume

ON, OFF, ALWAYS = "on", "off", "always"
_REPLICA_CORES = 0.2


def _repeats(plan: Plan) -> range:
    """The sides differ by less than the machine drifts, so they take many short turns."""
    return range(1 if plan.quick else 3)


def prefix_cache(folder: Path, plan: Plan, results: Results) -> None:
    """Random stats, with ten files to a directory as in the paper."""
    count = 5 * plan.files
    sets = {depth: tree("/top" * (depth - 10) + f"/{depth}", count, 0, 10) for depth in (10, 20)}
    with contextlib.ExitStack() as stack:
        volumes = {
            side: stack.enter_context(new_volume(folder / side, *options))
            for side, options in [(ON, []), (OFF, ["--no-prefix-cache"])]
        }
        for system, batched, _ in volumes.values():
            with kestrelfs.connect(system.address) as fs:
                fs.makedirs("/top" * 10)
            for files in sets.values():
                batched.fill(files)
                batched.run(files, work="stat")
        for depth, files in sets.items():
            for _ in _repeats(plan):
                for _, side in plan.turns(list(volumes)):
                    system, batched, single = volumes[side]
                    timed = {**files, "work": "stat", "shuffle": 1, "limit_ms": plan.limit_ms // 4}
                    row = f"prefix cache, depth {depth}"
                    record(results, f"{row}, single stat", side, single.rate(timed))
                    before = sum(system.counters("busy_seconds"))
                    done = batched.run(timed)
                    busy = sum(system.counters("busy_seconds")) - before
                    record(results, f"{row}, batched stat", side, done["count"] / done["seconds"])
                    record(results, f"{row}, an MNode's µs", side, 1e6 * busy / done["count"])


def delta_records(folder: Path, plan: Plan, results: Results) -> None:
    """Without them, a rename would hold its parents exclusively, to update them in place."""
    for _, (side, options) in plan.turns([(ON, []), (OFF, ["--exclusive-parents"])]):
        for layout, directories in [(PRIVATE, CALLERS), (SHARED, 1)]:
            with new_volume(folder / "delta", *options) as (_, _, single):
                rate = directory_rename_rate(single, plan, directories)
                record(results, f"delta records, directory rename, {layout}", side, rate)


def follower_reads(folder: Path, plan: Plan, results: Results) -> None:
    """Random stats on one group of three replicas, whose primary is never, or always, busy."""
    files = tree("/set", 50 * plan.files, 0, 100)
    with contextlib.ExitStack() as stack:
        clusters = {}
        for side, options in [(ON, []), (OFF, ["--busy-at=10000"]), (ALWAYS, ["--busy-at=0"])]:
            cluster = clusters[side] = Cluster(folder / side, groups=1)
            cluster.options["mnode"] = options
            stack.callback(cluster.stop)
            cluster.start()
            batched = Entrant(side, cluster, "libfs", batched=True)
            batched.fill(files)
            batched.run(files, work="stat")
        timed = {**files, "limit_ms": plan.limit_ms * 2 // 3}
        for _, side in plan.turns(list(clusters)):
            cluster = clusters[side]
            pids = [one.process.pid for one in cluster.running("mnode-0") if one.process]
            for way in ("batched", "single"):
                entrant = Entrant(side, cluster, "libfs", batched=way == "batched")
                _stat_on_replicas(f"follower reads, {way} stat", entrant, timed, results)
                # Replicas that share their cores add no room, as those on their own machines do.
                with throttled(pids, _REPLICA_CORES):
                    _stat_on_replicas(
                        f"follower reads, capped, {way} stat", entrant, timed, results
                    )


def _stat_on_replicas(row: str, entrant: Entrant, files: Settings, results: Results) -> None:
    cluster = entrant.system
    assert isinstance(cluster, Cluster)
    primary = cluster.primary("mnode-0").process
    assert primary is not None
    clock = cpu_clock(primary.pid)
    spared, used = sum(cluster.counters("follower_reads")), time.clock_gettime(clock)
    done = entrant.run(files, work="stat", shuffle=1)
    used = time.clock_gettime(clock) - used
    spared = sum(cluster.counters("follower_reads")) - spared
    record(results, row, entrant.name, done["count"] / done["seconds"])
    record(results, f"{row}, % on followers", entrant.name, 100 * spared / done["count"])
    record(results, f"{row}, the primary's µs", entrant.name, 1e6 * used / done["count"])
