"""The `kestrelfs` command: it becomes the binary in the package, without importing that."""

import importlib.util
import os
import signal
import sys


def main() -> None:
    package = importlib.util.find_spec("kestrelfs")
    assert package is not None and package.origin is not None
    binary = os.path.join(os.path.dirname(package.origin), "_bin", "kestrelfs")
    # Python ignores these, and an exec would pass that on.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    os.execv(binary, ["kestrelfs", *sys.argv[1:]])
