"""Batched reads through PyTorch's ConcatDataset, which by itself asks for one item at a time."""

import bisect
import inspect
import operator
import types
from collections.abc import Iterator, Sequence
from typing import Any

from torch.utils.data import ConcatDataset, Dataset, Subset

_MAX_DEPTH = 16  # Indexing and pickling recurse through a sum's nested pairs.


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


def _read_batch(dataset: ConcatDataset[Any], indices: Sequence[int]) -> list[Any]:
    """One `read_many` for each connection. Other datasets are asked as PyTorch would ask them."""
    places = [locate(dataset, index) for index in indices]
    by_connection: dict[object, list[int]] = {}
    for slot, (leaf, _) in enumerate(places):
        if is_batched(leaf):
            by_connection.setdefault(leaf.fs._client, []).append(slot)
    contents: dict[int, bytes] = {}
    for slots in by_connection.values():
        paths = [places[slot][0]._path_of(places[slot][1]) for slot in slots]
        contents.update(zip(slots, places[slots[0]][0].fs.read_many(paths), strict=True))
    # In the batch's order, so that random transforms draw what they would draw item by item.
    return [
        leaf._item_from(index, contents.pop(slot)) if slot in contents else leaf[index]
        for slot, (leaf, index) in enumerate(places)
    ]


class _BatchMethod:
    """A `__getitems__` that exists only on a ConcatDataset with one of our datasets in it."""

    def __get__(self, dataset: Any, kind: type | None = None) -> Any:
        # A wrapper that forwards unknown attributes would lose its own `__getitem__` to this.
        frame = inspect.currentframe()
        forwarded = frame and frame.f_back and frame.f_back.f_code.co_name == "__getattr__"
        del frame
        if forwarded or dataset is None or not any(map(is_batched, leaves(dataset))):
            raise AttributeError("__getitems__")
        return types.MethodType(_read_batch, dataset)


class DatasetSum(ConcatDataset[Any]):
    """What `+` gives. It nests as PyTorch's does, but is flattened before that gets too deep."""

    __getitems__ = _BatchMethod()

    def __init__(self, left: Dataset[Any], right: Dataset[Any]) -> None:
        parts = [left, right]
        self._depth: int = 1 + max(p._depth if isinstance(p, DatasetSum) else 0 for p in parts)
        if self._depth > _MAX_DEPTH:
            parts, self._depth = list(_terms(parts)), 1
        super().__init__(parts)

    def __add__(self, other: Dataset[Any]) -> "DatasetSum":
        return DatasetSum(self, other)

    def __radd__(self, other: Any) -> Any:
        return add_to(other, self)


def _terms(parts: list[Dataset[Any]]) -> Iterator[Dataset[Any]]:
    for part in parts:
        yield from _terms(part.datasets) if isinstance(part, DatasetSum) else [part]


def add_to(left: Any, dataset: Dataset[Any]) -> Any:
    if isinstance(left, int) and left == 0:  # Where `sum` starts.
        return dataset
    if hasattr(left, "__getitem__") and hasattr(left, "__len__"):
        return DatasetSum(left, dataset)
    return NotImplemented


def extend_concat_dataset() -> None:
    """PyTorch makes `ConcatDataset([a, b])`, `other + a` and sums of Subsets without asking us."""
    if "__getitems__" not in vars(ConcatDataset):
        ConcatDataset.__getitems__ = _BatchMethod()  # type: ignore[attr-defined]
