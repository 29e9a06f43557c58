"""`kestrelfs cluster` and `kestrelfs node`."""

import concurrent.futures
import contextlib
import fcntl
import json
import os
import pathlib
import re
import shlex
import shutil
import signal
import socket
import string
import subprocess
import sys

import pytest

import kestrelfs
from tests.support.harness import BINARY, REPOSITORY, eventually, fill, run, snapshot
from tests.support.nodes import Load


def hosts_of(replicas):
    return sorted(one["addr"].partition(":")[0] for one in replicas if one["in_sync"])


def test_a_node_runs_its_roles_restarts_them_and_stops_cleanly(nodes):
    nodes.create("--groups=2")
    assert nodes.file.stat().st_mode & 0o777 == 0o600
    machines = [nodes.start(number) for number in range(3)]
    fs = nodes.connect()
    tree = fill(fs)
    nodes.await_health()
    status = nodes.status()
    for group in [status["coordinator"], *status["mnodes"]]:
        assert hosts_of(group["replicas"]) == [node.ip for node in machines]
        assert {one["version"] for one in group["replicas"]} == {kestrelfs.__version__}
    assert sorted(store["addr"] for store in status["stores"]) == [f"{n.ip}:7411" for n in machines]
    assert json.loads(run("token", "show", "--json", input=nodes.token("--admin")).stdout)["tls"]

    before = machines[0].children()
    assert set(before) == {"etcd", "coord", "store", "mnode-0", "mnode-1"}
    assert {os.getpgid(pid) for pid in before.values()} == {os.getpgid(machines[0].process.pid)}
    for pid in before.values():
        os.kill(pid, signal.SIGKILL)
    assert snapshot(fs) == tree
    eventually(lambda: machines[0].log.read_text().count(" again\n") >= len(before))
    nodes.await_health()

    children = [pid for node in machines for pid in node.children().values()]
    assert [node.end(signal.SIGTERM) for node in machines] == [0, 0, 0]
    assert not any(pathlib.Path(f"/proc/{pid}").exists() for pid in children)
    for node in reversed(machines):
        node.start()
    assert snapshot(nodes.connect()) == tree

    nodes.await_health()
    machines[1].end()
    shutil.rmtree(machines[1].folder)
    machines[1].start()
    assert "is empty" in machines[1].log.read_text()
    eventually(lambda: "kestrelfs drain" in machines[1].log.read_text())
    eventually(lambda: len(nodes.status()["stores"]) == 4)
    nodes.run("drain", re.search(r"kestrelfs drain (\d)", machines[1].log.read_text())[1])
    nodes.await_health()
    eventually(lambda: (machines[1].folder / "etcd/member/wal").exists())
    machines[0].end()  # The other two must be etcd's majority.
    fs.rename("/filled", "/moved")
    assert len(json.loads(nodes.manage("show", "--json").stdout)["machines"]) == 3


@pytest.mark.parametrize("held", [7410, 7415, 7420, "mnode-0"])
def test_a_node_waits_for_what_the_roles_of_a_killed_one_still_hold(nodes, held):
    nodes.create("--groups=1", count=1)
    node = nodes.start(0)
    nodes.connect().write_bytes("/file", b"kept")
    node.end()
    with concurrent.futures.ThreadPoolExecutor() as pool:
        with contextlib.ExitStack() as holder:
            if isinstance(held, int):
                holder.enter_context(socket.create_server((node.ip, held)))
            else:
                holder.callback(os.close, lock := os.open(node.folder / held, os.O_RDONLY))
                fcntl.flock(lock, fcntl.LOCK_EX)
            started = pool.submit(node.start)
            eventually(lambda: re.search(f"earlier server to end.*{held}", node.log.read_text()))
        started.result()
    assert nodes.connect().read_bytes("/file") == b"kept"


def test_machines_come_and_go_under_load(nodes):
    nodes.create("--groups=2", "--rebuild-delay=3")
    first, second, third = (nodes.start(number, "--reclaim-delay=2") for number in range(3))
    with Load(nodes.connect()) as load:
        assert "add one first" in nodes.manage("remove", first.ip, status=1).stderr
        nodes.manage("add", nodes.hosts[3].ip)
        fourth = nodes.start(3, "--reclaim-delay=2")
        assert kestrelfs.connect(f"{fourth.ip}:7410").listdir("/") == ["load"]
        eventually(lambda: len(nodes.status()["stores"]) == 4)
        nodes.manage("remove", first.ip)
        assert first.process.wait(60) == 0
        first.end()
        assert first.ip not in nodes.file.read_text()
        load.go_on()

        second.end()
        nodes.manage("add", nodes.hosts[4].ip)
        fifth = nodes.start(4, "--reclaim-delay=2")
        assert fifth.ip in nodes.manage("show").stdout
        eventually(lambda: len(nodes.status().get("stores", ())) == 4)
        nodes.manage("remove", second.ip)
        for groups in (3, 1):
            nodes.manage("resize", f"--groups={groups}")
            assert len(nodes.status()["mnodes"]) == groups
        eventually(lambda: set(fifth.children()) == {"etcd", "coord", "store", "mnode-0"})
        nodes.await_health()
        status = nodes.status()
        for group in [status["coordinator"], *status["mnodes"]]:
            assert hosts_of(group["replicas"]) == [third.ip, fourth.ip, fifth.ip]
        third.end()  # The last founder.
        load.go_on()


def test_mistakes_are_named(nodes, tmp_path, serve):
    def refusal(*words, status=1, **options):
        return run(*words, status=status, **options).stderr

    def node(folder, ip, file=nodes.file, **options):
        return refusal("node", folder, "--cluster-file", file, "--host", ip, **options)

    create = ["cluster", "create", tmp_path / "other.json", "--hosts"]
    assert "twice" in refusal(*create, "127.0.0.1,127.0.0.1", status=2)
    assert "without a port" in refusal(*create, "127.0.0.1:7410", status=2)
    assert "machine of its own" in refusal(*create, "127.0.0.1", "--replicas=3")
    nodes.create(count=1)
    text = nodes.file.read_text()
    assert "exists" in refusal("cluster", "create", nodes.file, "--hosts=127.0.0.1")
    assert nodes.file.read_text() == text

    ip = nodes.hosts[0].ip
    assert "cluster add" in node(tmp_path / "a", nodes.hosts[1].ip)
    assert "no etcd on PATH" in node(tmp_path / "a", ip, env={"PATH": str(tmp_path)})
    for bad, cause in [
        (text[:-20], "cut short"),
        (text.replace('"kestrelfs_cluster": 1', '"kestrelfs_cluster": 2'), "upgrade KestrelFS"),
        (text.replace('"groups": 3', '"groups": 0'), "'groups'"),
    ]:
        (tmp_path / "bad.json").write_text(bad)
        assert cause in (said := node(tmp_path / "a", ip, tmp_path / "bad.json"))
        assert "kfskey" not in said
    volume = serve()
    volume.stop()
    assert "kestrelfs serve" in node(volume.folder, ip)

    alone = nodes.start(0)
    nodes.connect().write_bytes("/file", bytes(9000))
    assert "in use" in node(tmp_path / "b", ip)
    alone.end(signal.SIGTERM)
    run(*create, ip)
    assert "another cluster" in node(alone.folder, ip, tmp_path / "other.json")
    assert "no whole volume" in refusal("serve", alone.folder, "--listen=127.0.0.1:0")
    words = ["node", alone.folder, "--cluster-file", nodes.file, "--host", ip]
    assert "--cache" in refusal(*words, "--cache=much")


def test_the_systemd_unit_starts_a_node(nodes, tmp_path):
    nodes.create("--insecure", count=1)
    unit = (REPOSITORY / "deploy/systemd/kestrelfs-node.service").read_text()
    (line,) = re.findall("^ExecStart=kestrelfs (.*)", unit, re.MULTILINE)
    line = line.replace("/etc/kestrelfs", str(tmp_path))
    settings = {"HOST": nodes.hosts[0].ip, "DATA": tmp_path / "data", "OPTIONS": "--cache 1G"}
    words = shlex.split(string.Template(line).substitute(settings))
    with subprocess.Popen([BINARY, *words], stdout=subprocess.PIPE, text=True) as process:
        try:
            fs = kestrelfs.connect(process.stdout.readline().removeprefix("ready ").strip())
            assert fill(fs) == snapshot(fs)
        finally:
            process.terminate()
    assert process.returncode == 0


@pytest.mark.debian
def test_the_guide_works_in_three_network_namespaces(tmp_path):
    script = REPOSITORY / "tests/operating/guide_run.py"
    environment = os.environ | {"PYTHONPATH": str(REPOSITORY)}
    command = ["unshare", "--net", sys.executable, script, tmp_path]
    report = json.loads(subprocess.check_output(command, env=environment))
    assert report == {"commands": 5, "epochs": [600] * 3}
