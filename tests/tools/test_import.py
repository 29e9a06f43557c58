import os
import signal
import subprocess

import pytest

from tests.support.harness import BINARY, eventually
from tests.support.trees import cluster_tree, local_tree, make_source


@pytest.fixture
def source(tmp_path):
    top = make_source(tmp_path / "source", small_files=5000)
    (top / "odd \udcff\n").write_text("odd")
    return top


def test_import_keeps_the_tree_and_then_sends_only_changes(server, fs, source):
    report = server.report("import", source, "/new/place")
    counts = [report[name] for name in ("files", "directories", "symlinks", "unchanged")]
    assert counts == [5008, 4, 2, 0]
    assert cluster_tree(fs, "/new/place") == local_tree(source)
    inode = fs.stat("/new/place/a/1").st_ino

    (source / "a/b/4096").chmod(0o600)
    (source / "a/2").write_text("changed")
    (source / "dangling").unlink()
    (source / "dangling").symlink_to("elsewhere")
    fs.remove("/new/place/a/3")
    assert server.report("import", source, "/new/place")["unchanged"] == 5005
    assert cluster_tree(fs, "/new/place") == local_tree(source)
    assert fs.stat("/new/place/a/1").st_ino == inode
    server.check()


@pytest.mark.parametrize("name", ["a/7", f"a/b/{17 << 20}"])
def test_compare_finds_a_change_that_kept_size_and_time(server, fs, source, name):
    server.run("import", source, "/d")
    before = (source / name).stat()
    with (source / name).open("r+b") as file:
        file.seek(before.st_size * 2 // 3)
        file.write(b"!")
    os.utime(source / name, ns=(0, before.st_mtime_ns))
    assert server.report("import", source, "/d")["unchanged"] == 5008
    assert server.report("import", "--compare", source, "/d")["unchanged"] == 5007
    assert cluster_tree(fs, "/d") == local_tree(source)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_import_leaves_whole_files_and_resumes(server, fs, source, tmp_path, number):
    subprocess.run(
        ["tar", "-cf", "s.tar", "--format=pax", "--sort=name", "-C", source, "."],
        cwd=tmp_path,
        check=True,
    )
    archive = (tmp_path / "s.tar").read_bytes()
    command = [BINARY, "--addr", server.address, "import", "-", "/d"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        process.stdin.write(archive[: -(3 << 20)])  # It ends within the large file.
        process.stdin.flush()
        eventually(lambda: fs.exists("/d/a/0"))
        # A put that is still on its way could land after its deletion, and is then left to gc.
        eventually(lambda: server.report("status")["stores"][0]["live_bytes"] >= 8 << 20)
        process.send_signal(number)
        assert process.wait(10) == -number
    partial, whole = cluster_tree(fs, "/d"), local_tree(source)
    files = [path for path, about in partial.items() if about[0].startswith("0o10")]
    assert all(partial[path] == whole[path] for path in files)
    assert not fs.exists(f"/d/a/b/{17 << 20}")
    if number == signal.SIGINT:
        assert server.report("status")["stores"][0]["live_bytes"] < 5 << 20
    assert server.report("import", tmp_path / "s.tar", "/d")["unchanged"] >= len(files) > 0
    assert cluster_tree(fs, "/d") == whole


def test_progress_goes_to_standard_error_on_request(server, source):
    assert server.run("import", source, "/quiet").stderr == ""
    bar = server.run("import", "--progress", source, "/bar").stderr
    assert "100%  5008/5008 files" in bar
    assert "B/s" in bar
    assert " left" in bar


def test_special_files_are_skipped_aloud(server, fs, tmp_path):
    (tmp_path / "source").mkdir()
    os.mkfifo(tmp_path / "source/pipe")
    assert "skipping 'pipe'" in server.run("import", tmp_path / "source", "/d").stderr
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
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("words " * 200)
    for name, cause in [("gone", "No such file"), ("empty", "is empty"), ("text", "tar or zip")]:
        message = server.run("import", tmp_path / name, "/d", status=1).stderr
        assert f"/{name}'" in message
        assert cause in message
    assert fs.listdir("/") == []
    fs.write_bytes("/d", b"")
    assert "'/d'" in server.run("import", tmp_path, "/d", status=1).stderr


def test_python_imports_and_exports(fs, source, tmp_path):
    shares = []
    os.mkfifo(source / "pipe")
    with pytest.warns(UserWarning, match="skipping 'pipe'"):
        counts = fs.import_tree(source, "/d", progress=lambda _, share: shares.append(share))
    assert (counts["files"], counts["skipped"], shares[-1]) == (5008, 1, 1)
    assert shares == sorted(shares)
    assert fs.export_tree("/d", tmp_path / "out")["files"] == 5008
    assert local_tree(tmp_path / "out") == cluster_tree(fs, "/d")
    with pytest.raises(ZeroDivisionError):
        fs.import_tree(source, "/e", progress=lambda *_: 1 / 0)
    with pytest.raises(FileNotFoundError, match="gone"):
        fs.import_tree(tmp_path / "gone", "/e")
