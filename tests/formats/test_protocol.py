"""protocol-1.desc is the released proto/rpc.proto, as `protoc --include_imports` compiles it."""

import pathlib
import subprocess
import sys

from google.protobuf import descriptor_pb2

from tests.support.harness import REPOSITORY

RELEASED = descriptor_pb2.FileDescriptorSet.FromString(
    pathlib.Path(__file__).with_name("protocol-1.desc").read_bytes()
)


def facts_of(files):
    """All that decides the bytes on the wire, or a name in generated code."""

    def walk(scope, messages, enums):
        for enum in enums:
            yield from ((scope, enum.name, value.name, value.number) for value in enum.value)
        for message in messages:
            name = f"{scope}.{message.name}"
            yield (name,)
            for field in message.field:
                oneof = field.HasField("oneof_index") and message.oneof_decl[field.oneof_index].name
                yield (
                    name,
                    field.name,
                    field.number,
                    field.type,
                    field.type_name,
                    field.label,
                    oneof,
                )
            yield from walk(name, message.nested_type, message.enum_type)

    facts = set()
    for file in files:
        facts |= set(walk(file.package, file.message_type, file.enum_type))
        facts |= {(file.name, service.SerializeToString()) for service in file.service}
    return facts


def test_all_of_the_released_protocol_stands():
    command = ["protoc", "--include_imports", "-o/dev/stdout", "proto/rpc.proto"]
    compiled = subprocess.check_output(command, cwd=REPOSITORY)
    released = facts_of(RELEASED.file)
    assert len(released) > 400
    assert released - facts_of(descriptor_pb2.FileDescriptorSet.FromString(compiled).file) == set()


def test_each_released_module_still_offers_its_messages(tmp_path):
    protos = [path.relative_to(REPOSITORY) for path in REPOSITORY.glob("proto/*.proto")]
    subprocess.check_call(["protoc", f"--python_out={tmp_path}", *protos], cwd=REPOSITORY)
    imports = [
        f"from proto.{pathlib.Path(file.name).stem}_pb2 import {message.name}"
        for file in RELEASED.file
        for message in file.message_type
    ]
    assert "from proto.rpc_pb2 import OpenOp" in imports
    subprocess.check_call([sys.executable, "-c", "\n".join(imports)], cwd=tmp_path)
