"""A data node's disks, and what evens out data nodes and primaries."""

import collections
import random
import shutil
import signal

import pytest

from benchmarks.systems.cluster import Host
from tests.support.harness import Server, eventually, run
from tests.support.nodes import Load


def write_some(fs, top, count=120, size=50_000):
    fs.mkdir(top)
    files = {f"{top}/{n}": random.Random(f"{top}{n}").randbytes(size) for n in range(count)}
    for path, content in files.items():
        fs.write_bytes(path, content)
    return files


def assert_reads(fs, files):
    assert fs.read_many(list(files)) == list(files.values())


def bytes_on(disk):
    return sum(path.stat().st_size for path in disk.glob("segments/*"))


def stores(cluster):
    return cluster.status()["stores"]


def test_a_failed_disk_is_taken_out_and_only_its_blobs_are_copied(new_cluster, tmp_path):
    cluster = new_cluster(groups=1)
    disks = [tmp_path / name for name in "abc"]
    cluster.etcd.start()
    cluster.init()
    cluster.options["store"] = [f"--disk={disk}" for disk in disks]
    node = cluster.add("store", cluster.hosts[0])
    cluster.options["store"] = []
    others = [cluster.add("store", host) for host in cluster.hosts[1:]]
    cluster.add_group("coord")
    cluster.add_group("mnode-0")
    fs = cluster.connect()
    files = write_some(fs, "/old")
    sizes = [bytes_on(disk) for disk in disks]
    assert min(sizes) > sum(sizes) / 4
    assert bytes_on(node.folder) == 0

    disks[0].rename(tmp_path / "unplugged")
    assert_reads(fs, files)
    eventually(lambda: "failed disk" in cluster.status()["health"])
    assert [disk["state"] for disk in stores(cluster)[0]["disks"]] == ["failed", "up", "up"]
    eventually(lambda: stores(cluster)[0]["damaged_blobs"] == 0)
    assert bytes_on(disks[1]) + bytes_on(disks[2]) == sum(sizes)
    cluster.check()

    node.end(signal.SIGTERM)
    disks[0].mkdir()
    (disks[0] / "new-disk").touch()
    node.start()
    files |= write_some(fs, "/new", 30)
    assert bytes_on(disks[0]) > 0
    eventually(
        lambda: (
            cluster.status()["health"] == "healthy" and cluster.report("fsck", status=None)["clean"]
        )
    )
    for other in others:
        other.end()
    assert_reads(fs, files)


def test_a_disk_that_was_away_loses_nothing(serve, tmp_path):
    server = serve("--disk", tmp_path / "a", "--disk", tmp_path / "b")
    files = write_some(server.connect(), "/d", 20)
    server.stop()
    (tmp_path / "a").rename(tmp_path / "away")
    (tmp_path / "a").mkdir()  # A bare mount point.
    server.start()
    found = server.connect().read_many(list(files), return_exceptions=True)
    assert 0 < sum(isinstance(one, OSError) for one in found) < len(files)
    files |= write_some(server.connect(), "/e", 20)
    server.stop()
    (tmp_path / "a").rmdir()
    (tmp_path / "away").rename(tmp_path / "a")
    assert_reads(server.start().connect(), files)
    server.check()

    stranger = run(
        "serve", tmp_path / "v", "--listen=127.0.0.1:0", "--disk", tmp_path / "b", status=1
    )
    assert "another volume" in stranger.stderr
    server.stop()
    shutil.copytree(tmp_path / "b", tmp_path / "twin")
    words = [server.folder, "--listen=127.0.0.1:0", *server.options, "--disk", tmp_path / "twin"]
    assert "copy of another" in run("serve", *words, status=1).stderr


def test_a_new_disk_gets_old_data(tmp_path):
    server, files = Server(tmp_path / "volume"), {}
    try:
        for number in range(4):  # Each start begins a segment.
            files |= write_some(server.restart().connect(), f"/{number}", 10)
        server.options = ("--disk", tmp_path / "new")
        server.restart()
        eventually(lambda: bytes_on(tmp_path / "new") >= 500_000)
        assert_reads(server.connect(), files)
        server.check()
    finally:
        server.kill()


@pytest.mark.parametrize("copies", [1, 3])
def test_a_new_data_node_gets_its_share(new_cluster, copies):
    cluster = new_cluster(replicas=1, copies=copies)
    cluster.options["mnode"] = ["--reclaim-delay=2"]
    cluster.start()
    fs = cluster.connect()
    files = write_some(fs, "/old", 400, 20_000)
    fs.clone("/old/0", "/clone")
    readers = [fs.open(path, "rb") for path in list(files)[:40]]
    cluster.run("spread", "--rate=0")
    cluster.add("store", Host("127.0.0.14"))
    eventually(lambda: len(stores(cluster)) == 4 and cluster.status()["spreading"])
    assert "paused" in cluster.run("status").stdout
    assert stores(cluster)[3]["blobs"] == 0

    cluster.run("spread", "--rate=2M")
    assert 70 * copies < stores(cluster)[3]["blobs"] < 130 * copies
    eventually(lambda: sum(store["blobs"] for store in stores(cluster)) <= 400 * copies + 40)
    assert [reader.read() for reader in readers] == list(files.values())[:40]
    for reader in readers:
        reader.close()
    eventually(lambda: sum(store["blobs"] for store in stores(cluster)) <= 400 * copies + 10)
    assert_reads(fs, files | {"/clone": files["/old/0"]})
    cluster.check()


def test_primaries_spread_out_again(new_cluster):
    cluster = new_cluster(groups=3)
    cluster.options["coord"] = ["--settle-time=1"]
    cluster.start()

    def most_on_one_host():
        primaries = [node["primary"] for node in (cluster.status() or {}).get("mnodes", ())]
        hosts = collections.Counter(address.partition(":")[0] for address in primaries)
        return max(hosts.values(), default=3)

    with Load(cluster.connect()) as load:
        gone = [server for server in cluster.servers if server.host is cluster.hosts[0]]
        for server in gone:
            server.end()
        cluster.await_health()
        assert most_on_one_host() >= 2
        for server in gone:
            server.start()
        eventually(lambda: most_on_one_host() == 1, 120)
        load.go_on()


def test_fsck_does_not_call_an_outage_damage(new_cluster):
    cluster = new_cluster(groups=1, replicas=1, copies=1)
    cluster.start()
    write_some(cluster.connect(), "/d", 12)
    cluster.running("store")[0].end()
    for state in ("down", "lost"):
        eventually(lambda state=state: stores(cluster)[0]["state"] in (state, "lost"))
        done = cluster.run("fsck", status=1)
        assert "damaged" not in done.stdout + done.stderr
        assert "incomplete" in done.stdout
