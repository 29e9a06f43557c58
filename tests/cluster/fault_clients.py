"""The clients of a fault run. Each is a process, and records what it was told."""

import errno
import os
import random
import stat
import time

import kestrelfs
from tests.cluster.linearizability import DIRECTORIES, FILES, Call

CELLS = 3
KEPT_SNAPSHOTS = 3  # By each client.
STEADY = sorted(f"steady-{number}" for number in range(200))
CALLS = {"write": 5, "read": 5, "remove": 3, "rename": 5, "mkdir": 3, "rmdir": 2, "chmod": 1}


def content_of(label):
    """Some stay on an MNode, and some go to data nodes."""
    generator = random.Random(label)
    return f"{label}\n".encode() + generator.randbytes(generator.choice([0, 900, 9000, 70_000]))


def label_of(content):
    label = bytes(content).partition(b"\n")[0].decode(errors="replace")
    return label if content == content_of(label) else f"garbled {label}"


def state_at(fs, top):
    """A cell, or its snapshot or clone, as the checker's model has it."""
    found = set()
    for directory, subdirectories, files in fs.walk(top, onerror=_fail):
        below = f"{directory}/".removeprefix(f"{top}/")
        found |= {(below + name, label_of(fs.read_bytes(f"{directory}/{name}"))) for name in files}
        for name in subdirectories:
            found.add((below + name, stat.S_IMODE(fs.stat(f"{directory}/{name}").st_mode)))
    return frozenset(found)


def _fail(error):
    raise error


def prepare(fs):
    for name in [*range(CELLS), "steady", "ballast"]:
        fs.mkdir(f"/{name}")
    fs.write_many((f"/steady/{name}", b"") for name in STEADY)
    # Enough for a resize to take several steps, and one frequent name for the balancer.
    fs.write_many((f"/ballast/{number}", b"") for number in range(12_000))
    for number in range(600):
        fs.mkdir(f"/ballast/d{number}")
    fs.write_many((f"/ballast/d{number}/index", b"x") for number in range(600))


class Client:
    """The first is not root, and only reads."""

    def __init__(self, address, number, seed):
        self.fs = kestrelfs.connect(address, timeout=90)
        self.number = number
        self.random = random.Random(f"{seed}-{number}")
        self.histories = [[] for _ in range(CELLS)]
        self.files = {}  # Those that it alone writes, with their labels.
        self.lines = 0  # That it has appended to its log.
        self.snapshots = []  # Each with the history and the place of the call that took it.
        self.problems = []
        self.labels = (f"{number}.{count}" for count in range(10**9))

    def run(self, stop, results):
        if self.number == 0:
            os.setuid(1000)
        else:
            self.fs.mkdir(f"/own-{self.number}")
        while not stop.is_set() and len(self.problems) < 20:
            chores = [self.add_file, self.append, self.list] if self.number else [self.list]
            chore = self.random.choice(chores) if self.random.random() < 0.2 else self.call
            if self.number and self.random.random() < 0.04:
                chore = self.random.choice([self.snapshot, self.clone_file])
            self.attempt(chore)
            time.sleep(0.002)
        while self.snapshots:
            self.attempt(self.read_oldest_snapshot)
        results.put((self.number, self.histories, self.files, self.lines, self.problems))

    def attempt(self, chore):
        try:
            chore()
        except (OSError, AssertionError) as error:
            self.problems.append(f"client {self.number}, {chore.__name__}: {error!r}")

    def call(self):
        name = self.random.choices(list(CALLS), list(CALLS.values()))[0] if self.number else "peek"
        on_directory = name in ("mkdir", "rmdir", "chmod")
        on_directory |= name == "rename" and self.random.random() < 0.5
        arguments = self.random.sample(
            DIRECTORIES if on_directory else FILES, 1 + (name == "rename")
        )
        cell = self.random.randrange(CELLS)
        words = [f"/{cell}/{path}" for path in arguments]
        if name == "write":
            arguments.append(next(self.labels))
            words.append(content_of(arguments[-1]))
        if name == "chmod":
            arguments.append(self.random.choice([0o700, 0o755]))
            words.append(arguments[-1])
        method = {"write": "write_bytes", "read": "read_bytes", "peek": "read_bytes"}.get(
            name, name
        )
        start = time.monotonic()
        try:
            result = getattr(self.fs, method)(*words)
            outcome = label_of(result) if method == "read_bytes" else None
        except OSError as error:
            outcome = errno.errorcode[error.errno]
            if outcome not in ("ENOENT", "EEXIST", "ENOTEMPTY", "EACCES"):
                self.problems.append(f"client {self.number}, {name}: {error!r}")
        self.histories[cell].append(Call(start, time.monotonic(), name, tuple(arguments), outcome))

    def add_file(self):
        label = next(self.labels)
        with self.fs.open(f"/own-{self.number}/{label}", "xb") as file:
            file.write(content_of(label))
        self.files[f"/own-{self.number}/{label}"] = label

    def clone_file(self):
        """The clone takes the place of its source, and so must keep the blob."""
        if self.files:
            source = self.random.choice(list(self.files))
            self.fs.clone(source, clone := f"/own-{self.number}/{next(self.labels)}")
            self.files[clone] = self.files.pop(source)
            self.fs.remove(source)

    def snapshot(self):
        """What it holds is read much later, and must be the cell at one moment of this call."""
        cell, start = self.random.randrange(CELLS), time.monotonic()
        top = self.fs.snapshot(f"/{cell}", next(self.labels))
        self.snapshots.append((top, self.histories[cell], len(self.histories[cell])))
        self.histories[cell].append(Call(start, time.monotonic(), "snapshot", (), None))
        if len(self.snapshots) > KEPT_SNAPSHOTS:
            self.read_oldest_snapshot()

    def read_oldest_snapshot(self):
        top, history, place = self.snapshots.pop(0)
        history[place] = history[place]._replace(outcome=state_at(self.fs, top))
        self.fs.clone(top, clone := f"/clone-{self.number}")
        self.fs.delete_snapshot(top)
        found = state_at(self.fs, clone)
        self.fs.rmtree(clone)
        assert found == history[place].outcome, f"the clone of {top} is wrong"

    def append(self):
        with self.fs.open(f"/log-{self.number}", "a") as log:
            log.write(f"{self.lines}\n")
        self.lines += 1

    def list(self):
        assert self.fs.listdir("/steady") == STEADY, "a listing is wrong"
        if self.files:
            path, label = self.random.choice(list(self.files.items()))
            assert self.fs.read_bytes(path) == content_of(label), f"{path} is wrong"
