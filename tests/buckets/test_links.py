"""Files whose bytes stay in their bucket."""

import errno
import random
import shutil

import pytest
from werkzeug.wrappers import Response

import kestrelfs
from tests.support import raw
from tests.support.harness import eventually, flip_bit_in, together
from tests.support.shards import files_in, noise, tar_of

MIB = 1 << 20
SET = {"empty": b"", "tiny": b"tiny", "sub/a b+é": noise(70_000), "large": noise(9 * MIB + 5)}


@pytest.fixture
def linked(moto, bucket, server):
    bucket.fill(SET, "set/")
    server.run("import", "--link", f"{bucket.url}/set", "/in")
    assert moto.take_reads() == []
    return dict(SET)


def drop_cache(server):
    server.stop()
    shutil.rmtree(server.folder / "store-0/linked")
    server.start()


def test_bytes_are_fetched_once_at_their_first_use(linked, moto, server, fs, mnt, tmp_path):
    assert server.stored_bytes() == 0
    assert server.report("stat", "/in/large")["linked_bytes"] == len(SET["large"])
    assert fs.read_ranges([("/in/large", 5 * MIB, 9)]) == [SET["large"][5 * MIB :][:9]]
    assert moto.take_reads() == ["set/large"]
    assert together(*[lambda: files_in(fs, "/in")] * 4) == [linked] * 4
    assert len(moto.take_reads()) == 4  # The large file's first and last blobs, and two files.
    server.stop()
    server.start()
    assert (mnt / "in/large").read_bytes() == SET["large"]
    for _ in range(2):
        assert files_in(server.connect(cache_dir=tmp_path / "cache"), "/in") == linked
    assert moto.take_reads() == []
    assert server.report("status")["stores"][0]["cached_bytes"] > 9 * MIB


def test_a_second_run_follows_the_bucket_and_a_copy_ends_the_links(linked, bucket, server, fs):
    assert server.report("import", "--link", f"{bucket.url}/set", "/in")["unchanged"] == 4
    assert files_in(fs, "/in") == linked
    linked |= bucket.fill({"tiny": b"TINY"}, "set/")
    assert server.report("import", "--link", f"{bucket.url}/set", "/in")["unchanged"] == 3
    assert files_in(fs, "/in") == linked

    bucket.fill(linked, "moved/")
    assert server.report("import", "--link", f"{bucket.url}/moved", "/in")["unchanged"] == 0
    assert server.report("import", f"{bucket.url}/moved", "/in")["unchanged"] == 0
    for key in bucket.sizes():
        bucket.delete(key)
    drop_cache(server)
    assert files_in(fs, "/in") == linked


@pytest.mark.parametrize("ignores_condition", [False, True])
def test_a_changed_or_missing_object_is_named(linked, moto, bucket, server, fs, ignores_condition):
    bucket.put("set/tiny", b"TINY")
    bucket.delete("set/large")
    if ignores_condition:
        moto.fault = lambda request: request.environ.pop("HTTP_IF_MATCH", None) and None
    tiny, large, good = fs.read_many(
        ["/in/tiny", "/in/large", "/in/sub/a b+é"], return_exceptions=True
    )
    assert (tiny.errno, large.errno, good) == (errno.EIO, errno.EIO, SET["sub/a b+é"])
    assert f"{bucket.url}/set/tiny': it has changed" in str(tiny)
    assert f"{bucket.url}/set/large': it is gone" in str(large)
    assert f"{bucket.url}/set/" in server.run("warm", "/in", status=1).stderr
    for options in (["--quick"], ["--repair"]):
        report = server.report("fsck", *options, status=1)
        assert [problem["path"] for problem in report["problems"]] == ["/in/large", "/in/tiny"]
        assert all(bucket.url in problem["problem"] for problem in report["problems"])
    bucket.put("set/tiny", b"tiny")
    assert fs.read_bytes("/in/tiny") == b"tiny"


def test_nothing_writes_to_a_linked_object(linked, moto, bucket, server, fs):
    chance = random.Random(0)
    model = bytearray(SET["large"])
    with fs.open("/in/large", "r+b") as file:
        for number in range(40):
            offset, data = chance.randrange(len(model)), noise(chance.randrange(9000), number)
            file.seek(offset)
            file.write(data)
            model[offset : offset + len(data)] = data
        file.truncate(6 * MIB)
    fs.rename("/in/large", "/in/renamed")
    fs.link("/in/renamed", "/in/second")
    fs.write_bytes("/in/tiny", b"new")
    assert fs.read_bytes("/in/second") == model[: 6 * MIB]
    assert server.report("fsck", "--repair")["linked_files"] == 2
    server.run("import", "--link", f"{bucket.url}/set", "/twin")
    fs.rmtree("/in")
    eventually(lambda: server.report("status")["stores"][0]["blobs"] == 0)
    server.run("gc", "--grace=3")
    assert files_in(fs, "/twin") == linked
    assert {method for method, _ in moto.requests} == {"GET", "HEAD"}


def test_an_export_leaves_linked_objects_alone(linked, moto, bucket, server, fs):
    assert server.report("export", "/in", f"{bucket.url}/set")["unchanged"] == 4
    assert moto.take_reads() == []
    fs.mkdir("/other")
    fs.write_many({"/other/tiny": b"other", "/other/new": b"new"})
    error = server.run("export", "/other", f"{bucket.url}/set", status=1).stderr
    assert f"it would replace '{bucket.url}/set/tiny'" in error
    assert bucket.contents("set/") == linked | {"new": b"new"}
    server.run("export", "--force", "/other", f"{bucket.url}/set")
    assert bucket.get("set/tiny") == b"other"


def test_a_backup_keeps_the_links_and_an_archive_the_bytes(
    linked, moto, bucket, server, serve, fs, tmp_path
):
    with fs.open("/in/large", "r+b") as file:
        file.seek(5 * MIB)
        file.write(b"own" * 3000)
    linked["large"] = SET["large"][: 5 * MIB] + b"own" * 3000 + SET["large"][5 * MIB + 9000 :]
    assert server.report("backup", tmp_path / "backup")["linked_files"] == 3
    assert (tmp_path / "backup").stat().st_size < 20_000
    assert moto.take_reads() == []
    other = serve()
    assert other.report("restore", tmp_path / "backup")["linked_files"] == 3
    assert files_in(other.connect(), "/in") == linked
    assert "may be linked" in other.run("export", "/in", f"{bucket.url}/set", status=1).stderr

    server.run("archive", "/in", f"file://{tmp_path}/archive", "--remove-source")
    assert bucket.contents("set/") == SET
    moto.fault = lambda request: "AccessDenied"
    assert kestrelfs.Archive(f"file://{tmp_path}/archive").read_bytes("large") == linked["large"]


def test_warm_fetches_a_shard_in_large_reads(moto, bucket, server, fs):
    names = [f"{number}.jpg" for number in range(5000)]
    random.Random(0).shuffle(names)
    members = {name: noise(1500, name) for name in names}
    bucket.put("a.tar", tar_of(members))
    server.run("import", "--link", "--extract", bucket.url, "/in")
    fs.write_bytes("/in/own", bytes(9000))
    moto.take_reads()
    assert server.report("warm", "/in") == {"files": 5000, "bytes": 7_500_000}
    assert len(moto.take_reads()) <= 12
    assert files_in(fs, "/in/a") == members
    assert moto.take_reads() == []


def test_damage_to_the_cache_is_mended(linked, moto, server, fs):
    server.run("warm", "/in")
    server.stop()
    folder = server.folder / "store-0/linked"
    assert sum(flip_bit_in(one, SET["large"][:64]) for one in folder.glob("segments/*")) == 1
    assert files_in(server.start().connect(), "/in") == linked
    server.stop()
    (folder / "data.mdb").write_bytes(b"rubbish" * 9999)
    assert files_in(server.start().connect(), "/in") == linked


def test_reads_ride_out_faults_and_an_outage_is_named(linked, moto, bucket, server, fs):
    moto.fail_at_random(seed=3, share=0.4)
    assert files_in(fs, "/in") == linked
    drop_cache(server)
    moto.fault = lambda request: Response("", 503)
    with pytest.raises(OSError, match=f"{bucket.url}/set/tiny"):
        server.connect(timeout=5).read_bytes("/in/tiny")
    problems = server.report("fsck", "--timeout=3", status=1)["problems"]
    assert ["was not checked" in one["problem"] for one in problems] == [True] * 3


def test_half_a_cache_hits_nearly_half_of_a_shuffled_epoch(moto, bucket, serve):
    members = {str(number): noise(8000, number) for number in range(2000)}
    shard = tar_of(members)
    bucket.put("a.tar", shard)
    tag = bucket.client.head_object(Bucket=bucket.name, Key="a.tar")["ETag"]
    server = serve("--cache=8M")
    server.run("import", "--link", "--extract", bucket.url, "/in")

    def answer_quickly(request):
        start, end = request.range.ranges[0]
        place = f"bytes {start}-{end - 1}/{len(shard)}"
        return Response(shard[start:end], 206, {"ETag": tag, "Content-Range": place})

    moto.fault = answer_quickly
    fs, names, chance = server.connect(), list(members), random.Random(0)
    for _ in range(2):
        moto.take_reads()
        chance.shuffle(names)
        assert all(fs.read_bytes(f"/in/a/{name}") == members[name] for name in names)
    assert len(moto.take_reads()) < 0.56 * len(members)
    eventually(lambda: server.report("status")["stores"][0]["cached_bytes"] <= 8 * MIB)


def test_only_an_admin_links_and_a_ticket_covers_its_link(linked, bucket, server, fs, tmp_path):
    token = server.token("--uid=1000", "--gid=1000")
    hers = server.connect(token=token)
    fs.chmod("/", 0o777)
    fs.chmod("/in/large", 0o600)
    bucket.put("set/else", b"else")
    assert files_in(hers, "/in/sub") == {"a b+é": SET["sub/a b+é"]}
    with pytest.raises(PermissionError):
        hers.read_bytes("/in/large")
    with pytest.raises(PermissionError, match="admin token"):
        hers.import_tree(bucket.url, "/hers", link=True)
    assert "only s3://" in server.run("import", "--link", tmp_path, "/x", status=1).stderr

    layout = raw.cluster_map(server)
    mnode = layout.groups[0].primary
    (opened,) = raw.call(token, mnode, {"path": b"/in/tiny", "open": {"read": True}})
    content = opened.inode.content
    blob = content.extents[0].blob
    with raw.Store(layout) as store:
        assert store.hello(token) == 0
        blob.link = blob.link.replace(b"set/tiny", b"set/else")
        assert store.ask(raw.GET_LINKED, blob, blob.ticket) == errno.EACCES
        assert store.ask(raw.GET, blob, blob.ticket) == errno.EACCES
    blob.id_high = 1000 << 32
    (written,) = raw.call(token, mnode, {"path": b"/hers", "write_file": {"content": content}})
    assert written.error == errno.EPERM


def test_a_data_node_without_keys_is_found_out_before_linking(bucket, serve, monkeypatch):
    bucket.fill(SET)
    with monkeypatch.context() as patch:
        patch.delenv("AWS_ACCESS_KEY_ID")
        patch.delenv("AWS_SECRET_ACCESS_KEY")
        server = serve()
    error = server.run("import", "--link", bucket.url, "/in", status=1).stderr
    assert "AWS settings of their own" in error
    assert "there are no AWS keys" in error


def test_a_volume_in_a_bucket_takes_links_too(bucket, serve):
    bucket.fill(SET, "set/")
    server = serve(f"--storage={bucket.url}/volume")
    server.run("import", "--link", f"{bucket.url}/set", "/in")
    fs = server.connect()
    fs.write_bytes("/in/own", noise(9000))
    assert server.report("warm", "/in")["files"] == 5
    assert files_in(fs, "/in") == SET | {"own": noise(9000)}
    server.check()


def test_a_cluster_serves_links_through_losses_and_a_resize(moto, bucket, new_cluster):
    files = bucket.fill({str(number): noise(9000, number) for number in range(30)})
    cluster = new_cluster(groups=2, replicas=1, copies=2)
    cluster.start()
    cluster.run("import", "--link", bucket.url, "/in")
    fs = cluster.connect()
    assert files_in(fs, "/in") == files
    assert all(store["cached_bytes"] > 0 for store in cluster.status()["stores"])
    cluster.run("resize", "1")
    lost = cluster.running("store")[0]
    lost.end()
    cluster.servers.remove(lost)
    assert files_in(fs, "/in") == files
    eventually(lambda: any(store["state"] == "lost" for store in cluster.status()["stores"]))
    eventually(lambda: all(node["repaired"] for node in cluster.status()["mnodes"]))
    cluster.check()
    assert {method for method, _ in moto.requests} == {"GET", "HEAD"}
