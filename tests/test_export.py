import os
import subprocess
import tarfile

import pytest

from trees import local_tree, make_source


@pytest.fixture
def source(server, tmp_path):
    top = make_source(tmp_path / "source", small_files=4200)
    for name in ("odd \udcff\n", "cafe\u0301", "caf\u00e9", "a.txt"):
        (top / name).write_text("odd")
    os.utime(top / "a.txt", ns=(0, -5_000_000_000))
    server.run("import", top, "/d")
    return top


def test_export_to_a_folder_replaces_but_never_follows(server, source, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "precious").write_text("precious")
    (tmp_path / "out/a.txt").symlink_to("../precious")
    for _ in range(2):
        assert server.report("export", "/d", tmp_path / "out")["files"] == 4211
        assert local_tree(tmp_path / "out") == local_tree(source)
    assert (tmp_path / "precious").read_text() == "precious"
    (tmp_path / "trap").mkdir()
    (tmp_path / "trap/a").symlink_to("..")
    assert "not a folder" in server.run("export", "/d", tmp_path / "trap", status=1).stderr


@pytest.mark.parametrize("name", ["o.tar", "o.tar.gz", "o.tar.zst", "-"])
def test_gnu_tar_unpacks_an_export(server, source, tmp_path, name):
    done = server.run(
        "export", "/d", name, cwd=tmp_path, text=False, env=os.environ | {"LC_ALL": "C"}
    )
    if name == "-":
        (tmp_path / name).write_bytes(done.stdout)
        with tarfile.open(tmp_path / name) as archive:
            names = [os.fsencode(name).split(b"/") for name in archive.getnames()]
        assert names == sorted(names)
    (tmp_path / "out").mkdir()
    command = ["tar", "-xpf", tmp_path / name, "--warning=none", "-C", tmp_path / "out"]
    subprocess.run(command, check=True, env={**os.environ, "LC_ALL": "C.UTF-8"})
    assert local_tree(tmp_path / "out") == local_tree(source)


def test_a_failed_export_keeps_the_old_archive(server, fs, tmp_path):
    fs.mkdir("/d")
    fs.write_bytes("/d/f", b"good" * 9999)
    (segment,) = server.segments()
    segment.write_bytes(segment.read_bytes().replace(b"good", b"evil", 1))
    (tmp_path / "out").mkdir()
    (tmp_path / "out/o.tar").write_text("old")
    for name in ("o.tar", ""):
        assert "'/d/f'" in server.run("export", "/d", tmp_path / "out" / name, status=1).stderr
    assert {path.name: path.read_text() for path in (tmp_path / "out").iterdir()} == {
        "o.tar": "old"
    }
    assert "'/gone'" in server.run("export", "/gone", tmp_path / "x", status=1).stderr
    assert "not a zip" in server.run("export", "/d", tmp_path / "x.zip", status=1).stderr
    assert not (tmp_path / "x").exists()
