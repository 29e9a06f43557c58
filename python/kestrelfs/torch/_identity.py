"""Which files a dataset has, as a digest that a sampler's state records."""

import hashlib
import json
import operator
from array import array
from typing import Any

from torch.utils.data import ConcatDataset, Subset

_CHUNK = 65536


def _digest_of_indices(indices: Any) -> str | None:
    if isinstance(indices, range):
        return repr(indices)
    digest = hashlib.sha256()
    try:
        for first in range(0, len(indices), _CHUNK):
            chunk = indices[first : first + _CHUNK]
            numbers = chunk.tolist() if hasattr(chunk, "tolist") else chunk
            digest.update(array("q", map(operator.index, numbers)))
    except (TypeError, OverflowError):
        return None
    return digest.hexdigest()


def files_digest(dataset: Any) -> str | None:
    """None if no part of the dataset names its files. How a sum nests makes no difference."""
    parts: list[str | None] = []
    waiting = [dataset]
    while waiting:
        part = waiting.pop()
        # By its type, since a wrapper may forward what it does not know.
        if callable(own := getattr(type(part), "files_digest", None)):
            parts.append(own(part))
        elif isinstance(part, ConcatDataset):
            waiting += reversed(part.datasets)
        elif isinstance(part, Subset):
            whole = files_digest(part.dataset)
            parts.append(whole and f"{whole} {_digest_of_indices(part.indices)}")
        else:
            parts.append(None)
    text = json.dumps(parts, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:32] if any(parts) else None
