"""Runs as the only program of a QEMU guest. It ends with a report, unless a check fails."""

import contextlib
import fcntl
import json
import mmap
import os
import re
import stat
import subprocess
import time

from tests.support.model import ACLS, Model, Mounted, acting_as, outcome, pack_acl

USER = (1000, 1000, [])
DEEP = "a/b/c/d/e/f/g"


def run(*command):
    return subprocess.check_output(command, text=True)


def write(path, data):
    with open(path, "wb") as file:
        file.write(data)


def read(path):
    with open(path, "rb") as file:
        return file.read()


@contextlib.contextmanager
def mounted(path, *options):
    os.makedirs(path, exist_ok=True)
    # Long timeouts, since an emulated guest is slow.
    words = ["kestrelfs", "mount", "--foreground", path, "-o", "attr_timeout=60,entry_timeout=60"]
    with subprocess.Popen([*words, *options], stdout=subprocess.PIPE, text=True) as daemon:
        assert daemon.stdout.readline() == f"ready {path}\n"
        try:
            yield path
        except BaseException:
            daemon.kill()
            raise
        os.chdir("/")
        run("umount", path)
        assert daemon.wait(60) == 0


def count_requests(*options):
    """Those of a stat, and of an open, each on a new mount."""

    def handled():
        return sum(
            mnode["ops"] for mnode in json.loads(run("kestrelfs", "status", "--json"))["mnodes"]
        )

    counts = {}
    for name, call in [
        ("stat", os.stat),
        ("open", lambda path: os.close(os.open(path, os.O_RDONLY))),
    ]:
        with mounted("/mnt", *options):
            before = handled()
            call(f"/mnt/{DEEP}/file")
            counts[name] = handled() - before
    return counts


def check_no_placeholder_shows(plain, short):
    def facts(info):
        return info.st_ino, info.st_mode, info.st_uid, info.st_nlink, info.st_mtime_ns

    real = {depth: facts(os.stat(f"{plain}/{DEEP[: 2 * depth]}")) for depth in range(8)}
    assert facts(os.stat(f"{short}/a/b/.")) == real[2]
    assert facts(os.stat(f"{short}/a/b/c/d/..")) == real[3]
    descriptor = os.open(f"{short}/a/b/c/d/.", os.O_PATH)
    assert facts(os.fstat(descriptor)) == real[4]
    assert facts(os.stat("e/.", dir_fd=descriptor)) == real[5]
    os.close(descriptor)
    os.chdir(f"{short}/{DEEP}/.")
    assert (facts(os.stat(".")), facts(os.stat("..")), os.listdir()) == (real[7], real[6], ["file"])
    assert facts(os.stat(short)) == real[0]
    for path, error in [("gone/.", "ENOENT"), ("gone/x", "ENOENT"), ("file/.", "ENOTDIR")]:
        for call in (os.stat, os.chdir, os.listdir):
            assert outcome(lambda call=call, path=path: call(path)) == ("error", error), path
    assert os.listdir() == ["file"]
    os.chdir("/")


def check_ancestors_are_searched(plain, short):
    os.mkdir(f"{short}/{DEEP}/nested")
    run("mount", "-t", "tmpfs", "nested", f"{short}/{DEEP}/nested")
    write(f"{short}/{DEEP}/nested/file", b"")
    calls = [
        lambda: read(f"{short}/{DEEP}/file"),
        lambda: os.stat(f"{short}/{DEEP}/file"),
        lambda: os.stat(f"{short}/{DEEP}/."),
        lambda: os.listdir(f"{short}/{DEEP}/."),
        lambda: os.stat(f"{short}/{DEEP}/nested/file"),
    ]
    for mode, expected in [(0o700, "EACCES"), (0o711, None)]:
        os.chmod(f"{plain}/a/b", mode)
        for call in calls:
            call()
            with acting_as(USER):
                kind, result = outcome(call)
            assert (result if kind == "error" else None) == expected
    run("umount", f"{short}/{DEEP}/nested")


def check_sticky_directories_protect(plain, short):
    write("/proc/sys/fs/protected_regular", b"2")
    for mode, expected in [(0o1777, ("error", "EACCES")), (0o777, ("ok", None))]:
        os.mkdir(f"{plain}/{mode}")
        os.chmod(f"{plain}/{mode}", mode)
        with acting_as(USER):
            write(f"{plain}/{mode}/planted", b"")
        assert outcome(lambda mode=mode: write(f"{short}/{mode}/planted", b"secret")) == expected
    write("/proc/sys/fs/protected_regular", b"0")


def check_files(plain, short):
    os.symlink(f"{short}/a/b", f"{plain}/jump")
    assert read(f"{short}/jump/c/d/e/f/g/file") == b"data" * 9999
    for number, make in enumerate([os.mkdir, os.mkfifo, lambda path: os.symlink("x", path)]):
        os.symlink("a/b", f"{plain}/via-{number}")
        make(f"{short}/via-{number}/made-{number}")
        os.lstat(f"{plain}/a/b/made-{number}")
    long = f"{short}/" + "/".join(["|\\" * 100] * 12)
    os.makedirs(long)
    write(f"{long}/f", b"deep")
    assert read(long.replace(short, plain) + "/f") == read(f"{long}/f") == b"deep"

    with open(f"{short}/shared", "wb+") as ours, open(f"{plain}/shared", "rb+") as theirs:
        ours.truncate(5000)
        with mmap.mmap(ours.fileno(), 0) as mapping:
            mapping[4000:4005] = b"pages"
            mapping.flush()
        assert read(f"{plain}/shared")[4000:4005] == b"pages"
        for lock in (fcntl.flock, fcntl.lockf):
            lock(ours, fcntl.LOCK_EX)
            assert (
                outcome(lambda lock=lock: lock(theirs, fcntl.LOCK_EX | fcntl.LOCK_NB))[1]
                == "EAGAIN"
            )
        ours.close()
        fcntl.flock(theirs, fcntl.LOCK_EX)
        fcntl.lockf(theirs, fcntl.LOCK_EX)
    run("cp", "/bin/busybox", f"{short}/echo")
    assert run(f"{short}/echo", "ran") == "ran\n"
    os.setxattr(f"{short}/echo", "user.a", b"1")
    assert os.getxattr(f"{plain}/echo", "user.a") == b"1"
    os.mkfifo(f"{short}/pipe")
    assert stat.S_ISFIFO(os.stat(f"{plain}/pipe").st_mode)
    assert os.statvfs(short).f_namemax == 255


def check_other_ways_to_move_data(plain, short):
    with open(f"{short}/{DEEP}/file", "rb") as source, open(f"{short}/sent", "wb", 0) as target:
        assert os.sendfile(target.fileno(), source.fileno(), 4, 1 << 20) == 4 * 9998
        target.seek(0)
        fcntl.fcntl(target, fcntl.F_SETFL, os.O_APPEND)
        target.write(b"end")
    assert read(f"{plain}/sent") == b"data" * 9998 + b"end"
    descriptor = os.open(f"{short}/sent", os.O_RDONLY | os.O_DIRECT)
    with mmap.mmap(-1, 4096) as page:
        assert os.readv(descriptor, [page]) == 4096 and page[:] == b"data" * 1024
    os.close(descriptor)


def check_acls(short):
    """The module keeps no ACL, so it shows what the servers have made of one."""

    def acl(mask):
        return pack_acl(7, 5, 0, users=[(7, 7)], mask=mask)

    access, default = ACLS
    os.mkdir(f"{short}/acls")
    os.chown(f"{short}/acls", *USER[:2])
    with acting_as(USER):
        os.setxattr(f"{short}/acls", default, acl(7))
        os.mkdir(f"{short}/acls/heir")
        with open(f"{short}/acls/file", "wb") as file:
            for target in (f"{short}/acls/heir", file.fileno()):
                os.chmod(target, 0o770)
                assert os.getxattr(target, access) == acl(7)
                os.chmod(target, 0o740)
                assert os.getxattr(target, access) == acl(4)
                os.removexattr(target, access)
                assert outcome(lambda at=target: os.getxattr(at, access)) == ("error", "ENODATA")
        assert outcome(lambda: os.setxattr(f"{short}/a", access, acl(7))) == ("error", "EPERM")


class ShortcutModel(Model):
    # The shortcut does not check a name that ".." takes back.
    odd_names = (".", "", "x" * 255)
    xattrs = ("trusted.a", "trusted.b")  # The tmpfs of Linux 6.1 has no others.

    def may_differ(self, name, arguments, local, ours):
        """The kernel finds some faults of a call before the servers have seen its path."""
        early = name in ("rename", "link") or str(arguments[0]).endswith(("/", "/."))
        return early and local[0] == ours[0] == "error"


def check_against_the_model(short):
    model = ShortcutModel(Mounted("/tmp/disk", short), "/tmp/disk/guest", "guest")
    for _ in range(1000):
        model.step()
    model.finish()


def main():
    os.umask(0o022)
    if os.path.exists("/fuse.ko"):
        run("insmod", "/fuse.ko")
    server = subprocess.Popen(["kestrelfs", "serve", "/tmp/volume"], stdout=subprocess.PIPE)
    server.stdout.readline()
    with mounted("/mnt"):
        os.makedirs(f"/mnt/{DEEP}")
        write(f"/mnt/{DEEP}/file", b"data" * 9999)
    run("kestrelfs", "ls", f"/{DEEP}")  # Every MNode then knows the directories.
    report = {"release": os.uname().release, "plain": count_requests()}

    run("dmesg", "-c")
    run("insmod", "/kestrelfs.ko")
    report["shortcut"] = count_requests("--shortcut")
    with mounted("/tmp/fuse") as plain, mounted("/tmp/fast", "--shortcut") as short:
        check_no_placeholder_shows(plain, short)
        check_ancestors_are_searched(plain, short)
        check_sticky_directories_protect(plain, short)
        check_files(plain, short)
        check_other_ways_to_move_data(plain, short)
        check_acls(short)
        check_against_the_model(short)
    run("kestrelfs", "fsck")
    time.sleep(1)
    run("rmmod", "kestrelfs")
    worrying = r"WARNING|BUG|Oops|Call Trace|VFS:|refcount|leak|blocked for"
    report["warnings"] = [line for line in run("dmesg").splitlines() if re.search(worrying, line)]
    print("REPORT", json.dumps(report), flush=True)


if __name__ == "__main__":
    main()
