"""Trains a small network on Fashion-MNIST, read from KestrelFS as 70,000 PNG files.

The images and labels are Zalando Research's, from Debian's dataset-fashion-mnist package.
"""

import argparse
import gzip
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader

import kestrelfs
from kestrelfs.torch import ImageFolder

SOURCE = Path("/usr/share/datasets/fashion-mnist")
SPLITS = {"train": "train", "test": "t10k"}
CLASSES = "t-shirt trouser pullover dress coat sandal shirt sneaker bag ankle-boot".split()  # noqa: SIM905
SIDE = 28
BATCH = 128


def read_idx(name: str, header_bytes: int) -> np.ndarray:
    return np.frombuffer(gzip.decompress((SOURCE / name).read_bytes()), np.uint8, -1, header_bytes)


def write_pngs(folder: Path, limit: int | None) -> int:
    """Writes SPLIT/CLASS/NUMBER.png, and returns the count."""
    count = 0
    for split, stem in SPLITS.items():
        images = read_idx(f"{stem}-images-idx3-ubyte.gz", 16).reshape(-1, SIDE, SIDE)[:limit]
        labels = read_idx(f"{stem}-labels-idx1-ubyte.gz", 8)[:limit]
        for name in CLASSES:
            (folder / split / name).mkdir(parents=True)
        for number, (image, label) in enumerate(zip(images, labels, strict=True)):
            Image.fromarray(image).save(folder / split / CLASSES[label] / f"{number:05}.png")
        count += len(images)
    return count


def to_tensor(image: Image.Image) -> torch.Tensor:
    return torch.from_numpy(np.asarray(image.getchannel(0), np.float32)[None] / 127.5 - 1)


def loader(fs: kestrelfs.FileSystem, root: str, *, shuffle: bool) -> DataLoader[Any]:
    dataset = ImageFolder(fs, root, transform=to_tensor)
    return DataLoader(dataset, BATCH, shuffle, num_workers=2, multiprocessing_context="fork")


def network() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 16, 5, stride=2, padding=2),
        nn.ReLU(),
        nn.Conv2d(16, 32, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(32 * 7 * 7, 64),
        nn.ReLU(),
        nn.Linear(64, len(CLASSES)),
    )


def measure_reads(fs: kestrelfs.FileSystem) -> None:
    paths = fs.list_files("/fashion/train")
    shuffled = [paths[index] for index in torch.randperm(len(paths)).tolist()]
    start = time.perf_counter()
    for first in range(0, len(shuffled), BATCH):
        fs.read_many(shuffled[first : first + BATCH])
    print(f"Reading alone: {len(paths) / (time.perf_counter() - start):,.0f} files/s")


def train(model: nn.Module, batches: DataLoader[Any]) -> None:
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=len(batches))
    files = 0
    start = time.perf_counter()
    for images, labels in batches:
        optimizer.zero_grad()
        torch.autograd.backward(nn.functional.cross_entropy(model(images), labels))
        optimizer.step()
        schedule.step()
        files += len(labels)
    rate = files / (time.perf_counter() - start)
    print(f"One epoch of {files:,} files, with decoding and training: {rate:,.0f} files/s")


def accuracy(model: nn.Module, batches: DataLoader[Any]) -> float:
    with torch.no_grad():
        hits = [model(images).argmax(1) == labels for images, labels in batches]
    return torch.cat(hits).float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=int, help="use only this many images of each split")
    limit = parser.parse_args().limit
    torch.manual_seed(0)
    torch.set_num_threads(1)  # The other cores decode.

    with tempfile.TemporaryDirectory(prefix="kestrelfs-demo-") as scratch:
        images = Path(scratch, "images")
        print("Writing Fashion-MNIST as PNG files...", flush=True)
        print(f"Importing {write_pngs(images, limit):,} files...", flush=True)
        with kestrelfs.local(Path(scratch, "volume")) as fs:
            command = Path(sys.executable).with_name("kestrelfs")
            options = ["--progress", "--addr", fs.address]
            subprocess.run([command, "import", *options, images, "/fashion"], check=True)
            measure_reads(fs)
            model = network()
            train(model, loader(fs, "/fashion/train", shuffle=True))
            score = accuracy(model, loader(fs, "/fashion/test", shuffle=False))
            print(f"Test accuracy: {score:.1%}")


if __name__ == "__main__":
    main()
