"""An upgrade from the first release, whose build `./dev upgrade` makes."""

import base64
import json
import os
import pathlib
import signal
import subprocess
import urllib.request

import pytest

import kestrelfs
from benchmarks.systems.cluster import Host
from tests.support.harness import BINARY, REPOSITORY, eventually, fill, run, snapshot
from tests.support.nodes import Load

RELEASED = pathlib.Path(
    os.environ.get("KESTRELFS_RELEASED", REPOSITORY / ".build/released/kestrelfs")
)


def etcd(cluster, verb, **fields):
    body = {name: base64.b64encode(os.fsencode(value)).decode() for name, value in fields.items()}
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"{cluster.etcd.url}/v3/kv/{verb}", json.dumps(body).encode()) as reply:
        return json.load(reply)


def versions(cluster):
    status = cluster.status()
    replicas = [
        one for group in [status["coordinator"], *status["mnodes"]] for one in group["replicas"]
    ]
    return {one["addr"]: one["version"] for one in replicas + status["stores"]}


def switch(cluster, host, binary, stop):
    for server in (own := [server for server in cluster.servers if server.host is host]):
        server.end(stop)
    for server in own:
        server.command[0] = binary
        server.start()
    cluster.await_health()
    eventually(lambda: cluster.status()["health"] == "healthy")


class OldClients:
    """The first release's command, in the part of a FileSystem that Load uses."""

    def __init__(self, cluster, folder, token):
        self.words = [RELEASED, "--addr", cluster.address]
        self.scratch = folder / "scratch"
        self.environment = os.environ | {"KESTRELFS_TOKEN": token}

    def _run(self, *words):
        done = subprocess.run(
            [*self.words, *words], capture_output=True, env=self.environment, check=False
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def mkdir(self, path):
        self._run("mkdir", path)

    def rename(self, old, new):
        self._run("mv", old, new)

    def remove(self, path):
        self._run("rm", path)

    def write_many(self, files):
        for path, content in files.items():
            self.scratch.write_bytes(content)
            self._run("cp", f"local:{self.scratch}", path)

    def read_many(self, paths):
        return [self._run("cat", path) for path in paths]


@pytest.mark.upgrade
def test_a_released_cluster_upgrades_under_load_and_can_go_back_until_then(new_cluster, tmp_path):
    cluster = new_cluster(lease=1.5, rebuild_delay=30)
    cluster.binary = RELEASED
    cluster.options = {"coord": [], "mnode": ["--reclaim-delay=2"], "store": []}
    cluster.start()
    fs = cluster.connect()
    tree = fill(fs)
    assert set(versions(cluster).values()) == {"0.1.0"}
    old = OldClients(cluster, tmp_path, cluster.token("--uid=0", "--gid=0"))
    with Load(fs, "/new") as new_load, Load(old, "/old") as old_load:

        def roll(binary, stop, hosts=cluster.hosts):
            for host in hosts:
                switch(cluster, host, binary, stop)
                new_load.go_on()
                old_load.go_on()

        roll(BINARY, signal.SIGTERM, cluster.hosts[:2])
        assert set(versions(cluster).values()) == {"0.1.0", kestrelfs.__version__}
        cluster.run("upgrade", status=1)
        roll(BINARY, signal.SIGTERM, cluster.hosts[2:])
        assert cluster.status()["upgradable"]
        assert "kestrelfs upgrade" in cluster.run("snapshot", "create", "/", "v", status=1).stderr
        # More than one half of a commit log holds.
        fs.mkdir("/pages")
        for first in range(0, 6000, 200):
            fs.write_many(
                {f"/pages/{n}": bytes([n % 251]) * 4096 for n in range(first, first + 200)}
            )
        pages = snapshot(fs, "/pages")

        roll(RELEASED, signal.SIGKILL)
        assert set(versions(cluster).values()) == {"0.1.0"}
        assert snapshot(fs, "/pages") == pages
        subprocess.run([RELEASED, "--addr", cluster.address, "fsck"], check=True)

        roll(BINARY, signal.SIGKILL)
        cluster.run("upgrade")
        assert not cluster.status()["upgradable"]
        top = fs.snapshot("/filled", "v")
        assert len(snapshot(fs, top)) == len(tree) - 1
        cluster.binary = BINARY
        cluster.add("store", Host("127.0.0.14"))
        eventually(
            lambda: (
                cluster.status()["stores"][-1]["blobs"] > 100 or not cluster.status()["spreading"]
            )
        )
        old_load.go_on()
    cluster.check()
    for role in ("mnode-0", "store", "coord"):
        server = cluster.running(role)[0]
        server.end()
        late = subprocess.run(
            [RELEASED, *server.command[1:]], capture_output=True, timeout=60, check=False
        )
        assert b"upgrade KestrelFS" in late.stderr


def test_a_server_of_this_release_keeps_to_the_first_format_until_the_upgrade(
    new_cluster, tmp_path
):
    cluster = new_cluster(groups=1)
    cluster.etcd.start()
    cluster.init()
    # As the first release's init leaves it: the settings begin with their format.
    key = "/kestrelfs/default/settings"
    settings = etcd(cluster, "range", key=key)["kvs"][0]["value"]
    etcd(cluster, "put", key=key, value=b"\x08\x01" + base64.b64decode(settings)[2:])
    cluster.add_all()
    cluster.await_health()
    fs = cluster.connect()
    tree = fill(fs)
    assert "until 'kestrelfs upgrade'" in cluster.run("status").stdout
    for words in (
        ["snapshot", "create", "/", "v"],
        ["spread"],
        ["rebalance", "--auto=cost"],
        ["token", "create", "--admin", "--max-calls=9"],
    ):
        assert "kestrelfs upgrade" in cluster.run(*words, status=1).stderr
    words = ["store", tmp_path / "s", "--etcd", cluster.etcd.url, "--listen=127.0.0.14:0"]
    assert "kestrelfs upgrade" in run(*words, "--disk", tmp_path / "disk", status=1).stderr

    (store := cluster.running("store")[0]).end()
    assert f"{store.address} does not answer" in cluster.run("upgrade", status=1).stderr
    store.start()
    cluster.run("upgrade")
    assert len(snapshot(fs, fs.snapshot("/filled", "v"))) == len(tree) - 1
    assert base64.b64decode(etcd(cluster, "range", key=key)["kvs"][0]["value"])[:2] == b"\x08\x02"
