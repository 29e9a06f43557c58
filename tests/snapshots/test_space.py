"""What snapshots hold and free, and how df, quotas, gc, fsck and backups account for it."""

import time

import pytest

from tests.support import raw
from tests.support.harness import eventually, flip_bit_in
from tests.support.trees import make_everything
from tests.support.versions import await_blobs, await_reclaimer, count_blobs, data, state


def held(fs):
    return {one.name: one.held_bytes for one in fs.snapshots()}


def test_deleting_one_frees_what_only_it_held(fs, server):
    fs.mkdir("/d")
    fs.write_many({f"/d/{name}": data(name) for name in ("first", "both", "always", "chmod")})
    fs.snapshot("/d", "v1")
    fs.write_many({"/d/first": data(1), "/d/between": data(2)})
    fs.remove_many(["/d/between", "/d/first"])
    fs.write_bytes("/d/second", data(3))
    fs.snapshot("/d", "v2")
    fs.remove_many(["/d/both", "/d/second"])
    fs.chmod("/d/chmod", 0o600)
    await_blobs(server, 5)
    eventually(lambda: held(fs) == {"v1": 20_000, "v2": 40_000})
    assert server.report("df")["snapshot_bytes"] == 60_000

    server.run("snapshot", "delete", "v2")
    await_blobs(server, 4)
    eventually(lambda: held(fs) == {"v1": 40_000})
    assert fs.read_bytes("/.snapshots/v1/both") == data("both")
    fs.delete_snapshot("v1")
    await_blobs(server, 2)
    assert server.report("df")["snapshot_bytes"] == 0
    assert fs.read_many(["/d/always", "/d/chmod"]) == [data("always"), data("chmod")]
    fs.rmtree("/d")
    await_blobs(server, 0)


def test_it_holds_nothing_outside_its_tree(fs, server):
    for top in ("/d/a/b", "/d/leaves/b", "/scratch/a/b", "/enters/b"):
        fs.makedirs(top)
        fs.write_many({f"{top}/{number}": data(f"{top}{number}") for number in range(5)})
    before = state(fs, "/d")
    top = fs.snapshot("/d", "v1")
    fs.rename("/d/leaves", "/scratch/left")
    fs.rename("/enters", "/d/entered")
    fs.rmtree("/scratch")
    fs.rmtree("/d")
    await_blobs(server, 10)
    await_reclaimer(server, fs)
    assert state(fs, top) == before


def test_what_it_holds_counts_towards_the_quota(fs, server):
    def used():
        return server.report("quota", "show")[0]["bytes"]

    fs.mkdir("/d")
    server.run("quota", "set", "/d", "--bytes=100000")
    fs.write_bytes("/d/f", data(1, 60_000))
    fs.snapshot("/d", "v1")
    fs.chmod("/d/f", 0o600)
    fs.snapshot("/d", "v2")
    with pytest.raises(OSError, match="quota"):
        fs.clone("/.snapshots/v1/f", "/d/clone")
    fs.remove("/d/f")
    eventually(lambda: held(fs) == {"v1": 0, "v2": 60_000})
    assert used() == 60_000
    fs.delete_snapshot("v2")
    eventually(lambda: held(fs) == {"v1": 60_000})
    with pytest.raises(OSError, match="quota"):
        fs.write_bytes("/d/g", data(2, 60_000))
    server.check()
    fs.delete_snapshot("v1")
    eventually(lambda: used() == 0)
    fs.write_bytes("/d/g", data(2, 60_000))
    server.check()


def test_gc_spares_it_even_for_a_client_that_knows_no_snapshots(fs, server):
    fs.mkdir("/d")
    server.run("quota", "set", "/d", "--bytes=1G")
    files = {f"/d/{number}": data(number) for number in range(12)}
    fs.write_many(files)
    written = time.monotonic()
    top = fs.snapshot("/d", "v1")
    fs.remove_many(files)
    await_reclaimer(server, fs)
    eventually(lambda: time.monotonic() > written + 5)
    report = server.report("gc", "--grace=3")
    assert report["blobs"] == report["young_blobs"] == 0
    assert fs.read_many(f"{top}/{number}" for number in range(12)) == list(files.values())

    # As the first release's gc and fsck ask.
    token, named, used = server.token("--admin"), 0, 0
    take = {"snapshot": {"id": 7}}
    (taken,) = raw.call(token, server.address, take, service="Coordinator")
    for group in taken.map.groups:
        scan = {"table": "GARBAGE", "snapshot": 7}
        while scan.get("cursor") != b"":
            (page,) = raw.call(token, group.primary, {"scan": scan})
            named, scan["cursor"] = named + len(page.records.blobs), page.records.cursor
        (page,) = raw.call(token, group.primary, {"scan": {"table": "QUOTAS", "snapshot": 7}})
        used += sum(usage.bytes for usage in page.records.usages.values())
    assert (named, used) == (12, 0)


def test_fsck_names_a_damaged_file_that_only_a_snapshot_has(fs, server):
    fs.makedirs("/d/sub")
    fs.write_bytes("/d/sub/f", data(1))
    fs.snapshot("/d", "v1")
    fs.rmtree("/d")
    assert server.report("fsck")["snapshots"] == 1
    assert sum(flip_bit_in(segment, data(1)[:64]) for segment in server.segments()) == 1
    (problem,) = server.report("fsck", status=1)["problems"]
    assert problem["path"] == "/d/sub/f"
    assert "in snapshot 'v1'" in problem["problem"]
    with pytest.raises(OSError, match="checksum"):
        fs.read_bytes("/.snapshots/v1/sub/f")


def test_a_backup_has_the_snapshots_and_each_shared_blob_once(fs, server, serve, mnt, tmp_path):
    make_everything(fs, mnt)
    fs.write_many({"/all/big": data(1, 1 << 20), "/all/gone": data(2), "/all/log": data(3)})
    fs.snapshot("/all", "v1")
    fs.remove("/all/gone")
    fs.chmod("/all/big", 0o600)
    fs.rmdir("/all/sub/empty")
    with fs.open("/all/log", "r+b") as log:
        log.write(data(4, 5000))
    fs.snapshot("/all", "v2")
    fs.write_bytes("/all/sub/later", b"later")
    for number in range(3):
        fs.clone("/.snapshots/v1", f"/clone-{number}")
    fs.rmtree("/clone-0")
    fs.schedule_snapshots("/clone-1", 86400, 3)
    eventually(lambda: len(fs.snapshots()) == 3)
    tops = ["/", *(one.path for one in fs.snapshots())]

    # The second backup is of a restored volume, with other groups.
    source = server
    for mnodes in ("3", "5"):
        backup = tmp_path / f"{mnodes}.backup"
        assert source.report("backup", backup)["snapshots"] == 3
        assert backup.stat().st_size < 1.5 * 2**20
        source = serve("--reclaim-delay=2", "--mnodes", mnodes)
        source.run("restore", backup)
        restored = source.connect()
        assert [one[:6] for one in restored.snapshots()] == [one[:6] for one in fs.snapshots()]
        assert [state(restored, top) for top in tops] == [state(fs, top) for top in tops]
        source.check()
    assert source.report("snapshot", "schedule") == server.report("snapshot", "schedule")

    restored.end_schedule("/clone-1")
    for name in restored.listdir("/"):
        restored.rmtree(f"/{name}")
    await_reclaimer(source, restored)
    assert [state(restored, top) for top in tops[1:]] == [state(fs, top) for top in tops[1:]]
    assert "without snapshots" in source.run("restore", backup, status=1).stderr
    assert count_blobs(source) > 0
    source.run("snapshot", "delete", *(one.name for one in fs.snapshots()))
    await_blobs(source, 0)
