import os
import signal
import subprocess
import sys
import time

import pytest

from tests.support.harness import BINARY

PROGRAM = """
import os, pathlib, signal, sys, threading, kestrelfs

tasks = pathlib.Path(f"/proc/{sys.argv[2]}/task")
fs = kestrelfs.connect(sys.argv[1], timeout=600)
fs.makedirs("/d")
fs.write_bytes("/f", bytes(1 << 20))
reader, writer = fs.open("/f", "rb"), fs.open("/w", "wb", buffering=0)

def atomic():
    with fs.open_atomic("/f") as file:
        stop()
        file.write(bytes(100 << 20))

def stop():
    os.kill(int(sys.argv[2]), signal.SIGSTOP)
    while any(") T " not in task.read_text() for task in tasks.glob("*/stat")):
        pass
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()

for call in [
    lambda: fs.read_many(["/f"] * 10_000),
    lambda: fs.stat("/f"),
    lambda: fs.write_bytes("/f", b"new" * 9999),
    lambda: fs.list_files("/d"),
    lambda: fs.rmtree("/gone"),
    lambda: fs.export_tree("/d", sys.argv[3]),
    lambda: kestrelfs.connect(sys.argv[1], timeout=600),
    lambda: reader.read(),
    lambda: [writer.write(bytes(1 << 20)) for _ in range(100)],
    atomic,
]:
    try:
        if call is not atomic:
            stop()
        call()
        sys.exit(f"line {call.__code__.co_firstlineno} was not interrupted")
    except KeyboardInterrupt:
        os.kill(int(sys.argv[2]), signal.SIGCONT)
    assert fs.read_bytes("/f") == bytes(1 << 20)
assert reader.read() == bytes(1 << 20)
assert fs.listdir("/") == ["d", "f", "w"]

# A handler that saves a checkpoint may use the very file that is being synced.
saved = []
signal.signal(signal.SIGINT, lambda *_: saved.append(fs.stat("/log").st_size))
with fs.open("/log", "wb") as log:
    log.write(b"line")
    stop()
    threading.Timer(0.8, os.kill, (int(sys.argv[2]), signal.SIGCONT)).start()
    fs.fsync(log)
assert saved == [4]
"""

TRAINING = """
import sys, kestrelfs
from kestrelfs.torch import FileDataset
from torch.utils.data import DataLoader

with kestrelfs.local(sys.argv[1], timeout=600) as fs:
    fs.write_many((f"/{number}", b"x") for number in range(100))
    loader = DataLoader(FileDataset(fs, "/"), num_workers=2, persistent_workers=True)
    list(loader)
    print("running", flush=True)
    while True:
        list(loader)
"""


def test_ctrl_c_interrupts_each_blocked_call_and_the_client_goes_on(server, tmp_path):
    arguments = [server.address, str(server.process.pid), tmp_path / "out.tar"]
    subprocess.run([sys.executable, "-c", PROGRAM, *arguments], check=True, timeout=100)
    assert [path.name for path in tmp_path.iterdir()] == ["volume-0"]


def test_ctrl_c_in_training_leaves_no_process_even_if_the_cluster_hangs(tmp_path):
    command = [sys.executable, "-c", TRAINING, tmp_path / "volume"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        assert process.stdout.readline() == "running\n"
        with open(f"/proc/{process.pid}/task/{process.pid}/children") as file:
            children = sorted(map(int, file.read().split()))
        (server,) = (child for child in children if os.getsid(child) == child)
        os.kill(server, signal.SIGSTOP)
        time.sleep(0.3)
        os.killpg(process.pid, signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
    assert len(children) == 3
    for child in children:
        with pytest.raises(ProcessLookupError):
            os.kill(child, 0)


TRANSFER = """
import sys, kestrelfs
getattr(kestrelfs.connect(sys.argv[1]), sys.argv[2])(*sys.argv[3:])
"""


def bytes_moved(process):
    with open(f"/proc/{process.pid}/io") as file:
        return sum(int(line.split()[1]) for line in file if line.startswith(("rchar", "wchar")))


SMALL, LARGE = 200_000, 40 << 20


@pytest.mark.parametrize(
    ("kind", "size", "outage"),
    [
        ("import", SMALL, signal.SIGSTOP),
        ("import", LARGE, signal.SIGSTOP),
        ("import", SMALL, signal.SIGKILL),
        ("import_tree", SMALL, signal.SIGSTOP),
        ("export", SMALL, signal.SIGKILL),
        ("export_tree", LARGE, signal.SIGSTOP),
        ("cp in", SMALL, signal.SIGSTOP),
        ("cp out", LARGE, signal.SIGSTOP),
    ],
)
def test_ctrl_c_ends_a_transfer_at_once_without_a_server(server, tmp_path, kind, size, outage):
    source, out = tmp_path / "source", tmp_path / "out"
    source.mkdir()
    out.mkdir()
    for number in range((200 << 20) // size):
        with open(source / str(number), "wb") as file:
            file.truncate(size)
    inward = kind in ("import", "import_tree", "cp in")
    if not inward:
        server.run("import", source, "/d")
    arguments = {
        "cp in": ["cp", "-r", f"local:{source}", "/d"],
        "cp out": ["cp", "-r", "/d", f"local:{out}"],
    }.get(kind, [kind, source, "/d"] if inward else [kind, "/d", out])
    program = [sys.executable, "-c", TRANSFER] if kind.endswith("_tree") else [BINARY, "--addr"]
    with subprocess.Popen(
        [*program, server.address, *arguments], stderr=subprocess.PIPE
    ) as process:
        while bytes_moved(process) < 20 << 20:
            assert process.poll() is None
        server.process.send_signal(outage)
        settled = -1
        while settled != (settled := bytes_moved(process) >> 20):  # Until it can get no further.
            time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        process.communicate(timeout=1)
    assert process.returncode == -signal.SIGINT
    assert list(out.rglob(".kestrelfs-*")) == []
