"""The S3 client against Object Lock, other regions, cold storage and silent networks."""

import base64
import contextlib
import hashlib
import os
import shutil
import socket
import subprocess
import threading

import pytest
from werkzeug.wrappers import Response

import kestrelfs
from tests.s3.conformance import check_conformance
from tests.support.harness import BINARY, readable, run


def refusal(status, code, message="", more="", **headers):
    body = f"<Error><Code>{code}</Code><Message>{message}</Message>{more}</Error>"
    return Response(body, status, {name.replace("_", "-"): v for name, v in headers.items()})


@pytest.fixture
def cold(bucket, server, fs):
    fs.mkdir("/set")
    fs.write_bytes("/set/file", b"content")
    server.run("archive", "/set", f"{bucket.url}/cold")
    return f"{bucket.url}/cold"


def test_every_put_has_the_digest_that_object_lock_wants(moto, bucket):
    def demand_it(request):
        digest = base64.b64encode(hashlib.md5(request.get_data()).digest()).decode()
        if request.method == "PUT" and request.headers.get("Content-MD5") != digest:
            return refusal(400, "InvalidRequest", "Content-MD5 is required with Object Lock")
        return None

    moto.fault = demand_it
    check_conformance(bucket.url)
    assert any("partNumber" in path for _, path in moto.requests)


def test_a_bucket_with_object_lock_takes_an_archive_and_a_volume(moto, serve):
    moto.client.create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True)
    rule = {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 1}}
    moto.client.put_object_lock_configuration(
        Bucket="locked", ObjectLockConfiguration={"ObjectLockEnabled": "Enabled", "Rule": rule}
    )
    server = serve("--storage=s3://locked/volume")
    fs = server.connect()
    fs.mkdir("/set")
    for letter in "ab":
        fs.write_bytes("/set/file", letter.encode() * 9000)
        server.run("archive", "/set", "s3://locked/cold", "--verify")
        assert run("cat", "s3://locked/cold/file").stdout == letter * 9000


REGION = "af-south-1"
ILLEGAL = "IllegalLocationConstraintException"
REDIRECTS = {
    "301": lambda: refusal(301, "PermanentRedirect", x_amz_bucket_region=REGION),
    "302": lambda: Response("", 302, {"x-amz-bucket-region": REGION}),
    "307": lambda: refusal(307, "TemporaryRedirect", x_amz_bucket_region=REGION),
    "307 to a host": lambda: refusal(
        307, "TemporaryRedirect", more=f"<Endpoint>b.s3-{REGION}.amazonaws.com</Endpoint>"
    ),
    "307 that needs a HEAD": lambda: refusal(307, "TemporaryRedirect"),
    "signature": lambda: refusal(
        400, "AuthorizationHeaderMalformed", more=f"<Region>{REGION}</Region>"
    ),
    "constraint": lambda: refusal(400, ILLEGAL, x_amz_bucket_region=REGION),
    "constraint in words": lambda: refusal(400, ILLEGAL, f"The {REGION} location constraint is"),
    "constraint that needs a HEAD": lambda: refusal(
        400, ILLEGAL, "The unspecified location constraint is"
    ),
}


def test_the_region_is_found_from_each_kind_of_redirect(moto, cold, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    for kind, redirect in REDIRECTS.items():
        wrong = []

        def insist(request, redirect=redirect, wrong=wrong):
            if f"/{REGION}/s3/" in request.headers["Authorization"]:
                return None
            wrong.append(request.method)
            head = Response("", 403, {"x-amz-bucket-region": REGION})
            return head if request.method == "HEAD" else redirect()

        moto.fault = insist
        assert kestrelfs.Archive(cold).read_bytes("file") == b"content"
        assert wrong == (["GET", "HEAD"] if "HEAD" in kind else ["GET"]), kind


def test_a_redirect_that_leads_nowhere_is_named(moto, bucket):
    moto.fault = lambda request: Response("", 307, {"Location": "http://127.0.0.1:1/b?key=1"})
    error = run("ls", bucket.url, status=1).stderr
    assert "is at 'http://127.0.0.1:1'" in error
    assert "AWS_ENDPOINT_URL" in error

    moto.requests.clear()
    moto.fault = lambda request: refusal(301, "Moved", x_amz_bucket_region=f"r{len(moto.requests)}")
    assert "AWS_REGION" in run("ls", bucket.url, status=1).stderr
    assert len(moto.requests) == 4


def freeze(bucket, keys):
    for key in keys:
        bucket.client.put_object(
            Bucket=bucket.name, Key=key, Body=bucket.get(key), StorageClass="DEEP_ARCHIVE"
        )


def test_an_archive_in_cold_storage_says_what_to_do(bucket, cold, tmp_path):
    (key,) = [key for key in bucket.sizes() if key.endswith(".data")]
    freeze(bucket, [key])
    for words in (["cat", f"{cold}/file"], ["restore", cold, f"local:{tmp_path}/back"]):
        error = run(*words, status=1).stderr
        assert all(part in error for part in (key, "cold storage", "restore-object"))
        assert "keys" not in error
    with pytest.raises(OSError, match="cold storage") as caught:
        kestrelfs.Archive(cold).read_bytes("file")
    assert not isinstance(caught.value, PermissionError)
    bucket.client.restore_object(Bucket=bucket.name, Key=key, RestoreRequest={"Days": 1})
    assert run("cat", f"{cold}/file").stdout == "content"


def test_a_volume_in_cold_storage_says_what_to_do(bucket, serve):
    server = serve(f"--storage={bucket.url}/volume")
    server.connect().write_bytes("/file", b"x" * 9000)
    server.stop()
    shutil.rmtree(server.folder / "store-0")
    server.start()
    server.check()
    freeze(bucket, bucket.sizes())
    server.stop()
    shutil.rmtree(server.folder / "store-0/segments")
    with pytest.raises(OSError, match=r"cold storage.*restore-object"):
        server.start().connect().read_bytes("/file")


class Firewall:
    """Relays connections to a port, and can forget those that it has, without a word."""

    def __init__(self, port):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self.accepted = 0
        self._port, self._peers, self._forgotten = port, {}, set()
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._relay)
        self._thread.start()

    def forget(self):
        self._forgotten.update(list(self._peers))

    def close(self):
        self._stopped.set()
        self._thread.join()
        for one in [self._listener, *self._peers]:
            one.close()

    def _relay(self):
        while not self._stopped.is_set():
            watched = [self._listener, *(self._peers.keys() - self._forgotten)]
            for one in readable(watched, 0.02):
                if one is self._listener:
                    near, far = one.accept()[0], socket.create_connection(("127.0.0.1", self._port))
                    self._peers |= {near: far, far: near}
                    self.accepted += 1
                elif one not in self._forgotten:
                    if data := one.recv(1 << 16):
                        self._peers[one].sendall(data)
                    else:
                        self._forgotten.add(one)


def test_a_connection_that_a_firewall_has_forgotten_is_dialled_again(
    s3, gateway, server, fs, monkeypatch
):
    fs.makedirs("/set")
    fs.write_bytes("/set/file", b"content")
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    with contextlib.closing(Firewall(int(gateway.url.rsplit(":", 1)[1]))) as firewall:
        monkeypatch.setenv("AWS_ENDPOINT_URL_S3", gateway.url)
        server.run("archive", "/set", "s3://data/cold")
        monkeypatch.setenv("AWS_ENDPOINT_URL_S3", firewall.url)
        archive = kestrelfs.Archive("s3://data/cold")
        assert archive.listdir() == ["file"]
        assert firewall.accepted == 1
        firewall.forget()
        assert archive.read_bytes("file") == b"content"
        assert firewall.accepted == 2


def test_a_silent_first_address_does_not_hide_the_second(moto, cold, tmp_path):
    port = int(moto.endpoint.rsplit(":", 1)[1])
    (tmp_path / "hosts").write_text("127.0.0.2 store\n127.0.0.1 store\n")
    # Without this, the resolver would put the address that it sends from first.
    (tmp_path / "gai.conf").write_text("precedence ::ffff:127.0.0.2/128 100\nprecedence ::/0 1\n")
    script = 'for f in hosts gai.conf; do mount --bind "$0/$f" "/etc/$f" || exit; done; exec "$@"'
    settings = {"AWS_ENDPOINT_URL_S3": f"http://store:{port}", "AWS_MAX_ATTEMPTS": "1"}

    def with_those_names(*command):
        return subprocess.check_output(
            ["unshare", "--mount", "sh", "-c", script, tmp_path, *command],
            env=os.environ | settings | {"RESOLV_MULTI": "on"},
            text=True,
            timeout=120,
        )

    assert with_those_names("getent", "ahosts", "store").startswith("127.0.0.2")
    # A listener whose queue is full drops further attempts without an answer.
    with (
        socket.create_server(("127.0.0.2", port), backlog=0) as silent,
        socket.create_connection(("127.0.0.2", port)),
    ):

        def make_room(request):
            """A further attempt then shows."""
            moto.fault = lambda request: None
            silent.accept()[0].close()

        moto.requests.clear()
        moto.fault = make_room
        assert with_those_names(BINARY, "ls", cold) == "file\n"
        assert len(moto.requests) > 1
        assert readable([silent], 0) == []
