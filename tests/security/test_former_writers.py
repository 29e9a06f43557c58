"""Whoever has stored a blob cannot put other bytes in its place."""

import errno
import shutil

import pytest

from tests.support import raw
from tests.support.harness import eventually

TRUE, FAKE = b"true" * 2000, b"fake" * 2000


class HandedOver:
    """A file that a user has written, and that now belongs to root."""

    def __init__(self, volume):
        self._volume = volume
        self._token = volume.token("--uid=1000", "--gid=1000")
        self.fs, self.hers = volume.connect(), volume.connect(token=self._token)
        self.fs.chmod("/", 0o1777)
        self.hers.write_bytes("/file", TRUE)
        opened = self._call(self._token, {"path": b"/file", "open": {"read": True}})
        self.blob = opened.inode.content.extents[0].blob
        self.fs.chown("/file", 0, 0)

    def _call(self, token, op):
        return raw.call(token, raw.cluster_map(self._volume).groups[0].primary, op)[0]

    def put(self, data, store=None):
        with raw.Store(raw.cluster_map(self._volume), store) as connection:
            assert connection.hello(self._token) == 0
            assert connection.ask(raw.DELETE, self.blob) == 0
            return connection.put(self.blob, data)

    def discard(self, token=None):
        return self._call(token or self._token, {"discard": {"blobs": [self.blob]}}).error

    def check_unreadable(self):
        with pytest.raises(OSError) as raised:
            self.fs.read_bytes("/file")
        assert raised.value.errno == errno.EIO


def test_on_a_data_nodes_own_disk(server):
    file = HandedOver(server)
    assert file.put(FAKE) == 0  # Taken for a repetition.
    assert file.fs.read_bytes("/file") == TRUE
    assert file.discard(server.token("--uid=1001", "--gid=1001")) == errno.EPERM
    assert file.discard() == 0
    eventually(lambda: file.put(FAKE) == errno.EEXIST)
    server.restart()
    assert file.put(FAKE) == errno.EEXIST
    file.check_unreadable()
    file.hers.write_bytes("/next", TRUE)


def test_in_a_bucket_through_merges_and_the_loss_of_the_catalog(bucket, serve):
    server = serve("--storage", f"{bucket.url}/volume", "--reclaim-delay=2")

    def lose_the_disk():
        server.kill()
        shutil.rmtree(server.folder / "store-0")
        server.start()

    file = HandedOver(server)
    assert file.put(FAKE) == errno.EEXIST
    lose_the_disk()
    assert file.put(FAKE) == errno.EEXIST
    assert file.put(TRUE) == 0  # As a client whose answer was lost does.
    assert file.fs.read_bytes("/file") == TRUE

    assert file.discard() == 0
    eventually(lambda: server.report("status")["stores"][0]["blobs"] == 0)
    for _ in range(2):
        assert file.put(FAKE) == errno.EEXIST
        packs = set(bucket.sizes())
        for number in range(40):
            file.hers.write_bytes(f"/{number}", TRUE)
        eventually(lambda packs=packs: not packs & set(bucket.sizes()))
        lose_the_disk()
    assert file.put(FAKE) == errno.EEXIST
    file.check_unreadable()


def test_through_another_data_node_of_the_same_bucket(bucket, new_cluster):
    cluster = new_cluster(groups=1, replicas=1)
    cluster.options["mnode"] = ["--reclaim-delay=2"]
    cluster.settings.remove("--copies=3")
    cluster.settings.append(f"--storage={bucket.url}/volume")
    cluster.start()
    file = HandedOver(cluster)
    stores = raw.cluster_map(cluster).stores
    assert [file.put(FAKE, store) for store in stores] == [errno.EEXIST] * 3
    assert file.fs.read_bytes("/file") == TRUE
    assert file.discard() == 0
    eventually(lambda: any(store["blobs"] == 0 for store in cluster.status()["stores"]))
    assert [file.put(FAKE, store) for store in stores] == [errno.EEXIST] * 3
    file.check_unreadable()


def test_through_a_copy_that_the_file_does_not_list(new_cluster):
    cluster = new_cluster(groups=1, replicas=1, copies=1)
    cluster.start()
    file = HandedOver(cluster)
    for store in raw.cluster_map(cluster).stores:
        assert file.put(FAKE, store) == 0
        if store.id in file.blob.stores:
            (holder,) = (one for one in cluster.running("store") if one.address == store.address)

    def is_up(store):
        return store.state == store.UP

    with cluster.paused(holder):
        eventually(lambda: not all(map(is_up, raw.cluster_map(cluster).stores)))
        with pytest.raises(OSError):
            cluster.connect(timeout=3).read_bytes("/file")
    assert file.fs.read_bytes("/file") == TRUE
