"""The values at which a channel saturates."""

from typing import NamedTuple

import numpy as np

CONVERTER_BITS = (32, 24, 16, 14, 12)  # of integers that are often kept in a wider type, or as floats


class Rails(NamedTuple):
    """The ends of one width of integer, in the units that are read."""

    low: float
    high: float
    step: float  # from one integer to the next


def rails_of(dtype: np.dtype, scale: float = 1.0, offset: float = 0.0) -> tuple[Rails, ...]:
    """Widest first, for numbers that are stored as `dtype` and read as stored * scale + offset."""
    widths = [bits for bits in CONVERTER_BITS if bits < 8 * dtype.itemsize or dtype.kind == "f"]
    if dtype.kind in "iu":
        widths.insert(0, 8 * dtype.itemsize)
    rails = []
    for bits in widths:
        least = 0 if dtype.kind == "u" else -(2 ** (bits - 1))
        low, high = sorted(stored * scale + offset for stored in (least, least + 2**bits - 1))
        rails.append(Rails(float(low), float(high), abs(float(scale))))
    return tuple(rails)
