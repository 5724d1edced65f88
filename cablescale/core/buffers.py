"""What the readers of an archive and the compiled filter agree on, so that samples pass between them uncopied."""

import numpy as np

MOST_PIECES = 4  # arrays side by side, in which a segment's samples may come
CACHE_LINE_BYTES = 64


def aligned_bytes(count: int, zeroed: bool = False) -> np.ndarray:
    """A uint8 array that starts on a cache line. A vector that lies across two takes longer to load."""
    spare = (np.zeros if zeroed else np.empty)(count + CACHE_LINE_BYTES, np.uint8)
    skip = -spare.__array_interface__["data"][0] % CACHE_LINE_BYTES
    return spare[skip : skip + count]
