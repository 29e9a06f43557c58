"""Shards that become directories, as copies and as links."""

import random
import subprocess
import tarfile

import pytest
import webdataset

from kestrelfs.torch import SampleDataset
from tests.support.shards import files_in, noise, tar_of, under, zip_of

MIB = 1 << 20
MEMBERS = {"a.jpg": noise(70_001), "a.cls": b"7", "sub/" + "n" * 200: noise(513), "empty": b""}
BOTH = pytest.mark.parametrize("options", [[], ["--link"]], ids=["copy", "link"])


def test_local_archives_become_directories(server, fs, tmp_path):
    (tmp_path / "in/sub").mkdir(parents=True)
    (tmp_path / "in/sub/one.tar.gz").write_bytes(tar_of(MEMBERS, "gz"))
    (tmp_path / "in/two.ZIP").write_bytes(zip_of(MEMBERS, deflated=MEMBERS))
    (tmp_path / "in/..tar").write_bytes(b"no stem")
    (tmp_path / "three.v1.tar").write_bytes(tar_of(MEMBERS | {"inner.tar": b"stays"}))
    words = ["import", "--extract", tmp_path / "in", tmp_path / "three.v1.tar", "/x"]
    assert server.report(*words)["directories"] == 7
    expected = under("sub/one", MEMBERS) | under("two", MEMBERS) | under("three.v1", MEMBERS)
    assert files_in(fs, "/x") == expected | {"..tar": b"no stem", "three.v1/inner.tar": b"stays"}
    assert server.report(*words)["unchanged"] == 14


@BOTH
def test_members_of_any_size_come_back_as_they_went_in(bucket, server, fs, options):
    chance = random.Random(0)
    sizes = [0, 1, 511, 512, 513, 16_384, 40_000, 700_000]
    expected = {}
    for name, pack in {
        "pax.tar": tar_of,
        "gnu.tar": lambda files: tar_of(files, format=tarfile.GNU_FORMAT),
        "plain.zip": zip_of,
        "wide.zip": lambda files: zip_of(files, zip64=True),
    }.items():
        files = {
            f"{'é' * chance.randrange(99)}{n}": noise(chance.choice(sizes), n) for n in range(30)
        }
        files["large"] = noise(9 * MIB + 1)
        bucket.put(f"set/{name}", pack(files | MEMBERS))
        expected |= under(name[:-4], files | MEMBERS)
    expected |= bucket.fill({"labels.csv": b"beside them"}, "set/")
    server.run("import", "--extract", *options, f"{bucket.url}/set", "/x")
    assert files_in(fs, "/x") == expected
    server.check()


@BOTH
def test_a_second_run_reads_only_the_shards_that_differ(moto, bucket, server, fs, options):
    bucket.fill({f"{name}.tar": tar_of(MEMBERS) for name in "abcd"})
    words = ["import", "--extract", "--delete", *options, bucket.url, "/x"]
    server.run(*words)
    moto.take_reads()
    assert server.report(*words)["unchanged"] == 16
    assert moto.take_reads() == []

    changed = {"a.cls": b"8", "new": b"new"}
    bucket.put("a.tar", tar_of(changed))
    bucket.delete("d.tar")
    fs.write_bytes("/x/b/a.cls", b"9")
    fs.utime("/x/b/a.cls", (0, 0))
    assert server.report(*words, "--dry-run")["deleted"] == 10
    assert fs.exists("/x/a/a.jpg")
    assert server.report(*words)["deleted"] == 10
    assert set(moto.take_reads()) == {"a.tar", "b.tar"}
    assert files_in(fs, "/x") == under("a", changed) | under("b", MEMBERS) | under("c", MEMBERS)


def test_linking_passes_over_large_members(moto, bucket, server):
    members = {f"{number}.mp4": bytes(2 * MIB) for number in range(8)}
    bucket.fill({"a.tar": tar_of(members), "b.zip": zip_of(members)})
    ranges = []
    moto.fault = lambda request: ranges.append(request.range)
    server.run("import", "--extract", "--link", bucket.url, "/x")
    assert 0 < sum(end - start for one in ranges if one for start, end in one.ranges) < MIB


def test_what_is_no_range_is_refused_by_name(bucket, server, fs, tmp_path):
    with (tmp_path / "holes").open("wb") as file:
        file.truncate(MIB)
    sparse = subprocess.check_output(["tar", "-cSf-", "holes"], cwd=tmp_path)
    shards = {f"{kind}.tar.{kind}": tar_of(MEMBERS, kind) for kind in ("gz", "bz2", "xz")}
    bucket.fill(shards | {"mixed.zip": zip_of(MEMBERS, deflated=["a.jpg"]), "sparse.tar": sparse})
    error = server.run("import", "--extract", "--link", bucket.url, "/x", status=1).stderr
    assert all(f"{bucket.url}/{name}' is compressed" in error for name in shards)
    assert f"refused 'a.jpg' in '{bucket.url}/mixed.zip': it is compressed" in error
    assert "refused 'holes' in" in error
    stored = {name: content for name, content in MEMBERS.items() if name != "a.jpg"}
    assert files_in(fs, "/x") == under("mixed", stored)
    assert fs.listdir("/x") == ["mixed", "sparse"]
    server.run("import", "--extract", bucket.url, "/x")
    assert files_in(fs, "/x/gz") == files_in(fs, "/x/mixed") == MEMBERS
    assert "linked_files" not in server.report("fsck")


@BOTH
def test_a_bad_shard_stops_no_other_and_keeps_what_it_had(bucket, server, fs, options):
    whole = tar_of(MEMBERS)
    bucket.fill({"cut.tar": whole, "good.tar": whole})
    words = ["import", "--extract", "--delete", *options, bucket.url, "/x"]
    server.run(*words)
    bad = {"cut.tar": whole[:30_000], "cut-too.zip": zip_of(MEMBERS)[:-30], "nothing.tar": b""}
    bad |= {"text.tar": b"text" * 999, "good.zip": zip_of({}), "taken.tar": whole}
    bad |= {"escape.tar": tar_of({"../good/a.cls": b"!"})}
    bucket.fill(bad | {"taken/file": b"loose"})
    error = server.run(*words, status=1).stderr
    assert all(f"{bucket.url}/{name}'" in error for name in bad)
    assert "all but 7 entries" in error
    assert files_in(fs, "/x/good") == MEMBERS
    assert fs.listdir("/x/cut") == fs.listdir("/x/good")
    assert fs.listdir("/x/taken") == ["file"]


def test_a_refused_shard_deletes_nothing(bucket, server, fs):
    bucket.fill({"a.tar": tar_of(MEMBERS), "b.tgz": tar_of(MEMBERS, "gz")})
    server.run("import", "--extract", f"{bucket.url}/a.tar", "/x")
    server.run("import", bucket.url, "/x")
    before = files_in(fs, "/x")
    before |= bucket.fill({"a/index.json": b"{}"})
    done = server.run("import", "--extract", "--link", "--delete", bucket.url, "/x", status=1)
    assert "keeping what is no longer in the source" in done.stderr
    assert files_in(fs, "/x") == before


def test_a_shard_is_not_extracted_through_a_symlink(bucket, server, fs):
    bucket.put("a.tar", tar_of(MEMBERS))
    fs.makedirs("/x")
    fs.mkdir("/elsewhere")
    fs.symlink("/elsewhere", "/x/a")
    assert "not a directory" in server.run("import", "--extract", bucket.url, "/x", status=1).stderr
    server.run("import", "--extract", "--delete", bucket.url, "/x")
    assert (files_in(fs, "/x/a"), fs.listdir("/elsewhere")) == (MEMBERS, [])


def test_linked_shards_give_webdatasets_samples(bucket, fs, tmp_path):
    for shard in range(3):
        files = {f"{shard}-{n}.{kind}": noise(n + 1, kind) for n in range(5) for kind in "ab"}
        (tmp_path / f"{shard}.tar").write_bytes(tar_of(files))
        bucket.put(f"{shard}.tar", tar_of(files))
    fs.import_tree(bucket.url, "/x", link=True, extract=True)
    theirs = webdataset.WebDataset(sorted(map(str, tmp_path.glob("*.tar"))), shardshuffle=False)
    ours = SampleDataset(fs, "/x")
    assert len(ours) == 15
    assert [(one["a"], one["b"]) for one in ours] == [(one["a"], one["b"]) for one in theirs]
