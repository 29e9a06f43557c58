"""A snapshot stays as it was, cannot be changed, and shows no more than its tree did."""

import concurrent.futures
import errno
import itertools
import os
import threading

import pytest

from tests.support.harness import eventually
from tests.support.model import outcome, pack_acl
from tests.support.trees import make_everything
from tests.support.versions import await_reclaimer, data, state


def test_it_stays_as_it_was(fs, server, mnt):
    make_everything(fs, mnt)
    fs.makedirs("/outside/tree")
    fs.write_many({"/outside/tree/file": data(1), "/all/log": data(2), "/all/cut": data(3)})
    before = state(fs, "/all")
    assert fs.snapshot("/all", "v1") == "/.snapshots/v1"
    assert state(fs, "/.snapshots/v1") == before

    fs.write_bytes("/all/sub/link", data(4))
    fs.link(b"/all/\xff name", "/outside/twin")
    fs.write_bytes("/outside/twin", b"through another name")
    with fs.open("/all/log", "r+b") as log:
        log.write(data(5, 30_000))
    fs.truncate("/all/cut", 10)
    fs.setxattr("/all/tiny", "user.label", b"dog")
    fs.rename("/all/sub", "/outside/sub")
    fs.rename("/outside/tree", "/all/sub")
    fs.chmod("/all", 0o711)
    between = state(fs, "/all")
    fs.snapshot("/all", "v2")
    fs.rename("/all", "/outside/all")
    fs.rmtree("/outside")
    await_reclaimer(server, fs)
    server.run("gc", "--grace=3")

    for _ in range(2):
        assert state(fs, "/.snapshots/v1") == before
        assert state(fs, "/.snapshots/v2") == between
        server.check()
        server.restart()
    fs.delete_snapshot("v2")
    await_reclaimer(server, fs)
    assert state(fs, "/.snapshots/v1") == before
    assert [(one.name, one.source, one.path) for one in fs.snapshots()] == [
        ("v1", "/all", "/.snapshots/v1")
    ]


def test_it_is_one_moment_while_writers_go_on(fs, server):
    """Each writer counts up through its files in turn, which lie on all MNodes."""
    fs.mkdir("/d")
    done = threading.Event()

    def count_up(writer):
        own = server.connect()
        for count in itertools.takewhile(lambda _: not done.is_set(), itertools.count(1)):
            for cell in range(8):
                own.write_bytes(f"/d/{writer}-{cell}", b"%d" % count)
            own.rename(f"/d/{writer}-token-{count % 2}", f"/d/{writer}-token-{1 - count % 2}")

    fs.write_many({f"/d/{w}-{cell}": b"0" for w in range(3) for cell in [*range(8), "token-1"]})
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        writers = [pool.submit(count_up, writer) for writer in range(3)]
        try:
            eventually(lambda: fs.read_bytes("/d/0-7") != b"0")
            tops = [fs.snapshot("/d", str(number)) for number in range(40)]
        finally:
            done.set()
    for writer in writers:
        writer.result()
    for top, writer in itertools.product(tops, range(3)):
        counts = [int(text) for text in fs.read_many(f"{top}/{writer}-{n}" for n in range(8))]
        assert counts == sorted(counts, reverse=True)
        assert counts[0] - counts[-1] <= 1
        assert len(fs.listdir(top)) == 27


def test_a_large_directory_is_listed_whole_whichever_table_has_its_names(fs):
    names = [f"{number:05}" for number in range(24_000)]
    fs.mkdir("/d")
    fs.write_many((f"/d/{name}", b"old") for name in names)
    top = fs.snapshot("/d", "v1")
    fs.remove_many(f"/d/{name}" for name in names[:18_000] + names[20_000::3])
    fs.write_many((f"/d/{name}", b"newer") for name in names[17_000:19_000])
    fs.write_many((f"/d/{name}+", b"") for name in names[::2])
    fs.snapshot("/d", "v2")
    fs.remove_many(f"/d/{name}" for name in names[17_500:18_500])
    assert fs.listdir(top) == names
    assert set(fs.read_many(f"{top}/{name}" for name in names)) == {b"old"}


def test_it_has_this_clients_unsynced_writes_and_leaves_its_open_files_alone(fs):
    fs.mkdir("/d")
    with fs.open("/d/log", "w+b", buffering=0) as live:
        live.write(data(1))
        with fs.open(fs.snapshot("/d", "v1") + "/log", "rb", buffering=0) as kept:
            live.pwrite(data(2), 0)
            live.fsync()
            assert (kept.read(), live.pread(10**6, 0)) == (data(1), data(2))
            assert kept.stat().st_ino != live.stat().st_ino


def test_nothing_in_it_can_be_changed(fs):
    fs.makedirs("/d/sub/empty")
    fs.write_many({"/d/sub/f": b"f", "/d/linked": b"", "/live": b""})
    fs.link("/d/linked", "/d/sub/link")
    top = fs.snapshot("/d", "v1")
    fs.symlink(f"{top}/sub/f", "/into")
    before = state(fs, top)
    files = [f"{top}/sub/f", f"{top}/sub/link", "/into"]
    directories = [f"{top}/sub/empty", top, "/.snapshots"]
    new = [f"{top}/sub/new", "/.snapshots/new"]
    calls = [
        *((fs.write_bytes, path, b"") for path in files + new),
        *((fs.os_open, path, os.O_WRONLY) for path in files),
        *((fs.os_open, path, os.O_RDONLY | os.O_TRUNC) for path in files),
        *((fs.truncate, path, 0) for path in files),
        *((fs.chmod, path, 0o777) for path in files + directories),
        *((fs.setxattr, path, "user.a", b"") for path in files + directories),
        *((fs.remove, path) for path in files[:2]),
        *((call, path) for path in directories for call in (fs.rmdir, fs.rmtree)),
        *((fs.rename, path, "/out") for path in files[:2] + directories),
        *((call, "/live", path) for path in new for call in (fs.rename, fs.link, fs.symlink)),
        *((call, path) for path in new for call in (fs.mkdir, fs.mkfifo)),
        *((fs.clone, source, path) for path in new for source in ("/d", "/live")),
        (fs.link, files[0], "/out"),
    ]
    for call, *arguments in calls:
        assert outcome(lambda c=call, a=arguments: c(*a)) == ("error", "EROFS"), (call, arguments)
    fs.makedirs(directories[0], exist_ok=True)
    assert state(fs, top) == before


def test_permissions_hold_as_they_stood_with_those_above(fs, server):
    fs.makedirs("/team/open/a/b")
    fs.write_many({"/team/open/a/b/f": b"f", "/team/open/private": b"p"})
    fs.chmod("/team/open/private", 0o600)
    fs.setxattr("/team", "system.posix_acl_access", pack_acl(7, 0, 0, users=[(7, 5)], mask=5))
    top = fs.snapshot("/team/open", "closed")
    fs.removexattr("/team", "system.posix_acl_access")
    fs.chmod("/team", 0o755)
    fs.chmod("/team/open/private", 0o644)
    fs.snapshot("/team/open", "opened")
    fs.chmod("/team", 0o700)
    fs.symlink(top, "/link")

    member, stranger = (
        server.connect(token=server.token(f"--uid={uid}", "--gid=9")) for uid in (7, 8)
    )
    assert member.read_bytes(f"{top}/a/b/f") == b"f"
    assert outcome(lambda: member.read_bytes(f"{top}/private")) == ("error", "EACCES")
    for path in (f"{top}/a/b/f", top, "/link/a"):
        assert outcome(lambda p=path: stranger.stat(p)) == ("error", "EACCES")
        assert outcome(lambda p=path: stranger.clone(p, "/copy")) == ("error", "EACCES")
    assert stranger.read_bytes("/.snapshots/opened/private") == b"p"
    assert (
        stranger.listdir("/.snapshots") == [one.name for one in stranger.snapshots()] == ["opened"]
    )
    assert member.listdir("/.snapshots") == ["closed", "opened"]


def test_who_may_take_and_delete_one(fs, server):
    fs.mkdir("/home")
    fs.chown("/home", 7, 7)
    owner, other, reader = (
        server.connect(token=server.token("--gid=9", *words))
        for words in (["--uid=7"], ["--uid=8"], ["--uid=7", "--read-only"])
    )
    owner.write_bytes("/home/f", data(1))
    assert outcome(lambda: other.snapshot("/home", "theirs")) == ("error", "EPERM")
    assert outcome(lambda: other.schedule_snapshots("/home", 60, 1)) == ("error", "EPERM")
    assert outcome(lambda: reader.snapshot("/home", "theirs")) == ("error", "EROFS")
    top = owner.snapshot("/home", "mine")
    owner.remove("/home/f")
    assert other.read_bytes(f"{top}/f") == reader.read_bytes(f"{top}/f") == data(1)
    assert outcome(lambda: other.delete_snapshot("mine")) == ("error", "EPERM")
    assert outcome(lambda: reader.delete_snapshot("mine")) == ("error", "EROFS")
    owner.delete_snapshot(top)
    assert fs.snapshots() == fs.listdir("/.snapshots") == []


def test_bad_input_is_named(fs):
    fs.makedirs("/d/sub")
    fs.write_bytes("/file", b"")
    fs.snapshot("/d", "v1")
    cases = [
        ("/d", "v1", errno.EEXIST, "there is a snapshot 'v1' already"),
        ("/missing", "x", errno.ENOENT, "/missing"),
        ("/file", "x", errno.ENOTDIR, "/file"),
        ("/.snapshots/v1/sub", "x", errno.EINVAL, "clone it first"),
        ("/d", "x" * 256, errno.ENAMETOOLONG, "cannot name a snapshot"),
        *(("/d", name, errno.EINVAL, "cannot name a snapshot") for name in ("", "a/b", "..")),
    ]
    for path, name, number, words in cases:
        with pytest.raises(OSError, match=words) as caught:
            fs.snapshot(path, name)
        assert caught.value.errno == number
    for call in (fs.delete_snapshot, fs.diff_snapshot):
        with pytest.raises(FileNotFoundError, match="no such snapshot"):
            call("x")
    assert [one.name for one in fs.snapshots()] == ["v1"]


def test_a_name_that_is_used_again_leads_to_the_new_one(fs):
    fs.makedirs("/d/a/b/c")
    for text in (b"first", b"second"):
        fs.write_bytes("/d/a/b/c/f", text)
        top = fs.snapshot("/d", "v")
        assert fs.read_many([f"{top}/a/b/c/f"] * 3) == [text] * 3
        with fs.open(f"{top}/a/b/c/f", "rb", buffering=0) as opened:
            fs.delete_snapshot("v")
            assert outcome(opened.stat) == ("error", "ESTALE")
        assert not fs.exists(f"{top}/a/b/c/f")


def test_the_root_has_snapshots_too_and_does_not_list_them(fs):
    fs.write_bytes("/f", b"old")
    top = fs.snapshot("/", "all")
    fs.write_bytes("/f", b"new")
    assert fs.listdir("/") == fs.listdir(top) == ["f"]
    assert fs.read_many([f"{top}/f", f"{top}/../../f"]) == [b"old", b"new"]
    assert not fs.exists(f"{top}/.snapshots")


def test_what_a_user_has_put_at_that_name_is_never_hidden(fs):
    fs.mkdir("/.snapshots")
    fs.write_bytes("/.snapshots/mine", b"mine")
    with pytest.raises(FileExistsError, match="rename what is there"):
        fs.snapshot("/", "v1")
    assert fs.read_bytes("/.snapshots/mine") == b"mine"
    fs.rename("/.snapshots", "/kept")
    assert fs.read_bytes(fs.snapshot("/", "v1") + "/kept/mine") == b"mine"


def test_the_limits(fs):
    fs.mkdir("/home")
    fs.chown("/home", 7, 7)
    user = fs.as_user(7, 7)
    user.schedule_snapshots("/home", 3600, 253)
    user.snapshot("/home", "a")
    user.snapshot("/home", "b")
    with pytest.raises(OSError, match="a user has 256 snapshots at most"):
        user.snapshot("/home", "c")
    fs.schedule_snapshots("/", 3600, 766)
    fs.snapshot("/", "c")
    for call in (lambda: fs.snapshot("/", "d"), lambda: fs.schedule_snapshots("/", 3600, 767)):
        with pytest.raises(OSError, match="a volume has 1024 snapshots at most"):
            call()


def test_diff(fs, server):
    fs.makedirs("/d/gone/deep")
    fs.makedirs("/d/a")
    fs.mkdir("/d/closed")
    names = ["same", "edited", "replaced", "moved", "chmod", "a/x", "a.b", "gone/deep/f", "kind"]
    fs.write_many({f"/d/{name}": b"1" for name in names})
    fs.snapshot("/d", "v1")
    assert fs.diff_snapshot("v1") == []
    fs.write_bytes("/d/edited", b"2")
    fs.write_bytes("/other", b"1")
    fs.rename("/other", "/d/replaced")
    fs.rename("/d/moved", "/d/a/new\nline")
    fs.chmod("/d/chmod", 0o600)
    fs.chmod("/d/closed", 0o700)
    fs.rmtree("/d/gone")
    fs.remove("/d/kind")
    fs.makedirs("/d/kind/inner")
    expected = [
        ("added", "a/new\nline", False),
        ("changed", "chmod", False),
        ("changed", "closed", True),
        ("changed", "edited", False),
        ("removed", "gone", True),
        ("removed", "gone/deep", True),
        ("removed", "gone/deep/f", False),
        ("changed", "kind", True),
        ("added", "kind/inner", True),
        ("removed", "moved", False),
        ("changed", "replaced", False),
    ]
    assert fs.diff_snapshot("v1") == expected
    fs.snapshot("/d", "v2")
    fs.rmtree("/d")
    assert fs.diff_snapshot("v1", "v2") == expected
    reported = server.report("snapshot", "diff", "v1", "v2")
    assert [(one["change"], one["path"]) for one in reported] == [row[:2] for row in expected]
    assert "removed\tgone/\n" in server.run("snapshot", "diff", "v1", "v2").stdout
    assert server.report("snapshot", "diff", "v2", "v2") == []
    assert {one.change for one in fs.diff_snapshot("v2")} == {"removed"}


def test_a_diff_longer_than_its_queue(fs):
    fs.mkdir("/d")
    fs.write_many((f"/d/{number:05}", b"") for number in range(40_000))
    fs.snapshot("/d", "v1")
    fs.remove_many(["/d/00000", "/d/39999"])
    assert [one.path for one in fs.diff_snapshot("v1")] == ["00000", "39999"]


def test_a_schedule_takes_and_prunes_and_keeps_what_a_mistake_has_removed(fs, server):
    def scheduled():
        return [one for one in fs.snapshots() if one.scheduled]

    fs.mkdir("/d")
    fs.write_bytes("/d/f", data(1))
    fs.snapshot("/d", "by hand")
    server.run("snapshot", "schedule", "/d/", "--every", "1s", "--keep", "2")
    eventually(scheduled)
    first = scheduled()[0]
    assert first.name.startswith("auto-d-")
    server.restart()
    eventually(lambda: len(now := scheduled()) == 2 and now[0].number > first.number + 1)

    fs.rename("/d", "/mistake")
    fs.rmtree("/mistake")
    eventually(lambda: server.report("snapshot", "schedule")[0]["failure"])
    assert "failing: No such file" in server.run("snapshot", "schedule").stdout
    left = scheduled()
    assert len(left) == 2
    server.run("snapshot", "schedule", "/d", "--off")
    assert "has no schedule" in server.run("snapshot", "schedule", "/d", "--off", status=1).stderr
    fs.clone(left[-1].path, "/d")
    assert fs.read_bytes("/d/f") == data(1)
    assert [one.name for one in fs.snapshots()] == ["by hand", *(one.name for one in left)]
    for words in (["/d"], ["/d", "--every=1h"], ["--keep=1"], ["/d", "--every=0", "--keep=1"]):
        server.run("snapshot", "schedule", *words, status=2)
