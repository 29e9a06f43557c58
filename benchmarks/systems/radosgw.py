"""Ceph's S3 gateway on loopback, over one monitor and one OSD. The fault run uses it too."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from benchmarks.systems.base import free_port, is_listening, run
from benchmarks.systems.ceph import Ceph
from benchmarks.systems.gateway import ACCESS_KEY, SECRET_KEY, aws_environment
from benchmarks.systems.rclone import rclone

_CONFIG = """\

[client.admin]
rgw_data = {state}/rgw
# Nagle's algorithm would hold back the body of a small reply for 40 ms.
rgw_frontends = beast endpoint=127.0.0.1:{port} tcp_nodelay=1
# The default logs every request.
debug_rgw = 0/0
# No work in the background while another system is measured.
rgw_enable_gc_threads = false
rgw_enable_lc_threads = false
rgw_dynamic_resharding = false
rgw_run_sync_thread = false
"""
# Those that it would otherwise make one by one, at its start or in the first requests.
_POOLS = [".rgw.root"] + [
    f"default.rgw.{name}"
    for name in ("log", "control", "meta", "buckets.index", "buckets.data", "buckets.non-ec")
]


class Radosgw(Ceph):
    """Once started, it serves the empty bucket `bucket` at `endpoint`."""

    clients = ("s3",)
    durability = "A put returns once the OSD has committed the object to disk."
    bucket = "bench"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.endpoint = ""

    def version(self) -> str:
        return run("radosgw", "--version").split()[2]

    def environment(self) -> dict[str, str]:
        return aws_environment(self.endpoint)

    def drop_caches(self) -> None:
        self._ceph("tell", "osd.0", "cache", "drop")

    def _start_servers(self) -> None:
        self._start_monitor()
        self._start_osd()
        for pool in _POOLS:
            self._ceph("osd", "pool", "create", pool, "32" if pool.endswith("data") else "8")
        port = free_port()
        self.endpoint = f"http://127.0.0.1:{port}"
        (self._state / "rgw").mkdir()
        with self._config.open("a") as config:
            config.write(_CONFIG.format(state=self._state, port=port))
        client: list[str | Path] = ["--conf", self._config, "--no-mon-config", "-n", "client.admin"]
        user = ["--uid=bench", "--display-name=bench"]
        keys = [f"--access-key={ACCESS_KEY}", f"--secret-key={SECRET_KEY}"]
        run("radosgw-admin", *client, "user", "create", *user, *keys)
        self._serve("rgw", "radosgw", *client, "-d")
        self._wait_until(lambda: is_listening(port), "radosgw listened")
        rclone(self.endpoint, "mkdir", f"s3:{self.bucket}")

    @contextlib.contextmanager
    def _target(self, name: str) -> Iterator[str]:
        yield f"s3://{self.bucket}"
