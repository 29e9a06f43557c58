"""The manual's plots of FalconFS's experiments."""

import importlib
import statistics
from pathlib import Path
from typing import Any

from benchmarks.plan import Results
from benchmarks.report import LOCAL
from benchmarks.workloads.comparison import MEDIAN, P99
from benchmarks.workloads.papers import latency, shortcut, traversal, trees


def draw(results: Results, folder: Path) -> None:
    """Leaves out those of the parts that have not run to their end."""
    for name, plot in [
        ("traversal", _traversal),
        ("latency", _latency),
        ("trees", _trees),
        ("shortcut", _shortcut),
    ]:
        try:
            figure = plot(results)
        except KeyError:
            continue
        if figure is not None:
            for axes in figure.axes:
                axes.grid(color="0.9")
                axes.set_axisbelow(True)
            figure.savefig(folder / f"{name}.png", dpi=100, bbox_inches="tight")


def _figure(width: float, height: float) -> Any:
    # By name, so that the type checker does not need it installed.
    module = importlib.import_module("matplotlib.figure")
    return module.Figure((width, height), layout="constrained")


def _line(axes: Any, xs: tuple[int, ...], samples: list[list[float]], **style: str) -> None:
    """Through the medians, with bars from the least sample to the greatest."""
    medians = [statistics.median(one) for one in samples]
    below = [median - min(one) for median, one in zip(medians, samples, strict=True)]
    above = [max(one) - median for median, one in zip(medians, samples, strict=True)]
    axes.errorbar(xs, medians, [below, above], marker="o", markersize=4, capsize=2, **style)


def _traversal(results: Results) -> Any:
    rows = {"Files a second": results[traversal.RATE]}
    rows["Metadata requests for each file"] = results[traversal.REQUESTS]
    figure = _figure(8, 3.2)
    for axes, (title, row) in zip(figure.subplots(1, 2), rows.items(), strict=True):
        for column, label, color, dashes in [
            (traversal.LIBFS, "LibFS, with no cache", "C0", "-"),
            (traversal.MOUNT, "KestrelFS mount", "C0", "--"),
            (traversal.TRUSTING_MOUNT, "KestrelFS mount, long timeouts", "C0", ":"),
            (traversal.LIBCEPHFS, "libcephfs, no limit", "C1", ":"),
            (traversal.CEPH_FUSE, "ceph-fuse, no limit", "C1", "--"),
        ]:
            axes.axhline(statistics.median(row[column]), label=label, color=color, ls=dashes)
        samples = [row[traversal.limited(percent)] for percent in traversal.PERCENTS]
        _line(axes, traversal.PERCENTS, samples, label="libcephfs", color="C1")
        axes.set(title=title, xlabel="The client's cache, in % of the directories")
        axes.set_xticks(traversal.PERCENTS)
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _latency(results: Results) -> Any:
    names = [name for name in results if name.endswith(latency.SUFFIX)]
    if not names:
        return None
    figure = _figure(9, 4.8)
    panels = figure.subplots(2, -(-len(names) // 2), sharex=True, sharey=True, squeeze=False)
    columns = [column for column in results[names[0]] if column != LOCAL]
    for axes, name in zip(panels.flat, names, strict=False):
        for y, column in enumerate(columns):
            ends = [statistics.median(results[name + end][column]) for end in (MEDIAN, P99)]
            color = "C0" if column.startswith("KestrelFS") else "0.4"
            axes.plot(ends, [y, y], color=color, marker="|")
            axes.plot(ends[0], y, color=color, marker="o")
        axes.set(title=name.removesuffix(latency.SUFFIX), xscale="log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_yticks(range(len(columns)), columns)
        axes.set_ylim(len(columns) - 0.5, -0.5)
    figure.supxlabel("Milliseconds, from the median (dot) to the 99th percentile", size="medium")
    return figure


def _trees(results: Results) -> Any:
    names = [
        name for name, row in results.items() if name.startswith(trees.PREFIX) and "inodes" in row
    ]
    if not names:
        return None
    figure = _figure(7.5, 1.2 + 0.4 * len(names))
    axes = figure.subplots()
    for place, step in enumerate([trees.HASHED, *trees.EPSILONS]):
        rows = [results[f"{name}, {step}"] for name in names]
        ends = [[row[end][0] for row in rows] for end in (trees.EMPTIEST, trees.FULLEST)]
        heights = [y + 0.25 * (place - 1) for y in range(len(names))]
        axes.hlines(heights, *ends, color=f"C{place}", linewidth=5, label=step)
    axes.axvline(100 / trees.MNODES, color="black", linewidth=1)
    labels = [name.removeprefix(trees.PREFIX).partition("_")[0] for name in names]
    axes.set_yticks(range(len(names)), labels)
    axes.set(xlabel="% of the inodes, from the emptiest MNode to the fullest")
    axes.invert_yaxis()
    axes.legend()
    return figure


def _shortcut(results: Results) -> Any:
    panels = {
        title: [results[shortcut.row_of(depth, measure)] for depth in shortcut.DEPTHS]
        for measure, title in [("requests", "Requests"), ("ms", "Milliseconds, emulated")]
    }
    figure = _figure(8, 3.2)
    for axes, (title, rows) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for column in sorted(rows[0]):
            color = "C0" if column.startswith("shortcut") else "C1"
            dashes = "-" if column.endswith("cold") else "--"
            samples = [row[column] for row in rows]
            _line(axes, shortcut.DEPTHS, samples, label=column, color=color, ls=dashes)
        axes.set(title=title, xlabel="Names in the path", xscale="log", yscale="log")
        axes.set_xticks(shortcut.DEPTHS, map(str, shortcut.DEPTHS))
        axes.xaxis.minorticks_off()
        axes.yaxis.set_major_formatter("{x:g}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
