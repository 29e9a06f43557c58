"""Reads JSON a value at a time, so that a document of any size takes bounded memory."""

import json
import re
from collections.abc import Iterator
from typing import Any

from kestrelfs.torch._manifest.columns import MAX_ROW_CHARACTERS, quoted, shortened, too_long

# Files that were joined have a byte-order mark each, and `copy` on Windows adds a Ctrl-Z.
_SPACE = re.compile(r"[\s\ufeff\x1a]*")
# A number, a word or an escape that ends this near the end of a chunk may go on in the next.
_MARGIN = 16
_CLOSERS = {"[": "]", "{": "}"}
_decode = json.JSONDecoder().raw_decode


class Scanner:
    """Owns its chunks, and only moves forward. A second place in a document takes a second one."""

    def __init__(self, chunks: Iterator[str]) -> None:
        self._chunks = chunks
        self._text = ""
        self._at = 0
        self._line, self._counted = 1, 0  # The line that `_counted` is in.
        self._has_leapt = False

    @property
    def line(self) -> int:
        """After `peek`, the line in which the next value starts."""
        self._line += self._text.count("\n", self._counted, self._at)
        self._counted = self._at
        return self._line

    def _read_more(self) -> bool:
        """Doubles what is unread, so that a long value is decoded only a few times."""
        parts = [self._text[self._at :]]
        size = len(parts[0])
        wanted = min(2 * size, MAX_ROW_CHARACTERS + 2 * _MARGIN)
        for chunk in self._chunks:
            parts.append(chunk)
            if (size := size + len(chunk)) >= wanted:
                break
        if len(parts) == 1:
            return False
        self._line = self.line
        self._text, self._at, self._counted, self._has_leapt = "".join(parts), 0, 0, False
        return True

    def peek(self) -> str:
        """The next character that is no space, or "" at the end."""
        while True:
            space = _SPACE.match(self._text, self._at)
            assert space is not None
            self._at = at = space.end()
            if at < len(self._text):
                return self._text[at]
            if not self._read_more():
                return ""

    def value(self) -> Any:
        """The next value, whole. `peek` must have been called."""
        while True:
            try:
                value, end = _decode(self._text, self._at)
            except json.JSONDecodeError as error:
                cut = error.pos + _MARGIN > len(self._text) or error.msg.startswith("Unterminated")
                if cut and len(self._text) - self._at > MAX_ROW_CHARACTERS:
                    raise self._too_long() from None
                if not (cut and self._read_more()):
                    raise self._invalid(error.msg, error.pos) from None
            except (RecursionError, ValueError) as error:
                raise self._invalid(shortened(str(error)), self._at) from None
            else:
                if end - self._at > MAX_ROW_CHARACTERS:
                    raise self._too_long()
                if end + _MARGIN <= len(self._text) or not self._read_more():
                    self._at = end
                    return value

    def _too_long(self) -> ValueError:
        return too_long(self.line, self._text[self._at : self._at + 100])

    def _invalid(self, reason: str, at: int) -> ValueError:
        near = self._text[max(at - 30, self._at) : at + 30]
        where = f"near {quoted(near)}" if near else "at the end of the file"
        later = self.line + self._text.count("\n", self._at, at)
        if later != self.line:
            where += f" in line {later}"
        return ValueError(f"line {self.line} is not JSON ({reason.removesuffix(' at')}) {where}")

    def _take(self, characters: str) -> str:
        if not (found := self.peek()) or found not in characters:
            raise self._invalid(f"Expecting {' or '.join(map(repr, characters))}", self._at)
        self._at += 1
        return found

    def entries(self, leap: bool = False) -> Iterator[str | None]:
        """Enters an object or an array, and yields each key, or None for each element.

        The caller reads or skips the value before it asks for the next. With `leap`, entries may
        be passed over unseen.
        """
        opener = self._take("[{")
        closer = _CLOSERS[opener]
        if self.peek() == closer:
            self._at += 1
            return
        while True:
            if leap and not self._has_leapt:
                self._leap(opener)
            key = None
            if opener == "{":
                if self.peek() != '"':
                    raise self._invalid("Expecting a name in double quotes", self._at)
                key = self.value()
                self._take(":")
            self.peek()
            yield key
            if self._take("," + closer) == closer:
                return

    def _leap(self, opener: str) -> None:
        """Passes all entries up to the chunk's last comma in one call, if it is between two."""
        self._has_leapt = True  # Once for each chunk, whether or not it works.
        comma = self._text.rfind(",", self._at)
        if comma <= self._at:
            return
        entries = opener + self._text[self._at : comma] + _CLOSERS[opener]
        try:
            value, end = _decode(entries)
        except (RecursionError, ValueError):
            return
        if value and end == len(entries):
            self._at = comma + 1

    def skip(self) -> None:
        """Passes the next value, which may be a column of any length."""
        if self.peek() not in _CLOSERS:
            self.value()
            return
        for _ in self.entries(leap=True):
            self.value()
