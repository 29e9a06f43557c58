"""The S3 client: its conformance, its retries, and where its settings come from."""

import http.server
import json
import os
import threading

import pytest

from benchmarks.systems.gateway import ACCESS_KEY, SECRET_KEY, aws_environment
from tests.s3.conformance import check_conformance
from tests.support.harness import run


def test_s3_conforms_through_faults_and_short_pages(moto, bucket):
    moto.page_size = 2
    moto.fail_at_random(seed=1, share=0.2)
    check_conformance(bucket.url)
    assert any("continuation-token" in path for _, path in moto.requests)
    assert any("partNumber=5" in path for _, path in moto.requests)


def test_a_failed_upload_leaves_no_parts(moto, bucket):
    moto.fault = lambda request: request.args.get("partNumber") == "3" and "AccessDenied"
    with pytest.raises(AssertionError, match="AccessDenied"):
        check_conformance(bucket.url, "KeepsALargeObject")
    assert "Uploads" not in moto.client.list_multipart_uploads(Bucket=bucket.name)


def test_a_folder_drops_what_a_killed_writer_left_long_ago(server, fs, tmp_path):
    (tmp_path / "cold").mkdir()
    old, recent = (tmp_path / f"cold/.unfinished-{number}" for number in (1, 2))
    for path in (old, recent):
        path.write_bytes(b"half")
    os.utime(old, (0, 0))
    fs.mkdir("/set")
    server.run("archive", "/set", f"file://{tmp_path}/cold")
    assert (old.exists(), recent.exists()) == (False, True)


def test_the_gateway_conforms(s3, gateway, monkeypatch):
    for name, value in aws_environment(gateway.url).items():
        monkeypatch.setenv(name, value)
    check_conformance("s3://data")


def test_throttling_ends_after_the_set_number_of_tries(moto, bucket, monkeypatch):
    moto.fault = lambda request: "SlowDown"
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "3")
    error = run("ls", f"{bucket.url}/cold", status=1).stderr
    assert "after 3 tries" in error
    assert "SlowDown" in error
    assert len(moto.requests) == 3


@pytest.fixture
def bare(s3, gateway, fs, tmp_path, monkeypatch):
    """An archive behind a server that checks signatures, and no AWS settings but the endpoint."""
    fs.mkdir("/source")
    fs.write_bytes("/source/file", b"content")
    fs.mkdir("/data/cold")
    environment = os.environ | aws_environment(gateway.url)
    run("archive", "--addr", fs.address, "/source", "s3://data/cold", env=environment)
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_ENDPOINT_URL", gateway.url)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / ".aws").mkdir()
    return lambda **options: run("cat", "s3://data/cold/file", **options)


def test_keys_and_the_endpoint_come_from_profiles(bare, gateway, tmp_path, monkeypatch):
    (tmp_path / ".aws/credentials").write_text(
        "[default]\r\naws_access_key_id=other\r\naws_secret_access_key=wrong\r\n"
        f"[lab]\r\naws_access_key_id = {ACCESS_KEY}\r\naws_secret_access_key = {SECRET_KEY}\r\n"
    )
    (tmp_path / ".aws/config").write_text(f"[profile lab]\nendpoint_url = {gateway.url}\n")
    assert "InvalidAccessKeyId" in bare(status=1).stderr
    monkeypatch.setenv("AWS_PROFILE", "lob")
    assert "'lob'" in bare(status=1).stderr
    monkeypatch.setenv("AWS_PROFILE", "lab")
    monkeypatch.setenv("AWS_ENDPOINT_URL", "")
    assert bare().stdout == "content"


@pytest.mark.parametrize(
    ("line", "encoding", "cause"),
    [
        ("{}", "utf-16", "save it as UTF-8"),
        ('"{}"', "utf-8", "write both keys bare"),
        ("{} # lab", "utf-8", "write both keys bare"),
        ("{}\N{NO-BREAK SPACE}", "utf-8", "write both keys bare"),
    ],
)
def test_a_miswritten_credentials_file_is_explained(bare, tmp_path, line, encoding, cause):
    text = f"[default]\naws_access_key_id = {line}\naws_secret_access_key = {SECRET_KEY}\n"
    (tmp_path / ".aws/credentials").write_text(text.format(ACCESS_KEY), encoding)
    assert cause in bare(status=1).stderr


def test_wrong_keys_and_a_missing_bucket_are_named(bare, monkeypatch):
    assert "no AWS keys" in bare(status=1).stderr
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", ACCESS_KEY)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "mistyped-secret")
    error = bare(status=1).stderr
    assert "refuses these keys" in error
    assert "s3://data/cold" in error
    assert "mistyped-secret" not in error
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET_KEY)
    assert "bucket 'dada' does not exist" in run("ls", "s3://dada/cold", status=1).stderr


def test_a_metadata_service_is_asked_only_when_told(bare, monkeypatch):
    asked = []

    class Service(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            keys = {"AccessKeyId": ACCESS_KEY, "SecretAccessKey": SECRET_KEY, "Token": ""}
            body = json.dumps(keys) if self.path.endswith("/role") else "role"
            self.send_response(200)
            self.end_headers()
            self.wfile.write(body.encode())

        def do_PUT(self):
            self.do_GET()

    with http.server.HTTPServer(("127.0.0.1", 0), Service) as service:
        threading.Thread(target=service.serve_forever, args=(0.02,), daemon=True).start()
        url = f"http://127.0.0.1:{service.server_port}"
        monkeypatch.setenv("AWS_EC2_METADATA_SERVICE_ENDPOINT", url)
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        assert "no AWS keys" in bare(status=1).stderr
        assert asked == []
        monkeypatch.delenv("AWS_EC2_METADATA_DISABLED")
        assert bare().stdout == "content"
        service.shutdown()
    assert asked[0] == "/latest/api/token"
