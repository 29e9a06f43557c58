"""Connections and addresses that drop packets without a word, as a firewall does."""

import contextlib
import ctypes
import os
import socket
import struct
import subprocess
import sys
import time

import pytest

from tests.support.harness import BINARY, Server

SO_ATTACH_FILTER = 26
DATA = os.urandom(100_000)


SLOW_UPLOAD = """
import subprocess, sys, kestrelfs
shape = "qdisc add dev lo root tbf rate 4mbit burst 32kb latency 50ms"
subprocess.run("ip link set lo up mtu 1500".split(), check=True)

def dials():
    rows = [row.split() for row in open("/proc/net/snmp") if row.startswith("Tcp:")]
    return dict(zip(*rows))["ActiveOpens"]

with kestrelfs.local(sys.argv[1], timeout=100) as fs:
    files = {f"/{number}": bytes(4000) for number in range(1000)}
    fs.write_many(files)
    before = dials()
    subprocess.run(["tc", *shape.split()], check=True)
    fs.write_many(files)
    print(int(dials()) - int(before))
"""


def deafen(one):
    """The kernel drops all packets to the socket from now on, before TCP sees them."""
    drop = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))
    program = struct.pack("HP", 1, ctypes.addressof(drop))
    one.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)


def connections():
    """The descriptors of this process's TCP connections, by their two ends."""
    found = {}
    for name in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            one = socket.fromfd(int(name), socket.AF_INET, socket.SOCK_STREAM)
            with one:
                found[one.getsockname(), one.getpeername()] = int(name)
    return found


@pytest.mark.parametrize("idle", [0, 1])
def test_a_dropped_connection_is_replaced_within_the_call(server, idle):
    others = connections()
    fs = server.connect(timeout=20)

    def drop_connections():
        fs.write_bytes("/f", DATA)
        fs.rename("/f", "/f")
        own = [fd for ends, fd in connections().items() if ends not in others]
        assert len(own) >= 3  # The coordinator, an MNode and the data node.
        for fd in own:
            with socket.fromfd(fd, socket.AF_INET, socket.SOCK_STREAM) as one:
                deafen(one)
        time.sleep(idle)

    drop_connections()
    assert fs.read_bytes("/f") == DATA
    drop_connections()
    # The server gets these, and only its answers are lost.
    with fs.open("/f", "ab") as file:
        file.write(DATA)
    fs.rename("/f", "/g")
    assert server.connect().read_bytes("/g") == 2 * DATA


def test_a_slow_server_is_waited_for_and_a_change_made_once(server, fs):
    fs.write_bytes("/f", b"")
    pause = f"kill -STOP {server.process.pid}; echo; sleep 5; kill -CONT {server.process.pid}"
    with fs.open("/f", "ab") as file, subprocess.Popen(["sh", "-c", pause], stdout=-1) as pauser:
        pauser.stdout.readline()
        file.write(b"once")
        fs.fsync(file)
    assert fs.read_bytes("/f") == b"once"


def test_a_slow_upload_is_not_taken_for_silence(tmp_path):
    command = ["unshare", "--net", sys.executable, "-c", SLOW_UPLOAD, tmp_path / "volume"]
    environment = os.environ | {"PATH": os.environ["PATH"] + ":/usr/sbin"}
    done = subprocess.run(command, env=environment, stdout=-1, check=True, timeout=200)
    assert int(done.stdout) <= 8  # A busy machine may cost each connection one.


def run_by_name(folder, host, port, *arguments):
    """Runs a command for which storage.test is two silent addresses, and then `host`."""
    silent = ["127.0.0.2", "127.0.0.3"]
    (folder / "hosts").write_text("".join(f"{one} storage.test\n" for one in [*silent, host]))
    script = 'mount --bind "$1" /etc/hosts && shift && exec "$@"'
    command = ["unshare", "--mount", "sh", "-c", script, "sh", folder / "hosts", BINARY, *arguments]
    with contextlib.ExitStack() as stack:
        for one in silent:
            deafen(stack.enter_context(socket.create_server((one, int(port)))))
        subprocess.run(command, env=os.environ | {"RESOLV_MULTI": "on"}, check=True, timeout=100)


def test_a_names_later_address_is_tried_while_the_first_are_silent(tmp_path):
    server = Server(tmp_path / "volume")
    server.address = "127.0.0.9:0"
    host, port = server.start().address.split(":")
    try:
        run_by_name(tmp_path, host, port, "mkdir", "--addr", f"storage.test:{port}", "/made")
        assert server.connect().listdir("/") == ["made"]
    finally:
        server.kill()


def test_so_is_etcds(new_cluster, tmp_path):
    cluster = new_cluster(groups=1, replicas=1, copies=1)
    cluster.etcd.start()
    host, port = cluster.etcd.url.removeprefix("http://").split(":")
    url = f"http://storage.test:{port}"
    run_by_name(tmp_path, host, port, "init", "--etcd", url, "--insecure", *cluster.settings)
