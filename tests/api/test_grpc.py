"""A stock gRPC client, with nothing but the .proto files."""

import errno
import functools
import subprocess
import sys

import grpc
import pytest

from tests.support import raw
from tests.support.raw import ROOT


@pytest.fixture
def call(server):
    return functools.partial(raw.call, server.token("--admin"))


@pytest.fixture
def mnodes(server, call):
    (result,) = call(server.address, {"get_map": {}}, service="Coordinator")
    return [group.primary for group in result.map.groups]


def test_any_mnode_answers_and_forwards_what_is_not_its_own(server, fs, call, mnodes):
    fs.write_bytes("/file", b"hello")
    for mnode in mnodes:
        found, missing = call(
            mnode,
            {"path": b"/file", "credentials": ROOT, "open": {"read": True}},
            {"path": b"/nothing", "credentials": ROOT, "stat": {}},
        )
        assert (found.error, found.inode.content.head) == (0, b"hello")
        assert missing.error == errno.ENOENT
    assert server.counter("forwarded") == 2 * 3


def test_a_repeated_request_applies_once_even_across_a_crash(server, fs, call):
    def send(op, service):
        address = server.report("status")["mnodes"][0]["primary"]
        op = op | {"credentials": ROOT}
        (result,) = call(address if service == "MNode" else server.address, op, service=service)
        return result.error

    mkdir = {"path": b"/d", "mkdir": {}, "id": {"client": 7, "sequence": 1}}
    rename = {"path": b"/d", "rename": {"new_path": b"/e"}, "id": {"client": 7, "sequence": 2}}
    for _ in range(2):
        assert send(mkdir, "MNode") == 0
        assert send(rename, "Coordinator") == 0
        server.restart()
    assert fs.listdir("/") == ["e"]


def test_one_message_to_the_shared_address_reaches_every_group(server, fs, call):
    fs.write_many((f"/{number}", b"") for number in range(100))
    (result,) = call(server.address, {"get_map": {}}, service="Coordinator")
    (shared,) = {group.shared for group in result.map.groups}
    *stats, unknown = call(shared, *({"stats": {}, "group": group} for group in range(5)))
    inodes = [mnode["inodes"] for mnode in server.report("status")["mnodes"]]
    assert [result.stats.inodes for result in stats] == inodes
    assert unknown.error == errno.EINVAL
    (misdirected,) = call(result.map.groups[0].primary, {"stats": {}, "group": 1})
    assert misdirected.error == errno.ESTALE


def test_a_recalled_request_never_runs(fs, call, mnodes):
    request = {"client": 7, "sequence": 1}
    for mnode in mnodes:
        assert call(mnode, {"id": request, "recall": {}})[0].error == errno.ECANCELED
    late = {"path": b"/d", "credentials": ROOT, "mkdir": {}, "id": request}
    assert call(mnodes[0], late)[0].error == errno.ECANCELED
    assert fs.listdir("/") == []


def test_one_bad_operation_leaves_its_neighbours_whole(server, fs, call, mnodes):
    def write(**content):
        return {"path": b"/bad", "credentials": ROOT, "write_file": {"content": content}}

    blob = {"id_high": 1, "size": 5, "stores": [0]}
    results = call(
        mnodes[0],
        {"path": b"/first", "credentials": ROOT, "mkdir": {}},
        {},
        {"path": b"/anonymous", "mkdir": {}},
        {"path": b"/nul\0", "credentials": ROOT, "mkdir": {}},
        write(head=b"wrong checksum"),
        write(extents=[{"length": 6, "blob": blob}]),
        write(extents=[{"length": 5, "blob": blob | {"stores": [9]}}]),
        {"path": b"/last", "credentials": ROOT, "mkdir": {}},
    )
    names = [errno.errorcode.get(result.error) for result in results]
    assert names == [None, "ENOSYS", "EINVAL", "EINVAL", "EBADMSG", "EINVAL", "EINVAL", None]
    assert fs.listdir("/") == ["first", "last"]
    server.check()


def test_a_write_that_names_the_files_own_blob_is_refused(fs, call, mnodes):
    fs.write_bytes("/f", bytes(9000))
    op = {"path": b"/f", "credentials": ROOT}
    (opened,) = call(mnodes[0], op | {"open": {"read": True}})
    (again,) = call(mnodes[0], op | {"write_file": {"content": opened.inode.content}})
    assert again.error == errno.EALREADY


@pytest.mark.parametrize(
    ("ops", "header", "message"),
    [
        (1, {"protocol": 2}, "upgrade the server"),
        (1, {"volume": 1}, "another server"),
        (1, {"group": 3}, "another server"),
        (1, {"service": "Coordinator"}, "offers only"),
        (4097, {}, "4096 operations"),
    ],
)
def test_a_request_that_is_not_for_this_server_is_refused(call, mnodes, ops, header, message):
    with pytest.raises(grpc.RpcError, match=message):
        call(mnodes[0], *[{"stats": {}}] * ops, **header)


@pytest.mark.parametrize("first", ["kestrelfs", "others"])
def test_the_module_loads_beside_torch_grpcio_and_protobuf(server, first):
    imports = ["import kestrelfs", "import torch, grpc, google.protobuf.descriptor_pb2"]
    lines = imports if first == "kestrelfs" else imports[::-1]
    code = "\n".join([*lines, f"print(kestrelfs.connect({server.address!r}).listdir('/'))"])
    assert subprocess.check_output([sys.executable, "-c", code]) == b"[]\n"


def test_the_module_needs_neither_torch_nor_the_grpc_runtime():
    code = "import kestrelfs; print(open('/proc/self/maps').read())"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "kestrelfs/_native." in loaded
    assert "libgrpc" not in loaded
    assert "libtorch" not in loaded
