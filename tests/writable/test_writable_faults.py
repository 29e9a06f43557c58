"""Writers that are killed, paused and cut off, in the middle of their work."""

import contextlib
import errno
import itertools
import os
import random
import re
import socket
import ssl
import struct
import threading

import pytest

import kestrelfs
from tests.support.harness import eventually, sync, writer

UNCACHED = ("attr_timeout=0", "entry_timeout=0")


def content_of(name):
    chance = random.Random(name)
    return chance.randbytes(chance.choice([1, 3000, 70_000, 300_000]))


def write_and_sync(path, content):
    with open(path, "wb", buffering=0) as file:
        file.write(content)
        os.fsync(file.fileno())


def files_below(archive, top):
    return [f"{directory}/{name}" for directory, _, names in archive.walk(top) for name in names]


def test_nothing_that_was_synced_is_lost_and_no_rename_is_half_done(url, mount_archive, effort):
    mounts = [mount_archive(url, "lease=0.4", *UNCACHED) for _ in range(2)]
    places = [f"moving/{number}" for number in range(4)]
    for place in ["kept", *places]:
        (mounts[0].path / place).mkdir(parents=True)
    for number in range(4):
        (mounts[0].path / places[0] / f"file-{number}").write_text(str(number))
        (mounts[0].path / places[1] / f"folder-{number}").mkdir()
        (mounts[0].path / places[1] / f"folder-{number}/inner-{number}").write_text(str(number))
    sync(mounts[0].path)
    stop, synced, renames = threading.Event(), [], []

    def keep(top, _, number):
        write_and_sync(top / f"kept/{number}", content_of(number))
        synced.append(number)

    def move(top, chance, _):
        """Folders also move into each other, which must make no cycle."""

        def somewhere():
            place = top / chance.choice(places)
            while folders := [p for p in place.glob("folder-*") if chance.random() < 0.4]:
                place = folders[0]
            return place

        for source in [p for p in somewhere().glob("f*") if chance.random() < 0.5][:1]:
            source.rename(somewhere() / source.name)
            renames.append(source.name)

    def work(step, mounted):
        chance = random.Random(f"{step.__name__}{mounted.path.name}")
        for count in itertools.takewhile(lambda _: not stop.wait(0.005), itertools.count()):
            # Below a mount point that is empty for the moment, each path is missing.
            with contextlib.suppress(OSError):
                step(mounted.path, chance, f"{mounted.path.name}-{count}")

    def await_progress():
        goals = (len(synced) + 10, len(renames) + 10)
        eventually(lambda: len(synced) > goals[0] and len(renames) > goals[1])

    threads = [
        threading.Thread(target=work, args=pair) for pair in itertools.product([keep, move], mounts)
    ]
    for thread in threads:
        thread.start()
    chance = random.Random(1)
    try:
        for number in range(6 * effort):
            await_progress()
            victim = chance.choice(mounts)
            if number % 2:
                victim.restart()
            else:
                with victim.paused():
                    await_progress()
    finally:
        stop.set()
        for one in mounts:
            one.process.kill()
        for thread in threads:
            thread.join()

    def check(archive):
        assert archive.read_many(f"/kept/{name}" for name in synced) == list(
            map(content_of, synced)
        )
        paths = files_below(archive, "/moving")
        names = [f"{kind}-{number}" for kind in ("file", "inner") for number in range(4)]
        assert sorted(map(os.path.basename, paths)) == names
        assert [archive.read_bytes(path).decode() for path in paths] == [p[-1] for p in paths]

    check(kestrelfs.Archive(url))  # From the logs.
    with writer(url) as recovering:
        check(recovering)
    check(kestrelfs.Archive(url))


def test_a_paused_leader_is_fenced_off_and_says_what_it_has_lost(moto, bucket, mount_archive):
    old = mount_archive(bucket.url, "lease=0.5", *UNCACHED)
    write_and_sync(old.path / "synced", b"kept")
    held, release = threading.Event(), threading.Event()

    def hold_the_commit(request):
        if request.method == "PUT" and b"unsynced" in request.data and not held.is_set():
            held.set()
            release.wait(120)

    moto.fault = hold_the_commit
    with open(old.path / "unsynced", "wb", buffering=0) as file:
        assert held.wait(60)
        with old.paused(), writer(bucket.url) as new:
            new.write_bytes("/new", b"of the new leader")
            assert new.listdir("/") == ["new", "synced"]
            release.set()
        with pytest.raises(OSError, match="Input/output error"):
            os.fsync(file.fileno())
    assert sorted(os.listdir(old.path)) == ["new", "synced"]
    write_and_sync(old.path / "later", b"it goes on")
    assert kestrelfs.Archive(bucket.url).listdir("/") == ["later", "new", "synced"]


def test_fsync_fails_if_the_leader_has_died_with_a_forwarded_write(moto, bucket, mount_archive):
    leader = mount_archive(bucket.url, "lease=0.5")
    write_and_sync(leader.path / "file", b"old")
    with writer(bucket.url) as other, other.open("/file", "r+b", buffering=0) as file:
        moto.fault = lambda request: (
            "/live/data/" in request.path and request.method == "PUT" and "AccessDenied"
        )
        file.write(b"new")
        other.utime("/file")  # The leader has the bytes from here on.
        leader.end()
        moto.fault = lambda request: None
        with pytest.raises(OSError, match="changes are lost") as raised:
            file.fsync()
        assert raised.value.errno == errno.EIO
        with pytest.raises(OSError, match="changes are lost"):
            file.fsync()
        assert other.read_bytes("/file") == b"old"
        with pytest.raises(OSError, match="changes are lost"):
            other.sync()


def test_two_writers_go_on_through_a_stores_faults(moto, bucket):
    moto.fail_at_random(seed=3, share=0.1)
    with writer(bucket.url, timeout=120) as one, writer(bucket.url, timeout=120) as two:
        for number, side in enumerate([one, two] * 3):
            side.mkdir(f"/{number}")
            side.write_bytes(f"/{number}/file", content_of(number))
            (one if side is two else two).rename(f"/{number}/file", f"/file-{number}")
    moto.fault = lambda request: None
    archive = kestrelfs.Archive(bucket.url)
    assert archive.read_many(f"/file-{n}" for n in range(6)) == list(map(content_of, range(6)))
    assert len(files_below(archive, "/")) == 6


def test_a_fault_in_a_handover_keeps_the_files_open(moto, bucket):
    seen = []

    def fail_the_check_of_the_claim(request):
        if request.method == "PUT" and re.search("/live/directories/.*/0*3$", request.path):
            seen.append("claim")
        if seen == ["claim"] and "list-type" in request.args:
            seen.append("check")
            return "AccessDenied"
        return None

    with writer(bucket.url, lease=600) as old, writer(bucket.url, lease=600) as new:
        file = old.open("/file", "w+b", buffering=0)
        moto.fault = fail_the_check_of_the_claim
        for number in range(100):
            new.mknod(f"/{number}")
        assert seen == ["claim", "check"]
        new.remove("/file")
        file.write(b"still open")
        assert file.pread(100, 0) == b"still open"
        file.close()


def test_an_outage_is_named_and_loses_nothing(moto, bucket):
    with writer(bucket.url, timeout=1, lease=600) as archive:
        archive.mkdir("/first")
        moto.fault = lambda request: "AccessDenied"
        archive.write_bytes("/file", b"waits")
        with pytest.raises(TimeoutError, match="cannot commit to 's3://"):
            archive.sync()
        moto.fault = lambda request: None
        eventually(lambda: kestrelfs.Archive(bucket.url).exists("/file"))
    assert kestrelfs.Archive(bucket.url).read_bytes("/file") == b"waits"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        return taken.getsockname()[1]


def test_a_leader_that_works_but_cannot_be_reached_is_named(url):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        with writer(url, advertise=address, lease=60) as leader, writer(url, timeout=1) as other:
            leader.mkdir("/mine")
            stop = threading.Event()

            def work():
                while not stop.wait(0.05):
                    leader.utime("/mine")

            (thread := threading.Thread(target=work)).start()
            try:
                with pytest.raises(TimeoutError, match=f"the writer at {address} leads"):
                    other.listdir("/")
            finally:
                stop.set()
                thread.join()


@pytest.mark.parametrize("knows_a_writer", [False, True])
def test_only_a_writer_of_the_archive_is_let_in(url, tmp_path, knows_a_writer):
    port = free_port()
    with kestrelfs.WritableArchive(url, listen=f"127.0.0.1:{port}") as archive:
        archive.mkdir("/private")
        (log,) = (tmp_path / "archive/live/logs").iterdir()
        number, digits = int(log.name, 16) if knows_a_writer else 7, []
        while number:
            digits.append(number & 127 | (128 if number > 127 else 0))
            number >>= 7
        hello = b"\x08" + bytes(digits) + b"\x12\x05guess"
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        with context.wrap_socket(socket.create_connection(("127.0.0.1", port), 60)) as stranger:
            stranger.sendall(struct.pack(">I", len(hello)) + hello)
            answer = b"".join(iter(lambda: stranger.recv(1000), b""))
        assert answer.endswith(b"it is no writer of this archive")
        assert archive.listdir("/") == ["private"]


def test_a_change_reaches_the_bucket_with_no_sync(url, mount_archive):
    mounted = mount_archive(url)
    with open(mounted.path / "log", "wb", buffering=0) as file:
        file.write(b"still open")
        eventually(
            lambda: (
                kestrelfs.Archive(url).read_many(["/log"], return_exceptions=True)
                == [b"still open"]
            )
        )


def test_cold_directories_are_let_go_and_come_back_whole(url, effort):
    """Only the long run has more directories than a writer keeps in memory."""
    numbers = range(100 if effort == 1 else 20_000)
    with writer(url, timeout=600) as archive:
        for number in numbers:
            archive.mkdir(f"/{number}")
            archive.write_bytes(f"/{number}/file", b"%d" % number)
        for number in numbers:
            archive.rename(f"/{number}/file", f"/{number}/renamed")
    found = kestrelfs.Archive(url).read_many(f"/{number}/renamed" for number in numbers)
    assert found == [b"%d" % number for number in numbers]
