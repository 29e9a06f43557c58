"""Directory quotas."""

import concurrent.futures
import contextlib
import errno
import random
import stat

import pytest

from tests.support.harness import eventually

MIB = 1 << 20


def usage(server, path):
    quota = server.report("quota", "show", path)[0]
    return quota["bytes"], quota["files"]


def recount(fs, top):
    inodes = [
        fs.lstat(f"{directory}/{name}")
        for directory, subdirectories, files in fs.walk(top)
        for name in subdirectories + files
    ]
    unique = {one.st_ino: one for one in inodes}.values()
    return sum(one.st_size for one in unique if stat.S_ISREG(one.st_mode)), len(unique)


def refused(call, *arguments, error=errno.EDQUOT):
    with pytest.raises(OSError, match=r"\[Errno") as raised:
        call(*arguments)
    return raised.value.errno == error


def test_a_byte_limit_is_exact_and_deletion_frees_it(server, fs):
    fs.makedirs("/q/sub")
    fs.write_bytes("/q/sub/old", bytes(MIB // 2))
    server.run("quota", "set", "/q", "--bytes=1M")
    fs.write_bytes("/q/new", bytes(MIB // 2))
    assert refused(fs.write_bytes, "/q/more", b"1")
    assert refused(fs.truncate, "/q/new", MIB)
    with fs.open("/q/new", "ab", buffering=0) as file:
        file.write(bytes(100_000))
        assert refused(file.close)
    assert sorted(fs.listdir("/q")) == ["new", "sub"]
    fs.write_bytes("/q/new", bytes(MIB // 2))
    fs.write_bytes("/outside", bytes(2 * MIB))
    server.restart()
    assert refused(fs.write_bytes, "/q/more", b"1")
    fs.remove("/q/sub/old")
    fs.write_bytes("/q/more", bytes(MIB // 2))
    assert usage(server, "/q") == recount(fs, "/q") == (MIB, 3)
    server.run("quota", "remove", "/q")
    fs.write_bytes("/q/free", bytes(MIB))
    assert server.report("quota", "show") == []
    server.check()


def test_concurrent_writers_get_exactly_the_files_allowed(server, fs):
    fs.mkdir("/q")
    fs.chmod("/q", 0o777)
    server.run("quota", "set", "/q", "--files=500")
    user = server.connect(token=server.token("--uid=7", "--gid=7"))

    def write(writer):
        items = [(f"/q/{writer}-{number}", b"x") for number in range(200)]
        return user.write_many(items, return_exceptions=True)

    with concurrent.futures.ThreadPoolExecutor() as pool:
        results = [one for batch in pool.map(write, range(4)) for one in batch]
    assert {one.errno for one in results if isinstance(one, OSError)} == {errno.EDQUOT}
    assert len(fs.listdir("/q")) == results.count(1) == 500
    assert refused(fs.mkdir, "/q/d")
    assert refused(fs.symlink, "x", "/q/l")


def test_nested_quotas_and_moves_between_them(server, fs):
    for path in ("/a/inner/d", "/b"):
        fs.makedirs(path)
    server.run("quota", "set", "/a/inner", "--bytes=100")
    server.run("quota", "set", "/a", "--bytes=150")
    fs.write_many({"/a/inner/f": bytes(100), "/b/big": bytes(60), "/b/small": bytes(50)})
    assert refused(fs.rename, "/b/big", "/a/big")
    fs.rename("/b/small", "/a/small")
    fs.rename("/a/inner/f", "/a/f")
    assert refused(fs.write_bytes, "/a/inner/g", b"1")
    assert refused(fs.rename, "/a/inner/d", "/b/d", error=errno.EXDEV)
    assert refused(fs.link, "/a/f", "/b/f", error=errno.EXDEV)
    fs.rename("/a/f", "/b/f")
    assert [q["bytes"] for q in server.report("quota", "show", "/a/inner/d")] == [0, 50]
    fs.rmtree("/a/inner")
    assert [q["path"] for q in server.report("quota", "show")] == ["/a"]
    server.check()


def test_the_mount_gives_edquot(server, fs, mnt):
    fs.mkdir("/q")
    server.run("quota", "set", "/q", "--bytes=1K", "--files=1")
    assert refused((mnt / "q/f").write_bytes, bytes(2000))
    assert refused((mnt / "q/g").touch)


def test_usage_df_and_du_agree_with_a_recount_after_random_work(new_cluster, effort):
    cluster = new_cluster(replicas=1, copies=1)
    cluster.start()
    fs, dice = cluster.connect(), random.Random(7)
    for path in ("/q/a", "/q/b", "/other"):
        fs.makedirs(path)

    def work():
        for _ in range(150 * effort):
            one, two = (
                f"{dice.choice(['/q', '/q/a', '/q/b', '/other'])}/{dice.randrange(8)}" for _ in "12"
            )
            call, *arguments = dice.choice(
                [
                    *[(fs.write_bytes, one, bytes(dice.choice([0, 10, 9000])))] * 2,
                    (fs.truncate, one, dice.randrange(20_000)),
                    (fs.remove, one),
                    (fs.rename, one, two),
                    (fs.link, one, two),
                ]
            )
            try:
                call(*arguments)
            except OSError as error:
                assert error.errno in (errno.ENOENT, errno.EEXIST, errno.EXDEV, errno.EDQUOT)

    work()
    fs.rmtree("/other")
    fs.mkdir("/other")
    cluster.run("quota", "set", "/q", "--bytes=1G")
    cluster.add_group("mnode-2")
    cluster.run("resize", "3", "--no-wait")
    work()
    eventually(lambda: cluster.status()["migration"] is None)
    assert usage(cluster, "/q") == recount(fs, "/q")
    assert (
        cluster.report("df")["file_bytes"] == cluster.report("du")["bytes"] == recount(fs, "/")[0]
    )
    cluster.check()


def test_renames_at_once_cannot_overfill_a_quota(server, fs):
    fs.mkdir("/q")
    fs.write_many((f"/{number}", bytes(1000)) for number in range(32))
    server.run("quota", "set", "/q", "--bytes=3500")

    def move(number):
        with contextlib.suppress(OSError):
            fs.rename(f"/{number}", f"/q/{number}")

    with concurrent.futures.ThreadPoolExecutor(32) as pool:
        list(pool.map(move, range(32)))
    assert recount(fs, "/q") == (3000, 3)


def test_an_unlinked_file_counts_until_it_is_closed(server, fs):
    fs.mkdir("/q")
    server.run("quota", "set", "/q", "--bytes=1M")
    with fs.open("/q/scratch", "wb", buffering=0) as file:
        file.write(bytes(MIB // 2))
        file.fsync()
        fs.remove("/q/scratch")
        assert usage(server, "/q") == (MIB // 2, 1)
        assert refused(fs.write_bytes, "/q/more", bytes(MIB))
        server.restart()
        server.check()
        file.write(bytes(MIB))
        assert refused(file.close)
    assert usage(server, "/q") == (0, 0)
    fs.write_bytes("/q/more", bytes(MIB))
    server.check()


def test_so_does_one_that_is_only_overwritten(server, fs):
    fs.mkdir("/q")
    server.run("quota", "set", "/q", "--bytes=1M")
    fs.write_bytes("/q/f", bytes(9000))
    with fs.open("/q/f", "rb+", buffering=0) as file:
        server.connect().remove("/q/f")
        file.write(b"x")
        file.fsync()
        assert usage(server, "/q") == (9000, 1)


def test_so_does_one_that_another_client_has_unlinked_or_replaced(cluster):
    server, fs, other = cluster, cluster.connect(), cluster.connect()
    fs.mkdir("/q")
    server.run("quota", "set", "/q", "--bytes=1M")
    fs.write_many({"/q/read": bytes(1000), "/q/written": b"", "/q/new": b""})
    with fs.open("/q/read", "rb"), fs.open("/q/written", "ab", buffering=0) as writer:
        other.rename("/q/new", "/q/read")
        other.remove("/q/written")
        writer.write(bytes(2 * MIB))
        assert refused(writer.fsync)
        eventually(lambda: usage(server, "/q") == (1000, 3))
        server.run("resize", "--groups=1")
        assert usage(server, "/q") == (1000, 3)
        server.check()
        assert refused(writer.close)
    eventually(lambda: usage(server, "/q") == (0, 1))
    server.check()
