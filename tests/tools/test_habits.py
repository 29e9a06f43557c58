"""The commands that people type by habit, set against the Unix ones on a local copy."""

import glob
import os
import random
import subprocess
import time

import pytest

from tests.support.harness import BINARY, run, snapshot

NAMES = ["a", "a-b", "a.jpg", "B.JPG", "b.txt", ".hidden", "[x]", "x", "two words", "é"]


def lines(done):
    return done.stdout.splitlines()


def local(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True)


@pytest.fixture
def top(server, open_folder):
    """A random tree, which has the same path here and in the cluster."""
    chance = random.Random(1)
    root = open_folder / "top"

    def fill(folder, depth):
        folder.mkdir()
        for name in chance.sample(NAMES, 7):
            path, kind = folder / name, chance.random()
            if kind < 0.35 and depth < 3:
                fill(path, depth + 1)
            elif kind < 0.45:
                path.symlink_to("nowhere")
            else:
                path.write_bytes(bytes(chance.choice([0, 1, 512, 1024, 1025, 9000])))
                path.chmod(chance.choice([0o644, 0o755, 0o600]))
                os.utime(path, (0, time.time() - 86400 * chance.choice([0.1, 1.5, 3.5])))

    fill(root, 0)
    server.run("mkdir", "-p", root)
    server.run("import", root, root)
    return str(root)


@pytest.mark.parametrize(
    "tests",
    [
        "",
        "-name *.jpg",
        "-iname *.jpg -print",
        "-name [x]",
        "-path */a/* ! -type d",
        "-type l",
        "-type f -size +1k",
        "-type f -size -2 -not -size 0",
        "-type f -size 1025c",
        "-type f -mtime +1",
        "-type f -mtime -1",
        "-type f -mtime 1",
        "-type f -mmin +200 -name a* -name *b",
        "-maxdepth 0",
        "-mindepth 2 -maxdepth 2",
        f"-user {os.getuid()} -group {os.getgid()} -type d",
    ],
)
def test_find_agrees_with_unix(server, top, tests):
    expected = lines(local("find", top, *tests.split()))
    assert expected
    assert sorted(lines(server.run("find", top, *tests.split()))) == sorted(expected)


def test_find_prints_for_programs(server, fs):
    fs.write_many({"/old": b"", "/line\nbreak": b"12"})
    fs.utime("/old", (0, 0))
    newer = ["find", "/", "-type", "f", "-newer", "/old"]
    assert server.run(*newer, "-print0").stdout == "/line\nbreak\0"
    assert [(one["path"], one["size"]) for one in server.report(*newer)] == [("/line\nbreak", 2)]
    assert "/missing" in server.run("find", "/missing", "/", status=1).stderr


@pytest.mark.parametrize(
    "words",
    ["find -size big", "find -type x", "find -user no-such-user", "find -delete", "find -name"]
    + [f"chmod {mode} /" for mode in ("999", "17777", "u", "u+q", "u+x,")]
    + [f"chown {owner} /" for owner in ("no-such-user", ":", "0:", "4294967295")],
)
def test_a_bad_argument_changes_nothing(server, fs, words):
    before = fs.stat("/")
    assert server.run(*words.split(), status=2).stderr
    assert fs.stat("/") == before


@pytest.mark.parametrize("pattern", ["*", "*/", "*/a*", "?/[ab].*", "*/*/x", ".h*", "**/*.jpg"])
def test_patterns_agree_with_glob(server, top, pattern):
    expected = sorted(path.rstrip("/") for path in glob.glob(f"{top}/{pattern}", recursive=True))
    assert expected
    assert [one["path"] for one in server.report("stat", f"{top}/{pattern}")] == expected


def test_patterns_in_commands(server, fs):
    fs.write_many({"/1.tmp": b"1", "/2.tmp": b"2", "/[1].tmp": b"3"})
    fs.mkdir("/to")
    assert server.run("cat", "/?.tmp").stdout == "12"
    assert server.run("cat", "/[1].tmp").stdout == "3"
    server.run("cp", "/[2-9].tmp", "/to")
    server.run("mv", "/2*", "/to/moved")
    server.run("rm", "/[1].tmp")
    server.run("rm", "-f", "/[1].tmp", "/none*")
    assert "'/*'" in server.run("rm", "--no-glob", "/*", status=1).stderr
    assert "'/none*'" in server.run("ls", "/none*", status=1).stderr
    assert snapshot(fs) == {"/1.tmp": b"1", "/to": None, "/to/2.tmp": b"2", "/to/moved": b"2"}
    server.run("rm", "/**/*.tmp")
    assert snapshot(fs) == {"/to": None, "/to/moved": b"2"}


def test_a_pattern_costs_messages_by_levels(server, fs):
    server.run("mkdir", *(f"/{number}" for number in range(300)))
    fs.write_many({f"/{number}/a.jpg": b"x" for number in range(300)})
    before = server.counter("messages")
    assert server.run("cat", "/*/*.jpg").stdout == "x" * 300
    assert server.counter("messages") - before < 100


def test_du_by_depth(server, top):
    directories = lines(local("find", top, "-maxdepth", "2", "-type", "d"))
    shown = server.report("du", "-d", "2", top)
    paths = [one["path"] for one in shown]
    assert sorted(paths) == sorted(directories)
    assert all(paths.index(os.path.dirname(path)) > paths.index(path) for path in paths[:-1])
    for one in shown:
        sizes = lines(local("find", one["path"], "-type", "f", "-printf", "%s\n"))
        assert (one["bytes"], one["files"]) == (sum(map(int, sizes)), len(sizes))
        assert one["directories"] == len(lines(local("find", one["path"], "-type", "d")))
    assert server.report("du", "-s", top) == shown[-1]


def test_tree(server, fs):
    fs.makedirs("/a/b")
    fs.write_many({"/a/b/c": b"", "/a/d": b""})
    fs.symlink("a/d", "/e")
    assert lines(server.run("tree")) == [
        "/",
        "├── a",
        "│   ├── b",
        "│   │   └── c",
        "│   └── d",
        "└── e -> a/d",
        "",
        "3 directories, 3 files",
    ]
    assert lines(server.run("tree", "-d", "/a"))[:2] == ["/a", "└── b"]
    assert [one["path"] for one in server.report("tree", "-L", "1")] == ["/", "/a", "/e"]


def test_chmod_agrees_with_unix(server, top):
    for mode in ["go+rX", "-x", "u+X,g=u,o=", "2750", "640", "a+t,u+s-w", "=rw", "00755", "+w"]:
        server.run("chmod", "-R", mode, top)
        subprocess.run(["chmod", "-R", "--", mode, top], check=True)
        found = {one["path"]: one["mode"] for one in server.report("find", top)}
        assert found == {path: os.lstat(path).st_mode & 0o7777 for path in found}, mode


def test_an_owner_shuts_and_opens_a_whole_tree(server, fs):
    fs.makedirs("/home/a/b")
    fs.write_many({"/home/a/b/c": b"", "/outside": b""})
    fs.symlink("/outside", "/home/link")
    server.run("chown", "-R", "1000:100", "/home")
    assert lines(server.run("find", "/", "!", "-user", "1000")) == ["/", "/outside"]
    user = os.environ | {"KESTRELFS_TOKEN": server.token("--uid", "1000", "--gid", "100")}
    for mode in (0, 0o700):
        server.run("chmod", "-R", f"{mode:o}", "/home", env=user)
        assert {one["mode"] for one in server.report("find", "/home", "!", "-type", "l")} == {mode}
    assert (
        "/outside" in server.run("chmod", "0", "/home/link", "/outside", env=user, status=1).stderr
    )
    server.run("chown", ":7", "/home/link")
    assert (fs.stat("/outside").st_gid, fs.lstat("/home/link").st_gid) == (7, 100)


def test_ln(server, fs):
    fs.write_many({"/file": b"1", "/other": b"2"})
    server.run("mkdir", "/v1", "/v2")
    server.run("ln", "/file", "/other", "/v1")
    assert fs.stat("/v1/file").st_ino == fs.stat("/file").st_ino
    assert "exists" in server.run("ln", "/file", "/other", status=1).stderr
    assert "same file" in server.run("ln", "-sf", "/file", "/file", status=1).stderr
    server.run("ln", "-f", "/missing", "/other", status=1)
    assert fs.read_many(["/file", "/other"]) == [b"1", b"2"]
    for _ in range(2):
        server.run("ln", "-f", "/file", "/other")
    for target in ("v1", "v2"):
        server.run("ln", "-sfn", target, "/latest")
    assert (fs.readlink("/latest"), fs.read_bytes("/other")) == ("v2", b"1")
    assert fs.listdir("/") == ["file", "latest", "other", "v1", "v2"]


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("stauts", "'kestrelfs status'?"),
        ("--timeout 3 imprt a b", "'kestrelfs import'?"),
        ("snap list", "'kestrelfs snapshot'?"),
        ("snapshot craete / v1", "'kestrelfs snapshot create'?"),
        ("frobnicate", "'kestrelfs --help' lists them"),
    ],
)
def test_a_mistyped_command_gets_a_suggestion(typed, advice):
    assert advice in run(*typed.split(), status=2).stderr


def test_completion(server, fs):
    fs.mkdir("/train")
    fs.write_many({"/two words": b"", "/s": b"", "/u": b"", "/train/é": b""})
    environment = os.environ | {"PATH": f"{BINARY.parent}:{os.environ['PATH']}"}
    script = 'eval "$(kestrelfs completion bash)"; complete -p kestrelfs'
    registered = subprocess.check_output(["bash", "-c", script], env=environment, text=True)
    command = registered.split("'")[1].split()

    def choices(before, after=""):
        line = f"kestrelfs --addr {server.address} {before}"
        place = {"COMP_LINE": line + after, "COMP_POINT": str(len(line))}
        return subprocess.check_output(command, env=environment | place, text=True).splitlines()

    assert choices("sna", " list") == ["snapshot "]
    assert choices("snapshot d") == ["delete ", "diff "]
    assert choices("rm --re") == ["--recursive "]
    assert choices("ls -l /t") == ["/train/", "/two\\ words "]
    assert choices("cat /two\\ w") == ["/two\\ words "]
    assert choices("cat /train/é") == ["/train/é "]
    assert choices("import /t") == choices("ls --token-file /t") == []
    server.kill()
    assert choices("ls /t") == []
