"""Batches of samples from our datasets, below any of PyTorch's Subsets and ConcatDatasets."""

import bisect
import dataclasses
import operator
from collections.abc import Iterator, Sequence
from typing import Any

from torch.utils.data import ConcatDataset, Dataset, Subset

from kestrelfs.torch._bad_samples import is_the_samples_fault
from kestrelfs.torch._reading import Contents, read_samples

# Bad samples often lie together.
_STAND_IN_STEPS = [*range(1, 16), *(1 << power for power in range(4, 48))]


@dataclasses.dataclass(frozen=True)
class Skipped:
    error: Exception


def _is_plain(dataset: object, kind: type[Dataset[Any]]) -> bool:
    """A subclass's own `__getitem__` must not be bypassed."""
    return isinstance(dataset, kind) and type(dataset).__getitem__ is kind.__getitem__


def is_batched(dataset: object) -> bool:
    """Whether it is a BatchedDataset that reads in batches."""
    check = getattr(type(dataset), "_reads_in_batches", None)
    return check is not None and bool(check(dataset))


def leaves(dataset: Any) -> Iterator[Any]:
    """The datasets below any Subsets and ConcatDatasets."""
    levels = [iter([dataset])]
    while levels:
        if (part := next(levels[-1], None)) is None:
            levels.pop()
        elif _is_plain(part, Subset):
            levels.append(iter([part.dataset]))
        elif _is_plain(part, ConcatDataset):
            levels.append(iter(part.datasets))
        else:
            yield part


def locate(dataset: Any, index: Any) -> tuple[Any, Any]:
    """The leaf that holds an item, and the item's index there."""
    while True:
        if _is_plain(dataset, Subset):
            dataset, index = dataset.dataset, dataset.indices[index]
        elif _is_plain(dataset, ConcatDataset):
            ends, index = dataset.cumulative_sizes, operator.index(index)
            if not -ends[-1] <= index < ends[-1]:
                raise IndexError(f"index {index} is out of range for {ends[-1]} samples")
            index %= ends[-1]
            part = bisect.bisect_right(ends, index)
            dataset, index = dataset.datasets[part], index - (ends[part - 1] if part else 0)
        else:
            return dataset, index


def stand_in(dataset: Any, index: int, skipped: Skipped) -> Any:
    """A good sample after a skipped one, for a caller that must give something."""
    size = len(dataset)
    for step in (step for step in _STAND_IN_STEPS if step < size):
        leaf, other = locate(dataset, (operator.index(index) + step) % size)
        try:
            return leaf._load_one(other) if leaf is dataset or is_batched(leaf) else leaf[other]
        except Exception as error:
            if not is_the_samples_fault(error):
                raise
    raise RuntimeError(
        f"cannot skip sample {index}, since those after it fail too: {skipped.error!r}"
    ) from skipped.error


def without_skipped(dataset: Any, indices: Sequence[int], items: list[Any]) -> list[Any]:
    """No batch ends up empty, so every rank takes the same number of steps."""
    kept = [item for item in items if type(item) is not Skipped]
    return kept if kept or not items else [stand_in(dataset, indices[0], items[0])]


def read_batch(dataset: ConcatDataset[Any], indices: Sequence[int]) -> list[Any]:
    """One read for each connection. Other datasets are asked as PyTorch would ask them."""
    places = [locate(dataset, index) for index in indices]
    by_connection: dict[Any, list[int]] = {}
    for slot, (leaf, _) in enumerate(places):
        if is_batched(leaf):
            by_connection.setdefault(leaf.fs._client, []).append(slot)
    contents: dict[int, Contents] = {}
    for client, slots in by_connection.items():
        samples = [places[slot][0]._pieces(places[slot][1]) for slot in slots]
        contents.update(zip(slots, read_samples(client, samples), strict=True))
    # In the batch's order, so that random transforms draw what they would draw item by item.
    items = [
        leaf._make_item(index, contents.pop(slot)) if slot in contents else leaf[index]
        for slot, (leaf, index) in enumerate(places)
    ]
    return without_skipped(dataset, indices, items)
