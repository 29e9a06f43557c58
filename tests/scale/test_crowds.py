"""Many clients, and more than a server takes."""

import contextlib
import errno

import pytest

from benchmarks.stress.crowd import crowd
from tests.support import raw
from tests.support.harness import BINARY, Server, eventually


def seated(server):
    fs = server.connect()
    fs.stat("/")
    return fs


def test_a_full_server_refuses_clearly_and_still_answers_admins(serve):
    server = serve("--max-clients", "5")
    clients = [seated(server) for _ in range(5)]
    with pytest.raises(OSError, match="has its 5 clients; raise its --max-clients") as refusal:
        server.connect(timeout=100).write_bytes("/refused", b"")
    assert refusal.value.errno == errno.EUSERS

    assert [node.get("error") for node in server.report("status")["mnodes"]] == [None] * 4
    clients[0].mkdir("/directory")
    clients[0].rmdir("/directory")  # The servers still reach each other.
    user = server.token("--uid", "1000", "--gid", "1000")
    assert "5 clients" in server.run("df", env={"KESTRELFS_TOKEN": user}, status=1).stderr
    clients.pop().close()
    assert seated(server).listdir("/") == []


def test_a_server_outlives_more_clients_than_it_has_descriptors_for(tmp_path):
    server = Server(tmp_path / "volume")
    command = ["prlimit", "--nofile=600", BINARY, "serve", server.folder, "--listen", "127.0.0.1:0"]
    with contextlib.ExitStack() as stack:
        stack.callback(server._launch(*command).kill)
        server.connect().write_bytes("/file", b"x")
        with crowd(server.address, 900) as clients:
            refused, _ = clients.run("arrive", "/file")
            assert 300 < refused < 900
            server.run("status")
        assert server.connect().read_bytes("/file") == b"x"


def test_a_crowd_is_told_to_report_less_often(server, serve):
    def interval(of, clients):
        holds = [
            {"hold": {"client": number, "inode_ids": [5], "generations": [0]}}
            for number in range(1, clients + 1)
        ]
        results = raw.call(of.token("--admin"), raw.cluster_map(of).groups[0].primary, *holds)
        return results[-1].hold_ms

    usual = serve()
    assert [interval(usual, count) for count in (10, 2000, 4000)] == [1000, 4000, 7000]
    assert interval(server, 4000) == 1000  # Its reclaim delay allows no more.


def test_a_quiet_client_keeps_its_removed_file_across_a_restart(serve):
    server = serve("--reclaim-delay", "6")
    fs = server.connect()
    content = bytes(range(256)) * 200
    fs.write_many({"/held": content, "/dropped": content})
    holds = [
        {"hold": {"client": number, "inode_ids": [1], "generations": [0]}}
        for number in range(1, 2000)
    ]
    for group in raw.cluster_map(server).groups:
        raw.call(server.token("--admin"), group.primary, *holds)
    with fs.open("/held", "rb", buffering=0) as held:
        server.connect().remove_many(["/held", "/dropped"])
        server.restart()
        eventually(lambda: server.counter("pending_reclaim") == 1)
        assert held.read() == content
