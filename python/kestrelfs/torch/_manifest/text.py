"""The characters and lines of a text file, as any system may have saved it."""

import codecs
import io
import itertools
import re
from collections.abc import Iterator
from typing import IO

from kestrelfs.torch._manifest.columns import MAX_ROW_CHARACTERS, quoted, too_long
from kestrelfs.torch._manifest.compression import read_blocks

Lines = Iterator[tuple[int, str]]

# UTF-32 comes first, since its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    rb"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
    rb"\x1f\x8b|PK\x03\x04|\xfd7zXZ\0|PAR1[\0-\x1f]": "packed twice; unpack it once",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it",
    rb"ARROW1\0": "Arrow or Feather; save it as Parquet or CSV",
    rb"\x80[\x02-\x05]": "a pickle; save it as Parquet or CSV",
}


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if start.count(0) < 2:
        return None
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _undecodable(error: UnicodeDecodeError, line: int) -> ValueError:
    before = error.object[: error.start].decode(error.encoding, "replace")
    line += len(re.findall("\r\n?|\n", before))
    around = error.object[max(error.start - 30, 0) : error.end + 30]
    return ValueError(
        f"line {line} is not {error.encoding.upper()}: {quoted(around)}; "
        "save the file as UTF-8, or pass its encoding, such as encoding='cp1252'"
    )


class Text:
    """Each call reads the file from its start. A ValueError says what is wrong with it.

    It borrows the file, which must stay open. Its iterators have positions of their own, so one
    thread may interleave them.
    """

    def __init__(self, file: IO[bytes], encoding: str | None) -> None:
        """`encoding` is for a file that marks none."""
        self._file = file
        start = b""
        for block in read_blocks(file):
            if len(start := start + block[:512]) >= 512:
                break
        for magic, what in _NOT_TEXT.items():
            if re.match(magic, start):
                raise ValueError(f"it is not text, but {what}")
        chosen = _marked_encoding(start[:256]) or encoding or "utf-8"
        # This refuses codecs that give no text, and resolves "locale".
        self._encoding = io.TextIOWrapper(io.BytesIO(), chosen).encoding
        self._errors = "strict" if encoding is None else "surrogateescape"

    def chunks(self) -> Iterator[str]:
        """Pieces of bounded size, in which every line ending is "\\n"."""
        decoder = codecs.getincrementaldecoder(self._encoding)(self._errors)
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        line = 1
        for block in itertools.chain(read_blocks(self._file), [b""]):
            try:
                chunk = newlines.decode(decoder.decode(block, not block), not block)
            except UnicodeDecodeError as error:
                raise _undecodable(error, line) from None
            line += chunk.count("\n")
            if chunk:
                yield chunk

    def lines(self) -> Lines:
        """Numbered lines without their endings. It stops reading at one that is too long."""
        return enumerate(itertools.chain.from_iterable(self._lines_by_chunk()), 1)

    def filled_lines(self) -> Lines:
        return ((number, line) for number, line in self.lines() if line and not line.isspace())

    def _lines_by_chunk(self) -> Iterator[list[str]]:
        number, size = 1, 0
        parts: list[str] = []
        for chunk in self.chunks():
            lines = chunk.split("\n")
            parts.append(lines[0])
            size += len(lines[0])
            if size > MAX_ROW_CHARACTERS:
                raise too_long(number, "".join(parts[:2]))
            if len(lines) == 1:
                continue
            lines[0] = "".join(parts)
            parts = [lines.pop()]
            number, size = number + len(lines), len(parts[0])
            # Files that were joined have a mark each, and `copy` on Windows adds a Ctrl-Z.
            if "\ufeff" in chunk or lines[0].startswith("\ufeff"):
                lines = [line.lstrip("\ufeff") for line in lines]
            yield lines
        yield ["".join(parts).lstrip("\ufeff").rstrip("\x1a")]
