"""Where the S3 client finds the authorities that it trusts."""

import os
import subprocess

import pytest

from benchmarks.systems.gateway import aws_environment
from tests.support.harness import BINARY, run

VARIABLES = ["AWS_CA_BUNDLE", "SSL_CERT_FILE", "SSL_CERT_DIR", "CONDA_PREFIX"]


@pytest.fixture
def archive_after(server, fs, new_gateway, tmp_path):
    """Writes to a bucket over https, after shell commands in a namespace with an empty /etc."""
    run("certs", tmp_path / "tls", "--host", "127.0.0.1")
    url = new_gateway("--tls", tmp_path / "tls").url
    fs.mkdir("/data")
    fs.mkdir("/tree")
    settings = {name: value for name, value in os.environ.items() if name not in VARIABLES}
    settings |= aws_environment(url) | {"KESTRELFS_ADDR": server.address}

    def archive(setup):
        script = f"mount -t tmpfs none /etc; {setup}; {BINARY} archive /tree s3://data/archive"
        command = ["unshare", "--mount", "sh", "-ec", script]
        return subprocess.run(
            command, cwd=tmp_path, env=settings, capture_output=True, text=True, check=False
        )

    return archive


@pytest.mark.parametrize(
    "setup",
    [
        "export AWS_CA_BUNDLE=tls/ca.crt SSL_CERT_FILE=/missing",
        "export SSL_CERT_FILE=tls/ca.crt",
        "install -D tls/ca.crt own/ca.pem; openssl rehash own; export SSL_CERT_DIR=/missing:own",
        "install -D tls/ca.crt /etc/ssl/certs/ca-certificates.crt",
        "install -D tls/ca.crt /etc/pki/tls/certs/ca-bundle.crt",
        "install -D tls/ca.crt env/ssl/cacert.pem; export CONDA_PREFIX=$PWD/env",
    ],
)
def test_they_are_found(archive_after, setup):
    done = archive_after(setup)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("setup", "message"),
    [
        ("true", "SSL_CERT_FILE can name others"),
        (
            f"{BINARY} certs other --host 127.0.0.1; export SSL_CERT_FILE=other/ca.crt",
            "'other/ca.crt'",
        ),
        ("export SSL_CERT_FILE=/missing.pem", "/missing.pem"),
    ],
)
def test_a_stranger_is_refused(archive_after, setup, message):
    done = archive_after(setup)
    assert done.returncode == 1
    assert message in done.stderr
