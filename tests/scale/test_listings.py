"""A listing is streamed."""

import os

import pytest

from benchmarks.stress import probes

COUNT = 60_000
NAMES = [f"{number:06}" for number in range(COUNT)]


@pytest.fixture
def wide(fs):
    fs.mkdir("/wide")
    fs.write_many({f"/wide/{name}": b"" for name in NAMES})


def test_scandir_fetches_a_page_at_a_time(fs, wide):
    with fs.scandir("/wide") as entries:
        assert next(entries).name == NAMES[0]
        fs.remove(f"/wide/{NAMES[-1]}")
        fs.write_bytes("/wide/later", b"")
        assert [entry.name for entry in entries] == [*NAMES[1:-1], "later"]
    assert fs.listdir(b"/wide")[-2:] == [NAMES[-2].encode(), b"later"]


def test_scandir_says_if_its_directory_is_replaced(fs, wide):
    entries = fs.scandir("/wide")
    fs.rename("/wide", "/moved")
    fs.mkdir("/wide")
    with pytest.raises(OSError, match="replaced while it was being listed"):
        list(entries)


def test_the_mount_keeps_attributes_only_for_a_reader_that_wants_them(server, mount, wide):
    mounted = mount("-o", "attr_timeout=100,entry_timeout=100")
    assert len(os.listdir(mounted.path)) == 1
    before = probes.memory(mounted.process.pid)
    assert os.listdir(mounted.path / "wide") == NAMES
    names_only = probes.memory(mounted.process.pid) - before

    requests = server.counter("ops")
    with os.scandir(mounted.path / "wide") as entries:
        assert sum(entry.stat().st_size == 0 for entry in entries) == COUNT
    assert server.counter("ops") - requests < COUNT / 10
    assert probes.memory(mounted.process.pid) - before > 1.5 * names_only
