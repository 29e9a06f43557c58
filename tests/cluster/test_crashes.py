"""SIGKILL at any moment loses nothing that was acknowledged, and applies nothing twice."""

import concurrent.futures
import contextlib
import itertools
import random
import shutil
import subprocess
import threading
import time

import pytest

from tests.support.harness import Server, eventually, snapshot

BIG = random.Random(0).randbytes(100_000)
BEFORE = {
    "/src": None,
    "/src/tiny": b"tiny",
    "/src/big": BIG,
    "/src/tree": None,
    "/src/tree/leaf": b"leaf",
    "/dst": None,
    "/dst/old": b"old" * 5000,
    "/dst/empty": None,
    "/src/one": b"linked" * 999,
    "/dst/two": b"linked" * 999,
}


def renamed(source, target):
    return {
        target + path[len(source) :] if (path + "/").startswith(source + "/") else path: content
        for path, content in BEFORE.items()
        if path != target
    }


def without(gone):
    return {path: content for path, content in BEFORE.items() if path != gone}


def append(fs):
    with fs.open("/src/tiny", "ab") as file:
        file.write(b"+more")


# Each change, the tree after it, and steps that it must be seen to crash at.
TWO_PHASES = {"coord.locked", "coord.prepared", "coord.decided", "mnode.finishing", "coord.applied"}
INVALIDATING = TWO_PHASES | {"coord.invalidated", "mnode.committed"}
CHANGES = {
    "rename a file": (
        lambda fs: fs.rename("/src/tiny", "/dst/new"),
        renamed("/src/tiny", "/dst/new"),
        {"mnode.committed"},
    ),
    "rename over a file": (
        lambda fs: fs.rename("/src/big", "/dst/old"),
        renamed("/src/big", "/dst/old"),
        {"mnode.committed"},
    ),
    "rename a hard link": (
        lambda fs: fs.rename("/src/one", "/dst/old"),
        renamed("/src/one", "/dst/old"),
        TWO_PHASES,
    ),
    "rename over a directory": (
        lambda fs: fs.rename("/src/tree", "/dst/empty"),
        renamed("/src/tree", "/dst/empty"),
        INVALIDATING,
    ),
    "link": (
        lambda fs: fs.link("/src/tiny", "/dst/new"),
        BEFORE | {"/dst/new": b"tiny"},
        TWO_PHASES,
    ),
    "unlink a hard link": (lambda fs: fs.remove("/src/one"), without("/src/one"), TWO_PHASES),
    "rmdir": (lambda fs: fs.rmdir("/dst/empty"), without("/dst/empty"), INVALIDATING),
    "mkdir": (lambda fs: fs.mkdir("/dst/made"), BEFORE | {"/dst/made": None}, {"mnode.committed"}),
    "unlink": (lambda fs: fs.remove("/src/big"), without("/src/big"), {"mnode.committed"}),
    "append": (append, BEFORE | {"/src/tiny": b"tiny+more"}, {"mnode.committed"}),
}


@pytest.fixture
def copies(server, tmp_path):
    """Yields stopped servers, each on a new copy of a volume that holds BEFORE."""
    fs = server.connect()
    for path, content in BEFORE.items():
        fs.mkdir(path) if content is None else fs.write_bytes(path, content)
    fs.link("/src/one", "/twin")
    fs.rename("/twin", "/dst/two")
    eventually(lambda: server.counter("locks") == 0)
    server.kill()
    made = []

    def copy():
        for number in itertools.count():
            made.append(Server(shutil.copytree(server.folder, tmp_path / f"copy-{number}")))
            yield made[-1]
            made[-1].kill()

    yield copy()
    for copied in made:
        copied.kill()


def run_into_crash(server, call):
    """Starts the call. Returns its future, and the step at which the server died, if it did."""
    pool = concurrent.futures.ThreadPoolExecutor(1)
    future = pool.submit(call)
    pool.shutdown(wait=False)
    eventually(lambda: future.done() or server.process.poll() is not None)
    # The coordinator answers before its last steps.
    with contextlib.suppress(subprocess.TimeoutExpired):
        server.process.wait(0.5)
    return future, server.kill()


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("client", ["waits", "gives up"])
def test_crash_at_each_step(copies, name, client):
    change, after, expected_steps = CHANGES[name]
    steps = set()
    for count, server in enumerate(copies, 1):
        server.start_doomed("", count)
        fs = server.connect(timeout=60 if client == "waits" else 0.5)
        future, step = run_into_crash(server, lambda fs=fs: change(fs))
        failed = client == "gives up" and future.exception() is not None
        server.start()
        if not failed:
            future.result()

        fs = server.connect()
        tree = snapshot(fs)
        if not failed or step in ("coord.decided", "mnode.finishing", "coord.applied"):
            assert tree == after, step
        else:
            assert tree in (BEFORE, after), step
        if failed and step in ("coord.locked", "coord.prepared", "coord.invalidated"):
            assert tree == BEFORE, step
            change(fs)
            assert snapshot(fs) == after, step
        assert server.counter("locks") == 0, step
        server.check()
        if not step:
            break
        steps.add(step)
    assert steps >= expected_steps


def test_crash_at_each_step_of_a_directory_chmod(copies):
    for count, server in enumerate(copies, 1):
        fs = server.start_doomed("", count).connect()
        future, step = run_into_crash(server, lambda fs=fs: fs.chmod("/src", 0o700))
        server.start()
        future.result()
        with pytest.raises(PermissionError):
            fs.as_user(4321, 4321).read_bytes("/src/tiny")
        server.check()
        if not step:
            break
    assert count > len(TWO_PHASES)


@pytest.mark.parametrize("move", [("exception", "add", "index"), ("pin", "/", "--group=1")])
def test_crash_at_each_step_of_a_move(copies, move):
    steps = set()
    for count, server in enumerate(copies, 1):
        fs = server.start().connect()
        for number in range(12):
            fs.mkdir(f"/d{number}")
        fs.write_many((f"/d{number}/index", BIG[: 700 * number]) for number in range(12))
        tree = snapshot(fs)
        server.kill()
        server.start_doomed("", count)
        future, step = run_into_crash(server, lambda s=server: s.run(*move))
        server.start()
        future.result()
        assert snapshot(fs) == tree, step
        server.check()
        if not step:
            break
        steps.add(step)
    assert steps >= {"coord.move_announced", "coord.move_adopted", "coord.move_done"}


@pytest.mark.parametrize("step", ["store.compaction_copied", "store.compaction_indexed"])
def test_crash_in_compaction(server, step):
    files = {f"/{number}": random.Random(number).randbytes(50_000) for number in range(100)}
    fs = server.connect()
    fs.write_many(files)
    server.kill()
    server.start_doomed(step, 1)
    for number in range(0, 100, 2):
        fs.remove(f"/{number}")
        del files[f"/{number}"]
    eventually(lambda: server.process.poll() is not None)
    assert server.kill() == step
    server.start()
    eventually(lambda: server.stored_bytes() < 2_600_000)
    assert snapshot(fs) == files
    server.check()


class Worker:
    """Changes a directory of its own, and keeps what that must hold."""

    def __init__(self, fs, number):
        self.fs = fs
        self.top = f"/w{number}"
        self.random = random.Random(number)
        self.names = (f"{self.top}/{count}" for count in itertools.count())
        self.tree = {}
        self.acknowledged = 0
        fs.mkdir(self.top)

    def plan(self):
        """A call, and the tree after it."""
        fs, tree, name = self.fs, self.tree, next(self.names)
        data = self.random.randbytes(self.random.choice([10, 3000, 9000, 150_000]))
        if len(tree) < 5 or (len(tree) < 30 and self.random.random() < 0.3):
            if self.random.random() < 0.3:
                return lambda: fs.mkdir(name), tree | {name: None}
            return lambda: fs.write_bytes(name, data), tree | {name: data}
        old = self.random.choice(list(tree))
        rest = {path: content for path, content in tree.items() if path != old}
        kind = self.random.randrange(4)
        if kind == 0:
            return lambda: fs.rename(old, name), rest | {name: tree[old]}
        if tree[old] is None:
            return lambda: fs.rmdir(old), rest
        if kind == 1:
            return lambda: fs.remove(old), rest
        if kind == 2:
            return lambda: fs.write_bytes(old, data), rest | {old: data}
        return lambda: self.append(old, data), rest | {old: tree[old] + data}

    def append(self, path, data):
        with self.fs.open(path, "ab", buffering=0) as file:
            file.write(data)

    def run(self, stop):
        """Returns the trees that may be there: two if the last call failed."""
        while not stop.is_set():
            call, after = self.plan()
            try:
                call()
            except (ConnectionError, TimeoutError):
                return [self.tree, after]
            self.tree = after
            self.acknowledged += 1
        return [self.tree]


def await_progress(workers, futures):
    goal = sum(worker.acknowledged for worker in workers) + 100
    eventually(
        lambda: (
            any(future.done() for future in futures)
            or sum(worker.acknowledged for worker in workers) >= goal
        )
    )


def test_clients_ride_through_kills_under_load(server, effort):
    fs = server.connect(timeout=60)
    workers = [Worker(fs, number) for number in range(8)]
    pauses = random.Random(1)
    stop = threading.Event()
    with concurrent.futures.ThreadPoolExecutor(len(workers)) as pool:
        futures = [pool.submit(worker.run, stop) for worker in workers]
        try:
            for _ in range(8 * effort):
                await_progress(workers, futures)
                # Now and then long enough for reclaiming and compaction to be at work.
                time.sleep(pauses.choice([0, 0.02, 0.1, 0.3, 4]))
                server.restart()
        finally:
            stop.set()
    for worker, future in zip(workers, futures, strict=True):
        assert future.result() == [snapshot(server.connect(), worker.top)]
    server.check()


def test_all_that_was_acknowledged_survives_when_clients_die_too(server, effort):
    workers = [Worker(server.connect(timeout=2), number) for number in range(8)]
    for _ in range(2 * effort):
        with concurrent.futures.ThreadPoolExecutor(len(workers)) as pool:
            futures = [pool.submit(worker.run, threading.Event()) for worker in workers]
            try:
                await_progress(workers, futures)
            finally:
                server.kill()
        server.start()
        for worker, future in zip(workers, futures, strict=True):
            worker.tree = snapshot(server.connect(), worker.top)
            assert worker.tree in future.result()
        server.check()
