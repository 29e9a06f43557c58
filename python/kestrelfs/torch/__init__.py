"""PyTorch datasets, a sampler that resumes, and checkpoints that stream."""

try:
    import PIL  # noqa: F401
    import torch  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"kestrelfs.torch needs PyTorch and Pillow, and {error.name} is missing; "
        "run 'pip install torch pillow'",
        name=error.name,
    ) from error

from kestrelfs.torch._base import BatchedDataset
from kestrelfs.torch._concat import extend_concat_dataset as _extend_concat_dataset
from kestrelfs.torch._files import FileDataset
from kestrelfs.torch._folders import IMG_EXTENSIONS, DatasetFolder, ImageFolder
from kestrelfs.torch._mixing import MixedSampler
from kestrelfs.torch._prefetch import PrefetchDataset
from kestrelfs.torch._safetensors import load_safetensors, save_safetensors
from kestrelfs.torch._sampler import ResumableSampler
from kestrelfs.torch._samples import SampleDataset
from kestrelfs.torch._saved_index import StaleIndexWarning

_extend_concat_dataset()

__all__ = [
    "IMG_EXTENSIONS",
    "BatchedDataset",
    "DatasetFolder",
    "FileDataset",
    "ImageFolder",
    "MixedSampler",
    "PrefetchDataset",
    "ResumableSampler",
    "SampleDataset",
    "StaleIndexWarning",
    "load_safetensors",
    "save_safetensors",
]
