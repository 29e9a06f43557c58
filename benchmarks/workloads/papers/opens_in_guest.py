"""The only program of shortcut.py's guest. It takes the turns, the opens and the depths."""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator

_MOUNTS = {"plain": [], "shortcut": ["--shortcut"]}


@contextlib.contextmanager
def _mounted(options: list[str]) -> Iterator[None]:
    # Or a slow guest's cached directories would expire. The shortcut has no use for these.
    timeouts = ["-o", "attr_timeout=3600,entry_timeout=3600"]
    command = ["kestrelfs", "mount", "--foreground", "/mnt", *timeouts, *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as daemon:
        assert daemon.stdout is not None
        if not daemon.stdout.readline().startswith(b"ready "):
            raise RuntimeError("kestrelfs mount did not start")
        try:
            yield
        finally:
            subprocess.run(["umount", "/mnt"], check=True)


def _requests() -> int:
    status = json.loads(subprocess.check_output(["kestrelfs", "status", "--json"]))
    return sum(node["ops"] for node in status["mnodes"])


def _paths(depth: int, opens: int, name: str) -> list[str]:
    """No two share a directory, but those of another `name` have the same ones."""
    return [
        "".join(f"/d{depth}-{number}-{level}" for level in range(1, depth)) + f"/{name}-{number}"
        for number in range(opens)
    ]


def _median_ms(paths: list[str]) -> float:
    times = []
    for path in paths:
        start = time.perf_counter()
        os.close(os.open("/mnt" + path, os.O_RDONLY))
        times.append(time.perf_counter() - start)
    return 1000 * sorted(times)[len(times) // 2]


def _turn(mount: str, sets: dict[tuple[int, str], list[str]]) -> Iterator[list[object]]:
    with _mounted(_MOUNTS[mount]):
        os.stat("/mnt")  # Or the first open would pay for the root.
        before = _requests()
        for (depth, state), paths in sets.items():
            yield [depth, "ms", f"{mount}, {state}", _median_ms(paths)]
            after = _requests()
            yield [depth, "requests", f"{mount}, {state}", (after - before) / len(paths)]
            before = after


def main() -> None:
    turns, opens, *depths = map(int, sys.argv[1:])
    for module in ("/fuse.ko", "/kestrelfs.ko"):
        if os.path.exists(module):
            subprocess.run(["insmod", module], check=True)
    command = ["kestrelfs", "serve", "/tmp/volume", "--balance-interval=0"]
    server = subprocess.Popen(command, stdout=subprocess.PIPE)
    assert server.stdout is not None
    server.stdout.readline()

    # A warm file is as new to the mount as the cold one, after which it comes in their directory.
    sets = {(d, state): _paths(d, opens, state) for d in depths for state in ("cold", "warm")}
    for paths in sets.values():
        for path in paths:
            os.makedirs(os.path.dirname("/tmp/tree" + path), exist_ok=True)
            os.mknod("/tmp/tree" + path)
    subprocess.run(["kestrelfs", "import", "/tmp/tree", "/"], check=True)

    order = list(_MOUNTS)
    samples = []
    for turn in range(1 + turns):
        # In the first, the MNodes fetch the directories, and the emulator translates the code.
        for mount in order if turn % 2 else order[::-1]:
            measured = list(_turn(mount, sets))
            samples += measured if turn > 0 else []
    print("REPORT", json.dumps(samples), flush=True)


if __name__ == "__main__":
    main()
