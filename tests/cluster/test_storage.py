"""Data on disk: its layout, its return, and its damage."""

import errno
import os
import random
import shutil

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.harness import eventually, flip_bit_in, run

MIB = 1 << 20


def test_a_large_file_is_striped_into_blobs(server, fs):
    data = random.Random(1).randbytes(70 * MIB + 5)
    fs.write_bytes("/whole", data)
    assert server.report("status")["stores"][0]["blobs"] == 18
    with fs.open("/pieces", "wb") as file:
        for start in range(0, len(data), 700_001):
            file.write(data[start : start + 700_001])
    server.restart()
    assert fs.read_bytes("/pieces") == data
    with fs.open("/whole", "rb") as file:
        assert b"".join(iter(lambda: file.read(50_000), b"")) == data
        file.seek(4 * MIB - 3)
        assert file.read(6) == data[4 * MIB - 3 : 4 * MIB + 3]


def test_holes_take_no_space(server, fs):
    with fs.open("/sparse", "w+b") as file:
        file.seek(1 << 50)
        file.write(b"end")
        file.seek((1 << 50) - 2)
        assert file.read() == b"\0\0end"
    assert server.stored_bytes() < 1000
    with pytest.raises(OSError, check=lambda error: error.errno == errno.ENOMEM):
        fs.read_bytes("/sparse")


# Around the ends of the head, a block and a blob.
OFFSETS = st.builds(
    lambda edge, shift: max(edge + shift, 0),
    st.sampled_from([0, 4096, 32768, 100_000, 4 * MIB]),
    st.integers(-3, 3),
)
EDITS = st.tuples(st.sampled_from(["write", "write", "truncate", "sync", "read"]), OFFSETS, OFFSETS)


@settings(
    max_examples=60,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(EDITS, max_size=10))
def test_edits_agree_with_a_bytearray(server, fs, edits):
    expected = bytearray()
    with fs.os_open("/f", os.O_RDWR | os.O_CREAT | os.O_TRUNC) as file:
        for seed, (edit, offset, length) in enumerate(edits):
            if edit == "write" and length > 0:
                data = random.Random(seed).randbytes(length)
                file.pwrite(data, offset)
                expected = expected.ljust(offset, b"\0")
                expected[offset : offset + length] = data
            elif edit == "truncate":
                file.truncate(offset)
                expected = expected[:offset].ljust(offset, b"\0")
            elif edit == "sync":
                file.fsync()
            else:
                assert file.pread(length, offset) == expected[offset : offset + length]
    assert server.connect().read_bytes("/f") == expected


def test_synced_appends_do_not_pile_up_extents(server, fs):
    with fs.os_open("/log", os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_SYNC) as file:
        for number in range(300):
            file.write(b"%099d\n" % number)
    eventually(lambda: server.report("status")["stores"][0]["blobs"] < 32)
    assert fs.read_bytes("/log") == b"".join(b"%099d\n" % number for number in range(300))


def test_deleting_overwriting_and_truncating_give_space_back(server, fs):
    files = {f"/{number}": random.Random(number).randbytes(100_000) for number in range(300)}
    fs.write_many(files)
    assert len(server.segments()) == 1
    assert server.stored_bytes() == server.report("status")["stores"][0]["used_bytes"] > 30e6
    for number in range(0, 300, 4):
        fs.remove(f"/{number}")
        fs.write_bytes(f"/{number + 1}", b"tiny")
        fs.truncate(f"/{number + 2}", 0)
    kept = [f"/{number}" for number in range(3, 300, 4)]

    def compacted():
        assert fs.read_many(kept) == [files[path] for path in kept]
        return server.stored_bytes() < 10.1e6

    eventually(compacted)
    server.restart().check()
    assert compacted()


def test_a_refused_write_leaves_no_blob(server, fs):
    with pytest.raises(FileNotFoundError):
        fs.write_bytes("/no/such", bytes(100_000))
    assert server.report("status")["stores"][0]["blobs"] == 0


@pytest.mark.parametrize(
    ("size", "pattern"), [(100_000, "store-0/segments/*"), (1000, "mnode-*/data.mdb")]
)
def test_a_flipped_bit_gives_an_error_and_fsck_names_the_file(server, fs, size, pattern):
    good, bad = (random.Random(seed).randbytes(size) for seed in (1, 2))
    fs.mkdir("/d")
    fs.write_many({"/d/good": good, "/d/bad": bad})
    server.stop()
    assert sum(flip_bit_in(path, bad[-50:]) for path in server.folder.glob(pattern)) > 0
    server.start()
    intact, error = fs.read_many(["/d/good", "/d/bad"], return_exceptions=True)
    assert intact == good
    assert (error.errno, error.filename) == (errno.EIO, "/d/bad")
    assert "checksum" in error.strerror
    assert "/d/bad" in [problem["path"] for problem in server.report("fsck", status=1)["problems"]]
    fs.remove("/d/bad")
    eventually(lambda: server.counter("pending_reclaim") == 0)
    server.check()


@pytest.mark.parametrize("damage", [lambda path: os.truncate(path, 60_000), os.remove])
def test_a_torn_or_missing_segment_gives_an_error(server, fs, damage):
    fs.write_bytes("/f", bytes(100_000))
    server.kill()
    damage(server.segments()[0])
    server.start()
    with pytest.raises(OSError, check=lambda error: error.errno == errno.EIO):
        fs.read_bytes("/f")
    assert "'/f'" in server.run("fsck", status=1).stdout
    fs.write_bytes("/f", b"new" * 9000)
    assert fs.read_bytes("/f") == b"new" * 9000


def test_fsck_finds_an_mnode_that_has_gone_back_in_time(server, fs, tmp_path):
    server.run("exception", "add", "d", "--group", "0")
    server.run("exception", "add", "f", "--group", "1")
    server.stop()
    shutil.copy(server.folder / "mnode-0/data.mdb", tmp_path)
    server.start()
    fs.mkdir("/d")
    fs.write_bytes("/d/f", b"")
    server.kill()
    shutil.copy(tmp_path / "data.mdb", server.folder / "mnode-0")
    assert "has entries, but no name" in server.start().run("fsck", "--quick", status=1).stdout


@pytest.mark.parametrize("lost", ["mnode-2", "coord", "volume", "store-0/data.mdb"])
def test_a_lost_database_is_not_replaced_by_an_empty_one(server, fs, lost, tmp_path):
    fs.write_bytes("/f", bytes(100_000))
    server.kill()
    (server.folder / lost).rename(tmp_path / "aside")
    refusal = run("serve", server.folder, "--listen", "127.0.0.1:0", status=1).stderr
    assert lost.removesuffix("/data.mdb") in refusal
    assert "missing" in refusal
    (tmp_path / "aside").rename(server.folder / lost)
    server.start().check()
