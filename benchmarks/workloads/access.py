"""What a user's token, and TLS, cost."""

import contextlib
import os
import subprocess
from pathlib import Path
from unittest import mock

from benchmarks.driver import KIB, Entrant, Settings, tree
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.local import BINARY, KestrelFS, LocalDisk

UNCHECKED, TOKEN, TLS = "admin", "user's token", "user's token, TLS"
TLS_LOOP = "TLS loop"


def _token(system: KestrelFS) -> str:
    """Of root, so that only the token's own checks differ from an admin's calls."""
    command = [str(BINARY), "--addr", system.address, "token", "create", "--uid=0", "--gid=0"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def access_costs(folder: Path, plan: Plan, results: Results) -> None:
    """An admin's calls are checked once for each message, and a user's one by one."""
    subprocess.run([BINARY, "certs", folder / "tls"], check=True, stdout=subprocess.DEVNULL)
    plain = KestrelFS(folder / "plain")
    secure = KestrelFS(folder / "secure", f"--tls={folder}/tls")
    with contextlib.ExitStack() as stack:
        # Or the bytes would go round TLS.
        stack.enter_context(mock.patch.dict(os.environ, KESTRELFS_SHARED_MEMORY="0"))
        for system in (plain, secure):
            stack.callback(system.stop)
            system.start()
        ways = [
            (UNCHECKED, plain, ""),
            (TOKEN, plain, _token(plain)),
            (TLS, secure, _token(secure)),
        ]
        sets = {kib: tree(f"/set-{kib}", plan.files // 2, kib * KIB, 100) for kib in (4, 112)}
        for files in sets.values():
            for name, system, token in ways[1:]:
                Entrant(name, system, "libfs", True, token).fill(files)
        loop = Entrant(TLS_LOOP, LocalDisk(folder / "disk"), "tcp", batched=True)
        loop.system.start()
        loop.fill(sets[112])
        rows: list[tuple[str, bool, Settings]] = [
            ("batched read 112 KiB", True, {**sets[112], "work": "read"}),
            ("batched read 4 KiB", True, {**sets[4], "work": "read"}),
            ("batched stat", True, {**sets[4], "work": "stat"}),
            ("single read 112 KiB", False, {**sets[112], "work": "read"}),
        ]
        # They differ by far less than the machine drifts, so they take many short turns.
        for _ in range(1 if plan.quick else 7):
            for row, batched, settings in rows[: 1 if plan.quick else None]:
                entrants = [Entrant(name, one, "libfs", batched, key) for name, one, key in ways]
                for _, entrant in plan.turns(entrants + [loop] * (row == rows[0][0])):
                    rate = entrant.rate(
                        settings, shuffle=1, limit_ms=250, certificates=f"{folder}/tls"
                    )
                    record(results, f"access, {row}", entrant.name, rate)
