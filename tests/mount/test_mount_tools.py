"""Unmodified programs on a real mount."""

import concurrent.futures
import subprocess
import sys

import filelock
import pytest
import safetensors.torch
import torch

from tests.support.harness import REPOSITORY
from tests.support.trees import local_tree, make_source


def shell(script, folder):
    return subprocess.check_output(
        ["bash", "-euo", "pipefail", "-c", script], cwd=folder, text=True
    )


def test_git_and_a_compile(server, mnt):
    output = shell(
        f"""
        git init -q -b main work && cd work
        git config user.name test && git config user.email test@localhost
        cp -r {REPOSITORY}/common {REPOSITORY}/docs .
        echo 'int main() {{ return __builtin_puts("built") < 0; }}' > hello.c
        git add . && git commit -qm First
        git checkout -qb other && git mv docs manual && git commit -qm Second
        git checkout -q main
        git merge -q other && git gc -q && git fsck --strict
        cd .. && git clone -q work copy && cd copy
        git status --porcelain
        make -s hello && ./hello && make -q hello
        chmod 111 hello && setpriv --reuid 1000 --regid 1000 --clear-groups ./hello
        """,
        mnt,
    )
    assert output == "built\nbuilt\n"
    server.check()


@pytest.mark.debian  # conda-forge's rsync has no ACLs.
def test_tar_and_rsync_keep_everything(mount, tmp_path):
    one, two = mount().path, mount().path
    source = make_source(tmp_path / "source")
    shell(
        "ln a/1 hard; mkfifo -m 0 pipe; chown -h 7:8 a/2 link; setfacl -m u:7:r,d:u:7:r a", source
    )
    subprocess.run(
        [sys.executable, "-c", "import os; os.setxattr('a/3', 'user.k', b'v')"],
        cwd=source,
        check=True,
    )
    keep = "--acls --xattrs --format=pax"
    shell(f"mkdir tar; tar -C {source} {keep} -c . | tar -C tar {keep} -xp", one)
    shell(f"rsync -aHAX {source}/ rsync", one)
    for copy in ("tar", "rsync"):
        assert shell(f"rsync -aHAXcni {source}/ {copy}", two) == ""
    for top in (source, one / "tar"):
        (top / "pipe").unlink()
    assert local_tree(one / "tar") == local_tree(source)
    assert shell("rm -r tar rsync; ls -A", two) == ""


def test_sqlite_from_two_mounts(mount):
    one, two = mount().path, mount().path
    shell("sqlite3 db 'create table t(n)'", one)
    inserts = 'for n in $(seq 60); do echo "insert into t values($n);"; done'

    def insert(folder):
        shell(f"{inserts} | sqlite3 -bail -cmd '.timeout 60000' db", folder)

    with concurrent.futures.ThreadPoolExecutor() as pool:
        list(pool.map(insert, [one, two]))
    check = "select count(*), sum(n) from t; pragma integrity_check"
    assert shell(f"sqlite3 db '{check}'", two) == "120|3660\nok\n"
    wal = "pragma journal_mode=wal; delete from t where n > 1; vacuum"
    assert shell(f"sqlite3 db '{wal}; {check}'", one) == "wal\n2|2\nok\n"


def test_fio_verifies_what_it_wrote(mount):
    common = "fio --size=16m --fallocate=truncate --minimal"
    common += " --verify=crc32c --verify_fatal=1 --verify_state_save=0"
    jobs = (
        " --name=small --rw=randwrite --bsrange=512-64k --bs_unaligned=1 --numjobs=2"
        " --name=mapped --rw=randwrite --ioengine=mmap --bs=16k"
        " --name=direct --rw=write --direct=1 --bs=1m"
    )
    for folder, phase in [(mount().path, ""), (mount().path, " --verify_only")]:
        reports = shell(common + phase + jobs, folder).splitlines()
        assert [line.split(";")[4] for line in reports if line.startswith("3;")] == ["0"] * 4


def test_filelock_across_two_mounts(mount):
    def count(folder):
        for _ in range(30):
            with filelock.FileLock(folder / "lock").acquire(poll_interval=0.005):
                (folder / "n").write_text(str(int((folder / "n").read_text()) + 1))

    folders = [mount().path, mount().path]
    (folders[0] / "n").write_text("0")
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(count, folders * 2))
    assert (folders[1] / "n").read_text() == "120"


def test_memory_mapped_checkpoints(mount):
    one, two = mount().path, mount().path
    tensors = {"weights": torch.arange(6_000_000.0), "bias": torch.ones(3)}
    safetensors.torch.save_file(tensors, one / "model.safetensors")
    torch.save(tensors, one / "model.pt")
    torch.testing.assert_close(safetensors.torch.load_file(two / "model.safetensors"), tensors)
    torch.testing.assert_close(torch.load(two / "model.pt", mmap=True), tensors)
