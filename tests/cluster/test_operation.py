"""Metrics, health, live load, overload and stopping."""

import concurrent.futures
import contextlib
import json
import os
import pathlib
import resource
import signal
import time
import urllib.error
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import raw
from tests.support.harness import Server, eventually, fill

OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def url_in(log):
    return log.read_text().rsplit("metrics are at ", 1)[1].split()[0].removesuffix("/metrics")


def scrape(url):
    """Gives a function that sums the samples of a name that have some labels."""
    text = OPENER.open(f"{url}/metrics").read().decode()
    samples = [one for family in text_string_to_metric_families(text) for one in family.samples]
    return lambda name, **labels: sum(
        one.value
        for one in samples
        if one.name == f"kestrelfs_{name}" and labels.items() <= one.labels.items()
    )


def health(url):
    try:
        return OPENER.open(f"{url}/health").status
    except urllib.error.HTTPError as error:
        with error:
            return error.code


@pytest.fixture
def watched(tmp_path):
    with (tmp_path / "log").open("w") as log:
        server = Server(
            tmp_path / "volume", "--metrics=127.0.0.1:0", "--memory=16", log=log
        ).start()
    server.url = url_in(tmp_path / "log")
    yield server
    server.kill()


def resident_mib(server):
    status = pathlib.Path(f"/proc/{server.process.pid}/status").read_text()
    return int(status.split("RssAnon:")[1].split()[0]) >> 10


def test_metrics_count_what_was_done(watched):
    fs = watched.connect()
    fs.write_many((f"/{number}", bytes(9000)) for number in range(100))
    fs.stat_many(["/missing"] * 7, return_exceptions=True)
    fs.mkdir("/old")
    fs.rename("/old", "/new")
    fs.rmdir("/new")
    assert len(fs.listdir("/")) == 100  # Waits for both MNodes to apply it.
    total = scrape(watched.url)
    assert total("operations_total", role="mnode", op="write_file") == 100
    assert total("operation_seconds_count", role="store", op="put") == 100
    assert total("operation_errors_total", op="stat") == 7
    assert total("operation_seconds_bucket", role="coordinator", op="rename", le="+Inf") == 1
    assert total("batch_size_sum", role="mnode") > total("batch_size_count", role="mnode")
    assert (total("mnode_inodes"), total("mnode_file_bytes")) == (101, 900_000)
    assert total("store_used_bytes") == watched.stored_bytes()
    assert (health(watched.url), total("healthy")) == (200, 1)
    with pytest.raises(urllib.error.HTTPError, match="404"):
        OPENER.open(f"{watched.url}/other")


def test_every_role_has_metrics_and_health_and_a_lagging_replica_shows(new_cluster):
    cluster = new_cluster(groups=1)
    for options in cluster.options.values():
        options.append("--metrics=127.0.0.1:0")
    cluster.start()
    for server in cluster.servers:
        eventually(lambda server=server: health(url_in(server.log)) == 200)
    assert cluster.run("status").stdout.startswith("healthy\n")
    primary = cluster.primary("mnode-0")
    followers = [server for server in cluster.running("mnode-0") if server is not primary]
    followers[0].end()
    fill(cluster.connect())
    total = scrape(url_in(primary.log))
    assert (total("replica_is_primary"), total("replicas_in_sync")) == (1, 2)
    assert total("replica_lag") >= 10
    eventually(lambda: cluster.status()["health"] == "degraded: mnode 0 has 2/3 replicas")
    followers[1].end()
    eventually(lambda: health(url_in(primary.log)) == 503)


def test_status_watch_shows_the_load(server, fs):
    with concurrent.futures.ThreadPoolExecutor() as pool:
        watching = pool.submit(
            server.run, "status", "--watch", "--interval=0.2", "--count=3", "--json"
        )
        while not watching.done():
            fs.stat("/")
    lines = [json.loads(line) for line in watching.result().stdout.splitlines()]
    assert [sum(m["per_second"]["ops"] for m in line["mnodes"]) > 0 for line in lines] == [True] * 3
    assert "OPS/S" in server.run("status", "--watch", "--interval=0.1", "--count=1").stdout


def test_a_thousand_clients_and_some_that_stop_reading_leave_others_served(watched):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    fs, token, layout = watched.connect(), watched.token("--admin"), raw.cluster_map(watched)
    fs.write_many({"/tiny": bytes(4096), "/large": bytes(4 << 20)})
    clients = [watched.connect(token=token) for _ in range(1000)]
    for client in clients:
        client.stat("/tiny")
    assert scrape(watched.url)("connections", role="mnode") >= 1000
    idle = resident_mib(watched)

    read = {"credentials": raw.ROOT, "open": {"read": True}}
    (large,) = raw.call(token, layout.groups[0].primary, read | {"path": b"/large"})
    greed = raw.request(*[read | {"path": b"/tiny"}] * 4096)
    with contextlib.ExitStack() as stack:
        for group in [*layout.groups] * 3:  # Each asks for 1.6 GiB, and reads none of it.
            stack.enter_context(raw.stream(group.primary, token, [greed] * 100))
        store = stack.enter_context(raw.Store(layout))
        assert store.hello(token) == 0
        store.send(raw.GET, 1024, store.item(large.inode.content.extents[0].blob) * 1024)
        eventually(lambda: scrape(watched.url)("overloads_total") > 0)
        for client in clients[::20]:
            assert client.read_many(["/tiny", "/large"]) == [bytes(4096), bytes(4 << 20)]
            fs.write_bytes("/new", b"served")
            # The cap and a request for each stream, though three groups of the four forward.
            assert scrape(watched.url)("message_memory_bytes") < 64 << 20
        assert idle < 400
        assert resident_mib(watched) < idle + 300
    eventually(lambda: scrape(watched.url)("message_memory_bytes") < 1 << 20)


def test_a_follower_holds_no_more_replies_than_its_memory_allows(new_cluster):
    cluster = new_cluster(groups=1, lease=3)
    cluster.options["mnode"] = ["--metrics=127.0.0.1:0", "--memory=16"]
    cluster.start()
    cluster.connect().write_bytes("/tiny", bytes(4096))
    token, group = cluster.token("--admin"), raw.cluster_map(cluster).groups[0]
    follower = next(s for s in cluster.running("mnode-0") if s.address != group.primary)
    read = {"credentials": raw.ROOT, "open": {"read": True}, "path": b"/tiny", "any_replica": True}
    eventually(lambda: raw.call(token, follower.address, read)[0].inode.size == 4096)

    greed, held = raw.request(*[read] * 2048), []
    with contextlib.ExitStack() as stack:
        # A follower's results wait for the primary's word, so many are made before one is sent.
        with cluster.paused(cluster.primary("mnode-0")):
            for _ in range(4):  # Each asks for 800 MiB, and reads none of it.
                stack.enter_context(raw.stream(follower.address, token, [greed] * 100))
            time.sleep(0.4)
        for _ in range(30):
            held.append(scrape(url_in(follower.log))("message_memory_bytes"))
            time.sleep(0.05)
        eventually(lambda: scrape(url_in(follower.log))("overloads_total") > 0)
    assert max(held) < 32 << 20


def test_a_server_whose_mapped_database_vanishes_says_what_ended_it(watched, tmp_path):
    fs = watched.connect(timeout=1)
    resource.prlimit(watched.process.pid, resource.RLIMIT_CORE, (0, 0))
    for database in watched.folder.rglob("data.mdb"):
        os.truncate(database, 0)
    with pytest.raises(OSError, match="gave up"):
        fs.stat("/missing")
    assert watched.process.wait(30) == -signal.SIGBUS
    assert "SIGBUS received" in (tmp_path / "log").read_text()


def test_a_fault_on_any_thread_can_reach_the_crash_handler(server, mount):
    """The kernel passes over the handler of a signal that the faulting thread has blocked."""
    mounted = mount()
    (mounted.path / "f").write_bytes(bytes(9000))
    faults = sum(1 << (number - 1) for number in (signal.SIGSEGV, signal.SIGBUS))
    for process in (server.process, mounted.process):
        masks = [
            int(status.read_text().split("SigBlk:")[1].split()[0], 16)
            for status in pathlib.Path(f"/proc/{process.pid}/task").glob("*/status")
        ]
        assert len(masks) > 2
        assert not any(mask & faults for mask in masks)


def test_sigterm_answers_what_is_in_progress_and_leaves_nothing_in_doubt(server):
    answered, failures = [], []

    def write(writer):
        fs = server.connect(timeout=1)
        for number in range(100_000):
            try:
                fs.write_bytes(f"/{writer}-{number}", bytes(9000))
                fs.mkdir(f"/d{writer}")
                fs.rmdir(f"/d{writer}")
            except OSError as error:
                failures.append(str(error))
                return
            answered.append(f"/{writer}-{number}")

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        writers = [pool.submit(write, writer) for writer in range(8)]
        eventually(lambda: len(answered) > 100)
        server.stop()
        for writer in writers:
            writer.result()
    # One that leaves at the very moment at which its connection closes cannot know.
    assert sum("may or may not" in failure for failure in failures) < 4
    assert server.start().connect().read_many(answered) == [bytes(9000)] * len(answered)
    server.check()
