"""A clone shares its source's blobs, and each blob goes with the last file that names it."""

import concurrent.futures
import os
import stat
import threading

import pytest

from tests.support import raw
from tests.support.harness import snapshot
from tests.support.model import outcome
from tests.support.trees import make_everything
from tests.support.versions import await_blobs, await_reclaimer, cloned_state, count_blobs, data


@pytest.mark.parametrize("placement", ["by name", "pinned apart"])
@pytest.mark.parametrize("source", ["/all", "/.snapshots/v1"])
def test_a_tree_keeps_all_and_copies_no_blob(fs, server, mnt, source, placement):
    make_everything(fs, mnt)
    fs.write_many({f"/all/sub/{number}": data(number) for number in range(20)})
    fs.mkdir("/to")
    if placement == "pinned apart":
        server.run("pin", "/to", "--group=1")
    expected, blobs = cloned_state(fs, "/all"), count_blobs(server)
    fs.snapshot("/all", "v1")
    fs.remove("/all/sub/0") if source != "/all" else fs.delete_snapshot("v1")
    server.run("clone", source, "/to/clone")
    assert cloned_state(fs, "/to/clone") == expected
    assert (count_blobs(server), fs.listdir("/to")) == (blobs, ["clone"])
    assert fs.stat("/to/clone/tiny").st_ino == fs.stat("/to/clone/sub/link").st_ino

    fs.write_bytes("/to/clone/sub/link", b"relabelled")
    with fs.open("/to/clone/sub/1", "r+b") as file:
        file.write(b"patched")
    assert fs.read_many(["/all/tiny", "/all/sub/1"]) == [b"tiny", data(1)]
    changed = cloned_state(fs, "/to/clone")
    fs.rmtree("/all")
    if source != "/all":
        fs.delete_snapshot("v1")
    await_reclaimer(server, fs)
    assert cloned_state(fs, "/to/clone") == changed
    server.check()
    fs.rmtree("/to")
    await_blobs(server, 0)


def test_a_blob_outlasts_all_but_the_last_of_a_hundred_clones_of_clones(fs, server):
    fs.write_bytes("/0", data(1))
    for number in range(1, 100):
        fs.clone(f"/{number // 2}", f"/{number}")
    fs.remove_many(f"/{number}" for number in range(100) if number != 57)
    await_reclaimer(server, fs)
    assert fs.read_bytes("/57") == data(1)
    fs.remove("/57")
    await_blobs(server, 0)


def test_many_files_and_deep_paths(fs, server):
    deep = "/d" + ("/" + "x" * 200) * 15
    fs.makedirs(deep)
    fs.write_many(
        {f"/d/{number}": b"%d" % number for number in range(40_000)} | {f"{deep}/f": b"f"}
    )
    fs.makedirs(far := ("/" + "y" * 200) * 10)
    before = server.counter("ops")
    fs.clone("/d", f"{far}/clone")
    assert server.counter("ops") - before < 300
    fs.rename(f"{far}/clone", "/e")
    assert snapshot(fs, "/e") == {"/e" + path[2:]: one for path, one in snapshot(fs, "/d").items()}


def test_a_name_that_is_replaced_all_the_while_is_never_missed(fs, server):
    fs.makedirs("/to")
    fs.mkdir("/d")
    server.run("pin", "/to", "--group=1")
    names = [str(number) for number in range(8)]
    fs.write_many({f"/d/{name}": data(name) for name in names})
    done = threading.Event()

    def replace():
        while not done.is_set():
            for name in names:
                fs.write_bytes("/new", data(name))
                fs.rename("/new", f"/d/{name}")

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        replacing = pool.submit(replace)
        try:
            for number in range(30):
                fs.clone("/d", f"/to/{number}")
                server.run("cp", "-r", "/d", f"/to/{number}/cp")
        finally:
            done.set()
    replacing.result()
    await_reclaimer(server, fs)
    for top in (f"/to/{number}{below}" for number in range(30) for below in ("", "/cp")):
        assert fs.read_many(f"{top}/{name}" for name in names) == [data(name) for name in names]
    fs.rmtree("/to")
    await_blobs(server, 8)


def test_a_user_gets_what_it_may_read_under_its_own_name(fs, server):
    fs.makedirs("/d/sealed/inner")
    fs.write_many({"/d/sealed/f": data(1), "/d/tool": data(2), "/d/secret": data(3)})
    fs.setxattr("/d/tool", "trusted.a", b"root's")
    fs.chmod("/d/tool", 0o6755)
    fs.chmod("/d/secret", 0o600)
    fs.link("/d/sealed/f", "/d/sealed/g")
    fs.chmod("/d/sealed", 0o555)
    fs.mkdir("/home")
    fs.chown("/home", 7, 7)
    user = server.connect(token=server.token("--uid=7", "--gid=7"))
    for source in ("/d", "/d/secret"):
        with pytest.raises(PermissionError, match="/d/secret"):
            user.clone(source, "/home/clone")
    assert outcome(lambda: user.clone("/d/tool", "/d/mine")) == ("error", "EACCES")
    assert fs.listdir("/home") == []

    fs.remove("/d/secret")
    user.clone(fs.snapshot("/d", "v1"), "/home/clone")
    modes = {name: fs.stat(f"/home/clone/{name}") for name in ("tool", "sealed", "sealed/g")}
    assert {(info.st_uid, info.st_gid) for info in modes.values()} == {(7, 7)}
    assert [stat.S_IMODE(info.st_mode) for info in modes.values()] == [0o755, 0o555, 0o644]
    assert fs.listxattr("/home/clone/tool") == []
    assert user.read_bytes("/home/clone/sealed/g") == data(1)


def test_a_user_cannot_name_a_source_that_it_was_not_shown(fs, server):
    fs.mkdir("/closed", 0o700)
    fs.write_bytes("/closed/f", b"secret")
    fs.chmod("/", 0o777)
    key = {"parent": fs.stat("/closed").st_ino, "name": b"f"}
    source = {"key": key, "inode_id": fs.stat("/closed/f").st_ino}
    ops = [
        {"path": b"/mine", "clone": {"source": source, "node": {}}},
        {"handle": source, "lend": {"length": 9}},
        {"release": {"blobs": [{"share": 1}]}},
        {"pause": {"epoch": 9, "id": 1}},
    ]
    results = raw.call(
        server.token("--uid=7", "--gid=7"), raw.cluster_map(server).groups[0].primary, *ops
    )
    assert [os.strerror(result.error) for result in results] == [
        "Permission denied",
        *["Operation not permitted"] * 3,
    ]


def test_a_refusal_leaves_nothing_behind(fs, server):
    fs.makedirs("/d/sub")
    fs.mkdir("/small")
    server.run("pin", "/small", "--group=0")
    server.run("quota", "set", "/small", "--bytes=50000")
    fs.write_many({f"/d/{number}": data(number) for number in range(12)})
    fs.snapshot("/d", "v1")
    before = snapshot(fs)
    for source, target, error in [
        ("/d", "/small", "EEXIST"),
        ("/d/0", "/d/1", "EEXIST"),
        ("/d", "/d/sub/clone", "EINVAL"),
        ("/.snapshots", "/clone", "EINVAL"),
        ("/missing", "/clone", "ENOENT"),
        ("/d", "/missing/clone", "ENOENT"),
        ("/d/0", "/clone/", "ENOTDIR"),
        ("/d", "/small/clone", "EDQUOT"),
    ]:
        assert outcome(lambda s=source, t=target: fs.clone(s, t)) == ("error", error)
    assert snapshot(fs) == before
    fs.delete_snapshot("v1")
    fs.rmtree("/d")
    await_blobs(server, 0)


def test_cp_shares_blobs(fs, server):
    fs.makedirs("/d/sub")
    fs.mkdir("/into")
    fs.write_many({"/d/a": data(1), "/d/b": data(2), "/d/sub/c": data(3), "/old": b"old"})
    fs.link("/old", "/twin")
    top = fs.snapshot("/d", "v1")
    server.run("cp", "/d/a", "/old")
    server.run("cp", "/d/a", "/d/a")
    server.run("cp", f"{top}/a", "/d/b", "/into")
    server.run("cp", "-r", top, "/tree")
    assert count_blobs(server) == 3
    fs.delete_snapshot("v1")
    fs.rmtree("/d")
    await_reclaimer(server, fs)
    copies = ["/twin", "/into/a", "/into/b", "/tree/sub/c"]
    assert fs.read_many(copies) == [data(1), data(1), data(2), data(3)]
