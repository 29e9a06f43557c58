import os
import pickle
import subprocess
import sys

import fsspec
import pandas as pd
import pyarrow.dataset
import pyarrow.parquet
import pytest
from fsspec.tests import abstract

FRAME = pd.DataFrame({"part": [0, 0, 1], "text": ["a", "b", "c"]})


@pytest.fixture
def remote(server):
    return fsspec.filesystem("kestrelfs", address=server.address, skip_instance_cache=True)


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, remote):
        return remote

    @pytest.fixture
    def fs_path(self):
        return "/"


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass


class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


def test_cat_and_pipe_are_batched(server, remote):
    files = {f"/d/{number % 2}/{number}": b"%d" % number for number in range(500)}
    remote.pipe(files)
    before = server.counter("messages")
    remote.pipe(files)
    assert remote.cat(list(files)) == files
    assert server.counter("messages") - before == 8
    assert remote.cat("/d", recursive=True) == remote.cat("/d/*/*") == files
    assert remote.cat(["/d/0/0", "/gone"], on_error="omit") == {"/d/0/0": b"0"}
    assert remote.cat("/d/1/499", start=-2) == remote.cat_file("/d/1/499", 1, 9) == b"99"
    with pytest.raises(FileNotFoundError, match="/gone"):
        remote.cat(["/d/0/0", "/gone"])


def test_urls_moves_and_removals(fs, remote):
    with fsspec.open(fs.url("/new/a #1.txt"), "w") as file:
        file.write("text")
    inode = fs.stat("/new/a #1.txt").st_ino
    assert remote.unstrip_protocol("/new") == fs.url("new")
    remote.mv("/new", "/old/place", recursive=True)
    assert pickle.loads(pickle.dumps(remote)).info("/old/place/a #1.txt")["ino"] == inode
    fs.mkdir("/links")
    fs.symlink("/old", "/links/old")
    assert remote.find("/links") == ["/links/old/place/a #1.txt"]
    remote.rm("/links", recursive=True)
    assert remote.find("/") == ["/old/place/a #1.txt"]
    with pytest.raises(IsADirectoryError):
        remote.rm("/old")


def test_a_transaction_publishes_at_its_end(fs, remote):
    with pytest.raises(ZeroDivisionError), remote.transaction:
        remote.pipe("/lost", b"x")
        raise ZeroDivisionError
    with remote.transaction:
        with remote.open("/kept", "w") as file:
            file.write("x")
        assert fs.listdir("/") == []
    assert remote.cat("/*") == {"/kept": b"x"}


def test_an_outage_is_not_a_missing_file(server):
    remote = fsspec.filesystem("kestrelfs", address=server.address, timeout=0.3)
    server.kill()
    for call in (remote.exists, remote.isfile, remote.find):
        with pytest.raises(ConnectionError):
            call("/f")


def test_pandas_and_pyarrow(fs, remote):
    FRAME.to_csv(fs.url("/t/frame.csv.gz"), index=False)
    FRAME.to_parquet(fs.url("/t/frame.parquet"))
    assert pd.read_csv(fs.url("/t/frame.csv.gz")).equals(FRAME)
    assert pd.read_parquet(fs.url("/t/frame.parquet")).equals(FRAME)
    table = pyarrow.Table.from_pandas(FRAME)
    pyarrow.parquet.write_to_dataset(table, "/parts", partition_cols=["part"], filesystem=remote)
    parts = pyarrow.dataset.dataset("/parts", filesystem=remote, partitioning="hive")
    assert sorted(parts.to_table()["text"].to_pylist()) == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("name", "other"), [("lr=[0.1]", "lr=0"), ("why?", "whys"), ("*#1", "a#1")]
)
def test_pandas_and_pyarrow_with_names_like_patterns(fs, remote, name, other):
    for each, frame in [(other, FRAME[:1]), (name, FRAME)]:
        frame.to_csv(fs.url(f"/{each}/{each}.csv"), index=False)
        frame.to_parquet(fs.url(f"/{each}/t/{each}.parquet"))
    assert pd.read_csv(fs.url(f"/{name}/{name}.csv")).equals(FRAME)
    assert pd.read_parquet(fs.url(f"/{name}/t/{name}.parquet")).equals(FRAME)
    table = pyarrow.parquet.read_table(f"/{name}/t", filesystem=remote)
    options = {"format": "parquet", "existing_data_behavior": "delete_matching"}
    pyarrow.dataset.write_dataset(table, f"/{name}/t", filesystem=remote, **options)
    assert fs.listdir(f"/{name}/t") == ["part-0.parquet"]
    assert fs.listdir(f"/{other}/t") == [f"{other}.parquet"]


HUGGING_FACE = """
import sys, datasets

def stay_off_the_network(event, arguments):
    assert event not in ("socket.connect", "socket.getaddrinfo"), arguments

sys.addaudithook(stay_off_the_network)
url = sys.argv[1]
for streaming in (False, True):
    rows = datasets.load_dataset("parquet", data_files=f"{url}/*.parquet", streaming=streaming)
    assert [row["text"] for row in rows["train"]] == ["a", "b", "c"] * 2
datasets.Dataset.from_dict({"n": [1, 2]}).save_to_disk(f"{url}/saved")
assert list(datasets.load_from_disk(f"{url}/saved")["n"]) == [1, 2]
"""


@pytest.mark.parametrize("folder", ["/t", "/t[1]"])
def test_hugging_face_datasets(fs, tmp_path, folder):
    FRAME.to_parquet(fs.url("/t1/other.parquet"))
    for name in "ab":
        FRAME.to_parquet(fs.url(f"{folder}/{name}.parquet"))
    offline = {"HF_HUB_OFFLINE": "1", "HF_UPDATE_DOWNLOAD_COUNTS": "0", "HF_HOME": str(tmp_path)}
    offline["HF_DATASETS_OFFLINE"] = "0"  # Or it would refuse to copy from any URL, ours too.
    command = [sys.executable, "-c", HUGGING_FACE, fs.url(folder)]
    subprocess.run(command, env=os.environ | offline, check=True)
    assert "state.json" in fs.listdir(f"{folder}/saved")
