"""The papers' experiments, at a tiny size. Nothing here judges a speed."""

import dataclasses
import subprocess

import pytest

from benchmarks.driver import Entrant
from benchmarks.plan import QUICK
from benchmarks.systems.local import LocalDisk
from benchmarks.workloads.comparison import MEDIAN, P99, Comparison
from benchmarks.workloads.papers import latency, mantle, traversal, trees
from benchmarks.workloads.scaling import new_volume

TINY = dataclasses.replace(QUICK, files=400)


def test_a_traversal_reads_each_file_once_over_its_rounds(tmp_path):
    entrant = Entrant("", LocalDisk(tmp_path), "posix")
    files, directories = traversal.papers_tree(9)
    entrant.fill(files)
    assert sum(path.is_dir() for path in (tmp_path / "posix").rglob("*")) == directories
    with pytest.raises(subprocess.CalledProcessError), entrant.traversal(files) as read:
        assert min(read(30), read(60)) > 0
        read(1)
    next(tmp_path.rglob("item-37")).unlink()
    with pytest.raises(subprocess.CalledProcessError), entrant.traversal(files) as read:
        read(30)
        read(60)


def test_a_traversal_through_libfs_counts_one_request_for_each_file(tmp_path):
    files, results = traversal.papers_tree(9)[0], {}
    with new_volume(tmp_path / "volume") as (_, batched, single):
        batched.fill(files)
        traversal.traverse(single, files, results)
    assert results[traversal.REQUESTS] == {"": [1]}


def test_one_caller_times_each_operation(tmp_path):
    results = {}
    latency.one_caller(Comparison([Entrant("", LocalDisk(tmp_path), "posix")], TINY, results))
    rows = [row for row in results if row.endswith(latency.SUFFIX)]
    assert len(rows) == 8
    assert all(0 < results[row + MEDIAN][""][0] <= results[row + P99][""][0] for row in rows)


def test_a_tree_with_one_name_in_every_directory_needs_one_exception(tmp_path):
    names = ["", "Makefile", *(f"{{0}}-{number}.c" for number in range(9))]
    listing = [f"./{number}/{name.format(number)}" for number in range(1000) for name in names]
    results = {}
    trees.place(tmp_path, "made", ["./", *listing], results)
    assert results["tree made"]["inodes"][0] >= len(listing)
    hashed, balanced = results["tree made, hash alone"], results["tree made, ε = 0.01"]
    assert hashed[trees.FULLEST][0] > 14 > 7.25 > balanced[trees.FULLEST][0]
    assert (hashed["path-walk"], balanced["path-walk"]) == ([0], [1])


@pytest.mark.parametrize("experiment", [mantle.prefix_cache, mantle.delta_records])
def test_the_servers_work_with_a_mechanism_switched_off(tmp_path, experiment):
    results = {}
    experiment(tmp_path, TINY, results)
    assert results
    assert all(min(row[mantle.ON] + row[mantle.OFF]) > 0 for row in results.values())
