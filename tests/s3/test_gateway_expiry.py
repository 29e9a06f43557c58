"""Multipart uploads that are left idle expire, and no others."""

import http.client
import os
import random
import time
import urllib.parse

import pytest

from tests.support.harness import eventually
from tests.support.s3_tools import presign, refused, s3_client, start_upload

PART = random.Random(0).randbytes(5 << 20)


def folder(upload):
    return f"/.s3-uploads/{upload['UploadId']}"


def backdate(fs, path, days):
    then = time.time() - days * 86400
    for name in fs.listdir(path):
        fs.utime(f"{path}/{name}", (then, then))
    fs.utime(path, (then, then))


def test_by_default_an_upload_lasts_a_week_from_its_last_use(new_gateway, fs):
    s3 = s3_client(new_gateway("--upload-expiry=0").url)
    s3.create_bucket(Bucket="data")
    uploads = sorted((start_upload(s3, b"x")[0] for _ in range(5)), key=folder)
    young, resumed, retried, newer, idle = uploads  # In the order of a sweep.
    fs.write_bytes(f"{folder(newer)}/upload", b"2\0of a later release")
    remains, foreign = f"/.s3-uploads/{'0' * 32}", "/.s3-uploads/0-notes"
    for path in (remains, foreign):
        fs.mkdir(path)
        fs.write_bytes(f"{path}/00001", b"x")
    for path in (*map(folder, uploads), remains, foreign):
        backdate(fs, path, 6.9 if path == folder(young) else 7.1)
    s3.upload_part(**resumed, PartNumber=2, Body=b"y")
    with refused("InvalidPart"):
        wrong = {"Parts": [{"PartNumber": 9, "ETag": "0" * 32}]}
        s3.complete_multipart_upload(**retried, MultipartUpload=wrong)
    assert len(s3.list_parts(**idle)["Parts"]) == 1

    new_gateway()
    eventually(lambda: not fs.exists(folder(idle)))
    kept = {foreign, *map(folder, (young, resumed, retried, newer))}
    assert {f"/.s3-uploads/{name}" for name in fs.listdir("/.s3-uploads")} == kept
    with refused("NoSuchUpload"):
        s3.upload_part(**idle, PartNumber=2, Body=b"y")


def test_expiry_gives_back_space_and_quota(server, new_gateway, fs, tmp_path):
    (tmp_path / "keys").write_text("seven s7 7 7\n")
    seven = s3_client(new_gateway("--keys", tmp_path / "keys").url, "seven", "s7")
    for path in ("/data", "/.s3-uploads"):
        fs.mkdir(path)
        fs.chmod(path, 0o1777)
    server.run("quota", "set", "/.s3-uploads", "--bytes=8M")
    start_upload(seven, PART)
    with refused("QuotaExceeded"):
        start_upload(seven, PART)
    sweepers = [new_gateway("--upload-expiry=0.5s") for _ in range(2)]
    eventually(lambda: fs.listdir("/.s3-uploads") == [])
    for sweeper in sweepers:
        sweeper.process.terminate()
        assert sweeper.process.wait() == 0
    eventually(lambda: server.stored_bytes() < len(PART))
    start_upload(seven, PART)
    server.check()


@pytest.mark.parametrize("finished", [True, False])
def test_an_upload_in_use_on_another_gateway_stays(new_gateway, gateway, s3, fs, finished):
    upload, _ = start_upload(s3)
    url = presign("PUT", f"{gateway.url}/data/k?partNumber=1&uploadId={upload['UploadId']}")
    slow = http.client.HTTPConnection(urllib.parse.urlsplit(url).netloc)
    headers = {"Content-Length": len(PART), "Expect": "100-continue"}
    slow.request("PUT", url.removeprefix(gateway.url), headers=headers)
    assert slow.sock.recv(100).startswith(b"HTTP/1.1 100")
    slow.send(PART[:1000])
    new_gateway("--upload-expiry=0.3")
    patient = folder(upload)
    for number in range(3):  # Each is younger than the upload, and needs a later sweep.
        fs.mkdir(bait := f"/.s3-uploads/{number:032}")
        eventually(lambda bait=bait: not fs.exists(bait))
    assert fs.listdir(patient) == ["upload"]
    if finished:
        slow.send(PART[1000:])
        assert slow.getresponse().status == 200
    slow.close()
    eventually(lambda: not fs.exists(patient))


def test_a_gateway_with_a_users_token_expires_that_users_uploads(
    server, s3, new_gateway, fs, tmp_path
):
    fs.chmod("/data", 0o777)
    others, _ = start_upload(s3, b"x")
    (tmp_path / "token").write_text(server.token("--uid=7", "--gid=7"))
    options = ("--token-file", tmp_path / "token")
    seven = s3_client(new_gateway(*options).url)
    seven.complete_multipart_upload(**start_upload(seven, b"x")[1])
    own, _ = start_upload(seven, b"x")
    new_gateway(*options, "--upload-expiry=0.2")
    eventually(lambda: not fs.exists(folder(own)))
    assert len(s3.list_parts(**others)["Parts"]) == 1


@pytest.mark.parametrize("age", ["-1", "soon", "7w"])
def test_a_bad_age_is_refused(server, age):
    done = server.run("gateway", f"--upload-expiry={age}", status=2, env=os.environ)
    assert "--upload-expiry" in done.stderr
