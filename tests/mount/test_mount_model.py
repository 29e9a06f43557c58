"""Seeded random runs through a real mount."""

import mmap
import os
import random

import pytest

from tests.support.model import Model, Mounted


@pytest.mark.parametrize("options", ["defaults", "attr_timeout=0,entry_timeout=0"])
def test_the_mount_agrees_with_a_local_folder(server, mount, open_folder, effort, options):
    server.run("exception", "add", "walked")
    disk = f"{open_folder}/disk"
    mounted = Mounted(disk, str(mount("-o", options).path))
    for number in range(3 * effort):
        seed = f"mount-{options}-{number}"
        model = Model(mounted, f"{disk}/{seed}", seed)
        for _ in range(1500):
            model.step()
        model.finish()
    server.check()


def test_reads_writes_truncations_and_mappings_agree_with_a_bytearray(fs, mount, effort):
    generator = random.Random(5)
    first, second = (mount().path / "f" for _ in range(2))
    expected = bytearray()
    fd = os.open(first, os.O_RDWR | os.O_CREAT)

    def overwrite(offset, data):
        expected.extend(bytes(max(0, offset - len(expected))))
        expected[offset : offset + len(data)] = data

    for step in range(2000 * effort):
        offset = generator.randrange(generator.choice([5000, 300_000, 3_000_000]))
        size = generator.randint(1, generator.choice([10, 5000, 300_000]))
        action = generator.choice(
            ["write", "write", "read", "read", "map", "peek", "truncate", "append", "sync", "move"]
        )
        if action == "write":
            data = generator.randbytes(size)
            assert os.pwrite(fd, data, offset) == size
            overwrite(offset, data)
        elif action == "append":
            data = generator.randbytes(size)
            if hasattr(os, "RWF_APPEND"):
                os.pwritev(fd, [data], 0, os.RWF_APPEND)
            else:  # In conda's Python.
                os.pwrite(fd, data, len(expected))
            expected += data
        elif action == "read":
            assert os.pread(fd, size, offset) == expected[offset : offset + size], step
        elif action == "truncate":
            os.ftruncate(fd, offset)
            overwrite(offset, b"")
            del expected[offset:]
        elif action == "sync":
            os.fsync(fd)
            assert fs.read_bytes("/f") == expected, step
        elif action == "move":
            os.fsync(fd)
            os.close(fd)
            first, second = second, first
            fd = os.open(first, os.O_RDWR)
        elif expected:
            offset %= len(expected)
            with mmap.mmap(fd, 0) as mapping:
                assert mapping[offset : offset + size] == expected[offset : offset + size], step
                if action == "map":
                    data = generator.randbytes(min(size, len(expected) - offset))
                    mapping[offset : offset + len(data)] = data
                    overwrite(offset, data)
        assert os.lseek(fd, 0, os.SEEK_END) == len(expected), step
    os.close(fd)
