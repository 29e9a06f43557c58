"""Manifests as real programs write them, whole and damaged."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random
import re
import sys
import tracemalloc
import zipfile

import pandas
import pyarrow
import pytest

from kestrelfs.torch import FileDataset
from kestrelfs.torch._manifest import compression
from kestrelfs.torch._manifest.columns import MAX_ROW_CHARACTERS

PATHS = ["a.jpg", "d/b c.jpg", "d/caf\u00e9.png", "e,f;g.jpg", 'say "x".jpg', "\U0001f600.jpg"]
ORIENTS = ["columns", "records", "index", "split", "table", "values"]
PANDAS = [
    ("m.csv", "to_csv", {}),
    ("m.txt", "to_csv", {}),
    ("m.csv", "to_csv", {"index": False}),
    ("m.csv", "to_csv", {"sep": ";", "encoding": "utf-8-sig"}),
    ("m.csv", "to_csv", {"quoting": csv.QUOTE_NONNUMERIC}),
    ("m.tsv", "to_csv", {"sep": "\t"}),
    ("m.txt", "to_csv", {"sep": "\t", "encoding": "utf-16"}),
    *((f"m.csv.{suffix}", "to_csv", {}) for suffix in ("gz", "bz2", "xz", "zip")),
    *(("m.json", "to_json", {"orient": orient}) for orient in ORIENTS),
    ("m.json.gz", "to_json", {"indent": 2, "force_ascii": False}),
    ("m.json.zip", "to_json", {}),
    ("m.jsonl", "to_json", {"orient": "records", "lines": True}),
    ("m.parquet", "to_parquet", {}),
    ("m.parquet", "to_parquet", {"index": True, "row_group_size": 2}),
]
COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pyarrow.compress(data, "zstd", asbytes=True),
}


@pytest.fixture
def read(fs, tmp_path):
    """Gives the paths and the labels of a manifest in `tmp_path`, which it may write first."""
    fs.makedirs("/set/d")
    fs.write_many((f"/set/{path}", b"") for path in PATHS)

    def samples(name, content=None, **options):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        dataset = FileDataset(fs, "/set", manifest=f"local:{tmp_path / name}", **options)
        return [path.removeprefix("/set/") for path in dataset.paths], dataset.targets

    return samples


def random_rows(rng, alphabet='ab \u00e9\U0001f600""\',;|\t\n\\{[#'):
    def text():
        return (rng.choice('x"') + "".join(rng.choices(alphabet, k=rng.randrange(6)))).strip()

    label = rng.choice([text, text, lambda: rng.randint(-3, 999), lambda: rng.randint(-9, 99) / 8])
    paths = rng.choices(PATHS, k=rng.choice([1, 2, 3, 30]))
    return paths, [label() for _ in paths]


@pytest.mark.parametrize(("name", "method", "options"), PANDAS, ids=str)
def test_what_pandas_writes_reads(read, tmp_path, name, method, options):
    labels = [3, 1, 4, 1, 5, 9]
    frame = pandas.DataFrame({"path": PATHS, "label": labels})
    index = "level_0" if options.get("orient") == "table" else None  # It refuses two of "index".
    frames = [
        (frame, labels),
        (frame[["label", "path"]], labels),
        (frame[["path"]], None),
        (frame.set_axis(["file", "name"], axis=1), labels),
        (frame.set_axis([9, 4, 7, 0, 2, 5]), labels),
        (frame.set_axis([0, 1], axis=1), labels),
        (frame[["path"]].set_axis([0], axis=1), None),
    ]
    if options.get("orient") != "values":
        frames += [
            (frame.assign(width=7, split="train"), labels),
            (frame.rename(columns={"label": "y"}).reset_index().rename_axis(index), labels),
            (pandas.read_csv(io.StringIO(frame[["path"]].to_csv())), None),
        ]
    if options.get("orient") not in ("values", "records") and options.get("index", True):
        frames += [(frame.set_index("path"), labels)]
        frames += [(frame.set_index("path").rename_axis(None), labels)]
    for written, expected in frames:
        if options.get("orient") == "index" and 0 in written:
            continue  # Numbers on both axes do not tell this orient from "columns".
        getattr(written, method)(tmp_path / name, **options)
        assert read(name) == (PATHS, expected), written


def test_every_format_reads_from_the_cluster(fs, read, tmp_path):
    frame = pandas.DataFrame({"path": PATHS, "label": range(6)})
    for name, method, options in PANDAS:
        getattr(frame, method)(tmp_path / name, **options)
        fs.write_bytes(f"/set/{name}", (tmp_path / name).read_bytes())
        dataset = FileDataset(fs, f"/set/{name}")
        assert (dataset.paths, dataset.targets) == ([f"/set/{p}" for p in PATHS], list(range(6)))
        # A label in doubt has the file read once more, for its line.
        with pytest.raises(ValueError, match=r"(line|row) \d: the label '0' cannot"):
            FileDataset(fs, f"/set/{name}", label_type=lambda label: int(f"{label}x"))


def test_random_rows_come_back_from_every_writer(read, tmp_path, effort, monkeypatch):
    for seed in range(12 * effort):
        rng = random.Random(seed)
        # Small blocks put their ends inside characters, numbers, escapes and line endings.
        monkeypatch.setattr(compression, "BLOCK_BYTES", rng.choice([1, 7, 64, 1 << 18]))
        paths, labels = random_rows(rng)
        frame = pandas.DataFrame({"path": paths, "label": labels})
        for name, method, options in PANDAS:
            getattr(frame, method)(tmp_path / name, **options)
            assert repr(read(name)) == repr((paths, labels)), (seed, name, options)
        for dialect in csv.list_dialects():
            for header in ([], [("path", "label")]):
                text = io.StringIO()
                csv.writer(text, dialect).writerows([*header, *zip(paths, labels, strict=True)])
                assert read("m.csv", text.getvalue()) == (paths, labels), (seed, dialect, header)


def test_a_stray_character_never_loses_a_row(read, effort):
    outcomes = set()
    for seed in range(600 * effort):
        rng = random.Random(seed)
        paths = rng.choices(PATHS[:3], k=rng.randint(2, 6))
        rows = [[path, rng.choice(["cat", "dog"]), "note"] for path in paths]
        for _ in range(rng.randint(1, 3)):
            row, column = rng.choice(rows), rng.randrange(3)
            at = rng.choice([0, 0, 1, len(row[column])])
            if column > 0 or at == 0:  # A path that is garbled inside a cell is only text.
                stray = rng.choice('"""\\[,\t' if column else '"')
                row[column] = row[column][:at] + stray + row[column][at:]
        order, delimiter = rng.sample(range(3), 3), rng.choice(",\t")
        lines = [["path", "label", "note"], *rows]
        content = "".join(delimiter.join(line[at] for at in order) + "\n" for line in lines)
        try:
            outcomes.add(len(read("m.csv", content)[0]) - len(paths))
        except (ValueError, FileNotFoundError) as error:
            assert re.search(r"line \d", str(error)), seed
            outcomes.add("refused")
        assert outcomes <= {0, "refused"}, (seed, content)
    assert outcomes == {0, "refused"}


def test_a_cut_or_damaged_file_never_loses_a_row(read, effort):
    rng = random.Random(1)
    frame = pandas.DataFrame({"path": PATHS * 5, "label": range(30)})
    text = frame.to_csv().encode()
    files = [("m.json", frame.to_json(orient=orient).encode()) for orient in ORIENTS]
    files += [("m.parquet", frame.to_parquet())]
    files += [(f"m.csv.{suffix}", compress(text)) for suffix, compress in COMPRESSORS.items()]
    for name, content in files:
        assert read(name, content) == (PATHS * 5, list(range(30)))
        for _ in range(15 * effort):
            with pytest.raises(ValueError, match=name):
                read(name, content[: rng.randrange(12, len(content))])
    for suffix, compress in COMPRESSORS.items():
        first, second = compress(b"a.jpg,1\n"), compress(b"a.jpg,2\n")
        assert read(f"m.csv.{suffix}", first + second)[1] == [1, 2]
        with pytest.raises(ValueError, match="damaged"):
            read(f"m.csv.{suffix}", first + b"?" + second[1:])


def refusal(read, name, content=None, **options):
    with pytest.raises((ValueError, FileNotFoundError)) as caught:
        read(name, content, **options)
    assert len(str(caught.value)) < 1000
    return str(caught.value)


@pytest.mark.parametrize(
    ("name", "start", "filler"),
    [
        ("m.txt", "a.jpg\n", "x"),
        ("m.csv", "path,label\n", ","),
        ("m.csv", 'path,label\na.jpg,"cat\n', f"a.jpg,{'dog' * 40}\n"),
        ("m.jsonl", '"a.jpg"\n{"path": "', "x"),
        ("m.json", '[["a.jpg", 1],\n["a.jpg", "', "x"),
        ("m.json", '{"path":\n{"0": "', "x"),
    ],
)
def test_a_huge_row_is_refused_at_the_limit(read, tmp_path, name, start, filler):
    block = gzip.compress(filler.encode() * ((1 << 20) // len(filler)))
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress(start.encode()) + block * 1000)
    tracemalloc.start()
    try:
        message = refusal(read, f"{name}.gz")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert re.search("line 2 .*limit of 16,777,216", message)
    assert peak < 6 * MAX_ROW_CHARACTERS


def test_the_limit_is_of_a_row_and_not_of_a_document(read, tmp_path):
    label = "x" * (MAX_ROW_CHARACTERS - len("a.jpg,"))
    assert read("m.csv", f"a.jpg,{label}\n")[1] == [label]
    assert "line 1 is longer" in refusal(read, "m.csv", f"a.jpg,{label}x\n")
    frame = pandas.DataFrame({"note": "x" * (1 << 20), "path": PATHS * 3, "label": 1})
    for orient in ("columns", "records"):
        assert read("m.json", frame.to_json(orient=orient)) == (PATHS * 3, [1] * 18)
    for row in ({"path": label * 2}, {"path": "a.jpg", "label": label * 2}):
        assert re.search(
            "row 1 .*limit", refusal(read, "m.parquet", pandas.DataFrame([row]).to_parquet())
        )
    frame = pandas.DataFrame({"path": "a.jpg", "label": ["x"] * 1999 + [label * 2]})
    assert "row 2000 is longer" in refusal(read, "m.parquet", frame.to_parquet())


def test_every_error_quotes_a_bounded_amount(read):
    long, many = "x" * 100_000, [f"c{number}" for number in range(10_000)]
    for name, content in [
        ("m.txt", long),
        ("m.txt", "\1" * 4000),
        ("m.csv", long),
        ("m.csv", ",".join(many)),
        ("m.csv", ",".join(["path", *many]) + "\na.jpg"),
        ("m.csv", "path,label\n" + ",".join(many)),
        ("m.csv", f'path,label\na.jpg,"{long}'),
        ("m.csv", f'path,label\na.jpg,"{long}"{long}'),
        ("m.csv", f"path,label\na.jpg,{'1' * 100_000}"),
        ("m.csv", f"path;label\na.jpg;1,{'1' * 100_000}"),
        ("m.csv", f"a.jpg,1\na.jpg,2\na.jpg,{'1' * 100_000}x"),
        ("m.csv", long.encode() + b"\xff" + long.encode()),
        ("m.json", json.dumps(dict.fromkeys([long, *many], 1))),
        ("m.json", json.dumps([{"path": [[long] * 30] * 3}])),
        ("m.json", json.dumps([["a.jpg", 1], many])),
        ("m.json", long),
        ("m.parquet", pandas.DataFrame({long: [1]}).to_parquet()),
        ("m.parquet", pandas.DataFrame({"path": [long]}).to_parquet()),
    ]:
        refusal(read, name, content)
    assert "line 1" in refusal(read, "m.csv", f"a.jpg,{long}", label_type=float)


def test_what_cannot_be_read_says_what_to_do(read, tmp_path, monkeypatch):
    for names, cause in [(["a.csv", "b.csv"], "of 2 files"), (["[Content_Types].xml"], "workbook")]:
        with zipfile.ZipFile(tmp_path / "m.zip", "w") as archive:
            for name in names:
                archive.writestr(name, "a.jpg")
        assert cause in refusal(read, "m.zip")
    frame = pandas.DataFrame({"path": PATHS, "label": b"bytes"})
    frame.to_csv(tmp_path / "m.csv.tar.gz")
    assert "a tar archive" in refusal(read, "m.csv.tar.gz")
    assert "row 1 has a label that JSON" in refusal(read, "m.parquet", frame.to_parquet())
    assert "line 2 is not UTF-16" in refusal(read, "m.txt", "a.jpg\na.jpg".encode("utf-16")[:-1])
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "pip install pyarrow" in refusal(read, "m.parquet")
