"""PyTorch datasets. A DataLoader fetches each of their batches with one batched read."""

import errno
import io
import os
import posixpath
from collections.abc import Callable, Sequence
from typing import Any

from kestrelfs._filesystem import FileSystem

try:
    from PIL import Image, UnidentifiedImageError
    from torch.utils.data import Dataset
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"kestrelfs.torch needs PyTorch and Pillow, and {error.name} is missing; "
        "run 'pip install torch pillow'",
        name=error.name,
    ) from error

__all__ = ["IMG_EXTENSIONS", "FileDataset", "ImageFolder"]

IMG_EXTENSIONS = (".jpg", ".jpeg", ".png", ".ppm", ".bmp", ".pgm", ".tif", ".tiff", ".webp")

_Transform = Callable[[Any], Any] | None


def _apply(transform: _Transform, value: Any) -> Any:
    return value if transform is None else transform(value)


class FileDataset(Dataset[Any]):
    """The bytes of every file below `root`, in sorted path order."""

    def __init__(
        self, fs: FileSystem, root: str | os.PathLike[str], transform: _Transform = None
    ) -> None:
        self.fs = fs
        self.root = os.fsdecode(root)
        self.transform = transform
        self.paths = fs.list_files(self.root)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Any:
        return _apply(self.transform, self.fs.read_bytes(self.paths[index]))

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        if type(self).__getitem__ is not FileDataset.__getitem__:
            return [self[index] for index in indices]  # A subclass's own must not be bypassed.
        contents = self.fs.read_many([self.paths[index] for index in indices])
        return [_apply(self.transform, content) for content in contents]


def _decode(path: str, content: bytes) -> Image.Image:
    try:
        return Image.open(io.BytesIO(content)).convert("RGB")
    except UnidentifiedImageError:
        raise UnidentifiedImageError(f"cannot identify image file {path!r}") from None
    except OSError as error:
        raise OSError(f"cannot decode {path!r}: {error}") from error


class ImageFolder(Dataset[tuple[Any, Any]]):
    """Pairs of an RGB PIL image and a class index, from `root/CLASS/.../IMAGE`.

    Classes and samples come in the order of torchvision's `ImageFolder`.
    """

    def __init__(
        self,
        fs: FileSystem,
        root: str | os.PathLike[str],
        transform: _Transform = None,
        target_transform: _Transform = None,
    ) -> None:
        self.fs = fs
        self.root = os.fsdecode(root)
        self.transform = transform
        self.target_transform = target_transform
        self.classes = sorted(entry.name for entry in fs.scandir(self.root) if entry.is_dir())
        if not self.classes:
            raise FileNotFoundError(errno.ENOENT, "found no class folders", self.root)
        self.class_to_idx = {name: index for index, name in enumerate(self.classes)}
        self.samples = self._find_samples()
        self.imgs = self.samples
        self.targets = [target for _, target in self.samples]

    def _find_samples(self) -> list[tuple[str, int]]:
        start = len(posixpath.join(self.root, ""))
        by_class: dict[str, list[str]] = {name: [] for name in self.classes}
        for path in self.fs.list_files(self.root):
            name, slash, _ = path[start:].partition("/")
            if slash and name in by_class and path.lower().endswith(IMG_EXTENSIONS):
                by_class[name].append(path)
        if empty := [name for name, paths in by_class.items() if not paths]:
            raise FileNotFoundError(
                errno.ENOENT,
                f"found no {'/'.join(IMG_EXTENSIONS)} file for the classes {', '.join(empty)}",
                self.root,
            )
        return [
            (path, self.class_to_idx[name])
            for name, paths in by_class.items()
            for path in sorted(paths, key=lambda path: path.rpartition("/"))
        ]

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        return self._load([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[tuple[Any, Any]]:
        if type(self).__getitem__ is not ImageFolder.__getitem__:
            return [self[index] for index in indices]  # A subclass's own must not be bypassed.
        return self._load(indices)

    def _load(self, indices: Sequence[int]) -> list[tuple[Any, Any]]:
        samples = [self.samples[index] for index in indices]
        contents = self.fs.read_many([path for path, _ in samples])
        return [
            (_apply(self.transform, _decode(path, content)), _apply(self.target_transform, target))
            for (path, target), content in zip(samples, contents, strict=True)
        ]
