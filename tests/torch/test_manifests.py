import itertools
import json
import re

import pytest

from kestrelfs.torch import FileDataset, StaleIndexWarning
from tests.support.harness import REPOSITORY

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


A, B, C = "cat/a.jpg", "dog/b c.jpg", "cat/caf\u00e9.jpg"


def table(*labels, delimiter=","):
    """The labels are written as they are, with no quoting. The first is in line 2."""
    paths = itertools.cycle([A, B, C])
    return f"path{delimiter}label\n" + "".join(f"{next(paths)}{delimiter}{x}\n" for x in labels)


def samples(dataset):
    paths = [path.removeprefix("/set/") for path in dataset.paths]
    return paths if dataset.targets is None else list(zip(paths, dataset.targets, strict=True))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table("x", '"cat', "dog", "y"), "line 3 opens a quote that is still open"),
        (table("x", '"cat').rstrip(), "line 3 opens a quote that is still open"),
        (table('"cat', "dog", '"bird"'), "line 2 opens a quote that runs into later lines"),
        (table('"cat', "dog", '5"'), "line 2 opens a quote that takes in the row of 'dog/b c"),
        (table("x", '"', '"'), "line 3 opens a quote that takes in"),
        (table('"cat', '5"', delimiter="\t"), "line 2 opens a quote that takes in"),
        (table('"say ""hi"""', '"cat', delimiter="\t"), "line 3 opens a quote"),
        (f'"path"\t"label"\n"{A}"\t"x"\n"{B}"\t"y\n', "line 3 opens a quote"),
        (f'{A},"cat\n{B},dog\n', "line 1 opens a quote"),
        (f'path,"label\n{A},cat\n{B},5"\n{C},x\n', "line 1 opens a quote"),
        (f'label,path\n"cat,{A}\ndog",{B}\n', "line 2 opens a quote that takes in"),
        (f'path,label,note\n{A},1,"so\n{B},2,x\n', "line 2 opens a quote"),
        (f'path\n{A}\n"{B}\n{C}\n', "line 3 opens a quote"),
        (table("x", '"Big" cat'), "line 3 has text after a closing quote"),
        (f"1,{A}\nlabel,path\n2,{B}\n", "line 1 lists 'cat/a.jpg' above the header"),
        (f'{A},"cat\ncat/gone.jpg,5"\n', "line 1 opens a quote that takes in"),
        (f"cat/gone.jpg,1\npath,label\n{B},2\n", "line 1 lists 'cat/gone.jpg' above the header"),
        (f",cat\n{A},dog\n", "line 1.*starts with no file"),
        (f"gone.jpg,1\n{A},2\n", "line 1.*starts with no file"),
        ("path\ncat\0a.jpg\n", "line 2: there is no such file"),
    ],
)
def test_no_row_of_a_table_is_lost(load, content, cause):
    with pytest.raises((ValueError, FileNotFoundError), match=cause):
        load("m.csv", content)


def test_quotes_that_lose_nothing_read(load):
    for labels in (['"cat', "dog", "bird"], ['"Hi" she said', '"Hi"', '5"'], ["x", "y", '"']):
        for content in (table(*labels, delimiter="\t"), table(*labels, delimiter="\t")[11:]):
            assert samples(load("m.tsv", content)) == list(zip([A, B, C], labels, strict=True))
    quoted = table('"one,\n\ntwo" ', '"say ""hi"""', '5" nail')
    assert load("m.csv", quoted).targets == ["one,\n\ntwo", 'say "hi"', '5" nail']
    assert load("m.csv", f'path,note,label\n{A},"Big, bad" cat,1\n').targets == [1]
    assert load("m.csv", f'path,note,label\n{A},"Big" cat,"a\nb"\n').targets == ["a\nb"]
    assert load("m.csv", table(f'"{"x" * 200_000}"')).targets == ["x" * 200_000]


@pytest.mark.parametrize(
    "odd",
    [
        *("NaN", "nan", "n/a", "NA", "#DIV/0!", "#N/A", "#VALUE!", "null", "None", "-", "?"),
        *("inf", "1e999", "(3)", "3-", "\uff13", "\u20133", "1\xa0234", "1,5", "1 234,5"),
        *("oops", "07", "007", "2.50"),
    ],
)
def test_one_odd_label_among_numbers_is_named(load, odd):
    content = table("7", "2.5", odd, "7", delimiter=";")
    with pytest.raises(ValueError, match=f"line 4: the label {re.escape(repr(odd))}.*label_type"):
        load("m.csv", content)
    assert load("m.csv", content, label_type=str).targets == ["7", "2.5", odd, "7"]


@pytest.mark.parametrize(
    ("labels", "values"),
    [
        (["\u22121", "2", "-1"], [-1, 2, -1]),
        (["001", "002", "010", "001"], [1, 2, 10, 1]),
        (["1", "1.0", "+1", "0", "-0.00", "1e0"], [1.0, 1.0, 1.0, 0.0, -0.0, 1.0]),
        (["caf\u00e9", "cafe\u0301"], ["caf\u00e9"] * 2),
        (["cafe\u0301", "x"], None),
        (["0", "1", "2", "X", "X"], None),
        (["0", "1", "A", "B"], None),
        (["3", "4", "1 2"], None),
        (["007", "07", "7", "cat", "dog"], None),
        (["NA", "EU", "None"], None),
    ],
)
def test_labels_that_are_in_no_doubt_read(load, labels, values):
    assert repr(load("m.csv", table(*labels)).targets) == repr(values or labels)


def test_labels_in_doubt_are_named_in_every_format(load):
    with pytest.raises(ValueError, match=r"line 2: the label '07' .* '007' in line 1.*=str"):
        load("m.txt", f"{A} 007\n{B} 07\n{C} 7\n")
    with pytest.raises(ValueError, match="line 3: the label 'NaN'"):
        load("m.csv", table("1", "NaN", "NaN", "NaN"))
    with pytest.raises(ValueError, match="line 2: the label '1,5'"):
        load("m.csv", table("1,5", "#DIV/0!", "2,5", delimiter=";"))
    with pytest.raises(ValueError, match=r"line 4: .* is the same number"):
        load("m.csv", table("0.5", 2**53, 2**53 + 1))
    with pytest.raises(ValueError, match="line 3: the label 'x' cannot be converted"):
        load("m.csv", table("1", "x"), label_type=int)
    assert load("m.jsonl", f'["{A}", "007"]\n["{B}", 7]\n').targets == ["007", 7]


@pytest.mark.parametrize("name", ["m.json", "m.jsonl", "m.txt"])
@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_document_gives_all_its_rows(load, name, indent):
    pairs = [(A, 1), (B, "x")]
    objects = [{"path": path, "label": label} for path, label in pairs]
    for document, expected in [
        ([A], [A]),
        ([A, B], [A, B]),
        ([A, B, C], [A, B, C]),
        ([A, "cat"], [(A, "cat")]),
        ([A, [1, 2]], [(A, [1, 2])]),
        (objects[0], pairs[:1]),
        ({"boxes": [[1]], "path": A}, [(A, [[1]])]),
        (pairs, pairs),
        (objects, pairs),
        ({"version": 1, "data": objects}, pairs),
        (dict(pairs), pairs),
        ({"label": [1, "x"], "path": [A, B]}, pairs),
    ]:
        assert samples(load(name, json.dumps(document, indent=indent))) == expected, document
    for rows, expected in [(objects, pairs), ([(A, B), (B, C)], [(A, B), (B, C)])]:
        content = "".join(json.dumps(row, indent=indent) + "\n" for row in rows)
        assert samples(load(name, content)) == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f'["{A}", "gone.png"]', "line 1, row 2: there is no such file"),
        (f'[\n"{A}",\n"{B}",\n3]', "line 4, row 3 has no path"),
        (f'["{A}", "{B}", "{C}"', "line 1 is not JSON.*end of the file"),
        (f'[["{A}", 1]]\n[["{B}", 2]]', "line 2: more follows"),
        (f'["{A}", "{B}", "{C}"]\n["{A}", "{B}", "{C}"]', "line 1: which"),
        (f'["{A}", 1]\n["{A}", "{B}", "{C}"]', "line 2 has 3 values"),
        (f'{{"path": ["{A}", "{B}"], "label": [1]}}', "row 2: the paths and the labels differ"),
        (f'{{"path": {{"0": "{A}"}}, "label": {{"1": 1}}}}', "the paths and the labels differ"),
        (f'{{"path": ["{A}"], "path": ["{B}"]}}', "'path' is there twice"),
        (f'{{"path": "{A}", "label": 1}}\n{{"path": "{B}", "id": 2}}', "line 2 has no label"),
        (f'{{"path": "{A}", "id": 1}}\n{{"path": "{B}", "id": 2, "label": 0}}', "line 1 has no"),
        (f'{{"path": "{A}", "label":\n{{"path": "{B}"}}\n', "line 1 is not JSON"),
        (f'"{A}"\n"\\ud800"', "line 2: there is no such file"),
        (f'["{A}", 1]\n["{A}", {"[" * 100_000}', "line 2 is not JSON"),
        ("[]", "lists no files"),
    ],
    ids=lambda value: value[:50],
)
def test_no_row_of_json_is_lost(load, content, cause):
    with pytest.raises((ValueError, FileNotFoundError), match=cause):
        load("m.json", content)


def test_headers_and_titles_read_whatever_the_name_of_the_file(load):
    bare = CSV.partition("\n")[2]
    moved = "path,label,\n" + "".join(f"{a},{b},{n}\n" for n, (a, b) in enumerate(ROWS))
    tops = ["path label\n" + TEXT, "# made today\n" + TEXT, "# a, b\nMy images,\n" + bare]
    for content in (CSV, "Image,\n" + CSV, moved, *tops):
        assert samples(load("m.txt", content)) == ROWS


def test_an_index_that_the_release_saved_opens(fs, load):
    """It is of CSV, read as /set/m.csv."""
    saved = REPOSITORY / "tests/formats/manifest.index"
    fs.write_bytes("/saved", saved.read_bytes())
    with pytest.warns(StaleIndexWarning, match="earlier release"):
        dataset = load("m.csv", "not read", index="/saved")
    assert samples(dataset) == ROWS
    assert dataset.files_digest() == load("m.csv", CSV).files_digest()
