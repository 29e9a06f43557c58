"""Measures KestrelFS beside CephFS, JuiceFS, MooseFS and SeaweedFS. It needs root."""

import argparse
import contextlib
import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from unittest import mock

from benchmarks import report
from benchmarks.driver import Entrant
from benchmarks.plan import FULL, QUICK, Plan, Results
from benchmarks.systems.base import BUILT, System
from benchmarks.systems.ceph import Ceph
from benchmarks.systems.juicefs import JuiceFS, SyncedJuiceFS
from benchmarks.systems.local import KestrelFS, LocalDisk
from benchmarks.systems.moosefs import MooseFS
from benchmarks.systems.network import enter_private_network
from benchmarks.systems.seaweedfs import SeaweedFS
from benchmarks.workloads import (
    access,
    acl_listing,
    balancing,
    buckets,
    conditions,
    dlio,
    feeding,
    hot_spot,
    loaders,
    loops,
    namespace,
    object_storage,
    replication,
    scaling,
    snapshots,
    transfers,
)
from benchmarks.workloads.comparison import Comparison
from benchmarks.workloads.papers import arkfs, latency, mantle, plots, shortcut, traversal, trees

PEERS: dict[str, type[System]] = {"cephfs": Ceph, "juicefs": JuiceFS, "moosefs": MooseFS}
QUICK_PEERS = list(PEERS)
PEERS |= {"seaweedfs": SeaweedFS, "juicefs-synced": SyncedJuiceFS}
COMPARISONS: dict[str, Callable[[Comparison], None]] = {
    "reads": Comparison.reads,
    "in-flight": conditions.equal_in_flight,
    "second-epoch": conditions.second_epoch,
    "network": conditions.across_a_network,
    "small-directories": Comparison.small_directories,
    "training": Comparison.training,
    "cold": Comparison.cold_reads,
    "writes": Comparison.writes,
    "metadata": Comparison.metadata,
    "latency": latency.one_caller,
    "large-file": Comparison.large_file,
    "trees": Comparison.trees,
    "long-listing": Comparison.long_listing,
    "rename-commit": Comparison.rename_commit,
    "audio": Comparison.audio,
    "dlio": dlio.accelerator_use,
}
# Each group gets new file systems, which bounds the disk space, and keeps one's background work out
# of the next. Cold reads follow all that needs the data sets warm.
GROUPS = [
    ["reads", "in-flight", "second-epoch", "network", "small-directories", "training", "cold"],
    ["dlio"],
    ["writes"],
    ["metadata"],
    ["latency"],
    ["large-file"],
    ["trees", "long-listing"],
    ["rename-commit", "audio"],
]
# A peer that syncs adds nothing to these.
READING_GROUPS = GROUPS[:2]
# These fill the disk fastest, so each of their repetitions gets new file systems too.
BULKY_GROUPS = [["writes"], ["large-file"]]
STUDIES = {
    "python": loaders.python_loaders,
    "feeding": feeding.feeding,
    "import": transfers.imports,
    "listing": scaling.listing,
    "saved-index": scaling.saved_index,
    "acl-listing": acl_listing.with_acls,
    "growth": scaling.growth,
    "merging": scaling.merging,
    "mnodes": scaling.mnode_counts,
    "replicas": replication.replicas,
    "access": access.access_costs,
    "depth": namespace.depth,
    "contention": namespace.contention,
    "s3": object_storage.small_objects,
    "archive": object_storage.archive,
    "warm": object_storage.warmed_reads,
    "bucket-link": buckets.linking,
    "bucket-copy": buckets.copying,
    "bucket-epochs": buckets.epochs,
    "snapshot-take": snapshots.taking,
    "snapshot-read": snapshots.reading,
    "snapshot-change": snapshots.changing,
    "clone": snapshots.cloning,
    "earlier": snapshots.beside_an_earlier_build,
    "balance": balancing.policies,
    "hot-spot": hot_spot.shifting,
    "statistics": balancing.statistics_cost,
    "traversal": traversal.cache_budgets,
    "real-trees": trees.real_trees,
    "shortcut": shortcut.opens_by_depth,
    "prefix-cache": mantle.prefix_cache,
    "follower-reads": mantle.follower_reads,
    "delta-records": mantle.delta_records,
    "arkfs": arkfs.in_a_bucket,
    "loops": loops.hot_loops,
}
# --only takes these names for all of a paper's experiments.
PAPERS = {
    "falconfs": ["traversal", "latency", "real-trees", "shortcut"],
    "mantle": ["prefix-cache", "follower-reads", "delta-records"],
}
# --quick has no time left for these, unless --only names them.
NOT_QUICK = {"rename-commit", "audio", "depth", "contention", "s3", "archive", "warm"}
NOT_QUICK |= {"balance", "hot-spot", "statistics", "acl-listing", "feeding"}
NOT_QUICK |= {"in-flight", "second-epoch", "network", "dlio"}
NOT_QUICK |= {"bucket-link", "bucket-copy", "bucket-epochs", "saved-index"}
NOT_QUICK |= {"snapshot-take", "snapshot-read", "snapshot-change", "clone"}
NOT_QUICK |= {*PAPERS["falconfs"], *PAPERS["mantle"], "arkfs"}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("./dev bench", description=__doc__)
    parts = [*COMPARISONS, *STUDIES]
    parser.add_argument("--quick", action="store_true", help="small, single runs; under 5 minutes")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[*parts, *PAPERS, "google"],
        metavar="PART",
        help=f"any of {', '.join(parts)}; {' or '.join(PAPERS)}, for the parts of that paper; "
        "or google, the Google Benchmark of ReadMany",
    )
    parser.add_argument("--peers", nargs="*", choices=PEERS)
    parser.add_argument("--folder", type=Path, help="where all data goes; by default $TMPDIR")
    parser.add_argument("--output", type=Path, default=Path(".build/bench"), help="for the results")
    parser.add_argument(
        "--rclone-files",
        type=int,
        default=0,
        metavar="COUNT",
        help="time rclone on only this many files in the archive part; by default on all",
    )
    parser.add_argument(
        "--earlier",
        type=Path,
        metavar="KESTRELFS",
        help="another build of the command, for the part of that name",
    )
    arguments = parser.parse_args()
    if arguments.rclone_files < 0:
        parser.error("--rclone-files cannot be negative")
    if arguments.peers is None:
        arguments.peers = QUICK_PEERS if arguments.quick else list(PEERS)
    if arguments.only is None:
        arguments.only = [name for name in parts if not (arguments.quick and name in NOT_QUICK)]
    arguments.only = [part for name in arguments.only for part in PAPERS.get(name, [name])]
    return arguments


def compare(
    folder: Path, plan: Plan, parts: list[str], peers: list[str], results: Results
) -> set[str]:
    """Returns a line on each system."""
    ours, disk = KestrelFS(folder / "kestrelfs"), LocalDisk(folder / "disk")
    others = [PEERS[name](folder / name) for name in peers]
    entrants = [
        Entrant(report.BATCHED, ours, "libfs", batched=True),
        Entrant(report.TCP, disk, "tcp", batched=True),
        Entrant(report.SINGLE, ours, "libfs"),
        Entrant(report.MOUNT, ours, "mount"),
        *(Entrant(client, system, client) for system in others for client in system.clients),
        Entrant(report.LOCAL, disk, "posix"),
    ]
    systems = [ours, *others, disk]
    with contextlib.ExitStack() as stack:
        # As from another machine, and as the peers go.
        stack.enter_context(mock.patch.dict(os.environ, KESTRELFS_SHARED_MEMORY="0"))
        for system in systems:
            stack.callback(system.stop)
            system.start()
        comparison = Comparison(entrants, plan, results)
        for name in parts:
            COMPARISONS[name](comparison)
        return {f"- {type(s).__name__} ({s.version()}): {s.durability}" for s in systems}


def main() -> None:
    arguments = parse_arguments()
    plan = dataclasses.replace(
        QUICK if arguments.quick else FULL,
        rclone_files=arguments.rclone_files,
        earlier_server=arguments.earlier,
    )
    if os.geteuid() != 0:
        sys.exit("a network namespace, mounting the peers and dropping caches need root")
    enter_private_network()
    free_gib = shutil.disk_usage(arguments.folder or tempfile.gettempdir()).free >> 30
    if free_gib < plan.disk_gib:
        sys.exit(f"this needs {plan.disk_gib} GiB of free disk, not {free_gib}; see --folder")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the peers are stopped.
    if "google" in arguments.only:
        subprocess.run([BUILT / "read_many"], check=True)

    results: Results = {}
    systems: set[str] = set()
    arguments.output.mkdir(parents=True, exist_ok=True)

    def scratch() -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory(prefix="kestrelfs-bench-", dir=arguments.folder)

    def save() -> str:
        """After each part, so that even a run that is killed leaves the report of those before."""
        (arguments.output / "results.json").write_text(json.dumps(results, indent=1))
        text = "\n".join([*sorted(systems), "", report.tables(results)]).strip()
        (arguments.output / "report.md").write_text(text + "\n")
        return text

    keys = scratch()  # The servers save theirs.
    os.environ["XDG_CONFIG_HOME"] = keys.name
    try:
        for group in [list(COMPARISONS)] if plan.quick else GROUPS:
            if parts := [name for name in group if name in arguments.only]:
                reading = group in READING_GROUPS
                peers = [p for p in arguments.peers if not (reading and p == "juicefs-synced")]
                for piece in plan.by_repetition() if group in BULKY_GROUPS else [plan]:
                    with scratch() as folder:
                        systems |= compare(Path(folder), piece, parts, peers, results)
                save()
        for name, study in STUDIES.items():
            if name in arguments.only:
                with scratch() as folder:
                    study(Path(folder), plan, results)
                save()
    finally:
        keys.cleanup()
        text = save()
        hot_spot.plot(results, arguments.output / "hot-spot.png")
        report.plot(results, arguments.output / "ratios.png")
        plots.draw(results, arguments.output)
    print(text)


if __name__ == "__main__":
    main()
