"""TLS on every connection."""

import os
import socket
import ssl
import urllib.request

import pytest

from tests.support import raw
from tests.support.harness import Server, fill, run, snapshot

ALICE = ("--uid=0", "--gid=0")


@pytest.fixture
def certificates(tmp_path):
    run("certs", tmp_path / "tls", "--host=127.0.0.10,127.0.0.11")
    run("certs", tmp_path / "tls", "--host=127.0.0.12", "--host=127.0.0.13")
    return tmp_path / "tls"


def speaks_tls(address, certificates):
    context = ssl.create_default_context(cafile=certificates / "ca.crt")
    context.set_alpn_protocols(["h2"])
    host, port = address.rsplit(":", 1)
    with context.wrap_socket(socket.create_connection((host, port)), server_hostname=host) as tls:
        return tls.version().startswith("TLSv1.")


def test_a_volume_works_over_tls_with_its_key_or_a_token(serve, certificates):
    server = serve("--tls", certificates)
    large = os.urandom(9_000_001)
    for fs in (server.connect(), server.connect(token=server.token(*ALICE))):
        tree = fill(fs)
        assert snapshot(fs) == tree
        fs.write_bytes("/filled/large", large)
        if (child := os.fork()) == 0:
            os._exit(0 if fs.read_bytes("/filled/large") == large else 1)
        assert os.waitpid(child, 0)[1] == 0
        server.check()
        fs.rmtree("/filled")
    status = server.report("status")
    addresses = [server.address, status["mnodes"][0]["primary"], status["stores"][0]["addr"]]
    assert all(speaks_tls(address, certificates) for address in addresses)
    with pytest.raises(raw.grpc.RpcError):
        raw.cluster_map(server)


def test_a_caller_without_a_token_is_told_so(serve, certificates, tmp_path):
    server = serve("--tls", certificates)
    error = server.run("status", status=1, env={"HOME": str(tmp_path / "stranger")}).stderr
    assert "without a token" in error


def test_a_client_trusts_only_its_clusters_authority(serve, certificates, tmp_path):
    server = serve()
    earlier = server.token(*ALICE)
    server.stop()
    server.options = ("--tls", certificates)
    server.start().run("ls")
    with pytest.raises(OSError, match="TLS"):
        server.connect(token=earlier)
    server.connect(token=earlier, tls_ca=certificates / "ca.crt").stat("/")
    run("certs", tmp_path / "other")
    with pytest.raises(PermissionError, match="not to be trusted"):
        server.connect(tls_ca=tmp_path / "other/ca.crt")
    later = server.token(*ALICE)
    server.stop()
    server.options = ()
    with pytest.raises(OSError, match="TLS"):
        server.start().connect(token=later)


def test_a_certificate_is_only_for_its_hosts(certificates, tmp_path):
    server = Server(tmp_path / "volume", "--tls", certificates)
    server.address = "127.0.0.99:0"
    try:
        assert "address mismatch" in server.start().run("ls", status=1).stderr
    finally:
        server.kill()


def test_beyond_loopback_needs_tls_or_insecure(tmp_path):
    for option in ("--listen=192.0.2.1:0", "--metrics=0.0.0.0:0"):
        assert "--insecure" in run("serve", tmp_path / "v", option, status=1).stderr
    assert "--insecure" in run("init", "--etcd=http://192.0.2.1:2379", status=1).stderr


@pytest.mark.parametrize("name", ["ca.crt", "server.crt", "server.key"])
def test_files_that_do_not_belong_together_are_named(certificates, tmp_path, name):
    run("certs", tmp_path / "other")
    (tmp_path / "other" / name).replace(certificates / name)
    assert name in run("serve", tmp_path / "v", "--tls", certificates, status=1).stderr


def test_a_cluster_and_its_etcd_use_tls_and_fail_over(new_cluster, certificates):
    cluster = new_cluster(groups=1, tls=certificates)
    cluster.options["store"] = ["--metrics=127.0.0.1:0"]
    cluster.start()
    fs = cluster.connect(token=cluster.token(*ALICE))
    tree = fill(fs)
    assert all(speaks_tls(server.address, certificates) for server in cluster.servers)
    for role in ("mnode-0", "coord"):
        cluster.primary(role).end()
    fs.rename("/filled", "/moved")
    fs.rename("/moved", "/filled")
    assert snapshot(fs) == tree

    url = cluster.servers[0].log.read_text().split("metrics are at ")[1].split()[0]
    context = ssl.create_default_context(cafile=certificates / "ca.crt")
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    )
    assert url.startswith("https://")
    assert b"kestrelfs_store_blobs" in opener.open(url).read()
    logs = "".join(server.log.read_text() for server in cluster.servers)
    assert "kfs1." not in logs
    assert "kfskey1." not in logs
