"""Temporary keys, from mocks on loopback that give out their own and then insist on them."""

import datetime
import json
import re
import sys
import threading
import time

import botocore.auth
import botocore.awsrequest
import botocore.credentials
import botocore.session
import pytest
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

from tests.support.harness import eventually

ROLE = "arn:aws:iam::123456789012:role/"


def key_of(request):
    found = re.search("Credential=([^/]+)/", request.headers.get("Authorization", ""))
    return found and found[1]


class Issuer:
    """STS, and at /keys a container's service. A key is named after whom it is for."""

    def __init__(self):
        self.lifetime = 3600
        self.failing = False
        self.calls = []
        self.expiry = {}
        self._server = make_server("127.0.0.1", 0, Request.application(self._serve), threaded=True)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    def _issue(self, name):
        key = f"{name}-{len(self.calls)}"
        self.expiry[key] = time.time() + self.lifetime
        zone = datetime.timezone(datetime.timedelta(hours=-7))
        until = datetime.datetime.fromtimestamp(self.expiry[key], zone).isoformat()
        return {"AccessKeyId": key, "SecretAccessKey": f"secret-{key}", "Expiration": until}

    def _is_signed_well(self, request):
        key, signed = key_of(request), request.headers["Authorization"]
        names = re.search("SignedHeaders=([^,]+)", signed)[1].split(";")
        headers = {name: request.headers[name] for name in names}
        again = botocore.awsrequest.AWSRequest("POST", request.url, headers, request.get_data())
        again.context["timestamp"] = request.headers["X-Amz-Date"]
        credentials = botocore.credentials.Credentials(key, f"secret-{key}")
        signer = botocore.auth.SigV4Auth(credentials, "sts", "us-east-1")
        text = signer.string_to_sign(again, signer.canonical_request(again))
        return signed.endswith(signer.signature(text, again))

    def _serve(self, request):
        request.get_data()
        self.calls.append(request.form.to_dict() | {"by": key_of(request)})
        if request.path == "/keys":
            keys = self._issue(request.headers["Authorization"])
            return Response(json.dumps(keys | {"Token": f"token-{keys['AccessKeyId']}"}))
        action = request.form["Action"]
        if self.failing or (action == "AssumeRole" and not self._is_signed_well(request)):
            error = "<Error><Code>AccessDenied</Code><Message>Not you</Message></Error>"
            return Response(f"<ErrorResponse>{error}</ErrorResponse>", 403)
        keys = self._issue(request.form["RoleArn"].removeprefix(ROLE))
        keys["SessionToken"] = f"token-{keys['AccessKeyId']}"
        inner = "".join(f"<{name}>{value}</{name}>" for name, value in keys.items())
        result = f"<{action}Result><Credentials>{inner}</Credentials></{action}Result>"
        return Response(f"<{action}Response>{result}</{action}Response>")


@pytest.fixture
def issuer(moto, bucket, monkeypatch, tmp_path):
    """Leaves no fixed keys. `used` lists those that reach the bucket."""
    bucket.put("file", b"content")
    issuer = Issuer()
    issuer.used = []

    def check(request):
        key = key_of(request)
        issuer.used.append(key)
        if key in issuer.expiry and request.headers["X-Amz-Security-Token"] != f"token-{key}":
            return "AccessDenied"
        expired = issuer.expiry.get(key, float("inf")) < time.time()
        return expired and Response("<Error><Code>ExpiredToken</Code></Error>", 400)

    moto.fault = check
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_ENDPOINT_URL_STS", issuer.url)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    (tmp_path / "jwt").write_text("first.jwt")
    (tmp_path / "helper.py").write_text(
        "import sys; print(sys.argv[1]); sys.exit(sys.argv[2:] or 0)"
    )
    yield issuer
    issuer.stop()


def helper(tmp_path, answer, *more):
    return f"credential_process = {sys.executable} {tmp_path}/helper.py '{answer}' {' '.join(more)}"


def fixed(key):
    return f"aws_access_key_id = {key}\naws_secret_access_key = secret-{key}"


def test_each_setting_finds_the_keys_that_botocore_finds(issuer, bucket, server, tmp_path):
    keys = {"Version": 1, "AccessKeyId": "process", "SecretAccessKey": "secret-process"}
    process = helper(tmp_path, json.dumps(keys))
    web = {"AWS_WEB_IDENTITY_TOKEN_FILE": f"{tmp_path}/jwt", "AWS_ROLE_ARN": f"{ROLE}web"}
    own = {"AWS_ACCESS_KEY_ID": "own", "AWS_SECRET_ACCESS_KEY": "secret-own"}
    pod = {"AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{issuer.url}/keys"}
    pod |= {"AWS_CONTAINER_AUTHORIZATION_TOKEN": "pod"}
    role, second = f"role_arn = {ROLE}first", f"[profile b]\nrole_arn = {ROLE}second"
    for expected, profile, environment in [
        ("own", process, own | web),
        ("web", fixed("file"), web),
        ("first", f"{role}\nweb_identity_token_file = {tmp_path}/jwt", {}),
        ("first", f"{role}\nsource_profile = default\n{fixed('file')}", web),
        (
            "first",
            f"{role}\nsource_profile = b\n{second}\nsource_profile = c\n[profile c]\n{process}",
            {},
        ),
        ("first", f"{role}\ncredential_source = EcsContainer", pod),
        ("process", process, pod),
        ("pod", "", pod),
    ]:
        (tmp_path / "config").write_text(f"[default]\n{profile}\n")
        with pytest.MonkeyPatch.context() as patch:
            for name, value in environment.items():
                patch.setenv(name, value)
            theirs = botocore.session.Session().get_credentials().access_key
            issuer.used.clear()
            server.run("import", bucket.url, "/in")
        assert {key.partition("-")[0] for key in [theirs, *issuer.used]} == {expected}, profile


def test_a_roles_settings_reach_sts(issuer, bucket, server, tmp_path):
    settings = "external_id = a&b\nrole_session_name = job\nduration_seconds = 900"
    profile = (
        f"[default]\nrole_arn = {ROLE}r\nsource_profile = default\n{fixed('file')}\n{settings}"
    )
    (tmp_path / "config").write_text(profile)
    server.run("import", bucket.url, "/in")
    expected = {
        "ExternalId": "a&b",
        "RoleSessionName": "job",
        "DurationSeconds": "900",
        "by": "file",
    }
    (call,) = issuer.calls
    assert call.items() >= expected.items()


def test_a_data_node_renews_its_keys_in_time(issuer, bucket, serve, monkeypatch, tmp_path):
    monkeypatch.setenv("AWS_WEB_IDENTITY_TOKEN_FILE", f"{tmp_path}/jwt")
    monkeypatch.setenv("AWS_ROLE_ARN", f"{ROLE}web")
    issuer.lifetime = 4
    server = serve()
    server.run("import", "--link", bucket.url, "/in")
    (tmp_path / "jwt").write_text("second.jwt\n")

    def renewed():
        server.check()
        return issuer.calls[-1]["WebIdentityToken"] == "second.jwt"

    issuer.lifetime = 3600
    eventually(renewed)
    assert issuer.calls[-1]["by"] is None

    # The store's word counts for more than the time that the keys came with.
    issuer.expiry[issuer.used[-1]] = 0
    assert server.connect().read_bytes("/in/file") == b"content"


def test_keys_that_cannot_be_had_are_explained(issuer, bucket, server, tmp_path):
    stale = {"AccessKeyId": "a", "SecretAccessKey": "hidden", "Expiration": "2001-01-01T00:00:00Z"}
    role = f"role_arn = {ROLE}r"
    issuer.failing = True
    for profile, cause in [
        (helper(tmp_path, "{}", "log-in-first"), "exits with 1, and says .*log-in-first"),
        (helper(tmp_path, "hidden"), "no JSON object"),
        (helper(tmp_path, json.dumps(stale)), "expired at 2001"),
        ("credential_process = /absent", "exits with 127"),
        ("credential_process = yes", "too long"),
        (f"{role}\nsource_profile = default\n{fixed('file')}", "role .*AccessDenied: Not you"),
        (f"{role}\nsource_profile = default", "loop"),
        (f"{role}\nsource_profile = absent", "'absent' is in neither"),
        (f"{role}\ncredential_source = Ec2InstanceMetadata", "its source has no keys"),
        (f"{role}\nweb_identity_token_file = /absent", "web identity.*/absent"),
        (f"{role}\nsource_profile = b\nmfa_serial = 1", "MFA"),
        ("sso_session = work", "single sign-on.*export-credentials"),
    ]:
        (tmp_path / "config").write_text(f"[default]\n{profile}\n")
        error = server.run("import", bucket.url, "/in", status=1).stderr
        assert re.search(cause, error), error
        assert "hidden" not in error
    assert issuer.used == []


def test_a_public_bucket_needs_no_keys(issuer, bucket, server, fs, monkeypatch):
    bucket.client.put_object_acl(Bucket=bucket.name, Key="file", ACL="public-read")
    monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "true")
    server.run("import", bucket.url, "/in")
    assert fs.read_bytes("/in/file") == b"content"
    assert set(issuer.used) == {None}
