import copy
import errno
import glob
import importlib
import io
import os
import pathlib
import pickle
import random
import sys
import types

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader

from kestrelfs.torch import DatasetFolder, FileDataset, ImageFolder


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


@pytest.fixture
def torchvision_folder(monkeypatch):
    """torchvision's own module, without the package's native part."""
    for name in ("torchvision", "torchvision.datasets"):
        package = types.ModuleType(name)
        package.__path__ = [str(pathlib.Path(sys.prefix, "reference", *name.split(".")))]
        package.get_image_backend = lambda: "PIL"
        monkeypatch.setitem(sys.modules, name, package)
    return importlib.import_module("torchvision.datasets.folder")


@pytest.fixture
def twins(fs, tmp_path):
    """A tree with awkward names, at the same path on this machine and in the cluster."""
    generator = random.Random(3)
    parts = ["a", "a b", "a.b", "a0", "B", "\u00e9", "\udcff", "\ue000", ".hidden", "10", "9"]
    top = tmp_path / "top"
    for number in range(300):
        directory = top.joinpath(*generator.choices(parts, k=generator.randint(1, 3)))
        directory.mkdir(parents=True, exist_ok=True)
        ending = generator.choice([".png", ".PNG", ".jpeg", ".txt"])
        (directory / (generator.choice(parts) + ending)).write_bytes(png(number % 256))
    (top / "stray.png").write_bytes(png(0))
    (top / "linked").symlink_to("a")
    (top / "B/linked").symlink_to("../a0")
    (top / "B/link.png").symlink_to("../stray.png")
    fs.import_tree(top, top)
    return str(top)


def test_image_folder_is_torchvisions(fs, twins, torchvision_folder):
    def only_text(path):
        return path.endswith(".txt") and "/9/" not in path

    for options in [{}, {"is_valid_file": only_text, "allow_empty": True, "target_transform": str}]:
        ours = ImageFolder(fs, twins, first_pixel, **options)
        theirs = torchvision_folder.ImageFolder(twins, first_pixel, **options)
        assert not {name for name in vars(theirs) if not hasattr(ours, name)}
        for name in ("root", "classes", "class_to_idx", "samples", "imgs", "targets", "extensions"):
            assert getattr(ours, name) == getattr(theirs, name), name
        assert ours.__getitems__(range(len(ours))) == list(theirs) == list(ours)
    ours = DatasetFolder(fs, twins, len, (".txt",))
    assert ours.__getitems__([0, -1]) == [
        torchvision_folder.DatasetFolder(twins, len, (".txt",))[i] for i in (0, -1)
    ]


@pytest.mark.parametrize(
    "pattern", ["**", "*.png", "*/*.txt", "a*/**/[aB]*.png", "**/a/**/*.PNG", "B/**/.*", "?/a/*"]
)
def test_a_glob_matches_as_pythons_does(fs, twins, pattern):
    expected = sorted(set(filter(os.path.isfile, glob.glob(f"{twins}/{pattern}", recursive=True))))
    assert FileDataset(fs, f"{twins}/{pattern}").paths == expected


def test_file_dataset_is_in_sorted_path_order(fs, twins):
    walked = os.walk(twins, followlinks=True)
    expected = sorted(f"{path}/{name}" for path, _, names in walked for name in names)
    files = FileDataset(fs, twins)
    assert files.paths == expected == fs.list_files(twins + "/")
    assert files.__getitems__([-1, 0]) == [pathlib.Path(expected[i]).read_bytes() for i in (-1, 0)]
    assert FileDataset(fs, twins, transform=len)[2] == os.path.getsize(expected[2])
    with pytest.raises(IndexError):
        files[len(expected)]
    for missing in ("/missing", "/missing/*.png"):
        with pytest.raises(FileNotFoundError, match="/missing"):
            FileDataset(fs, missing)
    fs.symlink("..", f"{twins}/a/up")
    with pytest.raises(OSError, check=lambda error: error.errno == errno.ELOOP):
        FileDataset(fs, twins)


def test_image_folder_names_what_is_wrong(fs, images):
    fs.write_bytes("/train/cat/01.png", b"not an image")
    with pytest.raises(OSError, match=r"/train/cat/01\.png"):
        images.__getitems__([0, 1])
    fs.mkdir("/train/bare")
    with pytest.raises(FileNotFoundError, match="classes bare"):
        ImageFolder(fs, "/train")
    with pytest.raises(FileNotFoundError, match="no class folders"):
        ImageFolder(fs, "/train/bare")


def test_samples_and_targets_act_as_lists(images):
    assert torch.tensor(images.targets).sum() == np.array(images.targets).sum() == 24
    assert images.samples[39:41] == [("/train/cat/39.png", 0), ("/train/dog/40.png", 1)]
    assert images.targets + [2] == [0] * 40 + [1] * 24 + [2]  # noqa: RUF005
    other = copy.deepcopy(images)
    other.samples.reverse()
    assert (other[0], images[0]) == ((63, 1), (0, 0))
    images.samples = images.samples[:2]
    assert len(images) == 2


def test_subclasses_keep_their_overrides(fs, images):
    class Indexed(ImageFolder):
        def __getitem__(self, index):
            return index, super().__getitem__(index)[1]

    class Dogs(ImageFolder):
        def find_classes(self, directory):
            return ["dog"], {"dog": 7}

        def make_dataset(self, *arguments):
            return super().make_dataset(*arguments)[:2]

    assert Indexed(fs, "/train").__getitems__([3, 50]) == [(3, 0), (50, 1)]
    assert Dogs(fs, "/train").samples == [("/train/dog/40.png", 7), ("/train/dog/41.png", 7)]


def test_a_batch_is_one_batched_read(server, fs, images):
    for dataset in (images, FileDataset(fs, "/train", transform=len)):
        before = server.counter("messages")
        assert len(list(DataLoader(dataset, batch_size=64))) == 1
        assert server.counter("messages") - before == 4


@pytest.mark.parametrize("context", ["fork", "spawn", "forkserver"])
def test_persistent_workers_read_every_sample(images, context):
    loader = DataLoader(
        images, 8, True, num_workers=2, multiprocessing_context=context, persistent_workers=True
    )
    for _ in range(2):
        seen = [pair for batch in loader for pair in torch.stack(batch, 1).tolist()]
        assert sorted(seen) == [[number, int(number >= 40)] for number in range(64)]


def index_mappings():
    with open("/proc/self/maps") as maps:
        return {line.split()[4] for line in maps if "memfd:kestrelfs" in line}


def report_mappings(_):
    return index_mappings()


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_the_index_is_flat_and_workers_map_the_same_memory(fs, context):
    names = [f"{number:07}.jpg" for number in range(20_000)]
    for label in range(10):
        fs.makedirs(f"/set/class-{label}")
    fs.write_many((f"/set/class-{n % 10}/{name}", b"") for n, name in enumerate(names))
    before = index_mappings()
    dataset = ImageFolder(fs, "/set", decoder=len)
    assert len(pickle.dumps(dataset)) - sum(map(len, names)) < 8 * len(names)
    (shared,) = index_mappings() - before
    loader = DataLoader(
        dataset, num_workers=1, multiprocessing_context=context, collate_fn=report_mappings
    )
    assert shared in next(iter(loader))


@pytest.mark.parametrize("place", ["/saved.index", "local:saved.index"])
def test_a_saved_index_is_reused_and_checked(server, fs, images, place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ImageFolder(fs, "/train", index=place)
    before = server.counter("ops")
    again = ImageFolder(fs, "/train", index=place)
    # The index, and an exact stat of each directory: its record, and each MNode's delta.
    assert server.counter("ops") - before <= 1 + 3 * 5
    assert (again.samples, again.classes) == (images.samples, images.classes)
    with pytest.raises(ValueError, match="choose another"):
        FileDataset(fs, "/train", index=place)

    local = place.startswith("local:")
    good = (tmp_path / "saved.index").read_bytes() if local else fs.read_bytes(place)
    newer = good[:8] + b"\2" + good[9:]
    for bad, cause in [(good[:-9], "damaged"), (newer, "upgrade"), (b"text", "not a KestrelFS")]:
        (tmp_path / "saved.index").write_bytes(bad) if local else fs.write_bytes(place, bad)
        with pytest.raises(ValueError, match=cause):
            ImageFolder(fs, "/train", index=place)
