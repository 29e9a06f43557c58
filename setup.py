"""Has Bazel build the package's native module and the `kestrelfs` binary."""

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
NEEDS = "KestrelFS needs the Debian packages that its README lists under 'Install'"


def run_bazel() -> Path:
    """Returns the folder of its outputs. It leaves no server, and nothing outside the tree."""
    if shutil.which("bazel") is None:
        raise CompileError(f"bazel is missing. {NEEDS}")
    base = ROOT / WORK / "bazel"
    command = ["bazel", "--batch", f"--output_base={base}", "build", "--symlink_prefix=/"]
    environment = {**os.environ, "KESTRELFS_PYTHON": sys.executable}
    targets = ["//cli:kestrelfs", "//python:_native.so"]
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
        }
        for name, copy in copies.items():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(built / name, copy)
            copy.chmod(0o755)


if __name__ == "__main__":
    shutil.rmtree(WORK / "lib", ignore_errors=True)  # It would keep modules that are gone.
    WORK.mkdir(parents=True, exist_ok=True)
    setup(
        version=re.findall(r'kVersion = "(.*)"', (ROOT / "common/base/version.h").read_text())[0],
        ext_modules=[Extension("kestrelfs._native", [])],
        cmdclass={"build_ext": BuildWithBazel},
        options={
            "build": {"build_base": str(WORK), "build_lib": str(WORK / "lib")},
            "egg_info": {"egg_base": str(WORK)},
        },
    )
