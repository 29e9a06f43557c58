"""A `kestrelfs gateway` process. The tests use it too."""

import os
import subprocess
from pathlib import Path

from benchmarks.systems.local import BINARY

ACCESS_KEY, SECRET_KEY = "first-key", "first/secret+key"


def aws_environment(url: str) -> dict[str, str]:
    """Settings that keep an AWS client on one endpoint, whatever the account's own are."""
    return {
        "AWS_ENDPOINT_URL": url,
        "AWS_ENDPOINT_URL_S3": url,
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "*",
        "no_proxy": "*",
    }


class Gateway:
    def __init__(self, address: str, *options: str | Path) -> None:
        keys = {"KESTRELFS_S3_ACCESS_KEY": ACCESS_KEY, "KESTRELFS_S3_SECRET_KEY": SECRET_KEY}
        command = [BINARY, "gateway", "--addr", address, "--listen=127.0.0.1:0", *options]
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=os.environ | keys
        )
        assert self.process.stdout is not None
        with self.process.stdout as output:
            line = output.readline()
        if not line.startswith("ready http"):
            self.stop()
            raise RuntimeError("kestrelfs gateway did not start")
        self.url = line.split()[1]

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
