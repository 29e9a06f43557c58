"""A dataset of files' bytes."""

import errno
import os
import posixpath
from collections.abc import Callable, Iterator, MutableSequence
from typing import Any

from kestrelfs._glob import glob_files, has_wildcard
from kestrelfs._source import Source
from kestrelfs._tree import Tree
from kestrelfs.torch._base import BatchedDataset, OnError, Transform, apply
from kestrelfs.torch._index import Index, IndexBuilder
from kestrelfs.torch._manifest import ManifestOptions, index_manifest
from kestrelfs.torch._rows import Rows, digest_of_rows
from kestrelfs.torch._saved_index import saved_or_built

_Name = str | os.PathLike[str]


class FileDataset(BatchedDataset):
    """The bytes of files. With a manifest that has labels, pairs of bytes and a label.

    `root` is a directory or a glob, whose files come in sorted path order, or else a manifest,
    whose files come in its own order. Given `manifest` as well, `root` is the directory that the
    manifest's paths start from.

    `index` names a file that keeps the list of files from one run to the next. It and `manifest`
    are in the cluster, or on this machine if written "local:PATH".
    """

    _predates_hooks = True

    def __init__(
        self,
        fs: Source,
        root: _Name,
        transform: Transform = None,
        target_transform: Transform = None,
        *,
        manifest: _Name | None = None,
        index: _Name | None = None,
        encoding: str | None = None,
        path_column: str | None = None,
        label_column: str | None = None,
        label_type: Callable[[str], Any] | None = None,
        on_error: OnError = "raise",
    ) -> None:
        super().__init__(fs, on_error=on_error)
        self.root = os.fsdecode(root)
        self.transform = transform
        self.target_transform = target_transform
        listed = None if manifest is None else os.fsdecode(manifest)
        options = ManifestOptions(encoding, path_column, label_column, label_type)
        source = {"root": self.root, "manifest": listed, "columns": [path_column, label_column]}
        built = saved_or_built(
            fs, index, source, lambda: self._build(listed, options, source), self.root, listed
        )
        self.paths: MutableSequence[str] = Rows(built, Index.path)
        self.targets: MutableSequence[Any] | None = (
            Rows(built, Index.label) if built.has_labels else None
        )

    def _build(self, manifest: str | None, options: ManifestOptions, source: object) -> Index:
        about = {"source": source}
        if manifest is not None:
            return index_manifest(self.fs, manifest, self.root, options, about)
        if self.fs.isfile(self.root):
            return index_manifest(self.fs, self.root, posixpath.dirname(self.root), options, about)
        builder = IndexBuilder()
        for directory, name in self._find():
            builder.add(directory, name)
        return builder.finish(about)

    def _find(self) -> Iterator[tuple[str, str]]:
        if not has_wildcard(self.root) or self.fs.isdir(self.root):
            yield from Tree(self.fs._client, self.root).in_path_order()
            return
        files = glob_files(self.fs, self.root)
        if (first := next(files, None)) is None:
            raise FileNotFoundError(errno.ENOENT, "no file matches the pattern", self.root)
        yield first
        yield from files

    def __len__(self) -> int:
        return len(self.paths)

    def files_digest(self) -> str | None:
        return digest_of_rows(getattr(self, "paths", None))

    def paths_for(self, index: int) -> list[str]:
        return [self.paths[index]]

    def decode(self, index: int, contents: list[bytes]) -> Any:
        sample = apply(self.transform, contents[0])
        if self.targets is None:
            return sample
        return sample, apply(self.target_transform, self.targets[index])
