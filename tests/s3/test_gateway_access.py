"""Signatures, checksums, keys and TLS."""

import base64
import hashlib
import hmac
import io
import os
import random
import time
import urllib.parse
import zlib

import pytest

from benchmarks.systems.gateway import ACCESS_KEY, SECRET_KEY
from tests.support.harness import eventually, run
from tests.support.s3_tools import keys_in, refused, s3_client, send

DATA = random.Random(0).randbytes(300_000)


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def signed_chunks(url, chunks, age=0):
    """The headers and the body of a put with signed chunks and a signed checksum trailer."""
    now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(time.time() - age))
    scope = f"{now[:8]}/anywhere/s3/aws4_request"
    key = f"AWS4{SECRET_KEY}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")

    def sign(kind, *lines):
        text = "\n".join([f"AWS4-HMAC-SHA256{kind}", now, scope, *lines])
        return hmac.digest(key, text.encode(), "sha256").hex()

    parts = urllib.parse.urlsplit(url)
    payload = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"
    headers = {"content-encoding": "aws-chunked", "host": parts.netloc}
    headers |= {"x-amz-content-sha256": payload, "x-amz-date": now}
    headers["x-amz-decoded-content-length"] = str(sum(map(len, chunks)))
    headers["x-amz-trailer"] = "x-amz-checksum-crc32"
    names = ";".join(headers)
    lines = ["PUT", parts.path, "", *(f"{n}:{v}" for n, v in headers.items()), "", names, payload]
    signature = sign("", sha256("\n".join(lines).encode()))
    headers["authorization"] = (
        f"AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/{scope},"
        f"SignedHeaders={names},Signature={signature}"
    )
    body = b""
    for chunk in [*chunks, b""]:
        signature = sign("-PAYLOAD", signature, sha256(b""), sha256(chunk))
        body += f"{len(chunk):x};chunk-signature={signature}\r\n".encode()
        body += chunk + b"\r\n" * bool(chunk)
    checksum = base64.b64encode(zlib.crc32(b"".join(chunks)).to_bytes(4)).decode()
    trailer = f"x-amz-checksum-crc32:{checksum}"
    signature = sign("-TRAILER", signature, sha256(f"{trailer}\n".encode()))
    return headers, body + f"{trailer}\r\nx-amz-trailer-signature:{signature}\r\n\r\n".encode()


def test_signed_chunks_are_stored_only_if_all_is_well(s3, gateway, fs):
    url = f"{gateway.url}/data/k"
    chunks = [DATA[:65536], DATA[65536:]]
    headers, body = signed_chunks(url, chunks)
    for code, damaged in [
        (b"SignatureDoesNotMatch", body.replace(DATA[100:120], bytes(20))),
        (b"SignatureDoesNotMatch", body[:-10] + b"000000\r\n\r\n"),
        (b"IncompleteBody", body[:70_000]),
        (b"IncompleteBody", body[: body.rindex(b"0;chunk")]),
        (b"BadDigest", body[: body.rindex(b"x-amz-checksum")]),
    ]:
        assert code in send("PUT", url, damaged, headers)[1]
    old_headers, old_body = signed_chunks(url, chunks, age=3600)
    assert b"RequestTimeTooSkewed" in send("PUT", url, old_body, old_headers)[1]
    assert fs.listdir("/data") == []
    assert send("PUT", url, body, headers)[0] == 200
    assert fs.read_bytes("/data/k") == DATA
    assert "ContentEncoding" not in s3.head_object(Bucket="data", Key="k")


def test_wrong_keys_and_digests_are_refused(s3, gateway):
    with refused("InvalidAccessKeyId"):
        s3_client(gateway.url, key="other").list_buckets()
    with refused("SignatureDoesNotMatch"):
        s3_client(gateway.url, secret="other").list_buckets()
    assert send("GET", f"{gateway.url}/data")[0] == 403
    wrong = base64.b64encode(bytes(16)).decode()
    for digest in ("ContentMD5", "ChecksumCRC32", "ChecksumSHA256", "ChecksumCRC64NVME"):
        with refused("BadDigest"):
            s3.put_object(Bucket="data", Key="k", Body=DATA, **{digest: wrong})
    assert keys_in(s3, "data") == []


def test_presigned_urls(s3, fs):
    place = {"Bucket": "data", "Key": "a b/é+"}
    put = s3.generate_presigned_url("put_object", place)
    assert send("PUT", put, DATA)[0] == 200
    assert send("PUT", put, b"", {"x-amz-copy-source": "data/other"})[0] == 403
    get = s3.generate_presigned_url("get_object", place | {"ResponseContentType": "a\r\nb: c"})
    assert send("GET", get) == (200, DATA)
    assert send("DELETE", get)[0] == send("GET", get.replace("/a%20b", "/c"))[0] == 403
    brief = s3.generate_presigned_url("get_object", place, ExpiresIn=1)
    eventually(lambda: b"expired" in send("GET", brief)[1])


@pytest.mark.parametrize("algorithm", [None, "SHA1", "SHA256"])
def test_tls_with_the_trailers_that_boto3_sends(new_gateway, tmp_path, fs, algorithm):
    run("certs", tmp_path / "tls", "--host", "127.0.0.1")
    s3 = s3_client(new_gateway("--tls", tmp_path / "tls").url, verify=str(tmp_path / "tls/ca.crt"))
    payloads = []
    s3.meta.events.register(
        "before-send.s3.PutObject",
        lambda request, **_: payloads.append(request.headers["X-Amz-Content-SHA256"]),
    )
    s3.create_bucket(Bucket="data")
    choice = {"ChecksumAlgorithm": algorithm} if algorithm else {}
    for body in (b"", DATA * 8):
        s3.put_object(Bucket="data", Key="k", Body=io.BytesIO(body), **choice)
        assert fs.read_bytes("/data/k") == body
    assert b"STREAMING-UNSIGNED-PAYLOAD-TRAILER" in payloads


def test_keys_act_as_their_users(new_gateway, tmp_path, fs):
    keys = tmp_path / "keys"
    keys.write_bytes(b"\xef\xbb\xbf# users\r\nseven s7 7 7 70,71\r\neight\ts8 8 8  # a guest\r\n")
    url = new_gateway("--keys", keys).url
    seven, eight = s3_client(url, "seven", "s7"), s3_client(url, "eight", "s8")
    fs.mkdir("/team")
    fs.chown("/team", 0, 71)
    fs.chmod("/team", 0o775)
    seven.put_object(Bucket="team", Key="d/k", Body=b"x")
    assert fs.stat("/team/d/k").st_uid == 7
    assert eight.get_object(Bucket="team", Key="d/k")["Body"].read() == b"x"
    upload = seven.create_multipart_upload(Bucket="team", Key="m")["UploadId"]
    fs.chmod("/team/d/k", 0o600)
    for call in [
        lambda: eight.get_object(Bucket="team", Key="d/k"),
        lambda: eight.put_object(Bucket="team", Key="new"),
        lambda: eight.delete_object(Bucket="team", Key="d/k"),
        lambda: eight.create_bucket(Bucket="mine"),
        lambda: eight.abort_multipart_upload(Bucket="team", Key="m", UploadId=upload),
    ]:
        with refused("AccessDenied"):
            call()

    keys.write_text("seven s7 7 7 71\n")
    signed = eight.generate_presigned_url("list_buckets")
    eventually(lambda: b"InvalidAccessKeyId" in send("GET", signed)[1])


def test_it_says_why_it_cannot_start(server, tmp_path):
    def complaint(*options):
        return server.run("gateway", *options, status=1, env=os.environ).stderr

    assert "KESTRELFS_S3_ACCESS_KEY" in complaint("--listen=127.0.0.1:0")
    assert "--insecure" in complaint("--listen=0.0.0.0:0")
    (tmp_path / "keys").write_text("a hidden 1\n")
    message = complaint("--listen=127.0.0.1:0", "--keys", tmp_path / "keys")
    assert "line 1" in message
    assert "hidden" not in message
