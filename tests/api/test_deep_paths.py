"""The prefix cache never outlives a change, and a shared directory costs its callers nothing."""

import concurrent.futures
import struct

import pytest

DEEP = "/a/b/c/d/e/f/g/h/i"


def acl_without(uid):
    entries = [(1, 7, -1), (2, 0, uid), (4, 5, -1), (16, 5, -1), (32, 5, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


@pytest.mark.parametrize("level", ["/", "/a", "/a/b/c/d", "/a/b/c/d/e/f/g", DEEP])
def test_a_cached_prefix_follows_modes_acls_and_renames(server, fs, level):
    fs.makedirs(DEEP)
    paths = [f"{DEEP}/{number}" for number in range(20)]
    fs.write_many((path, b"") for path in paths)
    member = server.connect(token=server.token("--uid=7", "--gid=70"))
    stranger = server.connect(token=server.token("--uid=8", "--gid=80"))

    def outcomes():
        found = [user.stat_many(paths * 2, return_exceptions=True) for user in (member, stranger)]
        return [{type(one).__name__ for one in results} for results in found]

    allowed, denied = {"stat_result"}, {"PermissionError"}
    assert outcomes() == [allowed, allowed]
    fs.chown(level, 0, 70)
    fs.chmod(level, 0o750)
    assert outcomes() == [allowed, denied]
    fs.setxattr(level, "system.posix_acl_access", acl_without(7))
    assert outcomes() == [denied, allowed]
    fs.removexattr(level, "system.posix_acl_access")
    if level != "/":
        fs.rename(level, "/moved")
        assert outcomes() == [{"FileNotFoundError"}] * 2


def test_256_callers_commit_into_one_directory(server, fs):
    fs.mkdir("/out")
    fs.mkdir("/temporary")

    def commit(task):
        fs.mkdir(f"/temporary/{task}")
        fs.write_bytes(f"/temporary/{task}/part", b"%d" % task)
        fs.rename(f"/temporary/{task}", f"/out/{task}")
        fs.mkdir(f"/out/made-{task}")

    with concurrent.futures.ThreadPoolExecutor(256) as pool:
        list(pool.map(commit, range(512)))
    assert (fs.stat("/out").st_nlink, fs.stat("/temporary").st_nlink) == (2 + 1024, 2)
    assert len(fs.listdir("/out")) == 1024
    assert fs.read_many(f"/out/{n}/part" for n in range(512)) == [b"%d" % n for n in range(512)]
    server.check()
