"""Puts conda-forge's libraries beside a built package, so that it takes only glibc from a machine.

auditwheel would leave libstdc++ out, and those libraries need a newer one than old machines have.
It would also leave the symbols their names. A library that the process has loaded globally, such
as torch's libstdc++ or a loader's Protocol Buffers, would then answer the package's calls. So each
library, and each symbol and symbol version of theirs, gets a private name here.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

# The process must have a single unwinder, and glibc itself loads this one.
FROM_THE_MACHINE = "libgcc_s.so.1"
# A demangler shows this as a clone's suffix, so stack traces stay readable.
SYMBOL_SUFFIX = ".kestrelfs"
# Of equal lengths, since they are replaced in place.
VERSION_PREFIXES = {b"GLIBCXX_": b"KFSLCXX_", b"CXXABI_": b"KFSABI_"}


def output_of(*command: str | Path) -> str:
    return subprocess.check_output(command, text=True)


def libraries_of(programs: list[Path]) -> dict[str, Path]:
    """All that they load, by the names that they ask for."""
    listing = output_of("ldd", *programs)
    if missing := re.findall(r"(\S+) => not found", listing):
        raise SystemExit(f"cannot find {', '.join(sorted(set(missing)))}")
    return {name: Path(path) for name, path in re.findall(r"(\S+) => (/.*) \(0x", listing)}


def symbols_of(file: Path, *options: str) -> set[str]:
    rows = (line.split() for line in output_of("nm", "-DP", *options, file).splitlines())
    return {name.partition("@")[0] for name, kind, *_ in rows if kind != "A"}


def private_symbols(bundled: dict[str, Path], system: list[Path]) -> set[str]:
    defined = {name: symbols_of(path, "--defined-only") for name, path in bundled.items()}
    shared = set().union(*(symbols_of(path, "--defined-only") for path in system))
    # jemalloc stands in for functions of glibc, of which a newer one may have more than this one.
    for name, symbols in defined.items():
        if name.startswith("libjemalloc"):
            shared |= {symbol for symbol in symbols if not symbol.startswith("_Z")}
    return set().union(*defined.values()) - shared


def private_name(library: str) -> str:
    return library.replace(".so", "-kestrelfs.so", 1)


def forget_the_build(file: Path, prefix: Path) -> None:
    """Libraries would look below their prefix for settings, modules and fusermount3.

    On another machine, anyone may own that folder. No path can exist below /dev/null.
    """
    contents = file.read_bytes()
    for old, new in VERSION_PREFIXES.items():
        contents = re.sub(rb"(?<=\0)" + old, new, contents)
    old = os.fsencode(prefix)
    file.write_bytes(contents.replace(old, b"/dev/null/".ljust(len(old), b"_")[: len(old)]))


def make_private(file: Path, folder: Path, bundled: dict[str, Path], symbols: set[str]) -> None:
    with tempfile.NamedTemporaryFile("w") as names:
        names.writelines(f"{name} {name}{SYMBOL_SUFFIX}\n" for name in symbols_of(file) & symbols)
        names.flush()
        output_of("patchelf", "--rename-dynamic-symbols", names.name, file)
    options = []
    for name in bundled.keys() & output_of("patchelf", "--print-needed", file).split():
        options += ["--replace-needed", name, private_name(name)]
    if file.parent == folder:
        options += ["--set-soname", file.name]
    if options:
        output_of("patchelf", *options, file)
    output_of("patchelf", "--set-rpath", f"$ORIGIN/{os.path.relpath(folder, file.parent)}", file)


def copy_licences(libraries: list[Path], prefix: Path, folder: Path) -> None:
    wanted = {str(path.resolve().relative_to(prefix)) for path in libraries}
    lines = []
    for record in sorted(prefix.glob("conda-meta/*.json")):
        package = json.loads(record.read_text())
        if wanted.isdisjoint(package["files"]):
            continue
        lines.append(f"{package['name']} {package['version']}: {package.get('license')}\n")
        texts = Path(package.get("extracted_package_dir", ""), "info/licenses")
        if texts.is_dir():
            shutil.copytree(texts, folder / package["name"])
    folder.mkdir(exist_ok=True)
    (folder / "PACKAGES").write_text("".join(["From conda-forge, with private names:\n", *lines]))


def bundle(tree: Path, prefix: Path) -> None:
    package = tree / "kestrelfs"
    programs = [package / "_bin/kestrelfs", *package.rglob("*.so")]
    for program in programs:
        program.chmod(0o755)
    needed = libraries_of(programs)
    bundled = {
        name: path
        for name, path in needed.items()
        if path.resolve().is_relative_to(prefix) and name != FROM_THE_MACHINE
    }
    symbols = private_symbols(bundled, [needed[name] for name in needed.keys() - bundled.keys()])
    folder = tree / "kestrelfs.libs"
    folder.mkdir()
    copies = [Path(shutil.copy(bundled[name], folder / private_name(name))) for name in bundled]

    def adapt(file: Path) -> None:
        output_of("strip", "--strip-debug" if file in programs else "--strip-unneeded", file)
        forget_the_build(file, prefix)
        make_private(file, folder, bundled, symbols)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(adapt, programs + copies))
    copy_licences(list(bundled.values()), prefix, folder / "licenses")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tree", type=Path, help="the folder that holds the package")
    parser.add_argument("prefix", type=Path, help="the conda environment")
    arguments = parser.parse_args()
    bundle(arguments.tree.resolve(), arguments.prefix.resolve())


if __name__ == "__main__":
    main()
