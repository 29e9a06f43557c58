"""A sampler that mixes datasets by weight.

An epoch has a fixed number of slots for each dataset, which ResumableSampler's order shuffles. A
dataset's slots, over all epochs, are one endless run of shuffled passes through it. So any position
of any epoch is worked out alone, and the state is still an epoch and a position.
"""

import bisect
import itertools
import math
import operator
from collections.abc import Sequence, Sized
from fractions import Fraction
from typing import Any

from torch.utils.data import ConcatDataset, Dataset

from kestrelfs import _native
from kestrelfs.torch._identity import files_digest
from kestrelfs.torch._sampler import ResumableSampler

_SEED_STEP = 0x9E3779B97F4A7C15  # Keeps the parts' seeds apart from those that people choose.


def _flattened(dataset: Any) -> list[Any]:
    if not isinstance(dataset, ConcatDataset):
        return [dataset]
    return [leaf for part in dataset.datasets for leaf in _flattened(part)]


def _apportion(total: int, weights: Sequence[float]) -> list[int]:
    """Whole shares that add up, by the largest remainders."""
    exact = [Fraction(weight) for weight in weights]
    whole = sum(exact)
    quotas = [total * weight / whole for weight in exact]
    shares = [math.floor(quota) for quota in quotas]
    by_remainder = sorted(range(len(shares)), key=lambda at: shares[at] - quotas[at])
    for at in by_remainder[: total - sum(shares)]:
        shares[at] += 1
    return shares


class MixedSampler(ResumableSampler):
    """Gives each part of `dataset` its share of an epoch, in proportion to its weight.

    `dataset` is a sum, a ConcatDataset or a list, and the attribute `dataset` its ConcatDataset.
    An epoch has `epoch_size` samples over all ranks: by default, as many as the parts have. After
    any whole epoch, the samples of a part have been dealt equally often, give or take one.
    """

    _format = 2

    def __init__(
        self,
        dataset: Dataset[Any] | Sequence[Any],
        weights: Sequence[float],
        epoch_size: int | None = None,
        *,
        num_replicas: int | None = None,
        rank: int | None = None,
        seed: int = 0,
        drop_last: bool = False,
        strict: bool = True,
    ) -> None:
        if isinstance(dataset, ConcatDataset):
            joined = dataset
        else:
            joined = ConcatDataset([dataset] if isinstance(dataset, Dataset) else dataset)
        weights = [float(weight) for weight in weights]
        parts: list[Sized] = [*joined.datasets]  # type: ignore[list-item]
        if len(parts) != len(weights):
            parts = _flattened(joined)  # As a + b + c nests.
        if len(parts) != len(weights):
            raise ValueError(f"there are {len(weights)} weights for {len(parts)} datasets")
        if not all(0 <= weight < math.inf for weight in weights) or not any(weights):
            raise ValueError(f"weights must be finite, not negative, and not all 0: {weights}")
        size = len(joined) if epoch_size is None else operator.index(epoch_size)
        if size < 1:
            raise ValueError("an epoch needs at least one sample")
        self._sizes, self._shares = [len(part) for part in parts], _apportion(size, weights)
        for number, weight in enumerate(weights):
            if weight and not self._sizes[number]:
                raise ValueError(f"dataset {number} is empty, but has the weight {weight}")
            if weight and not self._shares[number]:
                raise ValueError(f"dataset {number} gets none of {size} samples; raise epoch_size")
        super().__init__(range(size), num_replicas, rank, True, seed, drop_last, strict=strict)
        self.dataset = joined
        self._files = files_digest(joined)

    def _state(self, epoch: int, position: int) -> dict[str, Any]:
        mix = {"sizes": list(self._sizes), "shares": list(self._shares)}
        return super()._state(epoch, position) | {"mix": mix}

    def _indices(self, epoch: int, start: int, first: int, count: int) -> Sequence[int]:
        first_slots = list(itertools.accumulate(self._shares, initial=0))
        offsets = list(itertools.accumulate(self._sizes, initial=0))
        indices = []
        for slot in super()._indices(epoch, start, first, count):
            part = bisect.bisect_right(first_slots, slot) - 1
            size = self._sizes[part]
            turn, index = divmod(epoch * self._shares[part] + slot - first_slots[part], size)
            seed = (self.seed + (part + 1) * _SEED_STEP) % 2**64
            (index,) = _native.shuffled(size, seed, turn % 2**64, index, 1, 1)
            indices.append(offsets[part] + index)
        return indices
