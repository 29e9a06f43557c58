"""Subtrees that are pinned to one MNode."""

import json

import pytest

from tests.support.harness import fill, snapshot


def counters(server, name):
    return [node[name] for node in server.report("status")["mnodes"]]


def spent(server, work):
    """The requests that each MNode got, and how many were forwarded."""
    before, forwarded = counters(server, "ops"), server.counter("forwarded")
    work()
    ops = [new - old for old, new in zip(before, counters(server, "ops"), strict=True)]
    return ops, server.counter("forwarded") - forwarded


def pins(server):
    return {pin["path"]: pin["group"] for pin in server.report("status")["pins"]}


def test_listings_and_lookups_stay_on_one_mnode(server, fs):
    tree = fill(fs)
    usage = server.run("du", "/filled").stdout
    server.run("pin", "/filled", "--group=2")
    assert snapshot(fs) == tree  # With the old map at first.
    fs.makedirs("/filled/later/deeper")
    fs.write_bytes("/filled/later/deeper/file", b"")
    assert counters(server, "inodes")[2] >= len(tree) + 2

    def work():
        assert fs.listdir("/filled/later/deeper") == ["file"]
        assert len(fs.listdir("/filled/3")) == 4
        fs.stat_many(["/filled/3/0", "/filled/later/deeper/file"])

    work()
    assert spent(server, work) == ([0, 0, 4, 0], 0)
    server.restart()
    fs.rmtree("/filled/later")
    assert server.run("du", "/filled").stdout == usage
    server.run("unpin", "/filled")
    assert (pins(server), snapshot(fs)) == ({}, tree)
    assert min(spent(server, lambda: fs.listdir("/filled/3"))[0]) >= 1
    server.check()


def test_a_rename_moves_nothing_and_the_hint_follows(server, fs):
    fill(fs)
    fs.mkdir("/elsewhere")
    server.run("pin", "/filled/1", "--group=3")
    held = counters(server, "inodes")[3]
    fs.rename("/filled", "/elsewhere/moved")
    assert pins(server) == {"/elsewhere/moved/1": 3}
    assert abs(counters(server, "inodes")[3] - held) <= 1  # The renamed entry itself.
    fs.listdir("/elsewhere/moved/1")
    assert spent(server, lambda: fs.listdir("/elsewhere/moved/1")) == ([0, 0, 0, 1], 0)


def test_a_wrong_hint_costs_only_a_hop(server, fs):
    fs.makedirs("/pinned/inside")
    fs.mkdir("/free")
    files = {f"/pinned/inside/{number}": b"in" for number in range(20)}
    fs.write_many(files | {f"/free/{number}": b"free" for number in range(20)})
    server.run("pin", "/pinned", "--group=1")
    fs.rename("/free", "/pinned/guest")
    fs.rename("/pinned/inside", "/left")
    for directory, content in (("/pinned/guest", b"free"), ("/left", b"in")):
        assert list(snapshot(fs, directory).values()) == [content] * 20
    fs.rmtree("/pinned")
    assert pins(server) == {"": 1}
    server.check()


def test_pins_nest_and_outlive_a_resize(new_cluster):
    cluster = new_cluster(groups=3, replicas=1, copies=1)
    cluster.start()
    fs = cluster.connect()
    tree = fill(fs)
    cluster.run("pin", "/filled/0", "--group=1")
    cluster.run("pin", "/filled", "--group=2")
    assert counters(cluster, "inodes")[1] in (4, 5, 6)
    cluster.run("resize", "2")
    assert pins(cluster) == {"/filled/0": 1, "/filled": 0}
    cluster.run("unpin", "/filled/0")
    assert counters(cluster, "inodes")[1] <= 2
    assert snapshot(fs) == tree
    cluster.check()


def test_the_mount_uses_a_pin(server, fs, mnt):
    fill(fs)
    server.run("pin", "/filled", "--group=0")
    (mnt / "filled/2/new").mkdir()
    (mnt / "filled/2/new/file").write_text("text")
    (mnt / "filled").rename(mnt / "renamed")
    assert pins(server) == {"/renamed": 0}
    assert [path.read_text() for path in (mnt / "renamed/2/new").iterdir()] == ["text"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("pin", "/absent"), "No such file"),
        (("pin", "/file"), "Not a directory"),
        (("pin", "/link"), "symlink"),
        (("pin", "/", "--group=4"), "no MNode group 4"),
        (("unpin", "/"), "not pinned"),
    ],
)
def test_a_bad_pin_is_refused(server, fs, words, cause):
    fs.write_bytes("/file", b"")
    fs.symlink("/", "/link")
    assert cause in server.run(*words, status=1).stderr


def test_an_outside_policy_moves_all_but_what_was_placed_by_hand(server, fs):
    tree = fill(fs)

    def migrate(*moves, status=0):
        return server.run("migrate", "-", input=json.dumps(moves), status=status).stderr

    server.run("pin", "/filled/0", "--group=0")
    server.run("exception", "add", "0")
    migrate({"move": "pin", "path": "/filled/1", "group": 2}, {"move": "path-walk", "name": "101"})
    assert "by hand" in migrate(
        {"move": "hash", "name": "101"}, {"move": "hash", "name": "0"}, status=1
    )
    assert "by hand" in migrate({"move": "unpin", "path": "/filled/0"}, status=1)
    fs.mkdir("/filled/0/new")
    assert "by hand" in migrate({"move": "pin", "path": "/filled/0/new", "group": 1}, status=1)
    fs.rmdir("/filled/0/new")
    assert "move 1" in migrate({"move": "pin", "path": "/filled/2"}, status=1)
    status = server.report("status")
    assert [pin["by_policy"] for pin in status["pins"]] == [False, True]
    assert [one["name"] for one in status["exceptions"] if one.get("by_policy")] == ["101"]
    assert snapshot(fs) == tree
