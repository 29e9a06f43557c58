"""A sampler for data-parallel training that resumes in mid-epoch.

An epoch is one order of the whole dataset, which depends on the seed and the epoch alone. Ranks
take turns along it. When each has had the same number of samples, what is done is a prefix of that
order, and its length is all that any other set of ranks needs to go on.
"""

import operator
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, TypeVar

import torch.distributed
from torch.utils.data import Sampler

from kestrelfs import _native
from kestrelfs.torch._shared import SharedMemory

_T = TypeVar("_T")
_MARK = "kestrelfs_sampler"  # Its value is the format of the state.
_FORMAT = 1
_CHUNK = 4096
_MAX_WORKERS = 1024


def _place_in_job() -> tuple[int, int]:
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_world_size(), torch.distributed.get_rank()
    return int(os.environ.get("WORLD_SIZE", "1")), int(os.environ.get("RANK", "0"))


def _own_states(state: object) -> Iterator[Mapping[str, Any]]:
    """Finds a sampler's state inside a StatefulDataLoader's."""
    if not isinstance(state, Mapping):
        return
    if state.get("_steps_since_snapshot"):
        raise ValueError("the loader's state was not saved at one of its snapshots")
    if _MARK in state:
        yield state
    else:
        for part in state.values():
            yield from _own_states(part)


class ResumableSampler(Sampler[int]):
    """Takes the arguments of PyTorch's `DistributedSampler`, and needs no memory for its order.

    Every rank gets the same number of samples: the order wraps around to fill the last turn, or
    with `drop_last` that turn is left out. Call `set_epoch` before each epoch.
    """

    def __init__(
        self,
        dataset: Sized,
        num_replicas: int | None = None,
        rank: int | None = None,
        shuffle: bool = True,
        seed: int = 0,
        drop_last: bool = False,
    ) -> None:
        job = _place_in_job()
        self.num_replicas = job[0] if num_replicas is None else num_replicas
        self.rank = job[1] if rank is None else rank
        if not 0 <= self.rank < self.num_replicas:
            raise ValueError(f"there is no rank {self.rank} among {self.num_replicas}")
        self.shuffle = shuffle
        self.seed = operator.index(seed)
        self.drop_last = drop_last
        self._size = len(dataset)
        # Workers of a PrefetchDataset see the epoch and where its next pass starts. Each marks that
        # it has used that start, so that a later pass is a whole one.
        self._shared = SharedMemory(16 + _MAX_WORKERS)
        self._position = 0
        self._tracked: int | None = None
        self._about_to_start = False

    @property
    def epoch(self) -> int:
        return self._shared.view.cast("q")[0]

    def set_epoch(self, epoch: int) -> None:
        """A position that was loaded for this same epoch stays."""
        if epoch != self.epoch:
            self._move_to(epoch, 0)

    def __len__(self) -> int:
        """The samples of this rank in a whole epoch."""
        return self._count(0)

    def __iter__(self) -> Iterator[int]:
        self._position = self._next_start()
        self._about_to_start = True
        return self._iterate()

    def _iterate(self) -> Iterator[int]:
        # Loaders make iterators that they never use, so nothing is consumed before this point.
        self._about_to_start = False
        epoch, start = self.epoch, self._claim_start(0, 1)
        for first in range(0, self._count(start), _CHUNK):
            for done, index in enumerate(self._indices(epoch, start, first, _CHUNK), first + 1):
                self._position = self._position_after(start, done)
                yield index

    def track(self, loader: Iterable[_T]) -> Iterator[_T]:
        """Iterates a DataLoader, and keeps `state_dict` at the last batch that it has given.

        Without this or a StatefulDataLoader, the state also counts what workers have fetched ahead.
        """
        batches = getattr(loader, "batch_sampler", None)
        size = getattr(batches, "batch_size", 1)
        chunk = getattr(getattr(loader, "dataset", None), "_chunk_size", size)
        if chunk != size and getattr(loader, "num_workers", 0) > 1:
            raise ValueError(f"the loader's batch size is {size}, and its dataset's is {chunk}")
        start = self._tracked = self._next_start()
        try:
            for count, batch in enumerate(loader, 1):
                self._tracked = self._position_after(start, count * size)
                yield batch
            self._tracked = self._size
        finally:
            self._position, self._tracked = self._tracked, None

    def state_dict(self) -> dict[str, Any]:
        """It is the same on every rank, so one rank's is enough."""
        return self._state(self.epoch, self._position if self._tracked is None else self._tracked)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Takes its own state or a StatefulDataLoader's, from any number of ranks and workers."""
        epoch, position = self._read_state(state)
        # A StatefulDataLoader loads its state late, when the program may have chosen a later epoch.
        if not (self._about_to_start and self.epoch > epoch):
            self._move_to(epoch, position)

    # The rest is shared with PrefetchDataset.

    def _state(self, epoch: int, position: int) -> dict[str, Any]:
        order = {"size": self._size, "seed": self.seed, "shuffle": self.shuffle}
        return {_MARK: _FORMAT, **order, "epoch": epoch, "position": position}

    def _read_state(self, state: Mapping[str, Any]) -> tuple[int, int]:
        states = list(_own_states(state))
        if not states:
            raise ValueError("this is not the state of a ResumableSampler")
        first = states[0]
        if first[_MARK] > _FORMAT:
            raise ValueError(f"the sampler's state has format {first[_MARK]}; upgrade KestrelFS")
        own = self._state(0, 0)
        for key in ("size", "seed", "shuffle"):
            if first[key] != own[key]:
                raise ValueError(f"the state was saved with {key} {first[key]}, not {own[key]}")
        # Each worker of a PrefetchDataset counts the samples that it has given since `position`.
        given = sum(part.get("given", 0) * part.get("replicas", 0) for part in states)
        return first["epoch"], min(first["position"] + given, self._size)

    def _move_to(self, epoch: int, position: int) -> None:
        numbers = self._shared.view.cast("q")
        numbers[0], numbers[1] = epoch, position
        self._shared.view[16:] = bytes(_MAX_WORKERS)
        self._position = position

    def _next_start(self, worker: int = 0) -> int:
        return 0 if self._shared.view[16 + worker] else self._shared.view.cast("q")[1]

    def _claim_start(self, worker: int, workers: int) -> int:
        if workers > _MAX_WORKERS:
            raise ValueError(f"a loader may have {_MAX_WORKERS} workers at most")
        start = self._next_start(worker)
        for mark in range(worker, _MAX_WORKERS, workers):
            self._shared.view[16 + mark] = 1
        return start

    def _count(self, start: int) -> int:
        left = self._size - start
        return left // self.num_replicas if self.drop_last else -(-left // self.num_replicas)

    def _position_after(self, start: int, done: int) -> int:
        return self._size if done >= self._count(start) else start + done * self.num_replicas

    def _indices(self, epoch: int, start: int, first: int, count: int) -> Sequence[int]:
        """Up to `count` of this rank's samples in a pass from `start`, after its `first` ones."""
        count = max(0, min(count, self._count(start) - first))
        step = self.num_replicas
        position = start + self.rank + first * step
        if not self.shuffle:
            return [(position + turn * step) % self._size for turn in range(count)]
        return _native.shuffled(self._size, self.seed % 2**64, epoch % 2**64, position, step, count)
