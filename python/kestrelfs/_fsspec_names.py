"""fsspec's calls that take patterns, changed so that a name that exists is never one."""

import os
from collections.abc import Callable, Iterable
from typing import Any, cast

import fsspec.utils
from fsspec import AbstractFileSystem
from fsspec.callbacks import NoOpCallback
from fsspec.implementations.local import LocalFileSystem, make_path_posix
from fsspec.utils import other_paths, stringify_path

from kestrelfs._glob import has_wildcard, split_patterns

_Info = dict[str, Any]
_NO_CALLBACK = NoOpCallback()


def _as_list(paths: Any) -> list[Any]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def _check_depth(maxdepth: int | None) -> None:
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")


class _Alias(AbstractFileSystem):  # type: ignore[misc]
    """Shows fsspec's `glob` a directory under a plain name, since it cannot be told of a root."""

    cachable = False
    _NAME = "/alias"

    def __init__(self, fs: AbstractFileSystem, directory: str) -> None:
        super().__init__()
        self._fs = fs
        self._directory = directory.removesuffix("/")

    def find(self, path: str, **options: Any) -> dict[str, _Info]:
        found = self._fs.find(self._directory, **options)
        return {self._NAME + name.removeprefix(self._directory): found[name] for name in found}

    def match(self, pattern: str, **options: Any) -> dict[str, _Info]:
        found = self.glob(f"{self._NAME}/{pattern}", detail=True, **options)
        return {self._directory + name.removeprefix(self._NAME): found[name] for name in found}


class LiteralNames(AbstractFileSystem):  # type: ignore[misc]
    """A file system whose paths are literal as far as they exist, and patterns from there on."""

    def _existing(self, paths: list[str]) -> Iterable[str]:
        """Those of the paths that exist, be it as a broken symlink."""
        return filter(self.lexists, paths)

    def _split(self, paths: Any) -> list[tuple[str, str]]:
        return split_patterns(list(map(self._strip_protocol, _as_list(paths))), self._existing)

    def _match(self, directory: str, pattern: str, **options: Any) -> dict[str, _Info]:
        if has_wildcard(directory):
            return _Alias(self, directory).match(pattern, **options)
        return cast(dict[str, _Info], super().glob(directory + pattern, detail=True, **options))

    def glob(
        self, path: str, maxdepth: int | None = None, *, detail: bool = False, **options: Any
    ) -> Any:
        _check_depth(maxdepth)
        ((literal, pattern),) = self._split(path)
        if pattern:
            end = "/" if stringify_path(path).endswith("/") else ""
            found = self._match(literal, pattern + end, maxdepth=maxdepth, **options)
            return found if detail else list(found)
        names = [literal] if self.exists(literal) else []
        return {name: self.info(name) for name in names} if detail else names

    def expand_path(
        self,
        path: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        assume_literal: bool = False,
        **options: Any,
    ) -> list[str]:
        if assume_literal:
            sources = [(self._strip_protocol(name), "") for name in _as_list(path)]
        else:
            sources = self._split(path)
        return self._expand(sources, recursive, maxdepth, **options)

    def _expand(
        self, sources: list[tuple[str, str]], recursive: bool, maxdepth: int | None, **options: Any
    ) -> list[str]:
        _check_depth(maxdepth)
        found: set[str] = set()
        for literal, pattern in sources:
            tops, depth = [literal], maxdepth
            if pattern:
                matches = self._match(literal, pattern, maxdepth=maxdepth, **options)
                found.update(matches)
                tops = [name for name, info in matches.items() if info["type"] != "file"]
                depth = None if maxdepth is None else maxdepth - 1  # Matching took a level.
            elif not recursive or self.exists(literal):
                found.add(literal)
            if recursive and depth != 0:
                for top in tops:
                    found.update(self.find(top, maxdepth=depth, withdirs=True, **options))
        if not found:
            raise FileNotFoundError([literal + pattern for literal, pattern in sources])
        return sorted(found)

    def _would_misread(self, source: Any, target: Any) -> bool:
        """Whether fsspec would see a pattern in the source of a copy. In two lists it sees none."""
        if isinstance(source, list) and isinstance(target, list):
            return False
        # A URL's host can have brackets, and a local path takes in the working directory.
        names = map(stringify_path, _as_list(source))
        return any(has_wildcard(name + self._strip_protocol(name)) for name in names)

    def _pair(
        self,
        source: Any,
        target: Any,
        isdir: Callable[[str], bool],
        recursive: bool,
        maxdepth: int | None,
    ) -> tuple[list[str], list[str]]:
        """What to copy and where to, by fsspec's rules. `isdir` looks at the target's side."""
        sources = self._split(source)
        paths = self._expand(sources, recursive, maxdepth)
        if not isinstance(source, str):
            return paths, other_paths(paths, target, flatten=True)
        if not recursive or maxdepth is not None:
            paths = [path for path in paths if not self.isdir(path)]
        if not paths:
            return [], []
        if sources[0][1]:
            inside = len(paths) == 1
        else:
            into_directory = isinstance(target, str) and (target.endswith("/") or isdir(target))
            inside = into_directory and not source.endswith("/")
        return paths, other_paths(paths, target, exists=inside)

    def copy(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        on_error: str | None = None,
        **options: Any,
    ) -> None:
        if self._would_misread(path1, path2):
            path1, path2 = self._pair(path1, path2, self.isdir, recursive, maxdepth)
        super().copy(path1, path2, recursive, maxdepth, on_error, **options)

    def get(
        self,
        rpath: Any,
        lpath: Any,
        recursive: bool = False,
        callback: Any = _NO_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        if self._would_misread(rpath, lpath):
            target = make_path_posix(lpath)
            rpath, lpath = self._pair(rpath, target, os.path.isdir, recursive, maxdepth)
            # fsspec leaves this check out for two lists. Its older versions do not have it.
            if isinstance(target, str) and hasattr(fsspec.utils, "check_contained"):
                fsspec.utils.check_contained(target, lpath)
        super().get(rpath, lpath, recursive, callback, maxdepth, **options)

    def put(
        self,
        lpath: Any,
        rpath: Any,
        recursive: bool = False,
        callback: Any = _NO_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        local = _LocalNames()
        if local._would_misread(lpath, rpath):
            lpath, rpath = local._pair(lpath, rpath, self.isdir, recursive, maxdepth)
        super().put(lpath, rpath, recursive, callback, maxdepth, **options)


class _LocalNames(LiteralNames, LocalFileSystem):  # type: ignore[misc]
    """This machine's files, as the sources of `put`."""
