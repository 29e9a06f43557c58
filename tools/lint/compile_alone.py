"""Checks that each C++ file compiles alone, and that it keeps to its locks' annotations.

Its arguments are clang's options. Most of a file's time would go to the same few outside headers,
so those are precompiled. A file gets them only if it includes all of them itself, directly or not,
so they hide no missing include.
"""

import functools
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CLANG = ["clang++", *sys.argv[1:], "-Wthread-safety", "-Werror"]
INCLUDE_FOLDERS = [Path(), *Path().glob("libfs/include"), *Path().glob("tools/*/include")]

STATUS = ["absl/status/statusor.h"]
BASE = [*STATUS, "chrono", "span"]
PROTOCOL = [*BASE, "proto/rpc.pb.h"]
THREADS = [*PROTOCOL, "algorithm", "atomic", "condition_variable", "functional", "mutex"]
SERVER = [*THREADS, "absl/container/flat_hash_map.h", "proto/disk.pb.h"]
# A file gets the first that it can.
PRECOMPILED = [
    [*THREADS, "gtest/gtest.h"],
    SERVER,
    THREADS,
    PROTOCOL,
    [*BASE, "gmock/gmock.h", "rapidcheck.h"],
    [*BASE, "nlohmann/json.hpp"],
    BASE,
    STATUS,
    ["absl/status/status.h"],
]


@functools.cache
def outside_includes(file: Path) -> frozenset[str]:
    found: set[str] = set()
    for name in re.findall(r'^#include ["<](.*?)[">]', file.read_text(), re.MULTILINE):
        own = [folder / name for folder in INCLUDE_FOLDERS if (folder / name).is_file()]
        found |= outside_includes(own[0]) if own else {name}
    return frozenset(found)


def run_clang(*arguments: str | Path) -> bool:
    done = subprocess.run([*CLANG, *arguments], stderr=subprocess.PIPE, text=True, check=False)
    print(done.stderr, end="", file=sys.stderr, flush=True)
    return done.returncode == 0


def precompile(folder: Path, number: int) -> bool:
    header = folder / f"{number}.h"
    header.write_text("".join(f'#include "{name}"\n' for name in PRECOMPILED[number]))
    options = ["-fpch-instantiate-templates", "-o", str(header.with_suffix(".pch"))]
    return run_clang("-xc++-header", header, *options)


def check(folder: Path, file: Path) -> bool:
    fitting = [i for i, names in enumerate(PRECOMPILED) if outside_includes(file) >= set(names)]
    options = ["-include-pch", str(folder / f"{fitting[0]}.pch")] if fitting else []
    return run_clang("-fsyntax-only", *options, "-xc++", file)


def main() -> int:
    listing = ["git", "ls-files", "-co", "--exclude-standard", "*.cc", "*.h", ":!kernel_shortcut"]
    files = [Path(name) for name in subprocess.check_output(listing, text=True).splitlines()]
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(os.cpu_count()) as pool:
        folder = Path(name)
        if not all(pool.map(functools.partial(precompile, folder), range(len(PRECOMPILED)))):
            return 1
        passed = list(pool.map(functools.partial(check, folder), filter(Path.exists, files)))
    print(f"{sum(passed)} of {len(passed)} C++ files compile alone")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
