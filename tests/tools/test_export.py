import collections
import os
import random
import struct
import subprocess
import tarfile

import pytest

from tests.support.trees import cluster_tree, local_tree, make_source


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


def acl(*named):
    entries = [(1, 7, -1), *((2, 5, uid) for uid in named), (4, 5, -1), (16, 5, -1), (32, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


def attributes_and_links(side, top):
    """Each path's mode, its extended attributes, and all the names of its inode."""
    paths = [f"{up}/{name}" for up, *lists in side.walk(top) for names in lists for name in names]
    names = collections.defaultdict(set)
    for path in paths:
        names[side.lstat(path).st_ino].add(path.removeprefix(top))
    return {
        path.removeprefix(top): (
            side.lstat(path).st_mode,
            {
                name: side.getxattr(path, name, follow_symlinks=False)
                for name in side.listxattr(path, follow_symlinks=False)
            },
            names[side.lstat(path).st_ino],
        )
        for path in paths
    }


@pytest.fixture
def rich(fs):
    """Fills /d with attributes and hard links."""
    fs.makedirs("/d/sub/inner")
    fs.write_many({"/d/a": b"a", "/d/large": bytes(9 << 20), "/d/sub/plain": b"", "/d/out": b"o"})
    fs.write_bytes("/d/sub/inner/bare", b"")
    fs.symlink("a", "/d/pointer")
    for path in ("/d/a", "/d/large", "/d/sub"):
        fs.setxattr(path, "user.label", path.encode())
        fs.setxattr(path, "user.binary", bytes(range(256)))
        fs.setxattr(path, "user.empty", b"")
        fs.setxattr(path, "user.a=b%41", b"odd")
        fs.setxattr(path, "system.posix_acl_access", acl(7, 8))
    fs.setxattr("/d/sub", "system.posix_acl_default", acl(9))
    fs.setxattr("/d/sub/plain", "user.read-only", b"yes")
    fs.chmod("/d/sub/plain", 0o444)
    for name, twin in [("a", "sub/\udcff"), ("a", "z"), ("large", "b"), ("pointer", "sub/pointer")]:
        fs.link(f"/d/{name}", f"/d/{twin}")
    expected = attributes_and_links(fs, "/d")
    fs.link("/d/out", "/outside")
    return expected


@pytest.mark.parametrize("name", ["out", "out.tar", "out.tar.zst"])
def test_an_import_of_an_export_gives_attributes_and_links_back(server, fs, rich, tmp_path, name):
    fs.setxattr("/d/a", "user.caf\u00e9 \udcff", b"\n")
    expected = attributes_and_links(fs, "/d")
    fs.mkdir("/back")
    fs.chown("/back", 7, 7)
    user = os.environ | {"KESTRELFS_TOKEN": server.token("--uid=7", "--gid=7")}
    for _ in range(2):
        assert server.run("export", "/d", tmp_path / name).stderr == ""
        server.run("import", tmp_path / name, "/back", env=user)
        assert attributes_and_links(fs, "/back") == expected
        assert cluster_tree(fs, "/back") == cluster_tree(fs, "/d")
    assert server.report("import", tmp_path / name, "/back", env=user)["unchanged"] == 8

    fs.removexattr("/back/a", "user.label")
    fs.rmtree("/back/sub/inner")  # These must not come back with the default ACL of sub.
    fs.remove("/back/sub/plain")
    fs.setxattr("/back/large", "user.label", b"changed")
    server.run("import", tmp_path / name, "/back", env=user)
    assert attributes_and_links(fs, "/back") == expected
    server.check()


def test_a_folder_and_gnu_tar_get_the_attributes_and_links(server, rich, tmp_path):
    server.run("export", "/d", tmp_path / "out")
    assert attributes_and_links(os, str(tmp_path / "out")) == rich
    server.run("export", "/d", tmp_path / "o.tar")
    assert (tmp_path / "o.tar").stat().st_size < 10 << 20
    (tmp_path / "untarred").mkdir()
    command = ["tar", "-xpf", "o.tar", "--xattrs", "--xattrs-include=*", "-C", "untarred"]
    subprocess.run(command, cwd=tmp_path, check=True)
    untarred = attributes_and_links(os, str(tmp_path / "untarred"))
    for path in ("/a", "/large", "/sub", "/pointer"):  # tar lets the rest inherit the default ACL.
        assert untarred[path] == rich[path]


@pytest.mark.parametrize("program", ["tar", "bsdtar"])
def test_attributes_come_in_from_other_tars(server, fs, tmp_path, program):
    (tmp_path / "f").touch()
    wanted = {"user.plain": b"\0", "user.a b=%41%": b"odd"}
    for name, value in wanted.items():
        os.setxattr(tmp_path / "f", name, value)
    subprocess.run([program, "--xattrs", "-cf", "s.tar", "f"], cwd=tmp_path, check=True)
    server.run("import", tmp_path / "s.tar", "/d")
    assert attributes_and_links(fs, "/d")["/f"][1] == wanted


def test_attributes_that_do_not_fit_are_named_and_the_rest_is_kept(server, fs, tmp_path):
    unfit = {"com.apple.quarantine": "q", "user.huge": "x" * 70_000, "system.posix_acl_access": "?"}
    for number, (name, value) in enumerate(unfit.items()):
        with tarfile.open(tmp_path / "s.tar", "w") as archive:
            info = tarfile.TarInfo("f")
            info.pax_headers = {f"SCHILY.xattr.{name}": value, "SCHILY.xattr.user.fit": "1"}
            archive.addfile(info)
        assert f"'{name}'" in server.run("import", tmp_path / "s.tar", f"/{number}").stderr
        assert fs.listxattr(f"/{number}/f") == ["user.fit"]

    fs.setxattr("/0/f", "user.large", bytes(60_000))  # Too large for ext4, but not for XFS.
    warning = server.run("export", "/0", tmp_path / "out").stderr
    assert ("'user.large'" in warning) != ("user.large" in os.listxattr(tmp_path / "out/f"))
    assert os.getxattr(tmp_path / "out/f", "user.fit") == b"1"


def test_a_link_that_would_cross_a_quota_comes_in_as_a_copy(server, fs, tmp_path):
    (tmp_path / "s/sub").mkdir(parents=True)
    (tmp_path / "s/f").write_text("data")
    os.link(tmp_path / "s/f", tmp_path / "s/sub/g")
    fs.makedirs("/d/sub")
    server.run("quota", "set", "/d/sub", "--files", "10")
    server.run("import", tmp_path / "s", "/d")
    assert fs.read_many(["/d/f", "/d/sub/g"]) == [b"data"] * 2


def test_an_export_goes_in_batches_and_in_order(server, fs, tmp_path):
    chance = random.Random(0)
    directories = ["/d"]
    for number in range(300):
        directories.append(f"{chance.choice(directories[:20])}/{number}")
    server.run("mkdir", *directories)
    fs.write_many((f"{path}/f", b"f") for path in directories)
    for path in directories:
        fs.setxattr(f"{path}/f", "user.label", b"cat")
        fs.symlink("f", f"{path}/link")
    for _ in range(2):  # The MNodes first fetch each directory from its owner.
        before = server.counter("messages")
        server.run("export", "/d", tmp_path / "o.tar")
    assert server.counter("messages") - before < 150
    with tarfile.open(tmp_path / "o.tar") as archive:
        names = [name.split("/") for name in archive.getnames()]
    assert len(names) == 300 + 2 * 301
    assert names == sorted(names)
