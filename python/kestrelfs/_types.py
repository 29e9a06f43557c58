"""Type aliases."""

import os
from typing import TYPE_CHECKING, TypeAlias

Path: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]

if TYPE_CHECKING:
    from typing_extensions import Buffer as BytesLike
else:
    BytesLike = bytes | bytearray | memoryview

__all__ = ["BytesLike", "Path"]
