"""Copies of whole trees, in and out."""

import os
import warnings
from collections.abc import Callable, Iterable

from kestrelfs._calls.base import Calls
from kestrelfs._types import Path

_Progress = Callable[[dict[str, int], float | None], object]
_JOBS = 128


def _warn(line: str) -> None:
    warnings.warn(line, stacklevel=3)


class TransferCalls(Calls):
    """`progress` gets the counts so far, and the share done if that is known."""

    def import_tree(
        self,
        source: Path | Iterable[Path],
        destination: Path,
        *,
        encoding: str | None = None,
        compare: bool = False,
        extract: bool = False,
        link: bool = False,
        delete: bool = False,
        dry_run: bool = False,
        jobs: int = _JOBS,
        progress: _Progress | None = None,
        on_delete: Callable[[str], object] | None = None,
    ) -> dict[str, int]:
        """Brings in local folders, tars or zips, or `s3://` prefixes, as `kestrelfs import` does.

        Returns the counts. `on_delete` gets each path that `delete` removes, or would in a dry run.
        """
        sources = [source] if isinstance(source, str | bytes | os.PathLike) else source
        settings: dict[str, str | int] = {"encoding": encoding or "", "jobs": max(jobs, 0)}
        settings |= {"compare": bool(compare), "extract": bool(extract), "link": bool(link)}
        settings |= {"delete": bool(delete), "dry_run": bool(dry_run)}
        return self._client.import_tree(
            [os.fsencode(one) for one in sources],
            destination,
            settings,
            progress,
            _warn,
            None if on_delete is None else lambda path: on_delete(os.fsdecode(path)),
        )

    def export_tree(
        self,
        source: Path,
        destination: Path,
        *,
        force: bool = False,
        jobs: int = _JOBS,
        progress: _Progress | None = None,
    ) -> dict[str, int]:
        """Copies a directory out to a folder, a tar or `s3://`, as `kestrelfs export` does."""
        return self._client.export_tree(
            source, os.fsencode(destination), force, max(jobs, 0), progress, _warn
        )
