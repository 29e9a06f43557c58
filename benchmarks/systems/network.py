"""The benchmark's own network namespace, and a delay in it."""

import contextlib
import ctypes
import os
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.systems.base import BUILT, run

# For servers that refuse 127.0.0.0/8. It is reserved for documentation.
OTHER_ADDRESS = "192.0.2.1"
_CLONE_NEWNET = 0x40000000
_DEVICE = "delay"


def enter_private_network() -> None:
    """Moves this thread, and all that it starts, to a network that no packet can leave."""
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), f"unshare: {os.strerror(ctypes.get_errno())}")
    _ip("link set lo up", f"address add {OTHER_ADDRESS}/32 dev lo")
    # Packets that are sent try table 1 before the local addresses. Only a delay fills it.
    _ip("rule add pref 2 table local", "rule add pref 1 iif lo table 1", "rule delete pref 0")


@contextlib.contextmanager
def delayed(
    round_trip_ms: float, addresses: Sequence[str] = ("127.0.0.1", OTHER_ADDRESS)
) -> Iterator[None]:
    """Holds up all traffic to the addresses, on old connections too."""
    command: list[str | Path] = [BUILT / "delay_line", _DEVICE, str(round(round_trip_ms * 500))]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as line:
        try:
            assert line.stdout is not None
            if not line.stdout.readline():
                raise RuntimeError("the delay line did not start")
            for scope, name, value in [
                (_DEVICE, "route_localnet", 1),
                (_DEVICE, "accept_local", 1),
                (_DEVICE, "rp_filter", 0),
                ("all", "rp_filter", 0),
            ]:
                Path(f"/proc/sys/net/ipv4/conf/{scope}/{name}").write_text(str(value))
            _ip(f"link set {_DEVICE} up mtu 65535 txqueuelen 10000")
            for address in addresses:
                _ip(f"route add {address} dev {_DEVICE} src {address} table 1")
            yield
        finally:
            line.terminate()  # The device and its routes go with it.


def _ip(*commands: str) -> None:
    for command in commands:
        run("ip", *command.split())
