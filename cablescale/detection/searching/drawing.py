"""Draw the peaks of the statistics into the image of the energy that stands out by itself.

It is greedy, like matching pursuit: a peak is drawn only as far as stronger ones leave it unexplained.
"""

from itertools import combinations

import numpy as np

from cablescale.detection.compiling import helper, scalar
from cablescale.detection.statistics.energy import PEAK_DTYPE

STRONG_NEIGHBOUR = 4  # times a peak's own excess: a cell that is drawn already pulls its box no harder
UNEXPLAINED_SHARE = 0.5  # of a peak's excess: with less left, it only lends its deviate to what is drawn


def descending(values: np.ndarray) -> np.ndarray:
    """The order of positive float32 `values` from the highest down, and of equal ones from the first.

    Their bits are in the same order as they are. NumPy sorts integers many times faster than it finds a stable order.
    """
    bits = values.astype(np.float32).view(np.uint32).astype(np.uint64)
    keys = ~bits << np.uint64(32)  # the value in the upper half of a key, and its index in the lower
    keys |= np.arange(len(values), dtype=np.uint64)
    keys.sort()
    return keys.astype(np.uint32).astype(np.int64)


def draw_peaks(
    peaks: np.ndarray, ratio: np.ndarray, weights: np.ndarray, floor: float, excess: np.ndarray
) -> np.ndarray:
    """Strongest first, what `excess` (row, channel) leaves unexplained of each peak is drawn into it as a box.

    Returns the image of the peaks' deviates, each at the highest cell of its window. `ratio` is (layer, band, row,
    channel). A peak's excess in a cell is the mean over its bands with these `weights` (band), less 1.
    """
    sigmas = np.zeros_like(excess)
    rows = int(peaks["duration"].max(initial=1))
    channels = int(peaks["width"].max(initial=1))
    strongest_first = np.ascontiguousarray(peaks, PEAK_DTYPE).take(descending(peaks["sigmas"]))
    shares = np.zeros((len(weights), len(weights) + 1, len(weights)), np.float32)
    for first, stop in combinations(range(len(weights) + 1), 2):
        shares[first, stop, : stop - first] = weights[first:stop] / weights[first:stop].sum()
    own = np.empty((rows, channels), np.float32)
    ratio = ratio.reshape(*ratio.shape[:2], -1)
    _draw(strongest_first, ratio, shares, floor, own, np.empty(rows), np.empty(channels), excess, sigmas.ravel())
    return sigmas


@scalar
def _draw(
    peaks: np.ndarray,
    ratio: np.ndarray,
    shares: np.ndarray,
    floor: float,
    own: np.ndarray,
    in_time: np.ndarray,
    along: np.ndarray,
    excess: np.ndarray,
    sigmas: np.ndarray,
) -> None:
    """The cells of `ratio` (layer, band, cell) and `sigmas` (cell) are flat. `own` gets a peak's excess in its window.

    `shares` (first band, stop, band) are the weights of a peak's bands, from its first on.
    """
    width = excess.shape[1]
    for index in range(len(peaks)):
        peak = peaks[index]
        top = np.int64(peak.row)
        left = max(0, peak.channel - peak.width // 2)
        rows = min(np.int64(peak.duration), len(excess) - top)
        channels = min(peak.channel + peak.width // 2 + 1, width) - left
        bands = ratio[peak.layer, peak.first_band : peak.stop_band]
        share = shares[peak.first_band, peak.stop_band]
        for is_second_look in (False, True):  # which follows a box
            drawn = rest = 0.0
            highest = np.float32(-np.inf)
            summit = 0  # the drawn cell that is highest in the peak's own bands
            for row in range(rows):
                line = excess[top + row, left:]
                corner = (top + row) * width + left
                for channel in range(channels):
                    mean = np.float32(-1)
                    for band in range(len(bands)):
                        mean += share[band] * bands[band, np.uint64(corner + channel)]
                    own[row, channel] = mean
                    if line[channel] == 0:
                        rest += float(mean)
                        continue
                    drawn += line[channel]
                    if line[channel] > highest and mean > highest:
                        highest = min(line[channel], mean)
                        summit = corner + channel
            share_left = rest / (rows * channels) / peak.excess
            is_unexplained = share_left > UNEXPLAINED_SHARE and (rest > drawn or share_left * peak.sigmas > 2 * floor)
            if is_second_look or (drawn > 0 and not is_unexplained):
                sigmas[summit] = max(sigmas[summit], peak.sigmas)
                break
            middle = _draw_box(excess, top, left, own, in_time[:rows], along[:channels], peak.excess)
            deviate = peak.sigmas * share_left if drawn > 0 and share_left < 1 else peak.sigmas
            sigmas[middle] = max(sigmas[middle], np.float32(deviate))
            if drawn == 0:
                break


@helper
def _draw_box(
    excess: np.ndarray, top: int, left: int, own: np.ndarray, in_time: np.ndarray, along: np.ndarray, mean_excess: float
) -> int:
    """Draw the rows and channels of a window that hold its `own` excess, and return the flat index of their middle."""
    for row in range(len(in_time)):
        total = 0.0
        for channel in range(len(along)):
            more = own[row, channel]
            if excess[top + row, left + channel] > 0:
                more = min(more, np.float32(STRONG_NEIGHBOUR) * mean_excess)
            total += more
            along[channel] = along[channel] + more if row else more
        in_time[row] = total
    first_row, stop_row, total = _maximum_subarray(in_time)
    first, stop, _ = _maximum_subarray(along)
    level = max(mean_excess, np.float32(total / (stop_row - first_row) / len(along)))
    for row in range(top + first_row, top + stop_row):
        for channel in range(left + first, left + stop):
            excess[row, channel] = max(excess[row, channel], level)
    return (top + (first_row + stop_row) // 2) * excess.shape[1] + left + (first + stop) // 2


@helper
def _maximum_subarray(values: np.ndarray) -> tuple[int, int, float]:
    """Kadane's algorithm: the start, stop and sum of the run with the most over half of the mean, or of the whole."""
    run_sum = 0.0
    for index in range(len(values)):
        run_sum += values[index]
    half = run_sum / len(values) / 2
    best = total = 0.0
    begin = first = 0
    stop = len(values)
    for index in range(len(values)):
        if total <= 0:
            total = 0.0
            begin = index
        total += values[index] - half
        if total > best:
            best = total
            first = begin
            stop = index + 1
            run_sum = total + half * (stop - first)
    return first, stop, run_sum
