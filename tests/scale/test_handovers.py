"""Files are renamed by the MNodes alone."""

import concurrent.futures
import errno
import itertools
import random

import pytest

from tests.support.harness import eventually, snapshot, together

BIG = random.Random(0).randbytes(50_000)
NAMES = [f"/name-{number}" for number in range(12)]


def commits(server):
    return sum(node["commits"] for node in server.report("status")["mnodes"])


@pytest.fixture
def cluster(new_cluster):
    cluster = new_cluster(replicas=1)
    cluster.start()
    return cluster


def names_by_group(cluster, fs):
    names = [[], []]
    for name in NAMES:
        before = cluster.counters("inodes")[1]
        fs.write_bytes(name, b"")
        names[cluster.counters("inodes")[1] - before].append(name)
        fs.remove(name)
    return names


def test_files_are_renamed_while_the_coordinator_is_down(cluster):
    fs = cluster.connect(timeout=10)
    fs.write_bytes(NAMES[0], BIG)
    fs.symlink("target", "/link")
    fs.mkdir("/directory")
    with fs.open(NAMES[0], "rb") as held, cluster.paused(*cluster.running("coord")):
        for old, new in itertools.pairwise(NAMES):
            fs.write_bytes(new, b"replaced")
            fs.rename(old, new)
        fs.rename("/link", "/directory/moved")
        assert held.read() == BIG
    assert fs.readlink("/directory/moved") == "target"
    fs.remove("/directory/moved")
    assert snapshot(fs) == {"/directory": None, NAMES[-1]: BIG}
    cluster.check()


def test_a_rename_takes_one_commit_with_one_owner_and_two_otherwise(cluster):
    fs = cluster.connect()
    (first, second, *_), (other, *_) = names_by_group(cluster, fs)
    fs.write_bytes(first, b"x")
    before = commits(cluster)
    fs.rename(first, second)
    assert commits(cluster) == before + 1
    fs.rename(second, other)
    assert commits(cluster) == before + 3
    assert cluster.counters("inodes") in ([1, 1], [0, 2])  # With the root.


@pytest.mark.parametrize("lost", ["receiver", "sender", "both"])
def test_a_handover_that_is_cut_short_ends_with_one_name(cluster, lost):
    fs = cluster.connect(timeout=90)
    (old, *_), (new, *_) = names_by_group(cluster, fs)
    fs.write_bytes(old, BIG)
    fs.rename(old, new)  # Both have what they need from each other.
    fs.rename(new, old)
    (sender,), (receiver,) = cluster.running("mnode-0"), cluster.running("mnode-1")
    victims = {"receiver": [receiver], "sender": [sender], "both": [sender, receiver]}[lost]

    def is_locked():
        return cluster.status()["mnodes"][0].get("locks") == 1

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        with cluster.paused(receiver):
            renamed = pool.submit(fs.rename, old, new)
            eventually(is_locked)
            for victim in victims:
                victim.end()
            for victim in victims:
                victim.start()
        renamed.result()
    assert snapshot(fs) == {new: BIG}
    eventually(lambda: cluster.counters("locks") == [0, 0])
    cluster.check()


def test_renames_in_both_directions_lose_no_file(server):
    fs = server.connect()
    fs.write_many({name: name.encode() for name in NAMES[:6]})

    def shuffle(seed):
        chance = random.Random(seed)
        for _ in range(150):
            try:
                fs.rename(*chance.sample(NAMES, 2), no_replace=True)
            except OSError as error:
                assert error.errno in (errno.ENOENT, errno.EEXIST)

    def take_snapshots():
        for number in range(10):
            fs.snapshot("/", str(number))

    calls = [lambda seed=seed: shuffle(seed) for seed in range(6)]
    assert together(*calls, take_snapshots) == [None] * 7
    for top in ["/", *(f"/.snapshots/{number}" for number in range(10))]:
        assert sorted(snapshot(fs, top).values()) == sorted(name.encode() for name in NAMES[:6])
    server.check()


def test_permissions_hold_on_both_mnodes(server):
    fs = server.connect()
    for name, mode in [("/open", 0o777), ("/closed", 0o755), ("/sticky", 0o1777)]:
        fs.mkdir(name)
        fs.chmod(name, mode)
    user = server.connect(token=server.token("--uid", "1000", "--gid", "1000"))
    user.write_bytes("/open/mine", b"mine")
    for name in NAMES:
        fs.write_bytes(f"/sticky{name}", b"root's")
        for old, new in [
            ("/open/mine", f"/closed{name}"),
            ("/open/mine", f"/sticky{name}"),
            (f"/sticky{name}", "/open/mine"),
        ]:
            with pytest.raises(PermissionError):
                user.rename(old, new)
        user.rename("/open/mine", f"/open{name}")
        user.rename(f"/open{name}", "/open/mine")
    assert snapshot(fs, "/open") == {"/open/mine": b"mine"}
