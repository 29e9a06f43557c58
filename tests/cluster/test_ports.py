"""A server gets the port that it was told, though its other parts take free ones first."""

import os
import subprocess

import pytest

from tests.support.harness import BINARY

# Linux gives a listener an odd port from the lower half of this range while one is left.
FREE_PORTS = "40000 40031"
FIRST_GIVEN = range(40001, 40016, 2)


def first_line(*arguments):
    """What a command prints first, in a network of its own that has few free ports."""
    script = f"""ip link set lo up && echo {FREE_PORTS} > /proc/sys/net/ipv4/ip_local_port_range &&
        exec "$@" --parent {os.getpid()}"""
    command = ["unshare", "--net", "sh", "-c", script, "sh", BINARY, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            return process.stdout.readline().strip()
        finally:
            process.terminate()


@pytest.mark.parametrize("options", [["--mnodes", "8"], ["--metrics", "127.0.0.1:0"]])
def test_serve_keeps_its_port_from_its_own_listeners(tmp_path, options):
    for port in [*FIRST_GIVEN] * 3:
        address = f"127.0.0.1:{port}"
        line = first_line("serve", tmp_path / "volume", "--listen", address, *options)
        assert line == f"ready kestrelfs://{address}"
