"""The gateway's buckets, objects and listings, through boto3."""

import datetime
import hashlib
import random

import pytest

from tests.support.harness import together
from tests.support.s3_tools import keys_in, refused

DATA = random.Random(0).randbytes(700_000)


def read(s3, key, **more):
    return s3.get_object(Bucket="data", Key=key, **more)["Body"].read()


def test_buckets_are_top_level_directories(s3, fs):
    fs.mkdir("/By_Hand")
    fs.write_bytes("/file", b"")
    assert [one["Name"] for one in s3.list_buckets()["Buckets"]] == ["By_Hand", "data"]
    s3.head_bucket(Bucket="By_Hand")
    with refused("BucketAlreadyOwnedByYou"):
        s3.create_bucket(Bucket="data")
    with refused("InvalidBucketName"):
        s3.create_bucket(Bucket="No")
    for call in (s3.get_object, s3.put_object, s3.delete_object):
        with refused("NoSuchBucket"):
            call(Bucket="file", Key="a/b")
    s3.put_object(Bucket="data", Key="a/b/c")
    fs.makedirs("/data/empty/tree")
    with refused("BucketNotEmpty"):
        s3.delete_bucket(Bucket="data")
    s3.delete_object(Bucket="data", Key="a/b/c")
    assert fs.listdir("/data") == ["empty"]
    s3.delete_bucket(Bucket="data")
    with refused("404"):
        s3.head_bucket(Bucket="data")


@pytest.mark.parametrize("size", [0, 100, 5000, len(DATA)])
def test_objects_are_files(s3, fs, size):
    headers = {"ContentType": "image/png", "Metadata": {"label": "a  cat: <b>"}}
    put = s3.put_object(Bucket="data", Key="x/y", Body=DATA[:size], **headers)
    assert put["ETag"] == f'"{hashlib.md5(DATA[:size]).hexdigest()}"'
    assert fs.read_bytes("/data/x/y") == read(s3, "x/y") == DATA[:size]
    s3.copy_object(Bucket="data", Key="copy", CopySource="data/x/y")
    head = s3.head_object(Bucket="data", Key="copy")
    assert head.items() >= (headers | {"ETag": put["ETag"], "ContentLength": size}).items()

    with fs.open("/data/x/y", "ab") as file:
        file.write(b"more")
    assert read(s3, "x/y") == DATA[:size] + b"more"
    assert s3.head_object(Bucket="data", Key="x/y")["ETag"].endswith('-1"')
    s3.put_object(Bucket="data", Key="copy")
    assert s3.head_object(Bucket="data", Key="copy")["Metadata"] == {}


def test_ranges_and_conditions(s3):
    etag = s3.put_object(Bucket="data", Key="k", Body=DATA)["ETag"]
    ranges = {"5-9": DATA[5:10], "-7": DATA[-7:], "699990-": DATA[-10:], "3-9999999": DATA[3:]}
    for text, wanted in (ranges | {"9-5": DATA}).items():
        assert read(s3, "k", Range=f"bytes={text}") == wanted
    past, future = (datetime.datetime(year, 1, 1) for year in (2001, 2099))
    for code, condition in [
        ("InvalidRange", {"Range": "bytes=700000-"}),
        ("InvalidRange", {"Range": "bytes=-0"}),
        ("PreconditionFailed", {"IfMatch": '"other"'}),
        ("PreconditionFailed", {"IfUnmodifiedSince": past}),
        ("304", {"IfNoneMatch": etag}),
        ("304", {"IfModifiedSince": future}),
    ]:
        with refused(code):
            read(s3, "k", **condition)
    assert read(s3, "k", IfMatch=etag, IfUnmodifiedSince=past, IfModifiedSince=past) == DATA


def test_one_conditional_put_wins(s3):
    def race(**condition):
        def put(number):
            try:
                body = f"{condition}{number}"
                return s3.put_object(Bucket="data", Key="d/k", Body=body, **condition)["ETag"]
            except s3.exceptions.ClientError as error:
                return error.response["Error"]["Code"]

        results = together(*(lambda number=number: put(number) for number in range(8)))
        (winner,) = (result for result in results if result != "PreconditionFailed")
        assert winner == f'"{hashlib.md5(read(s3, "d/k")).hexdigest()}"'
        return winner

    race(IfMatch=race(IfNoneMatch="*"))
    with refused("NoSuchKey"):
        s3.put_object(Bucket="data", Key="none", IfMatch='"x"')


def test_a_reader_keeps_its_object_through_a_put(s3, fs):
    old = DATA * 40
    s3.put_object(Bucket="data", Key="k", Body=old)
    body = s3.get_object(Bucket="data", Key="k")["Body"]
    start = body.read(10)
    fs.write_bytes("/data/k", bytes(len(old)))
    s3.delete_object(Bucket="data", Key="k")
    assert start + body.read() == old


def test_keys_that_cannot_be_paths_are_refused(s3, fs):
    fs.mkdir("/secret")
    fs.write_bytes("/secret/f", b"secret")
    fs.symlink("/secret", "/data/out")
    fs.symlink("/secret/f", "/data/link")
    s3.put_object(Bucket="data", Key="dir/file")
    codes = dict.fromkeys(["../secret/f", "a/./b", "a//b", "/a", "a\0b"], "InvalidArgument")
    codes |= dict.fromkeys(["x" * 256, "x/" * 513], "KeyTooLongError")
    codes |= dict.fromkeys(["dir", "dir/file/below", "out/f"], "InvalidRequest")
    for key, code in codes.items():
        with refused(code):
            s3.put_object(Bucket="data", Key=key)
    for key in ("out/f", "link", "dir", "dir/file/"):
        with refused("NoSuchKey"):
            read(s3, key)
    with refused("InvalidArgument"):
        s3.copy_object(Bucket="data", Key="k", CopySource="data/../secret/f")
    answer = s3.delete_objects(
        Bucket="data", Delete={"Objects": [{"Key": "../secret/f"}, {"Key": "out/f"}]}
    )
    assert [error["Key"] for error in answer["Errors"]] == ["../secret/f"]
    assert keys_in(s3, "data") == ["dir/file"]
    assert keys_in(s3, "data", "out/") == keys_in(s3, "data", "../") == []
    assert fs.read_bytes("/secret/f") == b"secret"


def test_what_is_unsupported_changes_nothing(s3):
    s3.put_object(Bucket="data", Key="k", Body=b"kept")
    for call in [
        lambda: s3.put_object_tagging(Bucket="data", Key="k", Tagging={"TagSet": []}),
        lambda: s3.delete_object_tagging(Bucket="data", Key="k"),
        lambda: s3.delete_bucket_policy(Bucket="data"),
        lambda: s3.put_object(Bucket="data", Key="k", ServerSideEncryption="AES256"),
    ]:
        with refused("NotImplemented"):
            call()
    assert read(s3, "k") == b"kept"


def test_odd_keys_survive_listing_and_deleting(s3, fs):
    keys = [" ", "a b+c", "100%25", "<&>\"'", "tab\tcr\rlf\n", "é/é", "🐦", "?#=;", "d/", "d/e/"]
    for key in keys:
        s3.put_object(Bucket="data", Key=key, Body=b"" if key.endswith("/") else key.encode())
    assert keys_in(s3, "data") == sorted(keys, key=str.encode)
    s3.copy_object(Bucket="data", Key="k", CopySource={"Bucket": "data", "Key": "a b+c"})
    assert read(s3, "k") == b"a b+c"
    everything = {"Objects": [{"Key": key} for key in [*keys, "k"]]}
    assert len(s3.delete_objects(Bucket="data", Delete=everything)["Deleted"]) == len(keys) + 1
    assert fs.listdir("/data") == []


def expected_listing(keys, prefix, delimiter, after):
    def shown(key):
        at = key.find(delimiter, len(prefix)) if delimiter else -1
        return key if at < 0 else key[: at + len(delimiter)]

    return sorted({shown(key) for key in keys if key.startswith(prefix) and shown(key) > after})


@pytest.mark.parametrize("seed", range(2))
def test_listings_agree_with_a_sorted_list(s3, fs, seed, effort):
    generator = random.Random(seed)

    def text(most, letters="a-!0/"):
        return "".join(generator.choices(letters, k=generator.randint(0, most)))

    paths = {"/".join("a" + text(2, "a-!0") for _ in range(1 + n % 3)) for n in range(120)}
    keys = [key for key in paths if not any(other.startswith(key + "/") for other in paths)]
    for key in keys:
        fs.makedirs(f"/data/{key}".rpartition("/")[0], exist_ok=True)
    fs.write_many((f"/data/{key}", b"") for key in keys)
    for _ in range(40 * effort):
        prefix = generator.choice(keys)[: generator.choice([0, 0, 1, 2, 3, 5])]
        after = generator.choice(keys)[: generator.randint(0, 6)] + text(1)
        delimiter = generator.choice(["", "/", "/", "-", "/a"])
        version, start = generator.choice([("", "Marker"), ("_v2", "StartAfter")])
        pages = s3.get_paginator(f"list_objects{version}").paginate(
            Bucket="data",
            Prefix=prefix,
            Delimiter=delimiter,
            PaginationConfig={"PageSize": generator.choice([3, 11, 1000])},
            **{start: after},
        )
        found = []
        for page in pages:
            found += sorted(
                [item["Key"] for item in page.get("Contents", [])]
                + [item["Prefix"] for item in page.get("CommonPrefixes", [])]
            )
        assert found == expected_listing(keys, prefix, delimiter, after), (prefix, delimiter, after)


def test_puts_race_with_the_pruning_of_their_directory(s3, fs):
    def churn(name):
        for _ in range(25):
            s3.put_object(Bucket="data", Key=f"a/b/{name}", Body=name)
            assert read(s3, f"a/b/{name}") == name.encode()
            s3.delete_object(Bucket="data", Key=f"a/b/{name}")

    assert together(*(lambda name=name: churn(name) for name in "xyz")) == [None] * 3
    assert keys_in(s3, "data") == []
