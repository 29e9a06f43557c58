"""Races between clients. protocol_test.cc also holds the coordinator still during these."""

import errno
import os
import threading

from tests.support.harness import snapshot, together

ROUNDS = 150


def error_of(result):
    return result.errno if isinstance(result, OSError) else None


def test_rmdir_against_create(server, fs):
    other = server.connect()
    for number in range(ROUNDS):
        fs.mkdir("/d")
        if number % 2:
            fs.listdir("/d")  # Now every replica has it.
        names = [f"/d/{number}-{suffix}" for suffix in "ab"]
        removal, *creations = together(
            lambda: fs.rmdir("/d"),
            *(lambda name=name: other.write_bytes(name, b"x") for name in names),
        )
        if error_of(removal) is None:
            assert [error_of(creation) for creation in creations] == [errno.ENOENT] * 2
        else:
            assert error_of(removal) == errno.ENOTEMPTY
            assert [error_of(creation) for creation in creations] == [None] * 2
            assert other.read_many(names) == [b"x", b"x"]
            fs.rmtree("/d")
    assert server.counter("inodes") == 1
    server.check()


def test_chmod_against_open(server, fs):
    fs.makedirs("/a/b")
    paths = [f"/a/b/{number}" for number in range(16)]
    fs.write_many((path, b"secret") for path in paths)
    stranger = server.connect().as_user(4321, 4321)
    # Odd while a chmod is in flight; 2 modulo 4 while the directory is closed.
    phase = 0
    checked = {0: threading.Event(), 2: threading.Event()}
    done = threading.Event()

    def toggle():
        nonlocal phase
        try:
            for mode in [0o700, 0o755] * (ROUNDS // 2):
                phase += 1
                fs.chmod("/a", mode)
                checked[(phase + 1) % 4].clear()
                phase += 1
                assert checked[phase % 4].wait(30)
        finally:
            done.set()

    def read():
        while not done.is_set():
            before = phase
            results = stranger.read_many(paths, return_exceptions=True)
            errors = {error_of(result) for result in results}
            assert errors <= {None, errno.EACCES}
            if phase == before and before % 2 == 0:
                assert errors == ({errno.EACCES} if before % 4 == 2 else {None})
                checked[before % 4].set()

    assert together(toggle, read, read) == [None] * 3


def test_two_renames_that_would_form_a_loop(server, fs):
    other = server.connect()
    for number in range(ROUNDS):
        top = f"/{number}"
        fs.makedirs(f"{top}/a/x")
        fs.makedirs(f"{top}/b/y")
        results = together(
            lambda top=top: fs.rename(f"{top}/a", f"{top}/b/y/a"),
            lambda top=top: other.rename(f"{top}/b", f"{top}/a/x/b"),
        )
        assert {error_of(result) for result in results} == {None, errno.ENOENT}
        assert fs.isdir(f"{top}/b/y/a/x" if results[0] is None else f"{top}/a/x/b/y")
    server.check()


def test_one_exclusive_create_wins(server):
    clients = [server.connect() for _ in range(8)]
    for number in range(30):
        results = together(*(lambda c=c, n=number: c.open(f"/{n}", "xb").close() for c in clients))
        assert sorted(error_of(result) or 0 for result in results) == [0] + [errno.EEXIST] * 7


def test_a_name_that_is_renamed_over_never_vanishes(server, fs):
    fs.write_bytes("/current", b"0")
    reader = server.connect()
    done = threading.Event()

    def publish():
        try:
            for number in range(1, ROUNDS):
                fs.write_bytes(f"/next-{number}", str(number).encode())
                fs.rename(f"/next-{number}", "/current")
        finally:
            done.set()

    def watch():
        latest = 0
        while not done.is_set():
            previous, latest = latest, int(reader.read_bytes("/current"))
            assert latest >= previous
            assert "current" in reader.listdir("/")

    assert together(publish, watch, watch) == [None] * 3


def test_write_bytes_is_atomic(server, fs):
    versions = [bytes([number]) * size for number, size in enumerate([10, 5000, 300_000, 70_000])]
    fs.write_bytes("/f", versions[0])
    reader = server.connect()
    done = threading.Event()

    def replace():
        try:
            for version in versions * 50:
                fs.write_bytes("/f", version)
        finally:
            done.set()

    def read_whole():
        while not done.is_set():
            assert reader.read_bytes("/f") in versions

    def read_in_pieces():
        while not done.is_set():
            with reader.open("/f", "rb", buffering=0) as file:
                assert b"".join(iter(lambda: file.read(30_000), b"")) in versions

    assert together(replace, read_whole, read_in_pieces) == [None] * 3


def test_appends_of_many_clients_all_land_whole(server, fs):
    lines = [[f"{w} {n} {'.' * n}\n".encode() for n in range(60)] for w in range(4)]

    def append(own):
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_SYNC
        with server.connect().os_open("/log", flags) as file:
            for line in own:
                file.write(line)

    assert together(*(lambda own=own: append(own) for own in lines)) == [None] * 4
    logged = fs.read_bytes("/log").splitlines(keepends=True)
    assert len(logged) == 240
    for own in lines:
        assert [line for line in logged if line in own] == own
    server.check()


def test_exceptions_change_under_load(server, fs):
    for number in range(40):
        fs.mkdir(f"/{number}")
    paths = [f"/{number}/label" for number in range(40)]
    fs.write_many((path, b"0") for path in paths)
    done = threading.Event()

    def change():
        try:
            for group in "0123" * 2:
                server.run("exception", "add", "label")
                server.run("exception", "add", "label", "--group", group)
                server.run("exception", "remove", "label")
        finally:
            done.set()

    def rewrite():
        count = 0
        while not done.is_set():
            assert fs.read_many(paths) == [str(count).encode()] * 40
            count += 1
            fs.write_many((path, str(count).encode()) for path in paths)

    def list_all():
        while not done.is_set():
            assert fs.list_files("/") == sorted(paths)

    assert together(change, rewrite, list_all) == [None] * 3
    assert len(snapshot(fs)) == 80
    server.check()
