"""`archive` and `restore`, and reading an archive with no cluster."""

import concurrent.futures
import errno
import multiprocessing
import os
import pickle
import random
import stat
import subprocess
import threading

import pytest

import kestrelfs
from tests.support.harness import BINARY, run, snapshot
from tests.support.trees import cluster_tree, local_tree, make_everything, portable_description


@pytest.fixture
def folder_url(tmp_path):
    return f"file://{tmp_path}/archive"


def make_small_files(fs, directories, each=10):
    files = {}
    for number in range(directories):
        fs.makedirs(f"/set/{number % 50}/{number}")
        files |= {f"/set/{number % 50}/{number}/{n}": b"%d-%d" % (number, n) for n in range(each)}
    fs.write_many(files)
    return files


def test_everything_comes_back_through_faults(moto, bucket, server, fs, mnt, serve):
    make_everything(fs, mnt)
    moto.page_size = 3
    moto.fail_at_random(seed=3, share=0.05)
    assert server.report("archive", "/all", f"{bucket.url}/cold", "--verify")["verified"] > 0
    empty = serve()
    empty.run("restore", f"{bucket.url}/cold", "/all")
    restored = empty.connect()
    assert portable_description(restored, "/all") == portable_description(fs, "/all")
    assert restored.stat("/all/tiny").st_ino == restored.stat("/all/sub/link").st_ino


def test_a_second_run_sends_only_what_changed(server, fs, folder_url):
    make_small_files(fs, 20)
    server.run("archive", "/set", folder_url)
    assert server.report("archive", "/set", folder_url)["sent_bytes"] == 0

    before = fs.stat("/set/3/3/3")
    fs.write_bytes("/set/3/3/3", b"new")
    fs.utime("/set/3/3/3", ns=(before.st_atime_ns, before.st_mtime_ns))
    fs.chmod("/set/4/4/4", 0o600)
    fs.rmtree("/set/5")
    assert server.report("archive", "/set", folder_url)["sent_bytes"] <= 6
    archive = kestrelfs.Archive(folder_url)
    assert archive.read_many(["3/3/3", "5/5/5"]) == [b"new", b"5-5"]
    assert stat.S_IMODE(archive.stat("4/4/4").st_mode) == 0o600

    server.run("archive", "/set", folder_url, "--delete")
    server.run("restore", folder_url, "/back")
    assert cluster_tree(fs, "/back") == cluster_tree(fs, "/set")


def test_remove_source_spares_what_changed_or_is_damaged(moto, bucket, server, fs):
    fs.mkdir("/set")
    fs.write_many({"/set/same": b"same", "/set/edited": b"first"})
    url = f"{bucket.url}/cold"

    def edit_during_the_check(request):
        if request.method == "GET" and request.path.endswith(".data"):
            fs.write_bytes("/set/edited", b"later")

    moto.fault = edit_during_the_check
    server.run("archive", "/set", url, "--remove-source", status=None)
    assert snapshot(fs, "/set") == {"/set/edited": b"later"}
    assert "only copies" in server.run("archive", "/set", url, "--delete", status=1).stderr
    assert run("cat", f"{url}/same").stdout == "same"

    moto.fault = lambda request: None
    server.run("archive", "/set", url)
    key = bucket.damage(b"later")
    assert key in server.run("archive", "/set", url, "--remove-source", status=1).stderr
    assert snapshot(fs, "/set") == {"/set/edited": b"later"}


def test_small_files_take_few_requests(server, fs, folder_url, serve):
    files = make_small_files(fs, 2000)
    assert server.report("archive", "/set", folder_url)["requests"] < len(files) / 50
    empty = serve()
    assert empty.report("restore", folder_url, "/set")["requests"] < len(files) / 50
    assert empty.connect().read_many(files) == list(files.values())


def test_an_archive_needs_no_cluster(server, fs, mnt, folder_url, tmp_path):
    make_everything(fs, mnt)
    fs.unlink("/all/fifo")
    server.run("archive", "/all", folder_url)
    whole, sub = cluster_tree(fs, "/all"), cluster_tree(fs, "/all/sub")
    server.kill()

    assert run("ls", f"{folder_url}/sub").stdout.split() == ["empty", "link", "sparse"]
    assert run("cat", f"{folder_url}/symlink").stdout == "tiny"
    run("restore", folder_url, f"local:{tmp_path}/whole")
    assert local_tree(tmp_path / "whole") == whole
    assert os.getxattr(tmp_path / "whole/tiny", "user.label") == b"cat"
    run("restore", f"{folder_url}/sub", f"local:{tmp_path}/sub")
    assert local_tree(tmp_path / "sub") == sub
    run("restore", f"{folder_url}/tiny", f"local:{tmp_path}/one")
    (tmp_path / "alias").symlink_to("one")
    run("restore", f"{folder_url}/symlink", f"local:{tmp_path}/alias")
    assert os.readlink(tmp_path / "alias") == "sub/link"
    assert (tmp_path / "one").read_bytes() == b"tiny"
    assert "absent" in run("ls", f"{folder_url}/absent", status=1).stderr

    archive = pickle.loads(pickle.dumps(kestrelfs.Archive(folder_url)))
    assert archive.getxattr("tiny", "user.label") == b"cat"
    assert (archive.stat("nothing").st_uid, archive.readlink("symlink")) == (7, "sub/link")
    assert next(archive.walk("/sub")) == ("/sub", ["empty"], ["link", "sparse"])
    with archive.open("sub/sparse", "rb") as file:
        file.seek(4_999_998)
        assert file.read(6) == b"\0\0tail"
    with pytest.raises(FileNotFoundError):
        archive.read_bytes("absent")
    child = multiprocessing.get_context("fork").Process(target=archive.read_bytes, args=["tiny"])
    child.start()
    child.join()
    assert child.exitcode == 0


def test_sequential_reads_take_ever_more_at_once(server, fs, folder_url):
    content = random.Random(1).randbytes(48 << 20)
    fs.mkdir("/set")
    fs.write_bytes("/set/large", content)
    server.run("archive", "/set", folder_url)
    archive = kestrelfs.Archive(folder_url)
    with archive.open("large", "rb") as file:
        before = archive.requests
        assert b"".join(iter(lambda: file.read(65536), b"")) == content
    assert archive.requests - before <= 12


def test_readers_share_a_fetch_that_is_under_way(server, fs, folder_url):
    content = random.Random(1).randbytes(1 << 20)
    fs.mkdir("/set")
    fs.write_bytes("/set/file", content)
    server.run("archive", "/set", folder_url)

    def requests_of(readers):
        archive, start = kestrelfs.Archive(folder_url), threading.Barrier(readers)

        def read(file):
            start.wait(60)
            with file:
                return file.read(100)

        files = [archive.open("file", "rb") for _ in range(readers)]
        before = archive.requests
        with concurrent.futures.ThreadPoolExecutor(readers) as pool:
            assert list(pool.map(read, files)) == [content[:100]] * readers
        return archive.requests - before

    assert requests_of(16) == requests_of(1) == 1


def test_the_mount_is_read_only_and_enforces_permissions(server, fs, mnt, folder_url, open_folder):
    make_everything(fs, mnt)
    fs.write_bytes("/all/private", b"secret")
    fs.chmod("/all/private", 0o600)
    server.run("archive", "/all", folder_url)
    expected = portable_description(fs, "/all")
    server.kill()
    top = open_folder / "archive"
    top.mkdir()
    command = [BINARY, "mount", "--foreground", "-o", "allow_other", folder_url, top]

    def can_read(name, user):
        options = {"user": user, "group": user, "extra_groups": [], "capture_output": True}
        return subprocess.run(["cat", top / name], check=False, **options).returncode == 0

    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as daemon:
        try:
            assert daemon.stdout.readline() == f"ready {top}\n"
            assert len(local_sizes(top)) == len(expected)
            assert (top / "sub/sparse").read_bytes()[-8:] == b"tailtail"
            assert (top / "tiny").stat().st_ino == (top / "sub/link").stat().st_ino
            assert can_read("tiny", 9)
            assert not can_read("private", 9)
            assert can_read("sub/link", 7)  # By the directory's ACL.
            assert not can_read("sub/link", 9)
            with pytest.raises(OSError, match=os.strerror(errno.EROFS)):
                (top / "new").write_text("no")
        finally:
            daemon.kill()
            subprocess.run(["fusermount3", "-uzq", top], check=False)


def local_sizes(top):
    return [path.lstat().st_size for path in top.rglob("*")]


@pytest.mark.parametrize("kind", ["*.data", "*.tables", "journal/*/*", "kestrelfs-archive"])
def test_a_damaged_object_is_named(server, fs, folder_url, tmp_path, kind):
    fs.mkdir("/set")
    fs.write_bytes("/set/file", b"content")
    server.run("archive", "/set", folder_url)
    damaged = [path for path in (tmp_path / "archive").rglob(kind) if path.is_file()]
    for path in damaged:
        content = path.read_bytes()
        path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    error = run("restore", folder_url, f"local:{tmp_path}/back", status=1).stderr
    assert any(str(path) in error for path in damaged)
    assert "damaged" in error
    assert not (tmp_path / "back/file").exists()


def test_a_newer_format_is_refused(server, fs, folder_url, tmp_path):
    fs.mkdir("/set")
    server.run("archive", "/set", folder_url)
    root = tmp_path / "archive/kestrelfs-archive"
    root.write_bytes(root.read_bytes().replace(b"KFSARCHV\0\0\0\1", b"KFSARCHV\0\0\0\2"))
    assert "newer" in run("ls", folder_url, status=1).stderr


def test_an_archive_inside_another_is_refused(server, fs, folder_url):
    make_small_files(fs, 2)
    server.run("archive", "/set", folder_url)
    for inner in ("0", "0/", "packs", "new/deep"):
        error = server.run("archive", "/set/1", f"{folder_url}/{inner}", status=1).stderr
        assert "inside the archive" in error
    server.run("archive", "/set/1", f"{folder_url}-beside/deep/inner")
    error = server.run("archive", "/set", f"{folder_url}-beside", status=1).stderr
    assert "holds the archive" in error
    assert "-beside/deep/inner'" in error


def test_another_source_is_refused(server, fs, folder_url):
    make_small_files(fs, 2)
    fs.symlink("set/0", "/alias")
    server.run("archive", "/set/0", folder_url)
    server.run("archive", "/alias/", folder_url)
    assert "'/set/0'" in server.run("archive", "/set/1", folder_url, status=1).stderr
    server.run("archive", "/set/1", folder_url, "--force")
    server.run("archive", "/set/1", folder_url)
    assert kestrelfs.Archive(folder_url).listdir() == ["0", "1"]


def once_the_walk_is_over(moto, change):
    lock = threading.Lock()
    pending = [change]

    def fault(request):
        with lock:
            if pending and "journal" in request.full_path:
                pending.pop()()

    moto.fault = fault


def test_a_directory_made_during_the_run_is_archived(moto, bucket, server, fs):
    fs.mkdir("/set")
    once_the_walk_is_over(moto, lambda: make_small_files(fs, 2))
    server.run("archive", "/set", f"{bucket.url}/cold", "--verify")
    assert run("cat", f"{bucket.url}/cold/1/1/1").stdout == "1-1"


def test_a_symlink_made_during_the_run_is_not_followed(moto, bucket, server, fs):
    fs.makedirs("/set/own")
    fs.mkdir("/secret")
    fs.write_bytes("/secret/file", b"hidden")
    once_the_walk_is_over(moto, lambda: (fs.rmdir("/set/own"), fs.symlink("/secret", "/set/own")))
    server.run("archive", "/set", f"{bucket.url}/cold", "--remove-source", status=None)
    assert fs.read_bytes("/secret/file") == b"hidden"
    assert not any(b"hidden" in bucket.get(key) for key in bucket.sizes())


def test_a_restore_that_fails_leaves_private_directories_closed(moto, bucket, server, fs):
    make_small_files(fs, 1)
    fs.chmod("/set/0", 0o700)
    server.run("archive", "/set", f"{bucket.url}/cold")
    moto.fault = lambda request: request.path.endswith(".data") and "AccessDenied"
    server.run("restore", f"{bucket.url}/cold", "/back", status=1)
    assert stat.S_IMODE(fs.stat("/back/0").st_mode) == 0o700
