"""What happens every day costs no pass over all files, and holds up no other work."""

import concurrent.futures
import random
import signal
import subprocess
import sys

import pytest

from tests.support import raw
from tests.support.harness import REPOSITORY, Server, eventually, snapshot

CONTENT = random.Random(0).randbytes(10_000)


def test_a_data_node_that_was_down_gets_only_what_it_has_missed(new_cluster):
    cluster = new_cluster(replicas=1, rebuild_delay=3000)
    cluster.start()
    fs = cluster.connect()
    fs.write_many({f"/before-{number}": CONTENT for number in range(20)})
    away, *others = cluster.running("store")
    away.end()
    eventually(lambda: "down" in [store["state"] for store in cluster.status()["stores"]])
    rounds = raw.cluster_map(cluster).repair_round

    # Each way in which a blob that lacks a copy comes to be under another key, or in another table.
    fs.write_many({f"/{name}": CONTENT for name in ("plain", "renamed", "linked", "old", "source")})
    for number in range(6):
        fs.rename(f"/renamed{'+' * number}", f"/renamed{'+' * (number + 1)}")
    fs.link("/linked", "/link")
    fs.clone("/source", "/clone")
    fs.snapshot("/", "then")
    fs.remove_many(["/old", "/source"])
    cluster.run("exception", "add", "plain", "--group", "0")
    cluster.run("exception", "add", "plain", "--group", "1")
    expected = snapshot(fs), snapshot(fs, "/.snapshots/then")

    away.start()
    eventually(lambda: cluster.report("fsck", status=None)["clean"])
    assert raw.cluster_map(cluster).repair_round == rounds
    for other in others:
        other.end()
    assert (snapshot(fs), snapshot(fs, "/.snapshots/then")) == expected


@pytest.mark.parametrize("seed", range(2))
def test_a_sweep_that_skips_moves_all_that_it_must(server, fs, seed):
    chance = random.Random(seed)
    names = ["a", "a!", "ab", "b", "m", "z", *map(str, range(30))]
    for number in range(40):
        fs.mkdir(f"/{number}")
        chosen = chance.sample(names, chance.randrange(len(names)))
        fs.write_many({f"/{number}/{name}": name.encode() for name in chosen})
    fs.snapshot("/", "then")
    then = snapshot(fs, "/.snapshots/then")
    fs.remove_many([f"/{number}/a" for number in range(0, 40, 2)], return_exceptions=True)
    now = snapshot(fs)
    for _ in range(6):
        name, group = chance.choice(names[:6]), ["--group", str(chance.randrange(4))]
        server.run("exception", "add", name, *chance.choice([group, []]))
        server.run("pin", f"/{chance.randrange(40)}", *group)
    assert (snapshot(fs), snapshot(fs, "/.snapshots/then")) == (now, then)
    server.check()


def test_a_silent_group_holds_up_only_the_changes_that_need_it(new_cluster):
    cluster = new_cluster(replicas=1)
    cluster.start()
    fs = cluster.connect(timeout=200)
    fs.write_many({f"/file-{number}": b"" for number in range(16)})
    pending = [f"/{number}" for number in range(300)]
    for path in pending:
        fs.mkdir(path)
    fs.rmdir(pending.pop())  # The coordinator now knows the root.

    with concurrent.futures.ThreadPoolExecutor(len(pending)) as pool:
        with cluster.paused(*cluster.running("mnode-1")):
            removals = [pool.submit(fs.rmdir, path) for path in pending]
            eventually(lambda: fs.stats()["retries"] > len(pending))
            # A token takes one of the coordinator's workers, and no MNode.
            assert cluster.token("--admin", "--timeout", "20")
        for removal in removals:
            removal.result()
    assert len(fs.listdir("/")) == 16


@pytest.mark.parametrize(
    ("number", "words", "status"),
    [
        (signal.SIGTERM, "stopping on signal 15 (Terminated), from process", 0),
        (signal.SIGUSR1, "stopping on signal 10", -signal.SIGUSR1),
        (signal.SIGSEGV, "kestrelfs::embedded::ServerProcess::Run", -signal.SIGSEGV),
    ],
)
def test_a_server_says_why_it_ends(tmp_path, number, words, status):
    with (tmp_path / "log").open("w") as log:
        server = Server(tmp_path / "volume", log=log).start()
        server.process.send_signal(number)
        assert server.process.wait(60) == status
        server.kill()
    assert words in (tmp_path / "log").read_text()


@pytest.mark.parametrize(
    "options",
    [["--only", "cold-reads", "wide-directory", "full-house", "renames"], ["--soak", "0.1"]],
)
def test_the_stress_runs(tmp_path, options):
    command = [sys.executable, "-m", "benchmarks.stress", "--quick", "--folder", tmp_path]
    output = subprocess.check_output([*command, *options], cwd=REPOSITORY, text=True)
    assert "at most" in output
    assert list(tmp_path.iterdir()) == []


def test_the_stress_stops_at_its_cap(tmp_path):
    command = [sys.executable, "-m", "benchmarks.stress", "--folder", tmp_path, "--memory=0.01"]
    done = subprocess.run(
        [*command, "--only", "idle-clients"], cwd=REPOSITORY, text=True, capture_output=True
    )
    assert done.returncode == 1
    assert "past the cap" in done.stderr
