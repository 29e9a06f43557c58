"""Load statistics, traces, and the policies that act on them."""

import json
import subprocess
import sys

import pytest

from benchmarks.workloads import traces
from tests.support.harness import BINARY, snapshot

HOT = [f"/jobs/{number}/config" for number in range(60)]
COLD = [f"/jobs/{number % 60}/sample-{number}" for number in range(3000)]


@pytest.fixture
def server(serve):
    return serve("--mnodes=5", "--balance-interval=0")


@pytest.fixture
def jobs(server, fs):
    for path in HOT:
        fs.makedirs(path.removesuffix("/config"))
    fs.write_many((path, b"") for path in HOT + COLD)
    server.run("load", "--reset")


def largest_share(server, fs, paths):
    def ops():
        return [node["ops"] for node in server.report("status")["mnodes"]]

    fs.stat_many(paths[:100])  # For the new map.
    before = ops()
    fs.stat_many(paths)
    return max(new - old for old, new in zip(before, ops(), strict=True)) / len(paths)


@pytest.mark.usefixtures("jobs")
def test_the_load_shows_by_subtree_and_by_name(server, fs):
    fs.stat_many(HOT * 500 + ["/jobs/7/sample-7"] * 10_000)
    fs.write_many((f"/jobs/9/new-{number}", b"") for number in range(100))
    for _ in range(50):
        fs.listdir("/jobs/3")
    load = server.report("load", "--top=100")
    subtrees = {one["path"]: one for one in load["subtrees"]}
    names = {one["name"]: one["reads"] for one in load["names"]}
    # An epoch may have ended, which halves what it held.
    assert 12_000 < names["config"] < 36_000
    assert 4000 < subtrees["/jobs/7"]["reads"] < 13_000
    assert subtrees["/jobs/9"]["writes"] > 0
    assert subtrees["/jobs/3"]["listings"] > 0
    assert all(seconds > 0 for seconds in load["service_seconds"].values())
    assert "config" in server.run("load", "--reset").stdout
    assert server.report("load")["total"]["reads"] == 0


@pytest.mark.usefixtures("jobs")
def test_a_hot_name_is_spread_once_and_for_all(server, fs):
    tree = snapshot(fs)
    server.run("rebalance", "--policy=count")
    server.run("load", "--reset")
    work = HOT * 300 + COLD
    assert largest_share(server, fs, work) > 0.85
    plan = server.report("rebalance", "--policy=cost", "--dry-run")
    assert all(move["gain"] > 0 for move in plan["moves"])
    assert max(plan["busy_after"]) < max(plan["busy_before"]) / 1.5
    assert "GAIN" in server.run("rebalance", "--policy=cost", "--dry-run").stdout
    assert largest_share(server, fs, work) > 0.85

    assert server.report("rebalance")["moves"] != []
    assert largest_share(server, fs, work) < 0.5
    placed = server.report("status")
    for _ in range(2):
        again = server.report("rebalance", "--epsilon=0.05")
        assert (again["changes"], again["moves"]) == ([], [])
        fs.stat_many(work)
    assert server.report("status")["pins"] == placed["pins"]
    assert snapshot(fs) == tree


@pytest.mark.usefixtures("jobs")
def test_an_even_load_is_left_alone(server, fs):
    assert "too little load" in server.report("rebalance", "--policy=cost")["verdict"]
    for _ in range(10):
        fs.read_many(COLD)
    assert server.report("rebalance", "--policy=cost")["moves"] == []


def test_a_replay_repeats_what_was_recorded(server, fs, tmp_path):
    fs.makedirs("/top/old/inner")
    fs.write_many({"/top/old/inner/kept": b"", "/top/doomed": b"", "/outside": b""})
    trace = tmp_path / "trace"
    command = [BINARY, "trace", "record", trace, "/top", "--json", "--addr", server.address]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as recorder:
        try:
            assert recorder.stderr.readline() == b"recording\n"
            assert "already" in server.run("trace", "record", trace, status=1).stderr
            fs.mkdir("/top/new")
            fs.write_bytes(b"/top/new/\xff", b"")
            fs.rename("/top/old", "/top/new/moved")
            fs.read_bytes("/top/new/moved/inner/kept")
            fs.stat("/outside")
            assert not fs.exists("/top/absent")
            fs.listdir("/top/new")
            fs.unlink("/top/doomed")
        finally:
            recorder.terminate()
        assert json.load(recorder.stdout) == {"events": 7, "missed": 0}
    events = [json.loads(line) for line in trace.read_text().splitlines()[1:]]
    assert [event["op"] for event in events] == [
        "mkdir",
        "write",
        "rename",
        "read",
        "miss",
        "list",
        "unlink",
    ]
    assert events[3]["path"] == "/new/moved/inner/kept"

    assert server.report("trace", "replay", trace, "/copy")["differed"] == 0
    assert [path[5:] for path in snapshot(fs, "/copy")] == [p[4:] for p in snapshot(fs, "/top")]
    assert "not new" in server.run("trace", "replay", trace, "/top", status=1).stderr


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ('{"op": "stat", "path": "/a"}', "starts with"),
        ('{"kestrelfs_trace": 2}', "newer"),
        ('{"kestrelfs_trace": 1}\n{"op": "unlink", "path": "/../a"}', "line 2"),
        ('{"kestrelfs_trace": 1}\n\n{"op": "stat", "pa', "line 3"),
    ],
)
def test_a_bad_trace_is_refused(server, fs, tmp_path, text, cause):
    (tmp_path / "trace").write_text(text)
    assert cause in server.run("trace", "replay", tmp_path / "trace", "/new", status=1).stderr
    assert not fs.exists("/new")


def test_a_learned_model_pins_what_pays(server, tmp_path):
    model = tmp_path / "model.json"
    learned = ("rebalance", "--policy=learned", f"--model={model}")
    assert "kestrelfs.learn" in server.run(*learned, status=1).stderr
    trace = traces.generate(tmp_path / "trace", traces.FOR_TRAINING["polling"], 1500)
    command = [sys.executable, "-m", "kestrelfs.learn", trace, "--mnodes=5", "--epoch=1500"]
    subprocess.run([*command, "-o", model], check=True)

    server.run("trace", "replay", trace, "/replay", "--count=0")
    server.run("load", "--reset")
    server.run("trace", "replay", trace, "/replay", "--count=3000")
    assert {move["move"] for move in server.report(*learned)["moves"]} == {"pin"}
    assert server.report("status")["pins"] != []

    model.write_text(json.dumps(json.loads(model.read_text()) | {"trees": [[[0, 0.5, 0, 0]]]}))
    assert "malformed" in server.run(*learned, status=1).stderr
