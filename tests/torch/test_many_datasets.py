"""Thousands of datasets in one process, and sums of datasets."""

import copy
import os
import pickle
import random
import signal
import subprocess
import sys

import pytest
import torch
from torch.utils.data import ConcatDataset, DataLoader, Subset, random_split

from kestrelfs.torch import FileDataset, PrefetchDataset, ResumableSampler, _shared
from tests.support.harness import REPOSITORY


@pytest.fixture
def parts(fs):
    """Four datasets of 16, whose items count from 0 to 63."""
    for part in range(4):
        fs.mkdir(f"/{part}")
    fs.write_many((f"/{n // 16}/{n:02}", b"%d" % n) for n in range(64))
    return [FileDataset(fs, f"/{part}", transform=int) for part in range(4)]


class Foreign(torch.utils.data.Dataset):
    def __len__(self):
        return 3

    def __getitem__(self, index):
        return [100, 101, 102][index]


def run_job(server, folder, *arguments):
    command = [sys.executable, REPOSITORY / "tests/torch/many_datasets_job.py", server.address]
    environment = os.environ | {"TMPDIR": str(folder)}
    return subprocess.run([*command, *arguments], env=environment, timeout=120, check=False)


def test_thousands_of_datasets_fit_in_1024_descriptors(server, parts, tmp_path):
    assert run_job(server, tmp_path, "many").returncode == 0


@pytest.mark.parametrize("lacking", ["python", "system"])
def test_no_memfd_create_is_needed_and_a_kill_leaves_nothing(server, parts, tmp_path, lacking):
    (folder := tmp_path / "temporary").mkdir()
    assert run_job(server, folder, "without", lacking).returncode == -signal.SIGKILL
    assert [path for path in folder.rglob("*") if path.is_file()] == []


def segments():
    with open("/proc/self/maps") as maps:
        return {line.split()[4] for line in maps if "memfd:kestrelfs" in line}


def test_blocks_never_overlap_and_their_segments_go_with_them():
    generator = random.Random(2)
    before, blocks = segments(), {}
    for step in range(3000):
        size = generator.choice([0, 1, 100, 5000, 70_000])
        block = blocks[generator.randrange(500)] = _shared.SharedMemory(size)
        assert block.view == bytes(size)
        block.view[:] = bytes([1 + step % 255]) * size
    assert all(len(set(block.view[::61])) <= 1 for block in blocks.values())
    assert len(segments() - before) < 32
    del block, blocks
    assert segments() <= before


def test_a_forked_child_and_its_parent_get_different_blocks():
    kept = _shared.SharedMemory(8)
    if (pid := os.fork()) == 0:
        kept.view[0] = _shared.SharedMemory(8).view[0] = 1
        os._exit(0)
    os.waitpid(pid, 0)
    assert (kept.view[0], _shared.SharedMemory(8).view[0]) == (1, 0)


def test_a_deep_copy_of_a_connection_closes_by_itself(fs, parts):
    other = copy.deepcopy(parts[0])
    other.fs.close()
    assert parts[0][1] == copy.deepcopy(other)[1] == 1


def test_sums_are_read_in_batches(server, parts):
    a, b, c, d = parts
    halves = random_split(a + b + c + d, [32, 32], torch.Generator().manual_seed(1))
    for name, dataset in {
        "pair": a + b,
        "sum": sum(parts),
        "nested": (a + b) + (c + d),
        "subset": Subset(a + b, torch.arange(31, -1, -1)),
        "split": halves[0],
        "sum of subsets": halves[0] + halves[1],
        "foreign on the right": a + b + Foreign(),
        "foreign on the left": Foreign() + a + b,
        "list on the left": [100, 101] + a,  # noqa: RUF005
        "torch's": ConcatDataset(parts),
        "pickled": pickle.loads(pickle.dumps(a + b)),
    }.items():
        expected = [dataset[index] for index in range(len(dataset))]
        before = server.counter("messages")
        (batch,) = DataLoader(dataset, 100)
        assert server.counter("messages") - before <= 4, name  # One for each MNode.
        assert batch.tolist() == expected, name
    assert isinstance(a + b, ConcatDataset)
    assert (a + b).datasets == [a, b]


def test_any_tree_of_sums_gives_a_batch_what_it_gives_one_by_one(server, parts):
    generator = random.Random(4)
    with server.connect() as other:
        pool = [*parts, Foreign(), FileDataset(other, "/2", transform=len), Subset(parts[0], [])]
        for _ in range(40):
            dataset = generator.choice(parts) + generator.choice(pool)
            dataset = generator.choice(pool) + dataset if generator.random() < 0.5 else dataset
            indices = generator.choices(range(-len(dataset), len(dataset)), k=12)
            assert dataset.__getitems__(indices) == [dataset[index] for index in indices]
            pool.append(generator.choice([dataset, Subset(dataset, indices)]))
        with pytest.raises(IndexError):
            dataset.__getitems__([len(dataset)])
        with pytest.raises(TypeError, match="same `fs`"):
            PrefetchDataset(parts[0] + pool[5], ResumableSampler(range(32)))


def test_overrides_and_other_datasets_are_left_alone(fs, parts):
    class Negated(FileDataset):
        def __getitem__(self, index):
            return -super().__getitem__(index)

    class Doubled(ConcatDataset):
        def __getitem__(self, index):
            return 2 * super().__getitem__(index)

    class Forwarding:
        def __getattr__(self, name):
            return getattr(parts[0] + parts[1], name)

        def __getitem__(self, index):
            return 7

    def second(dataset):
        return next(iter(DataLoader(dataset, sampler=[1]))).item()

    assert second(Negated(fs, "/0", transform=int) + parts[1]) == -1
    assert second(Doubled(parts)) == second(Doubled(parts) + parts[0]) == 2
    assert second(Forwarding()) == 7
    assert not hasattr(Foreign() + Foreign(), "__getitems__")


def test_a_sum_can_be_prefetched(parts):
    dataset = parts[0] + Subset(parts[3], [0, 1])
    sampler = ResumableSampler(dataset)
    assert list(PrefetchDataset(dataset, sampler)) == [dataset[index] for index in sampler]
    with pytest.raises(TypeError, match=r"kestrelfs\.torch"):
        PrefetchDataset(dataset + Foreign(), sampler)
