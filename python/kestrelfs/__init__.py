"""KestrelFS, a distributed file system for deep-learning pipelines.

`connect` reaches a running cluster and `local` starts one. `Archive` reads an archive, and
`WritableArchive` also writes to one.
The datasets are in `kestrelfs.torch`.
"""

from kestrelfs._archive import Archive
from kestrelfs._c_library import get_include, get_library_dir
from kestrelfs._calls.snapshots import Difference, Snapshot
from kestrelfs._file import RawFile
from kestrelfs._filesystem import FileSystem, connect
from kestrelfs._listing import DirEntry
from kestrelfs._local import LocalFileSystem, local
from kestrelfs._native import VERSION
from kestrelfs._writable_archive import WritableArchive

__all__ = [
    "Archive",
    "Difference",
    "DirEntry",
    "FileSystem",
    "LocalFileSystem",
    "RawFile",
    "Snapshot",
    "WritableArchive",
    "connect",
    "get_include",
    "get_library_dir",
    "local",
]
__version__ = VERSION
