"""The energy statistics: windows of many durations and widths, in sigmas of their own noise. See docs/method.md."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cablescale.core.bands import holds_microseism, holds_swell
from cablescale.core.tuning import TUNING
from cablescale.detection.statistics import kernels
from cablescale.detection.statistics.kernels import SAMPLE_CELLS, WIDTHS
from cablescale.detection.statistics.registry import SINGLE, EnergyStatistic, energy_statistics

WIDE_CHANNELS = 27  # from here on a sum is `wide energy`
THRESHOLD_SIGMAS = 7.0  # about where thresholds lie
COHERENT_SHARE = 0.6  # of the spread of identical terms: the least for a band that moves long stretches together
ONSET_FRAMES = 8  # before a frame, against which it is tested
# However much the noise varies, a rise of 15 dB is more than 9 sigmas of the fourth root.
LARGEST_SPREAD = 0.15
LARGEST_RATIO = 1e30  # keeps sums finite in float32
BATCH_VALUES = 100_000  # so many scores stay in the cache
GAUSSIAN_MARGIN = 1.3  # a spread may always be so many times that of Gaussian noise, even over `LARGEST_SPREAD`
NARROW_CHANNELS = 3  # the widest sum of the band that holds the swell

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
    """A moving mean in time."""

    duration: int  # rows
    stride: int


def root_spread(dof: float) -> float:
    """sqrt(2 / dof) / 4: the standard deviation of the fourth root of the mean square of `dof` unit Gaussians."""
    return float(np.sqrt(2 / dof) / 4)


class _WindowScorer:
    """The scores of one window in `ratio` (plane, row, channel), made a batch of rows at a time and never held whole.

        z = (R^(1/4) - 1 - centre) / spread

    R is the window's mean ratio. The centre and the spread are measured on the lower side of the calm windows.
    """

    def __init__(self, ratio: np.ndarray, dof: np.ndarray, window: Window, calm: np.ndarray | None) -> None:
        planes, rows, channels = ratio.shape
        self.window = window
        self.starts = np.arange(0, rows - window.duration + 1, window.stride)
        self.sample_step = 1 + len(self.starts) * channels // SAMPLE_CELLS
        self._ratio = ratio
        self._calm = calm
        self._scratch = np.zeros((3, channels), np.float32)
        self._centres = np.zeros(planes, np.float32)
        self._factors = np.ones((planes, channels), np.float32)
        self._squares = np.zeros((planes, channels), np.float32)
        self._counts = np.zeros((planes, channels), np.float32)

        centres, spreads, _ = kernels.lower_moments(self.sample(False).swapaxes(0, 1).reshape(planes, -1))
        least = np.sqrt(2 / (dof * window.duration)) / 4
        self.spreads = np.clip(spreads, least, np.maximum(LARGEST_SPREAD, GAUSSIAN_MARGIN * least))  # (plane)
        lowest = -2 * least**2 - least / 3  # a root's mean lies under 1, and a background may be a little high
        self._centres[:] = np.clip(centres, lowest, self.spreads)

    def score(self, starts: np.ndarray, out: np.ndarray, bursty: bool) -> np.ndarray:
        """(window, plane, channel + 2), in the first rows of `out`, for the windows that begin in these rows."""
        scores = out[: len(starts)]
        duration = self.window.duration
        kernels.window_scores(self._ratio, starts, duration, self._centres, self._factors, self._scratch, scores)
        if bursty:
            kernels.silence_lone_bursts(scores)
        return scores

    def sample(self, bursty: bool) -> np.ndarray:
        """The scores of windows spread over the map, with 0 where they are not calm."""
        starts = self.starts[:: self.sample_step].copy()
        planes, _, channels = self._ratio.shape
        scores = self.score(starts, np.zeros((len(starts), planes, channels + 2), np.float32), bursty)
        if self._calm is not None:
            scores[:, :, 1:-1] *= self._are_calm(starts)[:, None]
        return scores

    def measure_channels(self, starts: np.ndarray, out: np.ndarray) -> None:
        """Take these windows into each channel's own spread."""
        kernels.add_lower_squares(self.score(starts, out, False), self._are_calm(starts), self._squares, self._counts)

    def standardise(self) -> None:
        """Once all is measured. A tone, or a leak of the microseism, leaves a channel fewer degrees of freedom."""
        own = np.sqrt(self._squares / np.maximum(self._counts, 1))
        chance = 2 * np.sqrt(self.window.duration / self.window.stride / (2 * self._counts + 1))
        spreads = self.spreads[:, None]
        self._factors[:] = 1 / np.clip(own / (1 + chance), spreads, np.maximum(spreads, 2 * LARGEST_SPREAD))

    def _are_calm(self, starts: np.ndarray) -> np.ndarray:
        """(window, channel): 1 where a window begins and ends in calm cells, and 0 elsewhere."""
        if self._calm is None:
            return np.ones((len(starts), self._ratio.shape[2]), np.float32)
        return (self._calm[starts] & self._calm[starts + (self.window.duration - 1)]).astype(np.float32)


class _Sum(NamedTuple):
    """What a statistic sums."""

    first_plane: int
    stop_plane: int
    widths: int  # how many of `WIDTHS`


class _SumNoise(NamedTuple):
    """Of the sums of one window's scores. Each is (statistic, width)."""

    centre: np.ndarray
    spread: np.ndarray
    per_root: np.ndarray  # how much a sum rises when the fourth root of the energy rises by 1


def energy_peaks(
    ratio: np.ndarray,
    dof: np.ndarray,
    windows: Sequence[Window],
    wide_from: int,
    bursty: bool,
    calm: np.ndarray | None = None,
) -> np.ndarray:
    """A multiscale CFAR energy detector: the peaks (`PEAK_DTYPE`) of every statistic, window and width.

        S = sum of z over a statistic's bands and over one of `WIDTHS`,    g = (S - centre) / spread

    with z from `_WindowScorer`. A peak is a local maximum of g along the cable, over `floor_sigma`.

    ratio : (layer, band, row, channel) energy over its background; 1 where unknown.
    dof : (band) degrees of freedom of one cell.
    wide_from : sums over so many channels or more need a rise of `least_rise_db`.
    bursty : whether single channels burst here. One by itself then counts for nothing.
    calm : (row, channel) the cells on which the noise is measured; None for all.
    """
    layers, bands, rows, channels = ratio.shape
    statistics = [statistic for statistic in energy_statistics(bands) if statistic.layer < layers]
    sums = np.array([_summed(statistic, bands, channels) for statistic in statistics])
    planes = np.ascontiguousarray(ratio, np.float32).reshape(layers * bands, rows, channels)
    plane_dof = np.tile(dof, layers)
    scorers = [_WindowScorer(planes, plane_dof, window, calm) for window in windows if window.duration <= rows]

    size = min(rows, -(-BATCH_VALUES // (len(planes) * channels)))
    batches = _batches(scorers, size)
    buffer = np.zeros((size, len(planes), channels + 2), np.float32)
    for index, starts in batches:
        scorers[index].measure_channels(starts, buffer)
    for scorer in scorers:
        scorer.standardise()

    coherent = np.array([holds_microseism(statistic.bands.start, bands) for statistic in statistics])
    noises = [_sum_noise(scorer, sums, coherent, wide_from, bursty) for scorer in scorers]
    limits = [_limits(noise, statistics, bursty) for noise in noises]

    search = kernels.WidthSearch(sums, size, channels)
    tables: list[list[np.ndarray]] = [[] for _ in scorers]
    for index, starts in batches:
        table = search(scorers[index].score(starts, buffer, bursty), limits[index])
        table[:, 0] = starts[table[:, 0].astype(int)]
        tables[index].append(table)
    joined = [np.concatenate(own) for own in tables]
    peaks = np.empty(sum(map(len, joined)), PEAK_DTYPE)
    first = 0
    for table, scorer, noise in zip(joined, scorers, noises, strict=True):
        _fill_in(peaks[first : first + len(table)], table, statistics, scorer.window, noise)
        first += len(table)
    return peaks


def _batches(scorers: list[_WindowScorer], size: int) -> list[tuple[int, np.ndarray]]:
    """A scorer's index, and the first rows of up to `size` of its windows.

    The scorers take turns down the map, so that each row is fetched from memory once for all of them.
    """
    batches = [
        (index, scorer.starts[first : first + size])
        for index, scorer in enumerate(scorers)
        for first in range(0, len(scorer.starts), size)
    ]
    return sorted(batches, key=lambda batch: batch[1][0])


def _limits(noise: _SumNoise, statistics: list[EnergyStatistic], bursty: bool) -> np.ndarray:
    """(statistic, width): the sum that lies `floor_sigma` out."""
    limits = (noise.centre + TUNING.floor_sigma * noise.spread).astype(np.float32)
    if bursty:
        is_single = [statistic.layer == SINGLE for statistic in statistics]
        limits[is_single, 0] = np.inf
    return limits


def onset_peaks(energy: np.ndarray, examined: np.ndarray, dof: float) -> np.ndarray:
    """An STA/LTA trigger: the peaks of each frame's broadband `energy` (frame, channel), with

        R[f] = energy[f] / mean(energy[f - 9 .. f - 2])

    The frame just before is left out, since an onset may have begun in it. `dof` is that of one frame.
    """
    lag = ONSET_FRAMES + 1
    if len(energy) < 3:
        return np.zeros(0, PEAK_DTYPE)
    # At the start, the first frames after the filter's first stand in for those before.
    before = np.concatenate([np.tile(energy[1:3], ((lag + 1) // 2, 1)), energy[1:-2]])
    for shift in (1, 2, 4):  # sums of `ONSET_FRAMES`, by doubling
        before = before[:-shift] + before[shift:]
    known = examined & (before > 0)
    known[2 * lag :] &= examined[lag:-lag] & examined[lag + lag // 2 : lag // 2 - lag]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratio = np.divide(ONSET_FRAMES * energy, before, out=before)
    ratio[~(known & (ratio >= 0))] = 1
    np.minimum(ratio, LARGEST_RATIO, out=ratio)
    return energy_peaks(ratio[None, None], np.array([2 * dof]), [Window(1, 1)], WIDE_CHANNELS, False)


def _summed(statistic: EnergyStatistic, bands: int, channels: int) -> _Sum:
    widest = max(NARROW_CHANNELS, channels)
    if holds_swell(statistic.bands.start, bands):  # which is never narrow
        widest = NARROW_CHANNELS
    first = statistic.layer * bands + statistic.bands.start
    return _Sum(first, first + len(statistic.bands), sum(width <= widest for width in WIDTHS))


def _sum_noise(
    scorer: _WindowScorer, sums: np.ndarray, coherent: np.ndarray, wide_from: int, bursty: bool
) -> _SumNoise:
    """`sums` (statistic, 3) holds what `_summed` gives, and `coherent` (statistic) those that move together.

    A spread lies between that of independent terms and that of identical ones. It is raised by its own standard error,
    since one that is too low by chance costs far more false alarms than one too high saves.
    """
    widths = np.array(WIDTHS)
    sample = scorer.sample(bursty)
    moments = np.empty((3, len(sums), len(WIDTHS)))
    series = np.empty((len(WIDTHS), len(sample), sample.shape[2] - 2), np.float32)
    for statistic, (first, stop, _) in enumerate(sums.tolist()):
        kernels.width_sums(sample[:, first:stop].sum(1), series)
        moments[:, statistic] = kernels.lower_moments(series.reshape(len(WIDTHS), -1))
    centre, measured, count = moments

    overlap = max(1, scorer.window.duration / scorer.window.stride / scorer.sample_step)
    independent = np.maximum(1, count / widths / overlap)
    spread = measured * (1 + 1 / np.sqrt(2 * independent))
    terms = sums[:, 1] - sums[:, 0]
    spread[:, 0] = spread[:, 0].clip(np.sqrt(terms), terms)
    for level in range(1, len(WIDTHS)):
        spread[:, level] = spread[:, level].clip(np.sqrt(3) * spread[:, level - 1], 3 * spread[:, level - 1])
    centre = centre.clip(0, spread)

    per_root = np.array([(1 / scorer.spreads[first:stop]).sum() for first, stop, _ in sums])[:, None] * widths
    least_root = 10 ** (TUNING.least_rise_db / 40)  # the fourth root of that ratio of energies
    steadiest = (least_root - 1) * per_root / THRESHOLD_SIGMAS
    spread = np.where(widths >= wide_from, np.maximum(spread, steadiest), spread)
    spread[coherent] = np.maximum(spread[coherent], COHERENT_SHARE * widths)
    return _SumNoise(centre, spread, per_root)


def _fill_in(
    peaks: np.ndarray, table: np.ndarray, statistics: list[EnergyStatistic], window: Window, noise: _SumNoise
) -> None:
    """`table` is (peak, 5): the first row, the channel, the statistic, the index of the width, and the sum."""
    statistic = table[:, 2].astype(int)
    level = table[:, 3].astype(int)
    total = table[:, 4]
    test = statistic * len(WIDTHS) + level
    peaks["row"] = table[:, 0]
    peaks["duration"] = window.duration
    peaks["channel"] = table[:, 1]
    peaks["width"] = np.take(WIDTHS, level)
    peaks["layer"] = np.take([each.layer for each in statistics], statistic)
    peaks["first_band"] = np.take([each.bands.start for each in statistics], statistic)
    peaks["stop_band"] = np.take([each.bands.stop for each in statistics], statistic)
    peaks["sigmas"] = (total - noise.centre.take(test)) / noise.spread.take(test)
    root = 1 + total / noise.per_root.take(test)
    peaks["excess"] = np.square(np.square(root)) - 1
