"""Runs clients against three replicas under seeded faults, and prints a report as JSON.

Start it in a network namespace of its own. That becomes the router between three more, and the home
of the clients and of etcd.
"""

import argparse
import collections
import contextlib
import json
import multiprocessing
import pathlib
import random
import shutil
import subprocess
import time

import kestrelfs
from benchmarks.systems.cluster import Cluster, Host
from tests.cluster import fault_clients
from tests.cluster.linearizability import find_violation
from tests.support.harness import BINARY, eventually, run

ETCD_IP = "10.0.0.2"
LEASE = 0.6
MOST_GROUPS = 4
MOST_STORES = 5
CLIENTS = 5


def ip(host, *commands):
    enter = host.enter if host else []
    subprocess.run([*enter, "ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


def make_hosts(stack):
    assert subprocess.check_output(["ip", "-4", "address"]) == b"", "this namespace is not new"
    ip(None, "link set lo up", f"address add {ETCD_IP}/32 dev lo")
    pathlib.Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
    for net in (1, 2, 3):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        keeper = subprocess.Popen(["unshare", "--net", "sh", "-c", "echo; exec cat"], **pipes)
        stack.enter_context(keeper).stdout.readline()
        host = Host(f"10.0.{net}.2", ["nsenter", "--net", f"--target={keeper.pid}"])
        link = f"link add to{net} type veth peer name wire netns {keeper.pid}"
        ip(None, link, f"address add 10.0.{net}.1/24 dev to{net}", f"link set to{net} up")
        ip(host, "link set lo up", f"address add {host.ip}/24 dev wire", "link set wire up")
        ip(host, f"route add default via 10.0.{net}.1")
        ip(host, f"neighbour add 10.0.{net}.9 lladdr 02:00:00:00:00:09 dev wire")
        yield host


@contextlib.contextmanager
def cut(host, targets):
    """Sends the host's packets to a neighbour that is not there, so that they vanish in silence."""
    subnet = host.ip.rpartition(".")[0]
    targets = [f"{subnet}.1" if target == "clients" else target for target in targets]
    ip(host, *(f"route add {target}/32 via {subnet}.9" for target in targets))
    yield
    ip(host, *(f"route del {target}/32" for target in targets))


@contextlib.contextmanager
def killed(*processes):
    for process in processes:
        process.end()
    yield
    for process in processes:
        process.start()


class Nemesis:
    """Each fault is a context. Migrations go on beneath them."""

    FAULTS = ("kill", "kill_host", "kill_all", "pause", "pause_host", "partition", "stop_etcd")
    WEIGHTS = (5, 3, 0.5, 4, 2, 7, 1)

    def __init__(self, cluster, seed):
        self.cluster = cluster
        self.random = random.Random(seed)
        self.done = collections.Counter()
        self.pinned = set()
        self.follower_reads = 0  # The most that a status has shown.

    def strike(self, only):
        assert self.cluster.crashes() == []  # Before a kill could hide one.
        if only is None and self.random.random() < 0.3:
            change = self.random.choice(
                ["resize", "resize", "rebalance", "pin", "replace_disk", "add_store"]
            )
            getattr(self, change)()
            self.done[change] += 1
        states = self.cluster.states().values()
        self.follower_reads = max(
            self.follower_reads, sum(state.get("follower_reads", 0) for state in states)
        )
        fault = only or self.random.choices(self.FAULTS, self.WEIGHTS)[0]
        with getattr(self, fault)():
            time.sleep(self.random.uniform(0.5, 4) * LEASE)
        self.done[fault] += 1
        # The next may strike a group that has not yet recovered.
        if only or self.random.random() < 0.7:
            self.cluster.await_health()
        time.sleep(self.random.uniform(0, 0.4))

    def victim(self):
        states = self.cluster.states()  # Just once, since a resize may be about to end a group.
        role = self.random.choice(["store", *states])
        servers = self.cluster.running(role)
        if role != "store" and self.random.random() < 0.7:
            servers = [s for s in servers if s.address == states[role].get("primary")] or servers
        return self.random.choice(servers)

    def on_one_host(self):
        host = self.victim().host
        return [server for server in self.cluster.servers if server.host is host]

    def kill(self):
        return killed(self.victim())

    def kill_host(self):
        return killed(*self.on_one_host())

    def kill_all(self):
        return killed(*self.cluster.servers, self.cluster.etcd)

    def pause(self):
        return self.cluster.paused(self.victim())

    def pause_host(self):
        return self.cluster.paused(*self.on_one_host())

    def stop_etcd(self):
        return killed(self.cluster.etcd)

    def partition(self):
        host = self.victim().host
        one, two = self.random.sample(
            [other.ip for other in self.cluster.hosts if other is not host], 2
        )
        sides = [[one, two], [one, two, ETCD_IP], [one, two, ETCD_IP, "clients"], [one], [ETCD_IP]]
        return cut(host, self.random.choice(sides))

    def command(self, *words):
        return run("--addr", self.cluster.address, "--timeout", "90", *words)

    def resize(self):
        self.cluster.await_health()
        self.command("resize", str(self.random.randint(1, MOST_GROUPS)), "--no-wait")

    def rebalance(self):
        self.command("exception", "remove", "index")
        self.command(
            "exception", "add", self.random.choice("abfg"), *self.random.choice([[], ["--group=0"]])
        )
        self.command("rebalance", "--epsilon", "0.005", "--no-wait")

    def pin(self):
        tops = ["/", "/ballast", *(f"/{cell}" for cell in range(fault_clients.CELLS))]
        for top in self.random.sample(tops, 2):
            words = ["unpin", top] if top in self.pinned else ["pin", top, "--group=0"]
            self.command(*words, "--no-wait")
            self.pinned ^= {top}

    def add_store(self):
        """Old copies then move to it."""
        if len(self.cluster.running("store")) < MOST_STORES:
            self.cluster.add("store", self.random.choice(self.cluster.hosts))

    def replace_disk(self):
        self.cluster.await_health()
        server = self.random.choice(
            self.cluster.running(self.random.choice(list(self.cluster.states())))
        )
        with killed(server):
            shutil.rmtree(server.folder)
        time.sleep(2 * LEASE)  # Until then the status may show the old replica at that address.
        self.cluster.await_health()


def verify(cluster, outcomes):
    problems = [problem for *_, own in outcomes for problem in own]
    for cell in range(fault_clients.CELLS):
        if violation := find_violation([histories[cell] for _, histories, *_ in outcomes]):
            problems.append(f"/{cell} is not linearizable: {violation}")
    fs = kestrelfs.connect(cluster.address)
    for number, _, files, lines, _ in outcomes[1:]:
        found = fs.read_many(list(files), return_exceptions=True)
        for (path, label), content in zip(files.items(), found, strict=True):
            if content != fault_clients.content_of(label):
                problems.append(f"{path} was acknowledged, and is wrong")
        if len(fs.listdir(f"/own-{number}")) != len(files):
            problems.append(f"/own-{number} has other files than were acknowledged")
        if lines and fs.read_bytes(f"/log-{number}").split() != [b"%d" % n for n in range(lines)]:
            problems.append(f"/log-{number} has lost or doubled a line")

    def settled():
        status = cluster.status()
        up = all(store["state"] == "up" for store in status["stores"])
        return up and not status["migration"] and all(n["repaired"] for n in status["mnodes"])

    eventually(settled)
    fsck = [BINARY, "fsck", "--json", "--addr", cluster.address]
    report = json.loads(subprocess.run(fsck, capture_output=True, check=False).stdout)
    problems += [f"fsck: data node {store} is down" for store in report["skipped_stores"]]
    return problems + [f"fsck: {problem}" for problem in report["problems"]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=pathlib.Path)
    parser.add_argument("--faults", type=int, default=10)
    parser.add_argument("--seed", default="1")
    parser.add_argument("--only", choices=Nemesis.FAULTS)
    parser.add_argument("--binary", default=BINARY)
    arguments = parser.parse_args()

    with contextlib.ExitStack() as stack:
        settings = [f"--lease={LEASE}", "--rebuild-delay=3"]
        hosts = list(make_hosts(stack))
        cluster = Cluster(arguments.folder, 2, 3, 3, settings, hosts, ETCD_IP)
        cluster.binary = arguments.binary
        cluster.options["mnode"] = ["--history=1", "--busy-at=0"]  # Whole copies, follower reads.
        cluster.options["mnode"].append("--reclaim-delay=3")
        cluster.options["coord"] = ["--settle-time=0.5"]
        stack.callback(cluster.stop)
        cluster.start()
        for group in range(2, MOST_GROUPS):
            cluster.add_group(f"mnode-{group}")
        cluster.add("mnode-0", hosts[0], learner=True)
        fault_clients.prepare(kestrelfs.connect(cluster.address))

        stop, results = multiprocessing.Event(), multiprocessing.Queue()
        for number in range(CLIENTS):
            client = fault_clients.Client(cluster.address, number, arguments.seed)
            process = multiprocessing.Process(target=client.run, args=(stop, results))
            process.start()
            stack.callback(process.kill)
        nemesis = Nemesis(cluster, arguments.seed)
        nemesis.pin()
        for _ in range(arguments.faults):
            nemesis.strike(arguments.only)
        cluster.await_health()
        stop.set()
        outcomes = sorted(results.get(timeout=120) for _ in range(CLIENTS))
        problems = verify(cluster, outcomes)
        problems += cluster.crashes()

    calls = [call for _, cells, *_ in outcomes for history in cells for call in history]
    report = {
        "faults": nemesis.done,
        "calls": len(calls),
        "snapshots": sum(call.name == "snapshot" for call in calls),
        "follower_reads": nemesis.follower_reads,
        "longest_call_seconds": round(max(call.end - call.start for call in calls), 1),
        "files": sum(len(outcome[2]) for outcome in outcomes),
        "problems": problems,
    }
    print(json.dumps(report))


if __name__ == "__main__":
    main()
