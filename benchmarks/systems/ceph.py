"""CephFS on loopback: one monitor, one OSD on a sparse BlueStore file and one MDS.

There is no manager: the file system serves without one, and it would use CPU when idle.
"""

import contextlib
import json
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import ClassVar

from benchmarks.systems.base import Command, Peer, Process, free_port, is_listening, run

_CONFIG = """\
[global]
fsid = {fsid}
mon_host = v2:127.0.0.1:{port}
public_addr = 127.0.0.1
cluster_addr = 127.0.0.1
run_dir = {state}
crash_dir = {state}/crash
keyring = /dev/null
# No system in the benchmark authenticates or encrypts.
auth_cluster_required = none
auth_service_required = none
auth_client_required = none
ms_mon_client_mode = crc
# One copy, as in the other systems.
osd_pool_default_size = 1
mon_allow_pool_size_one = true
# The autoscaler needs a manager.
osd_pool_default_pg_autoscale_mode = off
# Errors go to each process's own log, and nothing to /var/log.
log_file =
mon_cluster_log_to_file = false
# Even the debug log that is kept only in memory costs CPU on each request.
{debug_off}

[mon]
mon_data = {state}/mon
# Relative, because a socket's path holds only 107 bytes.
admin_socket = state/mon.asok
# The disk is shared, so the share of it that is free says little.
mon_data_avail_crit = 1

[osd]
osd_data = {state}/osd
admin_socket = state/osd.asok
bluestore_block_create = true
bluestore_block_size = 30G
# The default, and a quarter of the 16 GiB that all systems share.
osd_memory_target = 4G

[mds]
mds_data = {state}/mds
admin_socket = state/mds.asok
# The default, which holds about a million inodes.
mds_cache_memory_limit = 4G

[client]
# Short-lived clients need no socket.
admin_socket =
# The default of 16,384 inodes is fewer than a data set of small files has.
client_cache_size = {cached_inodes}
# The defaults, 200 MiB and 1,000 objects, would evict small files and stall large writes.
client_oc_size = 1G
client_oc_max_dirty = 512M
client_oc_max_objects = 100000
"""

_CACHED_INODES = 1_000_000
_DEBUG_SUBSYSTEMS = """
    asok auth bdev bluefs bluestore client crush filer finisher heartbeatmap journaler mds
    mds_balancer mds_locker mds_log mon monc ms objclass objectcacher objecter optracker osd
    paxos perfcounter rocksdb throttle tp
"""


class Ceph(Peer):
    clients: ClassVar[tuple[str, ...]] = ("libcephfs", "ceph-fuse")
    durability = (
        "mkdir, create and rename return once the MDS has applied them in memory; it flushes its "
        "journal within about five seconds. fsync returns once the OSD has committed the file's "
        "data and the journal entries for its metadata to disk."
    )

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._config = self._state / "ceph.conf"

    def version(self) -> str:
        return run("ceph-mds", "--version").split()[2]

    def drop_caches(self) -> None:
        # The MDS goes first, because it writes its journal back through the OSD's cache.
        self._ceph("tell", "mds.a", "cache", "drop")
        self._ceph("tell", "osd.0", "cache", "drop")

    def limit_client_cache(self, inodes: int | None) -> None:
        """For the clients that start from now on. None leaves room for a whole data set."""
        setting = f"client_cache_size = {_CACHED_INODES if inodes is None else inodes}"
        self._config.write_text(re.sub("client_cache_size = .*", setting, self._config.read_text()))

    def requests(self) -> int:
        """What the MDS has handled. Messages about capabilities are not requests."""
        counters = json.loads(self._ceph("tell", "mds.a", "perf", "dump"))
        return int(counters["mds_server"]["handle_client_request"])

    def _start_servers(self) -> None:
        self._start_monitor()
        self._start_osd()
        self._start_mds()

    def _start_monitor(self) -> None:
        fsid, port = str(uuid.uuid4()), free_port()
        debug_off = "\n".join(f"debug_{name} = 0/0" for name in _DEBUG_SUBSYSTEMS.split())
        self._config.write_text(
            _CONFIG.format(
                fsid=fsid,
                port=port,
                state=self._state,
                debug_off=debug_off,
                cached_inodes=_CACHED_INODES,
            )
        )
        monmap, address = self._state / "monmap", f"[v2:127.0.0.1:{port}]"
        run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", address, monmap)
        run(*self._daemon("mon", "a"), "--mkfs", "--monmap", monmap, "--admin-socket=")
        self._serve("mon", *self._daemon("mon", "a"))
        self._wait_until(lambda: is_listening(port), "the monitor listened")

    def _start_osd(self) -> None:
        osd_uuid = str(uuid.uuid4())
        (self._state / "osd").mkdir()
        self._ceph("osd", "new", osd_uuid)
        run(*self._daemon("osd", "0"), "--mkfs", "--osd-uuid", osd_uuid, "--admin-socket=")
        self._serve("osd", *self._daemon("osd", "0"))
        # A scrub would read the disk while another system is measured.
        self._ceph("osd", "set", "noscrub")
        self._ceph("osd", "set", "nodeep-scrub")
        self._wait_until(self._osd_is_up, "the OSD was up")

    def _start_mds(self) -> None:
        (self._state / "mds").mkdir()
        self._ceph("osd", "pool", "create", "metadata", "32")
        self._ceph("osd", "pool", "create", "data", "64")
        self._ceph("fs", "new", "bench", "metadata", "data")
        self._serve("mds", *self._daemon("mds", "a"))
        self._wait_until(lambda: "up:active" in self._ceph("mds", "stat"), "the MDS was active")

    def _osd_is_up(self) -> bool:
        return bool(json.loads(self._ceph("osd", "stat", "--format=json"))["num_up_osds"])

    def _daemon(self, kind: str, name: str) -> Command:
        return [f"ceph-{kind}", "--conf", self._config, "--id", name, "-d"]

    def _ceph(self, *arguments: str) -> str:
        return run("ceph", "--conf", self._config, *arguments)

    def _mount_command(self) -> Command:
        return ["ceph-fuse", "--conf", self._config, "--id", "admin", "-f"]

    def _has_settled(self, client: Process) -> bool:
        # This thread tries a remount, and aborts the client if the mount goes meanwhile.
        return "tester" not in client.read_threads("comm")

    @contextlib.contextmanager
    def _target(self, name: str) -> Iterator[str]:
        if name == "libcephfs":
            yield f"ceph:{self._config}"
        else:
            with super()._target(name) as target:
                yield target
