import json

import pytest

from kestrelfs.torch import FileDataset

ROWS = [("dog/b c.jpg", 1), ("cat/caf\u00e9.jpg", 0), ("cat/a.jpg", 10)]
CSV = "path,label\n" + "".join(f"{path},{label}\n" for path, label in ROWS)
TEXT = "".join(f"{path} {label}\n" for path, label in ROWS)
JSONL = "".join(json.dumps({"file_name": path, "label": label}) + "\n" for path, label in ROWS)


@pytest.fixture
def load(fs):
    for name in ("cat", "dog"):
        fs.makedirs(f"/set/{name}")
    fs.write_many((f"/set/{path}", path.encode()) for path, _ in ROWS)

    def dataset(name, content, **options):
        fs.write_bytes(f"/set/{name}", content.encode() if isinstance(content, str) else content)
        return FileDataset(fs, f"/set/{name}", **options)

    return dataset


def test_every_spelling_reads_as_the_clean_one(load):
    clean = {"m.csv": CSV, "m.txt": TEXT, "m.jsonl": JSONL}
    variants = [
        ("m.csv", CSV.partition("\n")[2]),
        ("m.csv", CSV.replace(",", ";")),
        ("m.csv", "sep=|\n" + CSV.replace(",", "|")),
        ("m.txt", CSV.replace(",", "\t").encode("utf-16")),
        ("m.csv", "My images,,\n,,\n" + CSV.replace("\n", ",,\n") + ",,\n"),
        ("m.csv", CSV.replace("path,label", " File Name , Class ").replace(".jpg,", ".jpg , ")),
        ("m.csv", "".join('"' + line.replace(",", '","') + '"\n' for line in CSV.splitlines())),
        ("m.csv", ",label,path\n" + "".join(f"{n},{b},{a}\n" for n, (a, b) in enumerate(ROWS))),
        ("m.csv", CSV.replace("\u00e9", "e\u0301")),
        ("m.csv", CSV.replace("cat/", "/set/cat/")),
        ("m.jsonl", "".join(json.dumps(row) + "\n" for row in ROWS)),
        ("m.csv", CSV.replace("/", "\\")),
        ("m.txt", TEXT.replace("/", "\\")),
    ]
    for name, text in clean.items():
        variants += [(name, text.replace("\n", end)) for end in ("\n", "\r\n", "\r", " \n\n")]
        variants += [(name, text.encode(code)) for code in ("utf-8-sig", "utf-16", "utf-16-be")]
        variants += [(name, text.rstrip()), (name, text + "\x1a")]
    for name, content in variants:
        assert list(load(name, content)) == [(path.encode(), label) for path, label in ROWS], (
            content
        )


def test_labels_keep_their_kind(load):
    for texts, values in [("1 2.5 -3e1", [1.0, 2.5, -30.0]), ("cat 7 NA", ["cat", "7", "NA"])]:
        rows = "".join(f"{p},{t}\n" for (p, _), t in zip(ROWS, texts.split(), strict=True))
        assert load("m.csv", rows).targets == values
    assert load("m.csv", CSV, label_type=str, target_transform=len)[2][1] == 2
    assert load("m.jsonl", '{"path": "cat/a.jpg", "boxes": [[1, 2]]}').targets == [[[1, 2]]]
    bare = [
        ("m.txt", "dog/b c.jpg\n", {}),
        ("m.csv", "path,a,b\ndog/b c.jpg,1,2", {"label_column": ""}),
    ]
    for name, content, options in bare:
        assert list(load(name, content, **options)) == [b"dog/b c.jpg"]
    assert load("m.csv", "x,y,z\n1,cat/a.jpg,3", path_column="y", label_column="z").targets == [3]


def test_a_manifest_may_be_local_and_in_a_code_page(fs, load, tmp_path):
    (tmp_path / "m.csv").write_bytes(CSV.encode("cp1252"))
    dataset = FileDataset(fs, "/set", manifest=f"local:{tmp_path}/m.csv", encoding="cp1252")
    assert dataset.paths == [f"/set/{path}" for path, _ in ROWS]
    with pytest.raises(FileNotFoundError, match="local:"):
        FileDataset(fs, "/set", manifest=tmp_path / "m.csv")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("m.csv", CSV.encode("cp1252"), "line 3 is not UTF-8.*encoding="),
        ("m.csv", CSV + "Total,11\n", "line 5: there is no such file: '/set/Total'"),
        ("m.csv", CSV + "cat/a.jpg,\n", "line 5 has no label"),
        ("m.csv", CSV + "cat/a.jpg,1,5\n", "line 5 has 3 columns"),
        ("m.csv", "path;label\ncat/a.jpg;1,5\n", "'1,5'.*label_type"),
        ("m.csv", "path,width,height\ncat/a.jpg,1,2\n", "label_column"),
        ("m.csv", "x,y\ncat/a.jpg,1\n", "path_column"),
        ("m.csv", "path,label\n", "lists no files"),
        ("m.csv", "", "lists no files"),
        ("m.csv", b"PK\3\4", "workbook"),
        ("m.jsonl", JSONL + "{broken\n", "line 4 is not JSON"),
    ],
)
def test_a_mistake_is_named(load, name, content, cause):
    with pytest.raises((ValueError, FileNotFoundError), match=f"(?s){name}.*{cause}"):
        load(name, content)
