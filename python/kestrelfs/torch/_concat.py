"""Batched reads through PyTorch's ConcatDataset, which by itself asks for one item at a time."""

import inspect
import types
from collections.abc import Iterator
from typing import Any

from torch.utils.data import ConcatDataset, Dataset

from kestrelfs.torch._batches import is_batched, leaves, read_batch

_MAX_DEPTH = 16  # Indexing and pickling recurse through a sum's nested pairs.


class _BatchMethod:
    """A `__getitems__` that exists only on a ConcatDataset with one of our datasets in it."""

    def __get__(self, dataset: Any, kind: type | None = None) -> Any:
        # A wrapper that forwards unknown attributes would lose its own `__getitem__` to this.
        frame = inspect.currentframe()
        forwarded = frame and frame.f_back and frame.f_back.f_code.co_name == "__getattr__"
        del frame
        if forwarded or dataset is None or not any(map(is_batched, leaves(dataset))):
            raise AttributeError("__getitems__")
        return types.MethodType(read_batch, dataset)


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
