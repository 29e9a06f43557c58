"""Keeps a dataset's index from one run to the next."""

import errno
import os
import posixpath
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

from kestrelfs._archive import Archive
from kestrelfs._listing import PATH_ERRORS
from kestrelfs._source import Source
from kestrelfs._tree import Tree
from kestrelfs.torch._index import LOCAL, Columns, Index, open_anywhere
from kestrelfs.torch._origins import Origins


class StaleIndexWarning(UserWarning):
    """A saved index may no longer list the files that are there."""


def _load(fs: Source, name: str, source: dict[str, Any]) -> Index | None:
    try:
        with open_anywhere(fs, name) as file:
            index = Index.load(file, name)
    except FileNotFoundError:
        return None
    if index.about["source"] != source:
        raise ValueError(
            f"the index {name!r} is of {index.about['source']}, not of {source}; "
            "remove it, or choose another"
        )
    # One rank of each machine checks for all. To check an archive is to list it.
    checks = os.environ.get("LOCAL_RANK", "0") in ("0", "-1")
    if checks and not isinstance(fs, Archive) and (doubt := Origins(fs, name).doubt(index.columns)):
        message = f"the index {name!r} may be stale: {doubt}"
        warnings.warn(message, StaleIndexWarning, stacklevel=4)
    return index


def _save_locally(index: Index, origins: Columns, path: str) -> None:
    with tempfile.TemporaryDirectory(dir=os.path.dirname(path) or ".") as folder:
        with open(os.path.join(folder, "index"), "wb") as file:
            index.save(file, origins)
        os.replace(file.name, path)


def saved_or_built(
    fs: Source,
    place: str | os.PathLike[str] | None,
    source: dict[str, Any],
    build: Callable[[], Index],
    root: str,
    manifest: str | None = None,
) -> Index:
    """The index that is saved at `place`, or else a new one, which is then saved there.

    `build` must put `source` in its index's `about`, under that name. It reads `manifest`, or
    `root` if that is a file, or else directories.
    """
    if place is None:
        return build()
    name = os.fspath(place)
    if (index := _load(fs, name, source)) is not None:
        return index
    if isinstance(fs, Archive):
        if not name.startswith(LOCAL):
            raise OSError(errno.EROFS, f"an archive cannot take an index; use '{LOCAL}PATH'", name)
        _save_locally(index := build(), {}, name.removeprefix(LOCAL))
        return index
    origins = Origins(fs, name)
    if manifest is not None or fs.isfile(root):
        origins.add_manifest(manifest or root)
        index = build()
    else:
        with origins.observing():
            index = build()
            if posixpath.join(root, "") not in origins and fs.isdir(root):
                try:
                    Tree(fs._client, root)  # A subclass has found the files in its own way.
                except OSError as error:
                    if error.errno not in PATH_ERRORS:
                        raise
                    origins = Origins(fs, name)
    columns = origins.columns()
    if name.startswith(LOCAL):
        _save_locally(index, columns, name.removeprefix(LOCAL))
    else:
        with fs.open_atomic(name) as file:
            index.save(file, columns)
    return index
