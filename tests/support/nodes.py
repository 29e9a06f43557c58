"""Clusters of `kestrelfs node`, on loopback addresses of their own or in network namespaces."""

import contextlib
import json
import os
import pathlib
import random
import signal
import threading

from benchmarks.systems.cluster import Host, Process
from tests.support.harness import BINARY, Reachable, eventually, readable, run


class Node(Process):
    def __init__(self, cluster, host, *options):
        folder = cluster.folder / host.ip.replace(".", "-")
        words = ["node", folder, "--cluster-file", cluster.file, "--host", host.ip, *options]
        super().__init__(folder, [*host.enter, BINARY, *words])
        self.ip = host.ip

    def start(self):
        super().start()
        line = self.process.stdout.readline()
        assert line == f"ready kestrelfs://{self.ip}:7410\n", self.log.read_text()

    def end(self, number=signal.SIGKILL):
        """Also waits for its roles, which outlive a killed node for a moment."""
        roles = []
        with contextlib.ExitStack() as stack:
            for pid in self._child_ids() if self.process and self.process.poll() is None else ():
                with contextlib.suppress(ProcessLookupError):
                    roles.append(stack.enter_context(open(os.pidfd_open(pid), "rb")))
            status = super().end(number)
            if number == signal.SIGKILL:
                for role in roles:
                    assert readable([role], 60), "a role has outlived its node"
        return status

    def _child_ids(self):
        pid = self.process.pid
        return map(int, pathlib.Path(f"/proc/{pid}/task/{pid}/children").read_text().split())

    def children(self):
        """Their process ids, by their folders' names."""
        found = {}
        for child in self._child_ids():
            words = pathlib.Path(f"/proc/{child}/cmdline").read_text().split("\0")
            found[pathlib.Path(words[2]).name if len(words) > 2 else words[0]] = child
        return found


class Nodes(Reachable):
    def __init__(self, folder, hosts=None):
        self.folder = folder
        self.file = folder / "cluster.json"
        net = (
            f"127.{random.SystemRandom().randrange(1, 250)}.{random.SystemRandom().randrange(250)}"
        )
        self.hosts = hosts or [Host(f"{net}.{last}") for last in range(1, 7)]
        self.nodes = []

    @property
    def address(self):
        return ",".join(f"{node.ip}:7410" for node in self.nodes if node.process)

    def create(self, *options, count=3):
        hosts = ",".join(host.ip for host in self.hosts[:count])
        return run("cluster", "create", self.file, "--hosts", hosts, *options)

    def start(self, number, *options):
        self.nodes.append(Node(self, self.hosts[number], *options))
        self.nodes[-1].start()
        return self.nodes[-1]

    def manage(self, verb, *words, **options):
        return run("cluster", verb, self.file, *words, **options)

    def status(self):
        return json.loads(self.run("status", "--json", "--timeout=4", status=None).stdout or "{}")

    def await_health(self):
        eventually(lambda: self.status().get("health") == "healthy", 120)

    def stop(self):
        for node in self.nodes:
            node.end(signal.SIGKILL)


class Load:
    """While it is entered, threads write, read, rename and remove, and no call may fail."""

    def __init__(self, fs, top="/load"):
        self.fs, self.top = fs, top
        self.files = {}
        self.rounds = 0
        self.errors = []
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def _round(self):
        folder = f"{self.top}/{self.rounds}"
        draw = random.Random(self.rounds)
        files = {f"{folder}/{size}": draw.randbytes(size) for size in (10, 4096, 20_000)}
        self.fs.mkdir(f"{folder}.new")
        self.fs.rename(f"{folder}.new", folder)
        self.fs.write_many(files | {f"{folder}/gone": bytes(9000)})
        self.fs.rename(f"{folder}/gone", f"{folder}/going")
        self.fs.remove(f"{folder}/going")
        self.files |= files
        some = draw.sample(list(self.files), 3)
        assert self.fs.read_many(some) == [self.files[path] for path in some]

    def _run(self):
        while not self._stop.wait(0.05):
            try:
                self._round()
            except (OSError, AssertionError) as error:
                self.errors.append(repr(error))
            self.rounds += 1

    def go_on(self):
        """Waits until a few more rounds have been done."""
        wanted = self.rounds + 3
        eventually(lambda: self.rounds >= wanted, 120)

    def __enter__(self):
        self.fs.mkdir(self.top)
        self._thread.start()
        self.go_on()
        return self

    def __exit__(self, kind, *_):
        self._stop.set()
        self._thread.join()
        if kind is None:
            assert self.errors == []
            assert self.fs.read_many(list(self.files)) == list(self.files.values())
