"""Two mounts of one volume, and mounts through faults."""

import concurrent.futures
import fcntl
import os
import signal
import struct
import subprocess
import sys
import threading
import time

import pytest

from tests.support.harness import BINARY, Mount, eventually, run, together
from tests.support.model import outcome

LONG_CACHE = ("-o", "attr_timeout=600,entry_timeout=600")


def test_an_open_sees_the_last_close_whatever_the_cache_timeouts(fs, mount):
    one, two = (mount(*LONG_CACHE).path for _ in range(2))
    (one / "f").write_bytes(b"start")
    for content in (b"same!", b"longer" * 9999, b"s", b""):
        (two / "f").read_bytes()
        (one / "f").write_bytes(content)
        assert (two / "f").read_bytes() == content
        (one / "new").write_bytes(content + b"renamed")
        os.rename(one / "new", one / "f")
        assert (two / "f").read_bytes() == content + b"renamed"
        with open(two / "f", "rb") as old:
            fs.write_bytes("/f", content + b"replaced")
            old.read()
            assert (two / "f").read_bytes() == content + b"replaced"

    os.rename(one / "f", one / "kept")
    (two / "f").write_bytes(b"new file")
    assert fs.read_many(["/kept", "/f"]) == [b"replaced", b"new file"]
    (one / "d").mkdir()
    (two / "d/a").touch()
    os.rename(one / "d", one / "e")
    (one / "d").mkdir()
    (two / "d/b").touch()
    assert (fs.listdir("/e"), fs.listdir("/d")) == (["a"], ["b"])


@pytest.mark.parametrize("empty", [lambda path: path.write_bytes(b""), lambda p: os.truncate(p, 0)])
def test_a_cached_name_does_not_lead_to_a_file_that_has_moved(fs, mount, empty):
    folder = mount(*LONG_CACHE).path
    (folder / "f").write_bytes(b"kept")
    fs.rename("/f", "/old")
    fs.write_bytes("/f", b"new")
    assert (folder / "old").read_bytes() == b"kept"
    empty(folder / "f")
    assert fs.read_many(["/old", "/f"]) == [b"kept", b""]


def test_a_lookup_does_not_wait_for_another_in_its_directory(new_cluster, open_folder):
    cluster = new_cluster(replicas=1, copies=1)
    cluster.start()
    fs, name_on = cluster.connect(), {}
    for name in "abcdefgh":
        before = cluster.status()["mnodes"][1]["inodes"]
        fs.write_bytes(f"/{name}", b"x")
        name_on[cluster.status()["mnodes"][1]["inodes"] - before] = name
    mounted = Mount(cluster, open_folder / "mnt", *LONG_CACHE)
    try:
        mounted.path.stat()
        with concurrent.futures.ThreadPoolExecutor() as pool:
            with cluster.paused(cluster.primary("mnode-1")):
                stuck = pool.submit((mounted.path / name_on[1]).stat)
                time.sleep(0.3)
                assert pool.submit((mounted.path / name_on[0]).stat).result(10).st_size == 1
                assert not stuck.done()
            assert stuck.result().st_size == 1
    finally:
        mounted.end()


def test_all_who_open_a_replaced_file_at_once_get_the_new_one(fs, mount):
    path = mount(*LONG_CACHE).path / "f"
    for number in range(100):
        fs.write_bytes("/new", b"%d" % number)
        fs.rename("/new", "/f")
        assert together(*[path.read_bytes] * 4) == [b"%d" % number] * 4


def test_closing_a_locked_descriptor_stores_what_another_wrote(fs, mount):
    path = mount().path / "f"
    with open(path, "wb", buffering=0) as writer:
        for count, lock in enumerate((fcntl.flock, fcntl.lockf), 1):
            with open(path) as holder:
                lock(holder, fcntl.LOCK_SH)
                writer.write(b"x")
            eventually(lambda count=count: fs.read_bytes("/f") == b"x" * count)


def test_an_open_file_outlives_what_another_mount_does_to_its_name(server, mount):
    one, two = mount().path, mount().path
    with open(one / "f", "wb+", buffering=0) as file:
        file.write(b"a" * 9000)
        os.link(two / "f", two / "g")
        os.rename(two / "g", two / "h")
        os.unlink(two / "f")
        os.fsync(file.fileno())
        assert (two / "h").read_bytes() == b"a" * 9000
        os.unlink(two / "h")
        time.sleep(4)  # Past the reclaim delay.
        file.write(b"b")
        os.fsync(file.fileno())
        with open(f"/proc/self/fd/{file.fileno()}", "rb") as again:
            assert (again.read(), os.fstat(again.fileno()).st_nlink) == (b"a" * 9000 + b"b", 0)
    eventually(lambda: server.counter("pending_reclaim") == 0)
    server.check()


def test_appends_and_exclusive_creates_from_two_mounts(fs, mount):
    def work(path):
        won = 0
        for number in range(100):
            with open(path / "log", "a") as log:
                log.write(f"{path.name} {number}\n")
            won += outcome(lambda n=number: (path / f"{n}").open("x").close())[0] == "ok"
        return won

    with concurrent.futures.ThreadPoolExecutor() as pool:
        assert sum(pool.map(work, [mount().path, mount().path])) == 100
    lines = fs.read_bytes("/log").decode().splitlines()
    assert sorted(lines) == sorted(f"mnt{m} {n}" for m in range(2) for n in range(100))


def held_against(file, start, length):
    wanted = struct.pack("hhqqi", fcntl.F_WRLCK, os.SEEK_SET, start, length, 0)
    kind, _, *place, _ = struct.unpack("hhqqi", fcntl.fcntl(file, fcntl.F_GETLK, wanted))
    return None if kind == fcntl.F_UNLCK else (kind, *place)


def test_fcntl_locks_hold_across_mounts_and_a_restart(server, mount):
    one, two = mount().path / "f", mount().path / "f"
    with open(one, "wb+") as first, open(two, "rb+") as second:
        fcntl.lockf(first, fcntl.LOCK_EX, 100, 0)
        fcntl.lockf(first, fcntl.LOCK_UN, 10, 20)
        fcntl.lockf(first, fcntl.LOCK_SH, 0, 90)
        server.restart()
        assert held_against(second, 25, 10) == (fcntl.F_WRLCK, 30, 60)
        assert held_against(second, 1000, 1) == (fcntl.F_RDLCK, 90, 0)
        fcntl.lockf(second, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, 20)
        fcntl.lockf(second, fcntl.LOCK_SH | fcntl.LOCK_NB, 10, 95)
        fcntl.flock(second, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with pytest.raises(BlockingIOError):
            fcntl.lockf(second, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, 19)
        open(one).close()
        assert held_against(second, 0, 0) is None


def test_a_waiter_gets_the_lock_and_the_data_or_its_signal(mount):
    one, two = (mount(*LONG_CACHE).path / "f" for _ in range(2))
    one.write_bytes(b"old")
    with open(one, "rb+", buffering=0) as first, open(two, "rb+", buffering=0) as second:
        fcntl.flock(first, fcntl.LOCK_EX)
        assert os.pread(second.fileno(), 9, 0) == b"old"
        waiter = "import fcntl, sys; f = open(sys.argv[1]); print(flush=True); fcntl.flock(f, 2)"
        with subprocess.Popen([sys.executable, "-c", waiter, two], stdout=subprocess.PIPE) as other:
            other.stdout.readline()
            time.sleep(0.2)
            other.terminate()
            assert other.wait(10) == -signal.SIGTERM
        first.write(b"newer")
        threading.Timer(0.2, fcntl.flock, (first, fcntl.LOCK_UN)).start()
        fcntl.flock(second, fcntl.LOCK_SH)
        assert os.pread(second.fileno(), 9, 0) == b"newer"


def test_a_dead_mounts_locks_lapse_and_a_live_ones_do_not(mount):
    doomed, alive, watcher = mount(), mount().path, mount().path
    lost = os.open(doomed.path / "lost", os.O_CREAT)
    with (
        open(alive / "kept", "w") as kept,
        open(watcher / "lost") as a,
        open(watcher / "kept") as b,
    ):
        fcntl.flock(kept, fcntl.LOCK_EX)
        fcntl.flock(lost, fcntl.LOCK_EX)
        doomed.end()
        assert outcome(lambda: os.close(lost)) == ("error", "ENOTCONN")
        assert outcome(lambda: fcntl.flock(a, fcntl.LOCK_EX | fcntl.LOCK_NB))[1] == "EAGAIN"
        fcntl.flock(a, fcntl.LOCK_EX)
        assert outcome(lambda: fcntl.flock(b, fcntl.LOCK_EX | fcntl.LOCK_NB))[1] == "EAGAIN"


def test_the_mount_rides_out_a_restart_and_reports_a_longer_outage(server, fs, mount):
    patient, hasty = mount().path, mount("-o", "timeout=0.3").path
    # Not in this process: the new server would inherit the file, and wait to close it.
    program = """if True:
        import os
        with open("f", "wb", buffering=0) as file:
            file.write(b"before" * 9999)
            input("\\n")
            os.mkdir("d")
            file.write(b"after")
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([sys.executable, "-c", program], cwd=patient, **pipes) as writer:
        writer.stdout.readline()
        server.kill()
        writer.stdin.write(b"\n")
        assert outcome((hasty / "e").mkdir) == ("error", "EIO")
        server.start()
        assert writer.wait(60) == 0
    assert (hasty / "f").read_bytes() == b"before" * 9999 + b"after"


def test_a_stale_mount_point_is_recovered_and_a_live_one_refused(server, fs, mount):
    old = mount()
    fs.write_bytes("/f", b"data")
    assert "already mounted" in server.run("mount", old.path, status=1).stderr
    old.process.kill()
    old.process.wait()
    assert outcome(lambda: os.listdir(old.path)) == ("error", "ENOTCONN")
    assert server.run("mount", f"{old.path}/").stdout == f"ready {old.path}/\n"
    assert (old.path / "f").read_bytes() == b"data"
    subprocess.run(["umount", old.path], check=True)
    again = Mount(server, old.path)
    again.process.terminate()
    assert (again.process.wait(10), os.listdir(old.path)) == (0, [])


def test_an_fstab_entry(server, fs, open_folder):
    fs.write_bytes("/f", b"data")
    point = open_folder / "mnt"
    point.mkdir()
    options = "ro,_netdev,nofail,x-systemd.mount-timeout=9,attr_timeout=5"
    entry = f"{BINARY}#kestrelfs://{server.address} {point} fuse {options} 0 0\n"
    (open_folder / "fstab").write_text(entry)
    subprocess.run(["mount", "--fstab", open_folder / "fstab", point], check=True)
    try:
        assert (point / "f").read_bytes() == b"data"
        assert outcome((point / "d").mkdir) == ("error", "EROFS")
    finally:
        subprocess.run(["umount", point], check=True)


def test_a_mount_that_cannot_start_says_why(server, open_folder):
    for arguments, cause in [
        ([open_folder / "gone"], "No such file"),
        ([open_folder, "-o", "nonsense"], "nonsense"),
        ([open_folder, "-o", "attr_timeout=soon"], "needs a number"),
        ([open_folder, "--shortcut"], "dkms install"),
    ]:
        assert cause in server.run("mount", *arguments, status=1).stderr
    server.kill()
    assert server.address in run("mount", "--addr", server.address, open_folder, status=1).stderr
    assert not os.path.ismount(open_folder)
