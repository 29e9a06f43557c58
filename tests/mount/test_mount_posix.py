"""The rules of POSIX that the model test does not reach: times, special files and odd flags."""

import ctypes
import errno
import os
import socket
import stat
import subprocess
import time

import pytest

from tests.support.model import acting_as, outcome, pack_acl

USER, OTHER = (1000, 1000, []), (1001, 1001, [2000])
LIBC = ctypes.CDLL(None, use_errno=True)


def write(path):
    with open(path, "ab") as file:
        file.write(b"x")


# What each call changes of the file d/f and the directories d and e: m for mtime, c for ctime.
TIMES = {
    "write": (lambda: write("d/f"), "f:mc"),
    "truncate": (lambda: os.truncate("d/f", 1), "f:mc"),
    "O_TRUNC": (lambda: os.close(os.open("d/f", os.O_WRONLY | os.O_TRUNC)), "f:mc"),
    "O_CREAT of an old file": (lambda: os.close(os.open("d/f", os.O_WRONLY | os.O_CREAT)), ""),
    "read": (lambda: os.close(os.open("d/f", os.O_RDONLY)), ""),
    "chmod": (lambda: os.chmod("d/f", 0o600), "f:c"),
    "chmod of a directory": (lambda: os.chmod("d", 0o700), "d:c"),
    "chown": (lambda: os.chown("d/f", 5, 5), "f:c"),
    "chown to the same": (lambda: os.chown("d/f", -1, -1), "f:c"),
    "utime": (lambda: os.utime("d/f"), "f:mc"),
    "setxattr": (lambda: os.setxattr("d/f", "user.a", b""), "f:c"),
    "create": (lambda: write("d/new"), "d:mc"),
    "mkdir": (lambda: os.mkdir("d/new"), "d:mc"),
    "mkfifo": (lambda: os.mkfifo("d/new"), "d:mc"),
    "symlink": (lambda: os.symlink("x", "d/new"), "d:mc"),
    "rmdir": (lambda: os.rmdir("e/sub"), "e:mc"),
    "link": (lambda: os.link("d/f", "e/new"), "f:c e:mc"),
    "unlink": (lambda: os.unlink("d/f"), "f:c d:mc"),
    "rename": (lambda: os.rename("d/f", "e/new"), "f:c d:mc e:mc"),
    "rename over": (lambda: os.rename("e/g", "d/f"), "f:c d:mc e:mc"),
    "failed mkdir": (lambda: outcome(lambda: os.mkdir("d/f")), ""),
    "failed link": (lambda: outcome(lambda: os.link("d/f", "e/g")), ""),
}


@pytest.mark.parametrize("linked", [False, True])
def test_each_call_changes_the_right_times(mnt, monkeypatch, linked):
    for name, (call, expected) in TIMES.items():
        os.makedirs(mnt / name / "e/sub")
        monkeypatch.chdir(mnt / name)
        os.mkdir("d")
        for path in ("d/f", "e/g"):
            write(path)
        write("d/f")
        if linked:
            os.link("d/f", "twin")
        watched = {path[-1]: os.open(path, os.O_RDONLY) for path in ("d/f", "d", "e")}
        before = {key: os.fstat(fd) for key, fd in watched.items()}
        time.sleep(0.002)
        call()
        changed = []
        for key, fd in watched.items():
            after = os.fstat(fd)
            letters = "m" * (after.st_mtime_ns > before[key].st_mtime_ns)
            letters += "c" * (after.st_ctime_ns > before[key].st_ctime_ns)
            changed += [f"{key}:{letters}"] * bool(letters)
            os.close(fd)
        assert " ".join(changed) == expected, name


def test_times_keep_nanoseconds_and_inodes_their_numbers(fs, mount):
    one, two = mount().path, mount().path
    (one / "d").mkdir()
    write(one / "d/f")
    os.utime(one / "d/f", ns=(-1_000_000_001, 4_102_444_800_123_456_789))
    os.utime(one / "d", ns=(1, 2))
    inode = (one / "d/f").stat().st_ino
    os.rename(one / "d", one / "e")
    info = (two / "e/f").stat()
    assert (info.st_atime_ns, info.st_mtime_ns) == (-1_000_000_001, 4_102_444_800_123_456_789)
    assert info.st_ino == inode == fs.stat("/e/f").st_ino == next(os.scandir(two / "e")).inode()
    assert ((two / "e").stat().st_mtime_ns, two.stat().st_nlink) == (2, 3)


def test_sticky_and_setgid_directories_and_set_id_bits(mnt):
    for name, mode in [("sticky", 0o1777), ("shared", 0o2777)]:
        (mnt / name).mkdir()
        os.chown(mnt / name, 0, 2000)
        (mnt / name).chmod(mode)
    with acting_as(USER):
        write(mnt / "sticky/f")
        os.link(mnt / "sticky/f", mnt / "sticky/g")
        (mnt / "shared/sub").mkdir()
        (mnt / "sticky/f").chmod(0o6777)
    info = (mnt / "shared/sub").stat()
    assert (info.st_uid, info.st_gid, oct(info.st_mode)) == (1000, 2000, "0o42755")
    with acting_as(OTHER):
        assert outcome((mnt / "sticky/g").unlink) == ("error", "EPERM")
        assert outcome(lambda: os.rename(mnt / "sticky/f", mnt / "f")) == ("error", "EPERM")
        assert outcome(lambda: os.utime(mnt / "sticky/f", (1, 1))) == ("error", "EPERM")
        os.utime(mnt / "sticky/f")
        write(mnt / "sticky/f")
    assert oct((mnt / "sticky/f").stat().st_mode) == "0o100777"
    with open(mnt / "sticky/f", "r+") as file:
        for target in (file.name, file.fileno()):
            (mnt / "sticky/f").chmod(0o6777)
            with acting_as(OTHER):
                os.truncate(target, 0)
            assert oct((mnt / "sticky/g").stat().st_mode) == "0o100777"


def test_servers_refuse_what_the_kernels_cache_would_allow(fs, mount):
    mnt = mount("-o", "attr_timeout=600,entry_timeout=600").path
    fs.mkdir("/d")
    fs.chmod("/d", 0o777)
    fs.write_bytes("/d/f", b"secret")
    with acting_as(USER):
        assert (mnt / "d/f").read_bytes() == b"secret"
    fs.chmod("/d/f", 0o600)
    fs.chmod("/d", 0o755)
    with acting_as(USER):
        assert (
            outcome((mnt / "d/f").read_bytes)
            == outcome((mnt / "d/new").mkdir)
            == ("error", "EACCES")
        )


def test_a_default_acl_is_inherited_and_enforced_everywhere(fs, mnt):
    (mnt / "d").mkdir(0o700)
    subprocess.run(["setfacl", "-m", "g:2000:rx,d:g:2000:rwx,d:o::-", mnt / "d"], check=True)
    os.makedirs(mnt / "d/a/b/c")
    write(mnt / "d/a/b/c/f")
    inherited = pack_acl(6, 0, 0, groups=[(2000, 7)], mask=6)
    assert fs.getxattr("/d/a/b/c/f", "system.posix_acl_access") == inherited
    for user, expected in [(OTHER, "ok"), (USER, "error")]:
        assert outcome(lambda user=user: fs.as_user(*user).read_bytes("/d/a/b/c/f"))[0] == expected
        with acting_as(user):
            assert outcome(lambda: write(mnt / "d/a/b/c/f"))[0] == expected
    subprocess.run(["setfacl", "-b", mnt / "d"], check=True)
    with pytest.raises(PermissionError):
        fs.as_user(*OTHER).stat("/d/a/b/c/f")


def test_fifos_sockets_and_devices(fs, mount):
    mnt = mount("-o", "dev").path
    os.mkfifo(mnt / "pipe", 0o600)
    fd = os.open(mnt / "pipe", os.O_RDWR)
    os.write(fd, b"through")
    assert os.read(fd, 99) == b"through"
    os.close(fd)
    with acting_as(USER):
        assert outcome(lambda: os.open(mnt / "pipe", os.O_RDWR)) == ("error", "EACCES")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(mnt / "socket"))
    os.mknod(mnt / "zero", stat.S_IFCHR | 0o444, os.makedev(1, 5))
    fs.mknod("/disk", stat.S_IFBLK, os.makedev(259, 70_000))
    with open(mnt / "zero", "rb") as zero:
        assert zero.read(3) == bytes(3)
    assert (mnt / "disk").stat().st_rdev == os.makedev(259, 70_000)
    assert stat.S_ISSOCK(fs.stat("/socket").st_mode)
    assert outcome(lambda: fs.read_bytes("/pipe")) == ("error", "ENXIO")


def test_sparse_files(server, mnt):
    with open(mnt / "f", "wb+", buffering=0) as file:
        file.seek(1 << 40)
        file.write(b"x" * 8192)
        file.truncate(1 << 41)
        assert os.fstat(file.fileno()).st_blocks == 16
        assert os.lseek(file.fileno(), 0, os.SEEK_DATA) == 1 << 40
        assert os.lseek(file.fileno(), 1 << 40, os.SEEK_HOLE) == (1 << 40) + 8192
        assert (
            outcome(lambda: os.lseek(file.fileno(), (1 << 40) + 8192, os.SEEK_DATA))[1] == "ENXIO"
        )
        assert os.pread(file.fileno(), 2, (1 << 40) - 1) == b"\0x"
    assert server.stored_bytes() < 10_000


def test_what_is_unsupported_says_so(mnt):
    def errno_of(result):
        return ctypes.get_errno() if result != 0 else 0

    def rename(source, target, flags):
        return errno_of(LIBC.renameat2(-100, bytes(mnt / source), -100, bytes(mnt / target), flags))

    for name in "ab":
        write(mnt / name)
    assert [rename("a", "b", 1), rename("a", "b", 2), rename("a", "c", 1)] == [
        errno.EEXIST,
        errno.EINVAL,
        0,
    ]
    with open(mnt / "b", "rb+") as file:
        for mode in (0, 3):
            range_ = ctypes.c_long(0), ctypes.c_long(10)
            assert errno_of(LIBC.fallocate(file.fileno(), mode, *range_)) == errno.EOPNOTSUPP
    calls = {
        "ENOTSUP": lambda: os.setxattr(mnt / "b", "security.capability", b"\0\0\0\2" + bytes(16)),
        "ENAMETOOLONG": (mnt / ("n" * 256)).mkdir,
        "ENOSPC": lambda: [os.setxattr(mnt / "b", f"user.{n}", bytes(65_536)) for n in range(2)],
    }
    assert {outcome(call)[1] for call in calls.values()} == calls.keys()
    assert outcome(lambda: os.open(mnt, os.O_TMPFILE | os.O_WRONLY))[1] == "ENOTSUP"


def test_a_process_keeps_its_directory_whatever_happens_above(fs, mnt, monkeypatch):
    monkeypatch.chdir(mnt)
    for _ in range(30):  # Longer than any path.
        os.mkdir("n" * 200, 0o700)
        os.chdir("n" * 200)
    os.chmod(".", 0o777)
    fs.rename("/" + "n" * 200, "/moved")
    with acting_as(USER):
        write("f")
        os.rename("f", "g")
        assert os.listdir() == ["g"]

    fs.mkdir("/here")
    os.chdir(mnt / "here")
    fs.rename("/here", "/there")
    write("f")
    assert fs.listdir("/there") == ["f"]
    fs.rmtree("/there")
    assert outcome(lambda: os.mkdir("d")) == ("error", "ENOENT")


def test_a_long_listing_survives_removal_and_seeking(fs, mnt):
    names = sorted(f"file-{number}" for number in range(3000))
    fs.write_many((f"/{name}", b"") for name in names)
    fd = os.open(mnt, os.O_RDONLY)
    assert os.listdir(fd) == os.listdir(fd) == names
    os.close(fd)
    for entry in os.scandir(mnt):
        os.unlink(entry)
    assert os.listdir(mnt) == fs.listdir("/") == []
    ours, theirs = os.statvfs(mnt), fs.statvfs()
    assert ours.f_files - ours.f_ffree == theirs.f_files - theirs.f_ffree == 1
    assert ours.f_blocks > ours.f_bavail > 0
