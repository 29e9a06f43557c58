"""Snapshots and clones through crashes, failovers, resizes and drains."""

import concurrent.futures
import itertools

from benchmarks.systems.cluster import Host
from tests.support.harness import Server, eventually, fill
from tests.support.versions import await_blobs, await_reclaimer, cloned_state, data, state


def test_a_kill_at_each_step_of_taking_one(tmp_path):
    steps = set()
    for count in itertools.count(1):
        server = Server(tmp_path / str(count)).start()
        try:
            fs = server.connect(timeout=60)
            fill(fs)
            before = state(fs, "/filled")
            server.kill()
            server.start_doomed("coord.snapshot", count)
            with concurrent.futures.ThreadPoolExecutor(1) as pool:
                taking = pool.submit(fs.snapshot, "/filled", "v1")
                eventually(lambda s=server, t=taking: t.done() or s.process.poll() is not None)
                step = server.kill()
                server.start()
            fs.rmtree("/filled")
            assert fs.listdir("/.snapshots") == ["v1"], step
            assert state(fs, taking.result()) == before, step
            server.check()
        finally:
            server.kill()
        if not step:
            break
        steps.add(step.removeprefix("coord.snapshot_"))
    assert steps == {"paused", "stored", "resumed"}


def test_resizing_and_pinning_keep_them_and_lose_no_share(new_cluster):
    cluster = new_cluster(groups=3, replicas=1, copies=1)
    cluster.options["mnode"] = ["--reclaim-delay=2"]
    cluster.start()
    fs = cluster.connect()
    fill(fs)
    fs.mkdir("/filled/many")
    many = [f"/filled/many/{number}" for number in range(9000)]
    fs.write_many((path, b"") for path in many)
    fs.snapshot("/filled", "many")
    fs.rmtree("/filled/many")
    kept = {}

    def change(name):
        tree = state(fs, "/filled")
        kept[top := fs.snapshot("/filled", name)] = tree
        fs.clone(top, f"/clone-{name}")
        fs.write_many(
            {f"/filled/{number}/100000": data((name, number).__repr__()) for number in range(5)}
        )
        fs.write_bytes(f"/filled/0/{name}", b"new")

    cluster.add_group("mnode-3")
    moves = [["resize", "4"], ["pin", "/filled/1", "--group=3"], ["resize", "1"]]
    for number, words in enumerate(moves):
        change(f"before-{number}")
        cluster.run(*words, "--no-wait")
        change(f"during-{number}")
        eventually(lambda: not cluster.status()["migration"])
        await_reclaimer(cluster, fs)
    for group in (1, 2, 3):
        cluster.running(f"mnode-{group}")[0].end()

    assert len(fs.listdir("/.snapshots/many/many")) == len(many)
    assert cluster.report("du", "/.snapshots/many")["files"] == len(many) + 20
    cluster.check()
    fs.rmtree("/filled")
    for top, tree in kept.items():
        assert state(fs, top) == tree
        clone = top.replace("/.snapshots/", "/clone-")
        assert cloned_state(fs, clone) == cloned_state(fs, top)
        fs.rmtree(clone)
    cluster.run("snapshot", "delete", "many", *kept)
    await_blobs(cluster, 0)


def test_a_drain_moves_the_copies_that_only_they_name(new_cluster):
    cluster = new_cluster(replicas=1, copies=1)
    cluster.options["mnode"] = ["--reclaim-delay=2"]
    cluster.start()
    fs = cluster.connect()
    fill(fs)
    before, cloned = state(fs, "/filled"), cloned_state(fs, "/filled")
    top = fs.snapshot("/filled", "v1")
    fs.clone("/filled/0", "/clone")
    fs.rmtree("/filled")
    await_reclaimer(cluster, fs)
    old = cluster.running("store")
    cluster.add("store", Host("127.0.0.21"))
    eventually(lambda: len(cluster.status()["stores"]) == 4)
    for server in old:
        # Clones of what has been repaired come to lie beside references that have not.
        cluster.run("drain", server.address, "--no-wait")
        stores = len(cluster.status()["stores"])
        for number in range(50):
            fs.clone("/clone", f"/clone-{old.index(server)}-{number}")
            if len(cluster.status()["stores"]) < stores:
                break
        eventually(lambda gone=server.address: gone not in str(cluster.status()["stores"]))
        server.end()
    assert state(fs, top) == before
    assert cloned_state(fs, "/clone")["/100000"] == cloned["/0/100000"]
    cluster.check()
    for name in fs.listdir("/"):
        fs.rmtree(f"/{name}")
    fs.delete_snapshot("v1")
    await_blobs(cluster, 0)


def test_a_schedule_goes_on_after_a_failover(cluster):
    fs = cluster.connect()
    fill(fs)
    before = state(fs, "/filled")
    top = fs.snapshot("/filled", "v1")
    fs.rmtree("/filled/0")
    fs.schedule_snapshots("/filled", 1, 2)
    for role in ("coord", "mnode-0"):
        cluster.primary(role).end()
        last = fs.snapshots()[-1].number
        eventually(lambda last=last: len(now := fs.snapshots()) == 3 and now[1].number > last)
    assert state(fs, top) == before
