"""An embedded cluster: `kestrelfs serve` as a child process.

It is a process of its own because the servers use gRPC's runtime, which does not survive the
forks of a DataLoader.
"""

import os
import pathlib
import subprocess
import sys
import threading
import weakref
from typing import IO

from kestrelfs import _native
from kestrelfs._filesystem import FileSystem, checked_timeout
from kestrelfs._types import Path

_BINARY = pathlib.Path(__file__).with_name("_bin") / "kestrelfs"
_STOP_SECONDS = 30


def _stop(server: subprocess.Popen[str], owner: int) -> None:
    if os.getpid() != owner:
        return  # A forked child leaves its parent's cluster alone.
    server.terminate()
    try:
        server.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        server.kill()
        server.wait()


def _relay(log: IO[str]) -> None:
    with log:
        while chunk := os.read(log.fileno(), 65536):
            sys.stderr.write(chunk.decode(errors="replace"))


def _await_ready(server: subprocess.Popen[str]) -> str:
    assert server.stdout is not None
    assert server.stderr is not None
    with server.stdout:
        line = server.stdout.readline()
    if not line.startswith("ready "):
        with server.stderr:
            reason = server.stderr.read().strip().removeprefix("kestrelfs: ")
        raise OSError(f"cannot start KestrelFS: {reason or f'it exited with {server.wait()}'}")
    threading.Thread(target=_relay, args=(server.stderr,), daemon=True).start()
    return line.split()[1]


class LocalFileSystem(FileSystem):
    """A connection that owns its cluster; `kestrelfs.local` makes one.

    The cluster stops on `close`, and when this object or its process goes. Pickled and forked
    copies only connect to it.
    """

    def __init__(self, folder: Path, mnodes: int | None, timeout: float) -> None:
        options = ["--listen", "127.0.0.1:0", "--parent", str(os.getpid())]
        if mnodes is not None:
            options += ["--mnodes", str(mnodes)]
        server = subprocess.Popen(
            [_BINARY, "serve", *options, "--", folder],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            # Ctrl-C must not stop it before the program's own clean-up has used it.
            start_new_session=True,
        )
        self._stop = weakref.finalize(self, _stop, server, os.getpid())
        try:
            super().__init__(_native.Client(_await_ready(server), timeout), timeout)
        except BaseException:
            self._stop()
            raise

    def close(self) -> None:
        """Stops the cluster. Close open files first."""
        super().close()
        self._stop()


def local(
    folder: Path, *, mnodes: int | None = None, timeout: float | None = None
) -> LocalFileSystem:
    """Starts a cluster on the volume in `folder`, which is made if missing, and connects to it.

    `mnodes` is the number of metadata servers of a new volume; by default 4.
    """
    return LocalFileSystem(folder, mnodes, checked_timeout(timeout))
