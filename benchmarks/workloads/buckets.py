"""Starting from a bucket that is 20 ms away: linking it, copying it, and two epochs."""

import concurrent.futures
import contextlib
import html
import http.client
import importlib
import os
import re
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from torch.utils.data import DataLoader

import kestrelfs
from benchmarks.driver import KIB, MIB, Entrant, batch_size, tree
from benchmarks.plan import Plan, Results, record
from benchmarks.systems.local import KestrelFS, LocalDisk
from benchmarks.systems.minio import MinIO
from benchmarks.systems.network import OTHER_ADDRESS, delayed
from benchmarks.systems.rclone import rclone
from kestrelfs.torch import FileDataset

OURS = "kestrelfs"
_ROUND_TRIP_MS = 20
_SAMPLE_BYTES = 112 * KIB
# One listing, and no request for a file but its get.
_RCLONE_COPY = ["copy", "--fast-list", "--use-server-modtime", "--s3-no-head-object"]


@contextlib.contextmanager
def _store(folder: Path) -> Iterator[MinIO]:
    with MinIO(folder / "minio") as store, mock.patch.dict(os.environ, store.environment()):
        yield store


@contextlib.contextmanager
def _volume(folder: Path) -> Iterator[KestrelFS]:
    volume = KestrelFS(folder)
    try:
        volume.start()
        yield volume
    finally:
        volume.stop()
        shutil.rmtree(folder)


@contextlib.contextmanager
def _rate(results: Results, row: str, column: str, amount: float) -> Iterator[None]:
    os.sync()
    start = time.perf_counter()
    yield
    record(results, row, column, amount / (time.perf_counter() - start))


def _count_keys(store: MinIO, signer: Any, prefix: str) -> int:
    """Lists without parsing, so that the server alone sets the rate."""
    connection = http.client.HTTPConnection(store.endpoint.removeprefix("http://"))
    count, query = 0, {"Bucket": store.bucket, "Prefix": prefix}
    with contextlib.closing(connection):
        while True:
            url = signer.generate_presigned_url("list_objects_v2", query)
            connection.request("GET", url.removeprefix(store.endpoint))
            page = connection.getresponse().read()
            count += page.count(b"<Key>")
            token = re.search(b"<NextContinuationToken>([^<]+)", page)
            if token is None:
                return count
            query["ContinuationToken"] = html.unescape(token[1].decode())


def linking(folder: Path, plan: Plan, results: Results) -> None:
    """Objects a second. The parallel listing is told where the keys are, and the import is not."""
    count, row = plan.tree_files, "link a prefix"
    config = importlib.import_module("botocore.config").Config(signature_version="s3v4")
    with _store(folder) as store:
        signer = importlib.import_module("boto3").client("s3", config=config)
        signer.put_object(Bucket=store.bucket, Key="seed", Body=os.urandom(KIB))
        for number in range(count // 1000):
            names = [f"{number * 1000 + i:08}.jpg" for i in range(1000)]
            store.repeat("seed", f"set/{number % 10}/{number:04}", names)
        listings = {"listed": ["set/"], "listed, 10 at a time": [f"set/{i}/" for i in range(10)]}
        with delayed(_ROUND_TRIP_MS, [OTHER_ADDRESS]):
            for column, prefixes in listings.items():
                pool = concurrent.futures.ThreadPoolExecutor(len(prefixes))
                with _rate(results, row, column, count), pool:
                    found = sum(pool.map(lambda one: _count_keys(store, signer, one), prefixes))
                if found != count:
                    raise RuntimeError(f"the server lists {found} of {count} objects")
            with _volume(folder / "volume") as volume:
                fs = kestrelfs.connect(volume.address)
                with _rate(results, row, OURS, count):
                    fs.import_tree(f"s3://{store.bucket}/set", "/set", link=True)
                if len(fs.list_files("/set")) != count:
                    raise RuntimeError("some objects were not linked")


def _upload(folder: Path, store: MinIO, files: dict[str, int | str]) -> None:
    Entrant("", LocalDisk(folder), "posix").fill(files)
    root = str(files["root"])
    target = f"s3:{store.bucket}{root}"
    rclone(
        store.endpoint, "copy", "--transfers=16", "--s3-no-head", f"{folder}/posix{root}", target
    )
    shutil.rmtree(folder / "posix")


def copying(folder: Path, plan: Plan, results: Results) -> None:
    """Files a second. rclone writes to the local disk, and syncs nothing."""
    sets = {
        "16 KiB": (tree("/small", plan.files // 2, 16 * KIB, 100), [64, 128, 256]),
        "112 KiB": (tree("/medium", plan.files // 2, _SAMPLE_BYTES, 100), [32, 64, 128]),
        "64 MiB": (tree("/large", plan.large_mib // 128, 64 * MIB, 100), [4, 16]),
    }
    with _store(folder) as store:
        for files, _ in sets.values():
            _upload(folder, store, files)
        with delayed(_ROUND_TRIP_MS, [OTHER_ADDRESS]):
            for size, (files, choices) in sets.items():
                row, root, count = f"copy a prefix, {size}", str(files["root"]), int(files["files"])
                for _, transfers in plan.turns([0, *choices]):
                    if transfers:
                        words = [f"--transfers={transfers}", f"s3:{store.bucket}{root}"]
                        with _rate(results, row, f"rclone, {transfers} transfers", count):
                            rclone(store.endpoint, *_RCLONE_COPY, *words, folder / "copy")
                        shutil.rmtree(folder / "copy")
                        continue
                    with _volume(folder / "volume") as volume:
                        fs = kestrelfs.connect(volume.address)
                        with _rate(results, row, OURS, count):
                            fs.import_tree(f"s3://{store.bucket}{root}", root)
                        Entrant("", volume, "libfs").run(files, work="read", every_byte=1)


def _epoch(results: Results, row: str, column: str, dataset: Any, workers: int = 2) -> None:
    loader = DataLoader(dataset, batch_size(_SAMPLE_BYTES), shuffle=True, num_workers=workers)
    with _rate(results, row, column, len(dataset)):
        total = sum(int(lengths.sum()) for lengths in loader)
    if total != len(dataset) * _SAMPLE_BYTES:
        raise RuntimeError("an epoch gave the wrong number of bytes")


def _connector(store: MinIO) -> Any:
    connector = importlib.import_module("s3torchconnector")
    return connector.S3MapDataset.from_prefix(
        f"s3://{store.bucket}/set/",
        region="us-east-1",
        endpoint=store.endpoint,
        transform=lambda reader: len(reader.read()),
        s3client_config=connector.S3ClientConfig(force_path_style=True),
    )


def epochs(folder: Path, plan: Plan, results: Results) -> None:
    """Files of 112 KiB a second, shuffled. Each side has listed them before the clock starts."""
    files = tree("/set", plan.files // 2, _SAMPLE_BYTES, 100)
    with _store(folder) as store:
        _upload(folder, store, files)
        url = f"s3://{store.bucket}/set"
        with delayed(_ROUND_TRIP_MS, [OTHER_ADDRESS]):
            for _, workers in plan.turns([0, 16, 32, 64]):
                if workers:
                    column = f"s3torchconnector, {workers} workers"
                    _epoch(results, "first epoch", column, _connector(store), workers)
                    continue
                with _volume(folder / "volume") as volume:
                    fs = kestrelfs.connect(volume.address)
                    fs.import_tree(url, "/set", link=True)
                    _epoch(results, "first epoch", OURS, FileDataset(fs, "/set", transform=len))

            with _volume(folder / "linked") as linked, _volume(folder / "copied") as copied:
                volumes = {"linked": linked, "copied": copied}
                for name, volume in volumes.items():
                    kestrelfs.connect(volume.address).import_tree(
                        url, "/set", link=volume is linked
                    )
                    Entrant(name, volume, "libfs", True).run(files, work="read", every_byte=1)
                for _ in range(1 if plan.quick else 3):
                    for _, (name, volume) in plan.turns(list(volumes.items())):
                        rate = Entrant(name, volume, "libfs", True).rate(
                            files, work="read", shuffle=1
                        )
                        record(results, "second epoch, C++", name, rate)
                        dataset = FileDataset(
                            kestrelfs.connect(volume.address), "/set", transform=len
                        )
                        _epoch(results, "second epoch, DataLoader", name, dataset)
