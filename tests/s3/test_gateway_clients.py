"""Multipart uploads, and round trips with boto3's transfers, s3fs and rclone."""

import hashlib
import io
import pathlib
import random

import botocore.exceptions
import pytest
import s3fs

from tests.support.s3_tools import keys_in, rclone, refused, s3_client

PART = random.Random(0).randbytes(5 << 20)


def peak_memory(gateway):
    status = pathlib.Path(f"/proc/{gateway.process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) << 10


def test_killing_one_of_two_gateways_in_mid_upload_loses_nothing(server, new_gateway, s3, fs):
    doomed = new_gateway()
    first = s3_client(doomed.url, request_checksum_calculation="when_required")
    s3.put_object(Bucket="data", Key="d/k", Body=b"old")
    upload = {"Bucket": "data", "Key": "d/k"}
    upload["UploadId"] = first.create_multipart_upload(**upload, Metadata={"a": "b"})["UploadId"]
    first.upload_part(**upload, PartNumber=1, Body=PART)

    class Fatal(io.BytesIO):
        sending = False

        def read(self, size=-1):
            if self.sending and self.tell() > 3 * len(PART):
                doomed.stop()
            return super().read(size)

    body = Fatal(PART * 6)
    first.meta.events.register("before-send.s3", lambda **_: setattr(body, "sending", True))
    with pytest.raises(botocore.exceptions.BotoCoreError):
        first.upload_part(**upload, PartNumber=2, Body=body)
    assert fs.read_bytes("/data/d/k") == b"old"
    assert [part["PartNumber"] for part in s3.list_parts(**upload)["Parts"]] == [1]

    s3.upload_part(**upload, PartNumber=2, Body=PART * 6)
    s3.upload_part_copy(**upload, PartNumber=7, CopySource="data/d/k", CopySourceRange="bytes=1-2")
    parts = [{n: p[n] for n in ("PartNumber", "ETag")} for p in s3.list_parts(**upload)["Parts"]]
    digests = b"".join(hashlib.md5(part).digest() for part in (PART, PART * 6, b"ld"))
    for _ in range(2):  # As after a lost response.
        done = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        assert done["ETag"] == f'"{hashlib.md5(digests).hexdigest()}-3"'
    assert fs.read_bytes("/data/d/k") == PART * 7 + b"ld"
    assert s3.head_object(Bucket="data", Key="d/k")["Metadata"] == {"a": "b"}
    assert fs.listdir("/.s3-uploads") == []
    server.check()


def test_a_wrong_list_of_parts_keeps_the_upload(s3):
    upload = {"Bucket": "data", "Key": "k"}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    one, two = (
        {"PartNumber": n, "ETag": s3.upload_part(**upload, PartNumber=n, Body=b"%d" % n)["ETag"]}
        for n in (1, 2)
    )
    for code, parts in [
        ("EntityTooSmall", [one, two]),
        ("InvalidPartOrder", [two, one]),
        ("InvalidPart", [one | {"ETag": two["ETag"]}]),
        ("InvalidPart", [one | {"PartNumber": 3}]),
    ]:
        with refused(code):
            s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    (listed,) = s3.list_multipart_uploads(Bucket="data")["Uploads"]
    assert (listed["Key"], listed["UploadId"]) == ("k", upload["UploadId"])
    s3.abort_multipart_upload(**upload)
    with refused("NoSuchUpload"):
        s3.upload_part(**upload, PartNumber=1, Body=b"")
    assert keys_in(s3, "data") == []
    assert [one["Name"] for one in s3.list_buckets()["Buckets"]] == ["data"]


def test_large_objects_stream_in_bounded_memory(s3, gateway):
    large = PART * 60
    s3.put_object(Bucket="data", Key="k", Body=large)
    assert s3.get_object(Bucket="data", Key="k")["Body"].read() == large
    assert peak_memory(gateway) < len(large) / 2


def test_boto3_transfers(s3):
    s3.upload_fileobj(io.BytesIO(PART * 4), "data", "k")
    s3.copy({"Bucket": "data", "Key": "k"}, "data", "copy")
    back = io.BytesIO()
    s3.download_fileobj("data", "copy", back)
    assert back.getvalue() == PART * 4


def test_s3fs(s3, gateway, fs):
    remote = s3fs.S3FileSystem(endpoint_url=gateway.url, skip_instance_cache=True)
    files = {f"data/set/{number % 3}/{number}.bin": b"%d" % number for number in range(12)}
    remote.pipe(files)
    with remote.open("data/set/large", "wb", block_size=len(PART)) as file:
        for _ in range(3):
            file.write(PART)
    with remote.open("data/set/large", "ab", block_size=len(PART)) as file:
        file.write(b"end")
    assert remote.cat_file("data/set/large", start=-5) == PART[-2:] + b"end"
    assert remote.cat(remote.glob("data/set/*/*.bin")) == files
    remote.copy("data/set", "data/moved", recursive=True)
    remote.rm("data/set", recursive=True)
    assert remote.ls("data", detail=False) == ["data/moved"]
    assert remote.du("data") == 3 * len(PART) + 3 + sum(map(len, files.values()))
    remote.rm("data", recursive=True)
    assert not fs.exists("/data")


def test_rclone(gateway, fs, tmp_path):
    source, back = tmp_path / "source", tmp_path / "back"
    files = {"a b/é+.txt": b"text", "a-b": b"", "deep/1/2/3/4/5/6/7/8/f": PART[:9000]}
    for name, content in (files | {"large": PART * 2 + b"x"}).items():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_bytes(content)
    rclone(gateway.url, "sync", "--s3-upload-cutoff=6M", source, "kfs:bucket/top")
    rclone(gateway.url, "check", source, "kfs:bucket/top")
    rclone(gateway.url, "move", "kfs:bucket/top", "kfs:bucket/moved")
    rclone(gateway.url, "copy", "kfs:bucket/moved", back)
    for name in [*files, "large"]:
        assert (back / name).read_bytes() == (source / name).read_bytes()
        assert (back / name).stat().st_mtime_ns == (source / name).stat().st_mtime_ns
    assert fs.listdir("/bucket") == ["moved"]
    rclone(gateway.url, "purge", "kfs:bucket")
    assert not fs.exists("/bucket")
