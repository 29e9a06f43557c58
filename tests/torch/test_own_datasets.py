"""BatchedDataset, SampleDataset, and datasets on an archive."""

import io
import pickle
import random
import tarfile

import pytest
import webdataset
from torch.utils.data import DataLoader, Subset

import kestrelfs
from kestrelfs.torch import (
    BatchedDataset,
    DatasetFolder,
    FileDataset,
    PrefetchDataset,
    ResumableSampler,
    SampleDataset,
)

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")

FILES = {f"/d/{n % 2}/{n:02}.bin": random.Random(n).randbytes(300 * n) for n in range(40)}
TABLE = random.Random(-1).randbytes(40_000)


class Pairs(BatchedDataset):
    def __len__(self):
        return len(FILES)

    def paths_for(self, index):
        return [list(FILES)[index], ("/table", 1000 * index, 1500)]

    def decode(self, index, contents):
        return index, *contents


PAIRS = [(n, data, TABLE[1000 * n : 1000 * n + 1500]) for n, data in enumerate(FILES.values())]


@pytest.fixture(params=["cluster", "archive"])
def source(request, server, fs, tmp_path):
    for name in ("/d/0", "/d/1"):
        fs.makedirs(name)
    fs.write_many(FILES | {"/table": TABLE})
    fs.symlink("1", "/d/link")
    fs.write_bytes("/list.csv", b"path,label\nd/1/03.bin,7\nd/0/02.bin,8\n")
    if request.param == "cluster":
        return fs
    server.run("archive", "/", f"file://{tmp_path}/cold")
    return kestrelfs.Archive(f"file://{tmp_path}/cold")


def everything(dataset, **options):
    return [item for batch in DataLoader(dataset, 8, collate_fn=list, **options) for item in batch]


def test_a_subclass_reads_files_and_ranges(source):
    dataset = Pairs(source)
    assert dataset[-1] == PAIRS[-1]
    assert list(dataset) == everything(dataset, num_workers=2) == PAIRS
    assert everything(pickle.loads(pickle.dumps(dataset))) == PAIRS
    assert everything(Subset(dataset, [5, 2]) + dataset) == [PAIRS[5], PAIRS[2], *PAIRS]


@pytest.mark.parametrize("budget", [1, 30_000, 1 << 20])
def test_prefetching_keeps_a_samples_pieces_together(source, budget):
    sampler = ResumableSampler(dataset := Pairs(source))
    expected = [PAIRS[index] for index in sampler]
    assert everything(PrefetchDataset(dataset, sampler, 8, budget), num_workers=2) == expected


def test_a_batch_of_a_subclass_is_one_read(server, fs, source):
    before = server.counter("messages")
    assert Pairs(fs).__getitems__(range(40)) == PAIRS
    assert server.counter("messages") - before == 4


def test_the_datasets_agree_on_a_cluster_and_an_archive(fs, source, tmp_path):
    for make in (
        lambda place: FileDataset(place, "/d"),
        lambda place: FileDataset(place, "/d/*/0[1-4].bin"),
        lambda place: FileDataset(place, "/list.csv"),
        lambda place: DatasetFolder(place, "/d", extensions=".bin", decoder=len),
        lambda place: SampleDataset(place, "/d"),
        lambda place: SampleDataset(place, "/d", index=f"local:{tmp_path}/index"),
    ):
        assert everything(make(source), num_workers=1) == list(make(fs)) != []
    if source is not fs:
        with pytest.raises(OSError, match="local:PATH"):
            FileDataset(source, "/d", index="/index")
        assert source.read_ranges([("/table", 39_998, 9), ("/table", 1 << 50, 9)]) == [
            TABLE[-2:],
            b"",
        ]
        (error,) = source.read_many(["/d"], return_exceptions=True)
        assert isinstance(error, IsADirectoryError)


def test_one_piece_needs_no_list(fs):
    class Lone(BatchedDataset):
        def paths_for(self, index):
            return ["/f", ("/f", 1, 2), ("/f", "/f", "/f"), []][index]

        @staticmethod
        def decode(index, contents):
            return b"+".join(contents)

    fs.write_bytes("/f", b"abcd")
    assert Lone(fs).__getitems__([0, 1, 2, 3]) == [b"abcd", b"bc", b"abcd+abcd+abcd", b""]
    with pytest.raises(NotImplementedError, match="paths_for"):
        BatchedDataset(fs)[0]


def test_a_subclass_may_use_the_names_for_its_own_ends(fs):
    class Texts(FileDataset):
        def __init__(self):
            super().__init__(fs, "/", self.decode)
            self.paths_for = self.bad_samples = self.error_count = self.on_error = None

        def decode(self, content, encoding="ascii"):
            return content.decode(encoding)

    fs.write_bytes("/f", b"abcd")
    assert everything(Texts()) == ["abcd"]


def test_samples_are_those_of_webdataset(server, fs, tmp_path):
    chance = random.Random(1)
    stems = ["n1", "n10", "n1-b", "a b", "\u00e9", "sub/n1", "n1.d/x", "sub/deep/0"]
    for shard in range(3):
        names = [
            f"{stem}.{suffix}"
            for stem in stems
            for suffix in chance.sample(
                ["jpg", "seg.png", "CLS", "json", "a"], chance.randint(1, 4)
            )
        ]
        with tarfile.open(tmp_path / f"{shard}.tar", "w") as tar:
            for name in [*names, "README", ".hidden"]:
                member = tarfile.TarInfo(name)
                member.size = len(content := chance.randbytes(chance.randrange(9000)))
                tar.addfile(member, io.BytesIO(content))
        server.run("import", tmp_path / f"{shard}.tar", f"/shards/{shard}")
    expected = [
        {name: value for name, value in sample.items() if not name.startswith("__")}
        | {"__key__": f"/shards/{shard}/{sample['__key__']}"}
        for shard in range(3)
        for sample in webdataset.WebDataset(str(tmp_path / f"{shard}.tar"), shardshuffle=False)
    ]
    dataset = SampleDataset(fs, "/shards")
    found = everything(dataset)
    assert len(found) == 3 * len(stems)
    assert {one["__key__"]: one for one in found} == {one["__key__"]: one for one in expected}
    assert list(dataset) == found
    assert dataset[-1] == found[-1]


def test_samples_that_make_no_sense_are_named(fs):
    fs.write_bytes("/plain", b"")
    with pytest.raises(FileNotFoundError, match=r"STEM\.SUFFIX"):
        SampleDataset(fs, "/")
    fs.write_many({"/a.jpg": b"", "/a.JPG": b""})
    with pytest.raises(ValueError, match="'/a' has 'jpg' twice"):
        SampleDataset(fs, "/")[0]
