import errno
import random

import fsspec
import numpy as np
import pytest
import torch

SIZES = (0, 1, 4096, 4097, 32768, 131073, 5_000_000)


@pytest.fixture
def files(fs):
    contents = {f"/{size}": random.Random(size).randbytes(size) for size in SIZES}
    fs.write_many(contents)
    with fs.open("/sparse", "wb") as file:
        file.seek(70_000)
        file.write(b"x" * 9000)
    return contents | {"/sparse": bytes(70_000) + b"x" * 9000}


def some_ranges(files, count):
    chance = random.Random(count)
    paths = chance.choices(list(files), k=count)
    return [
        (path, chance.randrange(len(files[path]) + 9), chance.randrange(1 << chance.randrange(19)))
        for path in paths
    ]


def test_ranges_agree_with_slices(fs, files):
    ranges = [*some_ranges(files, 600), ("/1", 1 << 70, 1 << 70), ("/5000000", 0, 1 << 63)]
    expected = [files[path][offset : offset + length] for path, offset, length in ranges]
    assert fs.read_ranges(ranges) == expected
    packed = b"".join(expected)
    out = bytearray(b"?" * (len(packed) + 3))
    assert fs.read_ranges(ranges, out=out) == list(map(len, expected))
    assert out == packed + b"???"


@pytest.mark.parametrize("out", [torch.zeros(2, 8, dtype=torch.bfloat16), np.zeros((2, 4), "f4")])
def test_into_a_tensor_or_an_array(fs, files, out):
    assert fs.read_ranges([("/4097", 4090, 99), ("/131073", 5, 25)], out=out) == [7, 25]
    found = out.view(torch.uint8).numpy() if torch.is_tensor(out) else out
    assert found.tobytes() == files["/4097"][4090:] + files["/131073"][5:30]


def test_a_range_that_fails_takes_no_room(fs, files, server):
    (segment,) = server.segments()
    segment.write_bytes(segment.read_bytes().replace(files["/32768"][:16], bytes(16)))
    ranges = [("/1", 0, 1), ("/gone", 0, 1), ("/32768", 0, 9), ("/", 0, 1), ("/4096", 0, 2)]
    out = bytearray(12)
    counts = fs.read_ranges(ranges, out=out, return_exceptions=True)
    assert [getattr(c, "errno", c) for c in counts] == [1, errno.ENOENT, errno.EIO, errno.EISDIR, 2]
    assert out[:3] == files["/1"] + files["/4096"][:2]
    with pytest.raises(FileNotFoundError, match="/gone"):
        fs.read_ranges(ranges)


@pytest.mark.parametrize(
    ("ranges", "out", "error"),
    [
        ([("/1", -1, 1)], None, ValueError),
        ([("/1", 0, -(1 << 70))], None, ValueError),
        ([("/1", 0.0, 1)], None, TypeError),
        ([("/1", 0)], None, TypeError),
        (("/12", 0, 1), None, TypeError),
        ([("/4096", 0, 9)], bytearray(8), ValueError),
        ([("/1", 0, 1)], b"x", BufferError),
        ([("/1", 0, 1)], torch.zeros(4, 4).t(), ValueError),
        ([("/1", 0, 1)], torch.zeros(4, device="meta"), ValueError),
    ],
)
def test_bad_arguments(fs, files, ranges, out, error):
    with pytest.raises(error):
        fs.read_ranges(ranges, out=out)


def test_more_files_than_a_window(fs):
    fs.write_many((f"/{number}", b"%05d" % number) for number in range(4200))
    found = fs.read_ranges((f"/{number % 4200}", 1, 9) for number in range(9000))
    assert found == [b"%04d" % (number % 4200) for number in range(9000)]


def test_fsspec_opens_each_file_once(server, files):
    remote = fsspec.filesystem("kestrelfs", address=server.address, skip_instance_cache=True)
    bounds = [(None, None), (5, 9), (-7, None), (None, -3), (9, 5), (-(10**9), 10**9)]
    wanted = [(path, start, end) for path in files for start, end in bounds]
    found = remote.cat_ranges(*map(list, zip(*wanted, strict=True)))
    assert found == [files[path][start:end] for path, start, end in wanted]
    assert remote.client.stats()["files_read"] == len(files)
    assert [type(e) for e in remote.cat_ranges(["/x", "/y"], [0, -1], 2)] == [FileNotFoundError] * 2
    with pytest.raises(FileNotFoundError):
        remote.cat_ranges(["/x"], 0, 1, on_error="raise")
