"""Runs the C++ driver."""

import contextlib
import dataclasses
import json
import os
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from benchmarks.systems.base import BUILT, System
from benchmarks.systems.local import BINARY

KIB = 1 << 10
MIB = 1 << 20
SINGLE_THREADS = 16
BATCH_THREADS = 2

Settings = Mapping[str, int | str]


def seconds_of(*commands: Sequence[str | Path]) -> float:
    start = time.perf_counter()
    for command in commands:
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


def batch_threads(file_bytes: int) -> int:
    """Small items need more batches in flight to keep two cores busy."""
    return BATCH_THREADS * (2 if file_bytes <= 4 * KIB else 1)


def batch_size(file_bytes: int) -> int:
    """1,024 files, or about 14 MiB if that is fewer."""
    return min(1024, 14 * MIB // max(file_bytes, 1))


@dataclasses.dataclass(frozen=True)
class Entrant:
    """A system, one of its clients, and a way of calling it."""

    name: str
    system: System
    client: str
    batched: bool = False
    token: str = dataclasses.field(default="", repr=False)

    @contextlib.contextmanager
    def _driver(self, given: Settings) -> Iterator["subprocess.Popen[str]"]:
        """A new process, with a new client. Raises if it fails."""
        shape = {"threads": SINGLE_THREADS, "batch": 1}
        if self.batched:
            size = int(given.get("bytes", 0))
            shape = {"threads": batch_threads(size), "batch": batch_size(size)}
        os.sync()  # The previous phase's writes are not this one's cost.
        with self.system.client(self.client) as target:
            words = [f"{key}={value}" for key, value in {**shape, **given}.items()]
            with subprocess.Popen(
                [BUILT / "driver", f"target={target}", *words],
                env=os.environ | self.system.environment() | {"KESTRELFS_TOKEN": self.token},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            ) as driver:
                try:
                    yield driver
                except BaseException:
                    driver.kill()
                    raise
        if driver.returncode != 0:
            raise subprocess.CalledProcessError(driver.returncode, driver.args)

    def run(self, settings: Settings, /, **more: int | str) -> dict[str, float]:
        """Runs one phase in a new process, with a new client."""
        with self._driver({**settings, **more}) as driver:
            output, _ = driver.communicate()
        result: dict[str, float] = json.loads(output)
        return result

    @contextlib.contextmanager
    def traversal(self, files: Settings) -> Iterator[Callable[[int], float]]:
        """Yields a call that reads so many more files of one shuffle, and gives the seconds."""

        def read(count: int) -> float:
            assert driver.stdin is not None
            assert driver.stdout is not None
            print(count, file=driver.stdin, flush=True)
            if line := driver.stdout.readline():
                return float(line)
            raise subprocess.CalledProcessError(driver.wait(), driver.args)

        with self._driver({**files, "work": "traverse"}) as driver:
            yield read
            driver.communicate()

    def rate(self, settings: Settings, /, **more: int | str) -> float:
        result = self.run(settings, **more)
        return result["count"] / result["seconds"]

    @property
    def is_mount(self) -> bool:
        """The local disk counts as one."""
        return self.client not in ("libfs", "libcephfs", "tcp", "s3")

    def time_command(self, command: list[str], path: str) -> float:
        """The seconds that a command takes on a new mount, or as `kestrelfs COMMAND`."""
        os.sync()
        with self.system.client(self.client) as target:
            kind, _, place = target.partition(":")
            if kind == "kestrelfs":
                return seconds_of([BINARY, "--addr", place, *command, path])
            return seconds_of([*command, place + path])

    def fill(self, settings: Settings) -> None:
        """Makes a whole data set."""
        if self.client != "tcp":
            self.run(settings, work="prepare")
        self.run(settings, work="write")


def tree(root: str, files: int, file_bytes: int, per_directory: int) -> dict[str, int | str]:
    directories = -(-files // per_directory)
    return {"root": root, "files": files, "bytes": file_bytes, "directories": directories}
