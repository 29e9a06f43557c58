"""A whole cluster on this machine, a process for each server. The tests use it too."""

import contextlib
import dataclasses
import json
import signal
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.systems.local import BINARY, KestrelFS


@dataclasses.dataclass
class Host:
    ip: str
    enter: Sequence[str] = ()  # The words that run a command there.


LOOPBACK_HOSTS = [Host(f"127.0.0.{last}") for last in (11, 12, 13)]


class Process:
    """A server. It keeps its address across restarts, and logs beside its folder."""

    def __init__(self, folder: Path, command: Sequence[str | Path]) -> None:
        self.folder = folder
        self.log = folder.with_suffix(".log")
        self.command = list(command)
        self.process: subprocess.Popen[str] | None = None

    def start(self) -> None:
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                self.command, stdout=subprocess.PIPE, stderr=log, text=True
            )

    def send(self, number: int) -> None:
        assert self.process is not None
        self.process.send_signal(number)

    def end(self, number: int = signal.SIGKILL) -> int | None:
        if self.process is None:
            return None
        self.send(number)
        process, self.process = self.process, None
        process.communicate(timeout=60)
        return process.returncode


class Etcd(Process):
    def __init__(self, folder: Path, ip: str, tls: Path | None) -> None:
        with socket.create_server((ip, 0)) as one, socket.create_server((ip, 0)) as two:
            self.url, peer = (f"http://{ip}:{s.getsockname()[1]}" for s in (one, two))
        if tls:
            self.url = self.url.replace("http", "https")
        command = [
            *("etcd", f"--data-dir={folder}", f"--initial-cluster=default={peer}"),
            *(f"--listen-client-urls={self.url}", f"--advertise-client-urls={self.url}"),
            *(f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"),
            *("--heartbeat-interval=20", "--election-timeout=100"),  # It is alone.
        ]
        if tls:
            command += [f"--cert-file={tls}/server.crt", f"--key-file={tls}/server.key"]
            command += [f"--trusted-ca-file={tls}/ca.crt", "--client-cert-auth"]
        super().__init__(folder, command)


class Server(Process):
    def __init__(self, role: str, folder: Path, host: Host, command: Sequence[str | Path]) -> None:
        super().__init__(folder, [*host.enter, *command, "--listen", f"{host.ip}:0"])
        self.role = role  # "coord", "store", or such as "mnode-2".
        self.host = host
        self.address = ""
        self.learner = "--learner" in command

    def start(self) -> None:
        super().start()
        assert self.process is not None
        assert self.process.stdout is not None
        line = self.process.stdout.readline()
        if not line.startswith("ready kestrelfs://"):
            self.end()
            raise RuntimeError(f"{self.role} did not start: {self.log.read_text()[-500:]}")
        self.command[-1] = self.address = line.split("//")[1].strip()


class Cluster(KestrelFS):
    """Three hosts with a data node each. The replicas of a group start on different ones."""

    def __init__(
        self,
        folder: Path,
        groups: int = 2,
        replicas: int = 3,
        copies: int = 3,
        settings: Sequence[str] = (),
        hosts: Sequence[Host] = LOOPBACK_HOSTS,
        etcd_ip: str = "127.0.0.10",
        tls: Path | None = None,
    ) -> None:
        super().__init__(folder)
        folder.mkdir(parents=True, exist_ok=True)
        self.groups, self.replicas, self.hosts = groups, replicas, hosts
        self.settings = [f"--groups={groups}", f"--replicas={replicas}", f"--copies={copies}"]
        self.settings += settings
        self.etcd = Etcd(folder / "etcd", etcd_ip, tls)
        self._security = (
            [f"--tls={tls}"] if tls else ["--insecure"] * (not etcd_ip.startswith("127."))
        )
        self.servers: list[Server] = []
        self.binary = BINARY
        self.options: dict[str, list[str]] = {"mnode": [], "store": []}
        self.options["coord"] = ["--settle-time=0"]  # Primaries stay where they are.

    def add(
        self, role: str, host: Host, folder: Path | None = None, learner: bool = False
    ) -> Server:
        kind, _, group = role.partition("-")
        folder = folder or self.folder / f"{role}-n{len(self.servers)}"
        command: list[str | Path] = [self.binary, kind, folder, "--etcd", self.etcd.url]
        command += ["--group", group] * bool(group) + self.options[kind]
        command += self._security + ["--learner"] * learner
        server = Server(role, folder, host, command)
        server.start()
        self.servers.append(server)
        self.address = ",".join(server.address for server in self.servers if server.role == "coord")
        return server

    def add_group(self, role: str) -> None:
        first = len(self.servers) // self.replicas
        for number in range(first, first + self.replicas):
            self.add(role, self.hosts[number % len(self.hosts)])

    def add_all(self) -> None:
        for host in self.hosts:
            self.add("store", host)
        for role in ["coord", *(f"mnode-{group}" for group in range(self.groups))]:
            self.add_group(role)

    def init(self, *more: str | Path) -> str:
        command = [self.binary, "init", "--etcd", self.etcd.url, *self.settings, *more]
        command += self._security
        return subprocess.check_output(command, text=True)

    def start(self) -> None:
        self.etcd.start()
        self.init()
        self.add_all()
        self.await_health()

    def stop(self) -> None:
        for process in [*self.servers, self.etcd]:
            process.end()

    def pids(self) -> list[int]:
        return [server.process.pid for server in self.servers if server.process]

    def running(self, role: str) -> list[Server]:
        return [server for server in self.servers if server.role == role and server.process]

    def status(self) -> Any:
        """None while no coordinator answers."""
        command: list[str | Path] = [BINARY, "status", "--json", "--addr", self.address]
        done = subprocess.run([*command, "--timeout", "2"], capture_output=True, check=False)
        return json.loads(done.stdout) if done.stdout else None

    def states(self) -> dict[str, Any]:
        """What the status says of each group, by its role."""
        status = self.status()
        if status is None:
            return {}
        return {"coord": status["coordinator"]} | {
            f"mnode-{node['group']}": node for node in status["mnodes"]
        }

    def primary(self, role: str) -> Server:
        for _ in _polls(f"{role} has no primary"):
            state = self.states().get(role, {"error": ""})
            for server in self.running(role):
                if "error" not in state and server.address == state["primary"]:
                    return server
        raise AssertionError

    def await_health(self) -> None:
        """Waits until every group serves, with just its running replicas in sync."""

        def healthy(role: str, state: Any) -> bool:
            in_sync = sorted(one["addr"] for one in state["replicas"] if one["in_sync"])
            return "error" not in state and in_sync == sorted(
                s.address for s in self.running(role) if not s.learner
            )

        states: dict[str, Any] = {}
        try:
            for _ in _polls("the cluster did not become healthy"):
                states = self.states()
                if states and all(healthy(*item) for item in states.items()):
                    return
        except TimeoutError as error:
            error.add_note("\n".join([*self.crashes(), json.dumps(states)]))  # type: ignore[attr-defined]
            raise

    def crashes(self) -> list[str]:
        """A line for each server that has ended without being told to."""
        statuses = {s.folder.name: s.process.poll() for s in self.servers if s.process}
        return [
            f"{name} has ended with {code}" for name, code in statuses.items() if code is not None
        ]

    @contextlib.contextmanager
    def paused(self, *servers: Process) -> Iterator[None]:
        for server in servers:
            server.send(signal.SIGSTOP)
        try:
            yield
        finally:
            for server in servers:
                server.send(signal.SIGCONT)


def _polls(failure: str) -> Iterator[None]:
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        yield
        time.sleep(0.1)
    raise TimeoutError(failure)
