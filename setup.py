"""Has Bazel build the package's native module, the `kestrelfs` binary and the C library."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

ROOT = Path(__file__).resolve().parent
WORK = Path(".build/setuptools")
NEEDS = "KestrelFS needs the packages that docs/install.md lists under 'From source'"
VERSION = re.findall(r'kVersion = "(.*)"', (ROOT / "common/base/version.h").read_text())[0]

# Each file's place in the package, and where it comes from.
TEXTS = {
    "include/kestrelfs/c.h": "libfs/include/kestrelfs/c.h",
    "include/kestrelfs/c_wrapper.h": "libfs/include/kestrelfs/c_wrapper.h",
    "lib/pkgconfig/kestrelfs-c.pc": "tools/install/kestrelfs-c.pc",
    **{
        f"lib/cmake/kestrelfs/{name}": f"tools/install/{name}"
        for name in ("kestrelfs-config.cmake", "kestrelfs-config-version.cmake")
    },
}


def conda_prefix() -> Path | None:
    """The environment that Bazel is from, and with it the libraries."""
    prefix = Path(shutil.which("bazel") or "/").parent.parent
    return prefix if (prefix / "conda-meta").is_dir() else None


def run_bazel() -> Path:
    """Returns the folder of its outputs. It leaves no server, and nothing outside the tree."""
    bazel = shutil.which("bazel")
    if bazel is None:
        raise CompileError(f"bazel is missing. {NEEDS}")
    base = ROOT / WORK / "bazel"
    command = [bazel, "--batch", f"--output_base={base}", "build", "--symlink_prefix=/"]
    environment = {**os.environ, "KESTRELFS_PYTHON": sys.executable}
    if prefix := conda_prefix():
        command.append("--config=conda")
        environment |= {"CONDA_PREFIX": str(prefix), "CC": str(prefix / "bin/gcc")}
    targets = ["//cli:kestrelfs", "//python:_native.so", "//tools/install:libkestrelfs-c.so"]
    if subprocess.run([*command, *targets], cwd=ROOT, env=environment, check=False).returncode:
        raise CompileError(f"the build failed. {NEEDS}")
    return next(base.glob("execroot/kestrelfs/bazel-out/*-opt/bin"))


class BuildWithBazel(build_ext):
    def run(self) -> None:
        built = Path(os.environ.get("KESTRELFS_BUILT") or run_bazel())
        module = Path(self.get_ext_fullpath("kestrelfs._native"))
        copies = {
            "python/_native.so": module,
            "tools/cli/kestrelfs": module.parent / "_bin/kestrelfs",
            "tools/install/libkestrelfs-c.so": module.parent / "lib/libkestrelfs-c.so",
        }
        for name, copy in copies.items():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(built / name, copy)
            copy.chmod(0o755)
        for place, source in TEXTS.items():
            copy = module.parent / place
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_text((ROOT / source).read_text().replace("@VERSION@", VERSION))
        if prefix := conda_prefix():
            script = ROOT / "tools/wheel/bundle.py"
            subprocess.run([sys.executable, script, module.parent.parent, prefix], check=True)


if __name__ == "__main__":
    shutil.rmtree(WORK / "lib", ignore_errors=True)  # It would keep modules that are gone.
    WORK.mkdir(parents=True, exist_ok=True)
    setup(
        version=VERSION,
        ext_modules=[Extension("kestrelfs._native", [])],
        cmdclass={"build_ext": BuildWithBazel},
        options={
            "build": {"build_base": str(WORK), "build_lib": str(WORK / "lib")},
            "egg_info": {"egg_base": str(WORK)},
        },
    )
