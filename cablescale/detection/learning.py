"""Measure each statistic's spread and tail on a sample that may hold events."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cablescale.detection import peaks, statistics, templates
from cablescale.detection.battery import ENERGY_MEMORIES, Battery, Make, low_levels
from cablescale.detection.clusters import cluster_tops, shaken_frames, zones_around
from cablescale.detection.faults import COARSE_SPACING_M, Sieve
from cablescale.detection.findings import Shape
from cablescale.detection.glitches import Glitches
from cablescale.detection.layout import Layout
from cablescale.detection.noise import DURATIONS, STEPS, WIDTHS, NoiseModel, list_series
from cablescale.detection.record import LONG, MEDIAN_COST, SHORT, Memory, Record, with_background
from cablescale.detection.skews import least_skews, measured_skews
from cablescale.detection.statistics import UNKNOWN
from cablescale.detection.thresholds import PEAK_FLOOR
from cablescale.detection.whitening import quiet_median
from cablescale.detection.windows import Windows
from cablescale.filtering.design import MEAN, FilterDesign
from cablescale.filtering.lanes import pad, padded

EVENT_DEVIATE = 6.0  # what stands this far out is left out of the measurements
MAX_ROWS, POOLED_ROWS = 160, 80  # windows behind each channel's spread, and behind the pooled one
LEAST_WIDE_RISE = {SHORT: 0.011, LONG: 0.028}  # sigma of the fourth root: at the threshold, 35% and 100% more energy
# Of a long window's spread over a block's. Swell averages out of the window, but not out of the median behind it.
LEAST_LONG_SPREAD = 0.55
COMMON_BURSTS = 3  # so many channels with a burst of their own make such bursts part of the noise


def learn_noise(
    record: Record, design: FilterDesign, with_means: bool, layout: Layout
) -> tuple[NoiseModel, np.ndarray]:
    """The noise model, and the Gaussian deviates of the separate peaks that the sample shows under it."""
    gauge_channels = layout.gauge_m / layout.spacing_m
    levels = len(WIDTHS) - (gauge_channels < 4)
    shape = (len(list_series(design.bands, with_means)), len(DURATIONS))
    low = low_levels(record)
    noise = NoiseModel(
        centre=np.zeros(shape, np.float32),
        spread=np.ones((*shape, len(record.good)), np.float32),
        sum_spread=np.ones((*shape, levels), np.float32),
        skew=np.zeros((*shape, levels), np.float32),
        weights=np.zeros((0, 1, len(record.good)), np.float32),
        low_level=np.nan_to_num(quiet_median(np.where(low < UNKNOWN / 2, low, np.nan), 0), nan=1) + 1e-9,
    )
    for index, series in enumerate(list_series(design.bands, with_means)):
        noise.spread[index, : series.first_scale] = noise.sum_spread[index, : series.first_scale] = np.inf
    profiles = np.ones((0, len(record.good)))
    if with_means:
        patterns = templates.signatures(design, gauge_channels)
        covariance = _mean_covariance(Battery(record, noise, np.inf), patterns.shape[1])
        weights, profiles = templates.matched_weights(patterns, *covariance, record.good)
        noise = replace(noise, weights=weights.astype(np.float32))
    length, calm = record.frames.shape[1], ~shaken_frames(record)[:, None]
    learner = _Learner(record, noise, EVENT_DEVIATE, profiles)
    learner.weight = pad(record.weight[:, record.channels] * calm)
    strong = learner.run(0, length)
    learner.weight *= pad(~zones_around(strong, record.testable.shape))
    learner.count_tails()
    learner.run(0, length)
    noise.skew[:] = np.maximum(measured_skews(learner.tails, learner.cells), least_skews(noise, learner.series))
    noise = replace(noise, lone_bursts=layout.spacing_m < COARSE_SPACING_M and _lone_bursts(strong))
    sieve, found = Sieve(layout, noise.lone_bursts), Battery(record, noise, PEAK_FLOOR).run(0, length)
    found, _ = sieve.sift(found, Glitches(record), record.testable.shape)
    return noise, cluster_tops(found[~sieve.masked(found)], record.testable.shape)


class _Sample(NamedTuple):
    """The windows that are measured."""

    rows: np.ndarray
    cover: np.ndarray
    independent: float  # share of them, given their overlap
    inflation: float


class _Learner(Battery):
    """A battery that measures each map, into the noise model, just before it uses it."""

    def __init__(self, record: Record, noise: NoiseModel, floor: float, profiles: np.ndarray) -> None:
        super().__init__(record, noise, floor)
        self.profiles, self._unit = profiles, pad(np.ones((1, len(record.good))))
        self.cells = np.zeros(noise.skew.shape)
        self._samples: dict[tuple[int, Memory, bool], _Sample] = {}
        # Beside an end or a hole the filter is known to do worse, so there doubt counts against a channel.
        self._edge = record.beside_edge(6)

    def run(self, first: int, stop: int) -> np.ndarray:
        self._samples.clear()
        return super().run(first, stop)

    def count_tails(self) -> None:
        """From here on, count how often each level is crossed, and list nothing."""
        self.floors[:], self.tails = np.inf, np.zeros((*self.floors.shape, len(peaks.TAIL_LEVELS)))

    def fill(self, series: int, windows: Windows, trust: np.ndarray, make: Make, out: np.ndarray) -> None:
        make((np.float32(0), self._unit, np.ones_like(trust)), out)
        self._measure(series, windows, trust, out)

    def _measure(self, series: int, windows: Windows, trust: np.ndarray, values: np.ndarray) -> None:
        noise, scale, template = self.noise, windows.scale, self.series[series].template
        memory = ENERGY_MEMORIES[scale] if template is None else LONG
        profile = np.where(self.record.good, 1.0 if template is None else self.profiles[template], np.inf)
        if (key := (scale, memory, self.series[series].is_slow(self.bands))) not in self._samples:
            rows, inflation = self._usable_rows(windows, memory)
            stride = 1 + len(rows) // MAX_ROWS
            independent = min(1, stride * STEPS[scale] / windows.duration)
            self._samples[key] = _Sample(rows[::stride], windows.cover[rows[::stride]], independent, inflation)
        rows, cover, independent, inflation = self._samples[key]
        sample = values[rows] * trust[rows, None]
        if template is not None:
            cover, sample = cover * pad(np.isfinite(profile)[None]), sample * pad(1 / profile[None])
        centre, spread, cells = statistics.pooled_moments(sample, cover, 1 + len(rows) // POOLED_ROWS)
        if not (cells >= 4 and spread > 0):
            self._extrapolate(series, scale)
        else:
            margin = inflation * (1 + 1 / np.sqrt(cells * min(1, independent * (1 + len(rows) // POOLED_ROWS))))
            noise.centre[series, scale] = centre if template is None else 0
            erratic = self._erratic(sample, cover, independent, centre, spread)
            noise.spread[series, scale] = spread * margin * profile * erratic
        if template is not None and windows.duration > LONG.block:
            least = LEAST_LONG_SPREAD * noise.spread[series, scale - 1]
            noise.spread[series, scale] = np.maximum(noise.spread[series, scale], least)
        self.inverse_spread[series, scale, 0, self.record.channels] = 1 / noise.spread[series, scale]
        rescale = partial(statistics.standardise, values, values[:0], windows.brief_cover)
        super().fill(series, windows, trust, rescale, values)
        if self.tails.shape[-1]:
            tested, sides = windows.cover[:, self.record.channels], 1 if template is None else 2
            self.cells[series, scale] = sides * np.vdot(tested, tested)
        if template is None:
            stride = 1 + len(rows) // POOLED_ROWS
            self._measure_sums(
                series, scale, memory, values[rows[::stride]], cover[::stride].copy(), min(1, independent * stride)
            )

    def _usable_rows(self, windows: Windows, memory: Memory) -> tuple[np.ndarray, float]:
        """Windows that are no part of their own background, or else all, with the factor that makes up for it."""
        support, inside = self.record.support(windows.starts, memory)
        whole = windows.cover[:, self.record.channels].max(1) > 0.9
        outside = np.flatnonzero(whole & ~inside)
        if len(outside) * STEPS[windows.scale] >= max(windows.duration / 2, 0.3 * whole.sum() * STEPS[windows.scale]):
            return outside, 1.0
        rows = np.flatnonzero(whole & (support >= 3 * windows.duration))
        share = windows.duration / support[rows].min(initial=memory.frames)
        return rows, float(
            np.sqrt(with_background(windows.duration, memory.frames) / max(0.5, 1 - MEDIAN_COST * share))
        )

    def _extrapolate(self, series: int, scale: int) -> None:
        """A duration that the sample is too short for. Real noise averages down slowly, so assume the fourth root."""
        shrink = (DURATIONS[scale - 1] / DURATIONS[scale]) ** (0.25 if len(self.series[series].bands) < 2 else 0)
        self.noise.spread[series, scale] = self.noise.spread[series, scale - 1] * shrink if scale else np.inf
        self.noise.centre[series, scale] = 0

    def _erratic(self, sample: np.ndarray, cover: np.ndarray, share: float, centre: float, spread: float) -> np.ndarray:
        """How much more than the rest each channel varies, beyond chance."""
        measured = padded((2,), len(self.record.good))
        statistics.channel_spreads(sample, cover, centre, spread, measured)
        own, windows = measured[:, self.record.channels]
        independent = np.maximum(windows * share, 1e-3)
        judged = (independent >= 1.5) & (own > 0)
        if judged.sum() < 3:
            return np.ones(len(own))
        excess, chance = np.log(np.where(judged, own / spread, 1)), 0.65 / independent
        # Shrink towards the rest by as much as the channels are seen to be alike, and allow for what stays unsure.
        unlike = max(0.0, (1.4826 * _middle(abs(excess[judged]))) ** 2 - 1.3 * _middle(chance[judged]))
        believed = unlike / (unlike + chance)
        likely = believed * excess + 1.5 * np.sqrt(believed * chance)
        outlying = excess + np.where(self._edge, 0.8, -2.0) * np.sqrt(chance)
        return np.where(judged, np.exp(np.maximum(np.maximum(likely, outlying), 0)), 1)

    def _measure_sums(
        self, series: int, scale: int, memory: Memory, values: np.ndarray, cover: np.ndarray, independent: float
    ) -> None:
        spreads = self.noise.sum_spread[series, scale]
        sums = padded((len(spreads), len(values)), len(self.record.good), zeroed=False)
        peaks.width_sums(values, self.norms, sums)
        single = 1.0
        for level, width in enumerate(WIDTHS[: len(spreads)]):
            centre, spread, cells = statistics.pooled_moments(sums[level], cover, 1)
            count = cells / width * independent
            single = spread if level == 0 and spread > 0 else single
            if count >= 4:
                spreads[level] = max(1, np.hypot(centre, spread) / single * (1 + (level > 0) / np.sqrt(2 * count)))
            else:
                spreads[level] = self.noise.sum_spread[series, scale - 1, level] if scale else width**0.4
        # A sea that changes everywhere at once must not fire the widest test, however steady the sample was.
        bands = self.series[series].bands
        members = [at for at, part in enumerate(self.series) if part.is_part_of(self.series[series])] or [series]
        typical = np.array([np.min(self.noise.spread[member, scale]) for member in members])
        together = (1 / typical).sum() / (np.min(self.noise.spread[series, scale]) if len(bands) > 1 else 1)
        spreads[-1] = np.hypot(spreads[-1], LEAST_WIDE_RISE[memory] * together * WIDTHS[len(spreads) - 1] ** 0.5)
        spreads[0] = np.inf if len(spreads) == len(WIDTHS) and not self.series[series].stacked else spreads[0]
        spreads[-1] = np.inf if scale == len(DURATIONS) - 1 else spreads[-1]
        if self.bands > 2 and bands == range(self.bands - 1, self.bands):
            spreads[2 - self.series[series].stacked :] = (
                np.inf
            )  # the lowest band holds the swell, which is never narrow


def _middle(values: np.ndarray) -> float:
    return float(np.sort(values)[len(values) // 2])


def _mean_covariance(battery: Battery, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The correlation along the cable of the innovations' slow part, and each channel's variance over the usual one."""
    record, gain = battery.record, battery.mean_gain()
    correlation, extra, weight = np.zeros(lags), np.zeros(len(record.good)), 0.0
    for duration in (16, 4, 1):
        # Changes between successive windows need no background, and keep what the channels share intact.
        means, tested = (
            rows[:, record.channels].reshape(-1, duration, len(record.good))
            for rows in (record.frames[MEAN], record.weight)
        )
        values = np.diff(np.where(tested.min(1) > 0.5, means.mean(1, dtype=float), np.nan), axis=0)
        level = quiet_median(np.where(record.good, gain[:, record.channels], np.nan), 1)
        values *= level[np.arange(len(values)) * duration // LONG.block, None]
        independent = np.isfinite(values).any(1).sum() / 1.2
        if weight >= 2 or independent < (8 if duration > 1 else 1) or not quiet_median(abs(values)) > 0:
            continue
        values /= 1.4826 * quiet_median(abs(values))
        own = np.nan_to_num(1.4826 * quiet_median(abs(values), 0), nan=1)
        # Leave out whole neighbourhoods of events: clipping would blunt the correlation that cancels swell.
        outlier = abs(values) > 4.5 * np.maximum(own, 1)
        values[outlier | np.roll(outlier, 1, 1) | np.roll(outlier, -1, 1) | np.roll(outlier, 2, 1)] = np.nan
        values[:, own > 3] = np.nan
        for lag in range(min(lags, values.shape[1])):
            change = (values[:, lag:] - values[:, : values.shape[1] - lag]) ** 2
            correlation[lag] += 1 - np.nansum(change) / max(1, 2 * np.isfinite(change).sum())
        correlation[0] += 3 / np.sqrt(independent * len(own)) * (independent < 50)
        extra += np.maximum(own**2 * np.exp(-4 / np.sqrt(independent)) - 1, 0)
        weight += 1
    return (correlation / weight, extra / weight) if weight else (np.eye(lags)[0], extra)


def _lone_bursts(strong: np.ndarray) -> bool:
    """Whether several channels had a burst or a step that nothing near them outshone."""
    lone, others = (
        strong[strong["lone"] & (strong["z"] > EVENT_DEVIATE + 1)],
        strong[~strong["lone"] & (strong["shape"] != Shape.ENERGY_DROP)],
    )
    lone, others = lone[np.argsort(-lone["z"])[:300], None], others[np.argsort(-others["z"])[:3000]]
    near = (
        (abs(lone["centre"] - others["centre"]) < 12)
        & (lone["start"] < others["stop"])
        & (others["start"] < lone["stop"])
    )
    unrivalled = ~(near & (others["z"] > 0.9 * lone["z"])).any(1)
    return len(np.unique(lone["centre"][unrivalled].round() // 3)) >= COMMON_BURSTS
