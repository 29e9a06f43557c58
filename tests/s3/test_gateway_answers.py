"""The gateway reads requests as S3 does, and its answers have all that clients look for."""

import base64
import hashlib
import random
import urllib.parse
import zlib

import pytest

from tests.support.s3_tools import keys_in, presign, refused, send, start_upload

PART = random.Random(0).randbytes(5 << 20)


def test_a_copy_source_is_decoded_as_s3_does(s3, fs):
    for key in ("a b", "a+b", "a%20b", "why", "why?", "why?not"):
        s3.put_object(Bucket="data", Key=key, Body=key)
    upload, _ = start_upload(s3)
    sent = []
    s3.meta.events.register(
        "before-sign.s3",
        lambda request, **_: request.headers.replace_header("x-amz-copy-source", sent[-1]),
    )
    for source, key in {
        "data/a+b": "a b",
        "/data/a%20b": "a b",
        "%2Fdata%2Fa+b": "a b",
        "data/a+b?versionId=null": "a b",
        "data/a%2Bb": "a+b",
        "data/a%2520b": "a%20b",
        "data/why%3Fnot": "why?not",
    }.items():
        sent.append(source)
        s3.copy_object(Bucket="data", Key="copy", CopySource="-")
        assert fs.read_bytes("/data/copy") == key.encode()
        part = s3.upload_part_copy(**upload, PartNumber=1, CopySource="-")["CopyPartResult"]
        assert part["ETag"] == f'"{hashlib.md5(key.encode()).hexdigest()}"'
    for source in ("data/why?", "data/why?not", "data/why?versionId=7"):
        sent.append(source)
        with refused("InvalidArgument"):
            s3.copy_object(Bucket="data", Key="copy", CopySource="-")


def test_a_plus_in_a_url_is_what_was_signed(s3, gateway):
    for key in ("a b", "a+b"):
        s3.put_object(Bucket="data", Key=key, Body=key)
    for signed, meant in [("a%20b", b"a b"), ("a%2Bb", b"a+b"), ("a+b", b"a+b")]:
        url = presign("GET", f"{gateway.url}/data/{signed}")
        assert send("GET", url.replace(signed, "a+b")) == (200, meant)
    url = presign("GET", f"{gateway.url}/data?prefix=a%20&encoding-type=url")
    body = send("GET", url.replace("a%20", "a+"))[1]
    assert b"<Key>a%20b</Key>" in body
    assert b"a%2Bb" not in body


def test_a_range_past_the_end_gives_the_size(s3):
    for size in (0, 10):
        s3.put_object(Bucket="data", Key="k", Body=bytes(size))
        with refused("InvalidRange") as caught:
            s3.get_object(Bucket="data", Key="k", Range=f"bytes={size}-99")
        answer = caught.value.response
        assert answer["Error"]["ActualObjectSize"] == str(size)
        assert answer["Error"]["RangeRequested"] == f"bytes={size}-99"
        assert answer["ResponseMetadata"]["HTTPHeaders"]["content-range"] == f"bytes */{size}"


def check_parts(s3, parts, count):
    place, start, size = {"Bucket": "data", "Key": "k"}, 0, sum(map(len, parts))
    for number, part in enumerate(parts, 1):
        span = f"bytes {start}-{start + len(part) - 1}/{size}" if part else None
        for call in (s3.head_object, s3.get_object):
            answer = call(**place, PartNumber=number)
            assert answer["ResponseMetadata"]["HTTPStatusCode"] == (206 if part else 200)
            assert (answer.get("ContentRange"), answer["ContentLength"]) == (span, len(part))
            assert answer.get("PartsCount") == count
        assert answer["Body"].read() == part
        start += len(part)
    with refused("InvalidPartNumber") as caught:
        s3.get_object(**place, PartNumber=len(parts) + 1)
    assert caught.value.response["Error"]["ActualPartCount"] == str(len(parts))


def test_reads_by_part_number(s3, fs):
    for body in (b"", b"whole"):
        s3.put_object(Bucket="data", Key="k", Body=body)
        check_parts(s3, [body], None)
    for parts in ([b"one"], [PART, b""], [PART, PART[::-1], PART + b"+", b"end"]):
        s3.complete_multipart_upload(**start_upload(s3, *parts)[1])
        check_parts(s3, parts, len(parts))
    for code, more in [
        ("InvalidArgument", {"PartNumber": 0}),
        ("InvalidArgument", {"PartNumber": 10001}),
        ("InvalidRequest", {"PartNumber": 1, "Range": "bytes=0-1"}),
    ]:
        with refused(code):
            s3.get_object(Bucket="data", Key="k", **more)
    with fs.open("/data/k", "r+b") as file:
        file.write(b"changed")
    check_parts(s3, [fs.read_bytes("/data/k")], None)


def test_an_object_without_a_sound_table_of_parts_is_one_part(s3, fs):
    s3.complete_multipart_upload(**start_upload(s3, b"four")[1])
    head = fs.getxattr("/data/k", "user.s3.parts").removesuffix(b" 4")
    fs.setxattr("/data/k", "user.s3.parts", b"2" + head[1:])
    with pytest.raises(s3.exceptions.ClientError, match="newer KestrelFS"):
        s3.get_object(Bucket="data", Key="k", PartNumber=1)
    for sizes in (b"", b" 2 3", b" 0*99999999999 4", b" 18446744073709551615 5", b" x"):
        fs.setxattr("/data/k", "user.s3.parts", head + sizes)
        check_parts(s3, [b"four"], None)
    fs.removexattr("/data/k", "user.s3.parts")
    check_parts(s3, [b"four"], None)


@pytest.mark.parametrize("spell", [str.lower, str.title])
def test_parameters_of_a_presigned_url_count_as_headers(s3, gateway, fs, spell):
    def call(method, parameters, body=None, key="k"):
        pairs = {spell(f"x-amz-{name}"): value for name, value in parameters.items()}
        query = urllib.parse.urlencode(pairs, quote_via=urllib.parse.quote)
        return send(method, presign(method, f"{gateway.url}/data/{key}?{query}"), body)

    crc = base64.b64encode(zlib.crc32(b"body").to_bytes(4)).decode()
    harmless = {"acl": "private", "storage-class": "STANDARD", "content-sha256": "UNSIGNED-PAYLOAD"}
    assert call("PUT", harmless | {"meta-label": "a b+c", "checksum-crc32": crc}, b"body")[0] == 200
    assert call("GET", {"checksum-mode": "ENABLED", "request-payer": "requester"}) == (200, b"body")
    assert call("PUT", {"copy-source": "data/k"}, key="copy")[0] == 200
    assert s3.head_object(Bucket="data", Key="copy")["Metadata"] == {"label": "a b+c"}
    for code, parameters in [
        (b"BadDigest", {"checksum-crc32": crc}),
        (b"XAmzContentSHA256Mismatch", {"content-sha256": "0" * 64}),
        (b"NotImplemented", {"tagging": "a=b"}),
        (b"NotImplemented", {"acl": "public-read"}),
        (b"NotImplemented", {"server-side-encryption": "AES256"}),
        (b"InvalidArgument", {"meta-a": "b\ncontent-type: c"}),
        (b"InvalidArgument", {"meta-a: b": "c"}),
        (b"MetadataTooLarge", {"meta-a": "b" * 3000}),
    ]:
        assert code in call("PUT", parameters, b"other")[1]
    assert fs.read_bytes("/data/k") == b"body"


def test_the_checksum_of_a_presigner_without_a_body_is_ignored(s3, gateway, fs):
    query = "x-amz-checksum-crc32=AAAAAA%3D%3D&x-amz-sdk-checksum-algorithm=CRC32&x-id=PutObject"
    assert send("PUT", presign("PUT", f"{gateway.url}/data/k?{query}"), b"body")[0] == 200
    assert fs.read_bytes("/data/k") == b"body"


def test_listings_echo_their_requests(s3):
    upload, _ = start_upload(s3)
    odd = {"Prefix": "a b+", "Delimiter": "+"}
    for call, fields in [
        (s3.list_objects_v2, {"ContinuationToken": "", "StartAfter": "", "Prefix": ""}),
        (s3.list_objects_v2, odd | {"ContinuationToken": "YQ", "StartAfter": "+ ", "MaxKeys": 0}),
        (s3.list_objects, {"Prefix": "", "Delimiter": "+", "Marker": "+ ", "MaxKeys": 5}),
        (s3.list_object_versions, odd | {"KeyMarker": "+ ", "VersionIdMarker": "null"}),
        (s3.list_multipart_uploads, odd | {"KeyMarker": "+", "UploadIdMarker": "0"}),
        (s3.list_parts, upload | {"PartNumberMarker": 3, "MaxParts": 7}),
    ]:
        assert call(**{"Bucket": "data"} | fields).items() >= fields.items()
    assert "ContinuationToken" not in s3.list_objects_v2(Bucket="data")
    assert s3.list_buckets(Prefix="da")["Prefix"] == "da"


@pytest.mark.parametrize("delimiter", ["", "/"])
def test_versions_and_uploads_are_listed_as_objects_are(s3, delimiter):
    for key in ("a b", "a+b", "a-b", "a/1", "a/2", "b/c/d", "é"):
        s3.put_object(Bucket="data", Key=key)
        start_upload(s3, key=key)

    def listed(call, entries, size):
        paging = {"Delimiter": delimiter, "PaginationConfig": {"PageSize": size}}
        pages = list(s3.get_paginator(call).paginate(Bucket="data", **paging))
        keys = [item["Key"] for page in pages for item in page.get(entries, [])]
        return keys, [item["Prefix"] for page in pages for item in page.get("CommonPrefixes", [])]

    expected = listed("list_objects_v2", "Contents", 1000)
    assert len(expected[0]) == (4 if delimiter else 7)
    for size in (1, 3, 1000):
        assert listed("list_object_versions", "Versions", size) == expected
        assert listed("list_multipart_uploads", "Uploads", size) == expected


def test_a_bucket_is_emptied_by_its_versions(s3, fs):
    keys = ["a b+", "d/", "d/e", "d/f/", "k", "z"]
    for key in keys:
        s3.put_object(Bucket="data", Key=key)
    assert "Status" not in s3.get_bucket_versioning(Bucket="data")
    for call in [
        lambda: s3.get_object(Bucket="data", Key="k", VersionId="7"),
        lambda: s3.delete_object(Bucket="data", Key="k", VersionId="7"),
        lambda: s3.list_object_versions(Bucket="data", VersionIdMarker="null"),
        lambda: s3.list_object_versions(Bucket="data", KeyMarker="k", VersionIdMarker="7"),
    ]:
        with refused("InvalidArgument"):
            call()
    mixed = [{"Key": "k", "VersionId": "7"}, {"Key": "none"}]
    answer = s3.delete_objects(Bucket="data", Delete={"Objects": mixed})
    assert [(one["Key"], one["Code"]) for one in answer["Errors"]] == [("k", "NoSuchVersion")]
    assert answer["Deleted"] == mixed[1:]
    assert keys_in(s3, "data") == keys

    assert s3.delete_object(Bucket="data", Key="z", VersionId="null")["VersionId"] == "null"
    pages = s3.get_paginator("list_object_versions")
    for page in pages.paginate(Bucket="data", PaginationConfig={"PageSize": 2}):
        assert {(one["VersionId"], one["IsLatest"]) for one in page["Versions"]} == {("null", True)}
        named = [{"Key": one["Key"], "VersionId": "null"} for one in page["Versions"]]
        assert s3.delete_objects(Bucket="data", Delete={"Objects": named})["Deleted"] == named
    assert fs.listdir("/data") == []
    s3.delete_bucket(Bucket="data")
