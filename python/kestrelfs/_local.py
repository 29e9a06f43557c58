"""An embedded cluster: `kestrelfs serve` as a child process.

It is a process of its own because the servers use gRPC's runtime, which does not survive the
forks of a DataLoader.
"""

import contextlib
import os
import pathlib
import signal
import subprocess
import sys
import threading
import weakref
from collections.abc import Iterable
from typing import IO, Any

from kestrelfs._file import RawFile, raw_file_of
from kestrelfs._filesystem import FileSystem, Settings, cache_settings, checked_timeout
from kestrelfs._types import Path

_BINARY = pathlib.Path(__file__).with_name("_bin") / "kestrelfs"
_STOP_SECONDS = 30


def _stop(server: subprocess.Popen[str], owner: int, files: Iterable[IO[Any] | RawFile]) -> None:
    if os.getpid() != owner:
        return  # A forked child leaves its parent's cluster alone.
    with contextlib.ExitStack() as steps:
        steps.callback(_terminate, server)
        for file in list(files):
            with contextlib.suppress(ValueError):  # It was detached from its raw file.
                if not file.closed:
                    steps.callback(file.close)


def _terminate(server: subprocess.Popen[str]) -> None:
    server.terminate()
    server.send_signal(signal.SIGCONT)
    try:
        with contextlib.suppress(subprocess.TimeoutExpired):
            server.wait(_STOP_SECONDS)
    finally:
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

    def __init__(
        self, folder: Path, mnodes: int | None, timeout: float, cache: tuple[bytes, int] = (b"", 0)
    ) -> None:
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
        self._files: weakref.WeakSet[IO[Any] | RawFile] = weakref.WeakSet()
        self._stop = weakref.finalize(self, _stop, server, os.getpid(), self._files)
        try:
            key = os.path.abspath(os.path.join(os.fsencode(folder), b"key"))
            settings = Settings(timeout, token_file=key, cache_dir=cache[0], cache_size=cache[1])
            super().__init__(settings.connect(_await_ready(server)), settings)
        except BaseException:
            self._stop()
            raise

    def _opened(self, file: IO[Any] | RawFile) -> None:
        self._files.add(file)
        raw_file_of(file)._keep_alive = self

    def close(self) -> None:
        """Closes the files that are still open, and stops the cluster."""
        super().close()
        self._stop()


def local(
    folder: Path,
    *,
    mnodes: int | None = None,
    timeout: float | None = None,
    cache_dir: Path | None = None,
    cache_size: int | str | None = None,
) -> LocalFileSystem:
    """Starts a cluster on the volume in `folder`, which is made if missing, and connects to it.

    `mnodes` is the number of metadata servers of a new volume; by default 4. The other options are
    those of `connect`.
    """
    return LocalFileSystem(
        folder, mnodes, checked_timeout(timeout), cache_settings(cache_dir, cache_size)
    )
