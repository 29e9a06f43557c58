"""MooseFS: a master and one chunkserver, on their usual ports."""

import os
from pathlib import Path

from benchmarks.systems.base import Command, Peer, is_listening, run
from benchmarks.systems.network import OTHER_ADDRESS

_CLIENT_PORT = 9421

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
    f"mfsmaster={OTHER_ADDRESS}",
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
            run("mfssetgoal", "1", root)
            run("mfssettrashtime", "0", root)
            self._wait_until(lambda: os.statvfs(root).f_bavail > 0, "the chunkserver had space")

    def _start_master(self) -> None:
        config = self._configure("master", _MASTER_CONFIG)
        # What the master takes for an empty file system.
        (self._state / "master/metadata.mfs").write_text("MFSM NEW")
        (self._state / "exports.cfg").write_text(
            f"{OTHER_ADDRESS} / rw,alldirs,admin,maproot=0:0\n"
        )
        self._serve("master", "mfsmaster", "-f", "-c", config)
        self._wait_until(lambda: is_listening(_CLIENT_PORT), "the master listened")

    def _start_chunkserver(self) -> None:
        config = self._configure("chunkserver", _CHUNKSERVER_CONFIG)
        chunks = self._state / "chunks"
        chunks.mkdir()
        (self._state / "disks.cfg").write_text(f"{chunks}\n")
        self._serve("chunkserver", "mfschunkserver", "-f", "-c", config)

    def _configure(self, server: str, template: str) -> Path:
        (self._state / server).mkdir()
        config = self._state / f"{server}.cfg"
        config.write_text(
            _COMMON_CONFIG + template.format(state=self._state, address=OTHER_ADDRESS)
        )
        return config

    def _mount_command(self) -> Command:
        return ["mfsmount", "-f", "-o", ",".join(_MOUNT_OPTIONS)]
