"""Trees whose paths a rename has made longer than any call takes."""

import errno
import random
import subprocess
import tarfile

import pytest

LARGE = bytes(range(256)) * (9 << 12)


def grow(fs, names):
    """Makes /home/t/NAMES..., from the bottom up, and gives what is in /home/t."""
    tree = {}
    for level, name in enumerate(reversed(names)):
        fs.mkdir("/home/next")
        if level > 0:
            fs.rename("/home/t", f"/home/next/{name}")
            tree = {name: None} | {f"{name}/{path}": about for path, about in tree.items()}
        fs.rename("/home/next", "/home/t")
        files = {"f": b"%d" % level * 3000, "w" * 255: b"wide"} | ({} if level else {"big": LARGE})
        fs.write_many({f"/home/t/{name}": data for name, data in files.items()})
        tree |= files
        if level == 0:
            fs.symlink("f", "/home/t/link")
            fs.link("/home/t/f", "/home/t/twin")
            fs.setxattr("/home/t/f", "user.label", b"cat")
            tree |= {"link": "f", "twin": files["f"]}
    return tree


@pytest.fixture
def user(server, fs, monkeypatch):
    """A user's token is the harder case: it needs a grant for each directory that it starts at."""
    fs.mkdir("/home")
    fs.chown("/home", 7, 7)
    fs.symlink("home", "/via")
    monkeypatch.setenv("KESTRELFS_TOKEN", server.token("--uid=7", "--gid=7"))
    with server.connect() as connection:
        yield connection


@pytest.fixture
def tree(user):
    return grow(user, [f"{number:03}" * 80 for number in range(45)])


def tar_contents(path):
    with tarfile.open(path) as archive:
        return {
            member.name: (
                None
                if member.isdir()
                else member.linkname
                if member.issym()
                else archive.extractfile(member).read()
            )
            for member in archive
        }


def exported(server, top, folder):
    server.run("export", top, folder / "out.tar")
    return tar_contents(folder / "out.tar")


def test_walks_see_all_of_it(server, user, tree):
    paths = sorted(f"/via/t/{path}" for path in tree)
    assert max(map(len, paths)) > 10_000
    with pytest.raises(OSError, match="too long"):
        user.stat(max(paths, key=len))
    assert sorted(server.run("ls", "-R", "/via/t").stdout.split()) == paths
    assert "/link -> f\n" in server.run("ls", "-lR", "/via/t").stdout
    walked = [f"{top}/{name}" for top, *lists in user.walk("/via/t") for n in lists for name in n]
    assert sorted(walked) == paths
    assert user.list_files("/via/t") == [path for path in paths if tree[path[7:]] is not None]
    sizes = [len(data) for path, data in tree.items() if type(data) is bytes and "twin" not in path]
    expected = {"bytes": sum(sizes), "files": len(sizes), "directories": 45}
    assert server.report("du", "/via/t") == {"path": "/via/t", **expected}


def test_exports_and_copies_hold_all_of_it(server, user, tree, tmp_path):
    assert exported(server, "/via/t", tmp_path) == tree
    server.run("cp", "-r", "/via/t", "/via/copy")
    assert exported(server, "/via/copy", tmp_path) == tree
    try:
        user.export_tree("/via/t", tmp_path / "exported")
        server.run("cp", "-r", "/via/t", f"local:{tmp_path}/copied")
        twins = subprocess.check_output(
            ["find", tmp_path / "exported", "-type", "f", "-links", "2"]
        )
        assert len(twins.split()) == 2
        for name in ("exported", "copied"):
            server.run("cp", "-r", f"local:{tmp_path}/{name}", f"/home/{name}")
            assert exported(server, f"/home/{name}", tmp_path) == tree

        refusals = server.run("import", tmp_path / "exported", "/home/in", status=1).stderr
        assert "at most 4095 bytes" in refusals
        fitting = {path: about for path, about in tree.items() if len(f"/home/in/{path}") < 4096}
        assert exported(server, "/home/in", tmp_path) == fitting
    finally:  # Python cannot remove these.
        subprocess.run(["rm", "-rf", tmp_path / "exported", tmp_path / "copied"], check=True)


def test_a_quota_counts_all_of_it(server, tree, monkeypatch):
    monkeypatch.delenv("KESTRELFS_TOKEN")
    server.run("quota", "set", "/home/t", "--files", "1000")
    server.check()
    (quota,) = server.report("quota", "show", "/home/t")
    assert quota["bytes"] == server.report("du", "/home/t")["bytes"]


def test_an_error_names_the_path_from_its_start(server, fs, user):
    fs.makedirs("/home/a/" + "/".join(["a" * 250] * 10))
    fs.makedirs("/home/b/" + "/".join(["b" * 250] * 10), 0o700)
    fs.rename("/home/b", "/home/a/" + "/".join(["a" * 250] * 10) + "/b")
    with pytest.raises(OSError, match="Permission denied") as raised:
        user.list_files("/home/a")
    assert raised.value.errno == errno.EACCES
    assert raised.value.filename.startswith("/home/a/aaa")
    assert len(raised.value.filename) > 5000


@pytest.mark.parametrize("seed", range(3))
def test_what_can_be_made_can_be_removed(server, fs, user, monkeypatch, seed):
    chance = random.Random(seed)
    grow(user, ["d" * chance.choice([1, 100, 254, 255]) for _ in range(60)])
    user.write_bytes("/home/kept", b"kept")
    if seed % 2:
        user.rmtree("/via/t")
    else:
        server.run("rm", "-r", "/home/t/")
    assert fs.listdir("/home") == ["kept"]
    monkeypatch.delenv("KESTRELFS_TOKEN")
    server.check()


def test_warm_reaches_all_of_it(serve, bucket):
    server = serve("--storage", f"{bucket.url}/volume")
    with server.connect() as fs:
        fs.mkdir("/home")
        tree = grow(fs, ["d" * 255] * 18)
    assert server.report("warm", "/home/t")["files"] == sum(type(d) is bytes for d in tree.values())
