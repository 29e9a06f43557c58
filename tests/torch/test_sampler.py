import collections
import itertools
import json
import multiprocessing
import pickle
import random
import subprocess
import sys
import threading
import tracemalloc
import warnings

import pytest
from torch.utils.data import DataLoader, DistributedSampler, Subset
from torchdata.stateful_dataloader import StatefulDataLoader

from kestrelfs.torch import FileDataset, PrefetchDataset, ResumableSampler
from tests.support.harness import REPOSITORY, eventually

SIZE = 103
BATCH = 4

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")


@pytest.fixture
def numbers(fs):
    fs.mkdir("/n")
    fs.write_many((f"/n/{number:03}", b"%d" % number) for number in range(SIZE))
    return FileDataset(fs, "/n", transform=int)


def order_of(size, epoch=0, **options):
    sampler = ResumableSampler(range(size), **options)
    sampler.set_epoch(epoch)
    return list(sampler)


def flat(batches):
    return [number for batch in batches for number in batch.tolist()]


def make_loader(kind, dataset, workers, iterable, place=(1, 0), **options):
    sampler = ResumableSampler(dataset, *place)
    if iterable:
        dataset = PrefetchDataset(dataset, sampler, BATCH)
    chosen = None if iterable else sampler
    return sampler, kind(dataset, BATCH, sampler=chosen, num_workers=workers, **options)


def test_an_order_is_a_fixed_and_fair_permutation():
    for size in [*range(70), 4096, 4097, 10_000]:
        assert sorted(order_of(size)) == list(range(size))
    assert order_of(10, epoch=2, seed=1) == [
        5,
        9,
        1,
        7,
        8,
        3,
        2,
        6,
        4,
        0,
    ]  # Saved states rely on it.
    counts = collections.Counter(tuple(order_of(4, epoch)) for epoch in range(4800))
    assert len(counts) == 24
    assert 150 < min(counts.values()) <= max(counts.values()) < 250
    assert next(iter(ResumableSampler(range(10**12)))) < 10**12


def test_any_ranks_resume_exactly_where_any_others_stopped():
    generator = random.Random(1)
    for _ in range(300):
        size = generator.randrange(60)
        options = {"shuffle": generator.random() < 0.8, "drop_last": generator.random() < 0.5}
        state, seen = None, []
        for steps in (generator.randrange(8), generator.randrange(8), None):
            ranks = generator.randint(1, 5)
            samplers = [ResumableSampler(range(size), ranks, r, **options) for r in range(ranks)]
            for sampler in samplers:
                if state:
                    sampler.load_state_dict(state)
                sampler.set_epoch(3)
            taken = [list(itertools.islice(sampler, steps)) for sampler in samplers]
            seen += itertools.chain(*zip(*taken, strict=True))
            state = json.loads(json.dumps(samplers[0].state_dict()))
            assert all(sampler.state_dict() == state for sampler in samplers)
        assert seen == (order_of(size, 3, shuffle=options["shuffle"]) * 6)[: len(seen)]
        assert (
            size - 5 < len(seen) <= size if options["drop_last"] else size <= len(seen) < size + 5
        )


def test_a_state_of_another_order_is_refused():
    state = ResumableSampler(range(5)).state_dict()
    for other, cause in [
        ({"seed": 1}, "seed"),
        ({"size": 6}, "size"),
        ({"kestrelfs_sampler": 2}, "upgrade"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ResumableSampler(range(5)).load_state_dict(state | other)


@pytest.mark.parametrize("iterable", [False, True])
@pytest.mark.parametrize(("before", "after"), [(0, 2), (3, 0), (2, 3)])
def test_track_resumes_with_other_workers(numbers, iterable, before, after):
    sampler, loader = make_loader(DataLoader, numbers, before, iterable)
    sampler.set_epoch(1)
    seen = flat(itertools.islice(sampler.track(loader), 5))
    state = sampler.state_dict()
    sampler, loader = make_loader(
        DataLoader, numbers, after, iterable, persistent_workers=after == 2
    )
    sampler.load_state_dict(state)
    assert seen + flat(sampler.track(loader)) == order_of(SIZE, 1)
    assert flat(loader) == order_of(SIZE, 1)
    sampler.set_epoch(2)
    assert flat(loader) == order_of(SIZE, 2)


@pytest.mark.parametrize("iterable", [False, True])
@pytest.mark.parametrize("workers", [0, 2])
def test_stateful_data_loader(numbers, iterable, workers):
    sampler, loader = make_loader(StatefulDataLoader, numbers, workers, iterable)
    sampler.set_epoch(1)
    seen = flat(itertools.islice(loader, 5))
    state = loader.state_dict()

    sampler, loader = make_loader(StatefulDataLoader, numbers, workers, iterable)
    loader.load_state_dict(state)
    assert seen + flat(loader) == order_of(SIZE, 1)
    finished = loader.state_dict()

    sampler, loader = make_loader(StatefulDataLoader, numbers, workers, iterable)
    loader.load_state_dict(finished)
    sampler.set_epoch(2)
    assert flat(loader) == order_of(SIZE, 2)

    # The loader itself insists on its workers, so the state goes to the sampler.
    sampler, loader = make_loader(StatefulDataLoader, numbers, 3, iterable, place=(2, 1))
    sampler.load_state_dict(state)
    assert flat(loader) == (order_of(SIZE, 1) * 2)[len(seen) + 1 : SIZE + 1 : 2]


def test_spawned_workers_follow_the_epoch(numbers):
    options = {"multiprocessing_context": "spawn", "persistent_workers": True}
    sampler, loader = make_loader(DataLoader, Subset(numbers, range(50, 70)), 2, True, **options)
    for epoch in range(2):
        sampler.set_epoch(epoch)
        assert flat(loader) == [50 + index for index in order_of(20, epoch)]


@pytest.mark.parametrize(("workers", "persistent"), [(0, False), (2, False), (2, True)])
def test_a_prefetch_dataset_takes_the_epoch(numbers, workers, persistent):
    sampler, loader = make_loader(DataLoader, numbers, workers, True, persistent_workers=persistent)
    for epoch in (1, 2, 0):
        loader.dataset.set_epoch(epoch)
        assert loader.dataset.epoch == sampler.epoch == epoch
        assert flat(loader) == order_of(SIZE, epoch)


def test_a_chain_passes_the_epoch_on(numbers):
    a, b, c = (PrefetchDataset(numbers, ResumableSampler(numbers)) for _ in range(3))
    chain = a + b + c
    chain.set_epoch(4)
    assert list(chain) == order_of(SIZE, 4) * 3


def test_workers_agree_on_an_epoch_that_changes_while_they_start(numbers):
    changed = multiprocessing.Event()
    sampler, loader = make_loader(
        DataLoader, numbers, 2, True, worker_init_fn=lambda worker: worker and changed.wait(60)
    )
    batches = iter(loader)
    sampler.set_epoch(1)
    changed.set()
    assert flat(batches) == order_of(SIZE, 0)


def test_an_order_that_repeats_under_lightning_is_reported(numbers, monkeypatch):
    monkeypatch.setitem(sys.modules, "lightning", sys)
    dataset = PrefetchDataset(numbers, ResumableSampler(numbers))
    with warnings.catch_warnings(action="error"):
        for _ in range(2):
            dataset.set_epoch(0)
            list(dataset)
    with pytest.warns(UserWarning, match="repeats the order of epoch 0"):
        list(dataset)


def test_it_has_the_attributes_of_a_distributed_sampler():
    dataset = list(range(11))
    for drop_last in (False, True):
        theirs = DistributedSampler(dataset, 3, 1, drop_last=drop_last)
        ours = ResumableSampler(dataset, 3, 1, drop_last=drop_last)
        assert isinstance(ours, DistributedSampler)
        assert {name: getattr(ours, name) for name in vars(theirs)} == vars(theirs)
    ours.epoch, ours.rank, ours.num_replicas = 2, 0, 1
    ours.dataset = lambda: "A pickle leaves it out."
    assert list(pickle.loads(pickle.dumps(ours))) == order_of(11, 2)


def test_what_the_first_release_saved_still_loads():
    folder = REPOSITORY / "tests/formats/samplers"
    saved = json.loads((folder / "1.json").read_text())
    sampler = ResumableSampler(range(20), 2, 1, seed=7)
    sampler.load_state_dict(saved["state"])
    for loaded in (sampler, pickle.loads((folder / "1.pickle").read_bytes())):
        assert loaded.state_dict() == saved["state"]
        assert list(loaded) == saved["rest"]


def test_prefetch_keeps_its_budget_and_reports_errors_in_place(fs):
    fs.mkdir("/big")
    sizes = [10] * 300 + [1 << 20] * 60
    fs.write_many((f"/big/{number:03}", bytes(size)) for number, size in enumerate(sizes))
    files = FileDataset(fs, "/big", transform=len)
    dataset = PrefetchDataset(files, ResumableSampler(files, shuffle=False), memory_budget=12 << 20)
    tracemalloc.start()
    assert list(dataset) == sizes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 14 << 20

    fs.remove("/big/005")
    items = iter(dataset)
    assert list(itertools.islice(items, 5)) == [10] * 5
    with pytest.raises(FileNotFoundError, match="/big/005"):
        next(items)
    eventually(lambda: all("prefetch" not in thread.name for thread in threading.enumerate()))


def test_two_ddp_processes_train_and_three_resume(server, fs, numbers, tmp_path):
    def run_job(ranks, steps):
        script = REPOSITORY / "tests/torch/ddp_job.py"
        arguments = [server.address, f"file://{tmp_path}/meeting-{ranks}", str(ranks), str(steps)]
        jobs = [
            subprocess.Popen(
                [sys.executable, script, *arguments, str(rank)], stdout=subprocess.PIPE
            )
            for rank in range(ranks)
        ]
        reports = [json.loads(job.communicate(timeout=200)[0].splitlines()[-1]) for job in jobs]
        assert len({json.dumps([report["start"], report["end"]]) for report in reports}) == 1
        turns = zip(*(report["seen"] for report in reports), strict=True)
        return reports[0], list(itertools.chain(*turns))

    first, seen = run_job(2, 5)
    second, rest = run_job(3, 1000)
    assert first["start"] != first["end"] == second["start"]
    assert seen + rest == order_of(SIZE)
