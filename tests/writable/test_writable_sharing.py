"""Several writers of one archive."""

import errno
import os
import random

import pytest

import kestrelfs
from tests.support.harness import eventually, sync, together, writer

LONG = {"lease": 600, "timeout": 120}  # So nothing here works by waiting for a lease to end.


def test_a_second_writer_forwards_and_then_takes_the_directory_over(url, tmp_path):
    states = tmp_path / "archive/live/directories"
    with writer(url, **LONG) as leader, writer(url, **LONG) as other:
        leader.mkdir("/shared")
        own = states / f"{leader.stat('/shared').st_ino:016x}"
        other.write_bytes("/shared/forwarded", b"x")
        other.sync()
        assert leader.read_bytes("/shared/forwarded") == b"x"
        assert not own.exists()  # Only the leader's log has it.
        for number in range(100):
            other.mknod(f"/shared/{number}")
        assert own.exists()
        assert len(leader.listdir("/shared")) == 101


def test_of_two_that_make_one_name_one_wins(url):
    with writer(url, **LONG) as one, writer(url, **LONG) as two:
        for number in range(100):
            outcomes = together(
                *(lambda side=side, n=number: side.mkdir(f"/{n}") for side in (one, two))
            )
            assert sorted(type(outcome).__name__ for outcome in outcomes) == [
                "FileExistsError",
                "NoneType",
            ]


def test_two_directories_cannot_move_into_each_other(url):
    options = LONG | {"permission_cache": 600}
    with writer(url, **options) as one, writer(url, **options) as two:
        for top in (f"/{number}" for number in range(8)):
            one.makedirs(f"{top}/a/deep")
            two.makedirs(f"{top}/b/deep")
            assert one.isdir(f"{top}/b/deep/.")
            assert two.isdir(f"{top}/a/deep/.")
            outcomes = together(
                lambda top=top: one.rename(f"{top}/a", f"{top}/b/deep/a"),
                lambda top=top: two.rename(f"{top}/b", f"{top}/a/deep/b"),
            )
            assert [outcome.errno for outcome in outcomes if outcome] == [errno.EINVAL]
    assert len(list(kestrelfs.Archive(url).walk("/"))) == 1 + 8 * 5


def test_an_open_files_lease_is_recalled(url):
    with writer(url, **LONG) as one, writer(url, **LONG) as two:
        first = one.open("/file", "w+b", buffering=0)
        first.write(b"written and not closed")
        assert two.stat("/file").st_size == 22
        with two.open("/file", "r+b", buffering=0) as second:
            assert second.read() == b"written and not closed"
            first.pwrite(b"changed", 0)
            assert second.pread(7, 0) == b"changed"
            second.truncate(4)
            assert first.pread(100, 0) == b"chan"
            one.remove("/file")
            first.close()
            assert second.pread(100, 0) == b"chan"


def test_appends_of_two_mounts_never_overlap(url, mount_archive):
    def line(top, number):
        return f"{top.name} {number}".ljust(15)  # Linux cuts a write where it crosses a page.

    def append(top):
        with open(top / "log", "ab", buffering=0) as file:
            for number in range(300):
                file.write(f"{line(top, number)}\n".encode())

    tops = [mount_archive(url, "lease=600").path for _ in range(2)]
    assert together(*(lambda top=top: append(top) for top in tops)) == [None, None]
    lines = (tops[0] / "log").read_text().splitlines()
    assert sorted(lines) == sorted(line(top, number) for top in tops for number in range(300))


def test_a_mount_sees_at_open_what_another_has_closed(url, mount_archive):
    one, two = (mount_archive(url, "attr_timeout=600", "entry_timeout=600").path for _ in range(2))
    for content in (b"short", b"a good deal longer", b"A GOOD DEAL LONGER", b"", bytes(3 << 20)):
        (one / "file").write_bytes(content)
        assert (two / "file").read_bytes() == content
    (one / "new").write_text("in its place")
    (one / "new").rename(one / "file")
    assert (two / "file").read_text() == "in its place"


def test_the_permission_cache_spares_the_upper_leaders_until_it_expires(url, mount_archive):
    mounted = mount_archive(url, "lease=600")
    (mounted.path / "a/b").mkdir(parents=True)
    sync(mounted.path)
    options = [{"permission_cache": seconds} | LONG for seconds in (600, 0.2)]
    with writer(url, **options[0]) as trusting, writer(url, **options[1]) as wary:
        for number in range(100):  # It comes to lead /a/b.
            trusting.mknod(f"/a/b/{number}")
        with mounted.paused():
            trusting.write_bytes("/a/b/file", b"with no call to the leader of / and /a")
        assert wary.exists("/a/b/file")
        (mounted.path / "a").rename(mounted.path / "z")
        eventually(lambda: not wary.exists("/a/b/file"))


def test_reads_writes_and_truncations_agree_with_a_bytearray(url, mount_archive, effort):
    chance, expected = random.Random(5), bytearray()
    paths = [mount_archive(url, "attr_timeout=0").path / "file" for _ in range(2)]
    descriptor = os.open(paths[0], os.O_RDWR | os.O_CREAT)
    for step in range(500 * effort):
        offset = chance.randrange(chance.choice([5000, 300_000, 12_000_000]))
        size = chance.randint(1, chance.choices([10, 5000, 300_000, 10_000_000], [9, 9, 9, 1])[0])
        action = chance.choices(["write", "read", "truncate", "sync", "move"], [9, 9, 1, 1, 1])[0]
        if action in ("write", "truncate"):
            expected.extend(bytes(max(0, offset - len(expected))))
        if action == "write":
            expected[offset : offset + size] = data = chance.randbytes(size)
            assert os.pwrite(descriptor, data, offset) == size
        elif action == "read":
            assert os.pread(descriptor, size, offset) == expected[offset : offset + size], step
        elif action == "truncate":
            os.ftruncate(descriptor, offset)
            del expected[offset:]
        elif action == "sync":
            os.fsync(descriptor)
            assert kestrelfs.Archive(url).read_bytes("/file") == expected, step
        else:
            os.close(descriptor)
            paths.reverse()
            descriptor = os.open(paths[0], os.O_RDWR)
        assert os.lseek(descriptor, 0, os.SEEK_END) == len(expected), step
    os.close(descriptor)


@pytest.mark.parametrize("count", [0, 3000])
def test_a_listing_has_each_name_once_while_they_are_removed(url, mount_archive, count):
    top = mount_archive(url).path
    names = sorted(f"{number}{'x' * (number % 200)}" for number in range(count))
    for name in names:
        os.mknod(top / name)
    seen = []
    with os.scandir(top) as entries:
        for entry in entries:
            seen.append(entry.name)
            os.remove(entry)
    assert (seen, os.listdir(top)) == (names, [])


def test_an_append_that_outlasts_its_lease_overwrites_nothing(url, mount_archive):
    with writer(url, lease=2) as leader:
        leader.write_bytes("/log", b"")
        mounted = mount_archive(url)
        with open(mounted.path / "log", "ab", buffering=0) as file:
            file.write(b"paused\n")
            with mounted.paused(), leader.open("/log", "ab") as other:
                other.write(b"synced\n")
                leader.fsync(other)
        assert sorted(leader.read_bytes("/log").split()) == [b"paused", b"synced"]


def test_a_removed_file_stays_open_after_its_leader_has_left(url):
    with writer(url, lease=0.2) as leader, writer(url) as other:
        leader.write_bytes("/file", bytes(500_000))
        with other.open("/file", "r+b", buffering=0) as file:
            leader.close()
            other.remove("/file")
            file.write(b"still here")
            file.fsync()
            assert file.pread(10**6, 0) == b"still here".ljust(500_000, b"\0")


def test_a_file_that_is_being_replaced_always_opens(url):
    def replace():
        for number in range(300):
            one.write_bytes("/new", b"%d" % number)
            one.rename("/new", "/file")

    with writer(url, **LONG) as one, writer(url, **LONG) as two:
        one.write_bytes("/file", b"0")
        outcomes = together(replace, lambda: [int(two.read_bytes("/file")) for _ in range(300)])
    assert outcomes[0] is None
    assert outcomes[1] == sorted(outcomes[1])
