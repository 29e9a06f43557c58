"""A sampler for data-parallel training that resumes in mid-epoch.

An epoch is one order of the whole dataset, which depends on the seed and the epoch alone. Ranks
take turns along it. When each has had the same number of samples, what is done is a prefix of that
order, and its length is all that any other set of ranks needs to go on.
"""

import operator
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, ClassVar, TypeVar

from torch.utils.data import DistributedSampler

from kestrelfs import _native
from kestrelfs.torch import _trainers
from kestrelfs.torch._cursor import Cursor
from kestrelfs.torch._identity import files_digest
from kestrelfs.torch._tracking import PositionTracker, UntrackableError

_T = TypeVar("_T")
_MARK = "kestrelfs_sampler"  # Its value is the format of the state.
_CHUNK = 4096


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


def _other_files(saved: Mapping[str, Any], own: Mapping[str, Any]) -> str | None:
    """How two states' datasets differ. Earlier releases' states do not name their files."""
    if saved.get("mix") != own.get("mix"):
        return f"with mix {saved.get('mix')}, not {own['mix']}"
    if saved["size"] != own["size"]:
        return f"with size {saved['size']}, not {own['size']}, and so for other files"
    if "files" in saved and "files" in own and saved["files"] != own["files"]:
        return "for other files: they are as many, but their paths or their order differ"
    return None


class ResumableSampler(DistributedSampler[int]):
    """A `DistributedSampler` that resumes, and needs no memory for its order.

    Every rank gets the same number of samples: the order wraps around to fill the last turn, or
    with `drop_last` that turn is left out. Call `set_epoch` before each epoch.

    A state that was saved for other files is refused. With `strict=False` it is taken, and the same
    share of its epoch counts as done.

    Trainers such as Lightning go by the base class to tell that a sampler shards by itself. None of
    its code is used.

    It has no lock, and belongs to the thread of one rank's training loop. Its copies in a loader's
    workers share only the epoch and the start of a pass with it.
    """

    _format: ClassVar[int] = 1  # Of its state.
    # Earlier releases' pickles lack these.
    strict = True
    _files: str | None = None

    def __init__(
        self,
        dataset: Sized,
        num_replicas: int | None = None,
        rank: int | None = None,
        shuffle: bool = True,
        seed: int = 0,
        drop_last: bool = False,
        *,
        strict: bool = True,
    ) -> None:
        self._given_place = num_replicas, rank
        group = _trainers.place_in_group()
        job = group or _trainers.place_in_environment()
        replicas = job[0] if num_replicas is None else num_replicas
        rank = job[1] if rank is None else rank
        if not 0 <= rank < replicas:
            raise ValueError(f"there is no rank {rank} among {replicas}")
        self._place = replicas, rank
        self._awaits_group = group is None
        self.dataset: Any = dataset
        self.shuffle = shuffle
        self.seed = operator.index(seed)
        self.drop_last = drop_last
        self.strict = strict
        self._size = len(dataset)
        self._files = files_digest(dataset)
        self._cursor = Cursor()
        self._position = 0  # Of the last sample given out, which a worker may have fetched ahead.
        self._tracked: int | None = None  # Of the last batch that `track` has given.
        self._moves = 0  # A pass that began before the last move no longer counts.
        self._about_to_start = False
        self._epoch_chosen = False  # By the program, since the last pass began.
        self._loader_count = 0  # The last epoch that a loader with a count of its own gave.

    def __getstate__(self) -> dict[str, Any]:
        self._settled_place()  # A spawned worker has no process group to ask.
        return vars(self) | {"dataset": range(self._size)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_shared" not in state:
            vars(self).update(state)
            return
        # A pickle of the first release.
        memory = state.pop("_shared").view
        place = state.pop("num_replicas"), state.pop("rank")
        ResumableSampler.__init__(self, range(state["_size"]), *place)
        epoch, start, used = struct.unpack_from("qq?", memory)
        self._cursor.move_to(epoch, 0 if used else start)
        vars(self).update(state)

    def _settled_place(self) -> _trainers.Place:
        """Lightning, for one, makes the process group after the program has made its loaders."""
        if self._awaits_group and (group := _trainers.place_in_group()):
            self._awaits_group = False
            replicas, rank = self._given_place
            if replicas in (None, group[0]) and rank in (None, group[1]):
                self._place = group
        return self._place

    def _fix_place(self, replicas: int, rank: int) -> None:
        self._place = self._given_place = replicas, rank
        self._awaits_group = False

    def _yield_to_dealer(self) -> None:
        """Gives the whole order if the caller deals it out: a share of a share loses samples."""
        if self.num_replicas == 1 or (dealer := _trainers.calling_dealer()) is None:
            return
        if self._given_place[0] is None:
            self._fix_place(1, 0)
        elif self.num_replicas == (_trainers.place_in_group() or (1, 0))[0]:
            raise ValueError(
                f"{dealer} shards this loader among the ranks, and so would its ResumableSampler "
                f"with num_replicas={self.num_replicas}; leave out num_replicas and rank"
            )

    @property
    def num_replicas(self) -> int:
        return self._settled_place()[0]

    @num_replicas.setter
    def num_replicas(self, replicas: int) -> None:
        self._fix_place(replicas, self.rank)

    @property
    def rank(self) -> int:
        return self._settled_place()[1]

    @rank.setter
    def rank(self, rank: int) -> None:
        self._fix_place(self.num_replicas, rank)

    @property
    def num_samples(self) -> int:  # type: ignore[override]
        return self._count(0)

    @property
    def total_size(self) -> int:  # type: ignore[override]
        return self._count(0) * self.num_replicas

    @property
    def epoch(self) -> int:
        return self._cursor.epoch

    @epoch.setter
    def epoch(self, epoch: int) -> None:
        self.set_epoch(epoch)

    def set_epoch(self, epoch: int) -> None:
        """A position that was loaded for this same epoch stays."""
        self._yield_to_dealer()
        counted = _trainers.caller_counts_epochs()
        if counted:
            # Such a loader counts from 0 in a resumed job too, so only its steps are followed.
            step, self._loader_count = epoch - self._loader_count, epoch
            epoch = self.epoch + (0 if self._epoch_chosen else step)
        self._enter(epoch)
        self._epoch_chosen = not counted

    def __len__(self) -> int:
        """The samples of this rank in a whole epoch."""
        self._yield_to_dealer()
        if (epoch := _trainers.coming_epoch()) is not None and epoch > self.epoch:
            self._enter(epoch)
        return self._count(0)

    def __iter__(self) -> Iterator[int]:
        self._position = self._cursor.next_start
        self._about_to_start = True
        return self._iterate()

    def _iterate(self) -> Iterator[int]:
        # Loaders make iterators that they never use, so nothing is consumed before this point.
        self._about_to_start = False
        epoch, start = self._begin(0, 1)
        moves, count, step = self._moves, self._count(start), self.num_replicas
        for first in range(0, count, _CHUNK):
            for done, index in enumerate(self._indices(epoch, start, first, _CHUNK), first + 1):
                if moves == self._moves:
                    self._position = self._size if done == count else start + done * step
                yield index

    def track(self, loader: Iterable[_T]) -> Iterator[_T]:
        """Iterates a DataLoader, and keeps `state_dict` at the last batch that it has given.

        Without this or a StatefulDataLoader, the state also counts what workers have fetched ahead.
        The loader may be wrapped. Where that hides the position, this raises ValueError.
        """
        tracker = PositionTracker(self, loader)
        self._tracked = tracker.position
        moves = None  # The loader may set the epoch as it starts.
        try:
            batches = iter(loader)
            for batch in batches:
                moves = self._moves if moves is None else moves
                if moves == self._moves:
                    tracker.step(batches)
                    self._tracked = tracker.position
                yield batch
            if moves in (None, self._moves) and self._tracked is not None:
                self._tracked = tracker.final_position
        except UntrackableError:
            self._move_to(self.epoch, tracker.position)  # The next pass gives the refused batch.
            raise
        finally:
            if moves in (None, self._moves):
                tracked, self._tracked = self._tracked, None
                self._position = self._cursor.current_start if tracked is None else tracked

    def state_dict(self) -> dict[str, Any]:
        """It is the same on all ranks that share a dataset, so one rank's is enough."""
        return self._state(self.epoch, self._position if self._tracked is None else self._tracked)

    def load_state_dict(self, state: Mapping[str, Any], strict: bool = True) -> None:
        """Takes its own state or a StatefulDataLoader's, from any number of ranks and workers."""
        epoch, position = self._read_state(state, strict)
        # A StatefulDataLoader loads its state late, when the program may have chosen a later epoch.
        if not (self._about_to_start and self.epoch > epoch):
            self._move_to(epoch, position)
            self._epoch_chosen = True

    # The rest is shared with PrefetchDataset and PositionTracker.

    def _state(self, epoch: int, position: int) -> dict[str, Any]:
        order = {"size": self._size, "seed": self.seed, "shuffle": self.shuffle}
        files = {} if self._files is None else {"files": self._files}
        return {_MARK: self._format, **order, **files, "epoch": epoch, "position": position}

    def _read_state(self, state: Mapping[str, Any], strict: bool = True) -> tuple[int, int]:
        states = list(_own_states(state))
        if not states:
            raise ValueError("this is not the state of a ResumableSampler")
        first = states[0]
        own = self._state(0, 0)
        if "mix" in first and "mix" not in own:
            raise ValueError("the state is that of a MixedSampler")
        if first[_MARK] > self._format:
            raise ValueError(f"the sampler's state has format {first[_MARK]}; upgrade KestrelFS")
        for key in ("seed", "shuffle"):
            if (saved := first.get(key)) != own[key]:
                raise ValueError(f"the state was saved with {key} {saved}, not {own[key]}")
        if strict and self.strict and (difference := _other_files(first, own)):
            raise ValueError(
                f"the state was saved {difference}. Use the files that it was saved for, or pass "
                "strict=False to the sampler or to load_state_dict: the rest of that epoch may "
                "then repeat or miss samples"
            )
        # Each worker of a PrefetchDataset counts the samples that it has given since `position`.
        given = sum(part.get("given", 0) * part.get("replicas", 0) for part in states)
        position = min(first["position"] + given, first["size"])
        return first["epoch"], position * self._size // max(first["size"], 1)

    def _move_to(self, epoch: int, position: int) -> None:
        self._cursor.move_to(epoch, position)
        self._position, self._tracked = position, None
        self._moves += 1

    def _enter(self, epoch: int) -> None:
        if epoch != self.epoch:
            self._move_to(epoch, 0)
        self._cursor.set_order_used(False)

    def _begin(self, worker: int, workers: int) -> tuple[int, int]:
        """The epoch and the start of a worker's pass."""
        self._yield_to_dealer()
        self._epoch_chosen = False
        return self._cursor.begin(worker, workers)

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
