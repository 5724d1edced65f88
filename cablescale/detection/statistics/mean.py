"""The statistics of the mean: pulses and steps of each template's amplitude, in sigmas. See docs/method.md.

    g = |d| / (spread of d * max(1, local scale / calm_tolerance))

d is a `BoxFilter` of the amplitude. Its spread comes from the channels around (CFAR in space), and the local scale
from the rows before and after the peak (CFAR in time). Amplitudes and spreads are in the filter's units.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from cablescale.core.robust import LOWER_QUARTILE, MAD_TO_SIGMA, nanmedian, nanquantiles
from cablescale.core.tuning import TUNING
from cablescale.detection.baseline import running
from cablescale.detection.statistics.mean_kernels import (
    CLIP_SIGMAS,
    Holes,
    against_earlier,
    clipped_rms,
    level_contrast,
    level_sums,
    size_quantiles,
)


class BoxFilter(NamedTuple):
    """mean(inside) - mean(before and after), of a level. With nothing after, it is a step."""

    before: int  # rows
    inside: int
    after: int
    stride: int

    @property
    def length(self) -> int:
        return self.before + self.inside + self.after

    @property
    def lengths(self) -> tuple[int, int, int]:
        return self.before, self.inside, self.after

    @property
    def is_step(self) -> bool:
        return not self.after


CHANGE = BoxFilter(1, 1, 0, 1)
DRIFT = BoxFilter(16, 16, 0, 8)
BRIEF_DRIFT = BoxFilter(4, 4, 0, 2)  # measures it where a record, or what lies between its gaps, is too short for that
PULSES = (BoxFilter(12, 3, 12, 1), BoxFilter(18, 6, 18, 2), BoxFilter(42, 14, 42, 7))
STEPS = (CHANGE, BRIEF_DRIFT, DRIFT, BoxFilter(48, 48, 0, 16), BoxFilter(128, 128, 0, 32))
BOX_FILTERS = sorted((*PULSES, *STEPS), key=lambda box: box.inside)
PROBE_LAG = 4  # cells: about half a period of swell
OWN_SPREAD_WINDOWS = 12  # independent ones; fewer say too little of one channel
FEWEST_ROWS = 24
TRAINING_ROWS = 24  # of the CFAR, to each side of a peak
TRAINING_CHANNELS = 32
GUARD_ROWS_BEFORE = PROBE_LAG + 2  # left out of the training rows: a load's own edges
GUARD_ROWS_AFTER = 3  # and the cells in which it settles
ROUGH_ROWS = 32  # behind a first estimate of a spread
CORRELATED_CHANNELS = 4  # count as one, when their spreads are pooled
STUDENT_EXCESS = 8  # a spread from n values leaves Student's tail: at the threshold, 1 + this / n times further out
FEWEST_DRIFT_STEPS = 4

MEAN_PEAK_DTYPE = np.dtype(
    [
        ("row", "i4"),  # where the box begins
        *((name, "i4") for name in ("before", "inside", "after", "channel", "template")),
        ("amplitude", "f4"),
        ("raw_sigmas", "f4"),  # against the channel's usual noise
        ("sigmas", "f4"),  # against the noise then and there
        ("usual_change", "f4"),  # the standard deviation of the change in one cell
    ]
)


def mean_peaks(change: np.ndarray) -> np.ndarray:
    """The peaks (`MEAN_PEAK_DTYPE`) of every box filter, for each template.

    `change` is (template, row, channel) float16: each amplitude's growth in each cell, and 0 where unknown.
    """
    if not len(change) or change.shape[1] < FEWEST_ROWS:
        return np.zeros(0, MEAN_PEAK_DTYPE)
    known = _any_nonzero(change)
    holes = Holes.of(~known & known.any(0))  # a channel that is never known gives 0 anyway
    candidates: dict[BoxFilter, list[np.ndarray]] = {box: [] for box in BOX_FILTERS}
    for template, stored in enumerate(change):
        for box, peaks in _template_peaks(stored, holes):
            peaks["template"] = template
            candidates[box].append(peaks)
    found = [np.zeros(0, MEAN_PEAK_DTYPE)]
    for box in BOX_FILTERS:
        if candidates[box]:
            peaks = np.concatenate(candidates[box])
            scale = _local_scale(change, box, peaks) / TUNING.calm_tolerance
            peaks["sigmas"] = np.minimum(peaks["sigmas"], peaks["raw_sigmas"] / np.maximum(1, scale))
            found.append(peaks[peaks["sigmas"] > TUNING.floor_sigma])
    return np.concatenate(found)


def _any_nonzero(change: np.ndarray) -> np.ndarray:
    """`change.any(0)`, by its bits, since NumPy compares float16 slowly."""
    all_but_sign = 0x7FFF
    bits = np.bitwise_or.reduce(change.view(np.uint16), axis=0)
    return (bits & all_but_sign) > 0


def _template_peaks(stored: np.ndarray, holes: Holes) -> Iterator[tuple[BoxFilter, np.ndarray]]:
    """Of one template's changes (row, channel), for each box that has any. They still lack `_local_scale`."""
    change, sums = level_sums(stored)
    usual, _ = _own_spreads(change, PROBE_LAG)
    usual = np.maximum(usual, _local_median(usual) / np.float32(TUNING.calm_tolerance))
    relative_spread = _over_local_median(usual)
    drift = _drift(sums, holes)
    for box in BOX_FILTERS:
        drift_rows = box.inside if box.is_step else 0  # a pulse's two sides cancel it
        values, largest = level_contrast(sums, holes, box.lengths, box.stride, drift * drift_rows)
        if not largest.any():
            continue
        windows = len(change) / (2 * box.inside)
        lag = _detrending_lag(box, len(values))
        if windows >= OWN_SPREAD_WINDOWS:
            spread = _shrunk_spreads(_censored_spreads(values, lag, box, usual), windows, relative_spread)
            relative_spread = _over_local_median(spread)
        else:
            spread = _pooled_spreads(values, lag, windows, relative_spread)
        rows, channels = _local_maxima(values, largest, TUNING.floor_sigma * spread)
        if len(rows):
            yield box, _describe(values, box, rows, channels, spread[channels], usual[channels])


def _describe(
    values: np.ndarray, box: BoxFilter, rows: np.ndarray, channels: np.ndarray, spread: np.ndarray, usual: np.ndarray
) -> np.ndarray:
    """`values` (window, channel) are the box filter's, and the other arrays are (peak)."""
    peaks = np.zeros(len(rows), MEAN_PEAK_DTYPE)
    peaks["row"] = rows * box.stride
    peaks["before"] = box.before
    peaks["inside"] = box.inside
    peaks["after"] = box.after
    peaks["channel"] = channels
    peaks["amplitude"] = values[rows, channels]
    peaks["raw_sigmas"] = abs(peaks["amplitude"]) / spread
    # Both must describe the same sea: where the spread is that of the tile's calm part, so is the usual change.
    peaks["usual_change"] = np.minimum(usual, 2 * np.sqrt(box.inside) * spread)
    scale = _local_mad(values, box, rows, channels) / spread / TUNING.calm_tolerance**2
    peaks["sigmas"] = peaks["raw_sigmas"] / np.maximum(1, scale / TUNING.calm_tolerance)
    return peaks


def _detrending_lag(box: BoxFilter, count: int) -> int:
    """How far apart two of a step's `count` values are independent. 0 for a pulse, or if there are too few."""
    lag = max(PROBE_LAG, box.length // box.stride)
    return lag if box.is_step and count > 2 * lag else 0


def _pooled_spreads(values: np.ndarray, lag: int, windows: float, relative_spread: np.ndarray) -> np.ndarray:
    """(channel): the spread from the channels around, where each has too few independent `windows` for its own."""
    pooled = windows * min(len(relative_spread), TRAINING_CHANNELS) / CORRELATED_CHANNELS
    around = _local_median(_rough_spreads(values, lag))
    return around * np.maximum(relative_spread, 1) * np.float32(1 + STUDENT_EXCESS / pooled)


def _detrended(values: np.ndarray, lag: int, step: int = 1) -> np.ndarray:
    """Every `step`th row of `values`, or with a `lag` of their difference from the row so much earlier."""
    return against_earlier(values[lag::step], values[:-lag:step]) if lag else values[::step]


def _over_local_median(spread: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return spread / _local_median(spread)


def _local_median(spread: np.ndarray) -> np.ndarray:
    """(channel): the median over the channels around each, since the noise changes along the cable."""
    groups, middles = _channel_groups(len(spread))
    known = np.where((spread > 0) & (spread < np.inf), spread, np.nan)
    levels = nanmedian(known[groups], 1)
    measured = np.isfinite(levels)
    if not measured.any():
        return np.full_like(spread, np.inf)
    return np.interp(np.arange(len(spread), dtype=float), middles[measured], levels[measured]).astype(np.float32)


@cache
def _channel_groups(channels: int) -> tuple[np.ndarray, np.ndarray]:
    """The channels (group, member) of groups that cover the cable, and the middle of each."""
    size = min(channels, TRAINING_CHANNELS)
    firsts = np.linspace(0, channels - size, -(-channels // TRAINING_CHANNELS)).round().astype(int)
    return firsts[:, None] + np.arange(size), firsts + size / 2


def _drift(sums: np.ndarray, holes: Holes) -> np.ndarray:
    """Each channel's change per cell that never lets up, which is no load: a load has a beginning."""
    drift = np.zeros(sums.shape[1], np.float32)
    for box in (DRIFT, BRIEF_DRIFT):
        steps, _ = level_contrast(sums, holes, box.lengths, box.inside, drift)
        if np.count_nonzero(steps.any(1)) >= FEWEST_DRIFT_STEPS:
            break
    steps[steps == 0] = np.nan  # a step over a hole is unknown, and no sign that the drift let up
    low, high = nanquantiles(steps, (TUNING.quiet_quantile, 1 - TUNING.quiet_quantile), 0)
    return np.nan_to_num(np.clip(0, low, high)) / box.inside


def _rough_spreads(values: np.ndarray, lag: int) -> np.ndarray:
    """(channel): the standard deviation by the MAD of a few `_detrended` rows; NaN for a channel that is not tested."""
    median, quartile = size_quantiles(_detrended(values, lag, 1 + (len(values) - lag) // ROUGH_ROWS), (0.5, 0.25))
    # The lower quartile is the noisier estimate, but stands loads that fill most of the tile.
    return np.minimum(MAD_TO_SIGMA * median, 2 * quartile / LOWER_QUARTILE)


def _own_spreads(values: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """(channel) each: the clipped rms of the `_detrended` values, with inf where not tested; and their largest size."""
    rough = _rough_spreads(values, lag)
    own, largest = clipped_rms(values, lag, np.fmax(rough, _local_median(rough)))
    return np.where(own > 0, own, np.float32(np.inf)), largest


def _censored_spreads(values: np.ndarray, lag: int, box: BoxFilter, usual: np.ndarray) -> np.ndarray:
    """(channel): the spread of a box filter's `values`, measured again without the rows that a load spoils."""
    own, largest = _own_spreads(values, lag)
    loaded_from = (TUNING.floor_sigma - 1) * own
    peak_from = TUNING.floor_sigma * np.minimum(own, _local_median(own))
    suspects = np.flatnonzero(largest > np.maximum(loaded_from, peak_from))
    if len(suspects):
        noise = _detrended(values.take(suspects, axis=1), lag)
        span = box.length // box.stride + 2
        loaded = np.zeros((len(noise) + span - 1, len(suspects)), bool)
        loaded[span // 2 :][: len(noise)] = abs(noise) > loaded_from[suspects]
        spoiled = running(loaded, span, np.logical_or)
        noise[spoiled] = 0
        clean, _ = clipped_rms(noise, 0, own[suspects])
        enough = spoiled.sum(0, np.int32) / len(spoiled) < 1 - TUNING.quiet_quantile * 2
        if not enough.all():
            # Loads that come again and again leave too few rows. Their edges are few, so the `usual` change holds.
            with np.errstate(invalid="ignore"):
                implied = (_local_median(own / usual) * usual)[suspects] * np.float32(TUNING.calm_tolerance)
            clean = np.where(enough, clean, np.fmin(own[suspects], implied))
        own[suspects] = clean
    return np.where(own > 0, own, np.float32(np.inf))


def _shrunk_spreads(own: np.ndarray, windows: float, relative_spread: np.ndarray) -> np.ndarray:
    """(channel): shrinkage of each channel's `own` spread, from so many independent `windows`, to the expected one.

        spread = expected exp(weight (excess + 2 / windows)) (1 + 0.5 / windows),    excess = ln max(own / expected, 1)

    Expected is the median around it, times its `relative_spread` at shorter durations. The terms in `windows` allow for
    the error of the estimates.
    """
    with np.errstate(invalid="ignore"):
        expected = _local_median(own / relative_spread) * relative_spread
        excess = np.log(np.fmax(own / expected, 1))
    weight = np.clip(excess * np.sqrt(2 * windows) - 1, 0, 1)  # not at one standard error, and wholly at two
    return expected * np.exp(weight * (excess + 2 / windows), dtype=np.float32) * np.float32(1 + 0.5 / windows)


def _local_maxima(values: np.ndarray, largest: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and channels whose size exceeds the channel's limit, and is the largest among four neighbours."""
    over = np.flatnonzero(largest > limits)
    if not len(over):
        return over, over
    rows, index = np.divmod(np.flatnonzero(abs(values.take(over, axis=1)) > limits[over]), len(over))
    channels = over[index]
    size = abs(values[rows, channels])
    highest = size >= abs(values[np.maximum(rows - 1, 0), channels])
    highest &= size >= abs(values[np.minimum(rows + 1, len(values) - 1), channels])
    highest &= size >= abs(values[rows, np.maximum(channels - 1, 0)])
    highest &= size >= abs(values[rows, np.minimum(channels + 1, values.shape[1] - 1)])
    return rows[highest], channels[highest]


def _local_scale(change: np.ndarray, box: BoxFilter, peaks: np.ndarray) -> np.ndarray:
    """CFAR in time: the rms of the channel's changes around each of the `peaks` of one box, over the usual one."""
    stride = -(-box.inside // TRAINING_ROWS)
    length = 0 if box.is_step else box.inside
    offsets = np.arange(-TRAINING_ROWS * stride, length + TRAINING_ROWS * stride, stride)
    offsets = offsets[(offsets < -GUARD_ROWS_BEFORE) | (offsets > length + GUARD_ROWS_AFTER)]
    rows = (peaks["row"] + box.before)[:, None] + offsets
    inside = rows.clip(0, change.shape[1] - PROBE_LAG - 1)
    template = peaks["template"][:, None]
    channel = peaks["channel"][:, None]
    earlier = change[template, inside, channel].astype(np.float32)
    later = change[template, inside + PROBE_LAG, channel].astype(np.float32)
    sizes = np.where(inside == rows, abs(against_earlier(later, earlier)), 0)
    # Greatest-of CFAR, for where the sea gets up or calms down. One side is known less well than both together.
    rougher = np.maximum(_one_side(sizes[:, offsets < 0]), _one_side(sizes[:, offsets > 0]))
    return np.maximum(_winsorised_rms(sizes), rougher / TUNING.calm_tolerance) / peaks["usual_change"]


def _one_side(sizes: np.ndarray) -> np.ndarray:
    """(peak, training row) -> (peak): the rms, or 0 unless most rows are known."""
    mostly_known = 2 * np.count_nonzero(sizes, axis=1) > TRAINING_ROWS
    return np.where(mostly_known, _winsorised_rms(sizes), 0)


def _local_mad(values: np.ndarray, box: BoxFilter, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """(peak): the spread, by the MAD, of the box's `values` before or after it, whichever is more: swell repeats."""
    if box.inside > PROBE_LAG * 2:
        return np.zeros(len(rows), np.float32)
    offsets = (box.before + box.inside) // box.stride + 2 + np.arange(TRAINING_ROWS)
    around = rows[:, None, None] + np.array([-offsets, offsets])
    inside = around.clip(0, len(values) - 1)
    sizes = np.where(inside == around, abs(values[inside, channels[:, None, None]]), 0)
    return MAD_TO_SIGMA * nanmedian(sizes, 2).max(1)


def _winsorised_rms(sizes: np.ndarray) -> np.ndarray:
    """The root mean square of each row, where 0 is unknown. It is clipped, since another load's edge is no noise."""
    rough = np.nan_to_num(MAD_TO_SIGMA * nanmedian(np.where(sizes > 0, sizes, np.nan), 1))
    clipped = np.minimum(sizes, CLIP_SIGMAS * rough[:, None])
    return np.sqrt((clipped**2).sum(1) / np.maximum(np.count_nonzero(sizes, axis=1), 1))
