"""An emulated QEMU guest, with the kernel module and no network. The tests use it too."""

import dataclasses
import json
import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.systems.base import REPOSITORY
from benchmarks.systems.local import BINARY

_PYTHON = "/usr/bin/python3"
_INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/bin:/usr/bin
mkdir -p /proc /sys /dev /run /tmp /mnt
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
mount -t tmpfs tmp /tmp
ip link set lo up
python3 -S /guest.py "$@"
poweroff -f
"""
_MACHINE = "-accel tcg -smp 2 -m 1536 -nic none -nographic -no-reboot -monitor none"
_BOOT = "console=ttyS0 quiet panic=-1 oops=panic mitigations=off"


@dataclasses.dataclass(frozen=True)
class Kernel:
    release: str
    image: Path
    headers: Path
    modules: list[Path]  # FUSE, unless it is built in.

    @classmethod
    def unpacked(cls, series: str) -> "Kernel":
        folder = REPOSITORY / ".build/guest" / series
        if not folder.is_dir():
            raise FileNotFoundError(f"./dev test unpacks Linux {series} into {folder}")
        (image,) = folder.glob(f"boot/vmlinuz-{series}.*")
        release = image.name.removeprefix("vmlinuz-")
        modules = list(folder.glob("lib/modules/*/kernel/fs/fuse/fuse.ko"))
        return cls(release, image, folder / f"usr/src/linux-headers-{release}", modules)


def pack(folder: Path, kernel: Kernel, program: Path, imports: Sequence[str] = ()) -> Path:
    """Makes an initrd that runs a Python program. `imports` are the repository's files for it."""
    root = folder / "root"
    _copy_in(root, program, "guest.py")
    for name in imports:
        _copy_in(root, REPOSITORY / name, name)
    _copy_standard_modules(root)
    for binary, name in [(BINARY, "/usr/bin/kestrelfs"), (Path(_PYTHON), _PYTHON)]:
        _copy_in(root, binary, name)
        _copy_libraries(root, binary)
    _copy_in(root, Path("/bin/busybox"))
    for module in [*kernel.modules, _build_module(folder / "module", kernel)]:
        _copy_in(root, module, module.name)
    (root / "init").write_text(_INIT)
    (root / "init").chmod(0o755)
    root.chmod(0o755)
    subprocess.run("find . | cpio --quiet -o -H newc > ../initrd", shell=True, cwd=root, check=True)
    return folder / "initrd"


def run(kernel: Kernel, initrd: Path, boot: str = "", arguments: Sequence[object] = ()) -> Any:
    """Returns the JSON that the program has printed after the word REPORT."""
    line = " ".join([_BOOT, boot, "--", *map(str, arguments)])
    command: list[str | Path] = ["qemu-system-x86_64", *_MACHINE.split()]
    command += ["-kernel", kernel.image, "-initrd", initrd, "-append", line]
    console = subprocess.check_output(
        command, stdin=subprocess.DEVNULL, timeout=800, text=True, errors="replace"
    )
    _, found, rest = console.partition("REPORT ")
    if not found:
        raise RuntimeError(f"the guest ended without a report:\n{console}")
    return json.loads(rest.splitlines()[0])


def _build_module(folder: Path, kernel: Kernel) -> Path:
    shutil.copytree(REPOSITORY / "kernel_shortcut", folder)
    command: list[str | Path] = ["make", "-s", "-j2", "-C", kernel.headers, f"M={folder}"]
    subprocess.run([*command, "KCFLAGS=-Werror", "modules"], check=True)
    return folder / "kestrelfs.ko"


def _copy_in(root: Path, path: Path, name: str = "") -> Path:
    target = root / str(name or path).lstrip("/")
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(path, target)
    return target


def _copy_libraries(root: Path, binary: Path) -> None:
    for library in re.findall(r"(/\S+) \(0x", subprocess.check_output(["ldd", binary], text=True)):
        _copy_in(root, Path(library))


def _copy_standard_modules(root: Path) -> None:
    """Those that the program loads, with their times, which keep their compiled forms valid."""
    loaded = "import guest, sys; print(*(getattr(m, '__file__', '') for m in sys.modules.values()))"
    for path in subprocess.check_output([_PYTHON, "-SBc", loaded], cwd=root, text=True).split():
        if path.startswith("/usr/"):
            file = Path(path)
            for part in [file, *file.parent.glob(f"__pycache__/{file.stem}.*.pyc")]:
                shutil.copystat(part, _copy_in(root, part))
            if file.suffix == ".so":
                _copy_libraries(root, file)
