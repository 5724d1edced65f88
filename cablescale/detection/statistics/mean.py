"""The statistics of the mean: pulses and steps of each template's amplitude, in sigmas. See docs/method.md."""

from typing import NamedTuple

import numpy as np

from cablescale.core.robust import MAD_TO_SIGMA, nanmedian, nanquantile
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
OWN_SPREAD_WINDOWS = 12  # independent ones; with fewer, a channel's own load would pass for its noise
MOST_UNREST = 3.0  # along the cable: more comes from the strain that a load itself spreads over uneven coupling
LOWER_QUARTILE = 0.3186  # of the size of a unit Gaussian
EDGE_CHANGES = 4  # the largest near a peak may be its own two edges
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
    if len(change) < 2 * OWN_SPREAD_WINDOWS or not change.any():
        return []
    sums = kernels.level_sums(change)
    drift = _drift(sums, holes)
    usual = _own_spreads(change)
    usual = np.maximum(usual, _typical(usual) / TUNING.calm_tolerance)
    restless = usual / _typical(usual)
    found = []
    for box in sorted((*PULSES, *STEPS), key=lambda box: box.inside):
        values = kernels.level_contrast(sums, holes, box[:3], box.stride)
        if not len(values):
            continue
        if not box.after and drift.any():
            values -= (values != 0) * (drift * box.inside)
        windows = len(change) / (2 * box.inside)
        spread = _spreads(values, windows, restless)
        if windows >= OWN_SPREAD_WINDOWS:  # swell that leaks into a channel shows best at its own period
            restless = spread / _typical(spread)
        rows, channels = np.divmod(np.flatnonzero(abs(values) > TUNING.floor_sigma * spread), values.shape[1])
        peaks = np.zeros(len(rows), MEAN_PEAK_DTYPE)
        peaks["row"] = rows * box.stride
        peaks["before"], peaks["inside"], peaks["after"] = box[:3]
        peaks["channel"] = channels
        peaks["amplitude"] = values[rows, channels]
        peaks["raw_sigmas"] = abs(peaks["amplitude"]) / spread[channels]
        peaks["usual_change"] = usual[channels]
        highest = _is_highest(values, rows, channels)
        peaks = peaks[highest]
        unrest = _unrest_along(values, spread, rows[highest], channels[highest])
        unrest = np.maximum(unrest.clip(max=MOST_UNREST), _unrest_in_time(change, peaks))
        peaks["sigmas"] = peaks["raw_sigmas"] / np.maximum(1, unrest / TUNING.calm_tolerance)
        found.append(peaks[peaks["sigmas"] > TUNING.floor_sigma])
    return found


def _typical(spread: np.ndarray) -> np.ndarray:
    """The median over the channels around each: the noise, in the filter's units, changes along the cable."""
    groups = np.array_split(np.where((spread > 0) & (spread < np.inf), spread, np.nan), -(-len(spread) // CALM_CHANNELS))
    sizes = np.array([len(group) for group in groups])
    medians = nanmedian(np.stack([np.resize(group, sizes.max()) for group in groups]), 1)
    known = np.isfinite(medians)
    if not known.any():
        return np.ones_like(spread)
    return np.interp(np.arange(len(spread)), (np.cumsum(sizes) - sizes / 2)[known], medians[known]).astype(np.float32)


def _drift(sums: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """Each channel's change per cell that never lets up, which is no load: a load has a beginning."""
    steps = kernels.level_contrast(sums, holes, DRIFT[:3], DRIFT.length // 2)
    if len(steps) < 4:
        return np.zeros(sums.shape[1], np.float32)
    low, high = (nanquantile(steps, share, 0) for share in (TUNING.quiet_quantile, 1 - TUNING.quiet_quantile))
    return np.clip(0, low, high) / DRIFT.inside


def _rough_spreads(values: np.ndarray) -> np.ndarray:
    """Each channel's standard deviation from a few of its values; NaN for a channel that is not tested."""
    sample = abs(values[:: 1 + len(values) // 32])
    sample[sample == 0] = np.nan
    # The lower quartile is the noisier estimate, but stands a load that builds up through most of the tile.
    return np.minimum(MAD_TO_SIGMA * nanmedian(sample, 0), 2 * nanquantile(sample, 0.25, 0) / LOWER_QUARTILE)


def _own_spreads(values: np.ndarray) -> np.ndarray:
    rough = _rough_spreads(values)
    own = kernels.clipped_rms(values, np.fmax(rough, _typical(rough)))
    return np.where(own > 0, own, np.float32(np.inf))


def _spreads(values: np.ndarray, windows: float, restless: np.ndarray) -> np.ndarray:
    """Each channel's standard deviation; inf for one that is not tested.

    It is the typical one around the channel, times how `restless` that is at shorter durations. The channel's own
    counts where it is higher beyond chance, and there are enough independent `windows` to tell.
    """
    pooled = windows * min(values.shape[1], CALM_CHANNELS) / 4
    # A spread from n values leaves Student's tail, which at the threshold lies about 1 + 4 / n times further out.
    if windows < OWN_SPREAD_WINDOWS:
        return _typical(_rough_spreads(values)) * np.maximum(restless, 1) * np.float32(1 + 8 / pooled)
    own = _own_spreads(values)
    with np.errstate(invalid="ignore"):
        expected = _typical(own / restless) * restless * np.float32(1 + 4 / pooled)
    return np.where(own > expected * (1 + 2 / np.sqrt(windows)), own * np.float32(1 + 4 / windows), expected)


def _is_highest(values: np.ndarray, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Whether each is the largest in size among its four neighbours."""
    size = abs(values[rows, channels])
    highest = np.ones(len(rows), bool)
    for down, across in ((-1, 0), (1, 0), (0, -1), (0, 1)):
        other = values[(rows + down).clip(0, len(values) - 1), (channels + across).clip(0, values.shape[1] - 1)]
        highest &= size >= abs(other)
    return highest


def _unrest_along(values: np.ndarray, spread: np.ndarray, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """CFAR in space: the scatter of the same statistic on the cable around each peak, over the usual one."""
    around = channels[:, None] + np.arange(-CALM_CHANNELS, CALM_CHANNELS + 1)
    inside = around.clip(0, values.shape[1] - 1)
    sigmas = abs(values[rows[:, None], inside]) / spread[inside]
    beyond_template = abs(around - channels[:, None]) > TUNING.neighbour_channels
    return _scatter(np.where((around == inside) & beyond_template, sigmas, 0))


def _unrest_in_time(change: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """CFAR in time: the scatter of the channel's changes around each peak, over the usual one."""
    middle = peaks["row"] + peaks["before"] + peaks["inside"] * (peaks["after"] > 0) // 2
    stride = np.ceil(np.maximum(peaks["inside"] / CALM_ROWS, 1)).astype(int)
    rows = middle[:, None] + stride[:, None] * np.arange(-CALM_ROWS, CALM_ROWS + 1)
    around = change[rows.clip(0, len(change) - 1), peaks["channel"][:, None]]
    slope = np.median(around, axis=1, keepdims=True)  # of a load that builds up
    squares = np.sort(np.where(around != 0, around - slope, 0) ** 2, axis=1)[:, :-EDGE_CHANGES]
    kept_variance = 0.68  # of Gaussian values, without the largest twelfth
    return np.sqrt(squares.sum(1) / np.maximum(np.count_nonzero(squares, axis=1), 1) / kept_variance) / peaks["usual_change"]


def _scatter(sizes: np.ndarray) -> np.ndarray:
    return np.nan_to_num(MAD_TO_SIGMA * nanmedian(np.where(sizes > 0, sizes, np.nan), 1))
