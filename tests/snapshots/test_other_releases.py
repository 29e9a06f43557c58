"""What servers and clients that know no snapshots must be kept from."""

from tests.support import raw
from tests.support.versions import count_blobs, data


def ask_all(server, op):
    token, groups = server.token("--admin"), raw.cluster_map(server).groups
    return [raw.call(token, group.primary, op)[0] for group in groups]


def test_nothing_is_shared_before_the_upgrade(fs, server):
    fs.write_bytes("/f", data(1))
    earlier = raw.cluster_map(server)
    earlier.version += 1
    earlier.format = 0
    assert not any(result.error for result in ask_all(server, {"push_map": {"map": earlier}}))
    assert "`kestrelfs upgrade`" in server.run("clone", "/f", "/g", status=1).stderr
    server.run("cp", "/f", "/g")
    assert (fs.read_bytes("/g"), count_blobs(server)) == (data(1), 2)


def test_only_an_admin_upgrades_and_may_do_it_again(server, tmp_path):
    (tmp_path / "token").write_text(server.token("--uid=7", "--gid=7"))
    assert "admin" in server.run("upgrade", "--token-file", tmp_path / "token", status=1).stderr
    server.run("upgrade")
    assert raw.cluster_map(server).format == 2


def test_a_handle_without_the_snapshots_number_is_no_live_directory(fs, server):
    fs.makedirs("/d/sub/deeper")
    top = fs.snapshot("/d", "v1")
    assert fs.listdir(f"{top}/sub") == ["deeper"]
    key = {"parent": fs.stat(top).st_ino, "name": b"sub"}
    base = {"key": key, "inode_id": fs.stat(f"{top}/sub").st_ino}
    op = {"path": b"new", "base": base, "credentials": raw.ROOT, "mkdir": {}}
    assert all(b"too old" in result.SerializeToString() for result in ask_all(server, op))
    server.check()


def test_a_pause_that_nobody_ends_lapses(fs, server):
    assert not any(result.error for result in ask_all(server, {"pause": {"epoch": 1, "id": 5}}))
    fs.write_many({f"/{number}": b"" for number in range(100)})
    late = ask_all(server, {"pause": {"epoch": 1, "id": 5, "resume": True}})
    assert all(result.error for result in late)
