"""Counts by client, user and job, and the limits of tokens."""

import concurrent.futures
import os
import socket
import subprocess
import sys
import threading
import time

import pytest

from tests.support import raw
from tests.support.harness import eventually, run


def by_job(system, *options):
    return {row["job"]: row for row in system.report("top", "--interval=0.2", *options)["jobs"]}


@pytest.mark.parametrize("kind", ["server", "cluster"])
def test_top_counts_by_job_user_and_client(request, kind):
    system = request.getfixturevalue(kind)
    admin = system.connect()
    admin.makedirs("/data/hot")
    files = {f"/data/hot/{n}": bytes(100_000) for n in range(20)}
    admin.write_many(files)
    user = system.connect(token=system.token("--uid=1234", "--gid=1"), job="train")
    user.read_many(list(files))
    user.stat_many(list(files) * 10)

    train = by_job(system)["train"]
    assert (train["uid"], train["clients"], train["calls"], train["blobs"]) == (1234, 1, 220, 20)
    assert 2_000_000 <= train["read_bytes"] < 2_100_000
    assert train["per_second"]["calls"] == 0
    assert by_job(system)[""]["written_bytes"] >= 2_000_000

    stop = threading.Event()

    def flood():
        while not stop.wait(0.005):
            user.read_many(list(files))

    def shows_the_flood():
        view = system.report("top")
        job, client = view["jobs"][0], view["clients"][0]
        if job["job"] != "train" or not job["call_seconds"] or not view["subtrees"]:
            return False
        assert (client["host"], client["pid"]) == (socket.gethostname(), os.getpid())
        assert view["users"][0]["uid"] == 1234
        assert 0 < job["call_seconds"]["median"] <= job["call_seconds"]["p99"]
        return view["subtrees"][0]["path"] == "/data/hot"

    with concurrent.futures.ThreadPoolExecutor() as pool:
        flooding = pool.submit(flood)
        try:
            eventually(shows_the_flood)
            assert system.run("top", "--count=2", "--interval=0.1").stdout.count("SUBTREE") == 2
        finally:
            stop.set()
        flooding.result()


def test_a_job_is_named_by_the_environment_and_stays_text(server):
    def ls(**variables):
        server.run("ls", "/", env=os.environ | variables)

    ls(SLURM_JOB_ID="77")
    ls(SLURM_JOB_ID="78", KESTRELFS_JOB="mine")
    ls(KESTRELFS_JOB="a\x1b[2J\n\udcff" + "x" * 999)
    assert {job[:5] for job in by_job(server)} == {"77", "mine", "a\x1b[2J"}
    assert "\x1b" not in server.run("top", "--interval=0.05").stdout
    token = server.token("--uid=1", "--gid=1")
    refusal = server.run("top", env=os.environ | {"KESTRELFS_TOKEN": token}, status=1)
    assert "admin token" in refusal.stderr
    (result,) = raw.call(
        token, server.address, {"about": {"with_clients": True}}, service="Coordinator"
    )
    assert result.error == 1


def test_the_counts_are_bounded(server):
    code = "for n in range(1100): kestrelfs.connect(sys.argv[1], job=str(n)).stat('/')"
    subprocess.run(
        [sys.executable, "-c", f"import kestrelfs, sys\n{code}", server.address], check=True
    )
    jobs = server.report("top", "--interval=0.05", "--top=9999")["jobs"]
    assert len(jobs) <= 1025
    assert sum(job["calls"] for job in jobs) >= 1100
    assert any(job.get("others") for job in jobs)


def test_a_token_is_held_to_its_limits_and_no_call_fails(server, fs):
    files = {f"/{n}": bytes([n]) * 100_000 for n in range(40)}
    fs.write_many(files)
    token = server.token("--admin", "--max-calls=500", "--max-bytes=2M")
    assert "500 calls a second" in run("token", "show", input=token).stdout
    clients = [server.connect(token=token, job="held", timeout=20) for _ in range(2)]

    def seconds_of(work):
        start = time.monotonic()
        with concurrent.futures.ThreadPoolExecutor() as pool:
            list(pool.map(work, clients))
        return time.monotonic() - start

    # A busy machine only makes these longer.
    assert seconds_of(lambda client: client.stat_many(["/0"] * 400)) > 1.4
    assert seconds_of(lambda client: client.read_many(list(files)[:20])) > 1.6
    assert seconds_of(lambda client: client.write_bytes("/big", bytes(1 << 20))) > 0.4
    assert clients[0].read_bytes("/7") == files["/7"]
    assert by_job(server)["held"]["delayed_seconds"] > 0
