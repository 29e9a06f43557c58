"""Programs that need a process of their own: with few descriptors, or without memfd_create."""

import copy
import os
import re
import resource
import signal
import sys

from torch.utils.data import DataLoader, get_worker_info

import kestrelfs

COUNT = 2100


def files_in_use():
    """The nameless files that this process maps, by device and inode."""
    # PyTorch's batches, and a connection's counters and window, hold no index.
    others = re.compile("/dev/shm|/dev/zero|kestrelfs-window")
    with open("/proc/self/maps") as maps:
        lines = [line for line in maps if "(deleted)" in line and not others.search(line)]
    return {tuple(line.split()[3:5]) for line in lines}


def describe(batch):
    assert get_worker_info() is not None
    return batch, files_in_use(), len(os.listdir("/proc/self/fd"))


def read(dataset, context, **options):
    loader = DataLoader(
        dataset, 512, num_workers=1, multiprocessing_context=context, collate_fn=describe, **options
    )
    items = []
    for batch, files, descriptors in loader:
        assert files
        assert files <= files_in_use()  # The worker has copied nothing.
        assert descriptors < 150
        items += batch
    return items


def many(fs):
    from kestrelfs.torch import FileDataset, ResumableSampler

    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
    datasets = [FileDataset(fs, f"/{n % 4}", transform=int) for n in range(COUNT)]
    for number, dataset in enumerate(datasets):
        if number % 3 == 1:
            dataset = datasets[number] = copy.deepcopy(dataset)
        if number % 3 == 2:
            dataset.fs = fs.as_user(0, 0)
        dataset.sampler = ResumableSampler(dataset)
    firsts = range(0, 16 * COUNT, 16)
    for context in ("fork", "spawn", "forkserver"):
        assert read(sum(datasets), context, sampler=firsts) == [n % 64 for n in firsts]


def without(fs, lacking):
    vars(os).pop("memfd_create", None)  # As in conda's Python.
    from kestrelfs.torch import FileDataset, PrefetchDataset, ResumableSampler, _shared

    if lacking == "system":
        _shared._memory_file = lambda: None
    dataset = FileDataset(fs, "/0", transform=int)
    sampler = ResumableSampler(dataset)
    sampler.set_epoch(1)
    assert read(PrefetchDataset(dataset, sampler), "spawn") == list(sampler)
    os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    globals()[sys.argv[2]](kestrelfs.connect(sys.argv[1]), *sys.argv[3:])
