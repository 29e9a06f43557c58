"""A DataLoader forks while other threads are in the middle of calls."""

import concurrent.futures
import os
import random
import signal
import threading
import traceback

import kestrelfs

FILES = {f"/{n}": random.Random(n).randbytes(n * 3000) for n in range(20)}


def in_child(call):
    """Forks, and returns the exit status of a child that runs `call`."""
    pid = os.fork()
    if pid == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(60)
            call()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def test_children_forked_during_reads_all_work(server, fs):
    fs.write_many(FILES)
    shared = fs.open("/19", "rb", buffering=0)
    stop = threading.Event()

    def read():
        assert fs.read_many(FILES) == list(FILES.values())
        assert shared.pread(5000, 40_000) == FILES["/19"][40_000:45_000]
        with fs.open("/7", "rb") as file:
            assert file.read() == FILES["/7"]

    def keep_reading():
        while not stop.is_set():
            read()

    def child(number):
        read()
        fs.write_bytes(f"/child-{number}", FILES["/5"])
        if number % 10 == 0:
            assert in_child(read) == 0
            assert kestrelfs.connect(server.address).exists("/0")
        shared.close()
        fs.close()

    with shared, concurrent.futures.ThreadPoolExecutor(4) as pool:
        readers = [pool.submit(keep_reading) for _ in range(4)]
        try:
            statuses = [in_child(lambda n=number: child(n)) for number in range(100)]
        finally:
            stop.set()
        for reader in readers:
            reader.result()
    assert statuses == [0] * 100
    assert fs.read_many(f"/child-{number}" for number in range(100)) == [FILES["/5"]] * 100


def test_a_child_does_not_repeat_its_parents_writes(fs):
    with fs.open("/log", "ab", buffering=0) as file:
        file.write(b"parent ")

        def child():
            file.write(b"child ")
            file.close()

        assert in_child(child) == 0
    assert fs.read_bytes("/log") == b"child parent "


def test_a_child_reads_the_bytes_that_its_parent_opened(fs):
    fs.write_bytes("/f", FILES["/19"])
    with fs.open("/f", "rb", buffering=0) as file:
        file.read(10)
        fs.write_bytes("/f", FILES["/18"])
        fs.rename("/f", "/g")

        def child():
            assert file.read() == FILES["/19"][10:]

        assert in_child(child) == 0


def test_a_child_leaves_its_parents_local_cluster_running(tmp_path):
    with kestrelfs.local(tmp_path) as fs:
        assert in_child(fs.close) == 0
        assert fs.listdir("/") == []
