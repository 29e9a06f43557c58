"""Datasets whose classes are directories, with the interface of torchvision's."""

import errno
import io
import os
import posixpath
from collections.abc import Callable, Iterator, MutableSequence
from typing import Any

from PIL import Image, UnidentifiedImageError

from kestrelfs._source import Source
from kestrelfs._tree import Tree
from kestrelfs.torch._base import BatchedDataset, OnError, Transform, apply
from kestrelfs.torch._index import Index, IndexBuilder
from kestrelfs.torch._rows import Rows, digest_of_rows, sample_at
from kestrelfs.torch._saved_index import saved_or_built

IMG_EXTENSIONS = (".jpg", ".jpeg", ".png", ".ppm", ".bmp", ".pgm", ".tif", ".tiff", ".webp")

_Name = str | os.PathLike[str]
_Loader = Callable[[str], Any]
_Filter = Callable[[str], bool] | None
_Extensions = str | tuple[str, ...] | None


class _Reader:
    """The default loader. A dataset that has it reads in batches, and only decodes with it."""

    def __init__(self, fs: Source, decoder: Callable[[bytes], Any] | None) -> None:
        self._fs = fs
        self._decoder = decoder

    def __call__(self, path: str) -> Any:
        return self.decode(path, self._fs.read_bytes(path))

    def decode(self, path: str, content: bytes) -> Any:
        try:
            return apply(self._decoder, content)
        except UnidentifiedImageError:
            hint = ""
            if posixpath.basename(path).startswith("._"):
                hint = "; it is macOS metadata, which is_valid_file can leave out"
            raise UnidentifiedImageError(f"cannot identify image file {path!r}{hint}") from None
        except OSError as error:
            raise OSError(f"cannot decode {path!r}: {error}") from error


def _decode_rgb(content: bytes) -> Image.Image:
    return Image.open(io.BytesIO(content)).convert("RGB")


class _Transforms:
    def __init__(self, transform: Transform, target_transform: Transform) -> None:
        self.transform = transform
        self.target_transform = target_transform

    def __call__(self, sample: Any, target: Any) -> tuple[Any, Any]:
        return apply(self.transform, sample), apply(self.target_transform, target)


class DatasetFolder(BatchedDataset):
    """Pairs of a sample and a class index, from `root/CLASS/.../FILE`.

    A `loader` gets a path in the cluster, and so reads one file at a time. A `decoder` gets a
    file's bytes instead, which were read in a batch. `index` is as for `FileDataset`.
    """

    _predates_hooks = True

    def __init__(
        self,
        fs: Source,
        root: _Name,
        loader: _Loader | None = None,
        extensions: _Extensions = None,
        transform: Transform = None,
        target_transform: Transform = None,
        is_valid_file: _Filter = None,
        allow_empty: bool = False,
        *,
        decoder: Callable[[bytes], Any] | None = None,
        index: _Name | None = None,
        on_error: OnError = "raise",
    ) -> None:
        super().__init__(fs, on_error=on_error)
        self.root = os.fsdecode(root)
        self.loader = _Reader(fs, decoder) if loader is None else loader
        self.extensions = extensions
        self.transform = transform
        self.target_transform = target_transform
        given = transform is not None or target_transform is not None
        self.transforms = _Transforms(transform, target_transform) if given else None

        endings = [extensions] if isinstance(extensions, str) else extensions and list(extensions)
        source = {"classes of": self.root, "extensions": endings}

        def build() -> Index:
            classes, class_to_idx = self.find_classes(self.root)
            builder = IndexBuilder()
            arguments = (self.root, class_to_idx, extensions, is_valid_file, allow_empty)
            if type(self).make_dataset is DatasetFolder.make_dataset:
                for directory, name, target in self._find(*arguments):
                    builder.add(directory, name, target)
            else:
                for path, target in self.make_dataset(*arguments):
                    directory, slash, name = path.rpartition("/")
                    builder.add(directory + slash, name, target)
            return builder.finish({"source": source, "classes": [classes, class_to_idx]})

        built = saved_or_built(fs, index, source, build, self.root)
        self.classes: list[str] = built.about["classes"][0]
        self.class_to_idx: dict[str, int] = built.about["classes"][1]
        self.samples: MutableSequence[tuple[str, int]] = Rows(built, sample_at)
        self.targets: MutableSequence[int] = Rows(built, Index.label)

    def find_classes(self, directory: str) -> tuple[list[str], dict[str, int]]:
        """A subclass may override this, to choose or renumber the classes."""
        classes = sorted(entry.name for entry in self.fs.scandir(directory) if entry.is_dir())
        if not classes:
            raise FileNotFoundError(errno.ENOENT, "found no class folders", directory)
        return classes, {name: number for number, name in enumerate(classes)}

    def make_dataset(
        self,
        directory: str,
        class_to_idx: dict[str, int],
        extensions: _Extensions = None,
        is_valid_file: _Filter = None,
        allow_empty: bool = False,
    ) -> list[tuple[str, int]]:
        """A subclass may override this, to choose the samples."""
        found = self._find(directory, class_to_idx, extensions, is_valid_file, allow_empty)
        return [(parent + name, target) for parent, name, target in found]

    def _find(
        self,
        root: str,
        class_to_idx: dict[str, int],
        extensions: _Extensions,
        is_valid_file: _Filter,
        allow_empty: bool,
    ) -> Iterator[tuple[str, str, int]]:
        if (extensions is None) == (is_valid_file is None):
            raise ValueError("give either extensions or is_valid_file")
        endings = extensions if isinstance(extensions, str) else tuple(extensions or ())
        is_valid = is_valid_file or (lambda path: path.lower().endswith(endings))
        tree = Tree(self.fs._client, root)
        empty = set(class_to_idx)
        for label, target in sorted(class_to_idx.items()):
            for directory, name in tree.in_walk_order(posixpath.join(root, label)):
                if is_valid(directory + name):
                    empty.discard(label)
                    yield directory, name, target
        if empty and not allow_empty:
            wanted = f" that ends in {endings}" if endings else ""
            reason = f"found no valid file{wanted} for the classes {', '.join(sorted(empty))}"
            raise FileNotFoundError(errno.ENOENT, reason, root)

    def __len__(self) -> int:
        return len(self.samples)

    def __repr__(self) -> str:
        lines = [f"Number of datapoints: {len(self)}", f"Root location: {self.root}"]
        return "\n    ".join([f"Dataset {type(self).__name__}", *lines])

    def _reads_in_batches(self) -> bool:
        return isinstance(self.loader, _Reader) and super()._reads_in_batches()

    def _load_one(self, index: int) -> Any:
        if isinstance(self.loader, _Reader):
            return super()._load_one(index)
        path, target = self.samples[index]
        return apply(self.transform, self.loader(path)), apply(self.target_transform, target)

    def _item_alone(self, index: int) -> Any:
        if isinstance(self.loader, _Reader):
            return super()._item_alone(index)
        try:
            item = self._load_one(index)
        except Exception as error:
            return self._recover(index, error)
        if self._error_record is not None:
            self._error_record.in_a_row = 0
        return item

    def files_digest(self) -> str | None:
        return digest_of_rows(getattr(self, "samples", None))

    def paths_for(self, index: int) -> list[str]:
        return [self.samples[index][0]]

    def decode(self, index: int, contents: list[bytes]) -> tuple[Any, Any]:
        assert isinstance(self.loader, _Reader)
        path, target = self.samples[index]
        sample = self.loader.decode(path, contents[0])
        return apply(self.transform, sample), apply(self.target_transform, target)


class ImageFolder(DatasetFolder):
    """torchvision's `ImageFolder`, with the file system as a first argument.

    It gives pairs of an RGB PIL image and a class index, from `root/CLASS/.../IMAGE`.
    """

    def __init__(
        self,
        fs: Source,
        root: _Name,
        transform: Transform = None,
        target_transform: Transform = None,
        loader: _Loader | None = None,
        is_valid_file: _Filter = None,
        allow_empty: bool = False,
        *,
        decoder: Callable[[bytes], Any] = _decode_rgb,
        index: _Name | None = None,
        on_error: OnError = "raise",
    ) -> None:
        super().__init__(
            fs,
            root,
            loader,
            IMG_EXTENSIONS if is_valid_file is None else None,
            transform,
            target_transform,
            is_valid_file,
            allow_empty,
            decoder=decoder,
            index=index,
            on_error=on_error,
        )
        self.imgs = self.samples
