"""Saved indexes and samplers' states, once the files are no longer those they were made for."""

import pickle
import random
import time
import warnings

import pytest
import torch
from torch.utils.data import ConcatDataset, Subset
from torchdata.stateful_dataloader import StatefulDataLoader

from kestrelfs.torch import (
    BatchedDataset,
    DatasetFolder,
    FileDataset,
    MixedSampler,
    PrefetchDataset,
    ResumableSampler,
    SampleDataset,
    StaleIndexWarning,
    _origins,
)


@pytest.fixture(autouse=True)
def tree(fs):
    for directory in ("/d/a/deep", "/d/a/empty", "/d/b", "/outside"):
        fs.makedirs(directory)
    fs.write_many({f"/d/{part}/{n}.x": b"1" for part in ("a", "a/deep", "b") for n in range(4)})
    fs.symlink("/outside", "/d/b/linked")


def doubts(make):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make()
    return [str(one.message) for one in caught if one.category is StaleIndexWarning]


class OwnFinder(DatasetFolder):
    def make_dataset(self, directory, *_):
        return [(f"{top}/{name}", 0) for top, _, names in self.fs.walk(directory) for name in names]


KINDS = {
    "files": lambda fs, index: FileDataset(fs, "/d", index=index),
    "glob": lambda fs, index: FileDataset(fs, "/d/*/**/*.x", index=index),
    "classes": lambda fs, index: DatasetFolder(fs, "d/", extensions=".x", index=index),
    "samples": lambda fs, index: SampleDataset(fs, "/d", index=index),
    "subclass": lambda fs, index: OwnFinder(fs, "/d", extensions=".x", index=index),
}


@pytest.mark.parametrize("kind", KINDS)
def test_an_index_warns_of_each_change_of_names_and_of_no_other(fs, kind, tmp_path):
    def hidden_rename():
        before = fs.stat("/d/a")
        fs.rename("/d/a/1.x", "/d/a/9.x")
        fs.utime("/d/a", ns=(before.st_atime_ns, before.st_mtime_ns))

    changes = [
        ("/d/a/deep/", lambda: fs.unlink("/d/a/deep/0.x")),
        ("/d/a/empty/", lambda: fs.write_bytes("/d/a/empty/new.x", b"")),
        ("/d/b/linked/", lambda: fs.write_bytes("/outside/new.x", b"")),
        ("/d/a/", hidden_rename),
        ("/d/b/", lambda: fs.rename("/d/b/0.x", "/gone")),
        ("/d/b/", lambda: (fs.unlink("/d/b/1.x"), fs.mkdir("/d/b/1.x"))),
        ("/d/b/dangling/", lambda: fs.mkdir("/later")),
    ]
    fs.symlink("/later", "/d/b/dangling")
    for number, (directory, change) in enumerate(changes):
        index = [f"/{number}", f"local:{tmp_path}/{number}", f"/d/{number}"][number % 3]
        KINDS[kind](fs, index)
        fs.chmod("/d/a", 0o755)
        fs.write_bytes("/d/a/2.x", b"other bytes")
        fs.write_bytes("/d/a/brief", b"")
        fs.unlink("/d/a/brief")
        assert doubts(lambda index=index: KINDS[kind](fs, index)) == []
        change()
        (doubt,) = doubts(lambda index=index: KINDS[kind](fs, index))
        assert f"{directory[1:]}' has changed" in doubt


def test_a_check_lists_nothing_that_is_untouched(fs, monkeypatch):
    monkeypatch.setattr(time, "time_ns", lambda: 2**62)  # No directory is recent.
    monkeypatch.setattr(type(fs), "scandir", None)
    FileDataset(fs, "/d", index="/index")
    assert doubts(lambda: FileDataset(fs, "/d", index="/index")) == []


def test_a_check_costs_the_same_for_many_directories(fs, server):
    for number in range(300):
        fs.mkdir(f"/d/a/empty/{number}")
    FileDataset(fs, "/d", index="/index")
    before = server.counter("ops")
    assert doubts(lambda: FileDataset(fs, "/d", index="/index")) == []
    assert server.counter("ops") - before < 30


def test_a_tree_that_was_swapped_for_one_of_the_same_names_is_looked_into(fs):
    fs.makedirs("/d/a/empty/inner")
    FileDataset(fs, "/d", index="/index")
    fs.rename("/d/a", "/former")
    fs.clone("/former", "/d/a")
    assert doubts(lambda: FileDataset(fs, "/d", index="/index")) == []
    fs.write_bytes("/d/a/empty/inner/new.x", b"")
    assert "/inner/' has changed" in doubts(lambda: FileDataset(fs, "/d", index="/index"))[0]


@pytest.mark.parametrize("kind", [FileDataset, SampleDataset])
def test_a_dataset_on_a_snapshot_stays_as_it_is(fs, kind):
    top = fs.snapshot("/d", "v1")
    first = kind(fs, top, index="/index")
    samples, (state, rest) = [first[n] for n in range(len(first))], midway(first)
    fs.rmtree("/d/a")
    fs.write_many({"/d/b/0.x": b"other", "/d/b/new.x": b""})
    assert doubts(lambda: kind(fs, top, index="/index")) == []
    for again in (kind(fs, top), kind(fs, top, index="/index")):
        assert [again[n] for n in range(len(again))] == samples
        sampler = ResumableSampler(again)
        sampler.load_state_dict(state)
        assert list(sampler) == rest

    fs.delete_snapshot("v1")
    fs.snapshot("/d", "v1")
    assert "has changed" in doubts(lambda: kind(fs, top, index="/index"))[0]


def test_a_change_during_the_listing_is_noticed(fs):
    def meddle(path):
        fs.write_bytes("/d/b/late.x", b"")
        return True

    DatasetFolder(fs, "/d", is_valid_file=meddle, index="/index")
    (doubt,) = doubts(lambda: DatasetFolder(fs, "/d", is_valid_file=meddle, index="/index"))
    assert "'/d/b/' has changed" in doubt


def test_a_subclass_that_lists_in_its_own_way(fs):
    class OneClass(DatasetFolder):
        def make_dataset(self, directory, *_):
            return [(path, 0) for path in self.fs.list_files(f"{directory}/a")]

    OneClass(fs, "/d", index="/index")
    fs.mkdir("/d/c")
    assert "'/d/' has changed" in doubts(lambda: OneClass(fs, "/d", index="/index"))[0]
    fs.symlink("/d", "/d/c/cycle")
    assert len(OwnFinder(fs, "/d", index="/own")) == 12
    assert "cannot be checked" in doubts(lambda: OwnFinder(fs, "/d", index="/own"))[0]


def test_a_glob_notices_a_directory_that_it_had_missed(fs):
    FileDataset(fs, "/d/*/deep/*.x", index="/index")
    assert doubts(lambda: FileDataset(fs, "/d/*/deep/*.x", index="/index")) == []
    fs.mkdir("/d/b/deep")
    assert len(doubts(lambda: FileDataset(fs, "/d/*/deep/*.x", index="/index"))) == 1


@pytest.mark.parametrize("place", ["root", "cluster", "local"])
def test_a_manifest_is_checked_by_its_bytes(fs, tmp_path, place):
    def write(text):
        fs.write_bytes("/d/m.txt", text)
        (tmp_path / "m.txt").write_bytes(text)

    def make():
        manifest = {"cluster": "/d/m.txt", "local": f"local:{tmp_path}/m.txt"}.get(place)
        FileDataset(fs, "/d" if manifest else "/d/m.txt", manifest=manifest, index="/index")

    for _ in range(2):
        write(b"a/0.x\n")
        assert doubts(make) == []
    write(b"a/1.x\n\n")
    (doubt,) = doubts(make)
    assert "m.txt' has changed" in doubt


def test_the_bounds_of_a_check(fs, monkeypatch):
    def make():
        FileDataset(fs, "/d", index="/index")

    make()
    monkeypatch.setattr(_origins, "MAX_READ_AGAIN", 1)
    fs.rename("/d/a/0.x", "/d/a/aside")
    fs.rename("/d/a/aside", "/d/a/0.x")
    assert doubts(make) == []
    fs.chmod("/d", 0o700)
    assert "over 1 directories have been touched" in doubts(make)[0]
    fs.unlink("/index")
    monkeypatch.setattr(_origins, "MAX_ORIGINS", 3)
    make()
    assert "cannot be checked" in doubts(make)[0]
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert doubts(make) == []


def midway(dataset, kind=ResumableSampler, **options):
    sampler = kind(dataset, **options)
    sampler.set_epoch(3)
    order = iter(sampler)
    for _ in range(len(sampler) // 2):
        next(order)
    return sampler.state_dict(), list(order)


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_is_refused_on_other_files(fs, kind):
    state, rest = midway(KINDS[kind](fs, "/index"))
    fs.rename("/d/b/0.x", "/d/b/00.x")
    with pytest.warns(StaleIndexWarning):
        same = pickle.loads(pickle.dumps(ResumableSampler(KINDS[kind](fs, "/index"))))
    same.load_state_dict(state)
    assert list(same) == rest

    other = ResumableSampler(KINDS[kind](fs, None))
    with pytest.raises(ValueError, match=r"saved for other files.*strict=False"):
        other.load_state_dict(state)
    assert other.state_dict()["epoch"] == 0
    other.load_state_dict(state, strict=False)
    assert list(other) == rest


def test_going_on_with_more_files_keeps_the_share_that_is_done(fs):
    state, _ = midway(FileDataset(fs, "/d/a"))
    with pytest.raises(ValueError, match="size 8, not 12, and so for other files"):
        ResumableSampler(FileDataset(fs, "/d")).load_state_dict(state)
    sampler = ResumableSampler(FileDataset(fs, "/d"), strict=False)
    sampler.load_state_dict(state)
    assert (sampler.epoch, len(list(sampler))) == (3, 6)
    with pytest.raises(ValueError, match="seed"):
        ResumableSampler(range(8), seed=1).load_state_dict(state, strict=False)


class Versioned(BatchedDataset):
    def __init__(self, version):
        self.version = version

    def __len__(self):
        return 4

    def files_digest(self):
        return self.version


def test_what_counts_as_the_same_files(fs):
    def files(dataset):
        return ResumableSampler(dataset).state_dict().get("files")

    a, b = FileDataset(fs, "/d/a/deep"), FileDataset(fs, "/d/b")
    assert files(b) == files(FileDataset(fs, "d//b/")) == files(FileDataset(fs, "/d/b/*.x"))
    assert files(a + b + a) == files(ConcatDataset([a, b + a]))
    assert files(Subset(a, [0, 1])) == files(Subset(a, torch.tensor([0, 1])))
    assert files(range(4)) is files(Subset(range(4), [0])) is files(Versioned(None)) is None
    shuffled = FileDataset(fs, "/d/b")
    for no_paths in (None, [(object(), 0)] * 4):
        shuffled.paths = no_paths
        assert shuffled.files_digest() is None
    shuffled.paths = list(b.paths)
    assert files(shuffled) == files(b)
    random.Random(1).shuffle(shuffled.paths)
    subsets = [Subset(a, [0, 1]), Subset(a, [1, 0]), Subset(b, [0, 1]), Subset(a, range(1, 3))]
    different = [a, b, a + b, b + a, shuffled, Versioned("1"), Versioned("2"), *subsets]
    assert len(set(map(files, different))) == len(different)

    state, _ = midway([a, b], MixedSampler, weights=[1, 1])
    MixedSampler(a + b, [1, 1]).load_state_dict(state)
    with pytest.raises(ValueError, match="other files"):
        MixedSampler([b, a], [1, 1]).load_state_dict(state)


@pytest.mark.parametrize("prefetching", [False, True])
def test_a_stateful_loader_passes_the_refusal_on(fs, prefetching):
    def loader(root, strict=True):
        dataset = FileDataset(fs, root)
        sampler = ResumableSampler(dataset, strict=strict)
        if prefetching:
            return StatefulDataLoader(PrefetchDataset(dataset, sampler))
        return StatefulDataLoader(dataset, sampler=sampler)

    first = loader("/d/a/deep")
    next(iter(first))
    refusing, willing = loader("/d/b"), loader("/d/b", strict=False)
    for other in (refusing, willing):
        other.load_state_dict(first.state_dict())
    with pytest.raises(ValueError, match="other files"):
        list(refusing)
    assert len(list(willing)) == 3
