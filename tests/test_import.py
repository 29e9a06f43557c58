import os
import random
import stat

import pytest


@pytest.fixture
def source(tmp_path):
    top = tmp_path / "source"
    (top / "a/b/empty").mkdir(parents=True)
    for size in (0, 10, 4096, 4097, 200_000, 17 << 20):
        (top / f"a/b/{size}").write_bytes(random.Random(size).randbytes(size))
    for number in range(5000):
        (top / f"a/{number}").write_text(str(number))
    (top / "odd \udcff\n").write_text("odd")
    (top / "link").symlink_to("a/b")
    (top / "dangling").symlink_to("/nowhere")
    (top / "a/b/10").chmod(0o444)
    (top / "a/b/4096").chmod(0o777)
    (top / "a/b/empty").chmod(0o555)
    (top / "a").chmod(0o775)
    os.utime(top / "a/b", ns=(0, 123_456_789_012))
    return top


def describe(side, read, top):
    tree = {}
    for directory, directories, files in side.walk(top):
        for name in directories + files:
            path = f"{directory}/{name}"
            info = side.lstat(path)
            if stat.S_ISLNK(info.st_mode):
                tree[path.removeprefix(top)] = side.readlink(path)
            else:
                content = read(path) if name in files else None
                tree[path.removeprefix(top)] = (info.st_mode, info.st_mtime_ns, content)
    return tree


def read_local(path):
    with open(path, "rb") as file:
        return file.read()


def test_import_keeps_the_tree_and_can_be_repeated(server, fs, source):
    for _ in range(2):
        report = server.report("import", source, "/new/place")
        assert (report["files"], report["directories"], report["symlinks"]) == (5007, 3, 2)
        assert describe(fs, fs.read_bytes, "/new/place") == describe(os, read_local, str(source))
        (source / "a/b/4096").chmod(0o600)
    server.check()


def test_progress_goes_to_standard_error_on_request(server, source):
    assert server.run("import", source, "/quiet").stderr == ""
    assert "100%  5007/5007 files" in server.run("import", "--progress", source, "/bar").stderr


def test_special_files_are_skipped_aloud(server, fs, tmp_path):
    (tmp_path / "source").mkdir()
    os.mkfifo(tmp_path / "source/pipe")
    assert "skipping" in server.run("import", tmp_path / "source", "/d").stderr
    assert fs.listdir("/d") == []


def test_import_never_writes_through_a_symlink(server, fs, tmp_path):
    fs.mkdir("/d")
    fs.write_bytes("/precious", b"precious")
    fs.symlink("/precious", "/d/file")
    (tmp_path / "source").mkdir()
    (tmp_path / "source/file").write_text("new")
    server.run("import", tmp_path / "source", "/d")
    assert fs.read_many(["/precious", "/d/file"]) == [b"precious", b"new"]

    fs.symlink("/", "/d/sub")
    (tmp_path / "source/sub").mkdir()
    (tmp_path / "source/sub/precious").write_text("new")
    assert "/d/sub" in server.run("import", tmp_path / "source", "/d", status=1).stderr
    assert fs.read_bytes("/precious") == b"precious"


def test_a_bad_source_or_destination_is_named(server, fs, tmp_path):
    (tmp_path / "file").touch()
    assert "No such file" in server.run("import", tmp_path / "gone", "/d", status=1).stderr
    assert "Not a directory" in server.run("import", tmp_path / "file", "/d", status=1).stderr
    assert fs.listdir("/") == []
    fs.write_bytes("/d", b"")
    assert "'/d'" in server.run("import", tmp_path, "/d", status=1).stderr
