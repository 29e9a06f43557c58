"""Backups across failovers, in buckets, and of the metadata of a volume in a bucket."""

import random
import re
import shutil
import subprocess

import pytest

from tests.support.harness import BINARY, Server, eventually, fill, run, snapshot, together
from tests.support.versions import state


def make_many(fs, top, count, size):
    fs.mkdir(top)
    files = {f"{top}/{n}": random.Random(f"{top}{n}").randbytes(size) for n in range(count)}
    fs.write_many(files)
    return files


def test_a_backup_goes_on_across_a_failover(cluster, serve, tmp_path):
    fs = cluster.connect()
    make_many(fs, "/tiny", 3000, 3000)
    make_many(fs, "/large", 100, 50_000)
    tree = snapshot(fs)
    command = [BINARY, "--addr", cluster.address, "backup", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as backup:
        start = backup.stdout.read(100)  # It now waits for the pipe, with most pages unread.
        fs.rmtree("/large")
        for role in ("mnode-0", "mnode-1", "coord"):
            cluster.primary(role).end()
        fs.write_bytes("/later", b"")
        (tmp_path / "backup").write_bytes(start + backup.stdout.read())
    assert backup.returncode == 0
    empty = serve()
    empty.run("restore", tmp_path / "backup")
    assert snapshot(empty.connect()) == tree


def test_pins_and_exceptions_come_back(server, fs, serve, tmp_path):
    fill(fs)
    server.run("pin", "/filled/1", "--group=3")
    server.run("exception", "add", "0")
    server.run("exception", "add", "100000", "--group=1")
    fs.mkdir("/filled/1/later")
    fs.write_many({f"/filled/1/later/{n}": b"x" for n in range(9)})
    server.run("backup", tmp_path / "backup")
    for mnodes in (4, 2):
        other = serve(f"--mnodes={mnodes}")
        other.run("restore", tmp_path / "backup")
        status = other.report("status")
        assert [(pin["path"], pin["group"]) for pin in status["pins"]] == [
            ("/filled/1", 3 % mnodes)
        ]
        assert status["exceptions"] == server.report("status")["exceptions"]
        assert snapshot(other.connect()) == snapshot(fs)
        other.check()


def test_a_second_backup_in_a_bucket_writes_only_what_has_changed(bucket, server, fs, serve):
    url = f"{bucket.url}/safe"
    make_many(fs, "/large", 300, 60_000)
    make_many(fs, "/tiny", 2000, 2000)
    fs.clone("/large/0", "/clone")
    first_tree = snapshot(fs)
    assert server.report("backup", url)["number"] == 1
    first = sum(bucket.sizes().values())
    assert first > 22_000_000

    top = fs.snapshot("/large", "before")
    fs.write_bytes("/large/7", bytes(60_000))
    fs.write_bytes("/tiny/7", b"changed")
    fs.rename("/large/8", "/renamed")
    fs.remove("/large/9")
    second = server.report("backup", url)
    assert sum(bucket.sizes().values()) - first == pytest.approx(second["written_bytes"], abs=99)
    assert second["written_bytes"] < first / 25

    assert len(run("backup", "--list", url).stdout.splitlines()) == 3
    old, new = serve(), serve()
    old.run("restore", url, "--number=1")
    assert snapshot(old.connect()) == first_tree
    new.run("restore", url)
    assert snapshot(new.connect()) == snapshot(fs)
    assert state(new.connect(), top) == state(fs, top)
    new.check()

    fs.delete_snapshot("before")
    fs.rmtree("/large")
    eventually(
        lambda: server.run("backup", url, "--keep=1") and sum(bucket.sizes().values()) < first / 3
    )
    assert "has no backup 1" in run("restore", url, "--dry-run", "--number=1", status=1).stderr
    run("restore", url, "--dry-run")


def test_damage_in_a_bucket_is_named_and_the_next_backup_is_whole(server, fs, tmp_path):
    url = f"file://{tmp_path}/safe"
    (tmp_path / "safe").mkdir()
    make_many(fs, "/d", 20, 50_000)
    together(*[lambda: server.run("backup", url)] * 2)
    assert len(list((tmp_path / "safe/backups").glob("0*"))) == 2
    packs = [
        path
        for path in (tmp_path / "safe/backup-packs").glob("0*")
        if path.stat().st_size > 500_000
    ]
    for pack in packs:
        pack.write_bytes(bytes(pack.stat().st_size))
    assert "is damaged" in run("restore", url, "--dry-run", status=1).stderr
    for pack in packs:
        pack.unlink()
    server.run("backup", url)
    run("restore", url, "--dry-run")
    newest = max((tmp_path / "safe/backups").glob("0*"))
    newest.write_bytes(b"KFSBKSET\0\0\0\2" + newest.read_bytes()[12:])
    assert "upgrade KestrelFS" in run("restore", url, "--dry-run", status=1).stderr


def await_backup(system):
    """Waits for one that has begun after this call."""
    for _ in range(2):
        last = system.report("status")["last_backup_ns"]
        eventually(lambda last=last: system.report("status")["last_backup_ns"] != last)


def test_the_bucket_alone_brings_a_volume_back(bucket, serve, tmp_path):
    storage = f"--storage={bucket.url}/volume"
    fresh = ["serve", tmp_path / "none", "--listen=127.0.0.1:0", storage, "--recover"]
    assert "no volume's metadata" in run(*fresh, status=1).stderr
    assert "in a bucket" in serve().run("backup", "--every=1h", status=1).stderr
    server = serve(storage, "--reclaim-delay=2")
    fs = server.connect()
    fill(fs)
    top = fs.snapshot("/filled", "v1")
    fs.clone("/filled/1", "/clone")
    fs.write_bytes("/filled/0/100000", bytes(70_000))
    server.run("backup", "--every=1h")
    eventually(lambda: server.report("status")["last_backup_ns"])
    tree, version = snapshot(fs), state(fs, top)

    # What is deleted since must stay in the bucket, whatever reclaims and sweeps meanwhile.
    fs.remove("/filled/0/100000")
    eventually(lambda: server.report("gc", "--grace=3s")["young_blobs"] == 0)
    server.kill()
    shutil.rmtree(server.folder)

    back = Server(
        tmp_path / "back", storage, "--recover", "--mnodes=2", "--reclaim-delay=2"
    ).start()
    try:
        assert (snapshot(back.connect()), state(back.connect(), top)) == (tree, version)
        back.check()
        assert back.report("status")["backup_every_seconds"] == 3600
        back.connect().write_bytes("/since", bytes(9000))
        assert back.restart().connect().read_bytes("/since") == bytes(9000)
        back.connect().remove("/since")
        back.run("backup", "--every=1s")
        eventually(lambda: back.counter("pending_reclaim") == 0)
        back.run("backup", "--off")
        eventually(lambda: sum(bool(re.search("/backups/", key)) for key in bucket.sizes()) == 1)
    finally:
        back.kill()


def test_the_bucket_alone_brings_a_cluster_back(bucket, nodes):
    storage = f"--storage={bucket.url}/volume"
    nodes.create(storage, "--groups=1")
    machines = [nodes.start(number) for number in range(3)]
    fs = nodes.connect()
    nodes.await_health()
    nodes.run("backup", "--every=1s")
    primary = nodes.status()["coordinator"]["primary"]
    next(node for node in machines if primary.startswith(node.ip)).end()
    tree = fill(fs)
    eventually(lambda: "unavailable" not in nodes.status().get("health", "unavailable"))
    await_backup(nodes)
    nodes.stop()
    for node in machines:
        shutil.rmtree(node.folder)
    nodes.file.unlink()

    nodes.hosts = nodes.hosts[3:]
    nodes.create(storage, "--recover", count=1)
    nodes.start(0)
    nodes.await_health()
    assert snapshot(nodes.connect()) == tree
    nodes.check()
