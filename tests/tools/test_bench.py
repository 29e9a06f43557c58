"""The benchmark's own parts. Nothing here judges a speed."""

import os
import re
import subprocess
import sys

import pytest

from benchmarks import report
from benchmarks.driver import Entrant, tree
from benchmarks.plan import FULL
from benchmarks.systems.local import BINARY, LocalDisk
from benchmarks.systems.s3_volume import S3Volume
from benchmarks.workloads.namespace import DEEP, SHALLOW
from tests.support.harness import REPOSITORY


def test_dev_bench_installs_each_package_that_the_benchmark_imports():
    """The tests install more, so a missing one would show only late in a run from a new clone."""
    sources = [*REPOSITORY.glob("benchmarks/**/*.py"), REPOSITORY / "python/kestrelfs/learn.py"]
    imports = re.compile(r'(?:^ *import |^ *from (?=\S+ import )|import_module\(")(\w+)', re.M)
    used = {name for source in sources for name in imports.findall(source.read_text())}
    pins = "".join(
        (REPOSITORY / f"requirements-{name}.txt").read_text() for name in ("dev", "bench")
    )
    pins += (REPOSITORY / "dev").read_text().partition("set_up_peers()")[2]
    installed = set(re.findall(r"(\w+)==", pins))
    assert {"lightgbm", "matplotlib"} <= used
    assert used - sys.stdlib_module_names - installed == {"benchmarks", "kestrelfs"}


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


def test_the_driver_times_each_call_of_a_second_epoch(tmp_path):
    entrant = Entrant("", LocalDisk(tmp_path), "posix")
    files = tree("/set", 500, 100, 10)
    entrant.fill(files)
    result = entrant.run(files, work="read", latency=1, second_epoch=1)
    assert result["count"] == 500
    assert 0 < result["median"] < result["p99"] < result["seconds"]


def test_the_tls_loop_gives_what_was_written(tmp_path):
    subprocess.run([BINARY, "certs", tmp_path / "tls"], check=True)
    entrant = Entrant("", LocalDisk(tmp_path), "tcp", batched=True)
    files = tree("/set", 300, 100_000, 10) | {"certificates": f"{tmp_path}/tls"}
    entrant.fill(files)
    assert entrant.run(files, work="read", shuffle=1, every_byte=1)["count"] == 300


def test_a_delay_holds_up_an_open_connection_and_keeps_its_bytes():
    program = """
import random, socket, threading, time
from benchmarks.systems.network import delayed, enter_private_network
enter_private_network()
listener = socket.create_server(("127.0.0.1", 0))
near, (far, _) = socket.create_connection(listener.getsockname()), listener.accept()
def carry(data, source, sink):
    threading.Thread(target=source.sendall, args=[data]).start()
    assert sink.recv(len(data), socket.MSG_WAITALL) == data
with delayed(round_trip_ms=40):
    carry(random.randbytes(3 << 20), near, far)
    start = time.monotonic()
    carry(b"there", near, far)
    carry(b"back", far, near)
    print(time.monotonic() - start)
carry(b"after", near, far)
"""
    environment = os.environ | {"PATH": os.environ["PATH"] + ":/usr/sbin"}
    command = [sys.executable, "-c", program]
    assert float(subprocess.check_output(command, cwd=REPOSITORY, env=environment)) >= 0.04


def test_the_applications_leave_all_their_output(tmp_path):
    entrant = Entrant("", LocalDisk(tmp_path), "posix")
    assert entrant.run(tree("/job", 20, 1001, 20), prepare=1, work="commit")["count"] == 20
    assert sum(part.stat().st_size for part in tmp_path.rglob("*-output/task-*/*")) == 20 * 1001
    assert not list(tmp_path.rglob("item-*"))

    recordings = tree("/audio", 5, 5000, 2)
    entrant.fill(recordings)
    assert entrant.run(recordings, work="split")["count"] == 5
    (recording,) = tmp_path.rglob("item-3")
    (segments,) = tmp_path.rglob("item-3-segments-*")
    joined = b"".join((segments / f"part-{i}").read_bytes() for i in range(16))
    assert joined == recording.read_bytes()


def test_directories_move_from_private_directories_into_one(tmp_path):
    entrant = Entrant("", LocalDisk(tmp_path), "posix")
    sources = {"root": "/from", "layout": "private", "directories": 4, "files": 12}
    entrant.run(sources, prepare=1, work="mkdir")
    entrant.run(sources, work="prepare", root="/to", directories=1)
    entrant.run(sources, work="move", to_root="/to", to_directories=1)
    assert len(list(tmp_path.glob("posix/to/task-0/item-*"))) == 12
    assert not list(tmp_path.glob("posix/from/*/*"))


def test_the_s3_target_reads_what_it_put_and_notices_wrong_bytes(tmp_path):
    volume = S3Volume(tmp_path / "volume")
    try:
        volume.start()
        entrant = Entrant("", volume, "s3")
        files = tree("/set", 30, 5000, 10)
        entrant.fill(files)
        assert entrant.run(files, work="read", every_byte=1)["count"] == 30
        with pytest.raises(subprocess.CalledProcessError):
            entrant.run(files, work="read", bytes=5001)
    finally:
        volume.stop()


def test_a_plan_split_by_repetition_takes_the_same_turns():
    assert [list(piece.turns("abc")) for piece in FULL.by_repetition()] == [
        [(0, "a"), (0, "b"), (0, "c")],
        [(1, "b"), (1, "c"), (1, "a")],
        [(2, "c"), (2, "a"), (2, "b")],
    ]


def test_a_cost_target_is_an_upper_bound():
    row = {SHALLOW: [120.0], DEEP: [100.0]}
    table = report.targets_table({"depth, single stat": row, "depth, batched stat": row})
    assert table.splitlines()[2:] == [
        "| depth, single stat, cost | depth 10 | depth 1 | 1.2 | at most 1.1 | **short** |",
        "| depth, batched stat, cost | depth 10 | depth 1 | 1.2 | at most 1.3 | met |",
    ]


def test_targets_compare_medians_with_the_fastest_peer():
    row = {report.SINGLE: [1, 40, 900], report.BATCHED: [99], "juicefs": [10], "moosefs": [2]}
    lines = report.targets_table({"read 112 KiB": row | {report.LOCAL: [500]}}).splitlines()
    assert lines[2:] == [
        "| read 112 KiB | batched | juicefs | 9.9 | 10 | **short** |",
        "| read 112 KiB | one each | juicefs | 4 | 4 | met |",
    ]


def test_latencies_stand_beside_their_row_and_count_as_no_rate():
    results = {
        "read": {report.MOUNT: [30], "juicefs": [10], "libcephfs": [60], report.LOCAL: [600]},
        "read, median ms": {report.MOUNT: [0.5], report.LOCAL: [0.01]},
        "read, p99 ms": {report.MOUNT: [2], report.LOCAL: [4]},
    }
    assert report.ratios_table(results).splitlines()[2:] == ["| read |  |  | 3 | 10 |  |  |"]
    table = report.latency_table(results, [report.MOUNT, "juicefs"])
    assert table.splitlines()[2:] == ["| read | 0.5 / 2 |  |"]
