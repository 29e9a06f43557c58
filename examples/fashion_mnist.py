"""Trains a small network on Fashion-MNIST, read from KestrelFS as 70,000 PNG files.

The images and labels are Zalando Research's, from Debian's dataset-fashion-mnist package.
On a machine without that, it draws as many pictures of digits.
"""

import argparse
import gzip
import itertools
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import nn
from torch.utils.data import DataLoader

import kestrelfs
from kestrelfs.torch import ImageFolder

SOURCE = Path("/usr/share/datasets/fashion-mnist")
SPLITS = {"train": ("train", 60_000), "test": ("t10k", 10_000)}
CLASSES = "t-shirt trouser pullover dress coat sandal shirt sneaker bag ankle-boot".split()  # noqa: SIM905
SIDE = 28
BATCH = 128


def read_idx(path: Path, header_bytes: int) -> np.ndarray:
    return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, -1, header_bytes)


def fashion(source: Path, stem: str) -> Iterator[tuple[Image.Image, str]]:
    images = read_idx(source / f"{stem}-images-idx3-ubyte.gz", 16).reshape(-1, SIDE, SIDE)
    labels = read_idx(source / f"{stem}-labels-idx1-ubyte.gz", 8)
    for image, label in zip(images, labels, strict=True):
        yield Image.fromarray(image), CLASSES[label]


def digits(seed: str) -> Iterator[tuple[Image.Image, str]]:
    """Each is turned and moved at random."""
    chance = random.Random(seed)
    upright = [Image.new("L", (SIDE, SIDE)) for _ in CLASSES]
    for digit, image in enumerate(upright):
        ImageDraw.Draw(image).text((SIDE / 2, SIDE / 2), str(digit), 255, anchor="mm", font_size=24)
    for digit, image in itertools.cycle(enumerate(upright)):
        shift = (chance.randint(-2, 2), chance.randint(-2, 2))
        yield image.rotate(chance.uniform(-20, 20), translate=shift), str(digit)


def write_pngs(source: Path, folder: Path, limit: int | None) -> int:
    """Writes SPLIT/CLASS/NUMBER.png, and returns the count."""
    what = "Fashion-MNIST" if source.is_dir() else f"digits, since {source} is missing,"
    print(f"Writing {what} as PNG files...", flush=True)
    count = 0
    for split, (stem, size) in SPLITS.items():
        pictures = fashion(source, stem) if source.is_dir() else digits(stem)
        for number, (image, name) in enumerate(
            itertools.islice(pictures, min(size, limit or size))
        ):
            (folder / split / name).mkdir(parents=True, exist_ok=True)
            image.save(folder / split / name / f"{number:05}.png")
            count += 1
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
    parser.add_argument("--source", type=Path, default=SOURCE, help="Fashion-MNIST's folder")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)  # The other cores decode.

    with tempfile.TemporaryDirectory(prefix="kestrelfs-demo-") as scratch:
        images = Path(scratch, "images")
        count = write_pngs(arguments.source, images, arguments.limit)
        print(f"Importing {count:,} files...", flush=True)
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
