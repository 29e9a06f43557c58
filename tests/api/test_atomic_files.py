"""`open_atomic` acts as a write and a rename do, and keeps what an overwrite would."""

import stat

import pytest

from tests.support.harness import eventually

SIZES = [10, 100_000, 9 << 20]


def save(fs, path, content):
    with fs.open_atomic(path) as file:
        file.write(content)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("path", ["/d/last", "/through/symlinks"])
def test_other_hard_links_keep_the_old_bytes(server, fs, path, size):
    fs.makedirs("/d")
    fs.mkdir("/through")
    fs.write_bytes("/d/best", b"old" * 9999)
    fs.chown("/d/best", 7, 8)
    fs.chmod("/d/best", 0o640)
    fs.setxattr("/d/best", "user.run", b"12")
    fs.link("/d/best", "/d/last")
    fs.symlink("/d/last", "/one")
    fs.symlink("../one", "/through/symlinks")
    save(fs, path, b"n" * size)
    assert fs.read_many(["/d/best", "/d/last"]) == [b"old" * 9999, b"n" * size]
    for name in ("/d/best", "/d/last"):
        info = fs.stat(name)
        assert (info.st_nlink, info.st_uid, info.st_gid) == (1, 7, 8)
        assert (stat.S_IMODE(info.st_mode), fs.getxattr(name, "user.run")) == (0o640, b"12")
    assert (fs.listdir("/d"), fs.readlink("/one")) == (["best", "last"], "/d/last")
    server.check()


@pytest.mark.parametrize("size", SIZES)
def test_all_who_have_the_old_file_open_keep_it(server, fs, mnt, size):
    old = b"o" * size
    fs.write_bytes("/f", old)
    fs.chown("/f", 7, 8)
    fs.setxattr("/f", "user.run", b"12")
    with open(mnt / "f", "rb", buffering=0) as reader, fs.open("/f", "ab") as writer:
        save(server.connect(), "/f", b"new")
        assert (mnt / "f").read_bytes() == b"new"
        assert reader.readall() == old
        writer.write(b"stray")
    assert fs.read_bytes("/f") == b"new"
    assert (fs.stat("/f").st_uid, fs.getxattr("/f", "user.run")) == (7, b"12")
    eventually(lambda: server.stored_bytes() == 0 and server.counter("pending_reclaim") == 0)
    server.check()


def test_permissions_decide_as_for_an_overwrite(server, fs):
    user = server.connect(token=server.token("--uid=7", "--gid=7"))
    for folder, mode in [("/open", 0o777), ("/closed", 0o755)]:
        fs.mkdir(folder)
        fs.chmod(folder, mode)
        for name, permissions in [("shared", 0o666), ("private", 0o644)]:
            fs.write_many({f"{folder}/{name}": b"old", f"{folder}/{name}-linked": b"old"})
            fs.link(f"{folder}/{name}-linked", f"{folder}/{name}-other")
            for path in (f"{folder}/{name}", f"{folder}/{name}-linked"):
                fs.chmod(path, permissions)
    fs.write_bytes("/closed/once-linked", b"old")
    fs.chmod("/closed/once-linked", 0o666)
    fs.link("/closed/once-linked", "/gone")
    fs.remove("/gone")
    allowed = ["/open/shared", "/open/shared-linked", "/closed/shared", "/closed/once-linked"]
    for path in fs.list_files("/"):
        if path in allowed:
            save(user, path, b"new" * 9999)
            assert stat.S_IMODE(fs.stat(path).st_mode) == 0o666
        elif "other" not in path:
            with pytest.raises(PermissionError):
                save(user, path, b"new" * 9999)
    assert sorted(path for path in fs.list_files("/") if fs.read_bytes(path) != b"old") == sorted(
        allowed
    )
    eventually(lambda: server.report("status")["stores"][0]["blobs"] == len(allowed))
