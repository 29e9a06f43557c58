"""kestrelfs/c.h and its wrapper, from an install, and the guard of the C++ interface."""

import os
import pathlib
import re
import subprocess

import pytest

import kestrelfs
from tests.support.harness import REPOSITORY

HERE = pathlib.Path(__file__).parent
STRICT = "-Wall -Wextra -Wpedantic -Werror"
WRAPPER_SEES = "123 2 9000\n9000 3 0\n4 2345 0\nb w z 02345\n2 22 22\n"


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prefix")
    subprocess.run([REPOSITORY / "dev", "install", folder], check=True)
    return folder


@pytest.fixture
def shell(prefix, server, tmp_path):
    settings = {"PKG_CONFIG_PATH": f"{prefix}/lib/pkgconfig", "KESTRELFS_ADDR": server.address}

    def run(command, status=0):
        done = subprocess.run(
            ["sh", "-c", f"exec 2>&1; {command}"],
            cwd=tmp_path,
            env=os.environ | settings,
            stdout=subprocess.PIPE,
            text=True,
            check=False,
        )
        assert done.returncode == status, done.stdout
        return done.stdout

    return run


@pytest.fixture
def another_abseil(tmp_path):
    """Compiler options. Each release of Abseil has its names in a namespace of its own."""
    folder = subprocess.check_output(
        ["pkg-config", "--variable=includedir", "absl_base"], text=True
    )
    options = pathlib.Path(folder.strip(), "absl/base/options.h").read_text()
    (tmp_path / "other/absl/base").mkdir(parents=True)
    (tmp_path / "other/absl/base/options.h").write_text(
        re.sub(r"(#define ABSL_OPTION_INLINE_NAMESPACE_NAME) \w+", r"\1 lts_other", options)
    )
    return f"-I{tmp_path}/other"


def test_from_c(shell):
    build = f"gcc -std=c99 {STRICT} {HERE}/c_user.c $(pkg-config --cflags --libs kestrelfs-c)"
    assert shell(f"{build} && ./a.out") == f"ok {kestrelfs.__version__}\n"


# The second is how programs are built that link an older PyTorch.
@pytest.mark.parametrize("flags", ["-std=c++17", "-std=c++20 -D_GLIBCXX_USE_CXX11_ABI=0"])
def test_from_cxx_without_abseil(shell, flags):
    build = f"g++ {flags} {STRICT} {HERE}/wrapper_user.cc $(pkg-config --cflags --libs kestrelfs-c)"
    assert shell(f"{build} -MD -MF included && ./a.out") == WRAPPER_SEES
    assert shell("grep -c absl included", status=1) == "0\n"


def test_cmake_needs_no_abseil(shell, prefix, tmp_path):
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.16)\nproject(user CXX)\n"
        "find_package(kestrelfs REQUIRED COMPONENTS c)\n"
        f"add_executable(user {HERE}/wrapper_user.cc)\ntarget_link_libraries(user kestrelfs::c)\n"
    )
    shell(f"cmake -B out -DCMAKE_PREFIX_PATH={prefix} -DCMAKE_DISABLE_FIND_PACKAGE_absl=ON")
    shell("cmake --build out")
    assert shell("out/user") == WRAPPER_SEES


def test_the_library_exports_the_header_and_nothing_else(shell, prefix):
    exported = re.findall(
        r" [^A] (\w+)", shell(f"nm -D --defined-only {prefix}/lib/libkestrelfs-c.so")
    )
    header = (prefix / "include/kestrelfs/c.h").read_text()
    declared = re.findall(r"^(?!typedef)[a-z][a-z *]+ (kestrelfs_\w+)\(", header, re.MULTILINE)
    assert len(declared) > 25
    assert sorted(exported) == sorted(declared)


def test_the_manuals_example(shell, fs, tmp_path):
    fs.mkdir("/train")
    fs.write_many({"/train/a": b"123", "/train/b": b"45"})
    manual = (REPOSITORY / "docs/c.md").read_text()
    for language, name, compiler in [("c", "loader.c", "gcc"), ("cpp", "loader.cc", r"g\+\+")]:
        (code,) = re.findall(rf"```{language}\n(.*?)```", manual, re.DOTALL)
        (command,) = re.findall(rf"^{compiler} .*", manual, re.MULTILINE)
        (tmp_path / name).write_text(code)
        assert shell(f"{command} && ./loader") == "5 bytes\n"


def test_the_cxx_interface_does_not_link_with_another_abseil(shell, another_abseil, tmp_path):
    # Nothing else here would fail, since a function's name leaves its return type out.
    (tmp_path / "user.cc").write_text(
        "#include <kestrelfs/client.h>\n"
        "int main() { return (new auto(kestrelfs::Client::Connect()))->ok() ? 0 : 3; }\n"
    )
    flags = "$(pkg-config --cflags --libs kestrelfs-client)"
    build = f"g++ -std=c++20 -O2 user.cc -Wl,--gc-sections {flags}"
    assert shell(f"{build} && ./a.out") == ""
    assert "LibFS_was_built_with_another_Abseil" in shell(f"{build} {another_abseil}", status=1)
