"""SeaweedFS: a master, a volume server and a filer in one process, on their usual ports."""

import os
from pathlib import Path

from benchmarks.systems.base import REPOSITORY, Command, Peer, is_listening, run

_WEED = REPOSITORY / ".build/seaweedfs/bin/weed"
_FILER_GRPC_PORT = 18888

_SERVER_OPTIONS = (
    "-ip=127.0.0.1",
    "-filer",
    "-master.telemetry=false",
    # It is alone, and need not wait for an election.
    "-master.peers=none",
    # As many volumes as the disk has room for.
    "-master.volumeSizeLimitMB=1024",
    "-volume.max=0",
    "-volume.preStopSeconds=0",
    # Relative, because a socket's path holds only 107 bytes.
    "-filer.localSocket=filer.sock",
)


class SeaweedFS(Peer):
    clients = ("seaweedfs",)
    durability = (
        "mkdir and rename return once the filer has put them into LevelDB, unsynced. A new file "
        "gets there when it is closed, and the volume server does not sync its data, so neither "
        "need be on disk."
    )

    def version(self) -> str:
        return run(_WEED, "version").split()[2]

    def _start_servers(self) -> None:
        self._serve("server", _WEED, "server", f"-dir={self._state}", *_SERVER_OPTIONS)
        self._wait_until(lambda: is_listening(_FILER_GRPC_PORT), "the filer listened")
        with self._mounted() as root:
            # The first write makes the volumes.
            with (first := root / "first").open("wb") as file:
                file.write(bytes(1 << 20))
                os.fsync(file.fileno())
            first.unlink()

    def _mount_command(self) -> Command:
        # The mount keeps its copy of the metadata there too, in a folder of its own.
        cache: Path = self.cache or self._state / "mounts"
        capacity = 10240 if self.cache else 0
        options = [f"-cacheDir={cache}", f"-cacheCapacityMB={capacity}", "-localSocket=mount.sock"]
        return [_WEED, "mount", "-filer=127.0.0.1:8888", *options, "-dir"]
