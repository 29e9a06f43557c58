"""Trees on either side, described so that they can be compared."""

import hashlib
import os
import random
import stat
import subprocess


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


def make_everything(fs, mnt):
    """Puts one of each kind of inode and attribute under /all."""
    fs.makedirs("/all/sub/empty")
    fs.write_many(
        {"/all/tiny": b"tiny", "/all/nothing": b"", b"/all/\xff name": bytes(range(256)) * 300}
    )
    with fs.open("/all/sub/sparse", "wb") as file:
        file.write(b"head")
        file.seek(5_000_000)
        file.write(b"tail" * 3000)
    fs.link("/all/tiny", "/all/sub/link")
    fs.symlink("sub/link", "/all/symlink")
    fs.setxattr("/all/tiny", "user.label", b"cat")
    fs.chown("/all/nothing", 7, 8)
    fs.chmod("/all/sub", 0o2750)
    fs.utime("/all/nothing", ns=(1, 2))
    os.mkfifo(mnt / "all/fifo")
    subprocess.run(["setfacl", "-m", "u:7:rx,d:u:8:r", mnt / "all/sub"], check=True)


def describe(fs, top):
    """All that can be seen of a tree in a cluster."""
    found = {}
    for directory, subdirectories, files in fs.walk(top):
        for path in (f"{directory}/{name}" for name in subdirectories + files):
            info = fs.lstat(path)
            found[path] = [*info, info.st_mtime_ns, info.st_ctime_ns]
            del found[path][stat.ST_DEV]
            if stat.S_ISLNK(info.st_mode):
                found[path].append(fs.readlink(path))
                continue
            found[path].append({name: fs.getxattr(path, name).hex() for name in fs.listxattr(path)})
            if stat.S_ISREG(info.st_mode):
                found[path].append(hashlib.sha256(fs.read_bytes(path)).hexdigest())
    return found


def portable_description(fs, top):
    """What a copy in another volume keeps of `describe`."""
    # Left out: the inode number, the times in whole seconds, and the ctime.
    return {
        path: [about[0], *about[2:6], about[9], *about[11:]]
        for path, about in describe(fs, top).items()
    }
