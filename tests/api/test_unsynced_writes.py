"""What becomes of writes that nobody syncs or closes."""

import contextlib
import errno
import os
import random
import signal
import subprocess
import sys
import time

import pytest

from tests.support import raw
from tests.support.harness import eventually

PAST_THE_PUBLISH_DELAY = 3
LOGGER = """
import contextlib, sys, time, kestrelfs
address, path, pace = sys.argv[1:]
log = kestrelfs.connect(address).open(path, "w") if address else open(path, "w")
number = 0
while True:
    print(number, file=log, flush=True)
    number += 1
    time.sleep(float(pace))
"""


@pytest.mark.parametrize("pace", [600, 0], ids=["idle", "busy"])
@pytest.mark.parametrize("through", ["libfs", "mount"])
def test_a_log_reaches_its_readers_and_outlives_a_kill(server, fs, mount, through, pace):
    mounted = mount() if through == "mount" else None
    place = ("", mounted.path / "log") if mounted else (server.address, "/log")
    with subprocess.Popen([sys.executable, "-c", LOGGER, *place, str(pace)]) as logger:
        try:
            eventually(lambda: fs.exists("/log") and fs.stat("/log").st_size > 0)
            first = fs.stat("/log").st_size
            eventually(lambda: pace > 0 or fs.stat("/log").st_size > first)
        finally:
            if mounted:
                mounted.process.kill()
            logger.kill()
    lines = fs.read_bytes("/log").decode().splitlines()
    assert lines == [str(number) for number in range(len(lines))]
    assert lines


def test_many_files_are_published_and_an_atomic_one_is_not(server, fs):
    other = server.connect()
    fs.write_bytes("/checkpoint", b"old")
    paths = [f"/{number}" for number in range(200)]
    with contextlib.ExitStack() as stack:
        stack.enter_context(fs.open_atomic("/checkpoint")).write(bytes(20 << 20))
        for path in paths:
            stack.enter_context(fs.open(path, "ab", buffering=0)).write(path.encode() * 2000)
        eventually(lambda: other.read_many(paths) == [path.encode() * 2000 for path in paths])
        assert other.read_bytes("/checkpoint") == b"old"


def test_a_forked_child_publishes_its_own_writes(server, fs):
    with fs.open("/log", "ab", buffering=0) as log:
        log.write(b"parent ")
        other = server.connect()
        eventually(lambda: other.read_bytes("/log") == b"parent ")
        if (child := os.fork()) == 0:
            log.write(b"child")
            signal.pause()
        try:
            eventually(lambda: other.read_bytes("/log") == b"parent child")
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


@pytest.mark.parametrize("outage", ["stopped", "killed"])
def test_an_outage_past_the_timeout_neither_blocks_a_writer_nor_loses_a_line(server, outage):
    with server.connect(timeout=1) as hasty, hasty.open("/log", "ab", buffering=0) as log:
        log.write(b"one ")
        server.process.send_signal(signal.SIGSTOP) if outage == "stopped" else server.kill()
        time.sleep(PAST_THE_PUBLISH_DELAY + 1)
        log.write(b"two ")
        with pytest.raises(OSError, match=server.address):
            log.fsync()
        server.process.send_signal(signal.SIGCONT) if outage == "stopped" else server.start()
        other = server.connect()
        eventually(lambda: other.read_bytes("/log") == b"one two ")
        log.write(b"three")
        eventually(lambda: other.read_bytes("/log") == b"one two three")


def test_a_group_that_is_away_holds_up_only_its_own_files(new_cluster):
    cluster = new_cluster(replicas=1, copies=1)
    cluster.start()
    fs, other = cluster.connect(), cluster.connect()
    fs.mkdir("/here")
    fs.mkdir("/away")
    cluster.run("pin", "/here", "--group=0")
    cluster.run("pin", "/away", "--group=1")
    with contextlib.ExitStack() as stack:
        paths = [*(f"/away/{number}" for number in range(100)), "/here/log"]
        *stuck, log = (stack.enter_context(fs.open(path, "ab", buffering=0)) for path in paths)
        assert other.read_bytes("/here/log") == b""
        with cluster.paused(cluster.primary("mnode-1")):
            for file in stuck:
                file.write(b"late")
            time.sleep(PAST_THE_PUBLISH_DELAY)
            log.write(b"line")
            eventually(lambda: other.read_bytes("/here/log") == b"line")
        eventually(lambda: other.read_many(paths[:-1]) == [b"late"] * 100)


def test_a_refused_commit_is_reported_by_the_next_sync_and_then_tried_again(server, fs):
    fs.mkdir("/q")
    server.run("quota", "set", "/q", "--bytes=10")
    with fs.open("/q/log", "wb", buffering=0) as log:
        log.write(b"x" * 11)
        time.sleep(PAST_THE_PUBLISH_DELAY)
        log.write(b"y")
        with pytest.raises(OSError, match=os.strerror(errno.EDQUOT)):
            log.fsync()
        server.run("quota", "set", "/q", "--bytes=100")
        other = server.connect()
        eventually(lambda: other.read_bytes("/q/log") == b"x" * 11 + b"y")


def test_random_overwrites_take_ever_fewer_commits(server, fs):
    rng = random.Random(19)
    content = bytearray(rng.randbytes(32 << 20))
    fs.write_bytes("/f", content)
    before = server.counter("mutations")
    started = time.monotonic()
    with fs.open("/f", "rb+", buffering=0) as file:
        for _ in range(40_000):
            offset, data = rng.randrange(len(content) - 64), rng.randbytes(64)
            content[offset : offset + 64] = data
            file.pwrite(data, offset)
    by_time = time.monotonic() - started  # A commit and a repack for every two seconds.
    assert server.counter("mutations") - before <= 14 + by_time
    assert server.connect().read_bytes("/f") == content


def test_a_slow_logs_extents_are_joined(server, fs):
    line = bytes(900_000)
    other = server.connect()
    with fs.open("/log", "ab", buffering=0) as log:
        for count in range(1, 6):
            log.write(line)
            eventually(lambda count=count: other.stat("/log").st_size == count * len(line))
    op = {"path": b"/log", "open": {"read": True}, "credentials": raw.ROOT}
    (opened,) = raw.call(server.token("--admin"), raw.cluster_map(server).groups[0].primary, op)
    assert [extent.length for extent in opened.inode.content.extents] == [3_600_000, 900_000]
