"""The compiled loops of the energy statistics. Each has a plain NumPy twin in tests/detection/twins.py.

A plane is one band of one layer. Scores are float32 (window, plane, channel + 2), with exactly 0 for what is unknown
and in the column at each end.
"""

import numpy as np

from cablescale.detection.compiling import vectorised, vectorised_finite
from cablescale.filtering.kernels.lanes import aligned

WIDTHS = (1, 3, 9, 27, 81)  # channels; each is three of the one before
MARGIN = WIDTHS[-1] // 2
SAMPLE_CELLS = 8192  # behind a mean and a spread, which are then good to about 1%
# One channel adds no more than this many sigmas to a wider sum, or this many times a neighbour's.
ALONE_SIGMAS = 3.5
NEIGHBOUR_RATIO = 1.5
_UNBOUNDED = 1e30  # a spread that excludes nothing
_UNROLLED = 32  # columns that a vectorised loop takes at once. It takes a remainder one by one
# The mean shift of `lower_moments`. Distances are in spreads.
SHIFT_ROUNDS = 6
LOWEST_KEPT = -4
SHIFT_REACH = 2
SPREAD_TOLERANCE = 0.01
SHIFT_TOLERANCE = 0.02


@vectorised
def window_scores(
    ratio: np.ndarray,
    starts: np.ndarray,
    duration: int,
    centres: np.ndarray,
    factors: np.ndarray,
    scratch: np.ndarray,
    scores: np.ndarray,
) -> None:
    """scores = (R^(1/4) - 1 - centre) factor, with R the mean of `ratio` over `duration` rows from each of `starts`.

    `ratio` is (plane, row, channel), `centres` (plane), `factors` (plane, channel) and `scratch` (3, channel) with
    zeros in its last row.
    """
    channels = ratio.shape[2]
    share = np.float32(1 / duration)
    all_unknown = np.float32(duration)
    zeros = scratch[2]
    for plane in range(len(ratio)):
        offset = np.float32(1) + centres[plane]
        factor = factors[plane]
        for window in range(len(starts)):
            row = starts[window] + 1
            stop = starts[window] + duration
            total = ratio[plane, row - 1]
            while stop - row > 2:  # each sweep adds two rows, into one row of the scratch and the other by turns
                second = ratio[plane, row]
                third = ratio[plane, row + 1]
                added = scratch[row // 2 % 2]
                for channel in range(channels):
                    added[channel] = total[channel] + second[channel] + third[channel]
                total = added
                row += 2
            second = ratio[plane, row] if row < stop else zeros
            third = ratio[plane, row + 1] if row + 1 < stop else zeros
            line = scores[window, plane]
            for channel in range(channels):
                whole = total[channel] + second[channel] + third[channel]
                score = (np.sqrt(np.sqrt(whole * share)) - offset) * factor[channel]
                line[channel + 1] = score if whole != all_unknown else np.float32(0)


@vectorised
def add_lower_squares(scores: np.ndarray, calm: np.ndarray, squares: np.ndarray, counts: np.ndarray) -> None:
    """Add the negative scores to the `squares` and `counts` (plane, channel), where `calm` (window, channel) is 1."""
    for plane in range(len(squares)):
        square = squares[plane]
        count = counts[plane]
        for window in range(len(scores)):
            line = scores[window, plane]
            weight = calm[window]
            for channel in range(len(square)):
                lower = min(line[channel + 1], np.float32(0)) * weight[channel]
                square[channel] += lower * lower
                count[channel] += np.float32(lower < np.float32(0))


def lower_moments(series: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row of `series`: the mode of its noise, the rms of the values under the mode, and their count.

    Events only add, so neither moves much until they fill most of the row. The mode is found by mean shift from 0.
    Values of 0 are unknown.
    """
    moments = np.zeros((3, len(series)))
    _lower_moments(np.ascontiguousarray(series, np.float32), moments)
    return moments[0], moments[1], moments[2]


@vectorised_finite
def _lower_moments(series: np.ndarray, moments: np.ndarray) -> None:
    zero = np.float32(0)
    one = np.float32(1)
    for index in range(len(series)):
        values = series[index]
        centre = zero
        spread = np.float32(_UNBOUNDED)
        lower = zero
        for step in range(SHIFT_ROUNDS):
            lowest = np.float32(LOWEST_KEPT) * spread
            furthest = np.float32(SHIFT_REACH) * spread
            squares = shift = near = lower = zero
            for at in range(len(values)):
                known = values[at] != zero
                deviation = values[at] - centre
                is_lower = known & (deviation < zero) & (deviation > lowest)
                is_near = known & (abs(deviation) < furthest)
                squares += deviation * deviation if is_lower else zero
                lower += one if is_lower else zero
                shift += deviation if is_near else zero
                near += one if is_near else zero
            if lower == 0:
                break
            if step > 0 and near > 0:
                centre += shift / near
            previous = spread
            spread = np.sqrt(squares / lower)
            if abs(spread - previous) < SPREAD_TOLERANCE * spread and abs(shift) < SHIFT_TOLERANCE * spread * near:
                break
        if lower > 0:
            moments[0, index] = centre
            moments[1, index] = spread
            moments[2, index] = lower


@vectorised
def silence_lone_bursts(scores: np.ndarray) -> None:
    """A stack spreads one channel's burst over five. Cap it there, in place, at what the channels beside that show.

    The first half of the planes are those of single channels, and the second half their stacks.
    """
    bands = scores.shape[1] // 2
    stop = scores.shape[2] - 1
    for window in range(len(scores)):
        for band in range(bands):
            single = scores[window, band]
            stack = scores[window, bands + band]
            over = np.int32(0)
            for column in range(len(single)):
                over = np.int32(over | (single[column] > np.float32(ALONE_SIGMAS)))
            if not over:
                continue
            for column in range(1, stop):
                if single[column] > np.float32(ALONE_SIGMAS):
                    beside = max(single[column - 1], single[column + 1])
                    if single[column] > 2 * NEIGHBOUR_RATIO * beside and stack[column] < single[column]:
                        for offset in range(-2, 3):
                            if 0 < column + offset < stop:
                                stack[column + offset] = min(stack[column + offset], beside)


def width_sums(scores: np.ndarray, out: np.ndarray) -> None:
    """`out` (width, .., channel) gets the sums of `scores` (.., channel + 2) that `WidthSearch` looks through."""
    own = scores[..., 1:-1]
    channels = own.shape[-1]
    out[0] = own
    limit = np.maximum(
        np.float32(NEIGHBOUR_RATIO) * np.maximum(scores[..., :-2], scores[..., 2:]), np.float32(ALONE_SIGMAS)
    )
    sums = np.zeros((*own.shape[:-1], channels + 2 * MARGIN), np.float32)
    np.minimum(own, limit, out=sums[..., MARGIN:-MARGIN])
    for level, step in enumerate(WIDTHS[:-1], 1):
        sums = sums[..., : -2 * step] + sums[..., step:-step] + sums[..., 2 * step :]
        first = MARGIN - WIDTHS[level] // 2
        out[level] = sums[..., first : first + channels]


class WidthSearch:
    """Sums scores over planes and over `WIDTHS`, and lists the local maxima along the cable that exceed a limit."""

    def __init__(self, statistics: np.ndarray, windows: int, channels: int) -> None:
        """`statistics` is (statistic, 3): the first plane, the stop, and how many widths.

        A call may hold up to `windows` windows.
        """
        self._statistics = np.ascontiguousarray(statistics, np.int64)
        self._columns = -(-(channels + 2 * MARGIN) // _UNROLLED) * _UNROLLED
        self._sums = aligned((len(WIDTHS), self._columns + 2 * _UNROLLED))  # the widest sum reads 54 columns on
        self._scratch = np.zeros(channels + 2, np.float32)
        most = windows * int(statistics[:, 2].sum()) * (channels + 1) // 2  # no two maxima are adjacent
        self._table = np.empty((most, 5), np.float32)

    def __call__(self, scores: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """(peak, 5): its window, channel, statistic, index of the width, and sum. `limits` is (statistic, width)."""
        count = _width_peaks(scores, self._statistics, limits, self._columns, self._scratch, self._sums, self._table)
        return self._table[:count].copy()


@vectorised
def _width_peaks(
    scores: np.ndarray,
    statistics: np.ndarray,
    limits: np.ndarray,
    columns: int,
    scratch: np.ndarray,
    sums: np.ndarray,
    table: np.ndarray,
) -> int:
    """Row 0 of `sums` gets the terms, from column MARGIN on. Row w gets the sum of WIDTHS[w] from each column on."""
    channels = scores.shape[2] - 2
    count = 0
    for window in range(len(scores)):
        for statistic in range(len(statistics)):
            first = statistics[statistic, 0]
            stop = statistics[statistic, 1]
            total = scores[window, first]
            if stop > first + 1:
                more = scores[window, first + 1]
                for channel in range(channels):
                    scratch[channel + 1] = total[channel + 1] + more[channel + 1]
                for plane in range(first + 2, stop):
                    more = scores[window, plane]
                    for channel in range(channels):
                        scratch[channel + 1] += more[channel + 1]
                total = scratch

            width = 1
            for level in range(statistics[statistic, 2]):
                limit = limits[statistic, level]
                over = np.int32(0)
                if level == 0:
                    line = total[1:]
                    terms = sums[0, MARGIN:]
                    for channel in range(channels):
                        own = total[channel + 1]
                        backing = np.float32(NEIGHBOUR_RATIO) * max(total[channel], total[channel + 2])
                        terms[channel] = min(own, max(backing, np.float32(ALONE_SIGMAS)))
                        over = np.int32(over | (own > limit))
                else:
                    left = sums[level - 1]
                    middle = sums[level - 1, width:]
                    right = sums[level - 1, 2 * width :]
                    wider = sums[level]
                    for column in range(columns):
                        own = left[column] + middle[column] + right[column]
                        wider[column] = own
                        over = np.int32(over | (own > limit))
                    width *= 3
                    line = sums[level, MARGIN - width // 2 :]
                if not over:
                    continue

                for channel in range(channels):
                    own = line[channel]
                    if own <= limit:
                        continue
                    for offset in range(1, width // 2 + 2):  # of equal values, the first counts
                        if channel >= offset and line[channel - offset] >= own:
                            break
                        if channel + offset < channels and line[channel + offset] > own:
                            break
                    else:
                        if count < len(table):  # always, unless a caller has let NaN in
                            table[count, 0] = window
                            table[count, 1] = channel
                            table[count, 2] = statistic
                            table[count, 3] = level
                            table[count, 4] = own
                            count += 1
    return count
