"""Changes through a mount whose cached names another client has made out of date."""

import contextlib
import errno
import itertools
import os
import random
import socket
import stat
import subprocess
import threading
import time

import pytest

from tests.support.harness import BINARY, Mount, snapshot, together
from tests.support.model import outcome

LONG_CACHE = ("-o", "attr_timeout=600,entry_timeout=600")


def append(folder):
    with open(folder / "model", "ab") as file:
        file.write(b"more")


CHANGES = {
    "overwrite": lambda folder: (folder / "model").write_bytes(b"changed"),
    "append": append,
    "create": lambda folder: (folder / "added").write_bytes(b"added"),
    "truncate": lambda folder: os.truncate(folder / "model", 1),
    "chmod": lambda folder: os.chmod(folder / "model", 0o600),
    "chmod folder": lambda folder: os.chmod(folder, 0o700),
    "chown": lambda folder: os.chown(folder / "model", 7, 7),
    "utime": lambda folder: os.utime(folder / "model", (1, 1)),
    "setxattr": lambda folder: os.setxattr(folder / "model", "user.new", b"1"),
    "removexattr": lambda folder: os.removexattr(folder / "model", "user.old"),
    "unlink": lambda folder: os.unlink(folder / "model"),
    "mkdir": lambda folder: os.mkdir(folder / "added"),
    "rmdir": lambda folder: os.rmdir(folder / "empty"),
    "symlink": lambda folder: os.symlink("model", folder / "added"),
    "link": lambda folder: os.link(folder / "model", folder / "added"),
    "rename": lambda folder: os.rename(folder / "model", folder / "added"),
    "move a folder": lambda folder: os.rename(folder / "empty", folder / "other/empty"),
}


def build(fs, folder, content):
    fs.makedirs(f"{folder}/empty")
    fs.mkdir(f"{folder}/other")
    fs.write_bytes(f"{folder}/model", content)
    fs.setxattr(f"{folder}/model", "user.old", b"1")


def state_of(fs, top):
    """All that a change could alter below `top`."""
    paths = [top, *snapshot(fs, top)]
    return [
        (
            (path, info.st_mode, info.st_uid, info.st_size, info.st_nlink, info.st_mtime == 1),
            fs.listxattr(path, follow_symlinks=False),
        )
        for path, info in zip(paths, fs.stat_many(paths, follow_symlinks=False), strict=True)
    ]


def warm(folder):
    (folder / "model").read_bytes()
    for name in ("empty", "other"):
        (folder / name).stat()


@pytest.mark.parametrize("below", ["", "/a/b"])
@pytest.mark.parametrize("meanwhile", ["nothing", "held open", "seen moving", "used from inside"])
def test_a_change_by_path_reaches_what_the_path_names_now(fs, mount, below, meanwhile):
    top = mount(*LONG_CACHE).path
    for number, (name, change) in enumerate(CHANGES.items()):
        tmp, kept = f"/tmp{number}", f"/step{number}"
        folder = top / f"tmp{number}{below}"
        build(fs, tmp + below, b"old")
        warm(folder)
        with contextlib.ExitStack() as stack:
            if meanwhile != "nothing":
                stack.enter_context(open(folder / "model"))
                inside = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, inside)
            fs.rename(tmp, kept)
            build(fs, tmp + below, b"new")
            if meanwhile == "seen moving":
                outcome(lambda: os.stat("missing", dir_fd=inside))  # noqa: B023
            if meanwhile == "used from inside":
                os.mkdir("by-descriptor", dir_fd=inside)
                assert fs.isdir(f"{kept}{below}/by-descriptor")
            old, new = state_of(fs, kept), state_of(fs, tmp)
            change(folder)
        assert state_of(fs, kept) == old, name
        assert state_of(fs, tmp) != new, name


def test_a_change_by_path_fails_if_the_path_names_nothing_now(fs, mount):
    top = mount(*LONG_CACHE).path
    for number, (name, change) in enumerate(CHANGES.items()):
        build(fs, f"/tmp{number}/a", b"old")
        warm(top / f"tmp{number}/a")
        fs.rename(f"/tmp{number}", f"/step{number}")
        before = state_of(fs, f"/step{number}")
        with pytest.raises(FileNotFoundError):
            change(top / f"tmp{number}/a")
        assert state_of(fs, f"/step{number}") == before, name


@pytest.mark.parametrize("below", ["", "/a/b"])
def test_a_working_directory_stays_with_its_renamed_folder(fs, mount, monkeypatch, below):
    top = mount(*LONG_CACHE).path
    for number, (name, change) in enumerate(CHANGES.items()):
        tmp, kept = f"/tmp{number}", f"/step{number}"
        build(fs, tmp + below, b"old")
        monkeypatch.chdir(top / f"tmp{number}{below}")
        warm(type(top)())
        fs.rename(tmp, kept)
        build(fs, tmp + below, b"new")
        old, new = state_of(fs, kept), state_of(fs, tmp)
        change(type(top)())
        assert state_of(fs, kept) != old, name
        assert state_of(fs, tmp) == new, name


def test_a_renamed_folder_is_listed_from_inside_and_read_anew_by_path(fs, mount):
    top = mount(*LONG_CACHE).path
    for name in ("listed", "read"):
        fs.mkdir(f"/{name}")
        fs.write_bytes(f"/{name}/old", b"")
        inside = os.open(top / name, os.O_RDONLY)
        fs.rename(f"/{name}", f"/{name}-before")
        fs.mkdir(f"/{name}")
        fs.write_bytes(f"/{name}/new", b"new")
        assert name == "listed" or (top / name / "new").read_bytes() == b"new"
        assert os.listdir(inside) == ["old"]
        os.close(inside)


def test_calls_on_descriptors_follow_their_files(fs, mount):
    top = mount(*LONG_CACHE).path
    build(fs, "/tmp/a", b"old")
    with open(top / "tmp/a/model", "rb+", buffering=0) as file:
        for number, change in enumerate(
            [
                lambda: os.fchmod(file.fileno(), 0o600),
                lambda: os.fchown(file.fileno(), 7, 7),
                lambda: file.truncate(1),
                lambda: os.setxattr(file.fileno(), "user.new", b"1"),
                lambda: os.utime(file.fileno(), (1, 1)),
            ]
        ):
            (top / "tmp/a/model").stat()
            fs.rename("/tmp", f"/away{number}")
            change()
            fs.rename(f"/away{number}", "/tmp")
    info = fs.stat("/tmp/a/model")
    assert (stat.S_IMODE(info.st_mode), info.st_uid, info.st_size, info.st_mtime) == (
        0o600,
        7,
        1,
        1,
    )
    assert sorted(fs.listxattr("/tmp/a/model")) == ["user.new", "user.old"]


def test_a_folder_that_keeps_being_renamed_stays_usable_from_inside(fs, mount):
    fs.makedirs("/0/inner")
    folder = os.open(mount().path / "0/inner", os.O_RDONLY)
    done = threading.Event()

    def keep_renaming():
        for number in itertools.takewhile(lambda _: not done.is_set(), itertools.count()):
            fs.rename(f"/{number}", f"/{number + 1}")

    renamer = threading.Thread(target=keep_renaming)
    renamer.start()
    try:
        for number in range(200):
            os.close(os.open(f"f{number}", os.O_CREAT | os.O_WRONLY, dir_fd=folder))
            os.chmod(f"f{number}", 0o600, dir_fd=folder)
    finally:
        done.set()
        renamer.join()
        os.close(folder)
    (last,) = fs.listdir("/")
    assert len(fs.listdir(f"/{last}/inner")) == 200


def test_a_hard_links_name_and_a_symlink_are_checked_too(fs, mount):
    top = mount(*LONG_CACHE).path
    for name in ("tmp", "one", "two"):
        build(fs, f"/{name}", b"old")
    fs.link("/tmp/model", "/elsewhere")
    fs.symlink("one/other/../.", "/newest")
    fs.symlink("newest", "/latest")
    for folder in ("tmp", "latest"):
        warm(top / folder)
    fs.rename("/tmp", "/step")
    build(fs, "/tmp", b"new")
    fs.symlink("two", "/next")
    fs.rename("/next", "/newest")
    (top / "tmp/model").write_bytes(b"changed")
    (top / "latest/model").write_bytes(b"changed")
    paths = ["/step/model", "/one/model", "/tmp/model", "/two/model"]
    assert fs.read_many(paths) == [b"old", b"old", b"changed", b"changed"]

    (top / "elsewhere").stat()
    fs.remove("/elsewhere")
    assert outcome(lambda: os.truncate(top / "elsewhere", 0)) == ("error", "ENOENT")
    assert fs.read_bytes("/step/model") == b"old"


def test_a_name_that_has_expired_under_a_cached_folder_is_no_way_round(fs, mount):
    top = mount("-o", "entry_timeout=2").path
    for number in range(len(CHANGES)):
        build(fs, f"/tmp{number}", b"old")
        warm(top / f"tmp{number}")
    time.sleep(2.1)
    for number, (name, change) in enumerate(CHANGES.items()):
        (top / f"tmp{number}").stat()
        fs.rename(f"/tmp{number}", f"/step{number}")
        build(fs, f"/tmp{number}", b"new")
        before = state_of(fs, f"/step{number}")
        change(top / f"tmp{number}")
        assert state_of(fs, f"/step{number}") == before, name


def test_nor_is_a_look_at_the_new_name_at_the_same_moment(fs, mount):
    top = mount(*LONG_CACHE).path
    build(fs, "/tmp", b"old")
    for number in range(60):
        (top / "tmp/model").read_bytes()
        fs.write_bytes("/tmp/model", b"old")
        fs.rename("/tmp", f"/step{number}")
        build(fs, "/tmp", b"new")
        together((top / f"step{number}").stat, lambda: append(top / "tmp"))
        assert fs.read_many([f"/step{number}/model", "/tmp/model"]) == [b"old", b"newmore"]


def test_many_links_and_symlinks_trouble_no_call(mnt):
    (mnt / "data").mkdir()
    (mnt / "data/f").touch()
    for number in range(100):
        os.link(mnt / "data/f", mnt / f"link{number}")
        os.symlink("/nowhere/data", mnt / f"symlink{number}")
        os.readlink(mnt / f"symlink{number}")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(mnt / "data/socket"))
    os.mkfifo(mnt / "fifo")
    with open(mnt / "fifo", "rb+", buffering=0) as fifo:
        os.link(mnt / "fifo", mnt / "same")
        os.unlink(mnt / "fifo")
        os.fchmod(fifo.fileno(), 0o600)
    assert ((mnt / "data/f").stat().st_nlink, (mnt / "same").stat().st_mode & 0o777) == (101, 0o600)


def test_callers_that_the_daemon_cannot_see_are_told_apart(server, fs, open_folder):
    point = open_folder / "mnt"
    point.mkdir()
    mounting = [BINARY, "mount", "--foreground", "--addr", server.address, point, *LONG_CACHE]
    command = ["unshare", "--pid", "--kill-child", *mounting]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE) as daemon,
        contextlib.ExitStack() as stack,
    ):
        stack.callback(subprocess.run, ["fusermount3", "-uzq", point], check=False)
        stack.callback(daemon.kill)
        assert daemon.stdout.readline().startswith(b"ready")
        folders = []
        for number in range(4):
            build(fs, f"/tmp{number}", b"old")
            warm(point / f"tmp{number}")
            folders.append(os.open(point / f"tmp{number}", os.O_RDONLY))
            stack.callback(os.close, folders[-1])
            fs.rename(f"/tmp{number}", f"/step{number}")
            build(fs, f"/tmp{number}", b"new")

        def fill(folder):
            for number in range(20):
                os.mkdir(f"d{number}", dir_fd=folder)
                os.close(os.open("model", os.O_WRONLY, dir_fd=folder))

        assert together(*[lambda one=one: fill(one) for one in folders]) == [None] * 4
        append(point / "tmp0")
    assert fs.read_many(["/step0/model", "/tmp0/model"]) == [b"old", b"newmore"]
    assert len(fs.listdir("/step3")) == 23


def test_a_users_token_gets_the_same_checks(server, fs, open_folder, tmp_path):
    (tmp_path / "token").write_text(server.token("--uid=0", "--gid=0"))
    mounted = Mount(server, open_folder / "mnt", "--token-file", tmp_path / "token", *LONG_CACHE)
    try:
        build(fs, "/tmp/a", b"old")
        warm(mounted.path / "tmp/a")
        fs.rename("/tmp", "/step")
        build(fs, "/tmp/a", b"new")
        (mounted.path / "tmp/a/model").write_bytes(b"changed")
        os.rename(mounted.path / "tmp/a/empty", mounted.path / "step/a/moved")
    finally:
        mounted.end()
    assert fs.read_many(["/step/a/model", "/tmp/a/model"]) == [b"old", b"changed"]
    assert fs.listdir("/step/a") == ["empty", "model", "moved", "other"]


def test_checking_the_way_costs_no_request(server, fs, mount):
    fs.makedirs("/a/b/c/d")
    fs.write_bytes("/a/b/c/d/f", b"")
    path = mount(*LONG_CACHE).path / "a/b/c/d/f"
    os.chmod(path, 0o600)
    before = server.counter("ops")
    for _ in range(50):
        os.utime(path)
    assert server.counter("ops") - before == 50


def test_writes_land_where_a_model_says_through_random_renames(fs, mount, effort):
    top = mount(*LONG_CACHE).path
    rng = random.Random(2)
    folders = [f"/{a}/{b}" for a in "xyz" for b in "pq"]
    for folder in folders:
        fs.makedirs(folder)
    expected = {}
    for step in range(300 * effort):
        if rng.random() < 0.3:
            one, two = rng.sample(rng.choice([folders, ["/x", "/y", "/z"]]), 2)
            for source, target in [(one, "/aside"), (two, one), ("/aside", two)]:
                fs.rename(source, target)
            swap = {one: two, two: one}
            expected = {
                swap.get(path[: len(one)], path[: len(one)]) + path[len(one) :]: content
                for path, content in expected.items()
            }
            continue
        path = f"{rng.choice(folders)}/{rng.choice('fg')}"
        if rng.random() < 0.7:
            expected[path] = b"%d" % step
            (top / path[1:]).write_bytes(expected[path])
            continue
        try:
            os.unlink(top / path[1:])
            del expected[path]
        except OSError as error:
            assert error.errno == errno.ENOENT
    assert {path: data for path, data in snapshot(fs).items() if data is not None} == expected
