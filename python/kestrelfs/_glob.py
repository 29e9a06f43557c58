"""Where a pattern starts in a path, and the files that match it."""

import fnmatch
import functools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from kestrelfs._source import Source
from kestrelfs._tree import LISTING_OBSERVER, Tree, marked

_WILDCARD = re.compile(r"[*?[]")
_FROM_WILDCARD_TO_SLASH = re.compile(r"[*?[][^/]*")


def has_wildcard(pattern: str) -> bool:
    return _WILDCARD.search(pattern) is not None


def split_patterns(
    paths: Sequence[str], existing: Callable[[list[str]], Iterable[str]]
) -> list[tuple[str, str]]:
    """Cuts each path into a literal start and a pattern, which is "" if the path has none.

    The pattern starts at the first name that has a wildcard and does not exist. `existing` picks
    the paths that exist from a list, and is called at most once.
    """
    doubts = [
        [path[: found.end()] for found in _FROM_WILDCARD_TO_SLASH.finditer(path)] for path in paths
    ]
    asked = sorted({start for starts in doubts for start in starts})
    literal = set(existing(asked)) if asked else set()
    halves = []
    for path, starts in zip(paths, doubts, strict=True):
        cut = next((start.rfind("/") + 1 for start in starts if start not in literal), len(path))
        halves.append((path[:cut], path[cut:]))
    return halves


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


def _expand(fs: Source, directory: str, parts: list[str]) -> Iterator[tuple[str, str]]:
    part, *rest = parts
    observe = LISTING_OBSERVER.get()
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
        elif observe:
            observe(f"{directory}{part}/", None)
    else:
        listed = list(fs.scandir(directory))
        if observe:
            observe(directory, marked(listed))
        entries = (entry for entry in listed if _matches(entry.name, part))
        if not rest:
            yield from sorted((directory, entry.name) for entry in entries if not entry.is_dir())
            return
        for name in sorted(f"{entry.name}/" for entry in entries if entry.is_dir()):
            yield from _expand(fs, directory + name, rest)


def glob_files(fs: Source, pattern: str) -> Iterator[tuple[str, str]]:
    """Yields each file's directory, with a "/", and its name, in sorted path order.

    Past the names that exist, the rules are those of `glob.glob(pattern, recursive=True)`.
    """
    path = "".join(f"/{part}" for part in pattern.split("/") if part)
    ((literal, rest),) = split_patterns([path], lambda paths: filter(fs.lexists, paths))
    if not rest:
        if fs.lexists(literal) and not fs.isdir(literal):
            directory, _, name = literal.rpartition("/")
            yield f"{directory}/", name
    elif fs.isdir(literal):
        parts = rest.split("/")
        yield from _expand(fs, literal, [*parts, "*"] if parts[-1] == "**" else parts)
