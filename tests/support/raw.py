"""Clients that speak the two protocols themselves, with nothing but their descriptions."""

import contextlib
import functools
import socket
import struct
import subprocess

import grpc
from google.protobuf import descriptor_pb2, message_factory

from tests.support.harness import REPOSITORY

ROOT = {"uid": 0, "gid": 0}
GET, PUT, DELETE, PROBE, USAGE, SEAL, HELLO, REVOKE, LIST, SWEEP, REPLACE = range(1, 12)
GET_LINKED, PROBE_LINKED = 16, 19
EXPLAINED = 1 << 31


@functools.cache
def messages():
    command = ["protoc", "--include_imports", "-o/dev/stdout", "proto/rpc.proto"]
    compiled = subprocess.run(command, cwd=REPOSITORY, capture_output=True, check=True).stdout
    return message_factory.GetMessages(descriptor_pb2.FileDescriptorSet.FromString(compiled).file)


def request(*ops, **header):
    tagged = [op | {"tag": tag} for tag, op in enumerate(ops)]
    return messages()["kestrelfs.v1.Request"](ops=tagged, **header)


@contextlib.contextmanager
def stream(address, token, requests, service="MNode"):
    """Gives the replies as they are read."""
    options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
    with grpc.insecure_channel(address, options) as channel:
        method = channel.stream_stream(
            f"/kestrelfs.v1.{service}/Call",
            request_serializer=lambda message: message.SerializeToString(),
            response_deserializer=messages()["kestrelfs.v1.Reply"].FromString,
        )
        metadata = [("authorization", f"Bearer {token}")] if token else []
        replies = method(iter(requests), timeout=120, metadata=metadata)
        yield replies  # The name keeps the call from being collected, which would cancel it.


def call(token, address, *ops, service="MNode", **header):
    """Sends one request, and returns the results in the order of its operations."""
    with stream(address, token, [request(*ops, **header)], service) as replies:
        return sorted((one for reply in replies for one in reply.results), key=lambda r: r.tag)


def cluster_map(server):
    address = server.address.split(",")[0]
    return call(server.token("--admin"), address, {"get_map": {}}, service="Coordinator")[0].map


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


class Store:
    """A connection to a data node: by default, the first."""

    def __init__(self, layout, store=None):
        store = store or layout.stores[0]
        self._place = (store.id, layout.volume)
        host, port = store.address.rsplit(":", 1)
        self.socket = socket.create_connection((host, int(port)), timeout=30)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.socket.close()

    def send(self, verb, count, body):
        self.socket.sendall(b"KFB1" + struct.pack(">IIIQ", verb, count, *self._place) + body)

    def number(self):
        return struct.unpack(">I", self.socket.recv(4, socket.MSG_WAITALL))[0]

    def hello(self, token):
        self.send(HELLO, len(token), token.encode())
        return self.number()

    @staticmethod
    def item(blob, ticket=0):
        return struct.pack(">QQIIQ", blob.id_high, blob.id_low, 0, blob.size, ticket)

    def put(self, blob, data):
        """Stores a blob of one block."""
        checksum = crc32c(struct.pack(">QQQ", blob.id_high, blob.id_low, 0) + data)
        self.send(PUT, 1, self.item(blob) + struct.pack(">I", checksum) + data)
        return self.answer()

    def ask(self, verb, blob, ticket=0):
        """The errno of the frame, or else that of its one item."""
        link = struct.pack(">II", len(blob.link) + 4, len(blob.link)) + blob.link
        self.send(verb, 1, self.item(blob, ticket) + (link if verb >= GET_LINKED else b""))
        return self.answer()

    def answer(self):
        if refusal := self.number():
            return refusal
        error, number = self.number(), self.number()
        if error & EXPLAINED:
            self.socket.recv(number, socket.MSG_WAITALL)
        return error & ~EXPLAINED
