"""The base of the map-style datasets."""

import inspect
import operator
import warnings
from collections.abc import Callable, Sequence, Sized
from typing import Any, ClassVar, Literal, cast

from torch.utils.data import ConcatDataset, Dataset

from kestrelfs._source import Source
from kestrelfs.torch._bad_samples import MAX_IN_A_ROW, BadSamples, is_the_samples_fault
from kestrelfs.torch._batches import Skipped, stand_in, without_skipped
from kestrelfs.torch._concat import DatasetSum, add_to
from kestrelfs.torch._reading import Contents, Piece, as_pieces, read_samples

Transform = Callable[[Any], Any] | None
OnError = Literal["raise", "skip"] | Callable[[int, Exception], Any]


def apply(transform: Transform, value: Any) -> Any:
    return value if transform is None else transform(value)


def _ends_in(member: Any, parameters: tuple[str, ...]) -> bool:
    code = getattr(inspect.unwrap(member), "__code__", None)
    names = () if code is None else code.co_varnames[: code.co_argcount]
    return names[-len(parameters) :] == parameters


class BatchedDataset(Dataset[Any]):
    """A dataset from which a DataLoader fetches each batch with one read.

    A subclass defines `__len__`, `paths_for` and `decode`. It borrows `fs`, and never closes it.
    Each worker of a loader has a copy of the dataset.

    `on_error` is for a sample that is missing, damaged or cannot be decoded: "raise", "skip", or a
    callable that gets the index and the error, and returns an item to use instead, or None to skip.
    """

    fs: Source
    _error_policy: OnError = "raise"
    _error_record: BadSamples | None = None

    def __init__(self, fs: Source | None = None, *, on_error: OnError = "raise") -> None:
        if not callable(on_error) and on_error not in ("raise", "skip"):
            raise ValueError(f'on_error must be "raise", "skip" or a callable, not {on_error!r}')
        if fs is not None:
            self.fs = fs
        if on_error != "raise":
            self._error_policy, self._error_record = on_error, BadSamples()

    def paths_for(self, index: int) -> Sequence[Piece]:
        """The files, or `(path, offset, length)` ranges, of a sample.

        It must change nothing, since a `PrefetchDataset` calls it from another thread.
        """
        raise NotImplementedError(f"{type(self).__name__} needs paths_for(self, index)")

    def decode(self, index: int, contents: list[bytes]) -> Any:
        """Makes the item from the bytes of what `paths_for` has named, in the same order."""
        raise NotImplementedError(f"{type(self).__name__} needs decode(self, index, contents)")

    def files_digest(self) -> str | None:
        """A text that changes with the samples' paths or their order, for a sampler's state."""
        return None

    def error_count(self) -> int:
        """How often `on_error` has dealt with a sample, in this process and in its workers."""
        return 0 if self._error_record is None else self._error_record.count()

    def bad_samples(self) -> dict[int, Sequence[Piece]]:
        """The paths of the first 1,024 such samples, by index."""
        return (
            {}
            if self._error_record is None
            else {at: self._pieces(at) for at in self._error_record.indices()}
        )

    def __getitem__(self, index: int) -> Any:
        if hasattr(index, "__index__") and isinstance(self, Sized):
            size = len(self)
            if not -size <= index < size:
                raise IndexError(f"index {index} is out of range for {size} samples")
            index = operator.index(index) % size
        item = self._item_alone(index)
        return stand_in(self, index, item) if isinstance(item, Skipped) else item

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        if not self._reads_in_batches():
            return [self[index] for index in indices]
        contents = read_samples(self.fs._client, list(map(self._pieces, indices)))
        items = list(map(self._make_item, indices, contents))
        return items if self._error_record is None else without_skipped(self, indices, items)

    def __add__(self, other: Dataset[Any]) -> ConcatDataset[Any]:
        return DatasetSum(self, other)

    def __radd__(self, other: Any) -> Any:
        return add_to(other, self)

    # The rest is shared with sums and with PrefetchDataset.

    _paths_hook: ClassVar[Callable[..., Any]] = paths_for
    _decode_hook: ClassVar[Callable[..., Any]] = decode
    # Programs' subclasses of such a dataset may have a `decode` that means something else.
    _predates_hooks: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)

        def nearest(name: str, *parameters: str) -> Any:
            members = (vars(kind)[name] for kind in cls.__mro__ if name in vars(kind))
            return next(m for m in members if not cls._predates_hooks or _ends_in(m, parameters))

        cls._paths_hook = nearest("paths_for", "index")
        cls._decode_hook = nearest("decode", "index", "contents")

    def _reads_in_batches(self) -> bool:
        """A subclass's own `__getitem__` must not be bypassed."""
        return type(self).__getitem__ is BatchedDataset.__getitem__

    def _pieces(self, index: int) -> Sequence[Piece]:
        return as_pieces(self._paths_hook(index))

    def _forgives(self, error: Exception) -> bool:
        return self._error_record is not None and is_the_samples_fault(error)

    def _load_one(self, index: int) -> Any:
        """Without regard to `on_error`."""
        (contents,) = read_samples(self.fs._client, [self._pieces(index)])
        if isinstance(contents, OSError):
            raise contents
        return self._decode_hook(index, contents)

    # These three may give a Skipped.

    def _item_alone(self, index: int) -> Any:
        return self._make_item(index, *read_samples(self.fs._client, [self._pieces(index)]))

    def _make_item(self, index: int, contents: Contents) -> Any:
        if isinstance(contents, OSError):
            return self._recover(index, contents)
        try:
            item = self._decode_hook(index, contents)
        except Exception as error:
            return self._recover(index, error)
        if self._error_record is not None:
            self._error_record.in_a_row = 0
        return item

    def _recover(self, index: int, error: Exception) -> Any:
        if self._error_record is None or not is_the_samples_fault(error):
            raise error
        number = operator.index(index)
        if self._error_record.add(number if number >= 0 else number + len(cast(Sized, self))):
            warnings.warn(f"bad sample {number}, {self._pieces(index)}: {error!r}", stacklevel=2)
        if self._error_record.in_a_row >= MAX_IN_A_ROW:
            raise RuntimeError(f"{MAX_IN_A_ROW} samples in a row have failed: {error!r}") from error
        policy = self._error_policy
        item = policy(index, error) if callable(policy) else None
        return Skipped(error) if item is None else item
