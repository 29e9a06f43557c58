"""The Python calls, where the model test does not reach."""

import errno
import io
import os
import pathlib
import pickle
import socket
import stat
import subprocess
import sys
import threading

import pytest

import kestrelfs
from tests.support.harness import eventually, snapshot


def raises(number):
    return pytest.raises(OSError, check=lambda error: error.errno == number)


def test_paths_may_be_text_bytes_or_path_objects(fs):
    fs.mkdir(pathlib.PurePosixPath("/d"))
    fs.write_bytes(b"/d/\xff\n", b"1")
    fs.write_bytes("d/é", b"2")
    assert fs.listdir("/d") == ["é", "\udcff\n"]
    assert fs.listdir(b"/d") == ["é".encode(), b"\xff\n"]
    assert fs.read_many(["/d/\udcff\n", "/../d/./é".encode()]) == [b"1", b"2"]
    with pytest.raises(ValueError, match="null"):
        fs.stat("/d\0")
    with pytest.raises(TypeError):
        fs.stat(3)
    assert not fs.exists("/d\0")


def test_length_limits_are_those_of_linux(fs):
    fs.write_bytes("/" + "n" * 255, b"")
    with raises(errno.ENAMETOOLONG):
        fs.write_bytes("/" + "n" * 256, b"")
    assert fs.isdir("/" * 4095)
    for length in (4096, 10**8):
        with raises(errno.ENAMETOOLONG):
            fs.stat("/" * length)
    with raises(errno.ENAMETOOLONG):
        fs.symlink("t" * 4096, "/link")
    with raises(errno.ENOENT):
        fs.stat("")


def test_forty_symlinks_resolve_and_one_more_does_not(fs):
    fs.write_bytes("/0", b"end")
    for number in range(1, 42):
        fs.symlink(str(number - 1), f"/{number}")
    assert fs.read_bytes("/40") == b"end"
    with raises(errno.ELOOP):
        fs.read_bytes("/41")


def test_the_root_stays(fs):
    fs.mkdir("/d")
    for call in (lambda: fs.rmdir("/"), lambda: fs.rename("/", "/d/x"), lambda: fs.rmtree("/")):
        with raises(errno.EBUSY):
            call()
    with raises(errno.EINVAL):
        fs.rmtree("/d/..")
    assert fs.listdir("/") == ["d"]


def test_errors_carry_their_paths(fs):
    with pytest.raises(FileNotFoundError) as caught:
        fs.rename("/no", b"/where")
    assert str(caught.value) == "[Errno 2] No such file or directory: '/no' -> b'/where'"
    with pytest.raises(FileNotFoundError) as caught:
        fs.read_bytes(b"/\xff")
    assert caught.value.filename == b"/\xff"


def test_a_batch_raises_its_first_error_or_returns_them_all(fs):
    fs.mkdir("/d")
    items = [("/a", b"1"), ("/no/b", bytes(9000)), ("/d", b"3"), ("/e", memoryview(b"4444"))]
    results = fs.write_many(items, return_exceptions=True)
    assert [type(result) for result in results] == [int, FileNotFoundError, IsADirectoryError, int]
    paths = [path for path, _ in items]
    assert fs.read_many(paths, return_exceptions=True)[::3] == [b"1", b"4444"]
    for call in (fs.read_many, fs.stat_many):
        with pytest.raises(FileNotFoundError, match="/no/b"):
            call(paths)
    assert fs.read_many([]) == fs.stat_many([]) == fs.write_many([]) == []
    with pytest.raises(TypeError, match="list of paths"):
        fs.read_many("/a")


def test_the_last_write_to_a_path_in_a_batch_wins(fs):
    fs.write_many([("/f", bytes(50_000)), ("/g", b"g"), ("/f", b"last")])
    assert fs.read_bytes("/f") == b"last"


def test_batches_and_listings_of_many_windows(fs):
    names = [f"{number:06}" for number in range(40_000)]
    fs.mkdir("/d")
    fs.write_many((f"/d/{name}", name.encode()) for name in names)
    assert fs.listdir("/d") == names
    assert fs.read_many(f"/d/{name}" for name in names[::-1]) == [n.encode() for n in names[::-1]]
    fs.rmtree("/d")
    assert fs.listdir("/") == []


@pytest.mark.parametrize("mode", ["r", "rb", "r+", "rb+", "w", "wb", "w+b", "a", "ab", "a+", "rt"])
def test_open_is_like_the_builtin(fs, tmp_path, mode):
    local = tmp_path / "file"
    local.write_bytes(b"one\r\ntwo\n")
    fs.write_bytes("/file", local.read_bytes())

    def exercise(file):
        with file:
            seen = [type(file), file.mode, file.tell(), file.readable(), file.writable()]
            if file.writable():
                seen.append(file.write(b"new\n" if "b" in mode else "new\n"))
            file.seek(0)
            if file.readable():
                seen += [file.readline(), file.read()]
        with pytest.raises(ValueError, match="closed"):
            file.tell()
        return seen

    assert exercise(fs.open("/file", mode)) == exercise(local.open(mode))
    assert fs.read_bytes("/file") == local.read_bytes()


@pytest.mark.parametrize(
    ("mode", "options", "error"),
    [
        ("rw", {}, ValueError),
        ("wbt", {}, ValueError),
        ("wz", {}, ValueError),
        ("w", {"buffering": 0}, ValueError),
        ("wb", {"encoding": "utf-8"}, ValueError),
        ("w", {"encoding": "no-such"}, LookupError),
        ("w", {"newline": "x"}, ValueError),
        ("x", {}, FileExistsError),
    ],
)
def test_a_bad_open_truncates_nothing(fs, mode, options, error):
    fs.write_bytes("/file", b"kept")
    with pytest.raises(error):
        fs.open("/file", mode, **options)
    assert fs.read_bytes("/file") == b"kept"


def test_a_raw_file_keeps_to_its_mode(fs):
    with pytest.raises(IsADirectoryError):
        fs.open("/", "rb")
    with fs.open("/f", "wb", buffering=0) as file:
        assert isinstance(file, io.RawIOBase)
        with pytest.raises(io.UnsupportedOperation):
            file.read(1)
        with raises(errno.EINVAL):
            file.seek(-1)
        with raises(errno.EFBIG):
            file.pwrite(b"xx", 2**63 - 2)


def test_new_files_follow_the_umask(fs):
    os.umask(0o027)
    fs.write_bytes("/f", b"")
    fs.mkdir("/d")
    assert [stat.filemode(info.st_mode) for info in fs.stat_many(["/f", "/d"])] == [
        "-rw-r-----",
        "drwxr-x---",
    ]


def test_a_directory_sums_its_delta_records(server, fs):
    fs.mkdir("/d")
    fs.utime("/d", (1, 2**32))
    assert fs.stat("/d").st_mtime == 2**32
    fs.write_many((f"/d/{number}", bytes(number)) for number in range(100))
    fs.mkdir("/d/sub")
    fs.rename("/d/99", "/99")
    fs.truncate("/d/1", 1001)
    assert fs.stat("/d/sub").st_mtime_ns < fs.stat("/d").st_mtime_ns < 2**32 * 10**9
    report = server.report("stat", "/d")
    assert (report["children"], report["subdirectories"], report["nlink"]) == (100, 1, 3)
    assert report["bytes"] == sum(range(99)) + 1000
    fs.utime("/d", ns=(5, -7))
    assert fs.stat("/d").st_mtime_ns == -7


def test_a_sticky_directory_guards_others_files(fs):
    fs.mkdir("/tmp")
    fs.chmod("/tmp", 0o1777)
    owner, other = fs.as_user(4321, 1), fs.as_user(4322, 1)
    owner.write_bytes("/tmp/mine", b"")
    with raises(errno.EPERM):
        other.remove("/tmp/mine")
    with raises(errno.EPERM):
        other.rename("/tmp/mine", "/tmp/yours")
    owner.remove("/tmp/mine")


def test_rename_can_refuse_to_replace(fs):
    fs.write_many({"/a": b"a", "/b": b"b"})
    with pytest.raises(FileExistsError):
        fs.rename("/a", "/b", no_replace=True)
    assert snapshot(fs) == {"/a": b"a", "/b": b"b"}


@pytest.mark.parametrize(
    ("source", "target", "error"),
    [
        ("/a/b/file", "/a", errno.ENOTEMPTY),
        ("/a/b/", "/a/", errno.ENOTEMPTY),
        ("/a/b/file", "/a/", errno.ENOTDIR),
        ("/a/b/file/", "/a/b", errno.ENOTDIR),
    ],
)
def test_rename_onto_an_ancestor_minds_a_trailing_slash_first(fs, source, target, error):
    fs.makedirs("/a/b")
    fs.write_bytes("/a/b/file", b"data")
    with raises(error):
        fs.rename(source, target)
    assert fs.read_bytes("/a/b/file") == b"data"


@pytest.mark.parametrize("topdown", [True, False])
@pytest.mark.parametrize("followlinks", [True, False])
def test_walk_and_scandir_are_like_those_of_os(fs, tmp_path, topdown, followlinks):
    top = str(tmp_path / "tree")

    def look(side):
        side.makedirs(f"{top}/a/b")
        side.makedirs(f"{top}/a/b", exist_ok=True)
        side.mkdir(f"{top}/pruned")
        side.symlink("a", f"{top}/to-directory")
        side.symlink("nothing", f"{top}/a/dangling")
        levels = []
        for directory, directories, files in side.walk(top, topdown, followlinks=followlinks):
            levels.append((directory, sorted(directories), sorted(files)))
            directories[:] = [name for name in directories if name != "pruned"]
        with side.scandir(top) as entries:
            kinds = [(e.path, e.is_dir(), e.is_symlink(), e.stat().st_mode) for e in entries]
        return sorted(levels), levels[0 if topdown else -1][0], sorted(kinds)

    assert look(fs) == look(os)


def test_rmtree_follows_no_symlink(fs):
    fs.makedirs("/tree/a/b")
    fs.mkdir("/kept")
    fs.write_many({"/tree/a/f": b"", "/kept/f": b""})
    fs.symlink("/kept", "/tree/link")
    for path in ("/tree/link", "/tree/link/"):
        with pytest.raises(NotADirectoryError):
            fs.rmtree(path)
    fs.rmtree("/tree")
    assert snapshot(fs) == {"/kept": None, "/kept/f": b""}


def test_a_pickled_connection_works(fs):
    fs.write_bytes("/f", b"x")
    assert pickle.loads(pickle.dumps(fs)).read_bytes("/f") == b"x"
    with pytest.raises(PermissionError):
        pickle.loads(pickle.dumps(fs.as_user(4321, 4321))).remove("/f")


@pytest.fixture
def silent_address():
    """A port that takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"127.0.0.1:{listener.getsockname()[1]}"


def test_addresses(server, silent_address, monkeypatch):
    monkeypatch.setenv("KESTRELFS_ADDR", f"kestrelfs://{server.address}")
    assert kestrelfs.connect().address == server.address
    assert kestrelfs.connect(server.address.replace("127.0.0.1", "localhost")).exists("/")
    assert kestrelfs.connect(f"{silent_address},{server.address}", timeout=2).exists("/")
    for address in ("nonsense", "127.0.0.1:99999", "http://127.0.0.1:1"):
        with pytest.raises(OSError, match=address):
            kestrelfs.connect(address)
    with pytest.raises(ValueError, match="timeout"):
        kestrelfs.connect(timeout=0)


def test_a_silent_server_is_named_and_the_gil_is_free_meanwhile(silent_address):
    errors = []

    def connect():
        with pytest.raises(TimeoutError, match=silent_address) as caught:
            kestrelfs.connect(silent_address, timeout=1)
        errors.append(caught.value)

    thread = threading.Thread(target=connect)
    thread.start()
    turns = 0
    while thread.is_alive():
        thread.join(0.001)
        turns += 1
    assert errors
    assert turns > 20


def test_a_dead_server_is_named_and_is_not_taken_for_a_missing_file(server):
    fs = server.connect(timeout=0.3)
    server.kill()
    with pytest.raises(ConnectionRefusedError, match=server.address):
        server.connect()
    calls = [fs.exists, fs.read_bytes, fs.mkdir, fs.rmdir, lambda path: list(fs.walk(path))]
    for call in [*calls, lambda path: fs.write_bytes(path, bytes(9000))]:
        with pytest.raises((ConnectionError, TimeoutError), match=server.address):
            call("/x")
    server.start()
    assert not fs.exists("/x")


def test_another_volume_at_the_same_address_is_refused(server, tmp_path):
    fs = server.connect()
    server.kill()
    server.folder = tmp_path / "other"
    server.start()
    with pytest.raises(OSError, match="another cluster"):
        fs.write_bytes("/f", b"")
    assert server.connect().listdir("/") == []


def test_local_starts_and_stops_a_cluster(tmp_path):
    with kestrelfs.local(tmp_path, mnodes=2) as fs:
        left_open = fs.open("/a.txt", "w")
        left_open.write("text")
        with pytest.raises(OSError, match="already in use"):
            kestrelfs.local(tmp_path)
    with pytest.raises(ConnectionRefusedError):
        kestrelfs.connect(fs.address)
    with pytest.raises(ValueError, match="closed"):
        fs.stat("/")
    with kestrelfs.local(tmp_path) as fs:
        assert fs.read_bytes("/a.txt") == b"text"


def test_a_local_cluster_ends_with_its_killed_program(tmp_path):
    code = "import kestrelfs, os, sys; fs = kestrelfs.local(sys.argv[1]); os._exit(0)"
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)

    def starts():
        try:
            kestrelfs.local(tmp_path).close()
        except OSError:
            return False
        return True

    eventually(starts)


def test_a_program_may_end_while_a_daemon_thread_reads(server, fs):
    fs.write_bytes("/f", bytes(9000))
    code = """if True:
        import kestrelfs, sys, threading, time
        fs = kestrelfs.connect(sys.argv[1])
        def read():
            while True:
                fs.read_bytes("/f")
        for _ in range(4):
            threading.Thread(target=read, daemon=True).start()
        time.sleep(0.1)
    """
    for _ in range(5):
        assert subprocess.run([sys.executable, "-c", code, server.address]).returncode == 0
