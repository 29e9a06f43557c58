"""The rules of docs/development.md that neither Bazel nor the compiler holds."""

import collections
import re
import subprocess

from tests.support.harness import BUILT, REPOSITORY

FILES = [
    REPOSITORY / name
    for name in subprocess.check_output(["git", "ls-files"], cwd=REPOSITORY, text=True).split("\n")
    if (REPOSITORY / name).is_file()
]


def sources_in(*folders):
    return [
        path
        for path in FILES
        if path.suffix in (".cc", ".h") and not path.stem.endswith("_test")
        if any(path.is_relative_to(REPOSITORY / folder) for folder in folders)
    ]


def test_no_folder_is_a_heap():
    modules = collections.defaultdict(set)
    for path in FILES:
        if path.suffix in (".c", ".cc", ".h", ".proto", ".py") and path.parent.name != "ops":
            modules[path.parent].add(path.stem.removesuffix("_test"))
    assert {folder: len(names) for folder, names in modules.items() if len(names) > 22} == {}


def test_the_protocols_have_their_clock_passed_in():
    direct = re.compile(
        r"(?<![\w.>])(Now|WallNanos|RandomId)\(\)|_clock::now|std::(this_)?thread\b"
    )
    real_parts = ("etcd", "tls_probe")
    sources = sources_in("server", "coord", "common/replication", "libfs/transport")
    assert len(sources) > 100
    assert [p for p in sources if p.stem not in real_parts and direct.search(p.read_text())] == []


def test_only_the_command_includes_its_sources():
    others = set(sources_in(".")) - set(sources_in("tools/cli"))
    assert [path for path in others if '#include "tools/cli/' in path.read_text()] == []


def test_a_loader_gets_none_of_the_tools():
    loader = BUILT / "examples/read_batch"
    symbols = subprocess.check_output(["nm", "-C", loader], text=True)
    assert "kestrelfs::Client::ReadMany" in symbols
    assert not re.search(r"kestrelfs::(Admin|Import|Export|transfer)|PlanByCost", symbols)
    assert not re.search("libarchive|libzip", subprocess.check_output(["ldd", loader], text=True))


def test_the_manual_names_only_files_that_exist():
    missing = []
    for page in (path for path in FILES if path.suffix == ".md"):
        text = page.read_text()
        links = [page.parent / link for link in re.findall(r"\]\((?!\w+:)([^)#]+)", text)]
        names = re.findall(r"`((?:\w+/)+\w+\.(?:cc|h|py|proto))`", text)
        missing += [p for p in [*links, *(REPOSITORY / name for name in names)] if not p.exists()]
    assert missing == []
