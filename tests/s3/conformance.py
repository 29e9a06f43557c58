"""Runs the C++ conformance suite of object stores against a server."""

import os
import subprocess

from tests.support.harness import BUILT


def check_conformance(url, only="*"):
    command = [BUILT / "common/s3/s3_test", f"--gtest_filter=Conformance.{only}"]
    environment = os.environ | {"KESTRELFS_TEST_STORE": url}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert " 0 tests" not in done.stdout
