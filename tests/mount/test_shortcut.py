"""Builds the kernel module, and runs guest.py with it in a QEMU guest that has no network."""

import dataclasses
import json
import pathlib
import re
import shutil
import subprocess

import pytest

from tests.support.harness import BINARY, REPOSITORY

pytestmark = pytest.mark.debian

PYTHON = "/usr/bin/python3"
INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/bin:/usr/bin
mkdir -p /proc /sys /dev /run /tmp /mnt
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
mount -t tmpfs tmp /tmp
ip link set lo up
python3 -S /guest.py
poweroff -f
"""


@dataclasses.dataclass
class Kernel:
    release: str
    image: pathlib.Path
    headers: pathlib.Path
    modules: list[pathlib.Path]  # FUSE, unless it is built in.


@pytest.fixture(params=["6.1", "6.12"])
def kernel(request):
    folder = REPOSITORY / ".build/guest" / request.param
    assert folder.is_dir(), f"./dev test unpacks Linux {request.param} into {folder}"
    (image,) = folder.glob(f"boot/vmlinuz-{request.param}.*")
    release = image.name.removeprefix("vmlinuz-")
    modules = list(folder.glob("lib/modules/*/kernel/fs/fuse/fuse.ko"))
    return Kernel(release, image, folder / f"usr/src/linux-headers-{release}", modules)


def copy_in(root, path, name=None):
    target = root / str(name or path).lstrip("/")
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(path, target)


def copy_libraries(root, binary):
    for library in re.findall(r"(/\S+) \(0x", subprocess.check_output(["ldd", binary], text=True)):
        copy_in(root, library)


def build_module(folder, kernel):
    shutil.copytree(REPOSITORY / "kernel_shortcut", folder)
    command = ["make", "-s", "-j2", "-C", kernel.headers, f"M={folder}"]
    subprocess.run([*command, "KCFLAGS=-Werror", "modules"], check=True)
    return folder / "kestrelfs.ko"


def pack_guest(root, modules):
    copy_in(root, REPOSITORY / "tests/mount/guest.py", "guest.py")
    copy_in(root, REPOSITORY / "tests/support/model.py", "tests/support/model.py")
    loaded = "import guest, sys; print(*(getattr(m, '__file__', '') for m in sys.modules.values()))"
    for path in subprocess.check_output([PYTHON, "-SBc", loaded], cwd=root, text=True).split():
        if path.startswith("/usr/"):
            file = pathlib.Path(path)
            for part in [file, *file.parent.glob(f"__pycache__/{file.stem}.*.pyc")]:
                copy_in(root, part)
                shutil.copystat(part, root / str(part).lstrip("/"))
            if file.suffix == ".so":
                copy_libraries(root, file)
    for binary, name in [(BINARY, "/usr/bin/kestrelfs"), (PYTHON, PYTHON)]:
        copy_in(root, binary, name)
        copy_libraries(root, binary)
    copy_in(root, "/bin/busybox")
    for module in modules:
        copy_in(root, module, module.name)
    (root / "init").write_text(INIT)
    (root / "init").chmod(0o755)
    root.chmod(0o755)
    subprocess.run("find . | cpio --quiet -o -H newc > ../initrd", shell=True, cwd=root, check=True)
    return root.parent / "initrd"


@pytest.mark.timeout(900)
def test_the_shortcut_in_a_guest(tmp_path, kernel):
    module = build_module(tmp_path / "module", kernel)
    initrd = pack_guest(tmp_path / "root", [*kernel.modules, module])
    machine = [
        "-accel",
        "tcg",
        "-smp",
        "2",
        "-m",
        "1536",
        "-nic",
        "none",
        "-nographic",
        "-no-reboot",
        "-monitor",
        "none",
    ]
    boot = "console=ttyS0 quiet panic=-1 oops=panic mitigations=off slub_debug=FZP,kestrelfs_inode"
    command = [
        "qemu-system-x86_64",
        *machine,
        "-kernel",
        kernel.image,
        "-initrd",
        initrd,
        "-append",
        boot,
    ]
    console = subprocess.check_output(
        command, stdin=subprocess.DEVNULL, timeout=800, text=True, errors="replace"
    )
    print(console)
    (report,) = re.findall(r"REPORT (.*)", console)
    report = json.loads(report)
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
