"""Copies of whole trees, in and out."""

import os
import warnings
from collections.abc import Callable

from kestrelfs._calls.base import Calls
from kestrelfs._types import Path

_Progress = Callable[[dict[str, int], float | None], object]


def _warn(line: str) -> None:
    warnings.warn(line, stacklevel=3)


class TransferCalls(Calls):
    """`progress` gets the counts so far, and the share done if that is known."""

    def import_tree(
        self,
        source: Path,
        destination: Path,
        *,
        encoding: str | None = None,
        compare: bool = False,
        progress: _Progress | None = None,
    ) -> dict[str, int]:
        """Copies a local folder, tar or zip in, as `kestrelfs import` does. Returns the counts."""
        local = os.fsencode(source)
        return self._client.import_tree(
            local, destination, encoding or "", compare, progress, _warn
        )

    def export_tree(
        self, source: Path, destination: Path, *, progress: _Progress | None = None
    ) -> dict[str, int]:
        """Copies a directory out to a local folder or tar, as `kestrelfs export` does."""
        return self._client.export_tree(source, os.fsencode(destination), progress, _warn)
