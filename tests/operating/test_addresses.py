"""Fixed ports, and --advertise."""

import contextlib
import random
import socket
import threading

from benchmarks.systems.cluster import Process
from tests.support.harness import BINARY, Server, fill, run, snapshot


def own_ip():
    draw = random.SystemRandom()
    return f"127.{draw.randrange(1, 250)}.{draw.randrange(250)}.{draw.randrange(1, 250)}"


def pump(source, sink):
    with contextlib.suppress(OSError), source:
        while data := source.recv(1 << 16):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)


@contextlib.contextmanager
def translated(outside, inside):
    """Passes connections on, as a router with NAT does."""

    def serve(listener):
        while listener.fileno() >= 0:
            with contextlib.suppress(OSError):
                near, _ = listener.accept()
                far = socket.create_connection(inside)
                for pair in ((near, far), (far, near)):
                    threading.Thread(target=pump, args=pair, daemon=True).start()

    with socket.create_server(outside) as listener:
        listener.settimeout(0.2)
        threading.Thread(target=serve, args=(listener,), daemon=True).start()
        yield


def addresses(status):
    return [status["stores"][0]["addr"], *(node["primary"] for node in status["mnodes"])]


def test_serve_has_fixed_ports(tmp_path):
    ip = own_ip()
    first, second = (Server(tmp_path / name, "--mnodes=2") for name in "ab")
    first.address, second.address = f"{ip}:7410", f"{ip}:7411"
    try:
        assert addresses(first.start().report("status")) == [
            f"{ip}:{p}" for p in (7431, 7433, 7434)
        ]
        assert fill(second.start().connect()) == snapshot(second.connect())
    finally:
        first.kill()
        second.kill()


def test_serve_behind_nat(tmp_path):
    inside, outside = own_ip(), own_ip()
    server = Server(tmp_path / "volume", "--mnodes=1", f"--advertise={outside}:9410")
    server.address = f"{inside}:7410"
    with contextlib.ExitStack() as stack:
        for offset in (0, 21, 22, 23):
            stack.enter_context(translated((outside, 9410 + offset), (inside, 7410 + offset)))
        stack.callback(server.kill)
        assert server.start().address == f"{outside}:9410"
        assert addresses(server.report("status")) == [f"{outside}:9431", f"{outside}:9433"]
        assert fill(server.connect()) == snapshot(server.connect())


def test_roles_behind_nat(new_cluster, tmp_path):
    inside, outside = own_ip(), own_ip()
    cluster = new_cluster(groups=1, replicas=1, copies=1)
    cluster.etcd.start()
    cluster.init()
    with contextlib.ExitStack() as stack:
        for port, role in enumerate([["coord"], ["store"], ["mnode", "--group=0"]], 7410):
            stack.enter_context(translated((outside, port + 100), (inside, port)))
            words = [tmp_path / role[0], "--etcd", cluster.etcd.url, f"--listen={inside}:{port}"]
            process = Process(
                words[0], [BINARY, *role, *words, f"--advertise={outside}:{port + 100}"]
            )
            process.start()
            stack.callback(process.end)
            assert (
                process.process.stdout.readline() == f"ready kestrelfs://{outside}:{port + 100}\n"
            )
            assert "is empty" in process.log.read_text()
        cluster.address = f"{outside}:7510"
        assert fill(cluster.connect()) == snapshot(cluster.connect())
        assert addresses(cluster.report("status")) == [f"{outside}:7511", f"{outside}:7512"]
    wrong = ["store", tmp_path / "s", "--etcd", cluster.etcd.url, f"--listen={inside}:0"]
    assert "cannot advertise" in run(*wrong, "--advertise=0.0.0.0", status=1).stderr
