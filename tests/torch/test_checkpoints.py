import json
import os
import subprocess
import sys

import numpy as np
import pytest
import safetensors.torch
import torch
import torch.distributed.checkpoint as dcp

from kestrelfs.torch import load_safetensors, save_safetensors
from tests.support.harness import eventually, snapshot

TENSORS = {
    "flag": torch.tensor([True, False, True]),
    "half": torch.arange(6, dtype=torch.bfloat16).reshape(2, 3).T,
    "scalar": torch.tensor(2.5, dtype=torch.float64),
    "empty": torch.zeros(0, 4),
    "large": torch.nn.Parameter(torch.arange(5_000_000.0)),
}


def test_torch_and_numpy_save_atomically(fs):
    with fs.open_atomic("/model.pt") as file:
        torch.save(TENSORS, file)
        assert fs.listdir("/") == []
    with fs.open("/model.pt", "rb") as file:
        torch.testing.assert_close(torch.load(file), TENSORS)
    with fs.open_atomic("/arrays.npz") as file:
        np.savez(file, a=np.arange(5))
    with fs.open("/arrays.npz", "rb") as file:
        assert np.load(file)["a"].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(("size", "sent"), [(3, 0), (30 << 20, 6)])
def test_a_block_that_raises_leaves_the_old_file_and_nothing_else(server, fs, size, sent):
    def blobs():
        return server.report("status")["stores"][0]["blobs"]

    fs.write_bytes("/f", b"old")
    with pytest.raises(KeyboardInterrupt), fs.open_atomic("/f") as file:
        file.write(bytes(size))
        file.close()
        eventually(lambda: blobs() == sent)  # One that is slow to arrive may outrun its deletion.
        raise KeyboardInterrupt
    assert snapshot(fs) == {"/f": b"old"}
    eventually(lambda: blobs() == 0)


def test_an_atomic_file_keeps_the_mode_and_fails_early(fs):
    fs.write_bytes("/f", b"old")
    fs.chmod("/f", 0o600)
    with fs.open_atomic("/f", "w", encoding="utf-8") as file:
        print("caf\u00e9", file=file)
    assert (fs.read_bytes("/f"), fs.stat("/f").st_mode & 0o777) == ("caf\u00e9\n".encode(), 0o600)
    for path, error in [("/gone/f", FileNotFoundError), ("/", IsADirectoryError)]:
        with pytest.raises(error, match=path), fs.open_atomic(path):
            pytest.fail("the block ran")


def test_a_forked_child_cannot_harm_an_atomic_file(fs):
    data = os.urandom(20 << 20)
    with fs.open_atomic("/f") as file:
        file.write(data)
        if (child := os.fork()) == 0:
            try:
                file.write(b"x")
            except OSError:
                file.discard()
                os._exit(0)
            os._exit(1)
        assert os.waitpid(child, 0)[1] == 0
    assert fs.read_bytes("/f") == data


def test_safetensors_agree_with_the_package(fs):
    save_safetensors(fs, TENSORS, "/ours", {"step": "7"})
    torch.testing.assert_close(safetensors.torch.load(fs.read_bytes("/ours")), TENSORS)
    theirs = safetensors.torch.save({name: t.detach().contiguous() for name, t in TENSORS.items()})
    fs.write_bytes("/theirs", theirs)
    torch.testing.assert_close(load_safetensors(fs, "/theirs"), TENSORS)
    assert list(load_safetensors(fs, "/ours", keys=["scalar"])) == ["scalar"]
    for bad in (theirs[:-1], theirs[:20], b"", b"\2" + bytes(7) + b"[]"):
        fs.write_bytes("/bad", bad)
        with pytest.raises(ValueError, match="'/bad' is not"):
            load_safetensors(fs, "/bad")


def bytes_of(tensors):
    return {name: (t.dtype, t.shape, t.view(torch.uint8).tolist()) for name, t in tensors.items()}


def test_safetensors_of_every_type_agree_with_the_package(fs, tmp_path):
    types = (
        "bool uint8 int8 uint16 int16 uint32 int32 uint64 int64 float16 bfloat16 float32 float64 "
        "complex64 float8_e4m3fn float8_e4m3fnuz float8_e5m2 float8_e5m2fnuz float8_e8m0fnu "
        "float4_e2m1fn_x2"
    )
    raw = torch.randint(2, (3, 16), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
    tensors = {name: raw.clone().view(getattr(torch, name)) for name in types.split()}
    fs.write_bytes("/theirs", safetensors.torch.save(tensors))
    assert bytes_of(load_safetensors(fs, "/theirs")) == bytes_of(tensors)
    save_safetensors(fs, tensors | {"turned": tensors["float4_e2m1fn_x2"].T}, "/ours")
    tensors["turned"] = raw.T.contiguous().view(torch.float4_e2m1fn_x2)
    (tmp_path / "ours").write_bytes(fs.read_bytes("/ours"))
    assert bytes_of(safetensors.torch.load_file(tmp_path / "ours")) == bytes_of(tensors)
    with pytest.raises(ValueError, match="cannot hold 'pair'"):
        save_safetensors(fs, {"pair": tensors["turned"][0, 0]}, "/ours")


def write_beside_a_byte(fs, dtype, shape, size):
    header = {
        "byte": {"dtype": "U8", "shape": [1], "data_offsets": [0, 1]},
        "odd": {"dtype": dtype, "shape": shape, "data_offsets": [1, 1 + size]},
    }
    text = json.dumps(header).encode()
    fs.write_bytes("/f", len(text).to_bytes(8, "little") + text + b"\7" + bytes(size))


@pytest.mark.parametrize(
    ("dtype", "shape"), [("F6_E2M3", [4]), ("F6_E3M2", [4]), ("F4", [2, 3]), ("F3_NEW", [8])]
)
def test_a_tensor_that_torch_cannot_hold_matters_only_if_asked_for(fs, dtype, shape):
    write_beside_a_byte(fs, dtype, shape, 3)
    assert load_safetensors(fs, "/f", keys=["byte"])["byte"].tolist() == [7]
    for keys in (None, ["odd"]):
        with pytest.raises(ValueError, match=f"cannot load 'odd' from '/f': .*{dtype}"):
            load_safetensors(fs, "/f", keys=keys)
    with pytest.raises(KeyError, match="'/f' has no tensor 'absent'"):
        load_safetensors(fs, "/f", keys=["absent"])


@pytest.mark.parametrize(
    ("dtype", "shape"), [("F4", [3]), ("F4", [7]), ("U8", [-1, -3]), ("U8", [1.5, 2]), (8, [3])]
)
def test_a_safetensors_header_that_is_wrong(fs, dtype, shape):
    write_beside_a_byte(fs, dtype, shape, 3)
    with pytest.raises(ValueError, match="'/f' is not a safetensors file: 'odd'"):
        load_safetensors(fs, "/f")


@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore:Detected an existing")
@pytest.mark.parametrize(
    ("name", "other"), [("lr=[0.1]", "lr=0"), ("why?", "whys"), ("*#1", "a#1")]
)
def test_a_distributed_checkpoint_into_a_name_like_a_pattern(fs, name, other):
    for value, folder in enumerate([other, name, name]):
        dcp.save({"w": torch.full([2], value)}, checkpoint_id=fs.url(folder))
    for value, folder in [(0, other), (2, name)]:
        state = {"w": torch.full([2], -1)}
        dcp.load(state, checkpoint_id=fs.url(folder))
        assert state["w"].tolist() == [value] * 2
        assert fs.listdir(folder) == [".metadata", "__0_0.distcp"]


STREAMING = """
import resource, sys, torch, kestrelfs
from kestrelfs.torch import load_safetensors, save_safetensors

def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10

fs = kestrelfs.connect(sys.argv[1], timeout=120)
weights = torch.arange(1 << 29, dtype=torch.int32)
base = peak()
with fs.open_atomic("/large.pt") as file:
    torch.save({"weights": weights}, file)
save_safetensors(fs, {"weights": weights[: 1 << 26]}, "/part")
del weights
assert load_safetensors(fs, "/part")["weights"][-1] == (1 << 26) - 1
with fs.open("/large.pt", "rb") as file:
    weights = torch.load(file)["weights"]
assert weights[:: 1 << 20].tolist() == list(range(0, 1 << 29, 1 << 20))
print(peak() - base)
"""


def test_a_2_gib_checkpoint_streams_in_bounded_memory(server):
    assert int(subprocess.check_output([sys.executable, "-c", STREAMING, server.address])) < 96
    for segment in server.segments():
        segment.unlink()  # pytest keeps its folders.
