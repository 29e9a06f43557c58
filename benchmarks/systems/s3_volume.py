"""KestrelFS behind its S3 gateway."""

import contextlib
from collections.abc import Iterator

from benchmarks.systems.gateway import Gateway, aws_environment
from benchmarks.systems.local import KestrelFS
from benchmarks.systems.rclone import rclone


class S3Volume(KestrelFS):
    clients = ("s3",)
    _gateway: Gateway | None = None

    def start(self) -> None:
        super().start()
        self._gateway = Gateway(self.address)
        rclone(self._gateway.url, "mkdir", "s3:bench")

    def stop(self) -> None:
        if self._gateway is not None:
            self._gateway.stop()
            self._gateway = None
        super().stop()

    def environment(self) -> dict[str, str]:
        assert self._gateway is not None
        return aws_environment(self._gateway.url)

    @contextlib.contextmanager
    def client(self, name: str) -> Iterator[str]:
        yield "s3://bench"
