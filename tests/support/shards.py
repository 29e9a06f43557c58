"""Tars and zips in memory, and the files of a tree to compare them with."""

import io
import random
import tarfile
import zipfile

from tests.support.harness import snapshot


def noise(size, seed=0):
    return random.Random(f"{size}-{seed}").randbytes(size)


def tar_of(files, compression="", **options):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=f"w:{compression}", **options) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def zip_of(files, deflated=(), zip64=False):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            member = zipfile.ZipInfo(name)
            member.compress_type = zipfile.ZIP_DEFLATED if name in deflated else zipfile.ZIP_STORED
            with archive.open(member, "w", force_zip64=zip64) as file:
                file.write(content)
    return buffer.getvalue()


def under(directory, files):
    return {f"{directory}/{name}": content for name, content in files.items()}


def files_in(fs, top):
    tree = snapshot(fs, top).items()
    return {path[len(top) + 1 :]: content for path, content in tree if content is not None}
