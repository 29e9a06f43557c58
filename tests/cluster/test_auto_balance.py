"""The policy that the coordinator keeps running."""

import concurrent.futures
import contextlib
import datetime
import errno
import json
import os
import re
import threading
import types

import pytest

from tests.support import raw
from tests.support.harness import Server, eventually, snapshot

EPOCH = 0.5
EVERY = f"--every={EPOCH}"
FIRST_REST = 3  # In epochs.
FEATURES = ["depth", "files", "directories", "reads", "writes", "write_share", "directory_share"]
# So many that no pin pays, and only a name's own move can spread it.
JOBS = [f"/jobs/{number}" for number in range(1000)]


@contextlib.contextmanager
def repeated(call):
    """Meanwhile a thread makes the call again and again, and none may fail."""
    stop = threading.Event()

    def repeat():
        while not stop.wait(0.002):
            call()

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        running = pool.submit(repeat)
        try:
            yield
        finally:
            stop.set()
            running.result()


@contextlib.contextmanager
def hot_spot(fs, name):
    """Stats the files of one name. Set `name` on what it gives, to shift the load."""
    spot = types.SimpleNamespace(name=name)
    with repeated(lambda: fs.stat_many([f"{job}/{spot.name}" for job in JOBS])):
        yield spot


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


@pytest.fixture
def server(tmp_path, log):
    options = ("--mnodes=5", "--balance-interval=0")
    with log.open("w") as file:
        server = Server(tmp_path / "volume", *options, log=file).start()
        yield server
        server.kill()


def make_jobs(fs, folder):
    for job in JOBS:
        (folder / job[1:]).mkdir(parents=True)
    fs.import_tree(folder / "jobs", "/jobs")
    fs.write_many((f"{job}/{name}", b"") for job in JOBS for name in ("left", "right"))


def status_of(system):
    """On a busy machine, the coordinator may answer too late for one try."""
    found = {}

    def answered():
        found.update(json.loads(system.run("status", "--json", status=None).stdout or "{}"))
        return found.get("auto_balance")

    eventually(answered)
    return found


def auto(system):
    return status_of(system)["auto_balance"]


def placed(system):
    """The names that have an exception, or None during a migration."""
    status = status_of(system)
    return None if status["migration"] else {one["name"] for one in status["exceptions"]}


def await_move(system, kind, name):
    """Gives the decision, once its migration is over."""
    found = []

    def made():
        found[:] = [auto(system)["last_move"] or {"moves": []}]
        return (kind, name) in [(move["move"], move.get("name")) for move in found[0]["moves"]]

    eventually(made)
    eventually(lambda: placed(system) is not None)
    return found[0]


def await_judged_epochs(system, count):
    """Waits for that many more epochs in which the policy has seen load."""
    old, seen = auto(system)["last_decision"], set()

    def enough():
        last = auto(system)["last_decision"]
        if last not in (None, old) and "of the load" in last["reason"]:
            seen.add(last["time_ns"])
        return len(seen) >= count

    eventually(enough)


def moves_of(name, log):
    """Each one's verb, and the second in which it was logged."""
    lines = re.findall(rf"(\S+)Z the cost policy (\w+) '{name}' ", log.read_text())
    return [(verb, datetime.datetime.fromisoformat(time)) for time, verb in lines]


def test_a_hot_spot_is_followed_but_not_back_and_forth(server, fs, log, tmp_path):
    make_jobs(fs, tmp_path)
    tree = snapshot(fs)
    assert auto(server)["policy"] == "off"
    server.run("rebalance", "--auto=cost", EVERY)
    with hot_spot(fs, "left") as load:
        spread = await_move(server, "path-walk", "left")
        assert spread["gain_seconds"] > spread["cost_seconds"] > 0
        assert f"the cost policy moves: {spread['reason']}" in log.read_text()
        assert re.search(r"spreads 'left' by path-walk: it saves \d", log.read_text())
        assert spread["reason"] in server.run("status").stdout
        before = server.report("status")["mnodes"]
        await_judged_epochs(server, 2)
        after = server.report("status")["mnodes"]
        ops = [new["ops"] - old["ops"] for old, new in zip(before, after, strict=True)]
        assert max(ops) < sum(ops) / 2

        load.name = "right"
        eventually(lambda: placed(server) == {"right"})
        eventually(lambda: "returns 'left' to its hash: it has not paid for" in log.read_text())

        load.name = "left"
        eventually(lambda: len(moves_of("left", log)) == 3)
        _, (_, undone), (_, redone) = moves_of("left", log)
        assert (redone - undone).total_seconds() >= 2 * FIRST_REST * EPOCH

        # It has moved three times, so it now outlasts a lull like the one that undid it.
        load.name = "right"
        server.restart()
        await_judged_epochs(server, 2 * FIRST_REST + 1)
    assert [verb for verb, _ in moves_of("left", log)] == ["spreads", "returns", "spreads"]
    assert "left" in {one["name"] for one in server.report("status")["exceptions"]}
    assert snapshot(fs) == tree


def test_the_next_coordinator_goes_on(new_cluster, tmp_path):
    cluster = new_cluster(groups=4, lease=1.5)
    cluster.options["coord"].append("--balance-interval=0")
    cluster.start()
    fs = cluster.connect()
    make_jobs(fs, tmp_path)
    cluster.run("rebalance", "--auto=cost", EVERY)
    with hot_spot(fs, "left") as load:
        spread = await_move(cluster, "path-walk", "left")
        await_judged_epochs(cluster, 1)
        cluster.primary("coord").end()
        cluster.primary("coord")
        assert auto(cluster)["last_move"]["time_ns"] >= spread["time_ns"]
        load.name = "right"
        eventually(lambda: placed(cluster) == {"right"})
    later = [server.log for server in cluster.running("coord")]
    assert any(moves_of("right", log) for log in later)
    assert any(verb == "returns" for log in later for verb, _ in moves_of("left", log))
    cluster.check()


def test_the_count_policy_runs_until_it_is_turned_off(server, fs, log, tmp_path):
    make_jobs(fs, tmp_path)
    chosen = server.report("rebalance", "--auto=count", EVERY)
    assert chosen == {"policy": "count", "every_seconds": EPOCH}
    await_move(server, "path-walk", "left")
    assert "spreads 'left' by path-walk: 1000 inodes have that name" in log.read_text()
    assert "count policy balances by itself" in server.run("status").stdout
    as_user = os.environ | {"KESTRELFS_TOKEN": server.token("--uid=1000", "--gid=1000")}
    shown = server.report("status", env=as_user)["auto_balance"]
    assert (shown["policy"], shown["last_decision"], shown["last_move"]) == ("count", None, None)
    server.run("rebalance", "--auto=off")
    server.restart()
    assert (auto(server)["policy"], auto(server)["last_decision"]) == ("off", None)
    assert "by itself" not in server.run("status").stdout
    assert "left" in placed(server)


def test_the_cluster_keeps_the_learned_model(server, fs, tmp_path):
    queues = [f"/queue-{number}" for number in range(30)]
    for queue in queues:
        fs.mkdir(queue)
    model = tmp_path / "model.json"
    model.write_text(json.dumps({"format": 1, "features": FEATURES, "trees": [[0.1]]}))
    server.run("rebalance", "--auto=learned", f"--model={model}", "--every=1")
    model.unlink()
    server.restart()
    with repeated(lambda: list(fs.walk("/"))):
        eventually(lambda: auto(server)["last_move"])
    assert {move["move"] for move in auto(server)["last_move"]["moves"]} == {"pin"}


def test_a_bad_choice_changes_nothing(server, tmp_path):
    chosen = server.report("rebalance", "--auto=cost")
    assert chosen == {"policy": "cost", "every_seconds": 10}
    for words in (
        "--auto=fast",
        "--auto=count --every=0.1",
        "--auto=count --every=1m",
        "--auto=count --dry-run",
        "--auto=count --policy=cost",
        "--auto=count --model=file",
        "--auto=off --every=1",
        "--every=1",
    ):
        server.run("rebalance", *words.split(), status=2)

    model = tmp_path / "model.json"
    learned = ("rebalance", "--auto=learned", f"--model={model}")
    assert "kestrelfs.learn" in server.run(*learned, status=1).stderr
    model.write_text("{")
    assert "not JSON" in server.run(*learned, status=1).stderr
    model.write_text(json.dumps({"format": 1, "features": FEATURES, "trees": []}) + " " * (4 << 20))
    assert "a model of up to" in server.run(*learned, status=1).stderr

    def refusal(token, **choice):
        op = {"auto_balance": choice}
        return raw.call(token, server.address, op, service="Coordinator")[0].error

    admin = server.token("--admin")
    assert refusal(admin, policy=9, epoch_ms=1000) == errno.EINVAL
    assert refusal(admin, policy="COUNT") == errno.EINVAL
    assert refusal(admin, policy="LEARNED", epoch_ms=1000, model=b"[]") == errno.EINVAL
    assert refusal(server.token("--uid=1000", "--gid=1000"), policy="OFF") == errno.EPERM
    assert refusal(server.token("--admin", "--read-only"), policy="OFF") == errno.EROFS
    assert auto(server).items() >= chosen.items()
