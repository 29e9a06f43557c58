"""What the map-style datasets share."""

from collections.abc import Callable, Sequence
from typing import Any

from torch.utils.data import ConcatDataset, Dataset

from kestrelfs._filesystem import FileSystem
from kestrelfs.torch._concat import DatasetSum, add_to

Transform = Callable[[Any], Any] | None


def apply(transform: Transform, value: Any) -> Any:
    return value if transform is None else transform(value)


class BatchedDataset(Dataset[Any]):
    """An item is made from one file, and a DataLoader fetches a batch with one `read_many`.

    It borrows `fs`, and never closes it. Each worker of a loader has a copy of the dataset.
    `_path_of` must change nothing, since a `PrefetchDataset` calls it from another thread.
    """

    fs: FileSystem

    def _path_of(self, index: int) -> str:
        raise NotImplementedError

    def _item_from(self, index: int, content: bytes) -> Any:
        raise NotImplementedError

    def _reads_in_batches(self) -> bool:
        """A subclass's own `__getitem__` must not be bypassed."""
        return type(self).__getitem__ is BatchedDataset.__getitem__

    def _load_one(self, index: int) -> Any:
        return self._item_from(index, self.fs.read_bytes(self._path_of(index)))

    def __getitem__(self, index: int) -> Any:
        return self._load_one(index)

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        if not self._reads_in_batches():
            return [self[index] for index in indices]
        contents = self.fs.read_many([self._path_of(index) for index in indices])
        return list(map(self._item_from, indices, contents))

    def __add__(self, other: Dataset[Any]) -> ConcatDataset[Any]:
        return DatasetSum(self, other)

    def __radd__(self, other: Any) -> Any:
        return add_to(other, self)
