"""Calls for snapshots and clones."""

import datetime
import operator
import os
from typing import Literal, NamedTuple

from kestrelfs._calls.base import Calls
from kestrelfs._types import Path

_Change = Literal["added", "removed", "changed"]
_CHANGES: tuple[_Change, ...] = ("added", "removed", "changed")


class Snapshot(NamedTuple):
    name: str
    source: str
    """The path of its directory, as that was then."""
    number: int
    """Later ones have higher numbers, and none is used again."""
    time_ns: int
    uid: int
    scheduled: bool
    held_bytes: int
    """What was replaced or removed after it, and before the next snapshot that has it."""

    @property
    def path(self) -> str:
        """Where its contents are."""
        return f"/.snapshots/{self.name}"


class Difference(NamedTuple):
    change: _Change
    path: str
    """Below the top, which is "."."""
    is_dir: bool


class SnapshotCalls(Calls):
    def snapshot(self, path: Path, name: str) -> str:
        """Keeps a directory's tree as it is now, and returns where: "/.snapshots/NAME"."""
        return self._client.snapshot(path, name)

    def snapshots(self) -> list[Snapshot]:
        """Those that this user may enter, oldest first."""
        return [Snapshot(*row) for row in self._client.snapshots()]

    def delete_snapshot(self, name: str) -> None:
        self._client.delete_snapshot(name)

    def diff_snapshot(self, name: str, other: str | None = None) -> list[Difference]:
        """What differs from one snapshot to another, or else to what is now at its path."""
        rows = self._client.diff_snapshot(name, other)
        return [Difference(_CHANGES[kind], path, is_dir) for kind, path, is_dir in rows]

    def schedule_snapshots(self, path: Path, every: float | datetime.timedelta, keep: int) -> None:
        """Has the cluster take a snapshot every so many seconds, and keep the last `keep`."""
        seconds = every.total_seconds() if isinstance(every, datetime.timedelta) else every
        if not 1 <= seconds < 2**32 or not 1 <= operator.index(keep) < 2**32:
            raise ValueError(f"every and keep must be at least 1, not {every} and {keep}")
        self._client.schedule(path, round(seconds), keep)

    def end_schedule(self, path: Path) -> None:
        """Its snapshots stay."""
        self._client.schedule(path, 0, 0)

    def clone(self, src: Path, dst: Path) -> None:
        """Makes `dst`, a writable copy of a file or a tree that shares its data."""
        try:
            self._client.clone(src, dst)
        except OSError as error:
            if error.filename != os.fspath(dst):
                error.filename2 = os.fspath(dst)
            raise
