"""What the kernel says of a process, and the cap on a scenario's memory and time."""

import contextlib
import dataclasses
import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from benchmarks.driver import KIB, MIB
from benchmarks.systems.local import BINARY, KestrelFS

Figures = dict[str, float]


@dataclasses.dataclass(frozen=True)
class Size:
    """How large one run of a scenario is."""

    tenths: int  # 1, or 10.
    shrink: int = 1  # For a quick look.

    def of(self, largest: int) -> int:
        return max(largest * self.tenths // 10 // self.shrink, 1)

    def seconds(self, full: float) -> float:
        return max(full / self.shrink, 1)


def _field(pid: int, file: str, name: str) -> int:
    return int(Path(f"/proc/{pid}/{file}").read_text().split(f"\n{name}:")[1].split()[0])


def memory(pid: int) -> int:
    """What it has allocated. Mapped files are page cache, which the kernel takes back at will."""
    return _field(pid, "status", "RssAnon") * KIB


def bytes_from_disk(pid: int) -> int:
    return _field(pid, "io", "read_bytes")


def descriptors(pid: int) -> int:
    return len(os.listdir(f"/proc/{pid}/fd"))


def cpu_seconds(pids: Iterable[int]) -> float:
    fields = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
    return sum(int(one[11]) + int(one[12]) for one in fields) / os.sysconf("SC_CLK_TCK")


def disk_use(folder: Path) -> int:
    total = 0
    for path in folder.rglob("*"):
        with contextlib.suppress(FileNotFoundError):
            total += path.stat().st_blocks * 512
    return total


def restart_cold(system: KestrelFS) -> None:
    """With nothing of its folder in the page cache."""
    system.stop()
    os.sync()
    for path in system.folder.rglob("*"):
        if path.is_file():
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    system.start()


def command(system: KestrelFS, *words: str) -> float:
    """The seconds that `kestrelfs WORDS` takes."""
    start = time.perf_counter()
    subprocess.run(
        [BINARY, "--addr", system.address, *words], stdout=subprocess.DEVNULL, check=True
    )
    return time.perf_counter() - start


def _descendants(pid: int) -> Iterator[int]:
    # The threads of a crowd start no processes, and are too many to ask.
    with contextlib.suppress(OSError):
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            yield int(child)
            yield from _descendants(int(child))


@contextlib.contextmanager
def capped(max_bytes: int, max_seconds: float) -> Iterator[None]:
    """Past a cap, ends the processes that this one has started, and raises.

    The third cap is on threads: the machine keeps a quarter of its process ids for others.
    """
    max_threads = int(Path("/proc/sys/kernel/pid_max").read_text()) * 3 // 4
    done = threading.Event()
    causes: list[str] = []

    def watch() -> None:
        deadline = time.monotonic() + max_seconds
        while not causes and not done.wait(0.5):
            family = list(_descendants(os.getpid()))
            used = threads = 0
            for pid in [os.getpid(), *family]:
                with contextlib.suppress(OSError, IndexError):
                    used += memory(pid)
                    threads += _field(pid, "status", "Threads")
            caps = {
                f"{used // MIB} MiB": used > max_bytes,
                f"{threads} threads": threads > max_threads,
                f"{max_seconds} s": time.monotonic() > deadline,
            }
            causes.extend(cause for cause, passed in caps.items() if passed)
            if causes:
                for pid in family:
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
        if causes:
            raise RuntimeError(f"past the cap, at {causes[0]}")
