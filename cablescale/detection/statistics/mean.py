"""The statistics of the mean: pulses and steps of each template's amplitude, in sigmas. See docs/method.md."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from cablescale.core.robust import MAD_TO_SIGMA, nanmedian, nanquantiles
from cablescale.core.tuning import TUNING
from cablescale.detection.baseline import running
from cablescale.detection.statistics.mean_kernels import (
    Holes,
    against_earlier,
    clipped_rms,
    level_contrast,
    level_sums,
    size_quantiles,
)


class Box(NamedTuple):
    """mean(inside) - mean(before and after), of a level. With nothing after, it is a step."""

    before: int  # rows
    inside: int
    after: int
    stride: int

    @property
    def length(self) -> int:
        return self.before + self.inside + self.after


CHANGE = Box(1, 1, 0, 1)
DRIFT = Box(16, 16, 0, 8)
PULSES = (Box(12, 3, 12, 1), Box(18, 6, 18, 2), Box(42, 14, 42, 7))
STEPS = (CHANGE, Box(4, 4, 0, 2), DRIFT, Box(48, 48, 0, 16), Box(128, 128, 0, 32))
BOXES = sorted((*PULSES, *STEPS), key=lambda box: box.inside)
PROBE_LAG = 4  # cells: about half a period of swell
OWN_SPREAD_WINDOWS = 12  # independent ones; fewer say too little of one channel
FEWEST_ROWS = 24
LOWER_QUARTILE = 0.3186  # of the size of a unit Gaussian
CALM_ROWS = 24  # to each side of a peak
CALM_CHANNELS = 32
ROUGH_ROWS = 32  # behind a first estimate of a spread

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
    """The peaks of every box, for each template of `change` (template, row, channel): float16, and 0 where unknown."""
    if not len(change) or change.shape[1] < FEWEST_ROWS:
        return np.zeros(0, MEAN_PEAK_DTYPE)
    all_but_sign = 0x7FFF
    known = np.bitwise_or.reduce(change.view(np.uint16), axis=0) & all_but_sign > 0
    holes = Holes.of(~known & known.any(0))  # a channel that is never known gives 0 anyway
    candidates: dict[Box, list[np.ndarray]] = {box: [] for box in BOXES}
    for template, stored in enumerate(change):
        for box, peaks in _template_peaks(stored, holes):
            peaks["template"] = template
            candidates[box].append(peaks)
    found = [np.zeros(0, MEAN_PEAK_DTYPE)]
    for box in BOXES:
        if candidates[box]:
            peaks = np.concatenate(candidates[box])
            unrest = _unrest_in_time(change, box, peaks) / TUNING.calm_tolerance
            peaks["sigmas"] = np.minimum(peaks["sigmas"], peaks["raw_sigmas"] / np.maximum(1, unrest))
            found.append(peaks[peaks["sigmas"] > TUNING.floor_sigma])
    return np.concatenate(found)


def _template_peaks(stored: np.ndarray, holes: Holes) -> Iterator[tuple[Box, np.ndarray]]:
    """For each box that has any. Their `sigmas` allow for the box's own repeats, but not yet for unrest in time."""
    change, sums = level_sums(stored)
    usual, _ = _own_spreads(change, PROBE_LAG)
    usual = np.maximum(usual, _typical(usual) / np.float32(TUNING.calm_tolerance))
    restless = _relative(usual)
    drift = _drift(sums, holes)
    for box in BOXES:
        values, largest = level_contrast(sums, holes, box[:3], box.stride, drift * (0 if box.after else box.inside))
        if not largest.any():
            continue
        windows = len(change) / (2 * box.inside)
        lag = max(PROBE_LAG, box.length // box.stride)
        if box.after or len(values) <= 2 * lag:
            lag = 0
        if windows >= OWN_SPREAD_WINDOWS:
            spread = _spreads(_own_noise(values, lag, box, usual), windows, restless)
            restless = _relative(spread)
        else:
            # A spread from n values leaves Student's tail, which at the threshold lies 1 + 8 / n times further out.
            pooled = windows * min(len(usual), CALM_CHANNELS) / 4
            spread = _typical(_rough_spreads(values, lag)) * np.maximum(restless, 1) * np.float32(1 + 8 / pooled)
        rows, channels = _highest_over(values, largest, TUNING.floor_sigma * spread)
        if not len(rows):
            continue
        peaks = np.zeros(len(rows), MEAN_PEAK_DTYPE)
        peaks["row"] = rows * box.stride
        peaks["before"] = box.before
        peaks["inside"] = box.inside
        peaks["after"] = box.after
        peaks["channel"] = channels
        peaks["amplitude"] = values[rows, channels]
        peaks["raw_sigmas"] = abs(peaks["amplitude"]) / spread[channels]
        # Both must describe the same sea: where the spread is that of the tile's calm part, so is the usual change.
        peaks["usual_change"] = np.minimum(usual[channels], 2 * np.sqrt(box.inside) * spread[channels])
        unrest = _repeats(values, box, rows, channels) / spread[channels] / TUNING.calm_tolerance**2
        peaks["sigmas"] = peaks["raw_sigmas"] / np.maximum(1, unrest / TUNING.calm_tolerance)
        yield box, peaks


def _noise(values: np.ndarray, lag: int, step: int = 1) -> np.ndarray:
    """Every `step`th row of `values`, or with a `lag` of their difference from the row so much earlier."""
    return against_earlier(values[lag::step], values[:-lag:step]) if lag else values[::step]


def _relative(spread: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return spread / _typical(spread)


def _typical(spread: np.ndarray) -> np.ndarray:
    """The median over the channels around each: the noise, in the filter's units, changes along the cable."""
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
    size = min(channels, CALM_CHANNELS)
    firsts = np.linspace(0, channels - size, -(-channels // CALM_CHANNELS)).round().astype(int)
    return firsts[:, None] + np.arange(size), firsts + size / 2


def _drift(sums: np.ndarray, holes: Holes) -> np.ndarray:
    """Each channel's change per cell that never lets up, which is no load: a load has a beginning."""
    drift = np.zeros(sums.shape[1], np.float32)
    steps, _ = level_contrast(sums, holes, DRIFT[:3], DRIFT.length // 2, drift)
    if len(steps) < 4:
        return drift
    low, high = nanquantiles(steps, (TUNING.quiet_quantile, 1 - TUNING.quiet_quantile), 0)
    return np.clip(0, low, high) / DRIFT.inside


def _rough_spreads(values: np.ndarray, lag: int) -> np.ndarray:
    """Each channel's standard deviation from a little of its `_noise`; NaN for a channel that is not tested."""
    median, quartile = size_quantiles(_noise(values, lag, 1 + (len(values) - lag) // ROUGH_ROWS), (0.5, 0.25))
    # The lower quartile is the noisier estimate, but stands loads that fill most of the tile.
    return np.minimum(MAD_TO_SIGMA * median, 2 * quartile / LOWER_QUARTILE)


def _own_spreads(values: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The spread of each channel's `_noise`, with inf for one that is not tested; and its largest size."""
    rough = _rough_spreads(values, lag)
    own, largest = clipped_rms(values, lag, np.fmax(rough, _typical(rough)))
    return np.where(own > 0, own, np.float32(np.inf)), largest


def _own_noise(values: np.ndarray, lag: int, box: Box, usual: np.ndarray) -> np.ndarray:
    """Each channel's spread of a box's `values`, measured again without the rows that a load spoils."""
    own, largest = _own_spreads(values, lag)
    loaded_from = (TUNING.floor_sigma - 1) * own
    suspects = np.flatnonzero(largest > np.maximum(loaded_from, TUNING.floor_sigma * np.minimum(own, _typical(own))))
    if len(suspects):
        noise = _noise(values.take(suspects, axis=1), lag)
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
                implied = (_typical(own / usual) * usual)[suspects] * np.float32(TUNING.calm_tolerance)
            clean = np.where(enough, clean, np.fmin(own[suspects], implied))
        own[suspects] = clean
    return np.where(own > 0, own, np.float32(np.inf))


def _spreads(own: np.ndarray, windows: float, restless: np.ndarray) -> np.ndarray:
    """The typical spread around each channel, times how `restless` it is at shorter durations.

    Its `own` counts where that is higher beyond chance, given the number of independent `windows`.
    """
    with np.errstate(invalid="ignore"):
        expected = _typical(own / restless) * restless
        excess = np.log(np.fmax(own / expected, 1))
    believed = np.clip(excess * np.sqrt(2 * windows) - 1, 0, 1)  # not at one standard error, and wholly at two
    return expected * np.exp(believed * (excess + 2 / windows), dtype=np.float32) * np.float32(1 + 0.5 / windows)


def _highest_over(values: np.ndarray, largest: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def _unrest_in_time(change: np.ndarray, box: Box, peaks: np.ndarray) -> np.ndarray:
    """CFAR in time: the scatter of the channel's changes around each peak of one box, over the usual one."""
    stride = -(-box.inside // CALM_ROWS)
    length = box.inside if box.after else 0
    offsets = np.arange(-CALM_ROWS * stride, length + CALM_ROWS * stride, stride)
    # Not the load's own edges, nor the cells in which it settles.
    offsets = offsets[(offsets < -PROBE_LAG - 2) | (offsets > length + 3)]
    rows = (peaks["row"] + box.before)[:, None] + offsets
    inside = rows.clip(0, change.shape[1] - PROBE_LAG - 1)
    template = peaks["template"][:, None]
    channel = peaks["channel"][:, None]
    earlier = change[template, inside, channel].astype(np.float32)
    later = change[template, inside + PROBE_LAG, channel].astype(np.float32)
    sizes = np.where(inside == rows, abs(against_earlier(later, earlier)), 0)
    # Where the sea gets up or calms down, the rougher side counts. It is known less well than both together.
    halves = (sizes[:, offsets < 0], sizes[:, offsets > 0])
    sides = np.max([_scatter(half) * (2 * np.count_nonzero(half, axis=1) > CALM_ROWS) for half in halves], axis=0)
    return np.maximum(_scatter(sizes), sides / TUNING.calm_tolerance) / peaks["usual_change"]


def _repeats(values: np.ndarray, box: Box, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """The spread of the box's own `values` before or after each peak, whichever is more: swell repeats itself."""
    if box.inside > PROBE_LAG * 2:
        return np.zeros(len(rows), np.float32)
    offsets = (box.before + box.inside) // box.stride + 2 + np.arange(CALM_ROWS)
    around = rows[:, None, None] + np.array([-offsets, offsets])
    inside = around.clip(0, len(values) - 1)
    sizes = np.where(inside == around, abs(values[inside, channels[:, None, None]]), 0)
    return MAD_TO_SIGMA * nanmedian(sizes, 2).max(1)


def _scatter(sizes: np.ndarray) -> np.ndarray:
    """The root mean square of each row, where 0 is unknown. It is clipped, since another load's edge is no unrest."""
    rough = np.nan_to_num(MAD_TO_SIGMA * nanmedian(np.where(sizes > 0, sizes, np.nan), 1))
    clipped = np.minimum(sizes, 3 * rough[:, None])
    return np.sqrt((clipped**2).sum(1) / np.maximum(np.count_nonzero(sizes, axis=1), 1))
