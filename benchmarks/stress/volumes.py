"""The volumes that scenarios run on."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.systems.cluster import Cluster
from benchmarks.systems.local import KestrelFS


@contextlib.contextmanager
def _running(system: KestrelFS) -> Iterator[None]:
    try:
        system.start()
        yield
    finally:
        system.stop()
        shutil.rmtree(system.folder, ignore_errors=True)


@contextlib.contextmanager
def served(folder: Path, *options: str) -> Iterator[KestrelFS]:
    system = KestrelFS(folder / "volume", *options)
    with _running(system):
        yield system


@contextlib.contextmanager
def clustered(folder: Path, *replica_options: str, **shape: Any) -> Iterator[Cluster]:
    cluster = Cluster(folder / "cluster", **shape)
    for kind in ("mnode", "coord"):
        cluster.options[kind] += replica_options
    with _running(cluster):
        yield cluster
