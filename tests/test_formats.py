"""Data of every format that was ever released still opens, whole.

tests/formats/N.tar.xz holds a volume that was killed with commits in its logs, a backup of it, and
what both contain. `pytest tests/test_formats.py --write-fixture N` makes that of a new format.
"""

import json
import tarfile

import pytest

from harness import REPOSITORY, Server
from trees import describe, make_everything

FIXTURES = REPOSITORY / "tests/formats"


def contents(server):
    return {"tree": describe(server.connect(), "/all"), "quotas": server.report("quota", "show")}


@pytest.fixture(params=sorted(FIXTURES.glob("*.tar.xz")), ids=lambda path: path.name)
def unpacked(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path / "fixture")
    return tmp_path / "fixture", json.loads((tmp_path / "fixture/contents.json").read_text())


def test_this_releases_format_has_a_fixture(request, tmp_path):
    if number := request.config.getoption("--write-fixture"):
        server, fs, mnt = (request.getfixturevalue(name) for name in ("server", "fs", "mnt"))
        make_everything(fs, mnt)
        server.run("exception", "add", "tiny")
        server.run("quota", "set", "/all/sub", "--bytes=1G")
        (tmp_path / "contents.json").write_text(json.dumps(contents(server)))
        server.run("backup", tmp_path / "volume.backup")
        fs.write_bytes("/logged", b"in the log")
        server.kill()
        with tarfile.open(FIXTURES / f"{number}.tar.xz", "w:xz") as archive:
            for name in ("contents.json", "volume.backup"):
                archive.add(tmp_path / name, name)
            archive.add(
                server.folder,
                "volume",
                filter=lambda one: (
                    None if one.name.endswith(("/key", "/ballast", "/lock.mdb")) else one
                ),
            )
    header = (REPOSITORY / "kv/database.h").read_text()
    assert (FIXTURES / f"{header.split('kDiskFormat = ')[1].split(';')[0]}.tar.xz").exists()


def test_a_volume_opens_and_takes_changes(unpacked):
    folder, expected = unpacked
    server = Server(folder / "volume").start()
    try:
        assert contents(server) == expected
        assert server.connect().read_bytes("/logged") == b"in the log"
        server.connect().rmtree("/all")
        server.check()
    finally:
        server.kill()


def test_a_backup_restores(unpacked, server):
    folder, expected = unpacked
    server.run("restore", folder)
    assert contents(server) == expected
