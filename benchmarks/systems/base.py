"""The interface of a file system under test, and helpers to run its processes."""

import abc
import contextlib
import os
import shlex
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import ClassVar

Command = Sequence[str | Path]

REPOSITORY = Path(__file__).resolve().parents[2]
BUILT = REPOSITORY / ".build/bin/benchmarks"
TIMEOUT_SECONDS = 120
_EXIT_SECONDS = 10
_POLL_SECONDS = 0.01
_TAIL_BYTES = 4000


class System(abc.ABC):
    """A file system that the benchmark starts, measures and stops."""

    clients: ClassVar[tuple[str, ...]]
    """The names of its ways in."""

    durability: ClassVar[str]
    """What is on disk when mkdir, create and rename return, and when fsync returns."""

    def __init__(self, folder: Path) -> None:
        """All state and logs go under `folder`, which the caller removes."""
        self.folder = folder.resolve()
        self.cache: Path | None = None
        """A new folder in which the next client keeps a cache, if it can keep one on disk."""

    @abc.abstractmethod
    def version(self) -> str:
        """The installed version. The system need not be running."""

    @abc.abstractmethod
    def start(self) -> None:
        """Formats a new file system and returns when it serves, or raises with the log's tail."""

    @abc.abstractmethod
    def stop(self) -> None:
        """Ends all that was started, even by a failed `start`. Idempotent."""

    @abc.abstractmethod
    def client(self, name: str) -> AbstractContextManager[str]:
        """A fresh client of the kind `name`, one of `clients`, with empty caches.

        Yields the driver's target, such as "posix:<directory>" or "ceph:<path of ceph.conf>".
        """

    def environment(self) -> dict[str, str]:
        """The variables that a client of the running system needs, such as AWS settings."""
        return {}

    def drop_caches(self) -> None:  # noqa: B027 (optional to override)
        """Empties the caches in the servers' own memory, but not the kernel's page cache."""

    @abc.abstractmethod
    def pids(self) -> list[int]:
        """The server processes."""


def run(*command: str | Path) -> str:
    """Runs a command to its end and returns its output; raises with the output if it fails."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(
            words, stdin=subprocess.DEVNULL, capture_output=True, timeout=TIMEOUT_SECONDS
        )
    except subprocess.TimeoutExpired as error:
        raise RuntimeError(f"{shlex.join(words)} timed out:\n{_tail(error.stderr)}") from None
    if done.returncode != 0:
        output = _tail(done.stdout + done.stderr)
        raise RuntimeError(f"{shlex.join(words)} exited with {done.returncode}:\n{output}")
    return done.stdout.decode(errors="replace")


def _tail(output: bytes | None) -> str:
    return (output or b"")[-_TAIL_BYTES:].decode(errors="replace")


def free_port() -> int:
    """A loopback port that is free at the time of the call."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    """Whether a loopback port accepts connections."""
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Process:
    """A program that stays in the foreground, runs in its log's folder and writes to that log."""

    def __init__(self, command: Command, log: Path) -> None:
        self._log = log
        with log.open("ab") as output:
            # In a session of its own, Ctrl-C cannot end a server before its clients unmount.
            self._child = subprocess.Popen(
                command,
                cwd=log.parent,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        self.pid = self._child.pid

    def is_running(self) -> bool:
        return self._child.poll() is None

    def children(self) -> list[int]:
        lists = self.read_threads("children")
        return [int(pid) for pids in lists for pid in pids.split()]

    def read_threads(self, name: str) -> list[str]:
        """The file `name` in each thread's folder under /proc."""
        texts = []
        with contextlib.suppress(FileNotFoundError):
            for thread in Path(f"/proc/{self.pid}/task").iterdir():
                with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                    texts.append((thread / name).read_text().strip())
        return texts

    def log_tail(self) -> str:
        return f"--- {self._log}\n{_tail(self._log.read_bytes())}"

    def wait(self) -> bool:
        """Gives the process a few seconds to exit, and returns whether it did."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._child.wait(_EXIT_SECONDS)
        return not self.is_running()

    def stop(self) -> None:
        """Ends the process and its children, by force if need be. Idempotent."""
        for request in (signal.SIGTERM, signal.SIGKILL):
            if self.is_running():
                os.killpg(self.pid, request)
                self.wait()


def wait_until(ready: Callable[[], bool], what: str, processes: Sequence[Process]) -> None:
    """Polls `ready`. Raises if time runs out, or with its log if one of `processes` exits."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not ready():
        for process in processes:
            if not process.is_running():
                raise RuntimeError(f"A process exited before {what}\n{process.log_tail()}")
        if time.monotonic() > deadline:
            logs = "\n".join(process.log_tail() for process in processes)
            raise RuntimeError(f"Time ran out before {what}\n{logs}")
        time.sleep(_POLL_SECONDS)


class _Mount:
    """A FUSE client on a new directory, which is appended to its command."""

    def __init__(self, command: Command, log: Path) -> None:
        self.directory = Path(tempfile.mkdtemp(prefix="mount-", dir=log.parent))
        try:
            self.process = Process([*command, self.directory], log)
        except OSError:
            self.directory.rmdir()
            raise

    def unmount(self) -> None:
        """Asks the client to exit, without waiting for it. Idempotent."""
        # Lazy, so that a busy mount or one whose client has died goes too.
        subprocess.run(["umount", "--lazy", self.directory], capture_output=True)

    def close(self) -> None:
        """Ends the client and removes its directory."""
        self.unmount()
        self.process.wait()
        self.process.stop()
        # A client that was still starting may have mounted since.
        self.unmount()
        self.directory.rmdir()


class Peer(System):
    """A system made of server processes and FUSE clients. It needs root."""

    # Whether leaving a client waits for its process to exit, or only for the unmount.
    _awaits_client_exit: ClassVar[bool] = True

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._state = self.folder / "state"
        self._servers: list[Process] = []
        self._mounts: list[_Mount] = []

    @abc.abstractmethod
    def _start_servers(self) -> None:
        """Formats the empty folder `_state` and returns when the file system serves."""

    @abc.abstractmethod
    def _mount_command(self) -> Command:
        """The command of a FUSE client in the foreground, less the mount point at its end."""

    def start(self) -> None:
        self.stop()
        if self._state.exists():
            shutil.rmtree(self._state)
        self._state.mkdir(parents=True)
        try:
            self._start_servers()
        except BaseException as error:
            for server in self._servers:
                if (tail := server.log_tail()) not in str(error):
                    error.add_note(tail)  # type: ignore[attr-defined]
            self.stop()
            raise

    def stop(self) -> None:
        # The stack unwinds in reverse, and goes on if a step fails.
        with contextlib.ExitStack() as stack:
            for server in self._servers:
                stack.callback(server.stop)
            for mount in self._mounts:
                stack.callback(mount.close)
            self._servers, self._mounts = [], []

    def client(self, name: str) -> AbstractContextManager[str]:
        if name not in self.clients:
            raise ValueError(f"No client {name!r}; choose from {', '.join(self.clients)}")
        if not self._is_started():
            raise RuntimeError(f"{type(self).__name__} is not started")
        return self._target(name)

    def pids(self) -> list[int]:
        running = [server for server in self._servers if server.is_running()]
        return [pid for server in running for pid in (server.pid, *server.children())]

    @contextlib.contextmanager
    def _target(self, name: str) -> Iterator[str]:
        with self._mounted() as directory:
            yield f"posix:{directory}"

    @contextlib.contextmanager
    def _mounted(self) -> Iterator[Path]:
        mount = _Mount(self._mount_command(), self.folder / "client.log")
        self._mounts.append(mount)
        directory, process = mount.directory, mount.process
        try:
            wait_until(lambda: os.path.ismount(directory), "the mount was up", [process])
            wait_until(lambda: self._has_settled(process), "the client had settled", [process])
            yield directory
        finally:
            mount.unmount()
            if self._awaits_client_exit:
                process.wait()
            self._close_exited_mounts()

    def _is_started(self) -> bool:
        return bool(self._servers)

    def _has_settled(self, client: Process) -> bool:
        """Whether a client whose mount answers has finished starting."""
        return True

    def _close_exited_mounts(self) -> None:
        for mount in [mount for mount in self._mounts if not mount.process.is_running()]:
            self._mounts.remove(mount)
            mount.close()

    def _serve(self, name: str, *command: str | Path) -> Process:
        self._servers.append(Process(command, self.folder / f"{name}.log"))
        return self._servers[-1]

    def _wait_until(self, ready: Callable[[], bool], what: str) -> None:
        wait_until(ready, what, self._servers)
