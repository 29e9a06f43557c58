"""Real `kestrelfs` processes for the tests."""

import concurrent.futures
import contextlib
import errno
import itertools
import json
import os
import pathlib
import random
import selectors
import signal
import socket
import subprocess
import sys
import threading
import time

import kestrelfs
from benchmarks.systems.cluster import Cluster

REPOSITORY = pathlib.Path(__file__).resolve().parents[2]
BUILT = REPOSITORY / ".build/bin"
BINARY = pathlib.Path(sys.executable).with_name("kestrelfs")


def run(*arguments, status=0, **options):
    """Runs the command line, and checks its exit status unless that is None."""
    options.setdefault("text", True)
    done = subprocess.run(
        [BINARY, *arguments], capture_output=True, timeout=120, check=False, **options
    )
    assert status in (None, done.returncode), done.stderr
    return done


class Reachable:
    """Something that serves at `address`."""

    def connect(self, **options):
        return kestrelfs.connect(self.address, **options)

    def run(self, *arguments, **options):
        return run("--addr", self.address, *arguments, **options)

    def report(self, *arguments, **options):
        return json.loads(self.run(*arguments, "--json", **options).stdout)

    def token(self, *options):
        return self.run("token", "create", *options).stdout.strip()

    def check(self):
        assert self.report("fsck")["problems"] == []


class ClusterUnderTest(Cluster, Reachable):
    pass


def _first_ports():
    """Each starts a free block of this worker's, below the ports that the kernel hands out.

    There, another test could get a server's ports while it restarts.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    blocks = list(range(10_000, 32_000, 64)[worker % workers :: workers])
    random.SystemRandom().shuffle(blocks)
    for shift in itertools.cycle(range(16)):  # Clients of earlier tests may still be about.
        for block in blocks:
            try:
                socket.create_server(("127.0.0.1", block + shift)).close()
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
            else:
                yield block + shift


_PORTS = _first_ports()


class Server(Reachable):
    """A volume and the process that serves it. It keeps its address across restarts."""

    def __init__(self, folder, *options, log=None):
        self.folder = folder
        self.address = f"127.0.0.1:{next(_PORTS)}"
        self.process = None
        self.options = options
        self._log = log

    def start(self):
        return self._launch(BINARY, "serve", self.folder, "--listen", self.address, *self.options)

    def start_doomed(self, prefix, count):
        """Serves until the `count`th fault point whose name starts with `prefix`."""
        program = BUILT / "tests/support/crash_server"
        return self._launch(program, self.folder, self.address, prefix, str(count))

    def _launch(self, *command):
        assert self.process is None
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=self._log, text=True
        )
        line = self.process.stdout.readline()
        assert line.startswith("ready kestrelfs://127.")
        self.address = line.strip().removeprefix("ready kestrelfs://")
        return self

    def kill(self):
        """Ends the process with SIGKILL, and returns what else it had printed."""
        if self.process is None:
            return ""
        process, self.process = self.process, None
        process.kill()
        process.wait()
        with process.stdout:
            return process.stdout.read().strip()

    def stop(self):
        """Ends the process in good order."""
        self.process.terminate()
        assert self.process.wait(30) == 0
        self.kill()

    def restart(self):
        self.kill()
        return self.start()

    def counter(self, name):
        """A counter of the MNodes, summed."""
        return sum(mnode[name] for mnode in self.report("status")["mnodes"])

    def stored_bytes(self):
        """What the data node's files take on disk."""
        total = 0
        for segment in self.segments():
            with contextlib.suppress(FileNotFoundError):  # Compacted meanwhile.
                total += segment.stat().st_size
        return total

    def segments(self):
        return sorted(self.folder.glob("store-0/segments/*"))


class Mount:
    """A mount, and the daemon that serves it."""

    def __init__(self, server, path, *options):
        self._start(path, "--addr", server.address, path, *options)

    def _start(self, path, *arguments):
        path.mkdir(exist_ok=True)
        self.path = path
        command = [BINARY, "mount", "--foreground", *arguments]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        with self.process.stdout:
            assert self.process.stdout.readline() == f"ready {path}\n"

    def end(self):
        self.process.kill()
        self.process.wait()
        subprocess.run(["fusermount3", "-uzq", self.path], check=False)


class ArchiveMount(Mount):
    """A writable mount of an archive, which listens on loopback."""

    def __init__(self, url, path, *options):
        self._arguments = (url, path, "-o", ",".join(["rw", "listen=127.0.0.1:0", *options]))
        self._start(path, *self._arguments)

    def restart(self):
        self.end()
        self._start(self.path, *self._arguments)

    def unmount(self):
        subprocess.run(["fusermount3", "-u", self.path], check=True)
        assert self.process.wait(60) == 0

    @contextlib.contextmanager
    def paused(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)


def writer(url, **options):
    return kestrelfs.WritableArchive(url, listen="127.0.0.1:0", **options)


def sync(path):
    """On the top of an archive's mount, it commits all."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def readable(files, seconds):
    """As `select.select`, which takes no descriptor past 1,023."""
    with selectors.PollSelector() as selector:
        for file in files:
            selector.register(file, selectors.EVENT_READ)
        return [key.fileobj for key, _ in selector.select(seconds)]


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)


def flip_bit_in(path, pattern):
    """Damages every copy of `pattern` in a file, and returns how many there were."""
    content = path.read_bytes()
    with path.open("r+b") as file:
        file.write(content.replace(pattern, bytes([pattern[0] ^ 1]) + pattern[1:]))
    return content.count(pattern)


def together(*calls):
    """Starts the calls at the same moment. Returns each one's result, or its OSError."""
    barrier = threading.Barrier(len(calls))

    def attempt(call):
        barrier.wait()
        try:
            return call()
        except OSError as error:
            return error

    with concurrent.futures.ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(attempt, calls))


def snapshot(fs, top="/"):
    """Every path below `top`, with a file's bytes, or None for a directory."""
    tree = {}
    for directory, subdirectories, files in fs.walk(top):
        prefix = directory.rstrip("/")
        tree |= {f"{prefix}/{name}": None for name in subdirectories}
        paths = [f"{prefix}/{name}" for name in files]
        tree |= zip(paths, fs.read_many(paths), strict=True)
    return tree


def fill(fs):
    """Makes a small tree with files of all sizes, and gives it as `snapshot` would."""
    tree = {"/filled": None}
    fs.mkdir("/filled")
    for number in range(5):
        fs.mkdir(f"/filled/{number}")
        tree[f"/filled/{number}"] = None
        files = {
            f"/filled/{number}/{size}": random.Random(number).randbytes(size)
            for size in (0, 100 + number, 5000 + number, 100_000)
        }
        fs.write_many(files)
        tree |= files
    return tree
