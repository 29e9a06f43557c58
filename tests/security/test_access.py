"""Tokens: whom they let in, as whom, and to what."""

import errno
import os
import pickle
import subprocess
import time

import grpc
import pytest

import kestrelfs
from tests.support import raw
from tests.support.harness import Mount, eventually, run

ALICE = ("--uid=1000", "--gid=1000")
BOB = ("--uid=1001", "--gid=1001")
SECRET = os.urandom(50_000)


def error_of(call, *arguments):
    with pytest.raises(OSError) as raised:
        call(*arguments)
    return errno.errorcode[raised.value.errno]


@pytest.fixture
def shared(fs):
    fs.chmod("/", 0o1777)
    fs.mkdir("/private", 0o700)
    fs.write_many({"/public": SECRET, "/secret": SECRET, "/private/open": SECRET})
    fs.chmod("/secret", 0o600)


@pytest.fixture
def stranger(tmp_path):
    """The environment of an account that has no saved key."""
    return os.environ | {"XDG_CONFIG_HOME": str(tmp_path / "elsewhere")}


def test_the_account_needs_no_set_up_and_others_need_a_token(server, stranger, tmp_path):
    server.run("mkdir", "/d")
    assert "KESTRELFS_TOKEN" in server.run("ls", status=1, env=stranger).stderr
    token = server.token(*ALICE)
    file = tmp_path / "token"
    file.write_text(f"\ufeff {token}\r\n")
    assert server.run("ls", env=stranger | {"KESTRELFS_TOKEN": token}).stdout == "d\n"
    assert server.run("ls", env=stranger | {"KESTRELFS_TOKEN_FILE": str(file)}).stdout == "d\n"
    assert server.run("ls", "--token-file", file, env=stranger).stdout == "d\n"
    assert (server.folder / "key").stat().st_mode & 0o077 == 0


def test_a_bad_token_is_refused_at_once_and_never_shown(server, serve):
    good = server.token(*ALICE)
    _, claims, signature = good.split(".")
    forged = ".".join([*server.token("--admin").split(".")[:2], signature])
    for token, cause in [
        (forged, "signature"),
        (good[:-1] + ("A" if good[-1] != "A" else "B"), "signature"),
        (serve().token(*ALICE), "another cluster"),
        (f"kfs1.{claims}", "malformed"),
        ("kfs2." + good[5:], "newer format"),
    ]:
        with pytest.raises(PermissionError, match=cause) as raised:
            server.connect(token=token)
        assert claims not in str(raised.value)
    for words in [("ls", "--token-file", good), ("ls", "--token", good), ("ls", good), (good,)]:
        assert signature not in server.run(*words, status=None).stderr
    assert signature not in repr(server.connect(token=good)._settings)


def test_every_port_wants_a_token(server):
    layout = raw.cluster_map(server)
    ports = [(server.address, "Coordinator"), (layout.groups[0].shared, "MNode")]
    for address, service in [*ports, *((group.primary, "MNode") for group in layout.groups)]:
        with pytest.raises(grpc.RpcError, match="UNAUTHENTICATED"):
            raw.call("", address, {"get_map": {}}, service=service)
    with raw.Store(layout) as store:
        store.send(raw.USAGE, 0, b"")
        assert store.number() == errno.EACCES
    with raw.Store(layout) as store:
        assert store.hello("kfs1.AAAA.AAAA") == errno.EACCES


def test_a_token_fixes_the_user(server, fs, shared):
    alice = server.connect(token=server.token(*ALICE, "--groups=50,60"))
    alice.write_bytes("/hers", SECRET)
    assert (fs.stat("/hers").st_uid, fs.stat("/hers").st_gid) == (1000, 1000)
    alice.chown("/hers", -1, 60)
    assert error_of(alice.chown, "/hers", -1, 70) == "EPERM"
    assert alice.read_many(["/public", "/hers"]) == [SECRET, SECRET]
    assert error_of(alice.read_bytes, "/secret") == "EACCES"
    assert error_of(alice.as_user(0, 0).read_bytes, "/secret") == "EPERM"
    assert error_of(alice.as_user(1000, 1000).read_bytes, "/public") == "EPERM"
    assert error_of(pickle.loads(pickle.dumps(alice)).read_bytes, "/secret") == "EACCES"


def test_a_users_open_files_links_and_trees_work(server, shared):
    alice = server.connect(token=server.token(*ALICE))
    alice.makedirs("/a/b")
    with alice.open("/a/f", "w+b", buffering=0) as file:
        alice.chmod("/a/f", 0)
        file.write(SECRET)
        alice.rename("/a/f", "/a/b/g")
        file.truncate(40_000)
        if (child := os.fork()) == 0:
            os._exit(0 if file.seek(0) == 0 and file.read() == SECRET[:40_000] else 1)
        assert os.waitpid(child, 0)[1] == 0
    alice.chmod("/a/b/g", 0o600)
    alice.link("/a/b/g", "/a/h")
    assert alice.read_bytes("/a/h") == SECRET[:40_000]
    assert {entry.name: entry.stat().st_size for entry in alice.scandir("/a")}["h"] == 40_000
    alice.rmtree("/a")
    server.check()


def test_a_mount_with_a_users_token_acts_as_that_user(server, fs, shared, open_folder):
    file = open_folder / "token"
    server.run("token", "create", *ALICE, "--output", file)
    mounted = Mount(server, open_folder / "mnt", "-o", f"token_file={file}")
    try:
        script = """mkdir -p d/e && cp public d/e/f && mv d/e d/g && ln d/g/f h && flock h true
                    cmp h public && ls -lR d && chmod 700 d && mv d/g . && rm -r d
                    ! cat secret"""
        subprocess.run(["sh", "-ec", script], cwd=mounted.path, check=True, capture_output=True)
    finally:
        mounted.end()
    assert fs.stat("/g/f").st_uid == 1000


def test_only_an_admin_token_changes_the_cluster(server, tmp_path):
    root = os.environ | {"KESTRELFS_TOKEN": server.token("--uid=0", "--gid=0")}
    admin = os.environ | {"KESTRELFS_TOKEN": server.token("--admin")}
    for words in [
        ("token", "create", *ALICE),
        ("token", "revoke", "--uid=7"),
        ("exception", "add", "name"),
        ("rebalance",),
        ("pin", "/"),
        ("load",),
        ("trace", "record", tmp_path / "trace", "--for=0.1"),
        ("quota", "set", "/", "--files=5"),
        ("fsck",),
        ("backup", tmp_path / "backup"),
    ]:
        assert "admin token" in server.run(*words, status=1, env=root).stderr
        server.run(*words, env=admin)
    mnode = raw.cluster_map(server).groups[0].primary
    ops = [{name: {}} for name in ("lookup", "prepare", "finish", "push_map", "scan", "repair")]
    assert {r.error for r in raw.call(root["KESTRELFS_TOKEN"], mnode, *ops)} == {errno.EPERM}


@pytest.mark.parametrize("who", [("--uid=0", "--gid=0"), ("--admin",)])
def test_a_read_only_token_changes_nothing(server, shared, who):
    reader = server.connect(token=server.token(*who, "--read-only"))
    assert reader.read_bytes("/public") == SECRET
    for change in [
        lambda: reader.write_bytes("/new", b""),
        lambda: reader.write_bytes("/public", SECRET),
        lambda: reader.open("/public", "r+b"),
        lambda: reader.rename("/public", "/x"),
        lambda: reader.rmtree("/private"),
        lambda: reader.chmod("/private", 0o777),
    ]:
        assert error_of(change) == "EROFS"


@pytest.mark.parametrize("policy", ["count", "cost"])
def test_a_read_only_admin_may_plan_a_rebalance(server, policy):
    as_reader = os.environ | {"KESTRELFS_TOKEN": server.token("--admin", "--read-only")}
    plan = server.report("rebalance", "--policy", policy, "--dry-run", env=as_reader)
    assert plan["dry_run"]
    refused = server.run("rebalance", "--policy", "count", status=1, env=as_reader)
    assert "read-only" in refused.stderr


def test_a_token_expires_on_open_connections_too(server, shared):
    token = server.token(*ALICE, "--expires=2s")
    alice = server.connect(token=token)
    with alice.open("/public", "rb") as file:
        time.sleep(2.1)
        assert error_of(file.read) == "EACCES"
    with pytest.raises(PermissionError, match="expired"):
        alice.stat("/")
    with pytest.raises(PermissionError, match="expired"):
        server.connect(token=token)


def test_a_revoked_token_stays_out(server, shared):
    first, second, bobs = server.token(*ALICE), server.token(*ALICE), server.token(*BOB)
    alice = server.connect(token=first)
    with alice.open("/public", "rb") as file:
        server.run("token", "revoke", "-", input=first)
        assert error_of(file.read) == "EACCES"
    assert error_of(alice.stat, "/") == "EACCES"
    server.connect(token=second).stat("/")
    server.run("token", "revoke", "--uid=1000")
    server.restart()
    for token in (first, second):
        with pytest.raises(PermissionError, match="revoked"):
            server.connect(token=token)
    server.connect(token=server.token(*ALICE)).stat("/")
    server.run("token", "revoke", run("token", "show", input=bobs).stdout.split()[1].strip(":"))
    assert error_of(lambda: server.connect(token=bobs)) == "EACCES"


def test_a_revocation_reaches_servers_that_were_down(cluster):
    token = cluster.token("--uid=0", "--gid=0")
    cluster.connect(token=token).write_bytes("/f", SECRET)
    layout = raw.cluster_map(cluster)
    (away,) = [s for s in cluster.servers if s.address == layout.stores[0].address]
    away.end()
    cluster.run("token", "revoke", "-", input=token, status=None)
    away.start()

    def refused():
        with raw.Store(layout) as store:
            if (error := store.hello(token)) == 0:
                store.send(raw.USAGE, 0, b"")
                error = store.number()
        assert error != 0
        return error == errno.EACCES

    eventually(refused)


def test_a_data_node_serves_a_blob_only_with_its_readers_ticket(server, shared):
    layout = raw.cluster_map(server)
    alice, bob = server.token(*ALICE), server.token(*BOB)
    mnode = layout.groups[0].primary

    def blob_of(token, path):
        op = {"path": path, "open": {"read": True}}
        op |= {} if token == alice else {"credentials": raw.ROOT}
        return raw.call(token, mnode, op)[0].inode.content.extents[0].blob

    public, secret = blob_of(alice, b"/public"), blob_of(server.token("--admin"), b"/secret")
    for token, verb, blob, expected in [
        (alice, raw.GET, public, 0),
        (alice, raw.GET, secret, errno.EACCES),
        (bob, raw.GET, public, errno.EACCES),
        *(
            (alice, verb, public, errno.EACCES)
            for verb in (raw.DELETE, raw.LIST, raw.SWEEP, raw.SEAL)
        ),
    ]:
        with raw.Store(layout) as store:
            assert store.hello(token) == 0
            assert store.ask(verb, blob, public.ticket) == expected
    theft = {"content": {"extents": [{"length": secret.size, "blob": secret}]}}
    assert raw.call(alice, mnode, {"path": b"/x", "write_file": theft})[0].error == errno.EPERM


def test_a_handle_gives_no_more_than_its_open_did(server, fs, shared):
    mnode, alice = raw.cluster_map(server).groups[0].primary, server.token(*ALICE)

    def call(**op):
        return raw.call(alice, mnode, op)[0]

    def handle_of(opened):
        return {"key": opened.key, "inode_id": opened.inode.id, "grants": opened.grants}

    reading = handle_of(call(path=b"/public", open={"read": True}))
    assert call(handle=reading, commit={}).error == errno.EACCES
    assert call(handle=reading, set_attr={"size": 0}).error == errno.EACCES
    assert call(handle=reading, open={"write": True}).error == errno.EACCES

    fs.chmod("/secret", 0o602)
    writing = handle_of(call(path=b"/secret", open={"write": True}))
    committed = call(handle=writing, commit={})
    assert (committed.error, committed.inode.HasField("content")) == (0, False)
    assert call(handle=writing, open={"read": True}).error == errno.EACCES

    key = {"parent": fs.stat("/private").st_ino, "name": b"open"}
    guessed = reading | {"key": key, "inode_id": fs.stat("/private/open").st_ino}
    assert call(handle=guessed, open={"read": True}).error == errno.EACCES
    assert call(base=guessed, path=b"x", stat={}).error == errno.EACCES


def test_without_the_key_file_a_volume_gets_a_new_key(server):
    token = server.token(*ALICE)
    server.stop()
    (server.folder / "key").unlink()
    server.start().run("ls")
    assert error_of(lambda: server.connect(token=token)) == "EACCES"


def test_an_embedded_cluster_needs_no_home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", "/dev/null/nowhere")
    monkeypatch.setenv("KESTRELFS_TOKEN", "of another cluster")
    with kestrelfs.local(tmp_path / "volume") as fs:
        assert pickle.loads(pickle.dumps(fs)).listdir("/") == []


def test_a_user_gains_nothing_by_executing_repacking_or_posing_as_the_root(server, fs, shared):
    fs.write_many({"/run": b"code", "/setuid": b"code"})
    fs.chmod("/run", 0o711)
    fs.chmod("/setuid", 0o4777)
    token, mnode = server.token(*ALICE), raw.cluster_map(server).groups[0].primary
    run_it = {"path": b"/run", "open": {"read": True, "execute": True}}
    assert raw.call(token, mnode, run_it)[0].error == errno.EACCES

    (opened,) = raw.call(token, mnode, {"path": b"/setuid", "open": {"write": True}})
    handle = {"key": opened.key, "inode_id": opened.inode.id, "grants": opened.grants}
    repack = {"handle": handle, "commit": {"repack_version": opened.inode.version}}
    assert raw.call(token, mnode, repack)[0].error == 0
    assert fs.stat("/setuid").st_mode & 0o7777 == 0o777

    key = {"parent": fs.stat("/private").st_ino, "name": b"open"}
    probe = {"handle": {"key": key, "inode_id": fs.stat("/").st_ino}, "stat": {}}
    assert raw.call(token, mnode, probe)[0].error == errno.EACCES


def test_a_users_synced_appends_are_repacked(server, shared):
    token = server.token(*ALICE)
    with server.connect(token=token).open("/log", "ab", buffering=0) as log:
        for _ in range(100):
            log.write(bytes(5000))
            log.fsync()
    mnode = raw.cluster_map(server).groups[0].primary
    (opened,) = raw.call(token, mnode, {"path": b"/log", "open": {"read": True}})
    assert opened.inode.size == 500_000
    assert len(opened.inode.content.extents) < 40


def test_a_request_that_would_swell_in_memory_is_refused(server):
    swelling = raw.request({"commit": {}})
    swelling.ops[0].commit.MergeFromString(b"\x0a\x00" * 2_000_000)
    mnode = raw.cluster_map(server).groups[0].primary
    with (
        raw.stream(mnode, server.token(*ALICE, "--read-only"), [swelling]) as replies,
        pytest.raises(grpc.RpcError, match="once parsed"),
    ):
        next(replies)
