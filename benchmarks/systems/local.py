"""KestrelFS, and the local disk that gives the two baselines."""

import contextlib
import json
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

from benchmarks.systems.base import System

BINARY = Path(sys.executable).with_name("kestrelfs")


class KestrelFS(System):
    clients: ClassVar[tuple[str, ...]] = ("libfs", "mount")
    durability = "Every change, with its data, is synced to disk before its call returns."

    def __init__(
        self, folder: Path, *options: str, environment: dict[str, str] | None = None
    ) -> None:
        """`environment` is added to the server's."""
        super().__init__(folder)
        self._server_environment = environment or {}
        self._command = [str(BINARY), "serve", str(folder), *options]
        self._process: subprocess.Popen[str] | None = None
        self.address = "127.0.0.1:0"
        self._held = socket.socket()
        self.mount_options: list[str] = []
        self.mount_pid = 0  # Of the last mount's daemon.

    def version(self) -> str:
        return subprocess.check_output([BINARY, "--version"], text=True).strip()

    def use_server(self, binary: Path) -> None:
        """Another build, from the next start on."""
        self._command[0] = str(binary)

    def start(self) -> None:
        command = [*self._command, "--listen", self.address, "--parent", str(os.getpid())]
        self._process = subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=os.environ | self._server_environment
        )
        assert self._process.stdout is not None
        line = self._process.stdout.readline()
        self._held.close()
        if not line.startswith("ready "):
            raise RuntimeError("kestrelfs serve did not start")
        self.address = line.split("//")[1].strip()

    def stop(self) -> None:
        if self._process is not None:
            self._process.terminate()
            self._process.communicate()
            self._process = None
            # Or any connection might take the port before the next start.
            self._held = socket.socket()
            self._held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            host, _, port = self.address.rpartition(":")
            with contextlib.suppress(OSError):
                self._held.bind((host, int(port)))

    @contextlib.contextmanager
    def client(self, name: str) -> Iterator[str]:
        if name == "libfs":
            yield f"kestrelfs:{self.address}"
            return
        point = self.folder.with_name(f"{self.folder.name}-mount")
        point.mkdir(exist_ok=True)
        command: list[Any] = [BINARY, "mount", "--foreground", "--addr", self.address, point]
        command += ["-o", f"cache_dir={self.cache}"] if self.cache else []
        command += self.mount_options
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as daemon:
            try:
                assert daemon.stdout is not None
                if not daemon.stdout.readline().startswith("ready "):
                    raise RuntimeError("kestrelfs mount did not start")
                self.mount_pid = daemon.pid
                yield f"posix:{point}"
            finally:
                daemon.terminate()

    def environment(self) -> dict[str, str]:
        return {"KESTRELFS_CACHE_DIR": str(self.cache)} if self.cache else {}

    def drop_caches(self) -> None:
        # The kernel keeps pages that are mapped, as LMDB's are.
        self.stop()
        self.start()

    def pids(self) -> list[int]:
        return [] if self._process is None else [self._process.pid]

    def json_of(self, *words: str) -> Any:
        """What a command prints as JSON."""
        return json.loads(
            subprocess.check_output([BINARY, *words, "--json", "--addr", self.address])
        )

    def counters(self, name: str) -> list[int]:
        """One field of `status`, for each MNode."""
        return [node[name] for node in self.json_of("status")["mnodes"]]

    def requests(self) -> int:
        """What the MNodes have handled, from clients and from each other."""
        return sum(self.counters("ops"))

    def anonymous_memory(self) -> int:
        status = Path(f"/proc/{self.pids()[0]}/status").read_text()
        return int(status.split("RssAnon:")[1].split()[0]) * 1024


class LocalDisk(System):
    """The folder's own file system, directly or through the TCP loop."""

    clients = ("posix", "tcp")
    durability = "Names reach the disk within seconds; fsync syncs the file's data and inode."

    def version(self) -> str:
        command: list[Any] = ["findmnt", "-n", "-o", "FSTYPE", "-T", self.folder]
        return f"{subprocess.check_output(command, text=True).split()[-1]}, Linux {os.uname()[2]}"

    def start(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)

    def stop(self) -> None:
        """It has no process."""

    @contextlib.contextmanager
    def client(self, name: str) -> Iterator[str]:
        (self.folder / name).mkdir(exist_ok=True)
        yield f"{name}:{self.folder / name}"

    def pids(self) -> list[int]:
        return []
