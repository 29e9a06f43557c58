"""The command line, apart from `import`."""

import json
import os
import random
import signal
import socket

import pytest

from tests.support.harness import run, snapshot


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        ["frobnicate"],
        ["cat"],
        ["mv", "/only"],
        ["ls", "--nope"],
        ["import"],
        ["serve", "a", "b"],
        ["serve", "a", "--mnodes", "0"],
        ["ls", "--addr", "no-port"],
    ],
)
def test_wrong_usage_exits_with_2(arguments, tmp_path):
    assert run(*arguments, status=2, cwd=tmp_path).stderr
    assert os.listdir(tmp_path) == []


def test_numbers_are_decimal(server, fs):
    token = server.token("--uid", "01000", "--gid", "0100", "--groups", "08,010")
    shown = json.loads(run("token", "show", "--json", input=token).stdout)
    assert (shown["uid"], shown["gid"], shown["groups"]) == (1000, 100, [8, 10])
    fs.mkdir("/010")
    server.run("quota", "set", "/010", "--bytes", "010K", "--files", "010")
    fs.write_many({f"/010/{number}": bytes(1024) for number in range(9)})


def test_an_unreachable_server_is_named(server):
    server.kill()
    environment = os.environ | {"KESTRELFS_ADDR": server.address}
    assert server.address in run("ls", "/", status=1, env=environment).stderr


def test_serve_refuses_a_busy_folder_a_busy_port_and_the_network(server, tmp_path):
    def refusal(folder, listen, *options):
        return run("serve", folder, "--listen", listen, *options, status=1).stderr

    assert "already in use by another" in refusal(server.folder, "127.0.0.1:0")
    assert "Address already in use" in refusal(tmp_path / "second", server.address)
    assert "loopback" in refusal(tmp_path / "third", "0.0.0.0:0")
    server.check()
    server.kill()
    assert "4 MNodes" in refusal(server.folder, "127.0.0.1:0", "--mnodes", "2")
    (tmp_path / "file").touch()
    assert "file" in refusal(tmp_path / "file", "127.0.0.1:0")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_serve_stops_cleanly_with_clients_connected(server, fs, number):
    fs.write_bytes("/f", bytes(9000))
    fs.rename("/f", "/g")
    server.process.send_signal(number)
    assert server.process.wait(30) == 0
    assert server.kill() == ""
    server.start()
    assert fs.read_bytes("/g") == bytes(9000)


def test_garbage_on_any_port_harms_nothing(server, fs):
    status = server.report("status")
    for address in (server.address, status["mnodes"][0]["primary"], status["stores"][0]["addr"]):
        host, port = address.split(":")
        with socket.create_connection((host, int(port))) as connection:
            connection.sendall(random.Random(0).randbytes(1000))
    fs.write_bytes("/f", bytes(9000))
    server.check()


def test_file_commands(server, fs, tmp_path):
    data = random.Random(0).randbytes(9_000_000)
    (tmp_path / "model").write_bytes(data)
    server.run("mkdir", "-p", "/a/b", "/a/b")
    server.run("cp", f"local:{tmp_path}/model", "/a/b")
    fs.symlink("b", "/a/link")
    server.run("cp", "-r", "/a", "/copy")
    server.run("mv", "/copy/b/model", "/copy/renamed")
    server.run("mv", "/copy/renamed", "/a")
    assert server.run("cat", "/a/renamed", "/a/link/model", text=False).stdout == data * 2
    assert server.run("ls", "/a").stdout == "b\nlink\nrenamed\n"
    assert sorted(server.run("ls", "-R", "/copy").stdout.split()) == ["/copy/b", "/copy/link"]
    assert server.run("ls", "-l", "/copy").stdout.endswith("link -> b\n")
    server.run("cp", "/a/renamed", f"local:{tmp_path}")
    assert (tmp_path / "renamed").read_bytes() == data

    assert server.report("du", "/a") == {"path": "/a", "bytes": 18e6, "files": 2, "directories": 2}
    assert server.report("stat", "/a/renamed")["size"] == len(data)
    assert server.report("stat", "/a/link")["target"] == "b"
    assert [entry["type"] for entry in server.report("ls", "/copy")] == ["directory", "symlink"]
    assert server.report("df")["inodes"] == 9
    for command in ("df", "du", "status", "fsck"):
        assert server.run(command).stdout

    assert "use -r" in server.run("rm", "/a", status=1).stderr
    server.run("rm", "-rf", "/a", "/copy", "/never-was")
    assert fs.listdir("/") == []


def test_a_failure_names_its_path_and_the_rest_goes_on(server, fs):
    fs.write_bytes("/there", b"x")
    done = server.run("cat", "/gone\x1b[2J", "/there", status=1)
    assert done.stderr == "kestrelfs: '/gone\\x1b[2J': No such file or directory\n"
    assert done.stdout == "x"


def test_commands_do_not_destroy_data(server, fs):
    fs.makedirs("/x/sub")
    fs.makedirs("/y")
    fs.write_many({"/a": b"a", "/b": b"b", "/[a,b]": b"", "/x/f": b"x", "/y/f": b"y"})
    fs.symlink("/a", "/link")
    server.run("rm", "[a,b]")
    server.run("cp", "/a", "/a")
    assert "same file" in server.run("mv", "/link", "/a", status=1).stderr
    assert "into itself" in server.run("cp", "-r", "/x", "/x/sub", status=1).stderr
    assert "root" in server.run("rm", "-r", "/", status=1).stderr
    server.run("mv", "/x/f", "/y/f", "/", status=1)
    files = {path: content for path, content in snapshot(fs).items() if content is not None}
    assert files == {"/a": b"a", "/b": b"b", "/link": b"a", "/f": b"x", "/y/f": b"y"}


def test_odd_names_stay_names(server, fs):
    fs.write_many({b'/"\\\xff': b"", "/status": b"1", "/-n": b"2"})
    assert server.report("ls")[0]["name_hex"] == b'"\\\xff'.hex()
    assert server.run("ls", text=False).stdout == b'"\\\xff\n-n\nstatus\n'
    assert server.run("cat", "status", "--", "-n").stdout == "12"


def test_status_has_the_promised_fields(server):
    status = server.report("status")
    assert [node["group"] for node in status["mnodes"]] == [0, 1, 2, 3]
    promised = {"primary", "inodes", "ops", "messages", "forwarded", "busy_seconds"}
    assert status["mnodes"][0].keys() >= promised
    assert status["stores"][0].keys() >= {"addr", "used_bytes"}
    assert "no MNode group 4" in server.run("exception", "add", "n", "--group=4", status=1).stderr
    assert "not a file name" in server.run("exception", "add", "a/b", status=1).stderr
    assert server.report("status")["exceptions"] == []


def test_du_counts_each_file_once_in_wide_and_linked_trees(server, fs):
    fs.makedirs("/t/wide/zz")
    fs.write_many((f"/t/wide/{number}", b"abc") for number in range(40_000))
    fs.write_bytes("/t/wide/zz/f", bytes(5000))
    fs.link("/t/wide/zz/f", "/t/twin")
    fs.symlink("/t/wide", "/t/link")
    fs.rename("/t/wide/0", "/outside")
    fs.truncate("/t/wide/1", 103)
    expected = {"bytes": 39_999 * 3 + 100 + 5000, "files": 40_000, "directories": 3}
    assert server.report("du", "/t") == {"path": "/t", **expected}
