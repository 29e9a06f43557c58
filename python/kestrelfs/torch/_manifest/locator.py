"""Finds the files that the paths of a manifest mean."""

import posixpath
import stat
import unicodedata
from collections.abc import Sequence

from kestrelfs._listing import PATH_ERRORS
from kestrelfs._source import Source

MAX_PATH = 4095


def _is_possible(path: str) -> bool:
    try:
        return len(path) <= MAX_PATH and b"\0" not in path.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        return False


class Locator:
    """Borrows `fs`, and remembers no answer, so all readers of a manifest share one."""

    def __init__(self, fs: Source, root: str) -> None:
        self._fs = fs
        self._prefix = posixpath.join(root, "")

    def join(self, path: str) -> str:
        return path if path.startswith("/") else self._prefix + path

    def find(self, paths: Sequence[str]) -> list[str | None]:
        """The file that each means, also if Windows or macOS has spelled it in its own way."""
        found = self._files(list(map(self.join, paths)))
        for respell in (self._slashed, self._slashed_from_top, self._composed, self._decomposed):
            if None not in found:
                break
            others = {
                at: other
                for at, path in enumerate(paths)
                if found[at] is None
                and len(path) <= MAX_PATH
                and (other := respell(path)) != self.join(path)
            }
            for at, file in zip(others, self._files(list(others.values())), strict=True):
                found[at] = file
        return found

    def exists(self, path: str) -> bool:
        return self.find([path])[0] is not None

    def only_file(self, values: Sequence[object]) -> int | None:
        """Which value of a row is a file, if just one is."""
        found = self.find([value if isinstance(value, str) else "" for value in values])
        files = [at for at, file in enumerate(found) if file is not None]
        return files[0] if len(files) == 1 else None

    def _slashed(self, path: str) -> str:
        return self.join(path).replace("\\", "/")

    def _slashed_from_top(self, path: str) -> str:
        return self.join(path.replace("\\", "/"))

    def _composed(self, path: str) -> str:
        return self._slashed_from_top(unicodedata.normalize("NFC", path))

    def _decomposed(self, path: str) -> str:
        return self._slashed_from_top(unicodedata.normalize("NFD", path))

    def _files(self, paths: list[str]) -> list[str | None]:
        if not paths:
            return []
        if not "".join(paths).isprintable() or max(map(len, paths)) > MAX_PATH:
            paths = [path if _is_possible(path) else "/" for path in paths]
        results = self._fs._client.stat_many(list(paths), True, False)
        for result in results:
            if isinstance(result, OSError) and result.errno not in PATH_ERRORS:
                raise result
        return [
            None if isinstance(result, OSError) or not stat.S_ISREG(result.st_mode) else path
            for path, result in zip(paths, results, strict=True)
        ]
