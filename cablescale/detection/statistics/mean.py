"""The statistics of the mean: pulses and steps of each template's amplitude, in sigmas. See docs/method.md.

    g = |d| / (spread of d * max(1, local scale / calm_tolerance))

d is a `BoxFilter` of the amplitude. Its spread comes from the channels around (CFAR in space), and the local scale
from the rows before and after the peak (CFAR in time). Amplitudes and spreads are in the filter's units.
"""

from collections.abc import Iterator

import numpy as np

from cablescale.calibration.templates import IS_FAULT
from cablescale.core.robust import MAD_TO_SIGMA, nanmedian, nanquantiles
from cablescale.core.tuning import TUNING
from cablescale.detection.statistics.box_filters import BOX_FILTERS, BRIEF_DRIFT, DRIFT, BoxFilter
from cablescale.detection.statistics.mean_kernels import (
    CLIP_SIGMAS,
    Holes,
    against_earlier,
    level_contrast,
    level_sums,
)
from cablescale.detection.statistics.mean_spreads import PROBE_LAG, ROUGH_ROWS, Spreads
from cablescale.filtering.design import STACK_REACH

FEWEST_ROWS = 24
TRAINING_ROWS = 24  # of the CFAR, to each side of a peak
GUARD_ROWS_BEFORE = PROBE_LAG + 2  # left out of the training rows: a load's own edges
GUARD_ROWS_AFTER = 3  # and the cells in which it settles
FEWEST_DRIFT_STEPS = 4
LEAST_OVERLAP = 0.5  # the correlation of a pulse's successive windows in white noise, which few values may miss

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
    broken = np.flatnonzero((known[:-1] & ~known[1:]).any(0))
    candidates: dict[BoxFilter, list[np.ndarray]] = {box: [] for box in BOX_FILTERS}
    for template, stored in enumerate(change):
        for box, peaks in _template_peaks(stored, holes, broken):
            peaks["template"] = template
            candidates[box].append(peaks)
    found = [np.zeros(0, MEAN_PEAK_DTYPE)]
    for box in BOX_FILTERS:
        if candidates[box]:
            peaks = np.concatenate(candidates[box])
            scale = _local_scale(change, box, peaks) / TUNING.calm_tolerance
            peaks["sigmas"] = np.minimum(peaks["sigmas"], peaks["raw_sigmas"] / np.maximum(1, scale))
            peaks["sigmas"] *= _not_of_one_channel(peaks, box, change.shape[2])
            found.append(peaks[peaks["sigmas"] > TUNING.floor_sigma])
    return np.concatenate(found)


def _not_of_one_channel(peaks: np.ndarray, box: BoxFilter, channels: int) -> np.ndarray:
    """(peak) of one box: sqrt(2 - (f / g)^2), from 0 to 1, with f the deviate of a step of one channel beside it.

    One channel's noise has a heavy tail, and leaks into every template that takes the channel in.
    """
    is_fault = IS_FAULT[peaks["template"]]
    if not is_fault.any():
        return np.ones(len(peaks))
    width = channels + STACK_REACH  # of the flat index of a window and a channel, which keeps the windows apart
    cells = peaks["row"].astype(int) // box.stride * width + peaks["channel"]
    around = np.add.outer([-width, 0, width], np.arange(-STACK_REACH, STACK_REACH + 1)).ravel()
    wanted = cells[:, None] + around
    faults = np.flatnonzero(is_fault)
    faults = faults[np.argsort(cells[faults])]
    nearest = faults[np.searchsorted(cells[faults], wanted).clip(max=len(faults) - 1)]
    rival = np.where(cells[nearest] == wanted, peaks["raw_sigmas"][nearest], 0).max(1)
    return np.where(is_fault, 1, np.sqrt(np.clip(2 - (rival / peaks["raw_sigmas"]) ** 2, 0, 1)))


def _any_nonzero(change: np.ndarray) -> np.ndarray:
    """`change.any(0)`, by its bits, since NumPy compares float16 slowly."""
    all_but_sign = 0x7FFF
    bits = np.bitwise_or.reduce(change.view(np.uint16), axis=0)
    return (bits & all_but_sign) > 0


def _template_peaks(stored: np.ndarray, holes: Holes, broken: np.ndarray) -> Iterator[tuple[BoxFilter, np.ndarray]]:
    """Of one template's changes (row, channel), for each box that has any. They still lack `_local_scale`."""
    change, sums = level_sums(stored)
    spreads = Spreads(change, broken)
    drift = _drift(sums, holes)
    for box in BOX_FILTERS:
        drift_rows = box.inside if box.is_step else 0  # a pulse's two sides cancel it
        values, largest = level_contrast(sums, holes, box.lengths, box.stride, drift * drift_rows)
        if not largest.any():
            continue
        spread = spreads.of(box, values)
        rows, channels = _local_maxima(values, largest, TUNING.floor_sigma * spread)
        if len(rows):
            yield box, _describe(values, box, rows, channels, spread, spreads.usual)


def _describe(
    values: np.ndarray, box: BoxFilter, rows: np.ndarray, channels: np.ndarray, spread: np.ndarray, usual: np.ndarray
) -> np.ndarray:
    """`values` (window, channel) are the box filter's. `rows` and `channels` are (peak), and the others (channel)."""
    peaks = np.zeros(len(rows), MEAN_PEAK_DTYPE)
    peaks["row"] = rows * box.stride
    peaks["before"] = box.before
    peaks["inside"] = box.inside
    peaks["after"] = box.after
    peaks["channel"] = channels
    peaks["amplitude"] = values[rows, channels]
    peaks["raw_sigmas"] = abs(peaks["amplitude"]) / spread[channels]
    if not box.is_step:
        np.maximum(peaks["raw_sigmas"], _paired_sigmas(values, rows, channels, spread), out=peaks["raw_sigmas"])
    # Both must describe the same sea: where the spread is that of the tile's calm part, so is the usual change.
    peaks["usual_change"] = np.minimum(usual, 2 * np.sqrt(box.inside) * spread)[channels]
    scale = _local_mad(values, box, rows, channels) / spread[channels] / TUNING.calm_tolerance**2
    peaks["sigmas"] = peaks["raw_sigmas"] / np.maximum(1, scale / TUNING.calm_tolerance)
    return peaks


def _paired_sigmas(values: np.ndarray, rows: np.ndarray, channels: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """(peak): the deviate of its window and the better one beside it, which match a pulse a little longer than a box.

        g = |d[i] + d[i +- 1]| / (spread sqrt(2 + 2 rho))

    rho is the correlation of successive windows in noise.
    """
    first = np.arange(0, len(values) - 1, 1 + len(values) // ROUGH_ROWS)
    earlier, later = (values[[first, first + 1]] / spread).clip(-CLIP_SIGMAS, CLIP_SIGMAS)
    rho = np.vdot(earlier, later) / max(np.vdot(earlier, earlier), 1)
    sides = np.array([rows - 1, rows + 1])
    beside = np.where((sides >= 0) & (sides < len(values)), values[sides % len(values), channels], 0)
    return abs(values[rows, channels] + beside).max(0) / spread[channels] / np.sqrt(2 + 2 * max(LEAST_OVERLAP, rho))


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
    sizes = abs(values[inside, channels[:, None, None]])
    sizes[sizes == 0] = np.nan  # a window over a gap is unknown, and no sign of calm
    sizes[inside != around] = 0
    return MAD_TO_SIGMA * np.nan_to_num(nanmedian(sizes, 2)).max(1)


def _winsorised_rms(sizes: np.ndarray) -> np.ndarray:
    """The root mean square of each row, where 0 is unknown. It is clipped, since another load's edge is no noise."""
    rough = np.nan_to_num(MAD_TO_SIGMA * nanmedian(np.where(sizes > 0, sizes, np.nan), 1))
    clipped = np.minimum(sizes, CLIP_SIGMAS * rough[:, None])
    return np.sqrt((clipped**2).sum(1) / np.maximum(np.count_nonzero(sizes, axis=1), 1))
