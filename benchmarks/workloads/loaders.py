"""Python: `read_many` beside C++, and a DataLoader beside local files, WebDataset and litData."""

import concurrent.futures
import importlib
import io
import os
import random
import tarfile
import time
from pathlib import Path
from typing import Any

from torch.utils.data import DataLoader, Dataset, IterableDataset

import kestrelfs
from benchmarks.driver import BATCH_THREADS, KIB, MIB, batch_size, tree
from benchmarks.plan import Plan, Results, record
from benchmarks.workloads.scaling import new_volume
from kestrelfs.torch import FileDataset

FILE_BYTES = 112 * KIB
BATCH = batch_size(FILE_BYTES)
SHARD_FILES = 500


class LocalFiles(Dataset[int]):
    def __init__(self, paths: list[Path]) -> None:
        self.paths = paths

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> int:
        return len(self.paths[index].read_bytes())


def _read_many_rate(address: str, paths: list[str]) -> float:
    fs = kestrelfs.connect(address)
    batches = [paths[first : first + BATCH] for first in range(0, len(paths), BATCH)]
    start = time.perf_counter()
    with concurrent.futures.ThreadPoolExecutor(BATCH_THREADS) as pool:
        total = sum(pool.map(lambda batch: sum(map(len, fs.read_many(batch))), batches))
    seconds = time.perf_counter() - start
    if total != len(paths) * FILE_BYTES:
        raise RuntimeError("read_many gave the wrong number of bytes")
    return len(paths) / seconds


def _epoch_rate(dataset: Any, files: int) -> float:
    """Each sample is reduced to its length in its worker, so that only reading is measured."""
    shuffles_itself = isinstance(dataset, IterableDataset)
    loader = DataLoader(dataset, BATCH, shuffle=not shuffles_itself, num_workers=2)
    start = time.perf_counter()
    total = sum(int(lengths.sum()) for lengths in loader)
    seconds = time.perf_counter() - start
    if total != files * FILE_BYTES:
        raise RuntimeError("an epoch gave the wrong number of bytes")
    return files / seconds


def _local_copies(fs: kestrelfs.FileSystem, paths: list[str], folder: Path) -> dict[str, Any]:
    """The same files in a local tree, and in WebDataset's tar shards."""
    shards = []
    for first in range(0, len(paths), SHARD_FILES):
        share = paths[first : first + SHARD_FILES]
        shards.append(str(folder / f"shard-{first}.tar"))
        with tarfile.open(shards[-1], "w") as shard:
            for path, content in zip(share, fs.read_many(share), strict=True):
                local = folder / path.lstrip("/")
                local.parent.mkdir(parents=True, exist_ok=True)
                local.write_bytes(content)
                member = tarfile.TarInfo(f"{local.name}.bin")
                member.size = len(content)
                shard.addfile(member, io.BytesIO(content))
    # By name, so that the type checker does not need it installed.
    webdataset = importlib.import_module("webdataset").WebDataset(shards, shardshuffle=len(shards))
    return {
        "local files": LocalFiles([folder / path.lstrip("/") for path in paths]),
        "WebDataset": webdataset.shuffle(1000).map(lambda sample: len(sample["bin"])),
    }


def _litdata_copy(fs: kestrelfs.FileSystem, paths: list[str], folder: Path) -> Any:
    """The same files in litData's chunks, of its advised size."""
    streaming = importlib.import_module("litdata.streaming")
    folder.mkdir()
    chunks = streaming.Cache(str(folder), chunk_bytes="64MB")
    for first in range(0, len(paths), BATCH):
        for number, content in enumerate(fs.read_many(paths[first : first + BATCH]), first):
            chunks[number] = content
    chunks.done()
    chunks.merge()
    return streaming.StreamingDataset(str(folder), shuffle=True, transform=lambda data: len(data))


def python_loaders(folder: Path, plan: Plan, results: Results) -> None:
    (folder / "copies").mkdir()
    with new_volume(folder / "python") as (system, batched, _single):
        files = tree("/set", plan.files, FILE_BYTES, 100)
        batched.fill(files)
        batched.run(files, work="read", every_byte=1)
        fs = kestrelfs.connect(system.address)
        paths = fs.list_files("/set")
        random.Random(0).shuffle(paths)
        for _ in range(2 * plan.repetitions + 1):
            read = batched.run(files, work="read", shuffle=1)
            record(results, "read_many, 112 KiB", "C++", read["count"] / read["seconds"])
            record(results, "read_many, 112 KiB", "Python", _read_many_rate(system.address, paths))
            buffers = BATCH_THREADS * BATCH * FILE_BYTES
            record(
                results, "memory of LibFS, MiB", "112 KiB", (read["peak_memory"] - buffers) / MIB
            )

        datasets = {"KestrelFS": FileDataset(fs, "/set", transform=len)}
        datasets |= _local_copies(fs, paths, folder / "copies")
        datasets["litData"] = _litdata_copy(fs, paths, folder / "chunks")
        cached = kestrelfs.connect(system.address, cache_dir=folder / "cache")
        datasets["node cache"] = FileDataset(cached, "/set", transform=len)
        _epoch_rate(datasets["node cache"], len(paths))
        os.sync()
        for _ in range(1 if plan.quick else 3):
            for _, name in plan.turns(list(datasets)):
                rate = _epoch_rate(datasets[name], len(paths))
                record(results, "DataLoader, 112 KiB", name, rate)
