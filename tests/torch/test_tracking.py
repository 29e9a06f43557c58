"""`track` through wrappers: the true position, or a refusal."""

import itertools
import random

import pytest
from torch.utils.data import BatchSampler, DataLoader, IterableDataset
from torchdata.stateful_dataloader import StatefulDataLoader
from tqdm import tqdm

from kestrelfs.torch import FileDataset, PrefetchDataset, ResumableSampler

SIZE = 103

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")


class Relay:
    def __init__(self, loader):
        self.loader = loader

    def __iter__(self):
        yield from self.loader


class Lookahead(Relay):
    """As the loaders that copy the next batch to a GPU."""

    def __iter__(self):
        batches = iter(self.loader)
        held = next(batches)
        for batch in batches:
            yield held
            held = batch
        yield held


class LookaheadLoader(Lookahead):
    def __getattr__(self, name):
        return getattr(self.loader, name)

    def __len__(self):
        return len(self.loader)


class Reversed(BatchSampler):
    def __iter__(self):
        return (batch[::-1] for batch in super().__iter__())


class Bucketed(BatchSampler):
    def __iter__(self):
        return iter(BatchSampler(sorted(self.sampler), self.batch_size, self.drop_last))


FAITHFUL = {
    "tqdm": tqdm,
    "enumerate": enumerate,
    "iter": iter,
    "nested": lambda loader: tqdm(enumerate(tqdm(loader, disable=True))),
    "islice": lambda loader: itertools.islice(loader, 1000),
    "chain": itertools.chain,
    "zip": lambda loader: zip(DataLoader(range(1000), 3), loader, strict=False),
    "map": lambda loader: map(len, loader),
    "generator": lambda loader: (batch for batch in loader),
    "class": Relay,
    "lookahead loader": LookaheadLoader,
}
UNFAITHFUL = {
    "skipping": lambda loader: tqdm(itertools.islice(loader, 2, None), total=len(loader)),
    "pairs": lambda loader: zip(*[iter(loader)] * 2, strict=False),
    "lookahead": Lookahead,
    "list": list,
    "another sampler": lambda loader: DataLoader(range(SIZE), 8),
}


def positions(sampler, loader):
    return [sampler.state_dict()["position"] for _ in sampler.track(loader)]


def resumed_at(position, **options):
    sampler = ResumableSampler(range(SIZE), **options)
    sampler.load_state_dict(sampler.state_dict() | {"position": position})
    return sampler


@pytest.mark.parametrize("name", FAITHFUL)
@pytest.mark.parametrize(("iterable", "workers"), [(False, 0), (False, 2), (True, 0), (True, 2)])
def test_a_wrapper_keeps_the_true_position(fs, name, iterable, workers):
    fs.write_many((f"/{number:03}", b"%d" % number) for number in range(SIZE))
    dataset = FileDataset(fs, "/", transform=int)
    sampler = resumed_at(10)
    loader = DataLoader(
        PrefetchDataset(dataset, sampler, 8) if iterable else dataset,
        8,
        sampler=None if iterable else sampler,
        num_workers=workers,
        persistent_workers=workers > 0,
    )
    for start in (10, 0):
        assert positions(sampler, FAITHFUL[name](loader)) == [*range(start + 8, SIZE, 8), SIZE]


@pytest.mark.parametrize("name", UNFAITHFUL)
@pytest.mark.parametrize("workers", [0, 2])
def test_a_wrapper_that_hides_the_position_is_refused(name, workers):
    sampler = resumed_at(0)
    loader = DataLoader(range(SIZE), 8, sampler=sampler, num_workers=workers)
    with pytest.raises(ValueError, match="cannot track the position"):
        next(sampler.track(UNFAITHFUL[name](loader)))
    assert positions(sampler, loader)[0] == 8


def test_a_refusal_in_mid_epoch_loses_nothing():
    sampler = resumed_at(7, shuffle=False)
    loader = DataLoader(range(SIZE), 8, sampler=sampler)
    with pytest.raises(ValueError, match="has taken 4 batches but given 3"):
        positions(sampler, (batch for batch in loader if batch[0] != 23))
    assert sampler.state_dict()["position"] == next(iter(sampler)) == 23


def test_any_batching_gives_the_position_of_the_samples_seen():
    generator = random.Random(5)
    for _ in range(300):
        start, size = generator.randrange(SIZE), generator.randint(1, 9)
        ranks, drop_last = generator.randint(1, 3), generator.random() < 0.5
        sampler = resumed_at(start, num_replicas=ranks, rank=0)
        batches = generator.choice([BatchSampler, Reversed])(sampler, size, drop_last)
        loader = generator.choice(
            [
                DataLoader(range(SIZE), size, sampler=sampler, drop_last=drop_last),
                DataLoader(range(SIZE), batch_sampler=batches),
                DataLoader(Echo(), None, sampler=batches),
                DataLoader(range(SIZE), None, sampler=sampler, collate_fn=lambda item: [item]),
                batches,
            ]
        )
        steps, seen, taken = generator.randint(1, 30), 0, 0
        for batch in sampler.track(
            itertools.islice(loader, steps) if loader is not batches else loader
        ):
            seen, taken = seen + len(batch), taken + 1
            assert sampler.state_dict()["position"] == min(SIZE, start + seen * ranks)
        if 0 < taken < steps:
            assert sampler.state_dict()["position"] == SIZE


class Echo:
    def __getitem__(self, indices):
        return indices


@pytest.mark.parametrize("workers", [0, 2])
def test_an_iterator_can_be_tracked_in_stages(workers):
    sampler = resumed_at(3)
    batches = iter(DataLoader(range(SIZE), 8, sampler=sampler, num_workers=workers))
    next(batches)
    for expected in ([19, 27], [35, 43]):
        assert positions(sampler, itertools.islice(batches, 2)) == expected
        assert sampler.state_dict()["position"] == expected[-1]


@pytest.mark.parametrize("workers", [0, 2])
def test_batch_samplers_of_ones_own(workers):
    sampler = resumed_at(0)
    loader = DataLoader(range(SIZE), batch_sampler=Reversed(sampler, 8, True), num_workers=workers)
    assert positions(sampler, loader) == list(range(8, SIZE, 8))
    loader = DataLoader(range(SIZE), batch_sampler=Bucketed(sampler, 8, True), num_workers=workers)
    with pytest.raises(ValueError, match="Bucketed is not seen to keep"):
        positions(sampler, loader)


def test_loaders_that_cannot_be_counted_are_refused():
    sampler = resumed_at(0)
    loader = DataLoader(range(SIZE), 8, sampler=sampler, num_workers=2, in_order=False)
    with pytest.raises(ValueError, match="in_order"):
        positions(sampler, loader)
    loader = StatefulDataLoader(range(SIZE), 8, sampler=sampler)
    next(iter(loader))
    loader.load_state_dict(loader.state_dict())
    with pytest.raises(ValueError, match="leave track out"):
        positions(sampler, loader)


class Lengths(IterableDataset):
    def __init__(self, samples):
        self.samples = samples

    def __iter__(self):
        return (len(sample) for sample in self.samples)


def test_a_dataset_of_the_users_in_workers_is_counted_with_a_warning(fs):
    fs.write_many((f"/{number}", b"x") for number in range(SIZE))
    sampler = resumed_at(0)
    samples = Lengths(PrefetchDataset(FileDataset(fs, "/"), sampler, 8))
    with pytest.warns(UserWarning, match="cannot see what the Lengths does"):
        seen = positions(sampler, DataLoader(samples, 8, num_workers=2))
    assert seen[:3] == [8, 16, 24]


def test_a_pass_that_is_left_behind_does_not_move_the_next_epoch():
    sampler = resumed_at(0)
    for batches in (sampler.track(DataLoader(range(SIZE), 8, sampler=sampler)), iter(sampler)):
        next(batches)
        sampler.set_epoch(sampler.epoch + 1)
        assert sampler.state_dict()["position"] == 0
        list(batches)
        assert sampler.state_dict()["position"] == 0
