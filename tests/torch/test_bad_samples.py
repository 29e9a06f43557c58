import pytest
from torch.utils.data import DataLoader

from kestrelfs.torch import DatasetFolder, FileDataset, PrefetchDataset, ResumableSampler

pytestmark = [
    pytest.mark.filterwarnings("ignore:This DataLoader will create"),
    pytest.mark.filterwarnings("ignore:bad sample"),
]

MISSING, UNDECODABLE = [0, 1, 2, 3, 17], [9, 29]
BAD = sorted(MISSING + UNDECODABLE)
GOOD = [number for number in range(30) if number not in BAD]

pytestmark = pytest.mark.filterwarnings("ignore::kestrelfs.torch.StaleIndexWarning")


@pytest.fixture
def make(fs):
    fs.makedirs("/n/all")
    fs.write_many((f"/n/all/{number:02}", b"%d" % number) for number in range(30))
    FileDataset(fs, "/n", index="/files")
    DatasetFolder(fs, "/n", extensions="", index="/folder")
    fs.remove_many(f"/n/all/{number:02}" for number in MISSING)
    fs.write_many((f"/n/all/{number:02}", b"?") for number in UNDECODABLE)
    return lambda on_error, transform=int: FileDataset(
        fs, "/n", transform, index="/files", on_error=on_error
    )


def batches(dataset, **options):
    return [batch.tolist() for batch in DataLoader(dataset, 4, **options)]


def test_by_default_they_raise(make):
    with pytest.raises(FileNotFoundError, match="/n/all/00"):
        batches(make("raise"))
    with pytest.raises(ValueError, match="invalid literal"):
        make("raise").__getitems__([8, 9])
    with pytest.raises(ValueError, match="on_error must be"):
        make("ignore")


@pytest.mark.parametrize("context", [None, "fork", "spawn"])
def test_they_are_skipped_counted_and_named(make, context):
    dataset = make("skip")
    options = {"num_workers": 2, "multiprocessing_context": context} if context else {}
    first, *rest = batches(dataset, **options)
    assert first == [4]  # It would be empty.
    assert [number for batch in rest for number in batch] == GOOD
    assert dataset.error_count() == len(BAD)
    assert dataset.bad_samples() == {number: [f"/n/all/{number:02}"] for number in BAD}


def test_each_warns_once(make):
    dataset = make("skip")
    with pytest.warns(UserWarning, match="bad sample") as caught:
        batches(dataset + dataset)
    assert len(caught) == len(BAD)
    assert "/n/all/09" in str(caught[4].message)
    assert dataset.error_count() == 2 * len(BAD)


def test_skipping_keeps_the_batch_one_read(server, make):
    dataset = make("skip")
    before = server.counter("messages")
    assert dataset.__getitems__(range(30)) == GOOD
    assert server.counter("messages") - before == 4


def test_a_callable_replaces_or_skips(make):
    dataset = make(lambda index, error: -index if isinstance(error, ValueError) else None)
    assert dataset.__getitems__([8, 9, 17, 29]) == [8, -9, -29]
    assert [dataset[9], dataset[17], dataset[-30]] == [-9, 18, 4]
    assert list(dataset.bad_samples()) == [0, 9, 17, 29]
    with pytest.raises(IndexError):
        dataset[30]


def test_a_loader_of_ones_own_is_covered(fs, make):
    dataset = DatasetFolder(
        fs, "/n", lambda path: int(fs.read_bytes(path)), "", index="/folder", on_error="skip"
    )
    assert dataset.__getitems__([8, 9, 17]) == [(8, 0), (10, 0), (18, 0)]


@pytest.mark.parametrize("prefetch", [False, True])
def test_ranks_take_the_same_number_of_steps(make, prefetch):
    dataset, seen = make("skip"), set()
    for rank in range(3):
        sampler = ResumableSampler(dataset, 3, rank)
        if prefetch:
            loader = DataLoader(PrefetchDataset(dataset, sampler, 2), 2, num_workers=2)
        else:
            loader = DataLoader(dataset, 2, sampler=sampler, num_workers=2)
        positions = []
        for batch in sampler.track(loader):
            seen.update(batch.tolist())
            positions.append(sampler.state_dict()["position"])
        assert positions == [6, 12, 18, 24, 30]
    assert sorted(seen) == GOOD


def test_what_would_fail_every_sample_is_not_skipped(server, fs, make):
    with pytest.raises(RuntimeError, match=r"cannot skip sample 4.*ZeroDivisionError"):
        make("skip", lambda content: 1 / 0).__getitems__([4, 5])
    with pytest.raises(RuntimeError, match="1000 samples in a row"):
        make(lambda index, error: 0).__getitems__([0] * 1000)
    assert len(make(lambda index, error: 0).__getitems__([0, 4] * 1000)) == 2000
    dataset = make("skip")
    fs.chmod("/n/all/04", 0o600)
    dataset.fs = server.connect(token=server.token("--uid=7", "--gid=7"))
    with pytest.raises(PermissionError):
        dataset[4]
    dataset.fs = server.connect(timeout=1)
    server.stop()
    with pytest.raises((TimeoutError, ConnectionError)):
        dataset.__getitems__([4, 5])
    assert dataset.error_count() == 0
