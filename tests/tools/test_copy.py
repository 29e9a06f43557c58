"""`kestrelfs cp`, and what the commands that take many paths cost."""

import os
import stat

import pytest

from tests.support.harness import snapshot
from tests.support.trees import cluster_tree, local_tree, make_source


def messages(server, *arguments, **options):
    before = server.counter("messages")
    server.run(*arguments, **options)
    return server.counter("messages") - before


@pytest.fixture
def copy(server, fs, tmp_path, request):
    """Copies a local folder in one direction, and gives its cost in messages and the copy."""

    def run(source, **options):
        if request.param != "inward":
            server.run("import", source, "/source")
        sides = {
            "inward": (f"local:{source}", "/copy"),
            "within": ("/source", "/copy"),
            "outward": ("/source", f"local:{tmp_path}/copy"),
        }
        spent = messages(server, "cp", "-r", *sides[request.param], **options)
        if request.param == "outward":
            return spent, local_tree(tmp_path / "copy", times=None)
        return spent, cluster_tree(fs, "/copy", times=None)

    return run


each_direction = pytest.mark.parametrize("copy", ["inward", "within", "outward"], indirect=True)


@each_direction
def test_a_copy_has_the_bytes_and_symlinks_and_modes_under_the_umask(copy, tmp_path):
    source = make_source(tmp_path / "source", small_files=4200)
    (source / "odd \udcff\n").write_text("odd")
    (source / "a/0").chmod(0o4755)
    _, copied = copy(source)
    for name, mode in [("a/0", 0o755), ("a/b/4096", 0o755), ("a/b/empty", 0o755), ("a", 0o755)]:
        (source / name).chmod(mode)
    assert copied == local_tree(source, times=None)


@each_direction
@pytest.mark.parametrize("directories", [1, 250])
def test_a_copy_goes_in_batches(copy, tmp_path, directories):
    source = tmp_path / "source"
    for number in range(1000):
        folder = source / str(number % directories)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"f{number}").write_bytes(b"%d" % number * (1 + number % 2 * 2000))
        if number % 4 == 0:
            (folder / f"l{number}").symlink_to(f"f{number}")
    spent, copied = copy(source)
    assert copied == local_tree(source, times=None)
    assert spent < (60 if directories == 1 else 200)


def test_a_copy_over_a_tree_writes_into_what_is_there(server, fs):
    for path in ("/a/sub", "/b/a", "/elsewhere"):
        fs.makedirs(path)
    fs.write_many({"/a/f": b"new", "/a/g": b"new", "/a/sub/h": b"new", "/a/one": b"1"})
    fs.write_many({"/b/a/f": b"old", "/b/a/kept": b"kept", "/target": b"old"})
    fs.link("/a/one", "/a/two")
    fs.utime("/a/one", ns=(5, 5))
    fs.chmod("/b/a/f", 0o600)
    for target, path in [("/target", "/b/a/g"), ("/elsewhere", "/b/a/sub"), ("x", "/b/a/link")]:
        fs.symlink(target, path)
    fs.symlink("f", "/a/link")
    before = fs.stat("/b/a/f")
    for _ in range(2):
        server.run("cp", "-r", "/a", "/b")
    assert fs.read_many(["/b/a/f", "/target", "/elsewhere/h", "/b/a/link"]) == [b"new"] * 4
    assert fs.stat("/b/a/f")[:2] == before[:2]
    assert fs.read_bytes("/b/a/kept") == b"kept"
    assert fs.stat("/b/a/two").st_nlink == 1
    assert fs.stat("/b/a/one").st_mtime_ns >= before.st_mtime_ns

    fs.remove("/b/a/sub")
    fs.symlink("/a/sub", "/b/a/sub")
    assert "into itself" in server.run("cp", "-r", "/a", "/b", status=1).stderr


def test_a_copy_names_what_it_cannot_take_and_goes_on(server, fs, tmp_path):
    fs.makedirs("/a/shut")
    fs.makedirs("/b/a/taken")
    fs.write_many({"/a/secret": b"", "/a/taken": b"", "/a/z": b"z", "/b/a/link": b"file"})
    fs.mkfifo("/a/pipe")
    fs.symlink("z", "/a/link")
    for path, mode in [("/a/secret", 0o600), ("/a/shut", 0o700), ("/b/a", 0o777)]:
        fs.chmod(path, mode)
    user = os.environ | {"KESTRELFS_TOKEN": server.token("--uid=7", "--gid=7")}
    lines = server.run("cp", "-r", "/a", "/b", status=1, env=user).stderr.splitlines()
    named = sorted(line.split("'")[1] for line in lines)
    assert named == ["/a/pipe", "/a/secret", "/a/shut", "/b/a/link", "/b/a/taken"]
    assert fs.read_many(["/b/a/z", "/b/a/link"]) == [b"z", b"file"]

    (tmp_path / "s").mkdir()
    (tmp_path / "s/f").write_text("f")
    os.mkfifo(tmp_path / "s/pipe")
    assert "s/pipe'" in server.run("cp", "-r", f"local:{tmp_path}/s", "/s", status=1).stderr
    assert snapshot(fs, "/s") == {"/s/f": b"f"}
    for sides in [(f"local:{tmp_path}/s", "/t"), ("/s", f"local:{tmp_path}/t")]:
        assert "use -r" in server.run("cp", *sides, status=1).stderr
        assert "No such" in server.run("cp", "-r", sides[0], sides[1] + "/u", status=1).stderr
    assert not fs.exists("/t")
    assert not (tmp_path / "t").exists()


def test_commands_take_many_paths_in_batches(server, fs, tmp_path):
    names = [str(number) for number in range(500)]
    for name in names:
        (tmp_path / name).write_text(name)
    (tmp_path / "7").write_bytes(bytes(9 << 20))
    (tmp_path / "8").chmod(0o700)
    (tmp_path / "out").mkdir()
    server.run("mkdir", "/a", "/b", "/links")
    for name in names[:100]:
        fs.symlink(f"/a/{name}", f"/links/{name}")
    paths = [f"/a/{name}" for name in names]
    for command in [
        ["cp", *(f"local:{tmp_path}/{name}" for name in names), "/a"],
        ["cp", *paths, "/b"],
        ["cp", *paths[:100], f"local:{tmp_path}/out"],
        ["cat", *paths],
        ["stat", *paths, *(f"/links/{name}" for name in names[:100])],
        ["ls", *paths],
        ["ls", "-l", "/links"],
        ["mkdir", "-p", *(f"/new/deep/{name}" for name in names)],
        ["mkdir", "-p", *(f"/new/deep/{name}" for name in names)],
        ["ls", "-lR", "/new"],
        ["rm", *paths],
    ]:
        assert messages(server, *command) < 100, command[:2]
    contents = [(tmp_path / name).read_bytes() for name in names]
    assert server.run("cat", *(f"/b/{n}" for n in names), text=False).stdout == b"".join(contents)
    assert [(tmp_path / "out" / name).read_bytes() for name in names[:100]] == contents[:100]
    assert stat.S_IMODE((tmp_path / "out/8").stat().st_mode) == 0o700
    assert (fs.listdir("/a"), len(fs.listdir("/new/deep"))) == ([], 500)

    before = server.counter("messages")
    assert len(next(fs.walk("/links"))[2]) == 100
    assert server.counter("messages") - before < 20


def test_paths_that_depend_on_each_other_keep_their_order(server, fs):
    server.run("mkdir", *("/d" * depth for depth in range(1, 20)), "/e")
    fs.write_many({"/f": b"first", "/e/f": b"second", "/d/x": b""})
    server.run("cp", "/f", "/e/f", "/e")
    assert fs.read_bytes("/e/f") == b"first"
    fs.symlink("/d", "/link")
    server.run("rm", "/link/x", "/link")
    assert (fs.listdir("/"), fs.listdir("/d")) == (["d", "e", "f"], ["d"])
    assert server.run("mkdir", "-p", "/f", "/f/g", "/h/i", status=1).stderr.count("\n") == 2
    assert fs.isdir("/h/i")
