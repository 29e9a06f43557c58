"""Data of every format that was ever released still opens, whole.

tests/formats/N.tar.xz holds a volume that was killed with commits in its logs, a backup of it, and
what both contain. tests/formats/objects/N.tar.xz holds an archive, and a volume's packs.
tests/formats/linked/N.tar.xz holds a volume with linked files, its backup, and their objects.
tests/formats/snapshots/N.tar.xz holds a volume with snapshots and clones, and its backup.
tests/formats/archives/1.tar.xz is for test_hard_link_archives.py.
`pytest tests/formats/test_formats.py --write-fixture N -k NAME` makes one for a new format.
"""

import json
import os
import shutil
import tarfile

import pytest

from tests.support.faulty_s3 import Bucket
from tests.support.harness import REPOSITORY, Mount, Server, eventually
from tests.support.shards import files_in, tar_of
from tests.support.trees import describe, make_everything, portable_description
from tests.support.versions import await_blobs, state

FIXTURES = REPOSITORY / "tests/formats"


def contents(server):
    return {"tree": describe(server.connect(), "/all"), "quotas": server.report("quota", "show")}


def if_essential(member):
    return None if member.name.endswith(("/key", "/ballast", "/lock.mdb")) else member


def format_number(path, constant):
    return (REPOSITORY / path).read_text().split(f"{constant} = ")[1].split(";")[0]


@pytest.fixture(params=sorted(FIXTURES.glob("*.tar.xz")), ids=lambda path: path.name)
def unpacked(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path / "fixture")
    return tmp_path / "fixture", json.loads((tmp_path / "fixture/contents.json").read_text())


def test_this_releases_format_has_a_fixture(request, tmp_path):
    if number := request.config.getoption("--write-fixture"):
        server, fs, mnt = (request.getfixturevalue(name) for name in ("server", "fs", "mnt"))
        make_everything(fs, mnt)
        fs.write_bytes("/all/page", bytes(range(256)) * 16)  # Its last bytes are in its inode.
        server.run("exception", "add", "tiny")
        server.run("exception", "add", "nothing", "--group=1")
        server.run("pin", "/all/sub", "--group=2")
        fs.mkdir("/all/sub/made-under-the-pin")
        fs.write_many({f"/all/sub/made-under-the-pin/{name}": b"pinned" for name in "abcdefgh"})
        server.run("quota", "set", "/all/sub", "--bytes=1G")
        (tmp_path / "contents.json").write_text(json.dumps(contents(server)))
        server.run("backup", tmp_path / "volume.backup")
        user = server.connect(token=server.token("--uid=0", "--gid=0"))
        blobs = server.report("status")["stores"][0]["blobs"]
        user.write_bytes("/spent", bytes(5000))
        user.remove("/spent")
        eventually(lambda: server.report("status")["stores"][0]["blobs"] <= blobs)
        fs.mkdir("/scratch")
        server.run("quota", "set", "/scratch", "--files=9")
        orphan = fs.open("/scratch/counted", "wb")
        fs.remove("/scratch/counted")
        server.run("quota", "remove", "/scratch")
        fs.write_bytes("/logged", b"in the log")
        server.kill()
        orphan.close()
        with tarfile.open(FIXTURES / f"{number}.tar.xz", "w:xz") as archive:
            for name in ("contents.json", "volume.backup"):
                archive.add(tmp_path / name, name)
            archive.add(server.folder, "volume", filter=if_essential)
    assert (FIXTURES / f"{format_number('common/kv/database.h', 'kDiskFormat')}.tar.xz").exists()


def test_a_volume_opens_and_takes_changes(unpacked):
    folder, expected = unpacked
    server = Server(folder / "volume").start()
    try:
        assert contents(server) == expected
        assert server.connect().read_bytes("/logged") == b"in the log"
        assert [pin["path"] for pin in server.report("status")["pins"]] == ["/all/sub"]
        fs = server.connect()
        before = state(fs, "/all")
        top = fs.snapshot("/all", "first")
        fs.rmtree("/all")
        assert state(fs, top) == before
        server.check()
    finally:
        server.kill()


def test_a_backup_restores(unpacked, server):
    folder, expected = unpacked
    server.run("restore", folder)
    assert contents(server) == expected


def test_this_releases_objects_have_a_fixture(request, tmp_path, moto, serve):
    if number := request.config.getoption("--write-fixture"):
        bucket = Bucket(moto.client, "fixture")
        server = serve(f"--storage={bucket.url}/volume")
        mounted = Mount(server, tmp_path / "mnt")
        make_everything(fs := server.connect(), mounted.path)
        mounted.end()
        server.run("archive", "/all", f"{bucket.url}/archive")
        (tmp_path / "contents.json").write_text(json.dumps(portable_description(fs, "/all")))
        server.stop()
        for key in bucket.sizes():
            os.makedirs((tmp_path / "bucket" / key).parent, exist_ok=True)
            (tmp_path / "bucket" / key).write_bytes(bucket.get(key))
        with tarfile.open(FIXTURES / f"objects/{number}.tar.xz", "w:xz") as archive:
            for name in ("contents.json", "bucket"):
                archive.add(tmp_path / name, name)
            shutil.rmtree(server.folder / "store-0/segments")
            archive.add(server.folder, "volume", filter=if_essential)
    for place in (
        ("frontends/archive/format.h", "kArchiveFormat"),
        ("store/bucket/pack.cc", "kPackFormat"),
    ):
        assert (FIXTURES / f"objects/{format_number(*place)}.tar.xz").exists()


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("objects/*")), ids=lambda path: path.name)
def test_packs_and_an_archive_open(path, tmp_path, moto, serve):
    with tarfile.open(path) as archive:
        archive.extractall(tmp_path)
    expected = json.loads((tmp_path / "contents.json").read_text())
    bucket = Bucket(moto.client, "fixture")
    for file in filter(os.path.isfile, (tmp_path / "bucket").rglob("*")):
        bucket.put(str(file.relative_to(tmp_path / "bucket")), file.read_bytes())
    empty = serve()
    empty.run("restore", f"{bucket.url}/archive", "/all")
    assert portable_description(empty.connect(), "/all") == expected
    server = Server(tmp_path / "volume").start()
    try:
        assert portable_description(server.connect(), "/all") == expected
    finally:
        server.kill()


LINKED = {"loose": b"loose", "shard/member": b"member" * 999}


def test_linked_files_and_their_backup_open(request, tmp_path, moto, serve):
    bucket = Bucket(moto.client, "fixture")
    if number := request.config.getoption("--write-fixture"):
        objects = {"loose": b"loose", "shard.tar": tar_of({"member": LINKED["shard/member"]})}
        (tmp_path / "new/bucket").mkdir(parents=True)
        for key, content in bucket.fill(objects).items():
            (tmp_path / "new/bucket" / key).write_bytes(content)
        server = Server(tmp_path / "new/volume").start()
        server.run("import", "--link", "--extract", bucket.url, "/in")
        server.run("backup", tmp_path / "new/volume.backup")
        server.stop()
        shutil.rmtree(server.folder / "store-0/linked")
        with tarfile.open(FIXTURES / f"linked/{number}.tar.xz", "w:xz") as archive:
            archive.add(tmp_path / "new", ".", filter=if_essential)
    paths = sorted(FIXTURES.glob("linked/*"))
    assert paths[-1].name == f"{format_number('tools/admin/backup_file.h', 'kBackupFormat')}.tar.xz"
    for path in paths:
        with tarfile.open(path) as archive:
            archive.extractall(folder := tmp_path / path.name)
        bucket.fill({file.name: file.read_bytes() for file in (folder / "bucket").iterdir()})
        restored, opened = serve(), Server(folder / "volume").start()
        request.addfinalizer(opened.kill)
        restored.run("restore", folder)
        for server in (restored, opened):
            assert files_in(server.connect(), "/in") == LINKED
            assert (
                server.report("import", "--link", "--extract", bucket.url, "/in")["unchanged"] == 2
            )


def test_snapshots_and_clones_and_their_backup_open(request, tmp_path, serve):
    def states(fs):
        return {top: state(fs, top) for top in ("/", *(one.path for one in fs.snapshots()))}

    if number := request.config.getoption("--write-fixture"):
        server = Server(tmp_path / "new/volume", "--reclaim-delay=2").start()
        fs = server.connect()
        fs.makedirs("/d/sub")
        fs.write_many({f"/d/sub/{name}": name.encode() * 5000 for name in "abcdef"})
        fs.clone(fs.snapshot("/d", "v1"), "/clone")
        fs.remove_many(["/d/sub/a", "/clone/sub/b"])
        fs.snapshot("/d", "v2")
        fs.rmtree("/d")
        eventually(lambda: server.counter("pending_reclaim") == 0)
        (tmp_path / "new/contents.json").write_text(json.dumps(states(fs)))
        server.run("backup", tmp_path / "new/volume.backup")
        server.kill()
        (FIXTURES / "snapshots").mkdir(exist_ok=True)
        with tarfile.open(FIXTURES / f"snapshots/{number}.tar.xz", "w:xz") as archive:
            archive.add(tmp_path / "new", ".", filter=if_essential)
    paths = sorted(FIXTURES.glob("snapshots/*"))
    assert paths[-1].name == f"{format_number('common/kv/database.h', 'kDiskFormat')}.tar.xz"
    for path in paths:
        with tarfile.open(path) as archive:
            archive.extractall(folder := tmp_path / path.name)
        restored = serve("--reclaim-delay=2")
        opened = Server(folder / "volume", "--reclaim-delay=2").start()
        request.addfinalizer(opened.kill)
        restored.run("restore", folder)
        for server in (restored, opened):
            fs = server.connect()
            assert states(fs) == json.loads((folder / "contents.json").read_text())
            fs.rmtree("/clone")
            server.run("snapshot", "delete", "v1", "v2")
            await_blobs(server, 0)
