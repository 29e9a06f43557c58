"""File data on several data nodes."""

import random

import pytest

from benchmarks.systems.cluster import Host
from tests.support.harness import eventually, fill, snapshot

FILES = {f"/{number}": random.Random(number).randbytes(40_000) for number in range(60)}


@pytest.fixture
def cluster(new_cluster):
    """Two copies, on three hosts."""
    cluster = new_cluster(replicas=1, copies=2)
    cluster.options["mnode"] = ["--reclaim-delay=2"]
    cluster.start()
    return cluster


def blobs(cluster):
    return {store["addr"]: store["blobs"] for store in cluster.status()["stores"]}


def is_clean(cluster):
    return cluster.report("fsck", status=None)["clean"]


def test_copies_go_to_different_hosts_and_any_one_serves(cluster):
    first, *others = cluster.running("store")
    twin = cluster.add("store", first.host)
    eventually(lambda: len(blobs(cluster)) == 4)
    fs = cluster.connect()
    fs.write_many(FILES)
    counts = blobs(cluster)
    assert sum(counts.values()) == 2 * len(FILES)
    assert min(counts.values()) > 0
    with cluster.paused(first, twin):
        assert snapshot(fs) == FILES
        fs.write_bytes("/during", FILES["/0"])
    others[0].end()
    assert snapshot(cluster.connect()) == FILES | {"/during": FILES["/0"]}
    cluster.run("status")
    assert cluster.report("df")["inodes"] == len(FILES) + 2


def test_lost_copies_are_made_again(cluster):
    fs = cluster.connect()
    fs.write_many(FILES)
    first, second, third = cluster.running("store")
    first.end()
    eventually(
        lambda: blobs(cluster)[second.address] == blobs(cluster)[third.address] == len(FILES)
    )
    eventually(lambda: is_clean(cluster))
    second.end()
    assert snapshot(fs) == FILES
    with pytest.raises(OSError, match="a write needs 2 copies, and has 1"):
        cluster.connect(timeout=1).write_bytes("/refused", FILES["/0"])
    assert not fs.exists("/refused")


def test_what_was_written_with_a_host_down_gets_its_third_copy(new_cluster):
    cluster = new_cluster(replicas=1, copies=3)
    cluster.start()
    away = cluster.running("store")[0]
    away.end()
    cluster.connect().write_many(FILES)
    away.start()
    eventually(lambda: list(blobs(cluster).values()) == [len(FILES)] * 3)
    eventually(lambda: is_clean(cluster))


def test_fsck_tells_a_data_node_that_is_down_from_damage(new_cluster):
    cluster = new_cluster(replicas=1, copies=2, rebuild_delay=600)
    cluster.start()
    cluster.connect().write_many(FILES)
    ids = {store["addr"]: store["id"] for store in cluster.status()["stores"]}
    first, second, _ = cluster.running("store")

    def report_without(*servers):
        servers[-1].end()
        down = sorted(ids[server.address] for server in servers)
        check = ("--timeout=1", "fsck")
        eventually(lambda: cluster.run(*check, status=1).stderr.count(" is down, ") == len(down))
        report = cluster.report("fsck", status=1)
        assert (report["clean"], report["skipped_stores"]) == (False, down)
        return report

    assert report_without(first)["problems"] == []
    done = cluster.run("fsck", status=1)
    assert done.stdout.startswith("incomplete: ")
    assert f"data node {ids[first.address]} is down" in done.stderr
    problems = report_without(first, second)["problems"]
    assert 0 < len(problems) < len(FILES)
    assert {one["problem"] for one in problems} == {
        "part of it is only on data nodes that are down"
    }


def test_the_scrubber_finds_rot_and_it_is_mended(cluster):
    fs = cluster.connect()
    fs.write_many(FILES)
    rotten, *others = cluster.running("store")
    for segment in rotten.folder.glob("segments/*"):
        with open(segment, "r+b") as file:
            for offset in range(1000, segment.stat().st_size, 50_000):
                file.seek(offset)
                file.write(b"rot")
    assert snapshot(fs) == FILES
    eventually(lambda: "a blob is damaged" in rotten.log.read_text())
    eventually(lambda: is_clean(cluster))
    others[0].end()
    assert snapshot(fs) == FILES


@pytest.mark.parametrize("copies", [1, 2])
def test_all_data_nodes_can_be_replaced_one_by_one(new_cluster, copies):
    cluster = new_cluster(replicas=1, copies=copies)
    cluster.start()
    fs, idle = cluster.connect(), cluster.connect()
    fs.write_many(FILES | {"/unlinked": FILES["/0"], "/replaced": FILES["/1"]})
    with fs.open("/unlinked", "rb") as unlinked, fs.open("/replaced", "rb") as replaced:
        fs.remove("/unlinked")
        fs.write_bytes("/replaced", b"new")
        old = cluster.running("store")
        for server in old[copies:]:
            cluster.run("drain", server.address)
        assert "add one first" in cluster.run("drain", old[0].address, status=1).stderr
        for number, server in enumerate(old[:copies]):
            new = cluster.add("store", Host(f"127.0.0.{21 + number}"))
            eventually(lambda new=new: new.address in blobs(cluster))
            assert "is drained" in cluster.run("drain", server.address).stdout
        tree = FILES | {"/replaced": b"new"} | fill(idle)
        for server in old:
            server.end()
        assert (unlinked.read(), replaced.read()) == (FILES["/0"], FILES["/1"])
    assert len(blobs(cluster)) == copies
    assert snapshot(fs) == tree
    cluster.check()
