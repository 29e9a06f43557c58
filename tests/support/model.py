"""Random operations, each run on KestrelFS and on a local folder.

The folder has the same absolute path on both sides, so absolute symlinks mean the same thing.
"""

import contextlib
import errno
import os
import pathlib
import random
import stat
import struct

NAMES = ["a", "b", "c", "d", "walked", "pinned", "\udcff\u00e9"]
MODES = [0o777, 0o777, 0o777, 0o755, 0o2775, 0o666, 0o711, 0o700, 0o555, 0o070, 0o333, 0]
SIZES = [0, 1, 100, 4095, 4096, 4097, 32768, 40_000, 100_000]
OPEN_FLAGS = [os.O_CREAT, os.O_EXCL, os.O_TRUNC, os.O_APPEND, os.O_NOFOLLOW, os.O_DIRECTORY]
XATTRS = ["user.a", "user.b", "trusted.a"]
ACLS = ["system.posix_acl_access", "system.posix_acl_default"]
USERS = [(0, 0, []), (1000, 1000, []), (1000, 1002, [2000]), (1001, 2000, [])]


class LocalFile:
    """`kestrelfs.RawFile` on a descriptor."""

    def __init__(self, descriptor):
        self.descriptor = descriptor

    def __getattr__(self, name):
        call = {"seek": "lseek", "truncate": "ftruncate", "stat": "fstat"}.get(name, name)
        return lambda *arguments: getattr(os, call)(self.descriptor, *arguments)


class Local:
    """`kestrelfs.FileSystem` on the machine's own file system."""

    def __getattr__(self, name):
        return getattr(os, name)

    def link(self, source, destination):
        os.link(source, destination, follow_symlinks=False)

    def read_bytes(self, path):
        with open(path, "rb") as file:
            return file.read()

    def write_bytes(self, path, data):
        with open(path, "wb") as file:
            return file.write(data)

    def os_open(self, path, flags, mode):
        return LocalFile(os.open(path, flags, mode))


class Mounted:
    """The same on a mount. Its path is as long as the local one, so symlinks have equal sizes."""

    def __init__(self, local, mounted):
        assert len(local) == len(mounted)
        self._roots = (local, mounted)

    def __getattr__(self, name):
        def move(value, roots):
            return value.replace(*roots) if isinstance(value, str) else value

        def call(*arguments, **options):
            moved = [move(argument, self._roots) for argument in arguments]
            return move(getattr(Local(), name)(*moved, **options), self._roots[::-1])

        return call


def pack_acl(owner, group, others, users=(), groups=(), mask=None):
    """`users` and `groups` are pairs of an id and permissions."""
    entries = [(1, owner, -1), *((2, bits, uid) for uid, bits in users), (4, group, -1)]
    entries += [*((8, bits, gid) for gid, bits in groups), *[(16, mask, -1)] * (mask is not None)]
    return b"\2\0\0\0" + b"".join(struct.pack("<HHi", *e) for e in [*entries, (32, others, -1)])


def describe(info):
    size = None if stat.S_ISDIR(info.st_mode) else info.st_size
    return oct(info.st_mode), info.st_uid, info.st_gid, info.st_nlink, size, info.st_rdev


@contextlib.contextmanager
def acting_as(user):
    """Both sides follow the process's effective ids. Without root there is only one user."""
    if os.geteuid() != 0:
        yield
        return
    uid, gid, groups = user
    own_gid, own_groups = os.getegid(), os.getgroups()
    try:  # A test's timeout may strike during these too.
        os.setgroups(groups)
        os.setegid(gid)
        os.seteuid(uid)
        yield
    finally:
        os.seteuid(0)
        os.setegid(own_gid)
        os.setgroups(own_groups)


def outcome(call):
    try:
        return "ok", call()
    except OSError as error:
        return "error", errno.errorcode[error.errno]


class Model:
    xattrs = XATTRS
    odd_names = (".", "..", "", "x" * 255, "x" * 256)

    def __init__(self, fs, root, seed):
        self.sides = (Local(), fs)
        self.root = root
        self.random = random.Random(seed)
        self.seed = seed
        self.user = USERS[0]
        self.handles = []  # The flags, the local file and ours.
        self.history = []
        self.seen = set()  # Operations with their errors, or with None.
        for side in self.sides:
            side.makedirs(root, exist_ok=True)
            side.chmod(root, 0o777)

    def may_differ(self, name, arguments, local, ours):
        """Moving a file onto its own ancestor, with a trailing slash, has two faults.

        Which of them Linux reports depends on its version.
        """
        if (name, local, ours) != ("rename", ("error", "ENOTEMPTY"), ("error", "ENOTDIR")):
            return False
        source, target = (path.rstrip("/") for path in arguments)
        parent = pathlib.PurePath(os.path.realpath(os.path.dirname(source)))
        return (
            (source, target) != arguments
            and not stat.S_ISDIR(os.lstat(source).st_mode)
            and parent.is_relative_to(os.path.realpath(target))
        )

    def step(self):
        self.user = self.random.choice(USERS)
        actions = {
            self.mkdir: 5, self.write_bytes: 4, self.symlink: 2, self.rename: 6, self.remove: 2,
            self.rmdir: 3, self.look: 8, self.chmod: 2, self.chown: 1, self.utime: 1,
            self.truncate: 1, self.open: 4, self.use_handle: 14, self.link: 2, self.mknod: 0.5,
            self.xattr: 2, self.acl: 2,
        }  # fmt: skip
        self.random.choices(list(actions), list(actions.values()))[0]()

    def compare(self, name, arguments, calls):
        self.history.append((self.user, name, *(repr(argument)[:90] for argument in arguments)))
        with acting_as(self.user):
            local, ours = (outcome(call) for call in calls)
        recent = "\n".join(map(str, self.history[-25:]))
        assert ours == local or self.may_differ(name, arguments, local, ours), (
            f"seed {self.seed}, step {len(self.history)}: {ours} for {local}, after:\n{recent}"
        )
        self.seen.add((name, local[1] if local[0] == "error" else None))
        return local[0] == "ok"

    def both(self, name, *arguments, view=lambda result: result, **options):
        calls = [
            lambda side=side: view(getattr(side, name)(*arguments, **options))
            for side in self.sides
        ]
        return self.compare(name, arguments, calls)

    def component(self):
        return self.random.choice(self.odd_names if self.random.random() < 0.08 else NAMES)

    def path(self):
        """Mostly an existing path or a child of one. It never leads out of the root."""
        while True:
            path = self.root
            while self.random.random() < 0.7 and os.access(path, os.R_OK) and os.path.isdir(path):
                path += "/" + self.random.choice(sorted(os.listdir(path)) or NAMES)
            while path == self.root or self.random.random() < 0.35:
                path += "/" + self.component()
            path += "/" * (self.random.random() < 0.06)
            prefixes = [path[:end] for end in range(len(self.root), len(path)) if path[end] == "/"]
            if all(self.inside(prefix) for prefix in [*prefixes, path]) and (
                path.rstrip("/") != self.root
            ):
                return path

    def inside(self, path):
        return pathlib.PurePath(os.path.realpath(path)).is_relative_to(self.root)

    def data(self):
        return self.random.randbytes(self.random.choice(SIZES))

    def mkdir(self):
        self.both("mkdir", self.path(), self.random.choice(MODES))

    def write_bytes(self):
        # Open readers keep the old bytes of a replaced file, where Linux shows them the new.
        path = self.path()
        inode = outcome(lambda: os.stat(path).st_ino)[1]
        if all(local.stat().st_ino != inode for _, local, _ in self.handles):
            self.both("write_bytes", path, self.data())

    def symlink(self):
        relative = "/".join(self.component() for _ in range(self.random.randint(1, 2)))
        target = self.path() if self.random.random() < 0.4 else relative.lstrip("/")
        self.both("symlink", target, self.path())

    def link(self):
        # KestrelFS always has fs.protected_hardlinks, which makes no difference to root.
        with open("/proc/sys/fs/protected_hardlinks") as setting:
            if setting.read() == "0\n":
                self.user = USERS[0]
        self.both("link", self.path(), self.path())

    def mknod(self):
        # Opening a FIFO would block, and a socket fails alike on both sides.
        self.both("mknod", self.path(), stat.S_IFSOCK | self.random.choice(MODES) & 0o777)

    def xattr(self):
        path, name = self.path(), self.random.choice(self.xattrs)
        follow = {"follow_symlinks": self.random.random() < 0.8}
        value, flags = (
            self.random.randbytes(self.random.randrange(9)),
            self.random.choice([0, 0, 1, 2]),
        )
        call = self.random.choice(["setxattr", "setxattr", "getxattr", "removexattr", "listxattr"])
        arguments = {"setxattr": [name, value, flags], "listxattr": []}.get(call, [name])
        view = sorted if call == "listxattr" else lambda result: result
        self.both(call, path, *arguments, view=view, **follow)
        if call == "setxattr":  # A later call would seldom come by the same file.
            self.both(self.random.choice(["getxattr", "removexattr"]), path, name, **follow)

    def acl(self):
        def bits():
            return self.random.choice([7, 7, 7, 5, 6, 1, 0])

        path, name = self.path(), self.random.choice(ACLS)
        named = {"users": [(1001, bits())], "groups": [(2000, bits())], "mask": bits()}
        acl = pack_acl(bits(), bits(), bits(), **(named if self.random.random() < 0.8 else {}))
        self.both("setxattr", path, name, acl)
        self.both("getxattr", self.path(), name)

    def rename(self):
        self.both("rename", self.path(), self.path())

    def remove(self):
        self.both("remove", self.path())

    def rmdir(self):
        self.both("rmdir", self.path())

    def look(self):
        views = {"stat": describe, "lstat": describe, "listdir": sorted}
        name = self.random.choice([*views, "read_bytes", "readlink"])
        self.both(name, self.path(), view=views.get(name, lambda result: result))

    def chmod(self):
        self.both("chmod", self.path(), self.random.choice(MODES))

    def chown(self):
        ids = self.random.choice([(1000, -1), (1001, 1000), (-1, 2000), (-1, 1000)])
        self.both("chown", self.path(), *ids, follow_symlinks=self.random.random() < 0.7)

    def utime(self):
        path = self.path()
        times = (self.random.randrange(10**18), self.random.randrange(10**18))
        if self.random.random() < 0.3:
            self.both("utime", path)
        elif self.both("utime", path, ns=times):
            self.both("stat", path, view=lambda info: info.st_mtime_ns)

    def truncate(self):
        self.both("truncate", self.path(), self.random.choice(SIZES))

    def open(self):
        flags = self.random.choice([os.O_RDONLY, os.O_WRONLY, os.O_RDWR, os.O_RDWR])
        flags |= sum(flag for flag in OPEN_FLAGS if self.random.random() < 0.2)
        flags |= os.O_CREAT * (self.random.random() < 0.4)
        if flags & os.O_CREAT:
            flags &= ~os.O_DIRECTORY  # What the two do together depends on the kernel's version.
        files = []
        mode = self.random.choice(MODES) & 0o777
        if self.both("os_open", self.path(), flags, mode, view=files.append):
            self.handles.append((flags, *files))
        if len(self.handles) > 6:
            self.close(self.random.choice(self.handles))

    def close(self, handle):
        self.handles.remove(handle)
        self.compare("close", [handle[0]], [file.close for file in handle[1:]])

    def use_handle(self):
        if not self.handles:
            return
        flags, local, ours = self.random.choice(self.handles)
        if stat.S_ISDIR(local.stat().st_mode):
            self.compare("read", [flags], [lambda: local.read(1), lambda: ours.read(1)])
            self.close((flags, local, ours))
            return
        offset, size = self.random.choice(SIZES), self.random.choice(SIZES)
        choices = [("seek", offset, os.SEEK_SET), ("seek", -size, os.SEEK_END), ("fsync",)]
        if flags & os.O_ACCMODE != os.O_WRONLY:
            choices += [("read", size), ("pread", size, offset), ("pread", 10**6, 0)]
        # Linux clears setgid at the write, as the writer, and KestrelFS as the opener.
        if flags & os.O_ACCMODE != os.O_RDONLY and not local.stat().st_mode & stat.S_ISGID:
            choices += [("write", self.data()), ("pwrite", self.data(), offset)] * 2
            choices += [("truncate", size)]
        name, *arguments = self.random.choice([*choices, ("stat",)])
        view = {"stat": describe, "truncate": lambda _: None}.get(name, lambda result: result)
        calls = [lambda file=file: view(getattr(file, name)(*arguments)) for file in (local, ours)]
        self.compare(f"file.{name}", [flags, *arguments], calls)

    def finish(self):
        """Compares the whole trees, and opens them up so that they can be removed."""
        self.user = USERS[0]
        while self.handles:
            self.close(self.handles[0])
        pending = [self.root]
        while pending:
            path = pending.pop()
            self.both("lstat", path, view=describe)
            if os.path.islink(path):
                self.both("readlink", path)
                continue
            self.both("chmod", path, 0o700)
            if os.path.isdir(path):
                self.both("listdir", path, view=sorted)
                pending += [f"{path}/{name}" for name in os.listdir(path)]
            else:
                self.both("read_bytes", path)
