"""The gateway refuses what S3 refuses, with S3's codes."""

import functools
import os
import struct

import pytest

from tests.support.s3_tools import keys_in, rclone, refused, s3_client, send, start_upload

LARGE = bytes(300_000)


@pytest.fixture
def users(new_gateway, tmp_path):
    (tmp_path / "keys").write_text("seven s7 7 7 70\neight s8 8 8\n")
    url = new_gateway("--keys", tmp_path / "keys").url
    return s3_client(url, "seven", "s7"), s3_client(url, "eight", "s8")


def writes(s3, bucket, key):
    """Each way to begin a change of the key."""
    place = {"Bucket": bucket, "Key": key}
    for call, more in [
        (s3.put_object, {}),
        (s3.put_object, {"Body": LARGE[:5000]}),
        (s3.put_object, {"Body": LARGE}),
        (s3.put_object, {"IfNoneMatch": "*"}),
        (s3.put_object, {"IfMatch": '"other"'}),
        (s3.put_object, {"Key": f"{key}-folder/"}),
        (s3.copy_object, {"CopySource": "data/source"}),
        (s3.create_multipart_upload, {}),
        (s3.delete_object, {}),
        (s3.delete_object, {"IfMatch": '"other"'}),
    ]:
        yield functools.partial(call, **place | more)


def uses(s3, upload, completion):
    """Each way to add to an upload."""
    yield lambda: s3.upload_part(**upload, PartNumber=2, Body=b"x")
    yield lambda: s3.upload_part(**upload, PartNumber=2, Body=LARGE)
    yield lambda: s3.upload_part_copy(**upload, PartNumber=2, CopySource="data/source")
    yield lambda: s3.complete_multipart_upload(**completion)


def test_every_call_on_a_missing_bucket(s3, fs):
    s3.put_object(Bucket="data", Key="source", Body=b"x")
    s3.create_bucket(Bucket="gone")
    upload, completion = start_upload(s3, b"x", bucket="gone")
    s3.delete_bucket(Bucket="gone")
    calls = [*writes(s3, "gone", "k"), *writes(s3, "gone", "a/b/k"), *uses(s3, upload, completion)]
    for name in [
        "list_objects",
        "list_objects_v2",
        "list_object_versions",
        "list_multipart_uploads",
        "delete_bucket",
        "get_bucket_location",
        "get_bucket_versioning",
        "get_bucket_acl",
        "delete_bucket_policy",
    ]:
        calls.append(functools.partial(getattr(s3, name), Bucket="gone"))
    calls += [
        lambda: s3.get_object(Bucket="gone", Key="k"),
        lambda: s3.get_object_tagging(Bucket="gone", Key="k"),
        lambda: s3.put_bucket_tagging(Bucket="gone", Tagging={"TagSet": []}),
        lambda: s3.delete_objects(Bucket="gone", Delete={"Objects": [{"Key": "k"}]}),
        lambda: s3.copy_object(Bucket="data", Key="k", CopySource="gone/k"),
        lambda: s3.list_parts(**upload),
        lambda: s3.abort_multipart_upload(**upload),
        *uses(s3, upload, completion),
    ]
    for call in calls:
        with refused("NoSuchBucket") as caught:
            call()
        assert caught.value.response["Error"]["BucketName"] == "gone"
    assert fs.listdir("/") == [".s3-uploads", "data"]
    assert fs.listdir("/.s3-uploads") == []


def test_a_key_that_may_not_write_stores_nothing(s3, users, fs):
    seven, _ = users
    for key in ("source", "d/k"):
        s3.put_object(Bucket="data", Key=key, Body=b"x")
    fs.chmod("/data", 0o777)
    upload, completion = start_upload(seven, b"x")
    fs.chmod("/data", 0o755)
    calls = [call for key in ("k", "d/k", "new/d/k") for call in writes(seven, "data", key)]
    calls += [*uses(seven, upload, completion), lambda: seven.delete_bucket(Bucket="data")]
    calls += [lambda: seven.put_object(Bucket="data", Key="d/")]
    calls += [lambda: seven.delete_object(Bucket="data", Key="d/")]
    for call in calls:
        with refused("AccessDenied"):
            call()
    both = {"Objects": [{"Key": "d/k"}, {"Key": "none"}]}
    errors = seven.delete_objects(Bucket="data", Delete=both)["Errors"]
    assert [error["Code"] for error in errors] == ["AccessDenied"] * 2
    assert keys_in(s3, "data") == ["d/k", "source"]
    assert fs.listdir("/.s3-uploads") == [upload["UploadId"]]
    assert len(seven.list_parts(**upload)["Parts"]) == 1
    seven.abort_multipart_upload(**upload)


def acl_for(uid, rights):
    entries = [(1, 7, -1), (2, rights, uid), (4, 5, -1), (16, 7, -1), (32, 7 - rights | 5, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


def test_an_upload_may_start_exactly_where_a_put_succeeds(s3, users, fs):
    modes = {"open": 0o777, "group": 0o775, "sticky": 0o1777, "dark": 0o776, "drop": 0o733}
    for name, mode in (modes | {"granted": 0o755, "barred": 0o777}).items():
        fs.mkdir(f"/data/{name}")
        fs.chown(f"/data/{name}", 0, 70)
        fs.chmod(f"/data/{name}", mode)
    fs.setxattr("/data/granted", "system.posix_acl_access", acl_for(8, 7))
    fs.setxattr("/data/barred", "system.posix_acl_access", acl_for(8, 5))

    def succeeds(call, key):
        try:
            return bool(call(Bucket="data", Key=key))
        except s3.exceptions.ClientError as error:
            return error.response["Error"]["Code"]

    outcomes = set()
    for number, user in enumerate(users):
        for name in fs.listdir("/data"):
            fs.write_bytes(f"/data/{name}/old{number}", b"")
            for key in (f"{name}/{rest}{number}" for rest in ("old", "new", f"{number}/deep/")):
                foreseen = succeeds(user.create_multipart_upload, key)
                assert foreseen == succeeds(user.put_object, key), key
                outcomes.add(foreseen)
    assert outcomes == {True, "AccessDenied"}


def test_whose_bucket_it_is(s3, users, fs):
    seven, eight = users
    fs.chmod("/", 0o777)
    seven.create_bucket(Bucket="sevens")
    fs.chmod("/data", 0o777)
    for user, bucket in [(eight, "sevens"), (s3, "sevens"), (seven, "data")]:
        with refused("BucketAlreadyExists"):
            user.create_bucket(Bucket=bucket)
    with refused("BucketAlreadyOwnedByYou"):
        seven.create_bucket(Bucket="sevens")


def test_rclone_writes_to_a_bucket_that_another_user_shares(gateway, fs, tmp_path):
    fs.mkdir("/team")
    fs.chown("/team", os.getuid() + 1, os.getgid())
    fs.chmod("/team", 0o775)
    (tmp_path / "file").write_bytes(b"x")
    rclone(gateway.url, "copyto", tmp_path / "file", "kfs:team/k")
    assert fs.read_bytes("/team/k") == b"x"


def test_bucket_names(s3, fs):
    for name in ("abc", "a.b-c", "a--b", "1.2.3", "1.2.3.4.5", "1.2.3.a", "xn-a", "a" * 63):
        s3.create_bucket(Bucket=name)
    for name in (
        f"ab {'a' * 64} a_b Abc -ab ab- ab. a..b a.-b a-.b 192.168.5.123 999.1.1.1 xn--ab "
        "sthree-a amzn-s3-demo-a a-s3alias a--ol-s3 a.mrap a--table-s3"
    ).split():
        with refused("InvalidBucketName"):
            s3.create_bucket(Bucket=name)
        fs.mkdir(f"/{name}")  # One that is there already stays a bucket.
        s3.complete_multipart_upload(**start_upload(s3, b"x", bucket=name)[1])
        assert keys_in(s3, name) == ["k"]
        with refused("BucketAlreadyOwnedByYou"):
            s3.create_bucket(Bucket=name)
        s3.delete_object(Bucket=name, Key="k")
        s3.delete_bucket(Bucket=name)


def test_every_call_on_an_unknown_upload(s3):
    s3.put_object(Bucket="data", Key="source")
    aborted, _ = start_upload(s3, b"x")
    s3.abort_multipart_upload(**aborted)
    elsewhere, _ = start_upload(s3, b"x", key="other")
    # The object then has the very ETag that each of these completions would give it.
    _, done = start_upload(s3, b"x")
    s3.complete_multipart_upload(**done)
    (good,) = done["MultipartUpload"]["Parts"]
    lists = [[], [good | {"ETag": "bad"}], [good, good], [good | {"PartNumber": 99999}]]
    for name in ("none", "0" * 32, "../" * 10 + "..", aborted["UploadId"], elsewhere["UploadId"]):
        upload = aborted | {"UploadId": name}
        calls = [*uses(s3, upload, done | upload)]
        calls += [
            functools.partial(
                s3.complete_multipart_upload, **upload, MultipartUpload={"Parts": one}
            )
            for one in lists
        ]
        calls += [
            functools.partial(c, **upload) for c in (s3.list_parts, s3.abort_multipart_upload)
        ]
        for call in calls:
            with refused("NoSuchUpload"):
                call()


def test_an_error_has_its_request_id(s3, gateway):
    ids = {s3.list_buckets()["ResponseMetadata"]["RequestId"]}
    bodies = []
    stranger = s3_client(gateway.url, key="other")
    for client, code in [(s3, "NoSuchKey"), (stranger, "InvalidAccessKeyId")]:
        client.meta.events.register(
            "after-call.s3", lambda http_response, **_: bodies.append(http_response.text)
        )
        with refused(code) as caught:
            client.get_object(Bucket="data", Key="none")
        in_header = caught.value.response["ResponseMetadata"]["HTTPHeaders"]["x-amz-request-id"]
        assert f"<RequestId>{in_header}</RequestId>" in bodies[-1]
        ids.add(in_header)
    assert len(ids) == 3


def test_a_version_2_signature_is_told_how_to_switch(s3, gateway):
    old = s3_client(gateway.url, signature_version="s3")
    with refused("InvalidRequest") as caught:
        old.list_objects(Bucket="data")
    status, body = send("GET", old.generate_presigned_url("list_objects", {"Bucket": "data"}))
    assert status == 400
    for message in (caught.value.response["Error"]["Message"], body.decode()):
        assert "Please use AWS4-HMAC-SHA256" in message
        assert "signature_version='s3v4'" in message
