"""Names that look like patterns: one that exists is meant literally."""

import glob
import os
import pathlib
import random
import shutil

import fsspec
import pytest

from kestrelfs.torch import FileDataset
from tests.support.harness import snapshot

# Each name, and another that it matches as a pattern.
NAMES = [("w[1]", "w1"), ("why?", "whys"), ("a*", "ab"), ("**", "any"), ("[!x] #1%20", "y #1%20")]


@pytest.fixture
def remote(server):
    return fsspec.filesystem("kestrelfs", address=server.address, skip_instance_cache=True)


def local_files(top):
    return {
        str(path.relative_to(top)): path.read_bytes() for path in top.rglob("*") if path.is_file()
    }


def calls_on(remote, source, local, target, local_target, seed):
    """Each takes a path in the cluster or its twin on this machine, and maybe a destination."""
    choose = random.Random(seed)  # Each case makes its own sixth of the many kinds of copy.
    for deep in ({}, {"recursive": True}, {"recursive": True, "maxdepth": 1}):
        form = choose.choice([str, lambda path: [path], pathlib.Path])
        yield lambda deep=deep, form=form: remote.expand_path(form(source), **deep)
        yield lambda deep=deep, form=form: remote.rm(form(source), **deep)
        for form in (str, lambda path: [path]):
            for end in ("", "/", "/new", "/new/"):
                for method, old, new in [
                    (remote.copy, source, target),
                    (remote.get, source, local_target),
                    (remote.put, local, target),
                ]:
                    if choose.randrange(6):
                        continue
                    arguments = (form(old), new + end)
                    yield lambda method=method, both=arguments, deep=deep: method(*both, **deep)
    for end in ("", "/new", "/new/"):
        yield lambda end=end: remote.mv(source, target + end)
    yield lambda: remote.mv([source], [target + "/new"])
    yield lambda: remote.cat(source)
    yield lambda: remote.cat([source], recursive=True, on_error="omit")
    yield lambda: remote.cat(source, start=1)
    yield lambda: remote.cat_ranges([source], 1, 3, on_error="raise")
    yield lambda: remote.glob(source)
    yield lambda: list(remote.glob(source, detail=True, maxdepth=1))
    yield lambda: remote.find(source)
    yield lambda: remote.du(source)


def outcomes(fs, remote, top, name, other, suffix):
    """What each call returns and leaves, on `name` + `suffix`, with `other` beside it."""
    below = ["/f", "/g", "/sub/f"] if suffix else [""]
    files = {f"in/{each}{path}": b"%d" % n + path.encode()
             for n, each in enumerate([name, other]) for path in below}  # fmt: skip
    for path, content in files.items():
        (top / path).parent.mkdir(parents=True, exist_ok=True)
        (top / path).write_bytes(content)
    source, target = f"/in/{name}{suffix.removesuffix('.')}", f"/out/{name}"
    before = None
    for call in calls_on(
        remote, source, f"{top}{source}", target, f"{top}{target}", other + suffix
    ):
        if before is None:
            for folder in ("/in", "/out"):
                fs.rmtree(folder, ignore_errors=True)
            remote.pipe(files)
            fs.makedirs(target)
            before = snapshot(fs)
        shutil.rmtree(top / "out", ignore_errors=True)
        os.makedirs(f"{top}{target}")
        try:
            result = call()
        except OSError as error:
            result = type(error)
        after = snapshot(fs)
        before = before if after == before else None
        shown = [sorted(files.items()) for files in (after, local_files(top / "out"))]
        yield repr((result, shown))


@pytest.mark.parametrize(
    ("name", "other", "suffix"),
    [(*pair, "") for pair in NAMES[:3]]
    + [
        (*NAMES[number % len(NAMES)], suffix)
        for number, suffix in enumerate(
            ["/.", "/f", "/sub", "/*", "/**", "/absent", "/[fx]", "/*/"]
        )
    ],
)
def test_every_call_treats_the_name_as_it_does_a_plain_one(
    fs, remote, tmp_path, name, other, suffix
):
    # The names sort in the same way among their neighbours, and so results have the same order.
    plain = "+plain" if name < other else "~plain"
    expected = list(outcomes(fs, remote, tmp_path / "plain", plain, other, suffix))
    found = list(outcomes(fs, remote, tmp_path / "magic", name, other, suffix))
    assert found == [outcome.replace(plain, name) for outcome in expected]


def test_true_patterns_still_match(fs, remote):
    remote.pipe({"/w1.pt": b"1", "/w2.pt": b"2", "/w[1].pt": b"x", "/d[1]/a": b"a", "/d1/a": b"b"})
    assert remote.glob("/w[12].pt") == remote.glob("/w?.pt") == ["/w1.pt", "/w2.pt"]
    assert remote.glob(glob.escape("/w[1].pt")) == ["/w[1].pt"]
    assert remote.cat(glob.escape("/d[1]") + "/*") == remote.cat("/d[1]/*") == {"/d[1]/a": b"a"}
    assert remote.glob("/d*/a") == ["/d1/a", "/d[1]/a"]
    with pytest.raises(FileNotFoundError, match=r"\*\.none"):
        remote.rm("/d[1]/*.none")
    remote.mv("/w[2].pt", "/moved")
    remote.rm(["/w[1].pt", "/d?/a", "/*.none"])
    assert remote.find("/") == ["/d[1]/a", "/moved/w2.pt", "/w1.pt"]


def test_a_broken_symlink_is_a_name_that_exists(fs, remote):
    fs.write_bytes("/w1", b"1")
    fs.symlink("/gone", "/w[1]")
    remote.rm("/w[1]")
    assert fs.listdir("/") == ["w1"]


def test_put_from_a_working_directory_with_such_a_name(remote, tmp_path, monkeypatch):
    for name in NAMES[0]:
        (tmp_path / name).mkdir()
        (tmp_path / name / "f").write_text(name)
    monkeypatch.chdir(tmp_path / "w[1]")
    remote.put("f", "/one")
    remote.put(["f"], "/many")
    assert remote.cat("/", recursive=True) == {"/one": b"w[1]", "/many/f": b"w[1]"}


@pytest.mark.parametrize(("name", "other"), NAMES)
def test_urls(fs, remote, name, other):
    for each in (other, name):
        with fsspec.open(fs.url(f"/{each}/{each}"), "w") as file:
            file.write(each)
    path = f"/{name}/{name}"
    assert remote.find("/") == sorted([path, f"/{other}/{other}"])
    url = fs.url(path)
    assert fsspec.url_to_fs(url)[1] == path
    for urls in (url, [url], fs.url(f"/{name}/*"), f"simplecache::{url}"):
        with fsspec.open_files(urls, "r") as files:
            assert [file.read() for file in files] == [name]
    assert fsspec.open(url, expand=True).path == path
    assert dict(fsspec.get_mapper(fs.url(f"/{name}"))) == {name: name.encode()}


def test_the_root_and_keys_of_a_mapper_are_never_patterns(remote):
    remote.pipe({"/m1/k1": b"1"})
    remote.get_mapper("/m[1]").clear()
    mapper = remote.get_mapper("/m1")
    assert mapper.get("k[1]") is None
    assert mapper.getitems(["k1", "k?"], on_error="omit") == {"k1": b"1"}
    with pytest.raises(KeyError):
        del mapper["k*"]
    with pytest.raises(FileNotFoundError):
        mapper.delitems(["k*"])
    mapper["k[1]"] = b"2"
    assert mapper.pop("k[1]") == b"2"
    assert dict(mapper) == {"k1": b"1"}


def test_telling_names_from_patterns_takes_one_batch(server, remote):
    files = {f"/d[0]/{number}[1]": b"x" for number in range(500)}
    plain = {f"/d/{number}": b"x" for number in range(500)}
    remote.pipe(files | plain)

    def messages(paths):
        assert remote.cat(list(paths)) == paths
        before = server.counter("messages")
        remote.cat(list(paths))
        return server.counter("messages") - before

    assert messages(files) <= 2 * messages(plain)


@pytest.mark.parametrize(("name", "other"), NAMES)
def test_a_dataset_of_a_pattern_below_such_a_name(fs, remote, name, other):
    remote.pipe({f"/{name}/a.jpg": b"", f"/{other}/a.jpg": b"", f"/{other}/b.jpg": b""})
    for pattern in ("*.jpg", "**/*.jpg", "**"):
        assert list(FileDataset(fs, f"/{name}/{pattern}").paths) == [f"/{name}/a.jpg"]
    with pytest.raises(FileNotFoundError):
        FileDataset(fs, f"/{name}/b.jpg")
