"""Open fsspec files: pickling, and fsspec's caches and wrappers over them."""

import copy
import pickle
import random
import subprocess
import sys
import zipfile

import fsspec
import pytest

DATA = random.Random(0).randbytes(1 << 20)
BLOCK = 1 << 16


@pytest.fixture
def remote(server):
    remote = fsspec.filesystem("kestrelfs", address=server.address, skip_instance_cache=True)
    remote.pipe("/w[1]", DATA)
    return remote


def check_random_reads(file):
    choose = random.Random(1)
    for _ in range(60):
        start = choose.choice([0, BLOCK, len(DATA) - 1, len(DATA) + 5, choose.randrange(len(DATA))])
        size = choose.choice([0, 1, 100, BLOCK, 3 * BLOCK + 1])
        file.seek(start)
        assert file.read(size) == DATA[start : start + size]
    file.seek(0)
    assert file.readline(3) + file.readline() + file.read() == DATA


@pytest.mark.parametrize("options", [{}, {"cache_type": "bytes", "block_size": BLOCK}])
def test_a_read_file_pickles_with_its_position(remote, options):
    with remote.open("/w[1]", **options) as file:
        file.read(7)
        script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).read(4).hex())"
        printed = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(file))
        assert bytes.fromhex(printed.decode()) == DATA[7:11]
        with copy.deepcopy(file) as twin:
            assert (twin.read(), twin.size, twin.blocksize) == (DATA[7:], len(DATA), file.blocksize)
        assert file.read(2) == DATA[7:9]
    closed = pickle.dumps(file)
    with pickle.loads(closed) as reopened:
        assert reopened.tell() == 9
    remote.rm("/w[1]")
    with pytest.raises(FileNotFoundError):
        pickle.loads(closed)


def test_a_text_file_from_a_url_pickles(fs):
    fs.write_bytes("/text", b"a\nb\n")
    with fsspec.open(fs.url("/text"), "r") as file, pickle.loads(pickle.dumps(file)) as twin:
        assert list(twin) == ["a\n", "b\n"]


@pytest.mark.parametrize(
    ("mode", "autocommit"), [("wb", True), ("ab", True), ("r+b", True), ("wb", False)]
)
def test_a_file_open_for_writing_refuses_to_pickle(remote, mode, autocommit):
    remote.touch("/f")
    with remote.open("/f", mode, autocommit=autocommit) as file:
        file.write(b"kept")
        with pytest.raises(TypeError, match="'/f': it is open for writing"):
            pickle.dumps(file)
    if not autocommit:
        file.commit()
    assert remote.cat("/f") == b"kept"


@pytest.mark.parametrize("cache_type", list(fsspec.caching.caches))
def test_every_cache_type_reads(remote, cache_type):
    with remote.open("/w[1]", cache_type=cache_type, block_size=BLOCK) as file:
        assert file.blocksize == BLOCK
        check_random_reads(file)
    assert file.closed


def test_bad_cache_arguments(remote):
    with pytest.raises(ValueError, match="cache_type 'fast'"):
        remote.open("/w[1]", cache_type="fast")
    with pytest.raises(ValueError, match="block_size"):
        remote.open("/w[1]", cache_type="mmap", block_size=-1)


@pytest.mark.parametrize("chain", ["blockcache", "filecache", "simplecache"])
def test_caching_file_systems(fs, remote, tmp_path, chain):
    options = {chain: {"cache_storage": str(tmp_path / "cache")}}
    with fsspec.open(f"{chain}::{fs.url('/new/a*')}", "wb", **options):
        pass
    for _ in range(2):
        with fsspec.open(f"{chain}::{fs.url('/w[1]')}", **options) as file:
            check_random_reads(file)
        with fsspec.open(f"{chain}::{fs.url('/new/a*')}", **options) as file:
            assert file.read() == b""
        remote.pipe("/w[1]", b"only the cache has the old bytes now")


@pytest.mark.parametrize("chain", ["", "blockcache::", "simplecache::"])
def test_zip(fs, chain):
    with fs.open("/a[1].zip", "wb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("inner", DATA)
    with fsspec.open(f"zip://inner::{chain}{fs.url('/a[1].zip')}") as file:
        assert file.read() == DATA


def test_blockcache_fetches_only_the_blocks_it_lacks(server, remote, tmp_path):
    cached = fsspec.filesystem("blockcache", fs=remote, cache_storage=str(tmp_path / "cache"))
    with cached.open("/w[1]", block_size=BLOCK) as file:
        file.seek(3 * BLOCK + 5)
        assert file.read(10) == DATA[3 * BLOCK + 5 :][:10]
        assert {3} <= file.cache.blocks <= {3, 4}
        with pickle.loads(pickle.dumps(file)) as twin:
            assert twin.read(10) == DATA[3 * BLOCK + 15 :][:10]
        file.seek(BLOCK)
        assert file.read() == DATA[BLOCK:]
    with cached.open("/w[1]", block_size=BLOCK) as file:
        assert file.read(10) == DATA[:10]
        server.kill()
        assert file.read() == DATA[10:]
        server.start()


def test_blockcache_does_not_keep_a_block_that_it_failed_to_read(server, remote, tmp_path):
    impatient = fsspec.filesystem("kestrelfs", address=server.address, timeout=1)
    cached = fsspec.filesystem("blockcache", fs=impatient, cache_storage=str(tmp_path / "cache"))
    with cached.open("/w[1]", block_size=BLOCK) as file:
        server.kill()
        with pytest.raises(ConnectionError):
            file.read(10)
        assert file.cache.blocks == set()
        server.start()
