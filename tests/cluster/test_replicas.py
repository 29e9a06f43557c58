"""Replicated MNode groups and coordinators, on real etcd."""

import concurrent.futures
import contextlib
import re
import shlex
import shutil
import signal
import string
import subprocess
import threading
import time

import pytest

from tests.support.harness import REPOSITORY, eventually, fill, run, snapshot


@contextlib.contextmanager
def busy_writers(cluster):
    """Each call would fail, or leave a trace, if it were lost or made twice."""
    stop = threading.Event()

    def write(name):
        fs = cluster.connect()
        count = 0
        while not stop.is_set():
            fs.mkdir(f"/{name}-new")
            with fs.open(f"/{name}-log", "a") as log:
                log.write(f"{count}\n")
            fs.rename(f"/{name}-new", f"/{name}-{count}")
            fs.rmdir(f"/{name}-{count}")
            count += 1
        assert fs.read_bytes(f"/{name}-log").split() == [b"%d" % n for n in range(count)]

    with concurrent.futures.ThreadPoolExecutor() as pool:
        writers = [pool.submit(write, name) for name in "abc"]
        try:
            yield
        finally:
            stop.set()
        for writer in writers:
            writer.result()


def test_servers_start_in_any_order_and_stop_cleanly(new_cluster):
    cluster = new_cluster()
    cluster.add_all()
    assert "etcd at" in cluster.run("--timeout", "0.5", "ls", status=1).stderr
    cluster.etcd.start()
    eventually(lambda: "kestrelfs init" in cluster.run("--timeout", "0.5", "ls", status=1).stderr)
    cluster.init()
    tree = fill(cluster.connect())
    cluster.await_health()
    assert "3/3" in cluster.run("status").stdout

    assert {server.end(signal.SIGTERM) for server in cluster.servers} == {0}
    for server in cluster.servers[::-1]:
        server.command[-1] = f"{server.host.ip}:0"
        server.start()
    for coordinator in cluster.running("coord"):
        cluster.address = coordinator.address
        assert snapshot(cluster.connect()) == tree
    cluster.check()


def test_clients_ride_through_killed_and_frozen_primaries(cluster):
    with busy_writers(cluster):
        for role in ("mnode-0", "coord", "mnode-1"):
            victim = cluster.primary(role)
            victim.end()
            cluster.await_health()
            victim.start()
            cluster.await_health()
            frozen = cluster.primary(role)
            with cluster.paused(frozen):
                assert cluster.primary(role) is not frozen
            cluster.await_health()
    cluster.check()


def test_a_deposed_primary_resolves_nothing_that_has_changed(cluster):
    fs = cluster.connect()
    names = [f"/d/{number}" for number in range(20)]
    fs.mkdir("/d")
    fs.write_many((name, b"") for name in names)
    stale = cluster.connect()
    stale.stat_many(names)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        with cluster.paused(cluster.primary("mnode-0"), cluster.primary("coord")):
            fs.rename("/d", "/e")
            # These wait in the frozen primary's socket, and are the first thing that it sees.
            found = pool.submit(stale.stat_many, names, return_exceptions=True)
            time.sleep(0.1)
        assert {type(result) for result in found.result()} == {FileNotFoundError}


@pytest.mark.parametrize(("history", "snapshots"), [(64, 0), (0, 1)])
def test_a_lagging_replica_catches_up_while_the_group_serves(new_cluster, history, snapshots):
    cluster = new_cluster(groups=1)
    cluster.options["mnode"] = [f"--history={history}"]
    cluster.start()
    fs, primary = cluster.connect(), cluster.primary("mnode-0")
    lagging, other = (server for server in cluster.running("mnode-0") if server is not primary)
    fs.write_many((f"/doomed-{number}", b"x") for number in range(100))
    lagging.end()
    fs.remove_many(f"/doomed-{number}" for number in range(100))
    fs.write_many((f"/{number}", b"%d" % number * 500) for number in range(6000))
    sent = primary.log.read_text().count("snapshot")
    with busy_writers(cluster):
        lagging.start()
        cluster.await_health()
    assert min(primary.log.read_text().count("snapshot") - sent, 1) == snapshots

    # Only its own records are left, and a new replica copies them.
    tree = snapshot(fs)
    primary.end()
    other.end()
    cluster.add("mnode-0", other.host)
    assert cluster.primary("mnode-0") is lagging
    assert snapshot(fs) == tree
    cluster.check()


def test_without_a_majority_writes_fail_clearly_and_nothing_is_damaged(new_cluster):
    cluster = new_cluster(groups=1)
    cluster.start()
    fs = cluster.connect(timeout=3)
    tree = fill(fs)
    primary = cluster.primary("mnode-0")
    gone = [server for server in cluster.running("mnode-0") if server is not primary]
    for server in gone:
        server.end()
    eventually(lambda: "no majority" in cluster.states()["mnode-0"].get("error", ""))
    with pytest.raises(OSError, match="group 0 has no majority: it needs 2 replicas, and has 1"):
        fs.mkdir("/never")
    cluster.run("status", status=1)
    gone[0].start()
    assert snapshot(cluster.connect()) == tree
    cluster.check()


def test_without_etcd_the_cluster_serves_but_cannot_fail_over(new_cluster):
    cluster = new_cluster(groups=1, lease=1.5)
    cluster.start()
    fs = cluster.connect()
    primary = cluster.primary("mnode-0")
    cluster.etcd.end()
    with busy_writers(cluster):
        time.sleep(3)
    tree = fill(fs) and snapshot(fs)
    primary.end()
    with pytest.raises(OSError, match="gave up"):
        cluster.connect(timeout=4).stat("/")
    cluster.etcd.start()
    assert snapshot(fs) == tree


def test_an_old_copy_of_a_folder_never_leads(new_cluster, tmp_path):
    cluster = new_cluster(groups=1)
    cluster.start()
    old = cluster.primary("mnode-0")
    with cluster.paused(old):
        shutil.copytree(old.folder, tmp_path / "copy")
    fs = cluster.connect()
    tree = fill(fs)
    cluster.await_health()
    for server in cluster.running("mnode-0"):
        server.end()
    shutil.rmtree(old.folder)
    shutil.copytree(tmp_path / "copy", old.folder)
    for server in cluster.servers:
        if server.process is None:
            server.start()
    assert snapshot(fs) == tree


def test_a_replica_on_the_wrong_folder_says_which_one_it_needs(new_cluster):
    cluster = new_cluster(groups=1, replicas=1, copies=1)
    cluster.start()
    tree = fill(cluster.connect())
    right = cluster.primary("mnode-0")
    right.end()
    wrong = cluster.add("mnode-0", right.host)
    eventually(lambda: f"the folder that ran at {right.address}" in wrong.log.read_text())
    right.start()
    assert snapshot(cluster.connect()) == tree


def test_one_replica_and_one_coordinator_are_enough_if_asked_for(new_cluster):
    cluster = new_cluster(replicas=1, copies=1)
    cluster.start()
    tree = fill(cluster.connect())
    for server in cluster.servers:
        server.end()
        server.start()
    assert snapshot(cluster.connect()) == tree


def test_mistakes_are_named(cluster, serve, tmp_path):
    def refusal(*words, etcd=cluster.etcd.url):
        return run(*words, "--etcd", etcd, status=1).stderr

    cluster.init()
    assert "already has a cluster of that name, with 2 MNode" in refusal("init", "--groups=9")
    assert "needs --tls" in refusal("init", etcd="https://127.0.0.1:1")
    assert "etcd at 127.0.0.1:1" in refusal("init", "--timeout=0.2", etcd="127.0.0.1:1")
    assert "--insecure" in refusal("store", tmp_path / "new", "--listen=192.0.2.1:0")
    anywhere = "--listen=127.0.0.1:0"
    server = cluster.running("mnode-0")[0]
    assert "already in use" in refusal("mnode", server.folder, anywhere, "--group=0")
    server.end()
    assert "belongs to mnode 0" in refusal("mnode", server.folder, anywhere, "--group=1")
    assert "belongs to mnode 0" in refusal("store", server.folder, anywhere)
    lone = serve()
    assert "init --from" in lone.run("resize", "2", status=1).stderr
    lone.stop()
    assert "whole volume" in refusal("coord", lone.folder, anywhere)
    assert "another volume" in refusal("coord", lone.folder / "coord", anywhere)
    assert "start its replicas" in cluster.run("--timeout=2", "resize", "3", status=1).stderr


def test_the_systemd_units_start_a_cluster(new_cluster, tmp_path):
    etc = tmp_path / "etc"
    run("certs", etc, "--host=127.0.0.10,127.0.0.77")
    cluster = new_cluster(groups=1, replicas=1, copies=1, tls=etc)
    cluster.etcd.start()
    shutil.copy(re.search(r"/\S+\.key", cluster.init())[0], etc / "key")
    example = (REPOSITORY / "deploy/systemd/kestrelfs.default").read_text()
    example = example.replace("/etc/kestrelfs", str(etc))
    settings = dict(re.findall(r"^(\w+)=(.*)", example, re.MULTILINE))
    settings |= {"ETCD": cluster.etcd.url, "HOST": "127.0.0.77", "DATA": cluster.folder}
    with contextlib.ExitStack() as stack:
        for role in ("coord", "store", "mnode@"):
            unit = REPOSITORY / f"deploy/systemd/kestrelfs-{role}.service"
            (line,) = re.findall("^ExecStart=kestrelfs (.*)", unit.read_text(), re.MULTILINE)
            words = shlex.split(string.Template(line.replace("%i", "00")).substitute(settings))
            process = stack.enter_context(subprocess.Popen([cluster.binary, *words], stdout=-1))
            stack.callback(process.kill)
            assert process.stdout.readline().startswith(b"ready ")
        cluster.address = "127.0.0.77:7410"
        assert fill(cluster.connect()) == snapshot(cluster.connect())
