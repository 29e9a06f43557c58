"""Disks that fill up, fail, and lose power."""

import concurrent.futures
import contextlib
import errno
import fcntl
import itertools
import os
import random
import shutil
import struct
import subprocess
import time

import pytest

from tests.support.harness import REPOSITORY, Server, eventually, snapshot


class Disk:
    """ext4 in a file."""

    def __init__(self, folder, mib):
        self.path, self._image = folder / "disk", folder / "disk.img"
        self.path.mkdir()
        subprocess.run(
            ["mkfs.ext4", "-qm0", "-b4096", self._image, f"{mib}M"], check=True, capture_output=True
        )
        self.mount()

    def mount(self):
        # Nothing reaches the disk by a timer, or by another file's sync.
        subprocess.run(
            ["mount", "-o", "loop,commit=600,data=writeback", self._image, self.path], check=True
        )

    def unmount(self):
        subprocess.run(["umount", self.path], check=True)

    def lose_power(self):
        shut_down, without_flushing = 0x8004587D, 2
        descriptor = os.open(self.path, os.O_RDONLY)
        fcntl.ioctl(descriptor, shut_down, struct.pack("I", without_flushing))
        os.close(descriptor)


@pytest.fixture
def disk(tmp_path):
    disk = Disk(tmp_path, 160)
    yield disk
    disk.unmount()


@pytest.fixture
def on_disk(disk):
    server = Server(disk.path / "volume", "--reclaim-delay=2").start()
    yield server
    server.kill()


def content_of(number, size):
    return random.Random(number).randbytes(size)


def fill_up(fs, size, batch, folder=lambda number: ""):
    """Gives the files that were acknowledged."""
    stored = {}
    for first in itertools.count(step=batch):
        files = {
            f"{folder(n)}/{size}-{n}": content_of(n, size) for n in range(first, first + batch)
        }
        results = fs.write_many(files, return_exceptions=True)
        stored |= {
            path: files[path] for path, result in zip(files, results, strict=True) if result == size
        }
        if errors := {result.errno for result in results if isinstance(result, OSError)}:
            assert errors == {errno.ENOSPC}
            return stored
    raise AssertionError


def can_write(fs, size):
    return fs.write_many({"/probe": bytes(size)}, return_exceptions=True) == [size]


@pytest.mark.parametrize(("size", "batch"), [(1_000_000, 4), (4000, 1000)])
def test_a_full_disk_gives_enospc_and_deleting_makes_room(on_disk, size, batch):
    fs = on_disk.connect()
    stored = fill_up(fs, size, batch)
    assert "is full" in on_disk.report("status")["health"]
    on_disk.restart()
    assert snapshot(fs) == stored
    on_disk.run("rm", *list(stored)[::8])  # Too few for compaction, which has no room either.
    eventually(lambda: can_write(fs, size))
    on_disk.check()


def free_bytes(disk):
    return shutil.disk_usage(disk.path).free


@pytest.mark.parametrize(("size", "kept_every"), [(4000, None), (4096, 4), (700, None)])
def test_the_space_of_tiny_files_comes_back_for_large_ones(on_disk, disk, size, kept_every):
    fs, at_first = on_disk.connect(), free_bytes(disk)
    fs.mkdir("/kept")
    fs.mkdir("/gone")
    stored = fill_up(
        fs, size, 4000, lambda n: "/gone" if not kept_every or n % kept_every else "/kept"
    )
    assert not can_write(fs, 30_000_000)
    kept = {path: content for path, content in stored.items() if path.startswith("/kept")}
    fs.rmtree("/gone")
    eventually(lambda: free_bytes(disk) > at_first * (0.6 if kept else 0.9))
    assert can_write(fs, 60_000_000)
    assert on_disk.counter("used_bytes") < at_first * (0.4 if kept else 0.1)
    fs.unlink("/probe")
    on_disk.restart()
    assert snapshot(fs, "/kept") == kept
    on_disk.check()


def test_a_power_loss_while_space_comes_back_loses_nothing(on_disk, disk, effort):
    kept = {}
    for round_ in range(2 * effort):
        fs = on_disk.connect()
        fs.makedirs("/kept", exist_ok=True)
        fs.mkdir("/gone")
        folders = itertools.cycle(["/kept"] + ["/gone"] * 10 * effort)
        files = {f"{next(folders)}/{round_}-{n}": content_of(n, 4000) for n in range(12_000)}
        fs.write_many(files)
        kept |= {path: content for path, content in files.items() if path.startswith("/kept")}
        goal = free_bytes(disk) + random.Random(round_).randrange(10 << 20, 35 << 20)
        fs.rmtree("/gone")
        deadline = time.monotonic() + 60
        while free_bytes(disk) < goal:  # `eventually` would pause for too long.
            assert time.monotonic() < deadline
            with (disk.path / "neighbour").open("wb") as file:
                os.fsync(file.fileno())  # The holes so far then outlive the loss.
        disk.lose_power()
        on_disk.kill()
        disk.unmount()
        disk.mount()
        on_disk.start().check()
        assert snapshot(on_disk.connect(), "/kept") == kept


def test_every_replica_gives_space_back(new_cluster):
    cluster = new_cluster(groups=1, copies=1)
    cluster.options["mnode"] = ["--reclaim-delay=2"]
    cluster.start()
    fs = cluster.connect()
    fs.mkdir("/d")
    fs.write_many({f"/d/{number}": content_of(number, 4000) for number in range(8000)})

    def sizes():
        return [(s.folder / "data.mdb").stat().st_blocks * 512 for s in cluster.running("mnode-0")]

    eventually(lambda: min(sizes()) > 30_000_000)
    fs.rmtree("/d")
    eventually(lambda: max(sizes()) < 8_000_000)
    cluster.check()


def test_users_can_delete_after_another_program_has_filled_the_disk(on_disk, disk):
    fs = on_disk.connect()
    files = {f"/d/{number}": content_of(number, 20_000) for number in range(2000)}
    fs.mkdir("/d")
    fs.write_many(files)
    with contextlib.suppress(OSError), (disk.path / "hog").open("wb", buffering=0) as hog:
        while True:
            hog.write(bytes(1 << 16))
    assert not can_write(fs, 100_000)
    assert not can_write(fs, 1)
    with fs.open("/d/0", "ab", buffering=0) as file:
        file.write(b"more")
        with pytest.raises(OSError, match="No space"):
            file.close()
    assert snapshot(fs, "/d") == files
    fs.rmtree("/d")
    eventually(lambda: can_write(fs, 1_000_000))
    on_disk.check()


def test_a_power_loss_keeps_all_that_was_acknowledged(on_disk, disk, effort):
    stored = {}

    def write(name):
        fs = on_disk.connect(timeout=0.7)
        with contextlib.suppress(OSError):
            fs.mkdir(f"/{name}")
            for number in range(10_000):
                data = content_of(number, [10, 5000, 20_000][number % 3])
                fs.write_bytes(f"/{name}/new", data)
                fs.rename(f"/{name}/new", f"/{name}/{number}")
                stored[f"/{name}/{number}"] = data

    for round_ in range(min(3 * effort, 12)):
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            before = len(stored)
            writers = [pool.submit(write, f"{round_}-{writer}") for writer in range(4)]
            eventually(lambda before=before: len(stored) > before + 20)
            time.sleep(random.Random(round_).uniform(0, 0.5))
            (disk.path / "unsynced").write_bytes(b"gone")
            disk.lose_power()
            on_disk.kill()
            for writer in writers:
                writer.result()
        disk.unmount()
        disk.mount()
        assert (
            not (disk.path / "unsynced").exists()
            or (disk.path / "unsynced").read_bytes() != b"gone"
        )
        on_disk.start().check()
        assert on_disk.connect().read_many(stored) == list(stored.values())


@pytest.fixture(scope="module")
def failing_library(tmp_path_factory):
    library = tmp_path_factory.mktemp("preload") / "failing_disk.so"
    subprocess.run(
        ["gcc", "-shared", "-fPIC", "-o", library, REPOSITORY / "tests/cluster/failing_disk.c"],
        check=True,
    )
    return library


@pytest.mark.parametrize(
    "order",
    [
        f"{kind} {place}"
        for kind in ("write", "sync")
        for place in ("/segments/", "/store-0/", "/mnode-")
    ],
)
def test_a_failed_write_or_sync_reaches_the_caller(
    serve, failing_library, tmp_path, monkeypatch, order
):
    with monkeypatch.context() as patch:
        patch.setenv("LD_PRELOAD", str(failing_library))
        patch.setenv("FAILING_DISK", str(tmp_path / "order"))
        server = serve()
    fs, old, new = server.connect(timeout=3), content_of(1, 9000), content_of(2, 9000)
    fs.write_bytes("/f", old)
    file = fs.open("/g", "wb", buffering=0)
    file.write(new)
    (tmp_path / "order").write_text(order)
    for call in (lambda: fs.write_bytes("/f", new), file.close):
        with pytest.raises(OSError, match=r"Errno 5\]"):
            call()
    (tmp_path / "order").unlink()
    fs.write_bytes("/later", new)
    server.restart()
    assert fs.read_bytes("/f") in (old, new)
    assert fs.read_bytes("/later") == new
    server.check()
