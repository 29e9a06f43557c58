"""fsck, gc, backup and restore, on volumes that are in use."""

import concurrent.futures
import contextlib
import errno
import itertools
import os
import signal
import subprocess
import sys
import threading
import time

from tests.support import raw
from tests.support.harness import eventually, fill, flip_bit_in, run, snapshot
from tests.support.trees import describe, make_everything

LARGE = os.urandom(20 << 20)


@contextlib.contextmanager
def busy(fs, step):
    """Calls `step` with 0, 1 and so on, until the block ends."""
    stop = threading.Event()

    def work():
        for number in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            step(fs, number)

    with concurrent.futures.ThreadPoolExecutor() as pool:
        working = pool.submit(work)
        try:
            yield
        finally:
            stop.set()
        working.result()


def shuffle_files(fs, number):
    """Keeps one file on the move between MNodes, and others coming and going."""
    if number == 0:
        fs.write_bytes("/moving-0", LARGE[:50_000])
    fs.rename(f"/moving-{number}", f"/moving-{number + 1}")
    fs.mkdir(f"/d{number}")
    fs.write_bytes(f"/d{number}/f{number}", LARGE[:9000])
    if number > 2:
        fs.rmtree(f"/d{number - 3}")


def blobs(server):
    return sum(store["blobs"] for store in server.report("status")["stores"])


def test_fsck_finds_nothing_wrong_with_a_busy_volume(server, fs):
    with busy(fs, shuffle_files):
        for _ in range(10):
            server.check()


def test_fsck_repairs_the_namespace(server, fs):
    fs.makedirs("/lost/sub")
    fs.write_many({"/lost/sub/f": b"kept", "/linked": b"twice", "/nameless": b"found"})
    fs.link("/linked", "/link")
    fs.link("/nameless", "/gone")
    fs.remove("/gone")
    ids = {name: fs.stat(f"/{name}").st_ino for name in ("lost", "linked", "nameless")}
    admin = server.token("--admin")
    for group in raw.cluster_map(server).groups:
        damage = [
            {"key": {"parent": 1, "name": n.encode()}, "drop": ids[n]} for n in ("lost", "nameless")
        ]
        damage += [{"key": {"name": str(ids["linked"]).encode()}, "add_links": 1}]
        damage += [{"adjust": {"change": {"files": 3}}}]
        raw.call(admin, group.primary, *({"credentials": raw.ROOT, "repair": op} for op in damage))
    server.restart()
    problems = server.report("fsck", status=1)["problems"]
    assert {"/", f"<inode {ids['lost']}>", f"<inode {ids['nameless']}>"} < {
        p["path"] for p in problems
    }
    report = server.report("fsck", "--repair")
    assert (report["problems"], len(report["repaired"]) >= len(problems)) == ([], True)
    assert fs.read_bytes(f"/lost+found/{ids['lost']}/sub/f") == b"kept"
    assert fs.read_bytes(f"/lost+found/{ids['nameless']}") == b"found"
    assert fs.stat("/link").st_nlink == 2


def test_fsck_drops_a_rotten_record_and_gc_waits_for_that(server, fs):
    fs.mkdir("/rotten-directory")
    fs.write_bytes("/rotten-directory/f", LARGE[:9000])
    inode = fs.stat("/rotten-directory").st_ino
    server.stop()
    for database in server.folder.glob("mnode-*/data.mdb"):
        database.write_bytes(
            database.read_bytes().replace(b"rotten-directory", b"rotten-directorz")
        )
    server.start()
    assert "nothing was deleted" in server.run("gc", "--grace=3", status=1).stderr
    server.run("fsck", "--repair")
    assert fs.listdir("/") == ["lost+found"]
    assert fs.read_bytes(f"/lost+found/{inode}/f") == LARGE[:9000]


def test_fsck_replaces_a_bad_copy_and_keeps_a_file_that_has_no_good_one(new_cluster):
    cluster = new_cluster(groups=1, replicas=1, copies=3)
    cluster.options["store"] = ["--scrub-rate=0"]
    cluster.start()
    fs = cluster.connect()
    fs.write_many({"/mendable": LARGE[:9000], "/hopeless": LARGE[9000:18_000]})
    segments = [next(store.folder.glob("segments/*")) for store in cluster.running("store")]
    flip_bit_in(segments[0], LARGE[:16])
    for segment in segments:
        flip_bit_in(segment, LARGE[9000:9016])
    report = cluster.report("fsck", "--repair", status=1)
    assert [[p["path"] for p in report[k]] for k in ("repaired", "problems")] == [
        ["/mendable"],
        ["/hopeless"],
    ]
    fs.remove("/hopeless")
    cluster.check()


def test_gc_takes_abandoned_writes_and_nothing_else(server, fs):
    tree = fill(fs)
    kept = blobs(server)
    program = f"""import kestrelfs, os
file = kestrelfs.connect({server.address!r}).open("/abandoned", "wb", buffering=0)
file.write(bytes(20 << 20))
os._exit(0)"""
    subprocess.run([sys.executable, "-c", program], check=True)
    assert blobs(server) == kept + 5
    assert server.report("gc")["young_blobs"] == 5
    time.sleep(5)
    fs.write_bytes("/unlinked", LARGE)
    with fs.open("/slow", "wb", buffering=0) as slow, fs.open("/unlinked", "rb") as unlinked:
        slow.write(LARGE)
        fs.remove("/unlinked")
        time.sleep(4.5)
        assert server.report("gc", "--grace=3", "--dry-run")["blobs"] == 5
        with busy(fs, shuffle_files):
            assert [server.report("gc", "--grace=3")["blobs"] for _ in range(3)] == [5, 0, 0]
        assert unlinked.read() == LARGE
    assert fs.read_bytes("/slow") == LARGE
    assert tree.items() <= snapshot(fs).items()
    server.check()


def test_a_writer_that_was_silent_for_too_long_fails_and_leaves_no_damage(server, fs):
    program = f"""import kestrelfs, os, signal, sys
file = kestrelfs.connect({server.address!r}).open("/f", "wb", buffering=0)
file.write(bytes(20 << 20))
os.kill(os.getpid(), signal.SIGSTOP)
file.close()"""
    with subprocess.Popen(
        [sys.executable, "-c", program], stderr=subprocess.PIPE, text=True
    ) as writer:
        try:
            os.waitid(os.P_PID, writer.pid, os.WSTOPPED)
            eventually(lambda: server.run("gc", "--grace=3") and blobs(server) == 0)
        finally:
            writer.send_signal(signal.SIGCONT)
        assert "taken this write for abandoned" in writer.stderr.read()
    assert fs.read_bytes("/f") == b""
    server.check()


def test_a_backup_of_a_live_volume_restores_into_a_cluster_of_another_size(
    server, fs, mnt, new_cluster, tmp_path
):
    make_everything(fs, mnt)
    fs.write_bytes("/all/large", LARGE)
    server.run("quota", "set", "/all", "--files=1000")
    fs.mkdir("/log")

    def append(fs, number):
        fs.write_bytes(f"/log/{number}", str(number).encode() * 5000)
        shuffle_files(fs, number)

    with busy(fs, append):
        eventually(lambda: len(fs.listdir("/log")) > 20)
        server.run("backup", tmp_path / "backup")
    cluster = new_cluster(groups=3, replicas=1, copies=2)
    cluster.start()
    cluster.run("restore", tmp_path / "backup")
    restored = cluster.connect()
    assert describe(restored, "/all") == describe(fs, "/all")
    # One moment: the log has no gap, and the file on the move is there once.
    log = snapshot(restored, "/log")
    assert log == {f"/log/{n}": str(n).encode() * 5000 for n in range(len(log))}
    (moving,) = [name for name in restored.listdir("/") if name.startswith("moving-")]
    assert int(moving.split("-")[1]) in (len(log) - 1, len(log))
    assert cluster.report("quota", "show") == server.report("quota", "show")
    restored.write_many((f"/new-{number}", b"") for number in range(200))
    cluster.check()
    assert "empty volume" in cluster.run("restore", tmp_path / "backup", status=1).stderr


def test_a_damaged_backup_is_refused_and_a_restore_can_be_run_again(server, fs, serve, tmp_path):
    tree = fill(fs) | {f"/large-{number}": LARGE for number in range(3)}
    fs.write_many((path, LARGE) for path in tree if "large" in path)
    whole = server.run("backup", "-", text=False).stdout
    empty, file = serve("--mnodes=2"), tmp_path / "backup"
    for bytes_, cause in [
        (whole[:-1], "cut short"),
        (whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:], "damaged"),
        (b"", "not a KestrelFS backup"),
        (whole[:11] + b"\3" + whole[12:], "upgrade"),
    ]:
        file.write_bytes(bytes_)
        assert cause in empty.run("restore", file, status=1).stderr
        assert cause in run("restore", "--dry-run", file, status=1).stderr
    assert empty.connect().listdir("/") == []
    empty.run("restore", "-", input=whole[:-1], text=False, status=1)
    assert "restore has not finished" in empty.report("status")["health"]
    assert "restore into this volume" in empty.run("fsck", "--repair", status=1).stderr
    empty.run("restore", "-", input=whole, text=False)
    assert snapshot(empty.connect()) == tree
    empty.check()


def test_a_snapshot_can_be_taken_again_only_until_it_is_read(server, fs):
    token, layout = server.token("--admin"), raw.cluster_map(server)

    def take():
        op = {"credentials": raw.ROOT, "snapshot": {"id": 7}}
        return raw.call(token, server.address, op, service="Coordinator")[0].error

    def pages():
        op = {"credentials": raw.ROOT, "scan": {"snapshot": 7}}
        return [raw.call(token, group.primary, op)[0] for group in layout.groups]

    assert take() == 0
    fs.write_bytes("/before", b"")
    assert take() == 0  # As if the first answer had been lost.
    assert b"before" in {entry.key.name for page in pages() for entry in page.records.entries}
    # A delayed copy ends the scan, which must not go on with the pages of a later moment.
    assert take() == errno.EEXIST
    assert {page.error for page in pages()} == {errno.ESTALE}


def test_a_backup_names_the_damaged_file_and_holds_the_rest(server, fs, serve, tmp_path):
    fs.write_many({"/good": LARGE[:9000], "/bad": LARGE[9000:]})
    flip_bit_in(server.segments()[0], LARGE[-16:])
    assert "'bad'" in server.run("backup", f"{tmp_path}/folder/", status=1).stderr
    empty = serve()
    assert "'bad'" in empty.run("restore", tmp_path / "folder", status=1).stderr
    assert snapshot(empty.connect()) == {"/good": LARGE[:9000]}
