"""A mount whose daemon cannot see its callers, and so their supplementary groups."""

import struct
import subprocess

import pytest

from tests.support.harness import BINARY

TEAM, GUESTS = 500, 600
WORK = """
    cat team/data && ls -l team >/dev/null && echo more >>team/data && touch team/data &&
    mkdir team/made && echo new >team/made/file && chgrp 500 team/made/file &&
    chmod 2750 team/made/file && mv team/inner team/made/ && ln team/data team/link && rm team/link
"""


def acl_with_group(group):
    entries = [(0x01, 6, -1), (0x04, 0, -1), (0x08, 4, group), (0x10, 4, -1), (0x20, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


@pytest.mark.parametrize("own_proc", [False, True])
def test_groups_count_for_a_caller_of_another_pid_namespace(server, fs, open_folder, own_proc):
    fs.makedirs("/team/inner")
    fs.write_many({"/team/data": b"data\n", "/by-acl": b"acl\n"})
    for path, mode in [("/team", 0o770), ("/team/inner", 0o770), ("/team/data", 0o660)]:
        fs.chown(path, 0, TEAM)
        fs.chmod(path, mode)
    fs.setxattr("/by-acl", "system.posix_acl_access", acl_with_group(GUESTS))
    point = open_folder / "mnt"
    point.mkdir()
    apart = ["unshare", "--pid", "--mount", "--kill-child", *["--mount-proc"] * own_proc]
    command = [*apart, BINARY, "mount", "--foreground", "--addr", server.address, point]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as daemon:

        def shell(script, *groups):
            user = ["setpriv", "--reuid=1000", "--regid=1000", f"--groups={','.join(groups)}"]
            enter = ["nsenter", f"--mount=/proc/{daemon.pid}/ns/mnt", *user]
            return subprocess.run([*enter, "sh", "-c", f"cd {point} && {script}"], **pipes)

        try:
            assert daemon.stdout.readline() == f"ready {point}\n"
            done = shell(WORK, "9", str(TEAM))
            assert (done.stdout, done.stderr) == ("data\n", "")
            assert shell("cat by-acl", str(GUESTS)).stdout == "acl\n"
            for script in ("cat team/data", "mkdir team/d", "cat by-acl"):
                assert "Permission denied" in shell(script, "9").stderr
        finally:
            daemon.kill()
        assert daemon.stderr.read().count("supplementary groups") == 1
    assert fs.read_bytes("/team/data") == b"data\nmore\n"
    made = fs.stat("/team/made/file")
    assert (made.st_uid, made.st_gid, made.st_mode & 0o7777) == (1000, TEAM, 0o2750)
    assert fs.listdir("/team/made") == ["file", "inner"]
