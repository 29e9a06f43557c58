"""A volume whose data is in a bucket."""

import random
import shutil

import pytest

from tests.support.harness import eventually, fill, run, snapshot


@pytest.fixture
def server(bucket, serve):
    return serve("--storage", f"{bucket.url}/volume", "--reclaim-delay=2", "--cache=4M")


def lose_the_data_nodes_disk(server):
    server.kill()
    shutil.rmtree(server.folder / "store-0")
    server.start()


def files_of(count, size, prefix="/"):
    return {f"{prefix}{number}": random.Random(number).randbytes(size) for number in range(count)}


def test_losing_the_disk_loses_nothing(moto, server, fs):
    moto.fail_at_random(seed=2, share=0.1)
    tree = fill(fs) | {"/large": random.Random(1).randbytes(9 << 20)}
    fs.write_bytes("/large", tree["/large"])
    lose_the_data_nodes_disk(server)
    assert snapshot(fs) == tree
    server.check()


def test_a_write_that_the_bucket_refuses_fails(moto, server, fs):
    fs.write_bytes("/file", b"old" * 5000)
    moto.fault = lambda request: request.method == "PUT" and "AccessDenied"
    with pytest.raises(OSError, match="AccessDenied"):
        fs.write_bytes("/file", b"new" * 5000)
    assert fs.read_bytes("/file") == b"old" * 5000


def test_a_batch_is_packed_and_small_packs_are_merged(bucket, server, fs):
    files = files_of(300, 5000)
    fs.write_many(files)
    assert len(bucket.sizes()) < 10
    for path, content in files_of(40, 5000, "/single").items():
        fs.write_bytes(path, content)
        files[path] = content
    eventually(lambda: len(bucket.sizes()) < 20)
    lose_the_data_nodes_disk(server)
    assert snapshot(fs) == files


def test_deleting_frees_the_bucket(bucket, server, fs):
    files = files_of(40, 100_000)
    fs.write_many(files)
    for path in list(files)[2:]:
        fs.unlink(path)
        del files[path]
    eventually(lambda: sum(bucket.sizes().values()) < 500_000)
    lose_the_data_nodes_disk(server)
    assert snapshot(fs) == files
    assert server.report("status")["stores"][0]["blobs"] == 2


def test_the_cache_is_bounded_and_warm_fills_it(moto, server, fs):
    fs.mkdir("/hot")
    hot, cold = files_of(10, 100_000, "/hot/"), files_of(120, 100_000)
    fs.write_many(hot | cold)
    assert fs.read_many(cold) == list(cold.values())
    eventually(lambda: server.stored_bytes() <= 5 << 20)

    lose_the_data_nodes_disk(server)
    assert server.report("warm", "/hot") == {"files": 10, "bytes": 1_000_000}
    moto.fault = lambda request: "AccessDenied"
    assert fs.read_many(hot) == list(hot.values())
    with pytest.raises(OSError, match="AccessDenied"):
        fs.read_bytes("/7")


def test_a_damaged_object_is_named(bucket, server, fs):
    fs.write_many({"/bad": b"needle" + bytes(9000), "/good": b"g" * 9000})
    key = bucket.damage(b"needle")
    lose_the_data_nodes_disk(server)
    with pytest.raises(OSError, match=key):
        fs.read_bytes("/bad")
    assert fs.read_bytes("/good") == b"g" * 9000
    assert "/bad" in server.run("fsck", status=None).stdout


def test_a_missing_bucket_and_a_changed_one_are_refused(bucket, server, tmp_path):
    listen = "--listen=127.0.0.1:0"
    missing = run("serve", tmp_path / "new", listen, "--storage=s3://absent/x", status=1)
    assert "bucket 'absent' does not exist" in missing.stderr
    server.stop()
    changed = run("serve", server.folder, listen, f"--storage={bucket.url}/other", status=1)
    assert f"{bucket.url}/volume" in changed.stderr


def test_an_option_that_does_not_apply_is_named(tmp_path):
    words = ["init", "--etcd=http://127.0.0.1:1", f"--storage=file://{tmp_path}", "--copies=2"]
    assert "excludes" in run(*words, status=2).stderr


def test_a_cluster_outlives_all_its_data_nodes(bucket, new_cluster):
    cluster = new_cluster(groups=1, replicas=1)
    cluster.settings.remove("--copies=3")
    cluster.settings.append(f"--storage={bucket.url}/volume")
    cluster.start()
    fs = cluster.connect()
    tree = fill(fs)
    stores = cluster.running("store")
    stores[0].end()
    fs.write_bytes("/later", b"x" * 50_000)
    tree["/later"] = b"x" * 50_000
    assert snapshot(fs) == tree

    for store in stores:
        store.end()
        shutil.rmtree(store.folder)
    cluster.add("store", cluster.hosts[0])
    assert snapshot(fs) == tree
    assert snapshot(cluster.connect()) == tree
