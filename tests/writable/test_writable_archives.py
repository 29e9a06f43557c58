"""What writers leave in the bucket, and what they make of the movers' archives."""

import errno
import json
import multiprocessing
import os
import pickle
import random
import subprocess
import sys
import tarfile

import pytest

import kestrelfs
from tests.support.harness import REPOSITORY, eventually, run, sync, writer
from tests.support.trees import local_tree, make_source, portable_description

SAMPLES = REPOSITORY / "tests/formats"


def objects_in(folder):
    return {path: path.stat().st_size for path in folder.rglob("*") if path.is_file()}


def data_bytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*.data"))


def test_a_tree_comes_back_by_every_reader(url, mount_archive, tmp_path):
    source = make_source(tmp_path / "source")
    os.link(source / "a/1", source / "second-name")
    mounted = mount_archive(url)
    subprocess.run(["cp", "-a", source, mounted.path / "tree"], check=True)
    with (
        open(source / "a/b/200000", "r+b") as one,
        open(mounted.path / "tree/a/b/200000", "r+b") as two,
    ):
        for file in (one, two):
            file.seek(1000)
            file.write(b"in the middle of a piece")
            file.flush()
            os.utime(file.fileno(), ns=(1, 2))
    sync(mounted.path)
    assert run("cat", f"{url}/tree/a/7").stdout == "7"  # From the log.
    mounted.unmount()
    run("restore", f"{url}/tree", f"local:{tmp_path}/back")
    assert local_tree(tmp_path / "back") == local_tree(source)
    assert (tmp_path / "back/second-name").samefile(tmp_path / "back/a/1")
    assert local_tree(mount_archive(f"{url}/tree").path) == local_tree(source)
    assert "/tree/a/b/4097" in run("ls", "-R", url).stdout.split()


@pytest.mark.parametrize("sample", sorted(SAMPLES.glob("objects/*")), ids=lambda path: path.name)
def test_an_earlier_releases_archive_becomes_writable(sample, tmp_path):
    with tarfile.open(sample) as packed:
        packed.extractall(tmp_path)
    url = f"file://{tmp_path}/bucket/archive"
    expected = json.loads((tmp_path / "contents.json").read_text())
    with writer(url) as archive:
        found = portable_description(archive, "/")
        assert {f"/all/{path.lstrip('/')}": about for path, about in found.items()} == expected
        archive.rename("/sub", "/moved")
        with archive.open("/tiny", "ab") as file:
            file.write(b" and more")
        archive.remove("/tiny")
        archive.rmdir("/moved/empty")
    for reader in (kestrelfs.Archive(url), writer(url)):
        assert reader.read_bytes("/moved/link") == b"tiny and more"
        assert reader.stat("/moved/link").st_nlink == 1
        assert reader.listdir("/moved") == ["link", "sparse"]
        assert not reader.exists("/sub")
    reader.close()
    run("gc", url)
    assert kestrelfs.Archive(url).read_bytes("/moved/sparse")[-8:] == b"tailtail"


def test_this_formats_sample_opens(request, tmp_path, mount_archive):
    """It has a closed log, and the open one of a writer that was killed."""
    sample, url = SAMPLES / "archives/3.tar.xz", f"file://{tmp_path}/archive"
    large = bytes(range(256)) * 5000
    if request.config.getoption("--write-fixture"):
        with writer(url) as archive:
            archive.makedirs("/a/b")
            archive.write_many({"/a/large": large, "/a/b/small": b"small"})
            archive.link("/a/b/small", "/link")
        mounted = mount_archive(url, "lease=0.1", "advertise=127.0.0.1:1")
        (mounted.path / "a/b").rename(mounted.path / "b")
        with open(mounted.path / "a/large", "r+b") as file:
            file.write(b"logged")
        sync(mounted.path)
        mounted.end()
        with tarfile.open(sample, "w:xz") as packed:
            packed.add(tmp_path / "archive", "archive")
        return
    with tarfile.open(sample) as packed:
        packed.extractall(tmp_path)
    expected = {"/a/large": b"logged" + large[6:], "/b/small": b"small", "/link": b"small"}
    assert kestrelfs.Archive(url).read_many(expected) == list(expected.values())
    with writer(url) as archive:
        assert archive.read_many(expected) == list(expected.values())


def test_a_mover_refuses_an_archive_that_has_become_writable(server, fs, url):
    fs.makedirs("/train/cat")
    fs.write_bytes("/train/cat/0", b"cat")
    server.run("archive", "/train", url)
    with pytest.raises(FileNotFoundError):
        writer(f"{url}/mistyped")
    server.run("archive", "/train", url)
    with writer(f"{url}/cat") as archive:
        archive.write_bytes("/1", b"another")
    assert "has been mounted for writing" in server.run("archive", "/train", url, status=1).stderr
    server.run("restore", url, "/back")
    assert fs.read_many(["/back/cat/0", "/back/cat/1"]) == [b"cat", b"another"]


def test_what_is_no_archive_is_refused_and_left_alone(tmp_path, open_folder):
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos/cat.jpg").write_text("cat")
    url = f"file://{tmp_path}/photos"
    for options, cause in [
        ("rw", "holds other objects, such as 'cat.jpg'"),
        ("rw,lease=0", "a lease must be from"),
        ("rw,lease=soon", "needs a number"),
        ("rw,listen=nowhere", "nowhere"),
    ]:
        assert (
            cause in run("mount", "--foreground", url, open_folder, "-o", options, status=1).stderr
        )
    assert "there is no archive" in run("gc", url, status=1).stderr
    assert os.listdir(tmp_path / "photos") == ["cat.jpg"]


def test_damage_is_an_error_and_stops_gc(url, tmp_path):
    with writer(url) as archive:
        archive.mkdir("/inner")
        archive.write_many(
            {"/inner/the-name": b"inner", "/large": b"large" * 500_000, "/small": b"the bytes"}
        )
    before = objects_in(tmp_path)
    for path in before:
        content = path.read_bytes()
        for pattern in (b"the-name", b"the bytes", b"largelarge"):
            content = content.replace(pattern, pattern.upper(), 1)
        path.write_bytes(content)
    assert "is damaged" in run("gc", url, status=1).stderr
    assert objects_in(tmp_path) == before
    with writer(url) as archive:
        for path in ("/inner/the-name", "/large", "/small"):
            with pytest.raises(OSError, match="is damaged") as raised:
                archive.read_bytes(path)
            assert raised.value.errno == errno.EBADMSG


def test_large_files_are_freed_at_once_and_the_rest_by_gc(url, tmp_path):
    content = random.Random(1).randbytes(9 << 20)
    with writer(url, lease=0.2) as archive:
        archive.write_many({"/large": content, "/kept": content[:500_000]})
        archive.remove("/large")
        eventually(lambda: len(list(tmp_path.rglob("*.data"))) == 1)
        archive.mkdir("/gone")
        archive.write_bytes("/gone/small", bytes(100_000))
    with writer(url, lease=0.2) as archive:
        archive.rmtree("/gone")
        archive.sync()
        # The writer is idle, and goes on afterwards.
        eventually(lambda: run("gc", url, "--dry-run", status=None).returncode == 0)
        assert data_bytes(tmp_path) == 600_000
        report = json.loads(run("gc", url, "--json").stdout)
        assert (report["bytes"] > 100_000, data_bytes(tmp_path)) == (True, 500_000)
        assert archive.read_bytes("/kept") == content[:500_000]
        archive.write_bytes("/later", b"later")
    assert kestrelfs.Archive(url).listdir("/") == ["kept", "later"]


def test_gc_refuses_a_writer_that_only_has_a_file_open(url):
    with writer(url, lease=0.2) as archive:
        archive.write_bytes("/file", bytes(500_000))
        with archive.open("/file", "rb") as file:
            archive.remove("/file")
            archive.sync()
            assert "a writer is at work" in run("gc", url, "--dry-run", status=1).stderr
            assert file.read() == bytes(500_000)


def test_a_checkpoint_cuts_the_log(url, tmp_path):
    with writer(url, sync=True) as archive:
        for number in range(300):
            archive.mknod(f"/{number}")
        eventually(lambda: len(list((tmp_path / "archive/live/logs").glob("*/0*"))) < 100)
        assert len(kestrelfs.Archive(url).listdir("/")) == 300


def read_in_child(archive, results):
    results.put(archive.read_bytes("/file"))
    try:
        archive.mkdir("/from-the-child")
    except OSError as error:
        results.put(error.strerror)
    archive.close()


def test_a_child_and_a_pickle_read_what_is_committed(url):
    context = multiprocessing.get_context("fork")
    with writer(url) as archive:
        archive.write_many({"/file": b"committed"})
        child = context.Process(target=read_in_child, args=(archive, results := context.Queue()))
        child.start()
        assert results.get(timeout=60) == b"committed"
        assert "a forked child needs" in results.get(timeout=60)
        child.join()
        assert pickle.loads(pickle.dumps(archive)).read_bytes("/file") == b"committed"
        archive.mkdir("/from-the-parent")
    with pytest.raises(OSError, match="the archive is closed"):
        archive.listdir("/")


def test_a_programs_end_commits(url):
    program = (
        f"import kestrelfs; archive = kestrelfs.WritableArchive({url!r}, listen='127.0.0.1:0');"
        "file = archive.open('/file', 'w'); file.write('never closed')"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
    assert kestrelfs.Archive(url).read_bytes("/file") == b"never closed"
