"""The energies of a span as the map's codes: `activity.encode`, compiled, since NumPy takes six times as long."""

import numpy as np

from cablescale.detection.activity import DB_PER_CODE, LOWEST, ZERO_DB_CODE
from cablescale.filtering.kernels.lanes import lean

CODES_PER_OCTAVE = 10 * np.log10(2) / DB_PER_CODE
MANTISSA_BITS = 23  # of a float32
EXPONENT_BIAS = 127
# log2(1 + f) = f + f (1 - f) P(f) for f from 0 to 1. This cubic P is good to a thousandth of a code.
P3 = -0.044005
P2 = 0.146314
P1 = -0.26603
P0 = 0.44174


def encode_cells(energy: np.ndarray, rows: slice, channels: slice) -> np.ndarray:
    """(layer, band, row, channel) uint8, of a rectangle of `energy`, which is contiguous float32 with those axes."""
    layers, bands, *sides = energy.shape
    rows_held = range(sides[0])[rows]
    channels_held = range(sides[1])[channels]
    codes = np.empty((layers, bands, len(rows_held), len(channels_held)), np.uint8)
    for layer, band in np.ndindex(layers, bands):
        encode_bits(energy[layer, band].view(np.int32), rows_held.start, channels_held.start, codes[layer, band])
    return codes


@lean
def encode_bits(bits: np.ndarray, top: int, left: int, codes: np.ndarray) -> None:
    """A float32 is (1 + f) 2^e, and its bits give e and f."""
    for row in range(len(codes)):
        line = bits[top + row, left:]
        target = codes[row]
        for channel in range(len(target)):
            exponent = np.float32(np.int32(line[channel] >> MANTISSA_BITS) - np.int32(EXPONENT_BIAS))
            f = np.float32(np.int32(line[channel] & (2**MANTISSA_BITS - 1))) * np.float32(2.0**-MANTISSA_BITS)
            bend = ((np.float32(P3) * f + np.float32(P2)) * f + np.float32(P1)) * f + np.float32(P0)
            log2 = exponent + f + f * (np.float32(1) - f) * bend
            code = log2 * np.float32(CODES_PER_OCTAVE) + np.float32(ZERO_DB_CODE + 0.5)
            target[channel] = np.int32(min(max(code, np.float32(LOWEST)), np.float32(255)))
