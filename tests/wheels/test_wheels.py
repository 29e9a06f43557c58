"""The wheels that ./dev matrix has built, on a machine that has only an old glibc."""

import json
import os
import pathlib
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
import zipfile

import pytest

from tests.support.harness import REPOSITORY
from tests.tools.test_c_interface import HERE as C_USERS
from tests.tools.test_c_interface import WRAPPER_SEES

pytestmark = pytest.mark.wheels

MADE = REPOSITORY / ".build/wheel"
CONDA = REPOSITORY / ".build/conda"
WHEELS = {f"3.{re.search('-cp3([0-9]+)', w.name)[1]}": w for w in sorted(MADE.glob("dist/*.whl"))}
OWN_PACKAGES = sysconfig.get_path("platlib")
OTHERS = ["torch", "grpc", "google.protobuf.descriptor_pb2", "pyarrow"]
ORDERS = {"first": ["kestrelfs", *OTHERS], "last": [*OTHERS, "kestrelfs"]}
SEEN = {
    "classes": ["cat", "dog"],
    "samples": [[number, number % 2] for number in range(16)],
    "copied": 16,
    "failure": "/missing",
    "others": [[{"a": 1.5}], "x"],
    "mounted": 15,
}


def output_of(*command, **options):
    return subprocess.check_output(command, text=True, **options)


def install(python, version, folder):
    """Returns the Python of a new environment, with the wheel on top of that Python's packages."""
    output_of(python, "-m", "venv", "--system-site-packages", "--without-pip", folder)
    pip = [CONDA / "bin/python", "-m", "pip", "--python", folder / "bin/python"]
    output_of(*pip, "install", "--quiet", "--no-index", WHEELS[version])
    if version == "3.11":
        (folder / "lib/python3.11/site-packages/borrowed.pth").write_text(OWN_PACKAGES)
    return folder / "bin/python"


def old_machine(folder, *shown):
    """The words that run a command where there is nothing but glibc 2.28 and the given folders."""
    (glibc,) = CONDA.glob("*/sysroot/lib64")
    shutil.copytree(glibc, folder / "lib64", symlinks=True)
    for name in ("libstdc++.so.6", "libgcc_s.so.1"):
        shutil.copy(MADE / "old/lib" / name, folder / "lib64")
    words = [CONDA / "bin/bwrap", "--die-with-parent", "--unshare-net", "--unshare-pid"]
    words += ["--proc", "/proc", "--dev", "/dev", "--dev-bind", "/dev/fuse", "/dev/fuse"]
    words += ["--ro-bind", "/sys", "/sys", "--tmpfs", "/tmp", "--bind", folder, folder]
    for place in ("/lib", "/lib64"):
        words += ["--ro-bind", folder / "lib64", place]
    for path in shown:
        words += ["--ro-bind", path, path]
    return [*words, "--cap-add", "ALL"]


def run_job(machine, python, order, folder, **settings):
    work = folder / order
    work.mkdir()
    shutil.copy(pathlib.Path(__file__).with_name("job.py"), work)
    environment = {"HOME": work, "USER": "root", **settings}
    seen = json.loads(
        output_of(*machine, python, "job.py", *ORDERS[order], cwd=work, env=environment)
    )
    assert seen.pop("package").startswith(str(folder))
    glibc = seen.pop("glibc")
    assert seen == SEEN
    return glibc


@pytest.mark.parametrize("version", WHEELS)
def test_the_job_runs_under_an_old_glibc(version, tmp_path):
    user = MADE / f"user-{version}"
    python = install(user / "bin/python", version, tmp_path / "env")
    machine = old_machine(tmp_path, user, OWN_PACKAGES)
    if not list(user.glob("conda-meta/pytorch-*")):
        # PyPI's packages take libstdc++ from the machine, but conda's Python would offer its own.
        machine += ["--setenv", "LD_PRELOAD", "/lib64/libstdc++.so.6:/lib64/libgcc_s.so.1"]
    for order in ORDERS:
        assert run_job(machine, python, order, tmp_path) == "glibc 2.28"


@pytest.mark.parametrize("version", WHEELS)
def test_the_wheel_takes_only_glibc(version, tmp_path):
    assert WHEELS[version].name.endswith(f"manylinux_2_28_{platform.machine()}.whl")
    with zipfile.ZipFile(WHEELS[version]) as archive:
        archive.extractall(tmp_path)
        assert {"kestrelfs/py.typed", "kestrelfs/_native.pyi"} <= set(archive.namelist())
    assert list(tmp_path.glob("kestrelfs.libs/licenses/libgrpc/*"))
    programs = [tmp_path / "kestrelfs/_bin/kestrelfs", *tmp_path.rglob("*.so*")]
    needed = set(re.findall(r"NEEDED +(\S+)", output_of("objdump", "-p", *programs)))
    outside = {name.split(".")[0] for name in needed - {path.name for path in programs}}
    glibc = {"libc", "libdl", "libm", "libpthread", "libresolv", "librt"}
    assert {name for name in outside if not name.startswith("ld-linux")} <= glibc | {"libgcc_s"}
    assert [path for path in programs if bytes(REPOSITORY) in path.read_bytes()] == []


def test_there_are_wheels():
    assert WHEELS


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    version = next(iter(WHEELS))
    return install(MADE / f"user-{version}/bin/python", version, tmp_path_factory.mktemp("env"))


@pytest.fixture
def shell(python, server, tmp_path):
    """With $INCLUDE and $LIB from the package. Its compilers are Debian's, the wheel's were not."""
    asked = "import kestrelfs; print(kestrelfs.get_include(), kestrelfs.get_library_dir())"
    include, library = output_of(python, "-c", asked).split()
    settings = {"INCLUDE": include, "LIB": library, "PKG_CONFIG_PATH": f"{library}/pkgconfig"}
    settings |= {"KESTRELFS_ADDR": server.address, "PATH": "/usr/bin:/bin"}
    return lambda command: output_of("sh", "-ec", command, cwd=tmp_path, env=os.environ | settings)


@pytest.mark.debian
def test_from_c(shell):
    flags = "-I$INCLUDE -L$LIB -Wl,-rpath,$LIB -lkestrelfs-c"
    assert shell(f"gcc {C_USERS}/c_user.c {flags}; ./a.out").startswith("ok ")


@pytest.mark.debian
def test_a_loader_with_another_abseil_and_protobuf(shell):
    own = "-Wl,--no-as-needed $(pkg-config --libs grpc++ protobuf absl_statusor)"
    build = f"g++ {C_USERS}/wrapper_user.cc {own} $(pkg-config --cflags --libs kestrelfs-c)"
    assert shell(f"{build}; ./a.out") == WRAPPER_SEES


@pytest.mark.debian
def test_cmake(shell, tmp_path):
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.16)\nproject(user CXX)\n"
        "find_package(kestrelfs REQUIRED)\n"
        f"add_executable(user {C_USERS}/wrapper_user.cc)\n"
        "target_link_libraries(user kestrelfs::c)\n"
    )
    shell("cmake -B out -Dkestrelfs_DIR=$LIB/cmake/kestrelfs; cmake --build out")
    assert shell("out/user") == WRAPPER_SEES


@pytest.mark.debian
def test_a_user_mounts_through_the_machines_fusermount(python, server, fs, open_folder):
    fs.chmod("/", 0o777)
    (package,) = python.parents[1].glob("lib/*/site-packages")
    shutil.copytree(package, open_folder / "packages")
    (open_folder / "mnt").mkdir()
    os.chown(open_folder / "mnt", 65534, 65534)
    # The device may be root's alone here, so the user gets another.
    script = """
        mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        setpriv --reuid=65534 --regid=65534 --clear-groups sh -ec '
            packages/kestrelfs/_bin/kestrelfs mount mnt; echo mine > mnt/file; fusermount3 -u mnt'
    """
    (open_folder / "dev").mkdir()
    token = server.run("token", "create", "--uid=65534", "--gid=65534").stdout.strip()
    settings = {"KESTRELFS_ADDR": server.address, "KESTRELFS_TOKEN": token, "PATH": "/usr/bin:/bin"}
    output_of("unshare", "--mount", "sh", "-ec", script, cwd=open_folder, env=settings)
    assert fs.read_bytes("/file") == b"mine\n"


@pytest.mark.skipif("3.11" not in WHEELS, reason="the tests' own Python is 3.11")
def test_the_job_runs_under_the_tests_own_python(tmp_path):
    python = install(sys.executable, "3.11", tmp_path / "env")
    run_job([], python, "last", tmp_path)
