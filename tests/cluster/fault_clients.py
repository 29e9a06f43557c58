"""The clients of a fault run. Each is a process, and records what it was told."""

import errno
import os
import random
import time

import kestrelfs
from tests.cluster.linearizability import DIRECTORIES, FILES, Call

CELLS = 3
STEADY = sorted(f"steady-{number}" for number in range(200))
CALLS = {"write": 5, "read": 5, "remove": 3, "rename": 5, "mkdir": 3, "rmdir": 2, "chmod": 1}


def content_of(label):
    """Some stay on an MNode, and some go to data nodes."""
    generator = random.Random(label)
    return f"{label}\n".encode() + generator.randbytes(generator.choice([0, 900, 9000, 70_000]))


def label_of(content):
    label = bytes(content).partition(b"\n")[0].decode(errors="replace")
    return label if content == content_of(label) else f"garbled {label}"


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
            try:
                chore()
            except (OSError, AssertionError) as error:
                self.problems.append(f"client {self.number}, {chore.__name__}: {error!r}")
            time.sleep(0.002)
        results.put((self.number, self.histories, self.files, self.lines, self.problems))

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

    def append(self):
        with self.fs.open(f"/log-{self.number}", "a") as log:
            log.write(f"{self.lines}\n")
        self.lines += 1

    def list(self):
        assert self.fs.listdir("/steady") == STEADY, "a listing is wrong"
        if self.files:
            path, label = self.random.choice(list(self.files.items()))
            assert self.fs.read_bytes(path) == content_of(label), f"{path} is wrong"
