"""Trees on either side, described so that they can be compared."""

import os
import random
import stat


def make_source(top, small_files=50):
    (top / "a/b/empty").mkdir(parents=True)
    for size in (0, 10, 4096, 4097, 200_000, 17 << 20):
        (top / f"a/b/{size}").write_bytes(
            random.Random(size).randbytes(1000) * (size // 1000) + b"x" * (size % 1000)
        )
    for number in range(small_files):
        (top / f"a/{number}").write_text(str(number))
    (top / ("long-" * 40)).mkdir()
    (top / ("long-" * 40) / ("name" * 60)).write_text("long")
    (top / "link").symlink_to("a/b")
    (top / "dangling").symlink_to("/nowhere")
    (top / "a/b/10").chmod(0o444)
    (top / "a/b/4096").chmod(0o777)
    (top / "a/b/empty").chmod(0o555)
    (top / "a").chmod(0o775)
    os.utime(top / "a/b", ns=(0, 1_123_456_789_012_345_678))
    return top


def _describe(side, read, top, times):
    tree = {}
    for directory, directories, files in side.walk(top):
        for name in directories + files:
            path = directory + b"/" + name
            info = side.lstat(path)
            if stat.S_ISLNK(info.st_mode):
                about = [side.readlink(path)]
            else:
                about = [oct(info.st_mode), hash(read(path)) if name in files else None]
            if times == "all" or (times == "files" and stat.S_ISREG(info.st_mode)):
                about.append(info.st_mtime_ns)
            tree[path.removeprefix(top)] = about
    return tree


def _read_local(path):
    with open(path, "rb") as file:
        return file.read()


def local_tree(top, times="all"):
    return _describe(os, _read_local, os.fsencode(top), times)


def cluster_tree(fs, top, times="all"):
    return _describe(fs, fs.read_bytes, os.fsencode(top), times)
