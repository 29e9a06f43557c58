"""An open file follows its rename and outlives its unlink. The servers here reclaim after 2 s."""

import errno
import os
import random
import time

import pytest

from tests.support.harness import eventually, snapshot

DATA = random.Random(0).randbytes(1_000_000)
WELL_PAST_THE_RECLAIM_DELAY = 4


def test_a_writer_follows_renames_by_another_client(server, fs):
    other = server.connect()
    fs.mkdir("/d")
    with fs.open("/d/0", "wb") as file:
        file.write(b"first")
        fs.fsync(file)
        for number in range(12):
            other.rename(f"/d/{number}", f"/d/{number + 1}")
        other.write_bytes("/d/0", b"a stranger")
        other.rename("/d", "/e")
        server.run("exception", "add", "5", "--group", "1")
        server.run("exception", "add", "12")
        server.restart()
        time.sleep(WELL_PAST_THE_RECLAIM_DELAY)
        file.write(DATA)
    assert snapshot(other) == {"/e": None, "/e/0": b"a stranger", "/e/12": b"first" + DATA}
    server.check()


def test_readers_outlive_an_unlink_a_rename_over_and_a_replacement(server, fs):
    other = server.connect()
    names = ["/unlinked", "/renamed-over", "/replaced", "/replaced-here"]
    fs.write_many((name, DATA) for name in names)
    files = [fs.open(name, "rb", buffering=0) for name in names]
    assert [file.read(10) for file in files] == [DATA[:10]] * 4
    other.remove("/unlinked")
    other.write_bytes("/new", b"new")
    other.rename("/new", "/renamed-over")
    other.write_bytes("/replaced", b"new")
    fs.chmod("/replaced-here", 0o600)
    with fs.open("/replaced-here", "ab") as appender:
        fs.write_bytes("/replaced-here", b"new")
        appender.write(b"er")
    server.restart()
    time.sleep(WELL_PAST_THE_RECLAIM_DELAY)

    assert fs.read_many(names[1:]) == [b"new", b"new", b"newer"]
    assert [file.stat().st_nlink for file in files] == [0, 0, 1, 1]
    for file in files:
        assert file.read() == DATA[10:]
        file.close()
    eventually(lambda: server.stored_bytes() == 0 and server.counter("pending_reclaim") == 0)


def test_an_unlinked_file_still_takes_writes(server, fs):
    fs.mkdir("/d")
    with fs.open("/d/scratch", "w+b") as file:
        fs.rmtree("/d")
        file.write(DATA)
        fs.fsync(file)
        time.sleep(WELL_PAST_THE_RECLAIM_DELAY)
        file.truncate(900_000)
        file.seek(0)
        assert file.read() == DATA[:900_000]
        server.check()
    assert fs.listdir("/") == []
    eventually(lambda: server.stored_bytes() == 0)


def test_a_reader_moves_on_when_bytes_are_overwritten_in_place(server, fs):
    fs.write_bytes("/f", DATA)
    with fs.open("/f", "rb") as reader:
        with server.connect().open("/f", "r+b") as writer:
            writer.write(DATA[::-1])
        eventually(lambda: server.counter("pending_reclaim") == 0)
        assert reader.read() == DATA[::-1]


def test_others_see_writes_after_fsync_and_they_survive_a_crash(server, fs):
    other = server.connect()
    with fs.open("/f", "wb", buffering=0) as file:
        file.write(DATA)
        assert other.read_bytes("/f") == b""
        file.fsync()
        server.restart()
        assert other.read_bytes("/f") == DATA


def test_a_failed_sync_keeps_the_writes_and_a_failed_write_does_not(server):
    fs = server.connect(timeout=0.5)
    with (
        fs.os_open("/buffered", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as buffered,
        fs.os_open("/synced", os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_SYNC) as synced,
    ):
        buffered.write(DATA)
        server.kill()
        for call in (buffered.fsync, lambda: synced.write(DATA)):
            with pytest.raises((ConnectionError, TimeoutError)):
                call()
        server.start()
        synced.write(DATA)
    assert fs.read_many(["/buffered", "/synced"]) == [DATA, DATA]


def test_close_reports_writes_that_were_not_stored(server):
    file = server.connect(timeout=0.3).open("/f", "wb")
    file.write(DATA)
    server.kill()
    with pytest.raises(OSError, match="/f") as caught:
        file.close()
    assert caught.value.errno in (errno.ECONNREFUSED, errno.ETIMEDOUT)
    assert file.closed
