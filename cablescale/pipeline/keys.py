"""Stored work is named by a hash of all that it depends on, so that a change of any of that makes it anew."""

import hashlib

import numpy as np

_KEY_DIGITS = 24


def digest(*parts: object) -> str:
    """A key for whatever depends on these values. Any but bytes and arrays count by their `repr`."""
    hashed = hashlib.sha256()
    for part in parts:
        data = _as_bytes(part)
        hashed.update(len(data).to_bytes(8, "little") + data)
    return hashed.hexdigest()[:_KEY_DIGITS]


def _as_bytes(part: object) -> bytes:
    if isinstance(part, bytes):
        return part
    if isinstance(part, np.ndarray):
        return part.tobytes()
    return repr(part).encode()
