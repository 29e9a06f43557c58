"""Movers that share a job, die and sleep. With --long, the store is Ceph's radosgw."""

import os
import random
import signal
import subprocess
import threading
import time

import pytest

from benchmarks.systems.radosgw import Radosgw
from tests.s3.conformance import check_conformance
from tests.support.faulty_s3 import Bucket
from tests.support.harness import BINARY, eventually, run
from tests.support.s3_tools import s3_client
from tests.support.trees import portable_description


@pytest.fixture
def far_bucket(request, tmp_path, monkeypatch):
    if not request.config.getoption("--long"):
        yield request.getfixturevalue("bucket")
        return
    monkeypatch.setenv("PATH", "/usr/sbin", prepend=os.pathsep)
    (tmp_path / "ceph").mkdir()
    ceph = Radosgw(tmp_path / "ceph")
    try:
        ceph.start()
        for name, value in ceph.environment().items():
            monkeypatch.setenv(name, value)
        keys = (os.environ[name] for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"))
        yield Bucket(s3_client(ceph.endpoint, *keys))
    finally:
        ceph.stop()


def mover(server, *words):
    command = [BINARY, *words, "--addr", server.address]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL)


def finish_despite_kills(chance, kills, start):
    """Keeps three movers at work, and kills some. Gives how many died in the middle."""
    movers = [start() for _ in range(3)]
    killed = 0
    try:
        for _ in range(kills):
            time.sleep(chance.uniform(0, 0.15))
            victim = movers.pop(chance.randrange(3))
            victim.kill()
            assert victim.wait() in (0, -signal.SIGKILL)
            killed += victim.returncode != 0
            movers.append(start())
        assert [one.wait(300) for one in movers] == [0, 0, 0]
    finally:
        for one in movers:
            one.kill()
    return killed


def test_a_tree_comes_back_after_movers_were_killed(far_bucket, server, fs, serve, effort):
    chance = random.Random(effort)
    for number in range(40 * effort):
        fs.makedirs(directory := f"/set/{number % 7}/{number}")
        sizes = chance.choices([0, 100, 6000, 90_000, 1_500_000], [5, 40, 40, 14, 1], k=10)
        fs.write_many({f"{directory}/{n}": chance.randbytes(size) for n, size in enumerate(sizes)})
        fs.link(f"{directory}/0", f"/set/link-{number}")
    url, empty = f"{far_bucket.url}/cold", serve()
    for start in (
        lambda: mover(server, "archive", "/set", url, "--lease=1"),
        lambda: mover(empty, "restore", url, "/set"),
    ):
        assert finish_despite_kills(chance, 6 * effort, start) > 0
    assert portable_description(empty.connect(), "/set") == portable_description(fs, "/set")
    assert server.report("archive", "/set", url, "--verify")["sent_bytes"] == 0
    check_conformance(f"{far_bucket.url}/conformance")


@pytest.mark.parametrize("late_write", [".data", ".tables", "/journal/"])
def test_a_late_write_from_the_old_holder_does_no_harm(moto, bucket, server, fs, late_write):
    fs.mkdir("/set")
    fs.write_bytes("/set/file", b"old")
    url = f"{bucket.url}/cold"
    data_seen, held, released = threading.Event(), threading.Event(), threading.Event()

    def hold_back(request):
        if request.method == "PUT" and request.path.endswith(".data"):
            data_seen.set()
        if request.method == "PUT" and late_write in request.path and data_seen.is_set():
            moto.fault = lambda request: None
            sleeper.send_signal(signal.SIGSTOP)
            held.set()
            released.wait(60)

    moto.fault = hold_back
    sleeper = mover(server, "archive", "/set", url, "--lease=0.5")
    try:
        eventually(held.is_set)
        fs.write_bytes("/set/file", b"new")
        server.run("archive", "/set", url, "--lease=0.5")
        released.set()
        sleeper.send_signal(signal.SIGCONT)
        assert sleeper.wait(60) == 0
    finally:
        released.set()
        sleeper.kill()
    assert run("cat", f"{url}/file").stdout == "new"
    server.run("archive", "/set", url, "--verify")
