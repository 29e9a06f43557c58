"""The benchmark's own parts. Nothing here judges a speed."""

import subprocess

import pytest
from benchmarks import report
from benchmarks.driver import Entrant, tree
from benchmarks.systems.local import LocalDisk


def test_bench_measures_a_cluster_and_cleans_up(server, fs):
    fs.mkdir("/scratch")
    rates = server.report("bench", "/scratch", "--files", "300", "--size", "8")["files_per_second"]
    assert list(rates) == ["write", "stat", "read", "unlink"]
    assert all(rate["batched"] > 0 and rate["single"] > 0 for rate in rates.values())
    assert fs.listdir("/scratch") == []


@pytest.mark.parametrize(("damaged_at", "every_byte"), [(4096, 0), (5000, 1)])
def test_the_driver_reads_each_file_once_and_notices_wrong_bytes(tmp_path, damaged_at, every_byte):
    entrant = Entrant("", LocalDisk(tmp_path), "posix")
    files = tree("/set", 50, 8192, 10)
    entrant.fill(files)
    assert entrant.run(files, work="read", shuffle=1)["count"] == 50
    assert entrant.run(files, work="label")["count"] == 50
    assert 0 < entrant.run(files, work="train", accelerators=2, limit_ms=100)["busy"] <= 1
    (victim,) = tmp_path.rglob("item-37")
    content = bytearray(victim.read_bytes())
    content[damaged_at] ^= 1
    victim.write_bytes(content)
    with pytest.raises(subprocess.CalledProcessError):
        entrant.run(files, work="read", shuffle=1, every_byte=every_byte)


def test_targets_compare_medians_with_the_fastest_peer():
    row = {report.SINGLE: [1, 40, 900], report.BATCHED: [99], "juicefs": [10], "moosefs": [2]}
    lines = report.targets_table({"read 112 KiB": row | {report.LOCAL: [500]}}).splitlines()
    assert lines[2:] == [
        "| read 112 KiB | batched | juicefs | 9.9 | 10 | **short** |",
        "| read 112 KiB | one each | juicefs | 4 | 4 | met |",
    ]
