import errno
import io

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader

from kestrelfs.torch import FileDataset, ImageFolder


def png(shade):
    buffer = io.BytesIO()
    Image.new("L", (4, 3), shade).save(buffer, "PNG")
    return buffer.getvalue()


def first_pixel(image):
    return torch.tensor(np.asarray(image)[0, 0, 0])


@pytest.fixture
def images(fs):
    """64 images whose shade is their index, in two classes."""
    for name in ("cat", "dog"):
        fs.makedirs(f"/train/{name}")
    fs.write_many((f"/train/{'cat' if n < 40 else 'dog'}/{n:02}.png", png(n)) for n in range(64))
    return ImageFolder(fs, "/train", transform=first_pixel)


def test_file_dataset_is_in_sorted_path_order(fs):
    fs.makedirs("/set/a/empty")
    fs.makedirs("/elsewhere")
    fs.write_many({"/set/b": b"4", "/set/a/z": b"3", "/set/a.txt": b"2", "/set/A": b"1"})
    fs.write_bytes("/elsewhere/f", b"5")
    fs.symlink("/elsewhere", "/set/link")
    files = FileDataset(fs, "/set")
    assert [files[index] for index in range(len(files))] == [b"1", b"2", b"3", b"4", b"5"]
    assert files.__getitems__([-1, 0, 0]) == [b"5", b"1", b"1"]
    assert FileDataset(fs, "/set/", transform=int)[2] == 3
    with pytest.raises(IndexError):
        files[5]
    with pytest.raises(FileNotFoundError, match="/missing"):
        FileDataset(fs, "/missing")
    fs.symlink("..", "/set/a/up")
    with pytest.raises(OSError, check=lambda error: error.errno == errno.ELOOP):
        FileDataset(fs, "/set")


def test_image_folder_finds_classes_and_images(fs):
    fs.makedirs("/t/b/sub")
    fs.makedirs("/t/a")
    names = ["a/1.PNG", "b/z.png", "b/sub/a.png"]
    fs.write_many((f"/t/{name}", png(9)) for name in [*names, "b/notes.txt", "stray.png"])
    dataset = ImageFolder(fs, "/t", target_transform=str)
    assert dataset.class_to_idx == {"a": 0, "b": 1}
    assert dataset.samples == [(f"/t/{name}", int(name[0] == "b")) for name in names]
    image, target = dataset[2]
    assert (image.mode, image.size, target) == ("RGB", (4, 3), "1")

    fs.write_bytes("/t/b/z.png", b"not an image")
    with pytest.raises(OSError, match=r"/t/b/z\.png"):
        dataset[1]
    fs.mkdir("/t/bare")
    with pytest.raises(FileNotFoundError, match="classes bare"):
        ImageFolder(fs, "/t")
    with pytest.raises(FileNotFoundError, match="no class folders"):
        ImageFolder(fs, "/t/bare")


def test_a_batch_is_one_batched_read(server, fs, images):
    for dataset in (images, FileDataset(fs, "/train", transform=len)):
        before = server.counter("messages")
        assert len(list(DataLoader(dataset, batch_size=64))) == 1
        assert server.counter("messages") - before == 4


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_workers_read_every_sample(images, context):
    loader = DataLoader(images, 8, shuffle=True, num_workers=2, multiprocessing_context=context)
    seen = [pair for batch in loader for pair in torch.stack(batch, 1).tolist()]
    assert sorted(seen) == [[number, int(number >= 40)] for number in range(64)]


def test_a_subclass_keeps_its_own_getitem(fs, images):
    class Indexed(ImageFolder):
        def __getitem__(self, index):
            return index, super().__getitem__(index)[1]

    assert Indexed(fs, "/train").__getitems__([3, 50]) == [(3, 0), (50, 1)]
