"""An etcd that wants a password, a right or TLS."""

import base64
import contextlib
import json
import urllib.request

import pytest

from tests.support.harness import eventually, fill, run, snapshot

PASSWORD = "p@ss w\N{LATIN SMALL LETTER O WITH DIAERESIS}rd"


class Admin:
    """Manages etcd's users, through its JSON gateway."""

    def __init__(self, url):
        self._url, self._headers = url, {}
        eventually(self._answers)

    def _answers(self):
        with contextlib.suppress(OSError):
            return self.call("user/list")

    def call(self, verb, **body):
        request = urllib.request.Request(
            f"{self._url}/v3/auth/{verb}", json.dumps(body).encode(), self._headers
        )
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(request, timeout=30) as reply:
            return json.load(reply)

    def add_user(self, name, prefix=None, rights="READWRITE"):
        self.call("user/add", name=name, password=PASSWORD)
        self.call("role/add", name=name)
        self.call("user/grant", user=name, role=name)
        if prefix:
            key, end = (
                base64.b64encode(text.encode()).decode() for text in (prefix, prefix[:-1] + "0")
            )
            self.call(
                "role/grant", name=name, perm={"permType": rights, "key": key, "range_end": end}
            )

    def demand_passwords(self):
        self.add_user("root")
        self.add_user("kestrel", "/kestrelfs/")
        self.add_user("reader", "/kestrelfs/", "READ")
        self.add_user("stranger", "/other/")
        self.call("enable")


@pytest.fixture
def small(new_cluster):
    cluster = new_cluster(groups=1, replicas=1, copies=1)
    cluster.etcd.command.append("--bcrypt-cost=4")
    return cluster


def log_in(monkeypatch, user, password=PASSWORD):
    monkeypatch.setenv("KESTRELFS_ETCD_USER", user)
    monkeypatch.setenv("KESTRELFS_ETCD_PASSWORD", password)


def refusals(folder, url, *options):
    """What each command says. One that waited for etcd would outlast `run`."""
    listen = "--listen=127.0.0.1:0"
    commands = [
        ["init", "--timeout=3600"],
        ["coord", folder / "coord", listen],
        ["mnode", folder / "mnode", listen, "--group=0"],
        ["store", folder / "store", listen],
    ]
    return [run(*words, "--etcd", url, *options, status=1).stderr for words in commands]


@pytest.mark.parametrize(
    ("login", "cause"),
    [
        (None, "wants a user and a password; set KESTRELFS_ETCD_USER"),
        (("kestrel", "mistyped"), "refuses the user 'kestrel'"),
        (("nobody", "mistyped"), "refuses the user 'nobody'"),
        (("stranger", PASSWORD), "'stranger' needs a role"),
    ],
)
def test_every_command_names_a_refusal(small, tmp_path, monkeypatch, login, cause):
    small.etcd.start()
    Admin(small.etcd.url).demand_passwords()
    if login:
        log_in(monkeypatch, *login)
    for error in refusals(tmp_path, f"http://127.0.0.1:1,{small.etcd.url}"):
        assert cause in error
        assert "mistyped" not in error


def test_a_user_who_may_only_read_is_named(small, tmp_path, monkeypatch):
    small.etcd.start()
    small.init()
    Admin(small.etcd.url).demand_passwords()
    log_in(monkeypatch, "reader")
    for role in ("coord", "store"):
        words = [role, tmp_path / role, "--listen=127.0.0.1:0", "--etcd", small.etcd.url]
        assert "'reader' needs a role" in run(*words, status=1).stderr


def test_a_cluster_logs_in_once_etcd_asks_and_again_after_its_restart(small, tmp_path, monkeypatch):
    (tmp_path / "password").write_text(PASSWORD + "\r\n")
    monkeypatch.setenv("KESTRELFS_ETCD_USER", "kestrel")
    monkeypatch.setenv("KESTRELFS_ETCD_PASSWORD_FILE", str(tmp_path / "password"))
    small.start()
    tree = fill(small.connect())
    Admin(small.etcd.url).demand_passwords()
    for count in (4, 5):
        small.add("store", small.hosts[0])  # The coordinator learns of it only from etcd.
        eventually(lambda count=count: len(small.status()["stores"]) == count)
        small.etcd.end()
        small.etcd.start()
    assert snapshot(small.connect()) == tree
    assert not any(PASSWORD in server.log.read_text() for server in small.servers)


def test_a_running_cluster_outlives_a_refusal_and_logs_it(small):
    small.start()
    Admin(small.etcd.url).demand_passwords()
    for role in ("coord", "mnode-0"):
        eventually(lambda role=role: "wants a user" in small.running(role)[0].log.read_text())
    assert fill(small.connect()) == snapshot(small.connect())


def test_half_a_login_is_explained(tmp_path, monkeypatch):
    def refusal(url="http://127.0.0.1:1"):
        return run("init", "--etcd", url, status=1).stderr

    error = refusal("http://kestrel:se,cret@127.0.0.1:1")
    assert "KESTRELFS_ETCD_USER" in error
    assert "cret" not in error
    monkeypatch.setenv("KESTRELFS_ETCD_USER", "kestrel")
    assert "just one of" in refusal()
    monkeypatch.setenv("KESTRELFS_ETCD_PASSWORD_FILE", str(tmp_path / "password"))
    assert str(tmp_path / "password") in refusal()
    (tmp_path / "password").write_text("\n")
    assert "has no password" in refusal()


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ("http for https", "wants TLS"),
        ("https for http", "does not use TLS"),
        ("another authority", "certificate is not trusted"),
        ("another host", "certificate is not trusted (IP address mismatch)"),
        ("an untrusted client", "refuses the TLS connection"),
    ],
)
def test_every_command_names_a_disagreement_over_tls(new_cluster, tmp_path, mistake, cause):
    own, other = tmp_path / "own", tmp_path / "other"
    run("certs", own, "--host=127.0.0.11" if mistake == "another host" else "--host=127.0.0.10")
    run("certs", other, "--host=127.0.0.10")
    etcd = new_cluster(tls=None if mistake == "https for http" else own).etcd
    if mistake == "an untrusted client":
        etcd.command.append(f"--trusted-ca-file={other}/ca.crt")
    etcd.start()
    scheme = "http" if mistake == "http for https" else "https"
    tls = other if mistake == "another authority" else own
    for error in refusals(tmp_path, f"{scheme}://{etcd.url.split('//')[1]}", f"--tls={tls}"):
        assert cause in error
