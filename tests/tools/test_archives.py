"""Imports of tars and zips, against what GNU tar and unzip make of them."""

import gzip
import io
import os
import random
import struct
import subprocess
import tarfile
import zipfile
import zlib

import pytest

from tests.support.harness import snapshot
from tests.support.trees import cluster_tree, local_tree, make_source

# Composed, decomposed as on macOS, beyond Latin, and metadata that macOS adds.
NAMES = ["caf\u00e9", "cafe\u0301", "\u732b \U0001f408", "._apple", "back\\slash"]


def utf8():
    return os.environ | {"LC_ALL": "C.UTF-8"}


def shell(command, folder):
    subprocess.run(["bash", "-euo", "pipefail", "-c", command], cwd=folder, env=utf8(), check=True)


@pytest.fixture
def source(tmp_path):
    top = make_source(tmp_path / "source")
    for name in NAMES:
        (top / name).write_text(name)
    (top / "pointer").symlink_to(NAMES[1])
    (tmp_path / "expected").mkdir()
    return top


def write_tar(path, *entries, **options):
    """Each entry is a name and bytes, or a name, a type and a link's target."""
    with tarfile.open(path, "w", **options) as archive:
        for name, *rest in entries:
            info = tarfile.TarInfo(name)
            if len(rest) == 2:
                info.type, info.linkname = rest
                archive.addfile(info)
            else:
                info.size = len(rest[0])
                archive.addfile(info, io.BytesIO(rest[0]))
    return path


def write_zip(path, entries, system=0):
    """As old Windows tools write it: raw names with no UTF-8 mark, and maybe a Unicode field."""
    body = directory = b""
    for name, data, *unicode in entries:
        extra = b""
        for text in unicode:
            field = struct.pack("<BI", 1, zlib.crc32(name)) + text.encode()
            extra = struct.pack("<HH", 0x7075, len(field)) + field
        sizes = (zlib.crc32(data), len(data), len(data), len(name), len(extra))
        common = struct.pack("<5H3I2H", 20, 0, 0, 0, 0x5021, *sizes)
        place = struct.pack("<3H2I", 0, 0, 0, 0x20, len(body))
        directory += b"PK\1\2" + bytes([20, system]) + common + place + name + extra
        body += b"PK\3\4" + common + name + extra + data
    end = struct.pack("<4H2IH", 0, 0, len(entries), len(entries), len(directory), len(body), 0)
    path.write_bytes(body + directory + b"PK\5\6" + end)
    return path


@pytest.mark.parametrize(
    "make",
    [
        "tar -cf - --sparse .",
        "tar -cf - --sparse --format=pax . | gzip -1",
        "tar -cf - --format=pax * | xz -0",
        "tar -cf - . | zstd",
        "tar -cf - . | split -b 5M --filter zstd",
        "tar -cf - --exclude=17825792 . | bzip2 -1",
        "tar -cf - . | split -b 5M --filter 'gzip -1'; head -c 100 /dev/zero",
        "bsdtar -cf - . 2>/dev/null",
        "find . -depth -print0 | tar -cf - --no-recursion --null -T -",
    ],
)
def test_tars_match_gnu_tar(server, fs, source, tmp_path, make):
    (source / "latin \udce9").write_text("latin")
    os.link(source / "a/b/200000", source / "hard")
    with (source / "sparse").open("wb") as file:
        file.seek(1 << 20)
        file.write(b"island")
        file.truncate(3 << 20)
    shell(f"({make}) > ../archive", source)
    shell("tar -xpf ../archive --warning=none --delay-directory-restore", tmp_path / "expected")
    expected = local_tree(tmp_path / "expected")
    server.run("import", tmp_path / "archive", "/file", env={**os.environ, "LC_ALL": "C"})
    assert cluster_tree(fs, "/file") == expected
    assert fs.stat("/file/hard").st_nlink == 2
    piped = (tmp_path / "archive").read_bytes()
    server.run("import", "-", "/pipe", input=piped, text=False, env=utf8())
    assert cluster_tree(fs, "/pipe") == expected


@pytest.mark.parametrize(
    "make",
    [
        "zip -qry ../archive.zip .",
        "zip -qryD0 -fz ../archive.zip .",
        "zip -qr - . -x link/\\* dangling | cat > ../archive.zip",
        "bsdtar -a -cf ../archive.zip * 2>/dev/null",
        "7z a -tzip -mm=Deflate64 -mx1 ../archive.zip a > /dev/null",
    ],
)
def test_zips_match_unzip(server, fs, source, tmp_path, make):
    generator = random.Random(1)
    (source / "a/far").write_bytes(
        generator.randbytes(50_000) * 3 + bytes(generator.choices(b"abc", k=99_999))
    )
    shell(make, source)
    shell("unzip -q ../archive.zip", tmp_path / "expected")
    expected = local_tree(tmp_path / "expected", times="files")
    server.run("import", tmp_path / "archive.zip", "/file", env={**os.environ, "LC_ALL": "C"})
    assert cluster_tree(fs, "/file", times="files") == expected
    piped = (tmp_path / "archive.zip").read_bytes()
    server.run("import", "-", "/pipe", input=piped, text=False, env=utf8())
    assert cluster_tree(fs, "/pipe", times="files") == expected


def test_windows_zips(server, fs, tmp_path):
    entries = [
        (b"d\\sub\\", b""),
        (b"d\\f", b"1"),
        (b"caf\x82", b"2", "caf\u00e9"),
        (b"\x95\\", b"3"),
    ]
    archive = write_zip(tmp_path / "w.zip", entries)
    assert "not UTF-8" in server.run("import", archive, "/raw").stderr
    common = {"/d": None, "/d/sub": None, "/d/f": b"1", "/caf\u00e9": b"2"}
    assert snapshot(fs, "/raw") == {
        f"/raw{p}": v for p, v in (common | {"/\udc95\\": b"3"}).items()
    }
    assert [oct(fs.stat(f"/raw/d/{name}").st_mode) for name in ("f", "sub")] == [
        "0o100644",
        "0o40755",
    ]

    assert server.run("import", "--encoding", "cp932", archive, "/jp").stderr == ""
    assert snapshot(fs, "/jp") == {f"/jp{p}": v for p, v in (common | {"/\u8868": b"3"}).items()}
    assert "\\x95" in server.run("import", "--encoding=ascii", archive, "/x", status=1).stderr
    assert "iconv" in server.run("import", "--encoding=klingon", archive, "/x", status=1).stderr


def test_entries_that_lead_outside_are_refused_by_name(server, fs, tmp_path):
    fs.makedirs("/out/dest")
    fs.write_bytes("/out/secret", b"secret")
    hostile = [
        ("../up", b"x"),
        ("in/../../round", b"x"),
        ("absolute/through", b"x"),
        ("relative/through", b"x"),
        ("in/back/../x", b"x"),
        ("chain/x", b"x"),
        ("loop/x", b"x"),
        ("stolen", tarfile.LNKTYPE, "../secret"),
        ("borrowed", tarfile.LNKTYPE, "absolute/secret"),
        ("dangling", tarfile.LNKTYPE, "nothing"),
        ("absolute", tarfile.DIRTYPE, ""),
    ]
    links = {"absolute": "/out", "relative": "..", "in/back": "..", "chain": "in/back/.."}
    links |= {"loop": "loop", "inside": "in"}
    archive = write_tar(
        tmp_path / "hostile.tar",
        *((name, tarfile.SYMTYPE, target) for name, target in links.items()),
        *hostile,
        ("inside/kept", b"1"),
        ("/rooted", b"2"),
    )
    message = server.run("import", archive, "/out/dest", status=1).stderr
    for name, *_ in hostile:
        assert f"refused '{name}'" in message.replace("/'", "'")
    assert "'/rooted'" in message
    assert (fs.listdir("/"), fs.listdir("/out")) == (["out"], ["dest", "secret"])
    assert fs.read_many(["/out/dest/in/kept", "/out/dest/rooted"]) == [b"1", b"2"]
    assert not {"stolen", "borrowed", "dangling"} & set(fs.listdir("/out/dest"))

    archive = write_zip(tmp_path / "hostile.zip", [(b"..\\up", b"x"), (b"../up", b"x")])
    assert server.run("import", archive, "/out/dest", status=1).stderr.count("refused") == 3
    assert fs.listdir("/out") == ["dest", "secret"]


def test_the_later_of_two_entries_wins_even_at_one_size_and_time(server, fs, tmp_path):
    large = 9 << 20
    archive = write_tar(
        tmp_path / "appended.tar",
        ("f", b"old"),
        ("kept", tarfile.LNKTYPE, "f"),
        ("s", tarfile.SYMTYPE, "f"),
        ("large", bytes(large)),
        ("f", b"new"),
        ("s", b"file"),
        ("large", bytes(large - 1) + b"!"),
    )
    for _ in range(2):
        server.run("import", archive, "/d")
        assert fs.read_many(["/d/f", "/d/kept", "/d/s"]) == [b"new", b"old", b"file"]
        assert fs.read_bytes("/d/large") == bytes(large - 1) + b"!"


def test_set_id_bits_do_not_pass_to_another_owner(server, fs, tmp_path):
    with tarfile.open(tmp_path / "s.tar", "w") as archive:
        for name, other in [("own", 0), ("other", 1)]:
            info = tarfile.TarInfo(name)
            info.mode, info.uid, info.gid = 0o6755, os.geteuid() + other, os.getegid() + other
            archive.addfile(info)
    server.run("import", tmp_path / "s.tar", "/d")
    assert [fs.stat(f"/d/{name}").st_mode & 0o7777 for name in ("own", "other")] == [0o6755, 0o755]


@pytest.mark.parametrize("kind", ["tar", "tar.gz", "tar.xz", "tar.zst", "zip"])
def test_a_truncated_archive_is_named_and_leaves_only_whole_files(server, fs, tmp_path, kind):
    generator = random.Random(kind)
    files = {f"f{n}": generator.randbytes(generator.choice([0, 512, 70_000])) for n in range(12)}
    files["large"] = bytes(9 << 20)
    write_tar(tmp_path / "a.tar", *files.items())
    shell("gzip -k a.tar; xz -k0 a.tar; zstd -q a.tar", tmp_path)
    write_zip(tmp_path / "a.zip", [(name.encode(), data) for name, data in files.items()])
    whole = (tmp_path / f"a.{kind}").read_bytes()
    end = len(whole) - (10_240 + 1024 if kind == "tar" else 0)
    cuts = [5, end - 1, *(generator.randrange(1, min(end, 300_000)) for _ in range(6))]
    if kind == "tar":
        with tarfile.open(tmp_path / "a.tar") as archive:
            cuts.append(archive.getmembers()[5].offset)
    for cut in cuts:
        (tmp_path / f"cut.{kind}").write_bytes(whole[:cut])
        message = server.run("import", tmp_path / f"cut.{kind}", f"/{cut}", status=1).stderr
        assert f"cut.{kind}'" in message
        assert all(
            files[p.rpartition("/")[2]] == data for p, data in snapshot(fs, f"/{cut}").items()
        )
    if kind == "tar":
        assert fs.listdir(f"/{cuts[-1]}") == [f"f{n}" for n in range(5)]
        assert (
            "in 'large'"
            in server.run(
                "import", "-", "/p", input=whole[: end - 1], status=1, text=False
            ).stderr.decode()
        )


def test_damage_is_found_and_a_good_copy_mends_it(server, fs, tmp_path):
    data = b"precious" * 100
    good = gzip.compress(write_tar(tmp_path / "a.tar", ("f", data)).read_bytes(), 0)
    (tmp_path / "bad.tgz").write_bytes(good.replace(b"precious", b"precioux", 1))
    assert "damaged" in server.run("import", tmp_path / "bad.tgz", "/d", status=1).stderr
    server.run("import", tmp_path / "a.tar", "/d")
    assert fs.read_bytes("/d/f") == data

    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("f", data)
    bad = (tmp_path / "a.zip").read_bytes().replace(b"precious", b"precioux", 1)
    (tmp_path / "bad.zip").write_bytes(bad)
    assert "in 'f'" in server.run("import", tmp_path / "bad.zip", "/z", status=1).stderr
    assert fs.listdir("/z") == []
    shell("zip -qP password secret.zip a.tar", tmp_path)
    assert "encrypted" in server.run("import", tmp_path / "secret.zip", "/z", status=1).stderr


@pytest.mark.parametrize(
    "entry",
    [
        ("x" * 900_000, b"data"),
        ("/" + "\udcff" * 900_000, b"data"),
        ("d/" * 450_000, tarfile.DIRTYPE, ""),
        ("x" * 900_000, tarfile.SYMTYPE, "target"),
        ("link", tarfile.LNKTYPE, "x" * 900_000),
    ],
    ids=["file", "rooted", "directory", "symlink", "original"],
)
def test_a_huge_name_is_quoted_short(server, fs, tmp_path, entry):
    archive = write_tar(tmp_path / "s.tar", entry, ("kept", b"kept"))
    message = server.run("import", archive, "/d", status=1).stderr
    assert len(message) < 1000
    assert "too long" in message
    assert message.count("...") == (entry[0] != "link")
    assert snapshot(fs, "/d") == {"/d/kept": b"kept"}


def test_the_limit_on_paths_counts_the_destination(server, fs, tmp_path):
    above = "/".join(["d" * 250] * 16)
    fits, too_long = (f"{above}/".ljust(length - len("/dest/"), "f") for length in (4095, 4096))
    archive = write_tar(tmp_path / "s.tar", (too_long, b"no"), (fits, b"yes"))
    assert "at most 4095 bytes" in server.run("import", archive, "/dest", status=1).stderr
    assert fs.read_many(fs.list_files("/dest")) == [b"yes"]


def test_a_hard_link_may_repeat_another(server, fs, tmp_path):
    links = [(str(number + 1), tarfile.LNKTYPE, str(number)) for number in range(5)]
    server.run("import", write_tar(tmp_path / "s.tar", ("0", b"data"), *links), "/d")
    assert fs.stat("/d/5").st_nlink == 6
