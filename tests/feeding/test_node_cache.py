import errno
import fcntl
import os
import pickle
import random
import signal
import subprocess
import sys

import pytest
from torch.utils.data import DataLoader

from kestrelfs.torch import FileDataset
from tests.support.harness import eventually

FILES = {f"/d/{number}": random.Random(number).randbytes(50_000) for number in range(200)}
TOTAL = sum(map(len, FILES.values()))


@pytest.fixture
def cache(fs, tmp_path):
    fs.mkdir("/d")
    fs.write_many(FILES)
    return tmp_path / "cache"


def hits_of_an_epoch(fs):
    before = fs.stats()["cache_hit_bytes"]
    assert fs.read_many(FILES) == list(FILES.values())
    return fs.stats()["cache_hit_bytes"] - before


def test_workers_fill_it_for_later_processes(server, cache, monkeypatch):
    fs = server.connect(cache_dir=cache, cache_size="1G")
    loader = DataLoader(FileDataset(fs, "/d", len), 8, True, num_workers=2)
    assert [sum(int(batch.sum()) for batch in loader) for _ in range(2)] == [TOTAL] * 2
    assert fs.stats()["bytes_read"] == 0
    everyone = fs.stats(workers=True)
    assert (everyone["files_read"], everyone["bytes_read"]) == (400, 2 * TOTAL)
    assert everyone["cache_hit_bytes"] == everyone["cache_miss_bytes"] == TOTAL
    assert everyone["wait_seconds"] > 0
    assert hits_of_an_epoch(pickle.loads(pickle.dumps(fs))) == TOTAL
    server.restart()
    monkeypatch.setenv("KESTRELFS_CACHE_DIR", str(cache))
    assert hits_of_an_epoch(server.connect()) == TOTAL


def test_it_is_never_stale_and_keeps_permissions(server, fs, cache):
    cached = server.connect(cache_dir=cache)
    hits_of_an_epoch(cached)
    fs.write_bytes("/d/0", b"new" * 9000)
    with fs.open("/d/1", "r+b") as file:
        file.seek(20_000)
        file.write(b"changed")
    fs.truncate("/d/2", 6000)
    fs.unlink("/d/3")
    fs.chmod("/d/4", 0o600)
    paths = ["/d/0", "/d/1", "/d/2"]
    assert cached.read_many(paths) == fs.read_many(paths)
    user = server.connect(cache_dir=cache, token=server.token("--uid=7", "--gid=7"))
    refused = user.read_many(["/d/3", "/d/4"], return_exceptions=True)
    assert [error.errno for error in refused] == [errno.ENOENT, errno.EACCES]
    assert [path for path in cache.rglob("*") if path.stat().st_mode & 0o077] == []


def test_warm_fills_it_for_the_mount(server, cache, mount):
    assert server.report("warm", "/d", "--cache-dir", cache) == {"files": 200, "bytes": TOTAL}
    for segment in server.segments():
        segment.write_bytes(b"")
    point = mount("-o", f"cache_dir={cache},cache_size=100M").path
    assert {path: (point / path[1:]).read_bytes() for path in FILES} == FILES


def test_warm_says_when_it_does_not_fit(server, cache):
    done = server.run("warm", "/d", "--cache-dir", cache, "--cache-size=2M")
    assert "see --cache-size" in done.stderr
    assert sum(path.stat().st_size for path in cache.rglob("*")) <= 2 << 20


def test_killed_readers_leave_it_sound(server, cache):
    program = f"""
import itertools, kestrelfs, random
fs = kestrelfs.connect({server.address!r}, cache_dir={str(cache)!r}, cache_size="6M")
for _ in itertools.count():
    fs.read_many(random.sample({list(FILES)}, 5))
"""
    fs = server.connect(cache_dir=cache, cache_size="6M")
    for step in range(1, 5):
        with subprocess.Popen([sys.executable, "-c", program]) as reader:
            (data,) = cache.glob("*/data")
            eventually(lambda data=data, step=step: data.stat().st_size > step << 20)
            reader.send_signal(signal.SIGKILL)
        assert hits_of_an_epoch(fs) > 0


def test_a_killed_parent_leaves_no_lock_with_its_children(server, cache):
    program = f"""
import kestrelfs, os, sys
fs = kestrelfs.connect({server.address!r}, cache_dir={str(cache)!r}, cache_size="1M")
fs.read_bytes("/d/0")
if os.fork() == 0:
    print(flush=True)
    os._exit(len(sys.stdin.read()))
while True:
    fs.read_many({list(FILES)})
"""
    with subprocess.Popen([sys.executable, "-c", program], stdin=-1, stdout=-1) as parent:
        parent.stdout.readline()
        (index,) = cache.glob("*/index")

        def is_locked():
            with index.open("r+b") as file:
                try:
                    fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    return True
            return False

        try:
            while True:
                if is_locked():
                    parent.send_signal(signal.SIGSTOP)
                    os.waitpid(parent.pid, os.WUNTRACED)
                    if is_locked():
                        break
                    parent.send_signal(signal.SIGCONT)
                assert parent.poll() is None
        finally:
            parent.kill()
        parent.wait()
        assert not is_locked()


def test_a_full_disk_is_a_miss(server, cache):
    cache.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-osize=8M", "small", cache], check=True)
    try:
        with pytest.raises(OSError, match="No space"):
            (cache / "other").write_bytes(bytes(9 << 20))
        fs = server.connect(cache_dir=cache, cache_size="1G")
        assert [hits_of_an_epoch(fs) for _ in range(2)] == [0, 0]
        (cache / "other").unlink()
        hits_of_an_epoch(fs)
        assert 0 < hits_of_an_epoch(fs) < TOTAL
    finally:
        subprocess.run(["umount", "--lazy", cache], check=True)


def test_bad_settings_name_their_cause(server, cache, monkeypatch):
    for size in ("lots", "5X", "-1G", "", 1000):
        with pytest.raises(ValueError, match="cache size"):
            server.connect(cache_dir=cache, cache_size=size)
    with pytest.raises(OSError, match="needs a cache folder"):
        server.connect(cache_size="1G")
    with pytest.raises(NotADirectoryError, match="as a cache"):
        server.connect(cache_dir="/dev/null/cache")
    (cache / f"uid-{os.geteuid()}").mkdir(0o755, parents=True)
    with pytest.raises(PermissionError, match="closed to others"):
        server.connect(cache_dir=cache)
    monkeypatch.setenv("KESTRELFS_CACHE_SIZE", "big")
    with pytest.raises(OSError, match="'big'"):
        server.connect(cache_dir=cache)
