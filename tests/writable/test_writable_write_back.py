"""Bytes that wait in a writer's memory while the store does not take them."""

import contextlib
import errno
import os

import pytest
from werkzeug.wrappers import Response

import kestrelfs
from tests.support.harness import eventually, writer

SIZE = 300_000  # It gets an object of its own.
START, WAITING = b"s" * (2 * SIZE), b"w" * SIZE


@contextlib.contextmanager
def uploads_refused(moto, code="AccessDenied"):
    def refuse(request):
        large = request.method == "PUT" and len(request.data) >= SIZE
        return large and Response(f"<Error><Code>{code}</Code></Error>", 403)

    moto.fault = refuse
    try:
        yield
    finally:
        moto.fault = lambda request: None


@pytest.mark.parametrize("later", ["beside", "over", "truncate"])
def test_a_write_that_outlasts_its_lease_goes_over_nothing_newer(moto, bucket, later):
    with writer(bucket.url, lease=2) as leader, writer(bucket.url, lease=2) as slow:
        leader.write_bytes("/file", START)
        leader.sync()
        file = slow.open("/file", "r+b", buffering=0)
        with uploads_refused(moto):
            file.pwrite(WAITING, SIZE)
            with leader.open("/file", "r+b", buffering=0) as other:
                if later == "truncate":
                    other.truncate(2 * SIZE)
                other.pwrite(b"new", SIZE - (2 if later == "over" else 3))
                other.fsync()
                synced = other.pread(3 * SIZE, 0)
        if later == "beside":
            file.close()
            assert leader.read_bytes("/file") == synced[:SIZE] + WAITING
            return
        with pytest.raises(OSError, match="the same bytes have changed since"):
            file.close()
        with pytest.raises(OSError, match="a write is lost"):
            slow.sync()
        assert leader.read_bytes("/file") == synced


def test_an_append_that_waits_for_the_store_is_stored_once(moto, bucket):
    with writer(bucket.url, lease=0.5) as archive:
        file = archive.open("/log", "ab", SIZE * 2)
        with uploads_refused(moto):
            file.write(WAITING)
            file.flush()
    assert kestrelfs.Archive(bucket.url).read_bytes("/log") == WAITING


@pytest.mark.parametrize("mounted", [False, True])
def test_dropped_bytes_fail_the_next_write_and_the_close(moto, bucket, mount_archive, mounted):
    if mounted:
        system, path = os, mount_archive(bucket.url, "lease=600", "attr_timeout=0").path / "file"
        opener = open
    else:
        system, path = writer(bucket.url, lease=600), "/file"
        opener = system.open
    file = opener(path, "wb", 0)
    with opener(path, "rb", 0):
        with uploads_refused(moto, "QuotaExceeded"):
            file.write(WAITING)
            eventually(lambda: system.stat(path).st_size == 0)
        for call in (lambda: file.write(b"after a gap"), file.close):
            with pytest.raises(OSError, match=os.strerror(errno.ENOSPC) if mounted else "Quota"):
                call()

        def write_afresh():  # The kernel tells a mount of a close in the background.
            with contextlib.suppress(OSError), opener(path, "wb", 0) as again:
                return again.write(b"afresh")

        eventually(write_afresh)
        assert system.stat(path).st_size == 6
    if not mounted:
        with pytest.raises(OSError, match="a write is lost"):
            system.close()


def test_many_files_share_the_bound_on_written_bytes(url, tmp_path):
    block = bytes((8 << 20) - 1)
    with writer(url, lease=600, timeout=10) as archive:
        (in_the_way := tmp_path / "archive/live/data").touch()
        files = [archive.open(f"/{number}", "wb", 0) for number in range(34)]
        for file in files[:-1]:
            file.write(block)
        with pytest.raises(TimeoutError, match="has not taken what was written before"):
            files[-1].write(block)
        in_the_way.unlink()
    reader = kestrelfs.Archive(url)
    assert [reader.stat(f"/{number}").st_size for number in range(34)] == [len(block)] * 33 + [0]
