"""A dataset whose samples are several files each."""

import errno
import itertools
import operator
import os
from typing import Any

from kestrelfs._source import Source
from kestrelfs._tree import Tree
from kestrelfs.torch._base import BatchedDataset, OnError, Transform, apply
from kestrelfs.torch._index import Index, IndexBuilder
from kestrelfs.torch._saved_index import saved_or_built

_Name = str | os.PathLike[str]


class SampleDataset(BatchedDataset):
    """As in WebDataset, a sample is the files of a directory whose names agree up to the first dot.

    An item is a dict of their bytes, by the rest of each name in lower case. Its "__key__" is their
    common path. Names that have no dot, or start with one, are left out. `index` is as for
    `FileDataset`.
    """

    def __init__(
        self,
        fs: Source,
        root: _Name,
        transform: Transform = None,
        *,
        index: _Name | None = None,
        on_error: OnError = "raise",
    ) -> None:
        super().__init__(fs, on_error=on_error)
        self.root = os.fsdecode(root)
        self.transform = transform
        source = {"samples of": self.root}
        self._index = saved_or_built(fs, index, source, lambda: self._build(source), self.root)

    def _build(self, source: object) -> Index:
        """A row's path is a key, and its label the suffixes, with slashes between them."""
        files = Tree(self.fs._client, self.root).in_walk_order(self.root)
        parts = ((directory, *name.partition(".")) for directory, name in files)
        named = (part for part in parts if part[1] and part[2])
        builder = IndexBuilder()
        for (directory, stem), group in itertools.groupby(named, lambda part: part[:2]):
            builder.add(directory, stem, "/".join(part[3] for part in group))
        if not builder:
            raise FileNotFoundError(errno.ENOENT, "found no file named STEM.SUFFIX", self.root)
        return builder.finish({"source": source})

    def __len__(self) -> int:
        return len(self._index)

    def _key_and_suffixes(self, index: int) -> tuple[str, list[str]]:
        if not -len(self._index) <= index < len(self._index):
            raise IndexError(f"index {index} is out of range for {len(self._index)} samples")
        index = operator.index(index) % len(self._index)
        return self._index.path(index), self._index.label(index).split("/")

    def files_digest(self) -> str | None:
        return self._index.paths_digest

    def paths_for(self, index: int) -> list[str]:
        key, suffixes = self._key_and_suffixes(index)
        return [f"{key}.{suffix}" for suffix in suffixes]

    def decode(self, index: int, contents: list[bytes]) -> Any:
        key, suffixes = self._key_and_suffixes(index)
        sample: dict[str, Any] = {"__key__": key}
        for suffix, content in zip(map(str.lower, suffixes), contents, strict=True):
            if suffix in sample:
                raise ValueError(f"the sample {key!r} has {suffix!r} twice")
            sample[suffix] = content
        return apply(self.transform, sample)
