"""Tables and a plot from a run's results."""

import importlib
import math
import statistics
from pathlib import Path

from benchmarks.plan import Results
from benchmarks.workloads import feeding, snapshots
from benchmarks.workloads.access import TLS, TLS_LOOP, TOKEN, UNCHECKED
from benchmarks.workloads.balancing import SAMPLED, UNSAMPLED
from benchmarks.workloads.comparison import DISK, MEDIAN, P99
from benchmarks.workloads.conditions import SECOND_EPOCH
from benchmarks.workloads.hot_spot import OVER_TIME
from benchmarks.workloads.namespace import DEEP, DEEP_TREE, PRIVATE, SHALLOW, SHARED
from benchmarks.workloads.object_storage import (
    ARCHIVE,
    FILES,
    GATEWAY,
    LOCAL_BACK_END,
    RADOSGW,
    RCLONE,
    REQUESTS,
    WARMED,
)
from benchmarks.workloads.papers import arkfs
from benchmarks.workloads.replication import ONE, THREE

BATCHED = "KestrelFS, batched"
SINGLE = "KestrelFS"
MOUNT = "KestrelFS mount"
TCP = "TCP loop"
LOCAL = "local disk"
SYNCED = "juicefs-synced"
PEERS = ["libcephfs", "ceph-fuse", "juicefs", SYNCED, "moosefs", "seaweedfs"]
_MANY_TURNS = 9

# A row, our column, what it is set against (None for the fastest peer), and the ratio to reach.
TARGETS: list[tuple[str, str, str | None, float]] = [
    ("read 112 KiB", BATCHED, None, 10),
    ("read 112 KiB", BATCHED, TCP, 0.55),
    ("read 112 KiB", SINGLE, None, 4),
    ("read 4 KiB", BATCHED, None, 50),
    ("read 4 KiB", SINGLE, None, 5),
    ("stat, random", BATCHED, None, 50),
    ("stat, random", SINGLE, None, 3),
    ("create, private", BATCHED, None, 20),
    ("create, private", SINGLE, None, 2),
    ("write 112 KiB", BATCHED, DISK, 0.7),
    ("write 112 KiB", SINGLE, None, 2),
    ("mkdir, private", SINGLE, None, 2),
    ("rename, private", SINGLE, None, 1),
    ("rmdir, private", SINGLE, None, 1),
    ("large file, read", SINGLE, None, 1.2),
    ("large file, write", SINGLE, None, 1.2),
    ("read 112 KiB", MOUNT, None, 2),
    ("stat, random", MOUNT, None, 1),
    ("create, private", MOUNT, None, 1),
    ("ls -l", MOUNT, None, 1),
    (SECOND_EPOCH, MOUNT, "juicefs", 1.5),
    ("du", BATCHED, None, 10),
    ("rm -r", BATCHED, None, 10),
    ("read_many, 112 KiB", "Python", "C++", 0.85),
    ("DataLoader, 112 KiB", "KestrelFS", "local files", 0.85),
    ("DataLoader, 112 KiB", "node cache", "local files", 1),
    (feeding.READS, feeding.CACHE, feeding.LOCAL, 0.8),
    (feeding.HALF, "hit", "all", 0.45),
    (feeding.RANGES, "read_ranges", "read_many", 0.7),
    (feeding.SLOW, "healthy", "one slow", 0.333),
    ("import 1 KiB files", "folder", "cp -r, sync", 1),
    ("import 4 KiB files", "folder", "cp -r, sync", 1),
    ("import 16 KiB files", "folder", "cp -r, sync", 1),
    ("growth, batched read", "5,000,000 files", "500,000 files", 0.8),
    ("growth, single read", "5,000,000 files", "500,000 files", 0.8),
    ("growth, batched stat", "5,000,000 files", "500,000 files", 0.8),
    ("growth, batched create", "5,000,000 files", "500,000 files", 0.8),
    ("cluster, batched read 4 KiB", THREE, ONE, 0.9),
    ("cluster, batched read 112 KiB", THREE, ONE, 0.9),
    ("access, batched read 112 KiB", TOKEN, UNCHECKED, 0.97),
    ("access, batched read 4 KiB", TOKEN, UNCHECKED, 0.97),
    ("access, batched stat", TOKEN, UNCHECKED, 0.97),
    ("access, single read 112 KiB", TOKEN, UNCHECKED, 0.97),
    ("access, batched read 112 KiB", TLS, TLS_LOOP, 0.8),
    ("recursive listing, seconds", SINGLE, "find", 1),
    ("256 callers, mkdir", SHARED, PRIVATE, 0.8),
    ("256 callers, directory rename", SHARED, PRIVATE, 0.8),
    ("S3 GET 4 KiB", GATEWAY, RADOSGW, 3),
    ("S3 GET 112 KiB", GATEWAY, RADOSGW, 3),
    ("S3 PUT 4 KiB", GATEWAY, RADOSGW, 3),
    ("S3 PUT 112 KiB", GATEWAY, RADOSGW, 3),
    ("archive", ARCHIVE, RCLONE, 10),
    ("restore", ARCHIVE, RCLONE, 10),
    ("archive, files for each request", FILES, REQUESTS, 50),
    ("restore, files for each request", FILES, REQUESTS, 50),
    ("back end, batched read 112 KiB", WARMED, LOCAL_BACK_END, 0.9),
    ("back end, single read 112 KiB", WARMED, LOCAL_BACK_END, 0.9),
    ("back end, batched read 16 KiB", WARMED, LOCAL_BACK_END, 0.9),
    *(
        (f"snapshots, {how} read {size} KiB", column, snapshots.LIVE, 0.9)
        for how in ("batched", "single")
        for size in (4, 112)
        for column in (snapshots.UNCHANGED, snapshots.REPLACED)
    ),
    *(
        (f"snapshots, {how} {work}", snapshots.HUNDRED, snapshots.NONE, 0.7)
        for how in ("batched", "single")
        for work in ("overwrite", "delete")
    ),
    *(
        (f"no snapshot, {how} {work}", snapshots.THIS, snapshots.EARLIER, 0.97)
        for how in ("batched", "single")
        for work in ("read 4 KiB", "create")
    ),
    *(
        (row, arkfs.OURS, peer, goal)
        for row in arkfs.EASY + arkfs.HARD
        for peer, goal in [(arkfs.S3FS, 5), (arkfs.JUICEFS, 1)]
    ),
    ("clone a tree", snapshots.OURS, "juicefs clone", 10),
    # These are times, so the ratio is of count's over cost's.
    ("balance, compile, busiest ms", "count", "cost", 1.5),
    ("balance, skewed deep reads, busiest ms", "count", "cost", 1.5),
    ("balance, shifting writes, busiest ms", "count", "cost", 1.5),
    ("balance, training epoch, busiest ms", "count", "cost", 1),
    ("statistics, batched stat", SAMPLED, UNSAMPLED, 0.98),
]
# The same, with the most that our column's time for each operation may be, over the other's.
COST_TARGETS: list[tuple[str, str, str, float]] = [
    ("depth, single stat", DEEP, SHALLOW, 1.1),
    ("depth, single stat", DEEP_TREE, SHALLOW, 1.1),
    ("depth, batched stat", DEEP, SHALLOW, 1.3),
    ("depth, batched stat", DEEP_TREE, SHALLOW, 1.3),
]


def _number(value: float) -> str:
    if value < 999.5:
        return f"{value:.3g}"
    return f"{round(value, 2 - math.floor(math.log10(value))):,.0f}"


def _cell(samples: list[float] | None) -> str:
    """The median, and half the range as a share of it."""
    if not samples:
        return ""
    median = statistics.median(samples)
    if len(samples) == 1 or median == 0:
        return _number(median)
    return f"{_number(median)} ±{(max(samples) - min(samples)) / 2 / median:.0%}"


def _table(heading: list[str], rows: list[list[str]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else ""


def _medians(row: dict[str, list[float]]) -> dict[str, float]:
    return {column: statistics.median(samples) for column, samples in row.items()}


def _ratio(ours: list[float], theirs: list[float]) -> float:
    """Of the medians. With many turns, each is set against its neighbour, which cancels drift."""
    if len(ours) == len(theirs) >= _MANY_TURNS:
        return statistics.median(a / b for a, b in zip(ours, theirs, strict=True))
    return statistics.median(ours) / statistics.median(theirs)


def _fastest_peer(medians: dict[str, float], ours: str = SINGLE) -> str | None:
    """A mount is set against mounts."""
    peers = (peer for peer in PEERS if peer in medians and (ours, peer) != (MOUNT, "libcephfs"))
    return max(peers, key=medians.__getitem__, default=None)


def _is_comparison(row: dict[str, list[float]]) -> bool:
    return LOCAL in row


def targets_table(results: Results) -> str:
    rows = []
    for name, ours, against, goal in TARGETS:
        medians = _medians(results.get(name, {}))
        rival = against or _fastest_peer(medians, ours)
        if ours in medians and rival in medians:
            ratio = _ratio(results[name][ours], results[name][rival])
            how = {BATCHED: "batched", SINGLE: "one each", MOUNT: "mount"}.get(ours, ours)
            if name.endswith("seconds"):
                name, how, ratio = name.removesuffix(", seconds"), "batched", 1 / ratio
            verdict = "met" if ratio >= goal else "**short**"
            rows.append([name, how, rival, f"{ratio:.3g}", f"{goal:g}", verdict])
    for name, ours, rival, most in COST_TARGETS:
        medians = _medians(results.get(name, {}))
        if ours in medians and rival in medians:
            cost = _ratio(results[name][rival], results[name][ours])
            verdict = "met" if cost <= most else "**short**"
            rows.append([f"{name}, cost", ours, rival, f"{cost:.3g}", f"at most {most:g}", verdict])
    return _table(["Work", "Calls", "Against", "Ratio", "Target", ""], rows)


def _rates(results: Results) -> Results:
    apart = (MEDIAN, P99, OVER_TIME)
    return {name: row for name, row in results.items() if not name.endswith(apart)}


def ratios_table(results: Results) -> str:
    """Over the fastest peer, and then over the one that syncs."""
    rows = []
    for name, row in _rates(results).items():
        medians = _medians(row)
        pairs = [(ours, _fastest_peer(medians, ours)) for ours in (BATCHED, SINGLE, MOUNT, LOCAL)]
        cells = [
            f"{medians[ours] / medians[peer]:.3g}"
            if ours in row and peer and medians.get(peer)
            else ""
            for ours, peer in [*pairs, (SINGLE, SYNCED), (MOUNT, SYNCED)]
        ]
        if any(cells):
            rows.append([name, *cells])
    heading = ["Work", "Batched", "Single", "Mount", "Local disk"]
    return _table([*heading, "Single, over synced", "Mount, over synced"], rows)


def latency_table(results: Results, columns: list[str]) -> str:
    """The median and the 99th percentile of one call, each as the median of the turns."""
    rows = []
    for name in results:
        if name + MEDIAN in results:
            middle, tail = _medians(results[name + MEDIAN]), _medians(results[name + P99])
            cells = [
                f"{_number(middle[c])} / {_number(tail[c])}" if c in tail else "" for c in columns
            ]
            rows.append([name, *cells])
    return _table(["Latency in ms, median / p99", *columns], rows)


def tables(measured: Results) -> str:
    results = _rates(measured)
    columns = [BATCHED, SINGLE, MOUNT, *PEERS, LOCAL]
    compared = [
        [
            name,
            *(_cell(row.get(column)) for column in columns),
            _cell(row.get(TCP) or row.get(DISK)),
        ]
        for name, row in results.items()
        if _is_comparison(row)
    ]
    others = [
        [name, "; ".join(f"{column}: {_cell(samples)}" for column, samples in row.items())]
        for name, row in results.items()
        if not _is_comparison(row)
    ]
    parts = [
        targets_table(results),
        ratios_table(results),
        _table(["Work", *columns, "baseline"], compared),
        latency_table(measured, columns),
        _table(["Measure", "Result"], others),
    ]
    return "\n\n".join(filter(None, parts))


def plot(results: Results, path: Path) -> None:
    """Each workload's ratio over the fastest peer."""
    ratios = {}
    for name, row in _rates(results).items():
        medians = _medians(row)
        if (peer := _fastest_peer(medians)) and medians[peer] > 0:
            ratios[name] = {
                c: medians[c] / medians[peer] for c in (BATCHED, SINGLE, MOUNT) if c in row
            }
    if not ratios:
        return
    # By name, so that the type checker does not need it installed.
    figure = importlib.import_module("matplotlib.figure").Figure((7.5, 1 + 0.26 * len(ratios)))
    axes = figure.subplots()
    for column, label, marker in [
        (BATCHED, "batched", "o"),
        (SINGLE, "one call each", "D"),
        (MOUNT, "mount", "s"),
    ]:
        points = [(row[column], y) for y, row in enumerate(ratios.values()) if column in row]
        if points:
            axes.scatter(*zip(*points, strict=True), label=label, marker=marker, s=28, zorder=3)
    axes.set_yticks(range(len(ratios)), list(ratios))
    axes.set(xscale="log", xlabel="KestrelFS over the fastest peer", ylim=(len(ratios) - 0.4, -0.6))
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.axvline(1, color="black", linewidth=1)
    axes.grid(color="0.9")
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110, bbox_inches="tight")
