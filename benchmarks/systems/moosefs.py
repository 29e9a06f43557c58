"""MooseFS: a master and one chunkserver.

MooseFS refuses a chunkserver on 127.0.0.0/8, so the servers and clients run in a network namespace
whose loopback device has another address too. They stay in the caller's mount namespace, so any
process can use the mounts. The namespace has no name, and ends with its last process.
"""

import os
from pathlib import Path

from benchmarks.systems.base import Command, Peer, run

# Reserved for documentation, and reachable only inside the namespace, where every port is free.
_ADDRESS = "192.0.2.1"
_CLIENT_PORT = 9421

_SET_UP_NETWORK = f'ip link set lo up && ip address add {_ADDRESS}/32 dev lo && exec "$@"'

_COMMON_CONFIG = """\
# The user mfs may be unable to reach the benchmark's folder.
WORKING_USER = root
WORKING_GROUP = root
"""

_MASTER_CONFIG = """\
DATA_PATH = {state}/master
EXPORTS_FILENAME = {state}/exports.cfg
TOPOLOGY_FILENAME = /dev/null
# Reads do not write metadata, as with noatime.
ATIME_MODE = 4
# The hourly dump of all metadata would run in the middle of a measurement.
METADATA_SAVE_FREQ = 24
"""

_CHUNKSERVER_CONFIG = """\
DATA_PATH = {state}/chunkserver
HDD_CONF_FILENAME = {state}/disks.cfg
MASTER_HOST = {address}
# Testing chunks in the background would read the disk while another system is measured.
HDD_TEST_SPEED = 0
"""

_MOUNT_OPTIONS = (
    f"mfsmaster={_ADDRESS}",
    # More than the default 256 MiB each, for a large file.
    "mfswritecachesize=1024",
    "mfsreadaheadsize=1024",
    # Sequential reads keep more in flight than the default 1 MiB.
    "mfsreadaheadleng=2097152",
)


class MooseFS(Peer):
    clients = ("moosefs",)
    durability = (
        "mkdir, create and rename return once the master has applied them in memory; it writes "
        "its change log in the background, unsynced. fsync returns once the chunkserver has "
        "written the data to local files, which it does not sync, so neither need be on disk."
    )
    # mfsmount takes two idle seconds to exit, and flushed each file when it was closed.
    _awaits_client_exit = False

    def version(self) -> str:
        return run("mfsmaster", "-v").split()[1]

    def _start_servers(self) -> None:
        self._start_master()
        self._start_chunkserver()
        with self._mounted() as root:
            # One copy, and removing a file frees it, as in the other systems. Files inherit both.
            run(*self._in_namespace(), "mfssetgoal", "1", root)
            run(*self._in_namespace(), "mfssettrashtime", "0", root)
            self._wait_until(lambda: os.statvfs(root).f_bavail > 0, "the chunkserver had space")

    def _start_master(self) -> None:
        config = self._configure("master", _MASTER_CONFIG)
        # What the master takes for an empty file system.
        (self._state / "master/metadata.mfs").write_text("MFSM NEW")
        (self._state / "exports.cfg").write_text(f"{_ADDRESS} / rw,alldirs,admin,maproot=0:0\n")
        isolate = ("unshare", "--net", "sh", "-c", _SET_UP_NETWORK, "sh")
        master = self._serve("master", *isolate, "mfsmaster", "-f", "-c", config)
        self._wait_until(lambda: _master_listens(master.pid), "the master listened")

    def _start_chunkserver(self) -> None:
        config = self._configure("chunkserver", _CHUNKSERVER_CONFIG)
        chunks = self._state / "chunks"
        chunks.mkdir()
        (self._state / "disks.cfg").write_text(f"{chunks}\n")
        self._serve("chunkserver", *self._in_namespace(), "mfschunkserver", "-f", "-c", config)

    def _configure(self, server: str, template: str) -> Path:
        (self._state / server).mkdir()
        config = self._state / f"{server}.cfg"
        config.write_text(_COMMON_CONFIG + template.format(state=self._state, address=_ADDRESS))
        return config

    def _in_namespace(self) -> Command:
        return ["nsenter", "--net", "--target", str(self._servers[0].pid)]

    def _mount_command(self) -> Command:
        return [*self._in_namespace(), "mfsmount", "-f", "-o", ",".join(_MOUNT_OPTIONS)]


def _master_listens(pid: int) -> bool:
    process = Path(f"/proc/{pid}")
    try:
        # Until it has left this namespace, the ports that it sees are those of other programs.
        if (process / "ns/net").samefile("/proc/self/ns/net"):
            return False
        return f":{_CLIENT_PORT:04X} " in (process / "net/tcp").read_text()
    except OSError:
        return False
