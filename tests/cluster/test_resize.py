"""Changes of placement: resizing, growing out of `serve`, and the balancer."""

import fcntl
import os
import time

import pytest

from tests.support.harness import Mount, eventually, fill, run, snapshot
from tests.support.model import outcome

MANY = [f"/many/{number}" for number in range(30_000)]


def inodes(system):
    return [node["inodes"] for node in system.report("status")["mnodes"]]


def test_a_resize_moves_only_its_share_and_keeps_all_state(new_cluster, open_folder):
    cluster = new_cluster(groups=3, replicas=1, copies=1)
    cluster.options["mnode"] = ["--reclaim-delay=2"]
    cluster.start()
    fs = cluster.connect()
    fs.mkdir("/many")
    fs.write_many((path, b"") for path in MANY[:9000])
    fill(fs)
    fs.link("/many/0", "/twin")
    cluster.run("exception", "add", "1", "--group=2")
    mounts = [Mount(cluster, open_folder / name) for name in "ab"]
    try:
        held = [open(mounts[0].path / f"many/{number}", "w") for number in range(12)]  # noqa: SIM115
        for file in held:
            fcntl.flock(file, fcntl.LOCK_EX)
        orphans = [fs.open(f"/orphan-{number}", "w+b") for number in range(12)]
        for file in orphans:
            file.write(b"x" * 9999)
            fs.fsync(file)
            fs.remove(file.name)
        tree, before = snapshot(fs), inodes(cluster)
        changed = (mounts[0].path / "many").stat().st_mtime_ns

        cluster.add_group("mnode-3")
        cluster.run("resize", "--groups", "4")
        after = inodes(cluster)
        assert all(new < old for old, new in zip(before, after, strict=False))
        assert sum(after) == sum(before)
        assert after[3] == pytest.approx(sum(after) / 4, rel=0.1)

        cluster.run("resize", "2")
        for role in ("mnode-2", "mnode-3"):
            cluster.running(role)[0].end()
        time.sleep(3)  # Past the reclaim delay.
        assert snapshot(fs) == tree
        assert (mounts[1].path / "many").stat().st_mtime_ns == changed
        for file in orphans:
            file.seek(0)
            assert file.read() == b"x" * 9999
            file.close()
        for number, file in enumerate(held):
            with file, open(mounts[1].path / f"many/{number}") as rival:
                refused = outcome(lambda f=rival: fcntl.flock(f, fcntl.LOCK_EX | fcntl.LOCK_NB))
                assert refused == ("error", "EAGAIN")
    finally:
        for mount in mounts:
            mount.end()

    # A new group of an old number must not give out the old one's inode ids.
    cluster.add_group("mnode-2")
    cluster.run("resize", "3")
    fs.write_many((path, b"") for path in MANY[9000:12000])
    cluster.check()


def test_only_what_is_moving_waits_and_a_crash_resumes(new_cluster):
    cluster = new_cluster(groups=1, replicas=1, copies=1)
    cluster.start()
    fs = cluster.connect()
    fs.mkdir("/many")
    fs.write_many((path, b"") for path in MANY)
    tree = fill(fs)
    cluster.add_group("mnode-1")
    hasty = cluster.connect(timeout=1)
    cluster.run("resize", "2", "--no-wait")
    cluster.running("coord")[0].end()

    # The move is now stuck, perhaps with a window frozen.
    results = hasty.stat_many(MANY[::30], return_exceptions=True)
    assert sum(isinstance(result, OSError) for result in results) < len(results) / 10

    for server in cluster.servers:
        server.end()
        server.start()
    assert cluster.report("status", status=None)["migration"] is not None
    while cluster.status()["migration"]:
        assert len(fs.listdir("/many")) == len(MANY)
    assert inodes(cluster)[1] == pytest.approx(len(MANY) / 2, rel=0.05)
    assert snapshot(fs, "/filled") == {path: tree[path] for path in tree if path != "/filled"}
    cluster.check()


def test_a_volume_of_serve_grows_into_a_cluster(serve, new_cluster):
    lone = serve("--mnodes", "2")
    tree = fill(lone.connect())
    cluster = new_cluster()
    cluster.etcd.start()
    refusal = run("init", "--etcd", cluster.etcd.url, "--from", lone.folder, status=1).stderr
    assert "already in use" in refusal
    lone.kill()
    cluster.init("--from", lone.folder)
    cluster.init("--from", lone.folder)
    assert "joined a cluster" in run("serve", lone.folder, "--listen=127.0.0.1:0", status=1).stderr

    roles = {"coord": "coord", "mnode-0": "mnode-0", "mnode-1": "mnode-1", "store": "store-0"}
    for host in cluster.hosts[1:]:
        for role in roles:
            cluster.add(role, host)
    first = [
        cluster.add(role, cluster.hosts[0], lone.folder / name) for role, name in roles.items()
    ]
    cluster.await_health()
    eventually(lambda: cluster.report("fsck", status=None)["clean"])
    for server in first:
        server.end()
    assert snapshot(cluster.connect()) == tree


def make_projects(fs, count):
    for number in range(count):
        fs.mkdir(f"/{number}")
    names = ["Makefile", "README", "main.c", "LICENSE"]
    fs.write_many((f"/{n}/{name}", b"") for n in range(count) for name in [*names, f"own-{n}"])


def test_rebalance_evens_out_repeated_names_with_a_handful_of_exceptions(serve):
    server = serve("--mnodes=16", "--balance-interval=0")
    fs = server.connect()
    make_projects(fs, 1500)
    tree, before = snapshot(fs), inodes(server)
    plan = server.report("rebalance", "--dry-run")
    assert (inodes(server), plan["before"]) == (before, before)
    assert max(before) > 2 * sum(before) / 16

    assert "path-walk" in server.run("rebalance", "--policy=count", "--epsilon=0.01").stdout
    assert max(inodes(server)) <= (1 / 16 + 0.01) * sum(before)
    assert len(server.report("status")["exceptions"]) == len(plan["changes"]) == 4
    assert server.report("rebalance")["changes"] == []
    assert snapshot(fs) == tree
    server.check()


def test_the_balancer_runs_by_itself_and_shrinks_its_table(serve):
    server = serve("--balance-interval=0.2")
    fs = server.connect()
    server.run("exception", "add", "by-hand")
    fs.mkdir("/top")
    for number in range(1500):
        fs.mkdir(f"/top/{number}")
    fs.write_many((f"/top/{number}/index", b"") for number in range(1500))

    def exceptions():
        return [exception["name"] for exception in server.report("status")["exceptions"]]

    eventually(lambda: exceptions() == ["by-hand", "index"])
    assert max(inodes(server)) < 0.3 * sum(inodes(server))
    fs.remove_many(os.path.join("/top", str(number), "index") for number in range(1500))
    eventually(lambda: exceptions() == ["by-hand"])
    server.check()
