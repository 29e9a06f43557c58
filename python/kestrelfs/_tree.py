"""All the files of a tree, in order, with no Python object kept for each."""

import contextvars
import dataclasses
import errno
import heapq
import posixpath
import stat
from collections.abc import Callable, Iterable, Iterator

from kestrelfs._listing import PATH_ERRORS, AnyClient, DirEntry, stat_one

# It is told each directory that a tree or a glob has read, and its `marked` names, or None if it is
# missing.
LISTING_OBSERVER: contextvars.ContextVar[Callable[[str, list[bytes] | None], None] | None] = (
    contextvars.ContextVar("listing observer", default=None)
)


def _marked(name: str, is_directory: bool) -> bytes:
    return name.encode(errors="surrogateescape") + b"\0" * is_directory


def marked(entries: Iterable[DirEntry[str]]) -> list[bytes]:
    """Their names, with a NUL after those of directories."""
    return [_marked(entry.name, entry.is_dir(follow_symlinks=False)) for entry in entries]


@dataclasses.dataclass(slots=True)
class _Directory:
    pages: list[bytes] = dataclasses.field(default_factory=list)  # Sorted names, each before a "/".
    subdirectories: list[str] = dataclasses.field(default_factory=list)
    linked_files: list[str] = dataclasses.field(default_factory=list)

    def files(self) -> Iterable[str]:
        names = (
            name
            for page in self.pages
            for name in page.decode(errors="surrogateescape").split("/")[:-1]
        )
        # For valid UTF-8, the servers' order is that of str.
        if self.linked_files or not all(map(_is_utf8, self.pages)):
            return sorted([*names, *self.linked_files])
        return names


def _is_utf8(page: bytes) -> bool:
    try:
        page.decode()
    except UnicodeDecodeError:
        return False
    return True


class Tree:
    """A listing that follows symlinks. It gives a file as its directory, with a "/", and a name.

    It is complete once made, and keeps no connection. Nothing changes it, so it needs no lock.
    """

    def __init__(self, client: AnyClient, top: str) -> None:
        self._top = posixpath.join(top, "")
        self._directories: dict[str, _Directory] = {}
        # Each tree comes with the directories that symlinks have led to on the way to it.
        trees = [(top, {stat_one(client, top, follow_symlinks=True, exact=False).st_ino})]
        observe, followed = LISTING_OBSERVER.get(), set()
        while trees:
            root, entered = trees.pop()
            links = self._add(client, root)
            targets = client.stat_many([path + name for path, name in links], True, False)
            for (path, name), target in zip(links, targets, strict=True):
                if isinstance(target, OSError) and target.errno not in PATH_ERRORS:
                    raise target
                if observe and isinstance(target, OSError):
                    observe(f"{path}{name}/", None)
                # As with `os.walk`, a broken link counts as a file. Reading it reports the cause.
                if isinstance(target, OSError) or not stat.S_ISDIR(target.st_mode):
                    self._directories[path].linked_files.append(name)
                elif target.st_ino in entered:
                    raise OSError(
                        errno.ELOOP, "the symlink leads back into its own tree", path + name
                    )
                else:
                    self._directories[path].subdirectories.append(name)
                    followed.add(path + name)
                    trees.append((path + name, entered | {target.st_ino}))
        if observe:
            for path, directory in self._directories.items():
                names = b"".join(directory.pages).split(b"/")[:-1]
                names += (_marked(name, False) for name in directory.linked_files)
                names += (_marked(n, path + n not in followed) for n in directory.subdirectories)
                observe(path, names)

    def _add(self, client: AnyClient, root: str) -> list[tuple[str, str]]:
        links = []
        for name, files, subdirectories, symlinks in client.list_tree(root):
            path = posixpath.join(name, "")
            directory = self._directories.setdefault(path, _Directory())
            directory.pages.append(files)
            directory.subdirectories += subdirectories
            links += [(path, link) for link in symlinks]
        return links

    def _at(self, path: str) -> _Directory:
        return self._directories.get(path) or _Directory()  # It may have been removed meanwhile.

    def in_path_order(self) -> Iterator[tuple[str, str]]:
        def names_in(path: str) -> Iterator[str]:
            directory = self._at(path)
            below = sorted(f"{name}/" for name in directory.subdirectories)
            return heapq.merge(directory.files(), below) if below else iter(directory.files())

        stack = [(self._top, names_in(self._top))]
        while stack:
            path, names = stack[-1]
            for name in names:
                if name.endswith("/"):
                    stack.append((path + name, names_in(path + name)))
                    break
                yield path, name
            else:
                stack.pop()

    def in_walk_order(self, top: str) -> Iterator[tuple[str, str]]:
        """The files below `top`, in the order of `sorted(os.walk(top))` and then of their names."""
        paths = [posixpath.join(top, "")]
        for path in paths:
            paths += [f"{path}{name}/" for name in self._at(path).subdirectories]
        for path in sorted(paths, key=lambda path: path[:-1]):
            for name in self._at(path).files():
                yield path, name
