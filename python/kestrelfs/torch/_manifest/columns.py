"""What the formats of a manifest share: rows, the choice of columns, and how errors quote."""

import re
import reprlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

# A line, a row that quotes spread over lines, or one value of a JSON document.
MAX_ROW_CHARACTERS = 16 << 20
_MAX_QUOTED_CHARACTERS = 300

_PATH_NAMES = ("path", "filepath", "filename", "file", "imagepath", "imgpath", "image", "img")
_LABEL_NAMES = ("label", "labels", "target", "class", "classid", "classname", "category")
# What pandas calls an index that has no name. The second kind may also be a user's own column.
_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")
_RESET_INDEX = re.compile(r"index|level_\d+")

# A line, or a line and a row where one line can hold many rows. Parquet has line 0.
Place = int | tuple[int, int]
# A place, a path and a label. The label is JSON if its format has types.
Row = tuple[Place, str, str | None]

_brief = reprlib.Repr()
_brief.maxlevel, _brief.maxlist, _brief.maxstring = 2, 20, 100


def describe(place: Place) -> str:
    if isinstance(place, int):
        return f"line {place}"
    line, row = place
    return f"line {line}, row {row}" if line else f"row {row}"


def shortened(text: str) -> str:
    # An escape takes up to ten characters, once the text is shown.
    limit = _MAX_QUOTED_CHARACTERS if text.isprintable() else _MAX_QUOTED_CHARACTERS // 5
    return text if len(text) <= limit else f"{text[: limit // 2]}...{text[-limit // 2 :]}"


def quoted(value: object) -> str:
    """A `repr` of bounded length. All that an error shows of a manifest goes through it."""
    return shortened(_brief.repr(value))


def too_long(place: Place, start: str) -> ValueError:
    return ValueError(
        f"{describe(place)} is longer than the limit of {MAX_ROW_CHARACTERS:,} characters; "
        f"it starts with {quoted(start[:60])}"
    )


def are_numbered(names: Sequence[str]) -> bool:
    """Whether these are 0, 1, 2 and so on, as pandas calls columns that have no names."""
    return bool(names) and all(name == str(at) for at, name in enumerate(names))


class Columns(NamedTuple):
    """The columns that the user has named."""

    path: str | None
    label: str | None

    def find_path(self, names: Sequence[str]) -> int | None:
        return _find(names, self.path, _PATH_NAMES)

    def find_named_label(self, names: Sequence[str]) -> int | None:
        return None if self.label == "" else _find(names, self.label, _LABEL_NAMES)

    def find_label(self, names: Sequence[str], path: int | None, where: str) -> int | None:
        """The column with a label's name, or else the only one beside the path and an index."""
        found = self.find_named_label(names)
        if found is not None or self.label == "":
            return found
        others = [at for at, name in enumerate(names) if at != path and not is_unnamed(name)]
        if len(others) > 1:
            others = [at for at in others if not _RESET_INDEX.fullmatch(names[at])] or others
        if self.label is not None or len(others) > 1:
            raise ValueError(
                f"{where}: which of {quoted(list(names))} holds the labels? "
                "Pass one as label_column, or label_column='' for none"
            )
        return others[0] if others else None


def is_unnamed(name: str) -> bool:
    return _UNNAMED.fullmatch(name) is not None


def which_path(names: Sequence[str], where: str) -> ValueError:
    return ValueError(f"{where}: which of {quoted(list(names))} is the path? Pass path_column")


def _plain(name: str) -> str:
    # A whole line is tried as a name when it has no delimiter, and may be huge.
    return name if len(name) > 1000 else "".join(filter(str.isalnum, name.casefold()))


def _find(names: Sequence[str], given: str | None, usual: Iterable[str]) -> int | None:
    if given in names:
        return names.index(given)
    plain = [_plain(name) for name in names]
    wanted = usual if given is None else [_plain(given)]
    return next((plain.index(name) for name in wanted if name in plain), None)
