"""MinIO on one drive, at an address of its own so that it alone can be delayed."""

import os
import socket
from pathlib import Path

from benchmarks.systems.base import REPOSITORY, Process, free_port, wait_until
from benchmarks.systems.gateway import ACCESS_KEY, SECRET_KEY, aws_environment
from benchmarks.systems.network import OTHER_ADDRESS
from benchmarks.systems.rclone import rclone

_PROGRAM = REPOSITORY / ".build/minio/bin/minio"


class MinIO:
    """While entered, it serves the bucket `bucket` at `endpoint`."""

    bucket = "bench"

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._port = free_port()
        self.endpoint = f"http://{OTHER_ADDRESS}:{self._port}"

    def __enter__(self) -> "MinIO":
        self._folder.mkdir()
        settings = [f"MINIO_ROOT_USER={ACCESS_KEY}", f"MINIO_ROOT_PASSWORD={SECRET_KEY}"]
        settings += ["MINIO_UPDATE=off", "MINIO_BROWSER=off", "MINIO_SCANNER_SPEED=slowest"]
        options = [f"--address={OTHER_ADDRESS}:{self._port}", f"--certs-dir={self._folder}/certs"]
        command = ["env", *settings, str(_PROGRAM), "server", *options, f"{self._folder}/drive"]
        self._process = Process(command, self._folder / "log")
        try:
            wait_until(self._listens, "MinIO listened", [self._process])
            rclone(self.endpoint, "mkdir", f"s3:{self.bucket}")
        except BaseException:
            self._process.stop()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._process.stop()

    def _listens(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((OTHER_ADDRESS, self._port)) == 0

    def environment(self) -> dict[str, str]:
        return aws_environment(self.endpoint)

    def repeat(self, key: str, directory: str, names: list[str]) -> None:
        """Gives a small object more names, on the drive: a million puts would take an hour."""
        top = self._folder / "drive" / self.bucket
        first = top / directory / names[0] / "xl.meta"
        first.parent.mkdir(parents=True)
        first.write_bytes((top / key / "xl.meta").read_bytes())
        for name in names[1:]:
            os.mkdir(f"{top}/{directory}/{name}")
            os.link(first, f"{top}/{directory}/{name}/xl.meta")
