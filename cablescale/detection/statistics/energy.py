"""The energy statistics: windows of many durations and widths, in sigmas of their own noise. See docs/method.md."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from cablescale.core.bands import assign_bands
from cablescale.core.timegrid import cell_samples
from cablescale.core.tuning import TUNING
from cablescale.detection.statistics import kernels
from cablescale.detection.statistics.kernels import WIDTHS
from cablescale.detection.statistics.registry import SINGLE, STACK, energy_statistics

WIDE_CHANNELS = 27
THRESHOLD_SIGMAS = 7.0  # about where thresholds lie
COHERENT_SHARE = 0.6
ONSET_FRAMES = 8  # before a frame, against which it is tested
# However restless the noise, a rise of 15 dB is more than 9 sigmas of the fourth root.
LARGEST_SPREAD = 0.15

PEAK_DTYPE = np.dtype(
    [
        ("row", "i4"),  # the first
        ("duration", "i4"),
        ("channel", "i4"),  # the middle one
        ("width", "i4"),
        ("layer", "i4"),
        ("first_band", "i4"),
        ("stop_band", "i4"),
        ("sigmas", "f4"),
        ("excess", "f4"),  # the energy ratio less 1
    ]
)


class Window(NamedTuple):
    duration: int  # rows
    stride: int


class Scores(NamedTuple):
    values: np.ndarray  # (window, channel), with mean 0 and spread 1 in noise
    per_root: float  # how much they rise when the fourth root of the energy rises by 1


def degrees_of_freedom(rate_hz: float, band_hz: tuple[float, float] | None) -> np.ndarray:
    """(band): the samples of each in one cell."""
    bands = assign_bands(rate_hz, band_hz)
    halvings = np.minimum(np.arange(len(bands)) + 1, len(bands) - 1)
    samples = cell_samples(rate_hz) / 2.0**halvings
    return np.bincount(bands[bands >= 0], samples[bands >= 0])


def root_spread(dof: float) -> float:
    """Of the fourth root of the mean square of `dof` unit Gaussians."""
    return float(np.sqrt(2 / dof) / 4)


def band_scores(ratio: np.ndarray, window: Window, least_spread: float, calm: np.ndarray | None = None) -> Scores:
    """z = ((mean ratio)^(1/4) - 1 - centre) / spread, both measured on the lower side of the `calm` windows."""
    roots = kernels.window_roots(ratio, *window)
    noise = roots if calm is None else roots * calm
    centre, spread, _ = kernels.lower_moments(noise[:: 1 + noise.size // kernels.SAMPLE_CELLS].ravel())
    spread = float(np.clip(spread, least_spread, max(LARGEST_SPREAD, 1.3 * least_spread)))
    lowest = (
        -2 * least_spread**2 - least_spread / 3
    )  # a root's mean lies under 1, and a background may be a little high
    centre = float(np.clip(centre, lowest, spread))
    # A tone, or a leak of the microseism, leaves a channel fewer degrees of freedom than the rest.
    own, counts = kernels.lower_spreads(noise, centre)
    chance = 2 * np.sqrt(window.duration / window.stride / (2 * counts + 1), dtype=np.float32)
    own = np.clip(own / (1 + chance), spread, max(spread, 2 * LARGEST_SPREAD), dtype=np.float32)
    kernels.standardise(roots, centre, 1 / own)
    return Scores(roots, 1 / spread)


def energy_peaks(
    ratio: np.ndarray,
    dof: np.ndarray,
    windows: Sequence[Window],
    wide_from: int,
    bursty: bool,
    calm: np.ndarray | None = None,
) -> np.ndarray:
    """The peaks of every statistic in `ratio` (layer, band, row, channel), which is 1 where unknown.

    `dof` (band) is that of one cell of it. Sums over `wide_from` channels or more need a rise of `least_rise_db`.
    Where single channels are `bursty`, one by itself counts for nothing. The noise is measured on the cells (row,
    channel) that are `calm`, or on all.
    """
    layers, bands, rows, channels = ratio.shape
    statistics = energy_statistics(bands)
    found = [np.zeros(0, PEAK_DTYPE)]
    for window in (window for window in windows if window.duration <= rows):
        least = [root_spread(dof[band] * window.duration) for band in range(bands)]
        calm_windows = _calm_windows(calm, window)
        scores = [
            [band_scores(ratio[layer, band], window, least[band], calm_windows) for band in range(bands)]
            for layer in range(layers)
        ]
        for single, stack in zip(scores[SINGLE], scores[STACK], strict=True) if bursty else ():
            kernels.silence_lone_bursts(stack.values, single.values)
        for statistic in statistics:
            lowest = statistic.bands.start == bands - 1 > 1  # it holds the swell, which is never narrow
            # The microseism reaches into the next band, and moves long stretches together.
            coherent = statistic.bands.start == bands - 2 > 1
            levels = sum(width <= (3 if lowest else max(3, channels)) for width in WIDTHS)
            parts = [scores[statistic.layer][band] for band in statistic.bands]
            peaks = _peaks(parts, levels, window, wide_from, coherent, calm_windows)
            peaks["layer"] = statistic.layer
            peaks["first_band"] = statistic.bands.start
            peaks["stop_band"] = statistic.bands.stop
            found.append(peaks[peaks["width"] > 1] if bursty and statistic.layer == SINGLE else peaks)
    return np.concatenate(found)


def _calm_windows(calm: np.ndarray | None, window: Window) -> np.ndarray | None:
    """(window, channel): 1 where a window begins and ends in calm cells, and 0 elsewhere."""
    if calm is None:
        return None
    ends = calm[window.duration - 1 :: window.stride]
    return (ends & calm[:: window.stride][: len(ends)]).astype(np.float32)


def onset_peaks(energy: np.ndarray, examined: np.ndarray, dof: float) -> np.ndarray:
    """Peaks of each frame's broadband `energy` (frame, channel) over the mean of the frames before it.

    The frame just before is left out, since an onset may have begun in it.
    """
    lag = ONSET_FRAMES + 1
    if len(energy) < 3:
        return np.zeros(0, PEAK_DTYPE)
    # At the start, the first frames after the filter's first stand in for those before.
    before = np.concatenate([np.tile(energy[1:3], ((lag + 1) // 2, 1)), energy[1:-2]])
    for shift in (1, 2, 4):
        before = before[:-shift] + before[shift:]
    known = examined & (before > 0)
    known[2 * lag :] &= examined[lag:-lag] & examined[lag + lag // 2 : lag // 2 - lag]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratio = np.where(known, ONSET_FRAMES * energy / before, np.float32(1))
    window = Window(1, 1)
    levels = sum(width <= max(3, energy.shape[1]) for width in WIDTHS)
    return _peaks([band_scores(ratio, window, root_spread(2 * dof))], levels, window, WIDE_CHANNELS)


def _peaks(
    parts: list[Scores],
    levels: int,
    window: Window,
    wide_from: int,
    coherent: bool = False,
    calm: np.ndarray | None = None,
) -> np.ndarray:
    """Of the sum of the parts, summed again over each of the first `levels` widths."""
    values = reduce(np.add, (part.values for part in parts))
    per_root = sum(part.per_root for part in parts) * np.array(WIDTHS[:levels])
    centre, spread = _sum_noise(values if calm is None else values * calm, len(parts), levels, window)
    least_root = 10 ** (TUNING.least_rise_db / 40) - 1
    steadiest = least_root * per_root / THRESHOLD_SIGMAS
    spread = np.where(np.array(WIDTHS[:levels]) >= wide_from, np.maximum(spread, steadiest), spread)
    if coherent:
        spread = np.maximum(spread, COHERENT_SHARE * np.array(WIDTHS[:levels]))
    table = kernels.width_peaks(values, (centre + TUNING.floor_sigma * spread).astype(np.float32))
    level = table[:, 2].astype(int)
    peaks = np.zeros(len(table), PEAK_DTYPE)
    peaks["row"] = table[:, 0] * window.stride
    peaks["duration"] = window.duration
    peaks["channel"] = table[:, 1]
    peaks["width"] = np.array(WIDTHS)[level]
    peaks["sigmas"] = (table[:, 3] - centre[level]) / spread[level]
    peaks["excess"] = (1 + table[:, 3] / per_root[level]) ** 4 - 1
    return peaks


def _sum_noise(values: np.ndarray, parts: int, levels: int, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The centre and spread of the sums over each width.

    A spread lies between that of independent terms and that of identical ones. It is raised by its own standard error,
    since one that is too low by chance costs far more false alarms than one too high saves.
    """
    centre, measured, count = kernels.width_moments(values, levels).T
    overlap = max(1, window.duration / window.stride / (1 + values.size // kernels.SAMPLE_CELLS))
    spread = np.empty(levels)
    least = np.sqrt(parts)
    most = float(parts)
    for level in range(levels):
        independent = max(1, count[level] / WIDTHS[level] / overlap)
        spread[level] = min(max(measured[level] * (1 + 1 / np.sqrt(2 * independent)), least), most)
        least = spread[level] * np.sqrt(3)
        most = spread[level] * 3
    return centre.clip(0, spread), spread
