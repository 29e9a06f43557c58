"""Where the package keeps the C interface, for building a loader against it."""

import os

_PACKAGE = os.path.dirname(os.path.abspath(__file__))


def get_include() -> str:
    """Returns the folder that holds `kestrelfs/c.h` and `kestrelfs/c_wrapper.h`."""
    return os.path.join(_PACKAGE, "include")


def get_library_dir() -> str:
    """Returns the folder that holds `libkestrelfs-c.so`, `pkgconfig/` and `cmake/kestrelfs/`."""
    return os.path.join(_PACKAGE, "lib")
