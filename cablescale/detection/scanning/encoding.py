"""A span's cells as the map stores them: compiled forms of `activity.encode`, and of a cast to float16."""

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

HALF_MANTISSA_BITS = 10  # of a float16
HALF_EXPONENT_BIAS = 15
ALL_BUT_SIGN = 0x7FFFFFFF
HALF_SIGN = 0x8000
LARGEST_HALF_BITS = 0x7BFF
HALF_NAN_BITS = 0x7E00
LEAST_NORMAL_HALF = 2.0**-14
HALF_STEPS_IN_ONE = 2.0**24  # under that, a float16 counts even steps


def encode_cells(energy: np.ndarray, rows: slice, channels: slice) -> np.ndarray:
    """(layer, band, row, channel) uint8, of a rectangle of `energy`, which is contiguous float32 with those axes."""
    layers, bands, *sides = energy.shape
    rows_held = range(sides[0])[rows]
    channels_held = range(sides[1])[channels]
    codes = np.empty((layers, bands, len(rows_held), len(channels_held)), np.uint8)
    for layer, band in np.ndindex(layers, bands):
        encode_bits(energy[layer, band].view(np.int32), rows_held.start, channels_held.start, codes[layer, band])
    return codes


def encode_changes(changes: np.ndarray) -> np.ndarray:
    """As float16. What is too large becomes the largest of its sign."""
    values = np.ascontiguousarray(changes, np.float32).ravel()
    halves = np.empty(len(values), np.uint16)
    round_to_halves(values, values.view(np.uint32), halves)
    return halves.view(np.float16).reshape(changes.shape)


@lean
def round_to_halves(values: np.ndarray, bits: np.ndarray, halves: np.ndarray) -> None:
    """To the nearest, and of two as near to the even one. numba has no float16, and NumPy casts one at a time."""
    dropped = MANTISSA_BITS - HALF_MANTISSA_BITS
    rebias = (EXPONENT_BIAS - HALF_EXPONENT_BIAS) << HALF_MANTISSA_BITS
    for index in range(len(halves)):
        size = abs(values[index])
        size_bits = np.uint32(bits[index] & ALL_BUT_SIGN)
        is_odd = np.uint32(size_bits >> dropped & 1)
        rounded = np.uint32(size_bits + is_odd + (2 ** (dropped - 1) - 1))
        half = min(np.int32((rounded >> dropped) - rebias), np.int32(LARGEST_HALF_BITS))
        if size < np.float32(LEAST_NORMAL_HALF):
            half = np.int32(np.rint(size * np.float32(HALF_STEPS_IN_ONE)))
        if np.isnan(size):
            half = np.int32(HALF_NAN_BITS)
        halves[index] = np.int32(bits[index] >> 16 & HALF_SIGN) | half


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
