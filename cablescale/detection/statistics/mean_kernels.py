"""The compiled loops of the statistics of the mean. Each has a plain NumPy twin in tests/detection/twins.py.

Maps are float32 (row, channel), with exactly 0 for what is unknown.
"""

import math
from typing import NamedTuple

import numpy as np

from cablescale.detection.baseline import running_counts
from cablescale.detection.compiling import vectorised

CLIP_SIGMAS = 3
KEPT_VARIANCE = 0.9733  # of a unit Gaussian within so many sigmas

# numba has no float16, and NumPy converts it slowly. What is not finite is unknown.
_VALUE_OF_BITS = np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)
_VALUE_OF_BITS[~np.isfinite(_VALUE_OF_BITS)] = 0


class Holes(NamedTuple):
    """The number of unknown changes before a row is counts[lines[row]]. Few rows hold any, so `counts` is small."""

    lines: np.ndarray  # (row + 1)
    counts: np.ndarray  # (.., channel)

    @classmethod
    def of(cls, unknown: np.ndarray) -> "Holes":
        has_any = unknown.any(1)
        return cls(np.append(0, has_any.cumsum()), running_counts(unknown[has_any]))


def level_sums(stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The float16 changes `stored` as float32, and the running sums (row + 1, channel) of their running sum."""
    rows, channels = stored.shape
    change = np.empty((rows, channels), np.float32)
    sums = np.empty((rows + 1, channels))
    sums[0] = 0
    bits = np.ascontiguousarray(stored, np.float16).view(np.uint16)
    _level_sums(bits, _VALUE_OF_BITS, np.zeros(channels), change, sums)
    return change, sums


@vectorised
def _level_sums(bits: np.ndarray, table: np.ndarray, level: np.ndarray, change: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(bits)):
        stored = bits[row]
        line = change[row]
        for channel in range(len(line)):
            line[channel] = table[stored[channel]]
        previous = sums[row]
        out = sums[row + 1]
        for channel in range(len(line)):
            level[channel] += line[channel]
            out[channel] = previous[channel] + level[channel]


def level_contrast(
    sums: np.ndarray, holes: Holes, lengths: tuple[int, int, int], stride: int, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A box filter on the levels whose running sums are `sums`, every `stride` rows; and each channel's largest size.

    With lengths (before, inside, after), it is mean(inside) - mean(before and after) - `offsets` (channel). A filter
    that spans one of the `holes` gives 0.
    """
    channels = sums.shape[1]
    count = max(0, (len(sums) - 1 - sum(lengths)) // stride + 1)
    values = np.empty((count, channels), np.float32)
    largest = np.zeros(channels, np.float32)
    offsets = np.ascontiguousarray(offsets, np.float32)
    _level_contrast(sums, holes.lines, holes.counts, *lengths, stride, offsets, values, largest)
    return values, largest


@vectorised
def _level_contrast(
    sums: np.ndarray,
    hole_lines: np.ndarray,
    hole_counts: np.ndarray,
    before: int,
    inside: int,
    after: int,
    stride: int,
    offsets: np.ndarray,
    values: np.ndarray,
    largest: np.ndarray,
) -> None:
    length = before + inside + after
    outer = 1 / (before + after)
    inner = 1 / inside + outer
    for index in range(len(values)):
        row = index * stride
        first = sums[row]
        begin = sums[row + before]
        end = sums[row + before + inside]
        last = sums[row + length]
        earlier = hole_counts[hole_lines[row + 1]]
        later = hole_counts[hole_lines[row + length]]
        line = values[index]
        for channel in range(len(line)):
            contrast = np.float32((end[channel] - begin[channel]) * inner - (last[channel] - first[channel]) * outer)
            known = (later[channel] == earlier[channel]) & (contrast != np.float32(0))
            contrast -= offsets[channel]
            value = contrast if known else np.float32(0)
            line[channel] = value
            largest[channel] = abs(max(largest[channel], abs(value)))


def against_earlier(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """(later - earlier) / sqrt(2): the same noise, without the slope of a load that builds up. 0 if either is 0."""
    difference = later - earlier
    difference *= np.float32(0.5**0.5)
    difference[(later == 0) | (earlier == 0)] = 0
    return difference


def size_quantiles(values: np.ndarray, shares: tuple[float, ...]) -> np.ndarray:
    """(share, channel): `nanquantiles` of the sizes of each channel's known values. It is for a few dozen rows."""
    channels = values.shape[1]
    lowest = np.full((math.ceil(max(shares) * len(values)) + 1, channels), np.inf, np.float32)
    counts = np.zeros(channels, np.int32)
    _keep_lowest_sizes(np.ascontiguousarray(values), np.empty(channels, np.float32), lowest, counts)
    ranks = np.multiply.outer(shares, np.maximum(counts - 1, 0))
    each = np.arange(channels)
    lower = lowest.take(ranks.astype(int) * channels + each)
    upper = lowest.take(np.ceil(ranks).astype(int) * channels + each)
    return np.where(counts > 0, (lower + upper) / 2, np.nan)


@vectorised
def _keep_lowest_sizes(values: np.ndarray, carried: np.ndarray, lowest: np.ndarray, counts: np.ndarray) -> None:
    """An insertion sort into the rows of `lowest`, on all channels at once."""
    for row in range(len(values)):
        line = values[row]
        for channel in range(len(line)):
            known = line[channel] != np.float32(0)
            counts[channel] += known
            carried[channel] = abs(line[channel]) if known else np.float32(np.inf)
        for rank in range(min(row + 1, len(lowest))):
            kept = lowest[rank]
            for channel in range(len(line)):
                smaller = abs(min(kept[channel], carried[channel]))
                carried[channel] = abs(max(kept[channel], carried[channel]))
                kept[channel] = smaller


def clipped_rms(values: np.ndarray, lag: int, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's standard deviation about 0, from the noise within `CLIP_SIGMAS` of `start`; and its largest size.

    The noise is `values`, or with a `lag` each row of them `against_earlier` ones. Where none is known, both are 0.
    """
    squares, counts, largest = np.zeros((3, values.shape[1]), np.float32)
    limits = (CLIP_SIGMAS * start).astype(np.float32)
    _add_clipped_squares(np.ascontiguousarray(values), lag, limits, squares, counts, largest)
    return np.sqrt(squares / np.maximum(counts, 1) / np.float32(KEPT_VARIANCE)), largest


@vectorised
def _add_clipped_squares(
    values: np.ndarray, lag: int, limits: np.ndarray, squares: np.ndarray, counts: np.ndarray, largest: np.ndarray
) -> None:
    zero = np.float32(0)
    later_weight = np.float32(0.5**0.5 if lag else 1.0)
    earlier_weight = np.float32(1.0 if lag else 0.0)
    for row in range(len(values) - lag):
        earlier = values[row]
        later = values[row + lag]
        for channel in range(len(limits)):
            known = (later[channel] != zero) & (earlier[channel] != zero)
            size = abs(later[channel] - earlier_weight * earlier[channel]) * later_weight
            size = size if known else zero
            kept = size if size < limits[channel] else zero
            squares[channel] += kept * kept
            counts[channel] += np.float32(kept > zero)
            largest[channel] = abs(max(largest[channel], size))
