"""Connections and addresses that drop packets without a word, as a firewall does."""

import contextlib
import ctypes
import os
import socket
import struct
import subprocess
import time

import pytest

from harness import BINARY, Server

SO_ATTACH_FILTER = 26
DATA = os.urandom(100_000)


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


def test_a_names_later_address_is_tried_while_the_first_are_silent(tmp_path):
    server = Server(tmp_path / "volume")
    server.address = "127.0.0.9:0"
    port = int(server.start().address.split(":")[1])
    with contextlib.ExitStack() as stack:
        stack.callback(server.kill)
        for host in ("127.0.0.2", "127.0.0.3"):
            deafen(stack.enter_context(socket.create_server((host, port))))
        (tmp_path / "hosts").write_text("".join(f"127.0.0.{n} storage.test\n" for n in (2, 3, 9)))
        script = 'mount --bind "$1" /etc/hosts && exec "$2" mkdir --addr "$3" /made'
        words = [tmp_path / "hosts", BINARY, f"storage.test:{port}"]
        environment = os.environ | {"RESOLV_MULTI": "on"}
        command = ["unshare", "--mount", "sh", "-c", script, "sh", *words]
        subprocess.run(command, env=environment, check=True, timeout=100)
        assert server.connect().listdir("/") == ["made"]
