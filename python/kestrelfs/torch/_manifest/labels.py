"""Gives the labels of a manifest their type, or refuses where a type would change them."""

import itertools
import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any

from kestrelfs.torch._manifest.columns import Row, describe, quoted, shortened

_MINUS = "\u2212"
_INTEGER = re.compile(f"[+{_MINUS}-]?[0-9]+")
_REAL = re.compile(rf"[+{_MINUS}-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+{_MINUS}-]?[0-9]+)?")
_LOCAL_NUMBER = re.compile(
    rf"[+{_MINUS}-]?[0-9]{{1,3}}( [0-9]{{3}}){{0,5}}[0-9.,'\u2019\xa0\u202f]*([eE][+-]?[0-9]+)?"
)
_NUMBER_LIST = re.compile(r"[0-9][0-9 ;|]*")
# What programs write in place of a number, and numbers as locales and accountants write them.
_NO_VALUE = re.compile(
    r"[+-]?(nan|inf|infinity|\u221e)|n\.?a\.?|n/a|<na>|nat|null|none|nil|missing|\\n"
    r"|[-\u2013\u2014?.]+|#[^ ]+[!?]|#n/?a( n/a)?|#+|-?1\.#[a-z]+|err:[0-9]+",
    re.IGNORECASE,
)
_STYLED_NUMBER = re.compile(
    r"[+\u2010-\u2015\u2212\uff0d-]?\d[\d.,'\u2019\uff0e\xa0\u202f]*-?|\([\d.,]+\)"
)
_DOTTED_CODE = re.compile(r"[0-9]+(\.[0-9]+){2,}|[0-9]+(,[0-9]+)+")
# Words that each occur once are mistakes among numbers if they are in under this share of rows.
_STRAY_SHARE = 0.01


def _padding(label: str) -> tuple[int, int]:
    """The zeros that a number does not need, and that tell codes apart: 07 or 7, 1.10 or 1.1."""
    whole, _, fraction = label.lstrip(f"+-{_MINUS}").lower().partition(".")
    leading = len(whole) - len(whole.lstrip("0") or whole[:1])
    significant = fraction.rstrip("0")
    return leading, len(fraction) - len(significant) if significant and "e" not in fraction else 0


def _merge_accents(values: list[Any]) -> list[Any]:
    """A label that is there both composed and decomposed is one class."""
    accented = [value for value in values if isinstance(value, str) and not value.isascii()]
    composed = {
        value: normal
        for value in accented
        if (normal := unicodedata.normalize("NFC", value)) != value
        and unicodedata.is_normalized("NFD", value)
    }
    if not composed:
        return values
    present = set(accented)
    same = {value: normal for value, normal in composed.items() if normal in present}
    return [same.get(value, value) if isinstance(value, str) else value for value in values]


class Labels:
    """Converts the distinct labels of a manifest.

    No line is kept for a label. `rows` reads the manifest again to find one that is in doubt.
    """

    def __init__(self, rows: Callable[[], Iterator[Row]], count: int) -> None:
        self._rows = rows
        self._count = count

    def convert(
        self, labels: list[str], is_json: bool, label_type: Callable[[str], Any] | None
    ) -> list[Any]:
        values = list(map(json.loads, labels)) if is_json else labels
        if label_type is not None:
            return self._each(label_type, labels, values)
        if is_json:
            return _merge_accents(values)
        for pattern, kind in ((_INTEGER, int), (_REAL, float)):
            if all(map(pattern.fullmatch, labels)):
                return self._numbers(kind, labels)
        self._check_words(labels)
        return _merge_accents(labels)

    def _where(self, label: str) -> str:
        places = (describe(place) for place, _, other in self._rows() if other == label)
        return next(places, "a line that has changed since")

    def _refusal(self, label: str, problem: str) -> ValueError:
        return ValueError(f"{self._where(label)}: the label {quoted(label)} {problem}")

    def _each(self, kind: Callable[[Any], Any], labels: list[str], values: list[Any]) -> list[Any]:
        converted: list[Any] = []
        try:
            for value in values:
                converted.append(kind(value))
        except ValueError as error:
            problem = f"cannot be converted: {shortened(str(error))}"
            raise self._refusal(labels[len(converted)], problem) from None
        return converted

    def _numbers(self, kind: Callable[[str], Any], labels: list[str]) -> list[Any]:
        numbers = self._each(kind, labels, [label.replace(_MINUS, "-") for label in labels])
        distinct = set(numbers)
        for infinity in distinct & {math.inf, -math.inf}:
            problem = "is too large for a float; if it is a name, pass label_type=str"
            raise self._refusal(labels[numbers.index(infinity)], problem)
        if len(distinct) < len(numbers):
            self._check_spellings(labels, numbers)
        return numbers

    def _check_spellings(self, labels: list[str], numbers: list[Any]) -> None:
        """1, +1 and 1.0 are one number. Other spellings of one number may be several classes."""
        firsts: dict[Any, str] = {}
        for label, number in zip(labels, numbers, strict=True):
            if (first := firsts.setdefault(number, label)) is label:
                continue
            rounded = abs(number) >= 2**53 and all(map(str.isdigit, (first[1:], label[1:])))
            if rounded or _padding(first) != _padding(label):
                raise self._refusal(
                    label,
                    f"is the same number as {quoted(first)} in {self._where(first)}; pass "
                    "label_type=str to keep them apart, or "
                    f"label_type={type(number).__name__} to join them",
                )

    def _check_words(self, labels: list[str]) -> None:
        """Refuses a few words among numbers, since they would turn every number into text."""
        odd = next((label for label in labels if "," in label), None)
        values = itertools.filterfalse(_NO_VALUE.fullmatch, labels)
        if odd is not None and all(map(_LOCAL_NUMBER.fullmatch, values)):
            raise self._refusal(
                odd,
                "could be a decimal, a thousand or a list; write numbers plainly, or pass a "
                "label_type that converts the text, such as label_type=str",
            )
        if not any(map(_REAL.fullmatch, labels)):
            return
        words = [label for label in labels if not _REAL.fullmatch(label)]
        names = {
            word
            for word in words
            if not (_NO_VALUE.fullmatch(word) or _STYLED_NUMBER.fullmatch(word))
            or _DOTTED_CODE.fullmatch(word)
        }
        if not names or self._are_strays(names, set(words)):
            raise self._refusal(
                words[0],
                "is no plain number, and would turn the other labels into text; correct or "
                "remove the row, or pass label_type=str, or a label_type that converts it",
            )

    def _are_strays(self, names: set[str], words: set[str]) -> bool:
        """A name that is used again is a class, as the letters are beside the digits."""
        if len(names) > max(1, self._count * _STRAY_SHARE):
            return False
        if any(map(_NUMBER_LIST.fullmatch, names)):
            return False
        unseen, rows_with_words = set(names), 0
        for _, _, label in self._rows():
            if label in names and label not in unseen:
                return False
            unseen.discard(label or "")
            rows_with_words += label in words
        return 2 * rows_with_words < self._count
