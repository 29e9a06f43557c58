"""The files that match a pattern, by the rules of `glob.glob(pattern, recursive=True)`."""

import fnmatch
import functools
import re
from collections.abc import Iterator, Sequence

from kestrelfs._filesystem import FileSystem
from kestrelfs._tree import Tree


def has_wildcard(pattern: str) -> bool:
    return re.search(r"[*?[]", pattern) is not None


def _matches(name: str, part: str) -> bool:
    hidden = name.startswith(".") and not part.startswith(".")
    return not hidden and fnmatch.fnmatchcase(name, part)


def _matches_all(names: Sequence[str], parts: Sequence[str]) -> bool:
    if not parts:
        return not names
    if parts[0] == "**" and _matches_all(names, parts[1:]):
        return True
    rest = parts if parts[0] == "**" else parts[1:]
    return bool(names) and _matches(names[0], parts[0]) and _matches_all(names[1:], rest)


def _expand(fs: FileSystem, directory: str, parts: list[str]) -> Iterator[tuple[str, str]]:
    part, *rest = parts
    if part == "**":

        @functools.lru_cache(maxsize=64)
        def leads_to_matches(path: str) -> bool:
            return _matches_all(path[len(directory) :].split("/")[:-1], parts[:-1])

        for path, name in Tree(fs._client, directory).in_path_order():
            if _matches(name, parts[-1]) and leads_to_matches(path):
                yield path, name
    elif rest and not has_wildcard(part):
        if fs.isdir(directory + part):
            yield from _expand(fs, f"{directory}{part}/", rest)
    else:
        entries = (entry for entry in fs.scandir(directory) if _matches(entry.name, part))
        if not rest:
            yield from sorted((directory, entry.name) for entry in entries if not entry.is_dir())
            return
        for name in sorted(f"{entry.name}/" for entry in entries if entry.is_dir()):
            yield from _expand(fs, directory + name, rest)


def glob_files(fs: FileSystem, pattern: str) -> Iterator[tuple[str, str]]:
    """Yields each file's directory, with a "/", and its name, in sorted path order."""
    parts = [part for part in pattern.split("/") if part]
    return _expand(fs, "/", [*parts, "*"] if parts[-1] == "**" else parts)
