"""Shared memory, and hedged reads."""

import errno
import random

import pytest

from tests.support.harness import flip_bit_in

# Replies that end just before, at and after the ends of the window's slots of 1 MiB.
SIZES = [9000, *(n * (1 << 20) - 128 * n + step for n in (1, 2, 3) for step in (-1, 0, 1)), 9 << 20]


@pytest.mark.parametrize("shares", [True, False])
def test_bytes_come_through_shared_memory_unless_that_is_off(server, fs, monkeypatch, shares):
    files = {f"/{size}": random.Random(size).randbytes(size) for size in SIZES}
    fs.write_many(files)
    monkeypatch.setenv("KESTRELFS_SHARED_MEMORY", "1" if shares else "0")
    user = server.connect(token=server.token("--uid=7", "--gid=7"))
    assert {path: user.read_bytes(path) for path in files} == files
    assert user.read_many(files) == list(files.values())
    assert user.stats()["shared_memory_bytes"] == (2 * sum(SIZES) if shares else 0)
    assert sum(flip_bit_in(segment, files["/9000"][:16]) for segment in server.segments()) == 1
    damaged, *rest = user.read_many(files, return_exceptions=True)
    assert damaged.errno == errno.EIO
    assert rest == list(files.values())[1:]


def test_a_window_is_made_again_after_a_restart(server, fs):
    fs.write_bytes("/f", bytes(9000))
    fs.read_bytes("/f")
    server.restart()
    assert fs.read_bytes("/f") == bytes(9000)
    before = fs.stats()["shared_memory_bytes"]
    fs.read_bytes("/f")
    assert fs.stats()["shared_memory_bytes"] == before + 9000


def test_a_read_turns_from_a_slow_data_node_to_another_copy(new_cluster):
    cluster = new_cluster(lease=5, rebuild_delay=600)
    cluster.start()
    files = {f"/{number}": random.Random(number).randbytes(9000) for number in range(60)}
    cluster.connect().write_many(files)
    fs = cluster.connect()
    with cluster.paused(cluster.running("store")[0]):
        assert fs.read_many(files) == list(files.values())
        assert fs.stats()["hedged_reads"] > 0
