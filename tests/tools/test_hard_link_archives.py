"""Hard links and the gateway's tags, through an archive."""

import itertools
import random
import tarfile
import threading

import pytest

import kestrelfs
from tests.support.harness import REPOSITORY, run
from tests.support.s3_tools import keys_in


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "archive"


def data_bytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*.data"))


def formats_in(folder):
    return {path.read_bytes()[11] for path in folder.glob("journal/*/*")}


def link_all_over(fs, content, name="file", count=20):
    """The directories fall into different shards."""
    paths = [f"/set/{number:02}/{name}" for number in range(count)]
    for path in paths:
        fs.makedirs(path.rpartition("/")[0], exist_ok=True)
    fs.write_bytes(paths[0], content)
    for path in [*paths[1:], f"/set/{name}-a", f"/set/{name}-b"]:
        fs.link(paths[0], path)
    return paths


@pytest.mark.parametrize("size", [10, 300_000, 3_000_000])
def test_a_file_is_stored_once_for_all_its_names(server, fs, folder, tmp_path, size):
    paths = link_all_over(fs, content := random.Random(size).randbytes(size))
    url = f"file://{folder}"
    report = server.report("archive", "/set", url, "--verify")
    assert (report["sent_bytes"], report["files"], data_bytes(folder)) == (size, 22, size)
    fs.link(paths[0], "/set/one-more")
    assert server.report("archive", "/set", url)["sent_bytes"] == 0
    server.run("restore", url, "/back")
    assert {fs.stat(path.replace("/set", "/back")).st_nlink for path in paths} == {23}
    run("restore", url, f"local:{tmp_path}/all")
    assert (tmp_path / "all/07/file").stat().st_nlink == 23
    run("restore", f"{url}/07", f"local:{tmp_path}/part")
    assert (tmp_path / "part/file").read_bytes() == content
    assert server.report("archive", "/set", url, "--remove-source")["removed"] == 23


def test_shared_bytes_stay_until_their_last_name_goes(server, fs, folder):
    paths = link_all_over(fs, b"old" * 1000)
    url = f"file://{folder}"
    server.run("archive", "/set", url)
    fs.unlink(paths[-1])  # The archive keeps it, with the old content.
    fs.write_bytes(paths[0], b"new" * 2000)
    server.run("archive", "/set", url, "--verify")
    assert kestrelfs.Archive(url).read_many(["18/file", "19/file"]) == [
        b"new" * 2000,
        b"old" * 1000,
    ]
    assert data_bytes(folder) == 9000
    server.run("archive", "/set", url, "--delete", "--verify")
    assert data_bytes(folder) == 6000
    fs.rmtree("/set")
    fs.mkdir("/set")
    server.run("archive", "/set", url, "--delete")
    assert data_bytes(folder) == 0


def test_a_file_that_changes_between_its_names_keeps_each_whole(moto, bucket, server, fs):
    paths = link_all_over(fs, b"old")
    stored = threading.Event()

    def change_it(request):
        if request.method == "PUT" and "/shared/" in request.path and not stored.is_set():
            stored.set()
            fs.write_bytes(paths[0], b"newer")

    moto.fault = change_it
    server.run("archive", "/set", url := f"{bucket.url}/cold", "--verify")
    assert kestrelfs.Archive(url).read_many(["00/file", "01/file"]) == [b"old", b"newer"]
    server.run("archive", "/set", url, "--verify")
    assert run("cat", f"{url}/00/file").stdout == "newer"


def test_random_links_and_changes_match_a_model(server, fs, folder, effort):
    chance, url, kept = random.Random(effort), f"file://{folder}", {}
    names = [f"/{directory}/{name}" for directory, name in itertools.product(range(6), "ab")]
    for directory in range(6):
        fs.makedirs(f"/set/{directory}")
    for _ in range(15 * effort):
        for _ in range(5):
            one, other = (f"/set{name}" for name in chance.sample(names, 2))
            if not fs.exists(one) or chance.random() < 0.2:
                fs.write_bytes(one, chance.randbytes(chance.choice([0, 50, 9000, 1_100_000])))
            elif fs.exists(other):
                fs.unlink(other)
            else:
                fs.link(one, other)
        mirror = chance.random() < 0.4
        server.run("archive", "/set", url, *["--delete"] * mirror)
        present = {name: fs.read_bytes(f"/set{name}") for name in names if fs.exists(f"/set{name}")}
        kept = present if mirror else kept | present
        assert kestrelfs.Archive(url).read_many(kept) == list(kept.values())


def put_objects(s3):
    s3.put_object(Bucket="data", Key="marker/")
    s3.put_object(Bucket="data", Key="implicit/small", Body=b"small")
    s3.put_object(Bucket="data", Key="empty")
    s3.put_object(Bucket="data", Key="large", Body=b"large" * 300_000)
    s3.put_object(Bucket="data", Key="sparse", Body=bytes(2 << 20) + b"end")
    upload = {"Bucket": "data", "Key": "parts"}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    parts = [{"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"1")["ETag"]}]
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})


def etags(s3, bucket):
    contents = s3.list_objects_v2(Bucket=bucket)["Contents"]
    return {item["Key"]: item["ETag"] for item in contents}


def test_etags_and_directory_markers_come_back(s3, server, fs, folder):
    put_objects(s3)
    fs.link("/data/large", "/data/link")
    fs.setxattr("/data/large", "user.label", b"cat")
    server.run("archive", "/data", f"file://{folder}")
    server.run("restore", f"file://{folder}", "/back")
    assert etags(s3, "back") == etags(s3, "data")
    assert "marker/" in keys_in(s3, "back")
    assert fs.getxattr("/back/link", "user.label") == b"cat"
    assert server.report("restore", f"file://{folder}", "/back")["unchanged"] == 6
    s3.delete_object(Bucket="back", Key="implicit/small")
    assert not fs.exists("/back/implicit")


def test_an_etag_does_not_go_with_newer_bytes(moto, bucket, s3, server, fs):
    stale = s3.put_object(Bucket="data", Key="file", Body=b"a" * (18 << 20))["ETag"]

    def change_it(request):
        if request.method == "PUT" and request.path.endswith(".data"):
            moto.fault = lambda request: None
            with fs.open("/data/file", "r+b") as file:
                file.write(b"b")

    moto.fault = change_it
    server.run("archive", "/data", f"{bucket.url}/cold")
    server.run("restore", f"{bucket.url}/cold", "/back")
    assert etags(s3, "back")["file"] != stale


def test_only_what_needs_the_second_format_has_it(s3, server, fs, folder):
    fs.write_bytes("/data/plain", b"plain")
    fs.link("/data/plain", "/outside")
    server.run("archive", "/data", f"file://{folder}")
    assert formats_in(folder) == {1}
    s3.put_object(Bucket="data", Key="tagged", Body=b"tagged")
    server.run("archive", "/data", f"file://{folder}")
    assert formats_in(folder) == {2}
    fs.write_bytes("/data/plain", b"changed")
    server.run("archive", "/data", f"file://{folder}")
    assert formats_in(folder) == {2}

    (journal,) = folder.glob("journal/*/*")
    sealed = journal.read_bytes()
    for number, cause in [(1, "damaged"), (4, "upgrade KestrelFS")]:
        journal.write_bytes(sealed[:11] + bytes([number]) + sealed[12:])
        assert cause in run("ls", f"file://{folder}", status=1).stderr


def test_an_archive_of_the_first_format_opens_and_takes_links_and_tags(s3, server, fs, folder):
    """The first release made it, of `put_objects` and two more names of "large"."""
    with tarfile.open(REPOSITORY / "tests/formats/archives/1.tar.xz") as sample:
        sample.extractall(folder)
    url = f"file://{folder}"
    server.run("restore", url, "/back")
    assert fs.stat("/back/large").st_nlink == 3
    put_objects(s3)
    for name in ("link", "marker/link"):
        fs.link("/data/large", f"/data/{name}")
    for name in keys_in(s3, "data"):
        assert name.endswith("/") or fs.read_bytes(f"/back/{name}") == fs.read_bytes(
            f"/data/{name}"
        )

    server.run("archive", "/data", url, "--verify")
    server.run("restore", url, "/back")
    assert etags(s3, "back") == etags(s3, "data")
    assert fs.stat("/back/large").st_nlink == 3
