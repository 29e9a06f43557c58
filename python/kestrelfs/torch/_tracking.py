"""Counts the samples that a training loop has got from a loader, through any wrappers.

A wrapper hides the batch size, and may skip, join or hold back batches. So `PositionTracker` finds
the DataLoader's own iterator behind it, and checks at each batch that the two are in step.
"""

import collections
import dataclasses
import gc
import operator
import sys
import types
import warnings
from collections.abc import Iterator, Sized
from typing import TYPE_CHECKING, Any

import torch
from torch.utils.data import BatchSampler, DataLoader, Dataset, IterableDataset
from torch.utils.data.dataloader import _BaseDataLoaderIter

from kestrelfs.torch._trainers import ACCELERATE

if TYPE_CHECKING:
    from kestrelfs.torch._sampler import ResumableSampler

_MAX_OBJECTS = 20_000  # That one search looks at.
_MAX_ELEMENTS = 256  # A larger container holds data, not a loader.
_MAX_LINKS = 6  # Between a loader and the sampler.
_CODE = (type, types.ModuleType, types.FunctionType, types.CodeType, types.FrameType)
_DEAD_ENDS = (*_CODE, str, bytes, int, float, torch.Tensor, torch.nn.Module)
_PLAIN_BATCHERS = (BatchSampler.__module__, "torchdata.stateful_dataloader.sampler")


class UntrackableError(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"cannot track the position: {cause}")


def _held_by(root: object) -> Iterator[Any]:
    """The objects that a wrapper holds, the nearest first, also in a generator or a C iterator."""
    seen = {id(root): root}
    waiting = collections.deque([root])
    while waiting and len(seen) < _MAX_OBJECTS:
        yield (holder := waiting.popleft())
        kind = type(holder)
        if issubclass(kind, (DataLoader, _BaseDataLoaderIter)) or Dataset in kind.__mro__:
            continue
        if isinstance(holder, list | tuple | dict | set) and len(holder) > _MAX_ELEMENTS:
            continue
        for held in gc.get_referents(holder):
            if id(held) not in seen and not issubclass(type(held), _DEAD_ENDS):
                seen[id(held)] = held
                waiting.append(held)


def _links(root: object, sampler: object) -> list[Any] | None:
    """The objects through whose attributes `root` reaches `sampler`, starting with itself."""
    paths: list[list[Any]] = [[root]]
    for _ in range(_MAX_LINKS):
        for *links, last in paths:
            if last is sampler:
                return links
        paths = [
            [*path, held]
            for path in paths
            for held in getattr(path[-1], "__dict__", {}).values()
            if hasattr(type(held), "__iter__") and not issubclass(type(held), _DEAD_ENDS)
        ][:_MAX_OBJECTS]
    return None


def _find_iterator(root: object, sampler: object) -> tuple[Any, list[Any]]:
    """A DataLoader's iterator that draws on `sampler`, and the links between them; or None."""
    for held in _held_by(root):
        if issubclass(type(held), _BaseDataLoaderIter):
            iterable = isinstance(held._dataset, IterableDataset)
            links = _links(held._dataset if iterable else held._index_sampler, sampler)
            if links is not None:
                return held, [held._index_sampler, *links] if iterable else links
    return None, []


def _is_accelerates(link: object, *names: str) -> bool:
    module = sys.modules.get(ACCELERATE)
    return any(issubclass(type(link), getattr(module, name, ())) for name in names)


@dataclasses.dataclass
class _Layout:
    """How a loader's batches lie along the sampler's order."""

    size: int = 1  # The samples that each batch moves on by.
    skipped: int = 0  # The batches that are left out at the start.
    drop_last: bool = False
    chunk: int | None = None  # The batch size of a PrefetchDataset.
    unknown: str | None = None  # A link that may do anything.

    def add(self, link: Any) -> None:
        self.drop_last |= getattr(link, "drop_last", False) is True
        if _is_accelerates(link, "BatchSamplerShard", "IterableDatasetShard"):
            iterable = isinstance(link, IterableDataset)
            # The shard of an iterable that splits batches is given the smaller batch size.
            self.size *= link.num_processes if iterable or not link.split_batches else 1
        elif _is_accelerates(link, "SkipBatchSampler"):
            self.skipped += link.skip_batches
        elif hasattr(link, "_chunk_size"):
            self.chunk = link._chunk_size
        elif type(link).__name__ != "_InfiniteConstantSampler":
            size = getattr(link, "batch_size", None)
            self.size *= size if isinstance(size, int) else 1
            module = getattr(getattr(type(link), "__iter__", None), "__module__", None)
            if not (isinstance(link, BatchSampler) and module in _PLAIN_BATCHERS):
                self.unknown = type(link).__name__


class PositionTracker:
    """Follows one pass over `loader`. Make it before the pass, and call `step` after each batch.

    One call of the sampler's `track` owns it, on the training loop's thread. It only reads the
    sampler and the loader.
    """

    def __init__(self, sampler: "ResumableSampler", loader: object) -> None:
        self._sampler = sampler
        self._loader = loader
        self._name = type(loader).__name__
        self._layout = _Layout()
        self._start = sampler._cursor.next_start
        self._reads_ahead = False
        self._began = False
        # The program may have made the iterator already, and taken batches from it.
        self._iterator, links = _find_iterator(loader, sampler)
        self._batches: int = 0 if self._iterator is None else self._iterator._num_yielded
        if self._iterator is not None and (self._batches or self._iterator._num_workers):
            self._start = sampler._cursor.current_start
            for link in links:
                self._layout.add(link)

    @property
    def _samples(self) -> int:
        return (self._layout.skipped + self._batches) * self._layout.size

    @property
    def position(self) -> int:
        if not self._samples:
            return self._start
        return self._sampler._position_after(self._start, self._samples)

    @property
    def final_position(self) -> int:
        """After the last batch. A wrapper may end before the epoch does."""
        left = self._sampler._count(self._start) - self._samples
        ended = left <= 0 or (self._layout.drop_last and left < self._layout.size)
        return self._sampler._size if ended else self.position

    def step(self, batches: object) -> None:
        """`batches` is the iterator that has just given one."""
        if not self._began:
            self._begin(batches)
            self._began = True
        count = self._batches + 1
        if self._iterator is None:
            self._check_drawn(count, f"no DataLoader with this sampler is seen in the {self._name}")
        else:
            self._check_in_step(count)
        self._batches = count

    def _begin(self, batches: object) -> None:
        sampler, earlier = self._sampler, self._iterator
        self._start = sampler._cursor.current_start
        self._iterator, links = _find_iterator(batches, sampler)
        if (
            earlier is None
            or self._iterator is not earlier
            or earlier._num_yielded <= self._batches
        ):
            self._batches = 0
        if self._iterator is None:
            links = _links(self._loader, sampler) or []
        layout = self._layout = _Layout()
        for link in links:
            layout.add(link)
        if self._iterator is None:
            return
        if self._iterator._num_workers > 1:
            if not getattr(self._iterator, "_in_order", True):
                raise UntrackableError("the loader has in_order=False")
            if layout.chunk not in (None, layout.size):
                raise UntrackableError(
                    f"the loader's batch size is {layout.size}, and its dataset's is {layout.chunk}"
                )
        if layout.unknown and self._iterator._num_workers and self._is_iterable():
            # Each worker draws on a copy of the sampler, so there is nothing here to check against.
            warnings.warn(
                f"track cannot see what the {layout.unknown} does in the loader's workers; the "
                "position is true only if it passes on every sample, in order",
                stacklevel=4,
            )
            layout.unknown = None
        self._reads_ahead = self._stands_for_loader()
        for held in _held_by(batches):
            if _is_accelerates(held, "DataLoaderShard", "DataLoaderDispatcher"):
                self._add_accelerates(held)
                break

    def _is_iterable(self) -> bool:
        return isinstance(self._iterator._dataset, IterableDataset)

    def _stands_for_loader(self) -> bool:
        """A wrapper with a loader's attributes and its length gives each batch, if perhaps late."""
        loader = self._loader
        if hasattr(self._iterator, "state_dict") or not isinstance(loader, Sized):
            return False
        whole, rest = divmod(len(self._sampler), self._layout.size)
        length = operator.length_hint(loader, -1)  # A loader of a dataset without one has none.
        described = hasattr(loader, "batch_sampler") or hasattr(loader, "sampler")
        return described and length == whole + bool(rest and not self._layout.drop_last)

    def _add_accelerates(self, loader: Any) -> None:
        """It reads a batch ahead, and a dispatcher reads on rank 0 alone: it cannot be checked."""
        wrapper: Any = self._loader
        while any(kind.__name__ == "tqdm" for kind in type(wrapper).__mro__):
            wrapper = wrapper.iterable
        if wrapper is not loader:
            raise UntrackableError(self._advice("it is not known what it does with the batches"))
        self._reads_ahead = True
        self._layout.skipped += loader.skip_batches
        self._layout.drop_last |= loader._drop_last
        if _is_accelerates(loader, "DataLoaderDispatcher") and not loader.split_batches:
            if self._layout.skipped != loader.skip_batches:
                raise UntrackableError("the dispatcher skips batches before it deals them out")
            self._layout.size *= loader.state.num_processes

    def _advice(self, cause: str) -> str:
        return (
            f"the {self._name} wraps the loader, and {cause}; "
            "give track the DataLoader itself, and wrap what track returns"
        )

    def _check_in_step(self, count: int) -> None:
        taken = self._iterator._num_yielded
        if taken != count and not self._reads_ahead:
            if hasattr(self._iterator, "state_dict") and isinstance(self._loader, DataLoader):
                raise UntrackableError("a StatefulDataLoader counts for itself; leave track out")
            raise UntrackableError(self._advice(f"has taken {taken} batches but given {count}"))
        if self._layout.unknown is not None:
            drawn = self._iterator._send_idx if self._iterator._num_workers else taken
            cause = f"the {self._layout.unknown} is not seen to keep the order in equal batches"
            self._check_drawn(drawn, cause)

    def _check_drawn(self, batches: int, cause: str) -> None:
        """The sampler must have given out just the samples of so many batches."""
        sampler, size = self._sampler, self._layout.size
        samples = (self._layout.skipped + batches) * size
        ended = sampler._position == sampler._size and sampler._count(self._start) - samples < size
        if not ended and sampler._position != sampler._position_after(self._start, samples):
            raise UntrackableError(cause)
