"""Thousands of clients, each with its own connections, spread over a few processes."""

import collections
import contextlib
import multiprocessing
import os
import resource
import threading
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any

import kestrelfs

CLIENTS_PER_PROCESS = 500


class _Share:
    """The clients of one process. Each step gives its errors, and its longest call in seconds."""

    def __init__(self, address: str, count: int) -> None:
        self._address, self._count = address, count
        self._clients: dict[int, tuple[kestrelfs.FileSystem, Any]] = {}
        self._errors: list[str] = []
        self._longest = 0.0

    def _timed(self, call: Callable[[], object]) -> None:
        start = time.monotonic()
        try:
            call()
        except OSError as error:
            self._errors.append(str(error))
        self._longest = max(self._longest, time.monotonic() - start)

    def _all_at_once(self, work: Callable[[int], None]) -> tuple[list[str], float]:
        self._errors, self._longest = [], 0.0
        gate = threading.Barrier(self._count)

        def run(number: int) -> None:
            gate.wait()
            work(number)

        threads = [threading.Thread(target=run, args=(n,)) for n in range(self._count)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        return self._errors, self._longest

    def arrive(self, path: str) -> tuple[list[str], float]:
        """Each connects, and keeps the file open."""

        def connect(number: int) -> None:
            fs = kestrelfs.connect(self._address)
            self._clients[number] = fs, fs.open(path, "rb", buffering=0)

        return self._all_at_once(lambda number: self._timed(lambda: connect(number)))

    def poll(self, path: str, seconds: float, pause: float) -> tuple[list[str], float]:
        """Each looks the file up again and again."""
        end = time.monotonic() + seconds

        def look(number: int) -> None:
            time.sleep(pause * number / self._count)
            while number in self._clients and time.monotonic() < end:
                self._timed(lambda: self._clients[number][0].stat(path))
                time.sleep(pause)

        return self._all_at_once(look)


def _serve(pipe: Connection, address: str, count: int) -> None:
    # They stand for other machines, and so must not take the servers' turns on the processors.
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    threading.stack_size(512 << 10)
    share = _Share(address, count)
    pipe.send(None)
    while True:
        step, arguments = pipe.recv()
        pipe.send(getattr(share, step)(*arguments))


class Crowd:
    def __init__(self, pipes: list[Connection]) -> None:
        self._pipes = pipes

    def begin(self, step: str, *arguments: object) -> None:
        for pipe in self._pipes:
            pipe.send((step, arguments))

    def finish(self) -> tuple[int, float]:
        """The calls that have failed, and the longest one's seconds."""
        answers = [pipe.recv() for pipe in self._pipes]
        errors = collections.Counter(error for some, _ in answers for error in some)
        for error, count in errors.most_common(3):
            print(f"  {count} times: {error}", flush=True)
        return errors.total(), max(longest for _, longest in answers)

    def run(self, step: str, *arguments: object) -> tuple[int, float]:
        self.begin(step, *arguments)
        return self.finish()


@contextlib.contextmanager
def crowd(address: str, clients: int) -> Iterator[Crowd]:
    context = multiprocessing.get_context("spawn")
    with contextlib.ExitStack() as stack:
        pipes = []
        for first in range(0, clients, CLIENTS_PER_PROCESS):
            near, far = context.Pipe()
            count = min(CLIENTS_PER_PROCESS, clients - first)
            process = context.Process(target=_serve, args=(far, address, count))
            process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
            far.close()
            pipes.append(near)
        for pipe in pipes:
            pipe.recv()
        yield Crowd(pipes)
