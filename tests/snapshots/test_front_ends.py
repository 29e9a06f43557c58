"""Snapshots and clones through the mount, fsspec, the commands and the gateway."""

import hashlib
import os
import random
import subprocess

import fsspec
import pytest
from botocore.exceptions import ClientError

from tests.support.harness import eventually
from tests.support.model import acting_as, outcome
from tests.support.trees import cluster_tree, local_tree
from tests.support.versions import await_blobs, await_reclaimer, count_blobs, data


@pytest.fixture
def before(fs):
    """The tree of the snapshot v1, of which nothing is left in /data."""
    fs.makedirs("/data/sub")
    fs.write_many({"/data/a": data(1), "/data/sub/b": b"old"})
    fs.link("/data/a", "/data/sub/link")
    fs.symlink("sub/b", "/data/symlink")
    tree = cluster_tree(fs, "/data")
    fs.snapshot("/data", "v1")
    fs.write_many({"/data/a": data(2), "/data/new": b""})
    fs.rmtree("/data/sub")
    return tree


def test_the_mount(fs, mnt, before):
    top = mnt / ".snapshots/v1"
    with open(mnt / "data/a", "rb") as live, open(top / "a", "rb") as kept:
        assert (live.read(), kept.read()) == (data(2), data(1))
    assert local_tree(top) == before
    assert (top / "symlink").read_bytes() == b"old"
    assert (top / "a").samefile(top / "sub/link")
    assert os.listdir(top.parent) == ["v1"]
    changes = [(top / "a").unlink, (top / "new").mkdir, top.rmdir, lambda: (top / "a").chmod(0)]
    changes += [lambda: open(top / "a", "ab"), lambda: (top / "a").rename(top / "b")]  # noqa: SIM115
    assert {outcome(change) for change in changes} == {("error", "EROFS")}

    subprocess.run(["cp", "-a", top, mnt / "restored"], check=True)
    assert local_tree(mnt / "restored") == before
    fs.delete_snapshot("v1")
    fs.snapshot("/data", "v1")
    eventually(lambda: outcome((top / "a").read_bytes) == ("ok", data(2)))


def test_the_mount_lets_nobody_in_by_a_name_that_another_has_looked_up(fs, mnt):
    fs.makedirs("/closed/open/sub")
    fs.chmod("/closed", 0o700)
    fs.snapshot("/closed/open", "v1")
    top = mnt / ".snapshots/v1"
    assert (os.listdir(top.parent), os.listdir(top), os.listdir(top / "sub")) == (
        ["v1"],
        ["sub"],
        [],
    )
    with acting_as((1000, 1000, [])):
        assert outcome(lambda: os.listdir(top / "sub")) == ("error", "EACCES")


def test_cp_on_the_mount_shares_blobs(fs, server, mnt):
    fs.write_bytes("/big", big := data(1, 9 << 20))
    fs.chmod("/big", 0o444)
    blobs = count_blobs(server)
    subprocess.run(["cp", "--sparse=auto", mnt / "big", mnt / "copy"], check=True)
    assert count_blobs(server) == blobs
    fs.remove("/big")
    await_reclaimer(server, fs)
    assert fs.read_bytes("/copy") == big


def test_copy_file_range_agrees_with_a_local_folder(fs, server, mnt, tmp_path, effort):
    chance = random.Random(0)
    places = [0, 0, 1, 100, 4095, 4096, 4097, 30_000, 70_000]
    sides = [
        [os.open(top / name, os.O_RDWR | os.O_CREAT) for name in "abcd"] for top in (tmp_path, mnt)
    ]

    def copy(source, target, count, start, to):
        while done := os.copy_file_range(source, target, count, start, to):
            count, start, to = count - done, start + done, to + done

    for step in range(400 * effort):
        one, other = chance.randrange(4), chance.randrange(4)
        start, to, count = (chance.choice(places) for _ in range(3))
        kind = chance.choices(["copy", "write", "truncate"], [5, 3, 1])[0]
        if one == other:
            to = start + count  # Ranges of one file must not overlap.
        for files in sides:
            if kind == "copy":
                copy(files[one], files[other], count, start, to)
            elif kind == "write":
                os.pwrite(files[other], data(step, count), to)
            else:
                os.ftruncate(files[other], to)
        local, ours = (os.pread(files[other], 1 << 20, 0) for files in sides)
        assert ours == local, step
        if step % 50 == 0:
            fs.snapshot("/", str(step))
    for descriptor in sides[0] + sides[1]:
        os.close(descriptor)
    server.run("snapshot", "delete", *(one.name for one in fs.snapshots()))
    await_reclaimer(server, fs)
    assert fs.read_many(f"/{name}" for name in "abcd") == [
        (tmp_path / n).read_bytes() for n in "abcd"
    ]
    fs.remove_many(f"/{name}" for name in "abcd")
    await_blobs(server, 0)


def test_fsspec(fs, before):
    system, top = fsspec.core.url_to_fs(fs.url("/.snapshots/v1"))
    assert system.cat(f"{top}/sub/b") == b"old"
    assert system.glob(f"{top}/sub/*") == [f"{top}/sub/b", f"{top}/sub/link"]
    assert outcome(lambda: system.pipe(f"{top}/sub/b", b"new")) == ("error", "EROFS")


def test_the_commands(fs, server, tmp_path, before):
    top = "/.snapshots/v1"
    assert server.run("snapshot", "create", "/data", "v2").stdout == "/.snapshots/v2\n"
    assert [one["name"] for one in server.report("snapshot", "list")] == ["v1", "v2"]
    assert server.run("ls", "/.snapshots").stdout.split() == ["v1", "v2"]
    assert server.run("ls", "-l", "/.snapshots").stdout.count("drwxr-xr-x") == 2
    assert server.run("cat", f"{top}/sub/b").stdout == "old"
    size = server.report("du", top)
    assert (size["bytes"], size["files"]) == (20_003, 2)
    server.run("stat", top, "/.snapshots")
    server.run("warm", top, "--cache-dir", tmp_path / "cache")
    server.run("export", top, tmp_path / "out")
    assert local_tree(tmp_path / "out") == before
    server.run("archive", top, url := f"file://{tmp_path}/archive", "--verify")
    server.run("restore", url, "/restored")
    assert cluster_tree(fs, "/restored") == before
    for words in (
        ["rm", "-r", top],
        ["mv", top, "/out"],
        ["import", tmp_path / "out", f"{top}/in"],
        ["quota", "set", top, "--files=9"],
        ["pin", top, "--group=0"],
    ):
        assert "Read-only" in server.run(*words, status=1).stderr, words
    assert (server.report("quota", "show"), server.report("status")["pins"]) == ([], [])


def test_the_gateway(fs, server, s3):
    put = s3.put_object(Bucket="data", Key="a/put", Body=data(1), Metadata={"label": "cat"})
    fs.write_bytes("/data/written", data(2))
    etag = s3.head_object(Bucket="data", Key="written")["ETag"]
    fs.snapshot("/data", "v1")
    s3.delete_object(Bucket="data", Key="a/put")

    kept = s3.get_object(Bucket=".snapshots", Key="v1/a/put")
    assert (kept["Body"].read(), kept["Metadata"]) == (data(1), {"label": "cat"})
    listed = s3.list_objects_v2(Bucket=".snapshots", Prefix="v1/")["Contents"]
    assert {one["Key"]: one["ETag"] for one in listed} == {
        "v1/a/put": put["ETag"],
        "v1/written": etag,
    }
    with pytest.raises(ClientError, match="AccessDenied"):
        s3.put_object(Bucket=".snapshots", Key="v1/a/put", Body=b"")
    with pytest.raises(ClientError, match="AccessDenied"):
        s3.delete_object(Bucket=".snapshots", Key="v1/a/put")

    for key, content in (("a/put", data(1)), ("written", data(2))):
        copied = s3.copy_object(Bucket="data", Key=f"new/{key}", CopySource=f".snapshots/v1/{key}")
        assert copied["CopyObjectResult"]["ETag"] == f'"{hashlib.md5(content).hexdigest()}"'
        assert s3.get_object(Bucket="data", Key=f"new/{key}")["Body"].read() == content
    assert s3.head_object(Bucket="data", Key="new/a/put")["Metadata"] == {"label": "cat"}
    assert count_blobs(server) == 2
