"""File systems that keep their data in one bucket of a MinIO."""

from pathlib import Path

from benchmarks.systems.base import Command, Peer, run
from benchmarks.systems.gateway import ACCESS_KEY, SECRET_KEY
from benchmarks.systems.juicefs import JuiceFS
from benchmarks.systems.local import BINARY
from benchmarks.systems.minio import MinIO


class _ClientOnly(Peer):
    """It has no server of its own."""

    clients = ("mount",)

    def __init__(self, folder: Path, store: MinIO) -> None:
        super().__init__(folder)
        self._store = store

    def _start_servers(self) -> None:
        pass

    def _is_started(self) -> bool:
        return self._state.exists()


class WritableArchive(_ClientOnly):
    durability = "Changes are committed to the bucket once a second, and by fsync."

    def version(self) -> str:
        return run(BINARY, "--version").strip()

    def _mount_command(self) -> Command:
        settings = [f"{name}={value}" for name, value in self._store.environment().items()]
        url = f"s3://{self._store.bucket}/archive"
        return ["env", *settings, BINARY, "mount", "--foreground", "-o", "rw", url]


class S3fs(_ClientOnly):
    durability = "Each change is in the bucket when its call returns, and a file's data at close."

    def version(self) -> str:
        return run("s3fs", "--version").split()[6]

    def _mount_command(self) -> Command:
        keys = [f"AWSACCESSKEYID={ACCESS_KEY}", f"AWSSECRETACCESSKEY={SECRET_KEY}", "no_proxy=*"]
        # Faster than its defaults: it remembers absent names, and sends more parts at once.
        options = f"url={self._store.endpoint},use_path_request_style,enable_noobj_cache"
        options += f",parallel_count=8,tmpdir={self._state}"
        return ["env", *keys, "s3fs", "-f", "-o", options, self._store.bucket]


class JuiceFSOnBucket(JuiceFS):
    clients = ("mount",)

    def __init__(self, folder: Path, store: MinIO) -> None:
        keys = [f"--access-key={ACCESS_KEY}", f"--secret-key={SECRET_KEY}"]
        super().__init__(
            folder, "--storage=minio", f"--bucket={store.endpoint}/{store.bucket}", *keys
        )
