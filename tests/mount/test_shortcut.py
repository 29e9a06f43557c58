"""Builds the kernel module, and runs guest.py with it in a QEMU guest that has no network."""

import subprocess

import pytest

from benchmarks.systems import guest
from tests.support.harness import REPOSITORY

pytestmark = pytest.mark.debian


@pytest.fixture(params=["6.1", "6.12"])
def kernel(request):
    return guest.Kernel.unpacked(request.param)


@pytest.mark.timeout(900)
def test_the_shortcut_in_a_guest(tmp_path, kernel):
    program = REPOSITORY / "tests/mount/guest.py"
    initrd = guest.pack(tmp_path, kernel, program, imports=["tests/support/model.py"])
    report = guest.run(kernel, initrd, boot="slub_debug=FZP,kestrelfs_inode")
    assert report["release"] == kernel.release
    assert report["shortcut"] == {"stat": 1, "open": 1}
    assert min(report["plain"].values()) >= 8
    assert report["warnings"] == []


def test_dkms_builds_the_module(tmp_path, kernel):
    state, sources = tmp_path / "state", tmp_path / "sources"
    state.mkdir()
    sources.mkdir()
    # DKMS keeps its signing key in that folder, whatever its options say.
    script = 'mount --bind "$1" /var/lib/dkms && shift && /usr/sbin/dkms build "$@"'
    words = [state, REPOSITORY / "kernel_shortcut", "--sourcetree", sources]
    words += ["-k", kernel.release, "--kernelsourcedir", kernel.headers]
    subprocess.run(["unshare", "--mount", "sh", "-c", script, "sh", *words], check=True)
    (module,) = state.glob(f"kestrelfs/*/{kernel.release}/*/module/kestrelfs.ko")
    assert f"vermagic={kernel.release} ".encode() in module.read_bytes()
