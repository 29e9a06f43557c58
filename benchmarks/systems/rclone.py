"""rclone, kept to one S3 endpoint."""

import os
import subprocess
from pathlib import Path

from benchmarks.systems.gateway import ACCESS_KEY, SECRET_KEY


def rclone(url: str, *words: str | Path) -> None:
    """The remote "s3:" is the server at `url`."""
    remote = {"TYPE": "s3", "PROVIDER": "Ceph", "ENDPOINT": url}
    remote |= {"ACCESS_KEY_ID": ACCESS_KEY, "SECRET_ACCESS_KEY": SECRET_KEY}
    environment = {f"RCLONE_CONFIG_S3_{name}": value for name, value in remote.items()}
    environment |= {"PATH": os.environ["PATH"], "AWS_EC2_METADATA_DISABLED": "true"}
    subprocess.run(["rclone", "--config", os.devnull, *words], env=environment, check=True)
