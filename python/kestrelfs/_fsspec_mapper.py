"""A directory as a mapping from the paths below it to their bytes."""

from collections.abc import Iterable
from typing import Any

from fsspec import FSMap


class LiteralMap(FSMap):  # type: ignore[misc]
    """An `FSMap` on a `KestrelFileSystem` that never takes its root or a key as a pattern.

    `FSMap` hands them to `cat` and `rm`, where one that is absent would match its neighbours.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return LiteralMap, (self.root, self.fs, False, False, self.missing_exceptions)

    def __getitem__(self, key: str, default: Any = None) -> Any:
        try:
            return self.fs.cat_file(self._key_to_str(key))
        except self.missing_exceptions as error:
            if default is None:
                raise KeyError(key) from error
            return default

    def getitems(self, keys: Iterable[str], on_error: str = "raise") -> dict[str, Any]:
        keys = list(keys)
        contents = self.fs.client.read_many(map(self._key_to_str, keys), return_exceptions=True)
        found = {}
        for key, content in zip(keys, contents, strict=True):
            result = KeyError(key) if isinstance(content, self.missing_exceptions) else content
            if not isinstance(result, Exception) or on_error == "return":
                found[key] = result
            elif on_error == "raise":
                raise result
        return found

    def __delitem__(self, key: str) -> None:
        try:
            self.fs.rm_file(self._key_to_str(key))
        except self.missing_exceptions as error:
            raise KeyError(key) from error

    def delitems(self, keys: Iterable[str]) -> None:
        self.fs.client.remove_many(map(self._key_to_str, keys))

    def clear(self) -> None:
        if self.fs.lexists(self.root):
            super().clear()
