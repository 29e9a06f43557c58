"""Followers and learners serve reads that are never stale."""

import errno

import pytest

from tests.support.harness import eventually


@pytest.fixture
def spreading(new_cluster):
    """One group with a learner, whose primary always calls itself busy."""
    cluster = new_cluster(groups=1)
    cluster.options["mnode"] = ["--busy-at=0"]
    cluster.start()
    cluster.add("mnode-0", cluster.hosts[0], learner=True)
    eventually(lambda: len(group_of(cluster)["replicas"]) == 4)
    return cluster


def group_of(cluster):
    return cluster.status()["mnodes"][0]


def test_a_read_sees_every_change_that_came_before_it(spreading):
    writer, reader = spreading.connect(), spreading.connect()
    writer.makedirs("/a/b/c/d/0")
    for number in range(60):
        writer.write_bytes(f"/a/b/c/d/{number}/f", b"%d" % number)
        assert [reader.read_bytes(f"/a/b/c/d/{number}/f") for _ in range(4)] == [b"%d" % number] * 4
        writer.rename(f"/a/b/c/d/{number}", f"/a/b/c/d/{number + 1}")
        assert not any(reader.exists(f"/a/b/c/d/{number}/f") for _ in range(4))
        assert reader.listdir("/a/b/c/d") == [str(number + 1)]
    assert group_of(spreading)["follower_reads"] > 100

    user = spreading.connect(token=spreading.token("--uid=7", "--gid=7"))
    assert all(user.exists("/a/b/c/d/60/f") for _ in range(8))
    writer.chmod("/a", 0o700)
    errors = [user.stat_many(["/a/b/c/d/60/f"], return_exceptions=True)[0] for _ in range(8)]
    assert {error.errno for error in errors} == {errno.EACCES}


def test_a_batch_asks_the_primary_once_and_only_a_busy_one_is_spared(spreading):
    fs = spreading.connect()
    paths = [f"/{number}" for number in range(500)]
    fs.write_many((path, b"x") for path in paths)

    def all_replicas_share():
        before = group_of(spreading)
        for _ in range(8):
            assert fs.read_many(paths) == [b"x"] * 500
        after = group_of(spreading)
        counts = [after[name] - before[name] for name in ("follower_reads", "follower_batches")]
        return counts == [6 * 500, 6]

    eventually(all_replicas_share)


def test_an_idle_primary_serves_all_reads(new_cluster):
    cluster = new_cluster(groups=1)
    cluster.options["mnode"] = ["--busy-at=10000"]
    cluster.start()
    fs = cluster.connect()
    assert all(fs.exists("/") for _ in range(50))
    assert group_of(cluster)["follower_reads"] == 0


def test_a_learner_neither_votes_nor_holds_up_writes(spreading):
    fs = spreading.connect()
    (learner,) = (server for server in spreading.servers if server.learner)
    assert "3/3, 1 learner" in spreading.run("status").stdout
    with spreading.paused(learner):
        for number in range(20):
            fs.write_bytes("/f", b"%d" % number)
            assert fs.read_bytes("/f") == b"%d" % number
    others = [spreading.connect() for _ in range(4)]
    assert {bytes(other.read_bytes("/f")) for other in others for _ in range(6)} == {b"19"}

    impatient = spreading.connect(timeout=3)
    voters = [server for server in spreading.running("mnode-0") if not server.learner]
    for server in voters[:2]:
        server.end()
    with pytest.raises(OSError, match="majority"):
        impatient.write_bytes("/f", b"a minority and a learner")
    for server in voters[:2]:
        server.start()
    spreading.await_health()
    assert spreading.primary("mnode-0") is not learner
