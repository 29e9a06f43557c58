"""Copying a prefix in and out, and importing from several sources."""

import os
import random
import subprocess
import threading
import time

import pytest
from werkzeug.wrappers import Response

from tests.support.harness import BINARY, eventually
from tests.support.shards import files_in, noise, tar_of, under

MIB = 1 << 20
SET = {
    "empty": b"",
    "tiny.txt": b"tiny",
    "a b+c%20&<é>?#.jpg": noise(5000),
    "deep/er/still/file": noise(100_000),
    "shard.tar": tar_of({"member": b"stays inside"}),
}


def test_a_prefix_is_copied_and_a_second_run_moves_only_what_changed(moto, bucket, server, fs):
    files = bucket.fill(SET | {"parts": noise(9 * MIB), "large": noise(33 * MIB)}, "set/")
    bucket.fill({"set/": b"", "set/marked/": b"", "set-2/other": b"no", "settle": b"no"})
    report = server.report("import", f"{bucket.url}/set", "/in")
    assert (report["files"], report["directories"], report["unchanged"]) == (7, 4, 0)
    assert files_in(fs, "/in") == files
    assert fs.listdir("/in/marked") == []
    modified = bucket.client.head_object(Bucket=bucket.name, Key="set/tiny.txt")["LastModified"]
    assert fs.stat("/in/tiny.txt").st_mtime == modified.timestamp()

    files |= bucket.fill({"tiny.txt": b"TINY", "new": b"new"}, "set/")
    fs.write_bytes("/in/deep/er/still/file", bytes(100_000))
    moto.take_reads()
    assert fs.import_tree(f"{bucket.url}/set/", "/in")["unchanged"] == 5
    assert moto.take_reads() == ["set/deep/er/still/file", "set/new", "set/tiny.txt"]
    assert files_in(fs, "/in") == files
    server.check()


def test_one_object_and_urls_that_name_nothing(bucket, server, fs):
    bucket.fill(SET, "set/")
    server.run("import", f"{bucket.url}/set/shard.tar", "/one")
    assert files_in(fs, "/one") == {"shard.tar": SET["shard.tar"]}
    for source, cause in [
        (f"{bucket.url}/se", "there are no objects"),
        ("s3://absent/set", "does not exist"),
        ("s3:///set", "names no bucket"),
        ("gs://bucket/set", "no s3://BUCKET/PREFIX"),
    ]:
        assert cause in server.run("import", "--delete", source, "/one", status=1).stderr
    assert fs.listdir("/one") == ["shard.tar"]
    assert "'export'" in server.run("import", "/one", bucket.url, status=2).stderr


def test_an_import_resumes_after_a_kill(moto, bucket, server, fs):
    files = bucket.fill({f"{number:02}": noise(MIB, number) for number in range(40)})
    killed = threading.Event()
    moto.fault = lambda request: request.path.endswith("/39") and killed.wait(60) and None
    with subprocess.Popen([BINARY, "import", "--addr", server.address, bucket.url, "/in"]) as first:
        eventually(lambda: fs.exists("/in") and len(fs.listdir("/in")) == 32)
        first.kill()
    killed.set()
    assert server.report("import", bucket.url, "/in")["unchanged"] == 32
    assert files_in(fs, "/in") == files


@pytest.mark.parametrize("options", [[], ["--link"]])
def test_keys_that_are_no_paths_are_named(moto, bucket, server, fs, options):
    # moto's router would rewrite these keys, so they are added to its listing.
    bad = ["a//b", "a/../b", "./c", "/d", "n" * 256, "full/"]
    good = bucket.fill({"a.txt": b"1", "a/b": b"2", "z": b"3"}, "set/")
    bucket.put("set/a", b"in the way")
    listed = bucket.client.list_objects_v2(Bucket=bucket.name)["Contents"]
    listed += [{"Key": f"set/{key}", "Size": 1, "ETag": "1"} for key in bad]
    items = "".join(
        "<Contents><Key>{Key}</Key><Size>{Size}</Size><ETag>{ETag}</ETag></Contents>".format(**one)
        for one in sorted(listed, key=lambda one: one["Key"])
    )
    page = f"<ListBucketResult>{items}</ListBucketResult>"
    moto.fault = lambda request: "list-type" in request.args and Response(page)
    error = server.run("import", *options, f"{bucket.url}/set", "/in", status=1).stderr
    assert all(f"refused '{bucket.url}/set/{key}': " in error for key in [*bad, "a"])
    assert "all but 7 entries" in error
    assert files_in(fs, "/in") == good


def test_a_slow_listing_is_shared_out_and_misses_nothing(moto, bucket, server, fs):
    chance = random.Random(1)
    names = {f"{chance.choice('abcd')}{chance.randrange(4)}/{n}é.x" for n in range(120)}
    files = bucket.fill(dict.fromkeys(names, b""))
    moto.page_size = 5

    def slow_at_first(request):
        if "list-type" in request.args and not {"start-after", "continuation-token"} & {
            *request.args
        }:
            time.sleep(0.6)

    moto.fault = slow_at_first
    assert server.report("import", bucket.url, "/in")["files"] == len(files)
    assert files_in(fs, "/in") == files
    assert any("start-after" in path for _, path in moto.requests)
    moto.requests.clear()
    assert server.report("import", "--jobs=1", bucket.url, "/in")["unchanged"] == len(files)
    assert not any("start-after" in path for _, path in moto.requests)


def test_faults_are_ridden_out_and_bad_objects_are_left_out(moto, bucket, server, fs):
    files = bucket.fill({str(number): noise(6000, number) for number in range(20)})
    moto.fail_at_random(seed=1, share=0.2)
    server.run("import", bucket.url, "/in")
    assert files_in(fs, "/in") == files

    tag = bucket.client.head_object(Bucket=bucket.name, Key="3")["ETag"]

    def meddle(request):
        key = request.path.rpartition("/")[2]
        if key == "1":
            bucket.put(key, bytes(6000))
        if key == "2":
            bucket.delete(key)
        return key == "3" and Response(bytes(6000), headers={"ETag": tag})

    moto.fault = meddle
    error = server.run("import", bucket.url, "/again", status=1).stderr
    for key, cause in {"1": "it has changed", "2": "it is gone", "3": "it fails its check"}.items():
        assert f"{bucket.url}/{key}': {cause}" in error
        del files[key]
    assert files_in(fs, "/again") == files


@pytest.mark.parametrize("kind", ["bucket", "folder"])
def test_delete_mirrors_a_source_and_a_dry_run_changes_nothing(bucket, server, fs, tmp_path, kind):
    new = {"kept": b"1", "was-file/x": b"2", "was-directory": b"3", "sub/new": b"4"}
    old = {"kept": b"1", "was-file": b"", "was-directory/y": b"", "sub/gone": b"", "old/er/z": b""}
    for name, files in {"old": old, "new": new}.items():
        bucket.fill(files, f"{name}/")
        for path, content in files.items():
            (tmp_path / name / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name / path).write_bytes(content)
    top = bucket.url if kind == "bucket" else tmp_path
    server.run("import", "--delete", "--dry-run", f"{top}/old", "/in")
    assert not fs.exists("/in")
    server.run("import", f"{top}/old", "/in")
    fs.write_bytes("/outside", b"safe")
    fs.symlink("/", "/in/link")
    doomed = ["link", "old", "old/er", "old/er/z", "sub/gone", "was-directory", "was-directory/y"]
    doomed = [f"/in/{name}" for name in [*doomed, "was-file"]]
    report = server.report("import", "--delete", "--dry-run", f"{top}/new", "/in")
    assert (sorted(report["would_delete"]), report["deleted"]) == (doomed, 8)
    text = server.run("import", "--delete", "--dry-run", f"{top}/new", "/in").stdout
    assert "would delete /in/sub/gone\n" in text
    assert fs.listdir("/in") == ["kept", "link", "old", "sub", "was-directory", "was-file"]
    deleted = []
    report = fs.import_tree(f"{top}/new", "/in", delete=True, on_delete=deleted.append)
    assert (sorted(deleted), report["deleted"]) == (doomed, 8)
    assert files_in(fs, "/in") == new
    assert fs.read_bytes("/outside") == b"safe"


def test_a_listing_that_fails_deletes_nothing(moto, bucket, server, fs):
    files = bucket.fill({str(number): b"x" for number in range(9)})
    server.run("import", bucket.url, "/in")
    moto.page_size = 3
    moto.fault = lambda request: "continuation-token" in request.args and "AccessDenied"
    assert "AccessDenied" in server.run("import", "--delete", bucket.url, "/in", status=1).stderr
    assert files_in(fs, "/in") == files


def test_what_only_looks_like_an_empty_source_deletes_nothing(moto, bucket, server, fs, tmp_path):
    bucket.fill({"set": b"", "set/a": b"a", "marked/": b"", "bare": b""})
    server.run("import", "--delete", f"{bucket.url}/set", "/in")
    for name in ("marked", "bare"):
        error = server.run("import", "--delete", f"{bucket.url}/{name}", "/in", status=1).stderr
        assert "no objects" in error
    (tmp_path / "both.tar").write_bytes(tar_of({"a": b"a", "a/b": b""}))
    error = server.run("import", "--delete", tmp_path / "both.tar", "/in", status=1).stderr
    assert "refused 'a/b'" in error
    moto.fault = lambda request: "list-type" in request.args and "AccessDenied"
    server.run("import", "--delete", f"{bucket.url}/set", "/in", status=1)
    assert files_in(fs, "/in") == {"a": b"a"}


def test_several_sources_merge_and_a_repeated_name_is_refused(bucket, server, fs, tmp_path):
    bucket.fill({"shared/a": b"bucket", "twice": b"first", "file": b"file"})
    (tmp_path / "folder/shared").mkdir(parents=True)
    (tmp_path / "folder/shared/b").write_bytes(b"folder")
    (tmp_path / "c.tar").write_bytes(tar_of({"shared/c": b"tar"}))
    sources = [bucket.url, tmp_path / "folder", tmp_path / "c.tar"]
    assert "missing" in server.run("import", *sources, tmp_path / "missing", "/in", status=1).stderr
    assert not fs.exists("/in")
    assert fs.import_tree(sources, "/in", delete=True)["files"] == 5
    expected = files_in(fs, "/in")
    assert expected == bucket.contents() | under("shared", {"b": b"folder", "c": b"tar"})

    (tmp_path / "d.tar").write_bytes(tar_of({"twice": b"2", "file/x": b"", "shared": b""}))
    error = server.run("import", "--delete", *sources, tmp_path / "d.tar", "/in", status=1).stderr
    assert "an earlier source has 'twice'" in error
    assert "all but 3 entries" in error
    assert files_in(fs, "/in") == expected


def test_export_writes_a_prefix_and_then_only_what_changed(moto, bucket, server, fs):
    files = bucket.fill(SET, "set/")
    server.run("import", f"{bucket.url}/set", "/tree")
    files = files | {"large": noise(33 * MIB), "own": b"own"}
    fs.write_many({f"/tree/{name}": files[name] for name in ("large", "own")})
    fs.mkdir("/tree/void")
    fs.symlink("own", "/tree/symlink")
    done = server.run("export", "/tree", f"{bucket.url}/out")
    assert "skipping '/tree/symlink'" in done.stderr
    assert bucket.contents("out/") == files | {"void/": b""}

    fs.remove("/tree/symlink")
    fs.write_bytes("/tree/own", b"OWN")
    moto.requests.clear()
    assert fs.export_tree("/tree", f"{bucket.url}/out/")["unchanged"] == len(files) - 1
    assert [path for method, path in moto.requests if method != "GET"] == [
        f"/{bucket.name}/out/own?"
    ]

    fs.write_bytes(os.fsdecode(b"/tree/\xff"), b"")
    assert "must be UTF-8" in server.run("export", "/tree", f"{bucket.url}/out", status=1).stderr
    assert "does not exist" in server.run("export", "/tree", "s3://absent/x", status=1).stderr
