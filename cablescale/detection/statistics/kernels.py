"""The compiled loops of the statistics. Maps are float32 (row, channel), with exactly 0 for what is unknown.

Each has a plain NumPy twin in tests/detection/twins.py.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Sums may be reordered, so that they run on vectors.
vectorised: Callable[[Callable[..., Any]], Any] = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz", "arcp"}
)

WIDTHS = (1, 3, 9, 27, 81)  # channels; each is three of the one before
MARGIN = WIDTHS[-1] // 2
SAMPLE_CELLS = 8192  # behind a mean and a spread, which are then good to about 1%
# One channel adds no more than this many sigmas to a wider sum, or this many times a neighbour's.
ALONE_SIGMAS, BACKED = 3.5, 1.5


@vectorised
def window_roots(ratio: np.ndarray, duration: int, stride: int) -> np.ndarray:
    """(mean of `ratio` over `duration` rows)^(1/4) - 1, every `stride` rows. The fourth root is nearly Gaussian."""
    count = max(0, (len(ratio) - duration) // stride + 1)
    roots = np.empty((count, ratio.shape[1]), np.float32)
    share = np.float32(1 / duration)
    for index in range(count):
        line = roots[index]
        first = ratio[index * stride]
        for channel in range(len(line)):
            line[channel] = first[channel] - np.float32(1)
        for row in range(index * stride + 1, index * stride + duration):
            more = ratio[row]
            for channel in range(len(line)):
                line[channel] += more[channel] - np.float32(1)
        for channel in range(len(line)):
            mean = max(np.float32(1) + line[channel] * share, np.float32(0))
            line[channel] = np.sqrt(np.sqrt(mean)) - np.float32(1)
    return roots


@vectorised
def lower_moments(values: np.ndarray) -> tuple[float, float, int]:
    """The mode of the noise in a flat array, its standard deviation from the values under the mode, and their count.

    Events only add, so neither moves much until they fill most of the array. The mode is found by mean shift from 0.
    """
    centre = np.float32(0)
    spread = np.float32(np.inf)
    lower = np.float32(0)
    for _ in range(6):
        squares = np.float32(0)
        shift = np.float32(0)
        near = np.float32(0)
        lower = np.float32(0)
        for index in range(len(values)):
            known = values[index] != 0
            deviation = values[index] - centre
            is_lower = known & (deviation < 0) & (deviation > np.float32(-4) * spread)
            is_near = known & (abs(deviation) < np.float32(2) * spread)
            squares += deviation * deviation if is_lower else np.float32(0)
            lower += np.float32(1) if is_lower else np.float32(0)
            shift += deviation if is_near else np.float32(0)
            near += np.float32(1) if is_near else np.float32(0)
        if lower == 0:
            return 0.0, 0.0, 0
        if spread < np.inf and near > 0:
            centre += shift / near
        previous = spread
        spread = np.sqrt(squares / lower)
        if abs(spread - previous) < 0.01 * spread and abs(shift) < 0.02 * spread * near:
            break
    return centre, spread, int(lower)  # type: ignore[return-value]  # float32, which keeps the callers in it


@vectorised
def lower_spreads(values: np.ndarray, centre: float) -> tuple[np.ndarray, np.ndarray]:
    """For each channel, the rms about `centre` of the known values under it, and their count."""
    squares = np.zeros(values.shape[1], np.float32)
    counts = np.zeros(values.shape[1], np.float32)
    offset = np.float32(centre)
    for row in range(len(values)):
        line = values[row]
        for channel in range(len(line)):
            value = line[channel]
            under = np.float32((value < offset) & (value != 0))
            squares[channel] += under * (value - offset) * (value - offset)
            counts[channel] += under
    for channel in range(len(squares)):
        squares[channel] = np.sqrt(squares[channel] / max(counts[channel], 1))
    return squares, counts


@vectorised
def standardise(values: np.ndarray, centre: float, factors: np.ndarray) -> None:
    """(values - centre) times each channel's factor, in place, for those that are known."""
    offset = np.float32(centre)
    for row in range(len(values)):
        line = values[row]
        for channel in range(len(line)):
            line[channel] = (line[channel] - offset) * factors[channel] if line[channel] != 0 else np.float32(0)


@vectorised
def _width_sums(line: np.ndarray, sums: np.ndarray) -> None:
    """Row w of `sums` gets the sums of `line` over WIDTHS[w] channels, starting at column MARGIN."""
    count = len(line)
    own = sums[0, MARGIN:]
    for channel in range(count):
        own[channel] = line[channel]
    before = sums[0, MARGIN - 1 :]
    after = sums[0, MARGIN + 1 :]
    backed = sums[-1, MARGIN:]
    for channel in range(count):
        limit = max(np.float32(BACKED) * max(before[channel], after[channel]), np.float32(ALONE_SIGMAS))
        backed[channel] = min(line[channel], limit)
    for level in range(1, len(sums) - 1):
        step = WIDTHS[level - 1]
        source = sums[level - 1] if level > 1 else sums[-1]
        left = source[: -2 * step]
        middle = source[step:]
        right = source[2 * step :]
        total = sums[level, step:]
        for column in range(len(left)):
            total[column] = left[column] + middle[column] + right[column]


@vectorised
def silence_lone_bursts(stack: np.ndarray, single: np.ndarray) -> None:
    """A stack spreads one channel's burst over five. Cap it there, in place, at what the channels beside that show."""
    channels = single.shape[1]
    for row in range(len(single)):
        line = single[row]
        over = np.int32(0)
        for channel in range(channels):
            over |= np.int32(line[channel] > np.float32(ALONE_SIGMAS))
        for channel in range(channels if over else 0):
            if line[channel] > ALONE_SIGMAS:
                beside = max(line[channel - 1] if channel else 0, line[channel + 1] if channel + 1 < channels else 0)
                if line[channel] > 2 * BACKED * beside and stack[row, channel] < line[channel]:
                    for other in range(max(0, channel - 2), min(channels, channel + 3)):
                        stack[row, other] = min(stack[row, other], beside)


@vectorised
def width_moments(scores: np.ndarray, levels: int) -> np.ndarray:
    """(width, 3): `lower_moments` of the sums over each of the first `levels` widths, on rows spread over the map."""
    rows, channels = scores.shape
    stride = 1 + scores.size // SAMPLE_CELLS
    sums = np.zeros((levels + 1, channels + 2 * MARGIN), np.float32)
    sample = np.empty((levels, len(range(0, rows, stride)), channels), np.float32)
    for index, row in enumerate(range(0, rows, stride)):
        _width_sums(scores[row], sums)
        for level in range(levels):
            source = sums[level, MARGIN:]
            target = sample[level, index]
            for channel in range(channels):
                target[channel] = source[channel]
    moments = np.empty((levels, 3))
    for level in range(levels):
        moments[level, 0], moments[level, 1], moments[level, 2] = lower_moments(sample[level].ravel())
    return moments


@vectorised
def width_peaks(scores: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """(peak, 4): row, channel, width level and sum of each local maximum along a row that exceeds its width's limit."""
    channels = scores.shape[1]
    sums = np.zeros((len(limits) + 1, channels + 2 * MARGIN), np.float32)
    found = [(0, 0, 0, np.float32(0)) for _ in range(0)]
    for row in range(len(scores)):
        _width_sums(scores[row], sums)
        for level in range(len(limits)):
            line = sums[level, MARGIN : MARGIN + channels]
            limit = limits[level]
            over = np.int32(0)
            for channel in range(channels):
                over |= np.int32(line[channel] > limit)
            reach = WIDTHS[level] // 2 + 1
            for channel in range(channels if over else 0):
                if line[channel] > limit and _is_highest(line, channel, reach):
                    found.append((row, channel, level, line[channel]))
    table = np.empty((len(found), 4), np.float32)
    for index in range(len(found)):
        table[index, 0], table[index, 1], table[index, 2], table[index, 3] = found[index]
    return table


@vectorised
def _is_highest(line: np.ndarray, channel: int, reach: int) -> bool:
    """Of equal values, the first counts."""
    for offset in range(1, reach + 1):
        if channel >= offset and line[channel - offset] >= line[channel]:
            return False
        if channel + offset < len(line) and line[channel + offset] > line[channel]:
            return False
    return True


@vectorised
def decode_into(codes: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """out = table[codes]."""
    for row in range(len(codes)):
        line = codes[row]
        target = out[row]
        for channel in range(len(line)):
            target[channel] = table[line[channel]]


@vectorised
def brief_ratio(energy: np.ndarray, background: np.ndarray, block: int) -> None:
    """energy[row] / background[row // block] in place, and 1 where the energy is 0."""
    for row in range(len(energy)):
        line = energy[row]
        under = background[row // block]
        for channel in range(len(line)):
            line[channel] = line[channel] / under[channel] if line[channel] > 0 else np.float32(1)


@vectorised
def raise_excess(ratio: np.ndarray, floor: float, excess: np.ndarray) -> None:
    """Raise `excess` to the mean of `ratio` over three channels, less `floor`."""
    limit = np.float32(floor)
    third = np.float32(1 / 3)
    line = np.empty(ratio.shape[1] + 2, np.float32)
    middle = line[1:]
    after = line[2:]
    for row in range(len(ratio)):
        source = ratio[row]
        for channel in range(len(source)):
            middle[channel] = source[channel]
        line[0] = 1
        line[-1] = 1
        out = excess[row]
        for channel in range(len(out)):
            mean = (line[channel] + middle[channel] + after[channel]) * third
            out[channel] = max(out[channel], mean - limit)


@vectorised
def level_contrast(sums: np.ndarray, holes: np.ndarray, lengths: tuple[int, int, int], stride: int) -> np.ndarray:
    """A box filter on the levels whose running sums are `sums` (row + 1, channel), every `stride` rows.

    With lengths (before, inside, after), it is mean(inside) - mean(before and after). `holes` is the running count of
    unknown changes, or has no rows if there are none; a filter that spans one gives 0.
    """
    before, inside, after = lengths
    length = before + inside + after
    count = max(0, (len(sums) - 1 - length) // stride + 1)
    out = np.empty((count, sums.shape[1]), np.float32)
    outer = 1 / (before + after)
    inner = 1 / inside + outer
    for index in range(count):
        row = index * stride
        first, begin, end, last = sums[row], sums[row + before], sums[row + before + inside], sums[row + length]
        line = out[index]
        for channel in range(len(line)):
            line[channel] = (end[channel] - begin[channel]) * inner - (last[channel] - first[channel]) * outer
        if len(holes):
            earlier, later = holes[row + 1], holes[row + length]
            for channel in range(len(line)):
                line[channel] = line[channel] if later[channel] == earlier[channel] else np.float32(0)
    return out


@vectorised
def level_sums(change: np.ndarray) -> np.ndarray:
    """(row + 1, channel) float64: the running sums of the level, which is the running sum of `change`."""
    sums = np.empty((len(change) + 1, change.shape[1]))
    sums[0] = 0
    level = np.zeros(change.shape[1])
    for row in range(len(change)):
        line, previous, out = change[row], sums[row], sums[row + 1]
        for channel in range(len(line)):
            level[channel] += line[channel]
            out[channel] = previous[channel] + level[channel]
    return sums


@vectorised
def clipped_rms(values: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Each channel's standard deviation about 0, from the known values within 3 times `start`; 0 if there are none."""
    squares = np.zeros(values.shape[1], np.float32)
    counts = np.zeros(values.shape[1], np.float32)
    for row in range(len(values)):
        line = values[row]
        for channel in range(len(line)):
            kept = (line[channel] != 0) & (abs(line[channel]) < np.float32(3) * start[channel])
            squares[channel] += line[channel] * line[channel] if kept else np.float32(0)
            counts[channel] += np.float32(1) if kept else np.float32(0)
    kept_variance = 0.9733  # of a unit Gaussian within 3 sigmas
    for channel in range(len(squares)):
        squares[channel] = np.sqrt(squares[channel] / max(counts[channel], 1) / kept_variance)
    return squares
