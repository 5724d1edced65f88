"""Arrays as the bytes of an .npz file, for what can be made again if the file is lost. The zip adds a checksum."""

import io
import zipfile
import zlib
from typing import Any

import numpy as np

_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def pack_arrays(**arrays: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def unpack_arrays(data: bytes | None, *names: str) -> dict[str, np.ndarray] | None:
    """None if the file is absent, or damaged as after a power cut."""
    if not data:
        return None
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as file:
            return {name: file[name] for name in names}
    except _DAMAGE:
        return None
