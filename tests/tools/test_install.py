"""Each way to install, outside the checkout."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support.harness import BINARY, REPOSITORY

pytestmark = pytest.mark.timeout(1200)

SMOKE = """
import importlib.util, kestrelfs, os
assert importlib.util.find_spec("torch") is None
with kestrelfs.local("volume") as fs:
    fs.makedirs("/d", exist_ok=True)
    fs.write_bytes("/d/f", b"installed")
    fs.export_tree("/d", "d.tar.zst")
    fs.import_tree("d.tar.zst", "/e")
    print(fs.read_bytes("/e/f").decode())
assert os.path.isfile(kestrelfs.get_include() + "/kestrelfs/c.h")
assert os.path.isfile(kestrelfs.get_library_dir() + "/libkestrelfs-c.so")
try:
    import kestrelfs.torch
except ModuleNotFoundError as error:
    print(error)
"""


def output_of(*command, **options):
    return subprocess.check_output(command, text=True, **options)


def install_and_use(folder, requirement):
    output_of(sys.executable, "-m", "venv", folder / "env")
    output_of(folder / "env/bin/pip", "install", "--quiet", requirement, cwd=folder)
    output = output_of(folder / "env/bin/python", "-c", SMOKE, cwd=folder, env={})
    assert output.startswith("installed\nkestrelfs.torch needs PyTorch")
    assert output_of(folder / "env/bin/kestrelfs", "--version", env={}).startswith("kestrelfs ")


@pytest.fixture
def checkout(tmp_path):
    """A repository of the files as they are now. It borrows the build's cache."""
    copy = tmp_path / "checkout"
    names = output_of("git", "ls-files", "-co", "--exclude-standard", cwd=REPOSITORY)
    for name in filter(lambda name: (REPOSITORY / name).exists(), names.splitlines()):
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(REPOSITORY / name, copy / name)
    with (copy / ".bazelrc").open("a") as settings:
        print(f"build --disk_cache={REPOSITORY}/.build/cache", file=settings)
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Copy"]):
        output_of("git", *command, cwd=copy)
    return copy


@pytest.mark.parametrize("prefix", ["", "git+file://"])
def test_pip_installs_from_source(checkout, tmp_path, prefix):
    install_and_use(tmp_path, f"{prefix}{checkout}")
    assert output_of("git", "status", "--porcelain", cwd=checkout) == ""


@pytest.mark.parametrize("command", ["demo", "test", "wheel"])
def test_dev_says_what_to_install(checkout, tmp_path, command):
    (tmp_path / "bin").mkdir()
    for name in ("bash", "cat", "dirname", "head", "readlink", "sed", "uname"):
        (tmp_path / "bin" / name).symlink_to(shutil.which(name))
    settings = {"PATH": tmp_path / "bin", "KESTRELFS_PACKAGES": "conda"}
    done = subprocess.run([checkout / "dev", command], env=settings, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert "install micromamba, mamba or conda" in done.stderr


@pytest.mark.debian  # conda-forge has them only as shared libraries.
def test_the_command_has_one_copy_of_grpc_and_abseil():
    loaded = output_of("ldd", BINARY)
    assert "liblmdb" in loaded
    assert not re.search("libabsl|libgrpc|libgpr|libprotobuf", loaded)


WITH_TOOLS = """
#include <kestrelfs/admin.h>
#include <kestrelfs/transfer.h>
#include <cstdlib>
#include <iostream>
int main() {
  const auto client = *kestrelfs::Client::Connect(std::getenv("KESTRELFS_ADDR"));
  std::cout << kestrelfs::Admin(*client).Status()->mnodes.size() << " "
            << kestrelfs::Export(*client, "/train", "out.tar")->files << "\\n";
}
"""


def test_loaders_build_against_an_install(server, fs, tmp_path):
    output_of(REPOSITORY / "dev", "install", tmp_path / "first")
    prefix = (tmp_path / "first").rename(tmp_path / "moved")
    fs.mkdir("/train")
    fs.write_many({"/train/a": b"123", "/train/b": b"45"})

    output_of(
        "cmake",
        "-S",
        REPOSITORY / "examples",
        "-B",
        tmp_path / "out",
        f"-DCMAKE_PREFIX_PATH={prefix}",
    )
    output_of("cmake", "--build", tmp_path / "out")
    assert (
        output_of(tmp_path / "out/read_batch", server.address, "/train")
        == "read 2 files, 5 bytes\n"
    )

    manual = (REPOSITORY / "docs/cpp.md").read_text()
    (code,) = re.findall(r"```cpp\n(.*?)```", manual, re.DOTALL)
    (tmp_path / "loader.cc").write_text(code)
    (command,) = re.findall(r"^g\+\+ .*", manual, re.MULTILINE)
    settings = {"PKG_CONFIG_PATH": f"{prefix}/lib/pkgconfig", "KESTRELFS_ADDR": server.address}
    output = output_of(
        "sh", "-c", f"{command} && ./loader", cwd=tmp_path, env=os.environ | settings
    )
    assert output.splitlines() == re.findall(r"// prints (.*)", code)

    # The library hides all but the API, and all of the API is there.
    exported = output_of("nm", "-DC", "--defined-only", prefix / "lib/libkestrelfs.so")
    for_cxx = set(prefix.glob("include/kestrelfs/*.h")) - set(
        prefix.glob("include/kestrelfs/c_*.h")
    )
    headers = "".join(path.read_text() for path in for_cxx)
    declared = re.findall(
        r"^(?:  )?(?!virtual)[a-z][\w:<>, ]* ([A-Z]\w+)\([^{}]*?(?:= \{\}[^{}]*?)*;",
        headers,
        re.MULTILINE,
    )
    assert len(declared) > 30
    assert [name for name in declared if f"::{name}" not in exported] == []
    assert not re.search(" [A-Z] boost::asio", exported)

    # A loader's library has all of the client, and none of the tools.
    client = prefix / "lib/libkestrelfs-client.so"
    own = output_of("nm", "-DC", "--defined-only", client)
    methods = [set(re.findall(r"kestrelfs::Client::\w+", text)) for text in (own, exported)]
    assert methods[0] == methods[1]
    assert not re.search("Admin|Import|Export|Backup", own)
    assert not re.search("libarchive|libzip", output_of("ldd", client))

    (tmp_path / "admin.cc").write_text(WITH_TOOLS)
    command = "g++ -std=c++20 admin.cc -o admin $(pkg-config --cflags --libs kestrelfs) && ./admin"
    assert output_of("sh", "-c", command, cwd=tmp_path, env=os.environ | settings) == "4 2\n"
