"""The lines of a text file, as any system may have saved it."""

import codecs
import io
import re
from collections.abc import Generator
from typing import IO

# UTF-32 comes first, since its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\3\4": "a workbook or a zip; save it as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
    b"\x1f\x8b": "compressed; decompress it",
    b"PAR1": "Parquet; save it as CSV or JSON Lines",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if b"\0" not in start:
        return None
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def read_lines(file: IO[bytes], encoding: str | None) -> Generator[str, None, None]:
    """Yields lines that end in "\\n" or nothing. `encoding` is for a file that marks none.

    A ValueError says what is wrong.
    """
    start = file.read(256)
    file.seek(0)
    for magic, what in _NOT_TEXT.items():
        if start.startswith(magic):
            raise ValueError(f"it is not text, but {what}")
    chosen = _marked_encoding(start) or encoding or "utf-8"
    with io.TextIOWrapper(file, chosen, "surrogateescape") as text:
        for number, line in enumerate(text, 1):
            if encoding is None and _UNDECODED.search(line):
                raise ValueError(
                    f"line {number} is not UTF-8: {line.strip().encode(errors='surrogateescape')!r}"
                    "; save the file as UTF-8, or pass its encoding, such as encoding='cp1252'"
                )
            # Files that were joined have a mark each, and `copy` on Windows adds a Ctrl-Z.
            yield line.lstrip("\ufeff").rstrip("\x1a")
