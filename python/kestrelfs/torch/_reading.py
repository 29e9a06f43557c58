"""Reads the files and ranges of many samples in one call."""

import itertools
import operator
import os
from collections.abc import Sequence
from typing import Any

from kestrelfs._archive_client import WHOLE
from kestrelfs._listing import AnyClient
from kestrelfs._types import Path, Range

Piece = Path | Range
Contents = list[bytes] | OSError  # Of a sample, or the first error among them.


def as_pieces(given: Any) -> Sequence[Piece]:
    """A sample of one file or range may leave out the list."""
    if type(given) is list:
        return given
    if isinstance(given, str | bytes | os.PathLike):
        return [given]
    pieces = list(given)
    return [given] if len(pieces) == 3 and hasattr(pieces[1], "__index__") else pieces


def read_samples(
    client: AnyClient, samples: Sequence[Sequence[Piece]], max_bytes: int | None = None
) -> list[Contents]:
    """The list stops before a sample that would pass `max_bytes`, unless that is the first."""
    if len(samples) == 1:
        max_bytes = None
    pieces: list[Any] = list(itertools.chain.from_iterable(samples))
    if any(issubclass(kind, tuple | list) for kind in set(map(type, pieces))):
        ranges: list[Any] = [p if isinstance(p, tuple | list) else (p, *WHOLE) for p in pieces]
        read: list[Any] = client.read_ranges(ranges, None, max_bytes)
    else:
        read = client.read_many(pieces, max_bytes)
    if samples and len(read) < len(samples[0]):
        del read
        return read_samples(client, samples[:1])
    ends = itertools.pairwise(itertools.accumulate(map(len, samples), initial=0))
    grouped = [read[start:end] for start, end in ends if end <= len(read)]
    if operator.countOf(map(type, read), bytes) == len(read):
        return list(grouped)
    return [next((c for c in own if isinstance(c, OSError)), own) for own in grouped]
