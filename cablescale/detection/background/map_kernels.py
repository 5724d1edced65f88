"""The compiled loops over whole maps, which are C-contiguous float32 (row, channel).

Each has a plain NumPy twin in tests/detection/twins.py.
"""

import numpy as np

from cablescale.detection.compiling import vectorised


@vectorised
def decode_blocks(
    codes: np.ndarray, table: np.ndarray, block_rows: int, counts: np.ndarray, energy: np.ndarray, means: np.ndarray
) -> None:
    """energy = table[codes]. `means` gets its sums over `block_rows` rows divided by `counts`; inf for none."""
    for block in range(len(means)):
        mean = means[block]
        count = counts[block]
        for channel in range(len(mean)):
            mean[channel] = 0
        for row in range(block * block_rows, min((block + 1) * block_rows, len(codes))):
            line = codes[row]
            target = energy[row]
            for channel in range(len(line)):
                target[channel] = table[line[channel]]
            for channel in range(len(line)):
                mean[channel] += target[channel]
        for channel in range(len(mean)):
            quotient = mean[channel] / max(count[channel], np.float32(1))
            mean[channel] = quotient if count[channel] > np.float32(0) else np.float32(np.inf)


def running_min(values: np.ndarray, length: int) -> np.ndarray:
    """The erosion: the least of each `length` consecutive rows. It has `length - 1` rows fewer."""
    out = np.empty((len(values) - length + 1, values.shape[1]), np.float32)
    _running_extreme(np.ascontiguousarray(values, np.float32), length, 0, 1, False, out)
    return out


def running_max(values: np.ndarray, length: int, overhang: int, stride: int, rows: int) -> np.ndarray:
    """The dilation: `rows` rows, each the greatest of `length` consecutive ones. These windows are `stride` apart.

    The first starts `overhang` rows before `values` do. Rows beyond an end are left out; no window may be empty.
    """
    out = np.empty((rows, values.shape[1]), np.float32)
    _running_extreme(np.ascontiguousarray(values, np.float32), length, overhang, stride, True, out)
    return out


def grey_opening(values: np.ndarray, length: int) -> np.ndarray:
    """The grey opening along the first axis: peaks narrower than `length` are cut off."""
    length = min(length, len(values))
    return running_max(running_min(values, length), length, length - 1, 1, len(values))


@vectorised
def _running_extreme(
    values: np.ndarray, length: int, overhang: int, stride: int, greatest: bool, out: np.ndarray
) -> None:
    for index in range(len(out)):
        first = max(index * stride - overhang, 0)
        last = min(index * stride - overhang + length, len(values)) - 1
        line = out[index]
        source = values[last]
        for channel in range(len(line)):
            line[channel] = source[channel]
        # Three rows at a time. One that is taken twice does no harm.
        for row in range(first, last, 3):
            a = values[row]
            b = values[min(row + 1, last)]
            c = values[min(row + 2, last)]
            if greatest:
                for channel in range(len(line)):
                    line[channel] = max(max(line[channel], a[channel]), max(b[channel], c[channel]))
            else:
                for channel in range(len(line)):
                    line[channel] = min(min(line[channel], a[channel]), min(b[channel], c[channel]))


@vectorised
def lagged_background(lasting: np.ndarray, leak: np.ndarray, start: float, gain: float, out: np.ndarray) -> None:
    """out = 1 + gain max(L - start, 0), where L lags behind l = max(lasting, leak). Rows are blocks:

        L[b] = max(l[b - 1], min(l[b], 2 max(l[b - 2], 1)))

    So L follows an abrupt rise a block late, and the onset is seen and timed; and a fall too, within its block.
    """
    one = np.float32(1)
    threshold = np.float32(start)
    factor = np.float32(gain)
    for block in range(len(out)):
        previous = max(block - 1, 0)
        earlier = max(block - 2, 0)
        for channel in range(out.shape[1]):
            now = max(lasting[block, channel], leak[block, channel])
            just_before = max(lasting[previous, channel], leak[previous, channel])
            before_that = max(max(lasting[earlier, channel], leak[earlier, channel]), one)
            lagged = max(just_before, min(now, before_that + before_that))
            out[block, channel] = one + factor * max(lagged - threshold, np.float32(0))


@vectorised
def brief_ratio(energy: np.ndarray, background: np.ndarray, quiet: np.ndarray, block_rows: int) -> None:
    """energy[row] / (background[row // block_rows] quiet) in place, and 1 where the energy is 0."""
    for row in range(len(energy)):
        line = energy[row]
        under = background[row // block_rows]
        for channel in range(len(line)):
            ratio = line[channel] / (under[channel] * quiet[channel])
            line[channel] = ratio if line[channel] > np.float32(0) else np.float32(1)


@vectorised
def raise_excess(ratio: np.ndarray, floors: np.ndarray, excess: np.ndarray) -> None:
    """Raise `excess` to the mean over three channels of each plane of `ratio` (plane, row, channel), less its floor.

    `excess` is not negative. Beyond the ends of the cable the ratio is 1.
    """
    one = np.float32(1)
    third = np.float32(1 / 3)
    last = ratio.shape[2] - 1
    for row in range(len(excess)):
        out = excess[row]
        for plane in range(len(ratio)):
            line = ratio[plane, row]
            floor = floors[plane]
            for channel in range(last - 1):
                mean = (line[channel] + line[channel + 1] + line[channel + 2]) * third
                out[channel + 1] = abs(max(out[channel + 1], mean - floor))
            second = line[1] if last else one
            last_but_one = line[last - 1] if last else one
            out[0] = max(out[0], (one + line[0] + second) * third - floor)
            out[last] = max(out[last], (last_but_one + line[last] + one) * third - floor)
