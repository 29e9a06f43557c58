import collections
import json
import random

import pytest
from torch.utils.data import ConcatDataset, DataLoader

from kestrelfs.torch import FileDataset, MixedSampler, PrefetchDataset, ResumableSampler

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")

PARTS = [range(10), range(10, 110), range(110, 117)]


def epoch_of(sampler, epoch):
    sampler.set_epoch(epoch)
    return list(sampler)


def test_each_part_gets_its_share_and_repeats_only_when_used_up():
    sampler = MixedSampler(PARTS, [1, 2, 0], 60)
    seen = collections.Counter()
    for epoch in range(5):
        order = epoch_of(sampler, epoch)
        assert [sum(index in part for index in order) for part in PARTS] == [20, 40, 0]
        assert 3 < sum(index < 10 for index in order[:30]) < 17
        seen.update(order)
        assert max(seen[i] for i in PARTS[1]) - min(seen[i] for i in PARTS[1]) <= 1
    assert [{seen[index] for index in part} for part in PARTS] == [{10}, {2}, {0}]


def test_the_order_never_changes():
    """Saved states rely on it."""
    assert epoch_of(MixedSampler(PARTS, [0.5, 0.3, 0.2], 10, seed=3), 2) == [
        112,
        0,
        4,
        45,
        77,
        65,
        113,
        2,
        9,
        7,
    ]


@pytest.mark.parametrize("seed", range(20))
def test_it_resumes_exactly_on_other_ranks(seed):
    chance = random.Random(seed)
    weights, epoch = [0.1 + chance.random() for _ in PARTS], chance.randrange(9)

    def ranks(count):
        return [
            MixedSampler(PARTS, weights, 120, num_replicas=count, rank=rank, seed=seed)
            for rank in range(count)
        ]

    (whole,) = ranks(1)
    before, after = ranks(chance.randint(1, 4)), ranks(chance.choice([1, 2, 3, 4]))
    for sampler in before:
        sampler.set_epoch(epoch)
    running = list(map(iter, before))
    done = [next(rank) for _ in range(chance.randrange(9) * 12 // len(before)) for rank in running]
    for sampler in after:
        sampler.load_state_dict(json.loads(json.dumps(before[0].state_dict())))
    rest = [index for turn in zip(*after, strict=True) for index in turn]
    assert done + rest == epoch_of(whole, epoch)


def test_it_feeds_a_loader_and_a_prefetcher(fs):
    for name, part in zip("abc", PARTS, strict=True):
        fs.mkdir(f"/{name}")
        fs.write_many((f"/{name}/{number:03}", b"%d" % number) for number in part)
    mix = sum(FileDataset(fs, f"/{name}", int) for name in "abc")
    sampler = MixedSampler(mix, [1, 1, 1])
    order = list(sampler)
    for loader in (
        DataLoader(mix, 8, sampler=sampler, num_workers=2),
        DataLoader(PrefetchDataset(mix, sampler, 8), 8, num_workers=2),
    ):
        assert [number for batch in sampler.track(loader) for number in batch.tolist()] == order


def test_another_mix_refuses_the_state():
    sampler, plain = MixedSampler(PARTS, [1, 1, 1]), ResumableSampler(ConcatDataset(PARTS))
    for other, state, cause in [
        (MixedSampler(PARTS, [1, 1, 2]), sampler.state_dict(), "saved with mix"),
        (sampler, plain.state_dict(), "saved with mix None"),
        (plain, sampler.state_dict(), "of a MixedSampler"),
        (sampler, sampler.state_dict() | {"kestrelfs_sampler": 3}, "upgrade"),
    ]:
        with pytest.raises(ValueError, match=cause):
            other.load_state_dict(state)


@pytest.mark.parametrize(
    ("parts", "weights", "cause"),
    [
        (PARTS, [1, 1], "2 weights for 3 datasets"),
        (PARTS, [1, -1, 1], "not negative"),
        (PARTS, [1, float("nan"), 1], "finite"),
        (PARTS, [0, 0, 0], "not all 0"),
        (PARTS, [1, 1, 1e-9], "raise epoch_size"),
        ([range(3), range(0)], [1, 1], "dataset 1 is empty"),
    ],
)
def test_bad_weights_name_their_cause(parts, weights, cause):
    with pytest.raises(ValueError, match=cause):
        MixedSampler(parts, weights)
