"""The README's main job, with the given modules imported in their order. It prints what it saw."""

import ctypes
import importlib
import io
import json
import os
import pathlib
import subprocess
import sys
import tarfile

for module in sys.argv[1:]:
    importlib.import_module(module)

COMMAND = pathlib.Path(sys.executable).with_name("kestrelfs")


def pack_images():
    from PIL import Image

    with tarfile.open("images.tar.gz", "w:gz") as archive:
        for number in range(16):
            picture = io.BytesIO()
            # Half of them are too large to stay on an MNode.
            Image.new("L", (8 + 16 * number, 64), number).save(picture, "BMP")
            member = tarfile.TarInfo(f"{('cat', 'dog')[number % 2]}/{number}.bmp")
            member.size = picture.tell()
            archive.addfile(member, io.BytesIO(picture.getvalue()))


def first_pixel(image):
    return image.getpixel((0, 0))[0]


def train(fs):
    from torch.utils.data import DataLoader

    from kestrelfs.torch import ImageFolder

    dataset = ImageFolder(fs, "/train", transform=first_pixel)
    loader = DataLoader(dataset, 4, shuffle=True, num_workers=2)
    samples = [pair for batch in loader for pair in zip(*(t.tolist() for t in batch), strict=True)]
    return {"classes": dataset.classes, "samples": sorted(samples)}


def use_the_others():
    import grpc
    import pyarrow.csv
    import torch
    from google.protobuf.descriptor_pb2 import FileDescriptorProto

    with grpc.insecure_channel(os.environ["KESTRELFS_ADDR"].split("//")[1]) as channel:
        grpc.channel_ready_future(channel).result()
    try:
        torch.ones(2) @ torch.ones(3)
    except RuntimeError:  # Each has C++ exceptions of its own.
        rows = pyarrow.csv.read_csv(io.BytesIO(b"a\n1.5\n")).to_pylist()
    return [rows, FileDescriptorProto.FromString(b"\n\x01x").name]


def read_through_a_mount():
    os.mkdir("mnt")
    words = [COMMAND, "mount", "--foreground", "mnt"]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as daemon:
        try:
            daemon.stdout.readline()
            # Tools such as stat ask for the time of birth, which is a request of its own.
            here, birth = -100, 0x800
            ctypes.CDLL(None).statx(here, b"mnt", 0, birth, ctypes.create_string_buffer(256))
            return pathlib.Path("mnt/train/dog/15.bmp").read_bytes()[-1]
        finally:
            daemon.terminate()


def work():
    import kestrelfs

    subprocess.run([COMMAND, "import", "images.tar.gz", "/train"], stdout=sys.stderr, check=True)
    fs = kestrelfs.connect()
    fs.export_tree("/train", "copy.tar.zst")
    fs.import_tree("copy.tar.zst", "/copy")
    try:
        fs.read_bytes("/missing")
    except FileNotFoundError as error:
        failure = error.filename
    return train(fs) | {
        "copied": len(fs.list_files("/copy")),
        "failure": failure,
        "others": use_the_others(),
        "mounted": read_through_a_mount(),
        "glibc": os.confstr("CS_GNU_LIBC_VERSION"),
        "package": kestrelfs.__file__,
    }


if __name__ == "__main__":
    pack_images()
    serve = [COMMAND, "serve", "volume", "--listen", "127.0.0.1:0"]
    with subprocess.Popen(serve, stdout=subprocess.PIPE, text=True) as server:
        try:
            os.environ["KESTRELFS_ADDR"] = server.stdout.readline().split()[1]
            print(json.dumps(work()))
        finally:
            server.terminate()
