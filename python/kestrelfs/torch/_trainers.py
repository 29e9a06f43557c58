"""What a sampler must know of the job and the trainer around it.

- Accelerate, and with it Hugging Face's Trainer, deals out any loader's batches among the ranks.
- Its loaders and Fabric's set the epoch from a count of their own.
- Lightning's Trainer starts a resumed job's workers before it sets the epoch, and never sets a
  dataset's.

None of them asks the sampler or tells it, so the only sign is that they are among its callers.
tests/torch/test_trainers.py checks the names below against the real packages.
"""

import inspect
import os
import sys
from collections.abc import Callable, Collection
from types import FrameType
from typing import Any

import torch.distributed
from torch.utils.data import DataLoader

ACCELERATE = "accelerate.data_loader"
_PACKAGES = ("accelerate", "lightning", "lightning_fabric", "pytorch_lightning")
_DEALERS = (
    "BatchSamplerShard",
    "DataLoaderDispatcher",
    "IterableDatasetShard",
    "_DatasetSamplerWrapper",  # Lightning's, around a sampler that hides ours.
)
_COUNTERS = (
    "DataLoaderDispatcher.__iter__",
    "DataLoaderShard.__iter__",
    "_FabricDataLoader.__iter__",
)

Place = tuple[int, int]  # The number of ranks, and this process's rank.


def place_in_group() -> Place | None:
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_world_size(), torch.distributed.get_rank()
    return None


def place_in_environment() -> Place:
    return int(os.environ.get("WORLD_SIZE", "1")), int(os.environ.get("RANK", "0"))


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _runs(frame: FrameType, name: str) -> bool:
    """Python 3.10 does not say which class a frame's code is of, so this goes by its `self`."""
    class_name, _, method = name.partition(".")
    kind = frame.f_globals.get(class_name)
    return (
        isinstance(kind, type)
        and method in ("", frame.f_code.co_name)
        and issubclass(type(frame.f_locals.get("self")), kind)
    )


def _caller_among(names: Collection[str]) -> FrameType | None:
    """A calling method of a trainer that is named, or whose class is."""
    if not any(package in sys.modules for package in _PACKAGES):
        return None
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if _package_of(frame) in _PACKAGES and any(_runs(frame, name) for name in names):
            return frame
    return None


def calling_dealer() -> str | None:
    """The package that is calling, if it deals out among the ranks what it gets."""
    frame = _caller_among(_DEALERS)
    return None if frame is None else _package_of(frame)


def caller_counts_epochs() -> bool:
    """Whether the caller is a loader that starts a pass, and gives its own count as the epoch."""
    return _caller_among(_COUNTERS) is not None


def _fit_loop() -> Any:
    """Lightning's, if it is calling to measure its training loaders, just before it starts them."""
    frame = _caller_among(["_FitLoop.setup_data"])
    return None if frame is None else frame.f_locals["self"]


def coming_epoch() -> int | None:
    """The epoch for which the calling Lightning Trainer is about to start its loaders."""
    if (loop := _fit_loop()) is None:
        return None
    epochs, batches = loop.epoch_progress.current, loop.epoch_loop.batch_progress
    # After a checkpoint from the end of an epoch's last batch, it counts that epoch only later.
    uncounted = (
        batches.is_last_batch
        and batches.total.completed < batches.total.processed
        and epochs.processed < epochs.started
    )
    return int(epochs.processed + uncounted)


def subscribe_to_epochs(dataset: object, set_epoch: Callable[[int], None]) -> None:
    """Has the calling Lightning Trainer set an iterable dataset's epoch.

    It calls `set_epoch` on each loader's sampler, which for such a dataset is a placeholder.
    """
    combined = getattr(_fit_loop(), "_combined_loader", None)
    loaders: list[Any] = [] if combined is None else combined.flattened
    for loader in loaders:
        if isinstance(loader, DataLoader) and loader.dataset is dataset:
            vars(loader.sampler)["set_epoch"] = set_epoch


def lightning_is_loaded() -> bool:
    return "lightning" in sys.modules or "lightning_fabric" in sys.modules
