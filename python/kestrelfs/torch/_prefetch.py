"""An iterable dataset that reads ahead in a sampler's order."""

import bisect
import contextlib
import itertools
import queue
import threading
import warnings
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Any

from torch.utils.data import ChainDataset, Dataset, IterableDataset, get_worker_info

from kestrelfs.torch._batches import Skipped, is_batched, leaves, locate, stand_in
from kestrelfs.torch._reading import Contents, Piece, read_samples
from kestrelfs.torch._sampler import ResumableSampler
from kestrelfs.torch._trainers import lightning_is_loaded, subscribe_to_epochs

_MAX_GROUP = 4096
_TINY_BYTES = 4096  # Files up to this size arrive with their open, whether they fit or not.
_Group = list[tuple[int, Contents]]


def _read_groups(dataset: Any, indices: Iterator[int], limit: int) -> Iterator[_Group]:
    """Each group is at most `limit` bytes, or one sample."""
    most = max(1, min(_MAX_GROUP, limit // _TINY_BYTES))  # Of files and ranges.
    count = min(most, 64)
    client = next(leaves(dataset)).fs._client
    waiting: list[tuple[int, Sequence[Piece]]] = []
    while True:
        for index in itertools.islice(indices, max(0, count - len(waiting))):
            leaf, place = locate(dataset, index)
            waiting.append((index, leaf._pieces(place)))
        if not waiting:
            return
        samples = [pieces for _, pieces in waiting[:count]]
        totals = list(itertools.accumulate(map(len, samples)))
        del samples[max(1, bisect.bisect_right(totals, most)) :]
        read = read_samples(client, samples, limit)
        group = [(index, contents) for (index, _), contents in zip(waiting, read, strict=False)]
        del waiting[: len(group)]
        size = sum(sum(map(len, contents)) for contents in read if isinstance(contents, list))
        count = max(1, min(most, 2 * count, len(group) * limit // max(size, 1)))
        del read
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


class _Chain(ChainDataset):
    """What `+` gives. PyTorch's own would keep `set_epoch` from its parts."""

    def set_epoch(self, epoch: int) -> None:
        for dataset in self.datasets:
            if hasattr(dataset, "set_epoch"):
                dataset.set_epoch(epoch)

    def __add__(self, other: Dataset[Any]) -> "_Chain":  # type: ignore[override]
        return _Chain([*self.datasets, other])

    def __len__(self) -> int:
        subscribe_to_epochs(self, self.set_epoch)
        return super().__len__()


class PrefetchDataset(IterableDataset[Any]):
    """The items of `dataset` in the order of `sampler`, read ahead in large batches.

    `dataset` is a `BatchedDataset`, or any `Subset` or sum of such. Give the DataLoader no
    sampler, and the same `batch_size`: its workers then take turns, and its batches keep the
    sampler's order.

    `memory_budget` bounds the bytes that are read but not yet used, over all workers of a loader. A
    sample that is larger than a third of a worker's share is read alone.

    Each process's copy serves one pass at a time. A pass owns a thread that only reads files:
    decoding and transforms run on the thread that iterates.
    """

    def __init__(
        self,
        dataset: Dataset[Any],
        sampler: ResumableSampler,
        batch_size: int = 1,
        memory_budget: int = 48 << 20,
    ) -> None:
        self.dataset = dataset
        if not all(map(is_batched, leaves(dataset))):
            raise TypeError(
                "PrefetchDataset needs a kestrelfs.torch.BatchedDataset without a loader or a "
                "__getitem__ of its own"
            )
        if len({leaf.fs._client for leaf in leaves(dataset)}) > 1:
            raise TypeError("PrefetchDataset needs datasets that were made with the same `fs`")
        if not isinstance(sampler, ResumableSampler):
            raise TypeError("PrefetchDataset needs a ResumableSampler")
        if batch_size < 1 or memory_budget < 1:
            raise ValueError("batch_size and memory_budget must be positive")
        self.sampler = sampler
        self._chunk_size = batch_size
        self._budget = memory_budget
        # Of this process's current pass.
        self._epoch = self._start = self._given = 0
        self._restored: Mapping[str, Any] | None = None

    def set_epoch(self, epoch: int) -> None:
        """Sets the sampler's epoch, also in workers that are running."""
        self.sampler.set_epoch(epoch)

    @property
    def epoch(self) -> int:
        return self.sampler.epoch

    def __add__(self, other: Dataset[Any]) -> ChainDataset:  # type: ignore[override]
        return _Chain([self, other])

    def __len__(self) -> int:
        subscribe_to_epochs(self, self.set_epoch)
        return len(self.sampler)

    def __iter__(self) -> Iterator[Any]:
        info = get_worker_info()
        worker, workers = (0, 1) if info is None else (info.id, info.num_workers)
        self._epoch, self._start = self.sampler._begin(worker, workers)
        self._given = 0
        if self._restored is not None:
            self._resume(self._restored, workers)
            self._restored = None
        indices = self._indices(self._epoch, self._start, self._given, worker, workers)
        groups = _read_groups(self.dataset, indices, self._budget // workers // 3)
        return self._items(groups, worker, workers)

    def _indices(
        self, epoch: int, start: int, given: int, worker: int, workers: int
    ) -> Iterator[int]:
        size = self._chunk_size
        turns, skip = divmod(given, size)
        for first in range(
            (turns * workers + worker) * size, self.sampler._count(start), workers * size
        ):
            yield from self.sampler._indices(epoch, start, first + skip, size - skip)
            skip = 0

    def _warn_of_repeat(self) -> None:
        repeats = self.sampler._cursor.set_order_used(True)
        if repeats and self.sampler.shuffle and lightning_is_loaded():
            warnings.warn(
                f"PrefetchDataset repeats the order of epoch {self._epoch}. Lightning sets its "
                "epoch only for a Trainer's training loader: call its set_epoch before each "
                "epoch, or give its sampler shuffle=False.",
                stacklevel=3,
            )

    def _items(self, groups: Iterator[_Group], worker: int, workers: int) -> Iterator[Any]:
        if worker == 0:
            self._warn_of_repeat()
        sampler, moves = self.sampler, self.sampler._moves
        count, step = sampler._count(self._start), sampler.num_replicas
        with contextlib.closing(_ahead(groups)) as fetched:
            for group in fetched:
                group.reverse()
                while group:
                    index, contents = group.pop()
                    leaf, place = locate(self.dataset, index)
                    if isinstance(contents, OSError) and not leaf._forgives(contents):
                        raise contents  # A resumed job reads it again.
                    self._given += 1
                    if workers == 1 and moves == sampler._moves:
                        last = self._given >= count
                        sampler._position = (
                            sampler._size if last else self._start + self._given * step
                        )
                    item = leaf._make_item(place, contents)
                    # Leaving it out would shift all later batches, and could cost this rank one.
                    yield stand_in(self.dataset, index, item) if type(item) is Skipped else item
                    del item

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
        if self._epoch > state["epoch"]:
            return  # The program has chosen a later one.
        self.sampler._enter(state["epoch"])
        if workers == 1:
            self._epoch, self._start = self.sampler._read_state(state)
        elif (state["size"], state["replicas"], state["batch_size"]) == (
            self.sampler._size,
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
                "the files, the ranks or the batch size have changed; "
                "pass the loader's state to the sampler's load_state_dict instead"
            )
