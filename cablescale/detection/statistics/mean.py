"""The statistics of the mean: pulses and steps of each template's amplitude, in sigmas. See docs/method.md."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cablescale.core.robust import MAD_TO_SIGMA, nanmedian, nanquantiles
from cablescale.core.tuning import TUNING
from cablescale.detection.statistics import kernels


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
PROBE_LAG = 4  # cells: about half a period of swell
OWN_SPREAD_WINDOWS = 12  # independent ones; fewer say too little of one channel
FEWEST_ROWS = 24
LOWER_QUARTILE = 0.3186  # of the size of a unit Gaussian
CALM_ROWS, CALM_CHANNELS = 24, 32  # to each side of a peak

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


def mean_peaks(change: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The peaks of every box, for each template of `change` (template, row, channel). `known` is (row, channel)."""
    usable = known.any(0)
    holes = np.zeros((0, known.shape[1]), np.int32)
    if not known[1:, usable].all():
        holes = np.pad(np.cumsum(~known, axis=0, dtype=np.int32), ((1, 0), (0, 0)))
    found = [np.zeros(0, MEAN_PEAK_DTYPE)]
    for template, values in enumerate(change):
        for peaks in _template_peaks(values, holes):
            peaks["template"] = template
            found.append(peaks)
    return np.concatenate(found)


def _template_peaks(change: np.ndarray, holes: np.ndarray) -> list[np.ndarray]:
    if len(change) < FEWEST_ROWS or not change.any():
        return []
    sums = kernels.level_sums(change)
    differences = _against_earlier(change, PROBE_LAG)
    usual = _own_spreads(differences)
    usual = np.maximum(usual, _typical(usual) / np.float32(TUNING.calm_tolerance))
    restless = _relative(usual)
    drift = _drift(sums, holes)
    found = []
    for box in sorted((*PULSES, *STEPS), key=lambda box: box.inside):
        values = kernels.level_contrast(sums, holes, box[:3], box.stride)
        if not len(values):
            continue
        if not box.after and drift.any():
            values -= (values != 0) * (drift * box.inside)
        windows = len(change) / (2 * box.inside)
        noise = values
        if not box.after and len(values) > 2 * (lag := max(PROBE_LAG, box.length // box.stride)):
            noise = _against_earlier(values, lag)
        if windows >= OWN_SPREAD_WINDOWS:
            spread = _spreads(_own_noise(noise, box, usual), windows, restless)
            restless = _relative(spread)
        else:
            # A spread from n values leaves Student's tail, which at the threshold lies 1 + 8 / n times further out.
            pooled = windows * min(len(usual), CALM_CHANNELS) / 4
            spread = _typical(_rough_spreads(noise)) * np.maximum(restless, 1) * np.float32(1 + 8 / pooled)
        rows, channels = np.divmod(np.flatnonzero(abs(values) > TUNING.floor_sigma * spread), values.shape[1])
        highest = _is_highest(values, rows, channels)
        rows = rows[highest]
        channels = channels[highest]
        peaks = np.zeros(len(rows), MEAN_PEAK_DTYPE)
        if not len(peaks):
            continue
        peaks["row"] = rows * box.stride
        peaks["before"], peaks["inside"], peaks["after"] = box[:3]
        peaks["channel"] = channels
        peaks["amplitude"] = values[rows, channels]
        peaks["raw_sigmas"] = abs(peaks["amplitude"]) / spread[channels]
        # Both must describe the same sea: where the spread is that of the tile's calm part, so is the usual change.
        peaks["usual_change"] = np.minimum(usual[channels], 2 * np.sqrt(box.inside) * spread[channels])
        repeats = _repeats(values, box, rows, channels) / spread[channels]
        unrest = np.maximum(_unrest_in_time(differences, peaks), repeats / TUNING.calm_tolerance**2)
        peaks["sigmas"] = peaks["raw_sigmas"] / np.maximum(1, unrest / TUNING.calm_tolerance)
        found.append(peaks[peaks["sigmas"] > TUNING.floor_sigma])
    return found


def _against_earlier(values: np.ndarray, lag: int) -> np.ndarray:
    """(values[row + lag] - values[row]) / sqrt(2): the same noise, without the slope of a load that builds up."""
    later = values[lag:]
    earlier = values[:-lag]
    difference = later - earlier
    difference *= np.float32(0.5**0.5)
    unknown = values == 0
    difference[unknown[lag:] | unknown[:-lag]] = 0
    return difference


def _relative(spread: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return spread / _typical(spread)


def _typical(spread: np.ndarray) -> np.ndarray:
    """The median over the channels around each: the noise, in the filter's units, changes along the cable."""
    known = np.where((spread > 0) & (spread < np.inf), spread, np.nan)
    count = -(-len(spread) // CALM_CHANNELS)
    size = min(len(spread), CALM_CHANNELS)
    firsts = np.linspace(0, len(spread) - size, count).round().astype(int)
    levels = nanmedian(known[firsts[:, None] + np.arange(size)], 1)
    measured = np.isfinite(levels)
    if not measured.any():
        return np.full_like(spread, np.inf)
    return np.interp(np.arange(len(spread)), firsts[measured] + size / 2, levels[measured]).astype(np.float32)


def _drift(sums: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """Each channel's change per cell that never lets up, which is no load: a load has a beginning."""
    steps = kernels.level_contrast(sums, holes, DRIFT[:3], DRIFT.length // 2)
    if len(steps) < 4:
        return np.zeros(sums.shape[1], np.float32)
    low, high = nanquantiles(steps, (TUNING.quiet_quantile, 1 - TUNING.quiet_quantile), 0)
    return np.clip(0, low, high) / DRIFT.inside


def _rough_spreads(values: np.ndarray) -> np.ndarray:
    """Each channel's standard deviation from a few of its values; NaN for a channel that is not tested."""
    sample = abs(values[:: 1 + len(values) // 32])
    sample[sample == 0] = np.nan
    median, quartile = nanquantiles(sample, (0.5, 0.25), 0)
    # The lower quartile is the noisier estimate, but stands loads that fill most of the tile.
    return np.minimum(MAD_TO_SIGMA * median, 2 * quartile / LOWER_QUARTILE)


def _own_spreads(values: np.ndarray) -> np.ndarray:
    """inf for a channel that is not tested."""
    if not len(values):
        return np.full(values.shape[1], np.inf, np.float32)
    rough = _rough_spreads(values)
    own = kernels.clipped_rms(values, np.fmax(rough, _typical(rough)))
    return np.where(own > 0, own, np.float32(np.inf))


def _own_noise(values: np.ndarray, box: Box, usual: np.ndarray) -> np.ndarray:
    """Each channel's spread of a box's `values`, measured again without the rows that a load spoils."""
    own = _own_spreads(values)
    largest = np.maximum(values.max(0), -values.min(0))
    loaded_from = (TUNING.floor_sigma - 1) * own
    suspects = np.flatnonzero(largest > np.maximum(loaded_from, TUNING.floor_sigma * np.minimum(own, _typical(own))))
    if len(suspects):
        loaded = abs(values[:, suspects]) > loaded_from[suspects]
        spoiled = ndimage.maximum_filter1d(loaded, box.length // box.stride + 2, axis=0)
        clean = kernels.clipped_rms(np.where(spoiled, np.float32(0), values[:, suspects]), own[suspects])
        # Loads that come again and again leave too few rows. Their edges are few, so the `usual` change still holds.
        with np.errstate(invalid="ignore"):
            implied = (_typical(own / usual) * usual)[suspects] * np.float32(TUNING.calm_tolerance)
        enough = spoiled.mean(0) < 1 - TUNING.quiet_quantile * 2
        own[suspects] = np.where(enough, clean, np.fmin(own[suspects], implied))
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


def _is_highest(values: np.ndarray, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Whether each is the largest in size among its four neighbours."""
    size = abs(values[rows, channels])
    highest = np.ones(len(rows), bool)
    for down, across in ((-1, 0), (1, 0), (0, -1), (0, 1)):
        other = values[(rows + down).clip(0, len(values) - 1), (channels + across).clip(0, values.shape[1] - 1)]
        highest &= size >= abs(other)
    return highest


def _unrest_in_time(differences: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """CFAR in time: the scatter of the channel's changes around each peak of one box, over the usual one."""
    box = peaks[0]
    stride = int(np.ceil(box["inside"] / CALM_ROWS))
    length = box["inside"] if box["after"] else 0
    offsets = np.arange(-CALM_ROWS * stride, length + CALM_ROWS * stride, stride)
    # Not the load's own edges, nor the cells in which it settles.
    offsets = offsets[(offsets < -PROBE_LAG - 2) | (offsets > length + 3)]
    rows = (peaks["row"] + box["before"])[:, None] + offsets
    inside = rows.clip(0, len(differences) - 1)
    sizes = np.where(inside == rows, abs(differences[inside, peaks["channel"][:, None]]), 0)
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
    return MAD_TO_SIGMA * np.median(sizes, axis=2).max(1)


def _scatter(sizes: np.ndarray) -> np.ndarray:
    """The root mean square of each row, where 0 is unknown. It is clipped, since another load's edge is no unrest."""
    rough = np.nan_to_num(MAD_TO_SIGMA * nanmedian(np.where(sizes > 0, sizes, np.nan), 1))
    clipped = np.minimum(sizes, 3 * rough[:, None])
    return np.sqrt((clipped**2).sum(1) / np.maximum(np.count_nonzero(sizes, axis=1), 1))
