"""An iterable dataset that reads ahead in a sampler's order."""

import contextlib
import itertools
import queue
import threading
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Any

from torch.utils.data import Dataset, IterableDataset, Subset, get_worker_info

from kestrelfs.torch._base import BatchedDataset
from kestrelfs.torch._sampler import ResumableSampler

_MAX_GROUP = 4096
_TINY_BYTES = 4096  # Files up to this size arrive with their open, whether they fit or not.
_Group = list[tuple[int, bytes | OSError]]


def _read_groups(dataset: BatchedDataset, indices: Iterator[int], limit: int) -> Iterator[_Group]:
    """Each group is at most `limit` bytes, or one file."""
    most = max(1, min(_MAX_GROUP, limit // _TINY_BYTES))
    count = min(most, 64)
    waiting: list[int] = []
    while waiting := [*waiting, *itertools.islice(indices, max(0, count - len(waiting)))]:
        paths: list[Any] = [dataset._path_of(index) for index in waiting[:count]]
        group = list(zip(waiting, dataset.fs._client.read_many(paths, limit), strict=False))
        del waiting[: len(group)]
        size = sum(len(content) for _, content in group if isinstance(content, bytes))
        count = max(1, min(most, 2 * count, len(group) * limit // max(size, 1)))
        yield group
        del group


def _ahead(groups: Iterator[_Group]) -> Generator[_Group, None, None]:
    """Reads on a thread. One group is being read, one waits, and one is being used."""
    ready: queue.Queue[_Group | Exception | None] = queue.Queue(1)
    stopped = threading.Event()

    def produce() -> None:
        try:
            for group in groups:
                ready.put(group)
                del group
                if stopped.is_set():
                    return
            ready.put(None)
        except Exception as error:
            ready.put(error)

    # A daemon, so that a read that hangs does not keep Ctrl-C from ending the program.
    threading.Thread(target=produce, name="kestrelfs-prefetch", daemon=True).start()
    try:
        while (group := ready.get()) is not None:
            if isinstance(group, Exception):
                raise group
            yield group
            del group
    finally:
        stopped.set()
        # Makes room for the thread's last put.
        with contextlib.suppress(queue.Empty):
            ready.get_nowait()


class PrefetchDataset(IterableDataset[Any]):
    """The items of `dataset` in the order of `sampler`, read ahead in large batches.

    `dataset` is one of this package, or a `Subset` of one. Give the DataLoader no sampler, and the
    same `batch_size`: its workers then take turns, and its batches keep the sampler's order.

    `memory_budget` bounds the bytes that are read but not yet used, over all workers of a loader. A
    file that is larger than a third of a worker's share is read alone.
    """

    def __init__(
        self,
        dataset: Dataset[Any],
        sampler: ResumableSampler,
        batch_size: int = 1,
        memory_budget: int = 48 << 20,
    ) -> None:
        self._subsets: list[Sequence[int]] = []
        self.dataset = dataset
        while isinstance(dataset, Subset):
            self._subsets.append(dataset.indices)
            dataset = dataset.dataset
        if not (isinstance(dataset, BatchedDataset) and dataset._reads_in_batches()):
            raise TypeError(
                "PrefetchDataset needs a dataset of kestrelfs.torch without a loader or a "
                "__getitem__ of its own"
            )
        if not isinstance(sampler, ResumableSampler):
            raise TypeError("PrefetchDataset needs a ResumableSampler")
        if batch_size < 1 or memory_budget < 1:
            raise ValueError("batch_size and memory_budget must be positive")
        self._files = dataset
        self.sampler = sampler
        self._chunk_size = batch_size
        self._budget = memory_budget
        # Of this process's current pass.
        self._epoch = self._start = self._given = 0
        self._restored: Mapping[str, Any] | None = None

    def __len__(self) -> int:
        return len(self.sampler)

    def __iter__(self) -> Iterator[Any]:
        info = get_worker_info()
        worker, workers = (0, 1) if info is None else (info.id, info.num_workers)
        self._epoch, self._given = self.sampler.epoch, 0
        self._start = self.sampler._claim_start(worker, workers)
        if self._restored is not None:
            self._resume(self._restored, workers)
            self._restored = None
        indices = self._indices(self._epoch, self._start, self._given, worker, workers)
        return self._items(
            _read_groups(self._files, indices, self._budget // workers // 3), workers
        )

    def _indices(
        self, epoch: int, start: int, given: int, worker: int, workers: int
    ) -> Iterator[int]:
        size = self._chunk_size
        turns, skip = divmod(given, size)
        for first in range(
            (turns * workers + worker) * size, self.sampler._count(start), workers * size
        ):
            for index in self.sampler._indices(epoch, start, first + skip, size - skip):
                for subset in self._subsets:
                    index = subset[index]
                yield index
            skip = 0

    def _items(self, groups: Iterator[_Group], workers: int) -> Iterator[Any]:
        with contextlib.closing(_ahead(groups)) as fetched:
            for group in fetched:
                group.reverse()
                while group:
                    index, content = group.pop()
                    if isinstance(content, OSError):
                        raise content
                    self._given += 1
                    if workers == 1:
                        sampler = self.sampler
                        sampler._position = sampler._position_after(self._start, self._given)
                    yield self._files._item_from(index, content)

    # These two are for a StatefulDataLoader, which calls them in each worker. Programs save and
    # load the sampler's state.

    def state_dict(self) -> dict[str, Any]:
        state = self.sampler._state(self._epoch, self._start)
        layout = {"replicas": self.sampler.num_replicas, "batch_size": self._chunk_size}
        return {**state, **layout, "given": self._given}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.sampler._read_state(state)  # Checks it.
        self._restored = state

    def _resume(self, state: Mapping[str, Any], workers: int) -> None:
        if self.sampler.epoch > state["epoch"]:
            return  # The program has chosen a later one.
        self.sampler.set_epoch(state["epoch"])
        if workers == 1:
            self._epoch, self._start = self.sampler._read_state(state)
        elif (state["replicas"], state["batch_size"]) == (
            self.sampler.num_replicas,
            self._chunk_size,
        ):
            self._epoch, self._start, self._given = (
                state["epoch"],
                state["position"],
                state["given"],
            )
        else:
            raise ValueError(
                "the ranks or the batch size have changed; "
                "pass the loader's state to the sampler's load_state_dict instead"
            )
