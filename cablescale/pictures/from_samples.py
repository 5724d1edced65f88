"""An event as its own samples show it: the whole of it in its band, its waves where it is loudest, and its spectrum."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cablescale.archive.base import Stint
from cablescale.archive.reading.grid import as_slice, overlap
from cablescale.pictures import filters
from cablescale.pictures.excerpts import CloseUpJob, Excerpt
from cablescale.pictures.from_map import since_before
from cablescale.pictures.grids import channel_edges, moving_mean, nearest_quantile, on_even_places
from cablescale.pictures.picture import (
    Box,
    Picture,
    band_text,
    level_limit,
    level_pixels,
    signed_limit,
    signed_pixels,
)
from cablescale.pictures.waterfall import noise_reach_db

_COLUMNS = 360
_FREQUENCIES = 72
_SPECTRUM_CHANNELS = 40  # whose spectra are kept, until it is known which are loudest
_LOUDEST_CHANNELS = 5
_WINDOWS = 30  # of the spectrogram that fit the picture, unless the band needs longer ones
_LONGEST_WINDOW_S = 4.0
_SHORTEST_WINDOW = 16
_WAVE_PERIODS = 20  # of the band's middle frequency
_WAVE_CHANNELS = 160
_SMOOTHING = 2.0  # over the band's width, in seconds: no shorter change is real
_QUIET_SHARE = 0.1  # of the picture's time, that each channel is taken to be quiet for
_LEAST_RATIO = 1e-3  # of a power to its quiet level, which keeps the logarithm finite


class SampleViews(NamedTuple):
    """Those that could be made."""

    whole: Picture
    waves: Picture | None
    spectrogram: Picture | None

    @classmethod
    def of(cls, pictures: list[Picture]) -> "SampleViews":
        whole, *others = pictures
        waves = next((each for each in others if not each.is_spectrogram), None)
        return cls(whole, waves, next((each for each in others if each.is_spectrogram), None))


class _Means:
    """Of the values that are known, in each column of a picture."""

    def __init__(self, *shape: int) -> None:
        self._sums = np.zeros(shape)
        self._counts = np.zeros(shape[:2])

    def add(self, columns: np.ndarray, values: np.ndarray, known: np.ndarray) -> None:
        """`columns` ascend, `values` are (item, channel, ..), and `known` is (item, channel)."""
        own, firsts = np.unique(columns, return_index=True)
        values[~known] = 0
        self._sums[own] += np.add.reduceat(values, firsts)
        self._counts[own] += np.add.reduceat(known, firsts, dtype=int)

    @property
    def values(self) -> np.ndarray:
        counts = np.where(self._counts > 0, self._counts, np.nan)
        return (self._sums.T / counts.T).T  # transposed, so that the counts broadcast over any further axis


def draw_from_samples(job: CloseUpJob) -> list[Picture]:
    """The whole event first. Empty if no sample could be read."""
    frame = job.frame
    duration_s = (frame.end_ns - frame.start_ns) / 1e9
    columns = max(min(_COLUMNS, int(duration_s * job.rate_hz / 2)), 1)
    column_s = duration_s / columns
    distance_m = job.distance_m[:: job.channels.step]
    event = job.subject.box
    reach_m = job.spacing_m * job.channels.step
    inside = np.flatnonzero((distance_m >= event.start_m - reach_m) & (distance_m <= event.end_m + reach_m))
    inside = inside if len(inside) else np.arange(len(distance_m))
    heard = inside[:: math.ceil(len(inside) / _SPECTRUM_CHANNELS)]
    window_s = min(max(duration_s / _WINDOWS, 2 / max(job.band_hz[0], 1e-3)), _LONGEST_WINDOW_S, duration_s / 4)
    window = max(round(window_s * job.rate_hz), _SHORTEST_WINDOW)
    edges_hz = np.geomspace(1.5 * job.rate_hz / window, job.rate_hz / 2, _FREQUENCIES + 1)
    bins = filters.logarithmic_bins(window, job.rate_hz, edges_hz)

    means = _Means(columns, len(distance_m))
    powers = _Means(columns, len(distance_m))
    spectra = _Means(columns, len(heard), _FREQUENCIES)
    for excerpt in job.excerpts:
        values, own = _read(job, excerpt.samples, excerpt.stint, job.channels)
        known = filters.bridge_gaps(values)
        count = len(excerpt.samples)
        shown = (excerpt.end_ns - excerpt.start_ns) / 1e9 / column_s
        # An excerpt that stands for more columns than it has samples gives some of those twice.
        in_columns, samples = _spread(excerpt, frame, columns, own, max(count, math.ceil(shown)))
        passed = filters.band_pass(values, job.rate_hz, job.band_hz, job.settling)
        powers.add(in_columns, np.square(passed[samples], dtype=float), known[samples])
        if job.subject.template:
            means.add(in_columns, values[samples].astype(float), known[samples])
        if len(values) > window:
            in_columns, middles = _spread(excerpt, frame, columns, own, math.ceil(max(2 * count / window, shown)))
            spectra.add(
                in_columns, filters.short_spectra(values[:, heard], middles, window) @ bins, known[middles][:, heard]
            )

    # Excerpts are stretched in time, which makes them as noisy as a narrower band would be.
    stretch = sum(each.end_ns - each.start_ns for each in job.excerpts) / 1e9 * job.rate_hz
    stretch /= sum(len(each.samples) for each in job.excerpts)
    width_hz = (job.band_hz[1] - job.band_hz[0]) / stretch
    smoothing_s = max(_SMOOTHING / width_hz, column_s)
    level_db = _over_noise(moving_mean(powers.values, smoothing_s / column_s), 2 * width_hz * smoothing_s)
    if np.isnan(level_db).all():
        return []
    edges_m = channel_edges(distance_m, reach_m)
    box = frame._replace(start_m=float(edges_m[0]), end_m=float(edges_m[-1]))
    sampled = "" if job.is_whole else ", in excerpts"
    column, channel = _loudest(level_db, inside, job)
    if job.subject.template:
        pictures = [_draw_load(job, means.values, box, edges_m, sampled)]
    else:
        pixels = level_pixels(on_even_places(level_db, edges_m))
        whole = Picture(f"Samples, {band_text(*job.band_hz)}{sampled}", *box, pixels, level_limit(pixels))
        moment_ns = frame.start_ns + round((column + 0.5) * column_s * 1e9)
        pictures = [whole, _draw_waves(job, moment_ns, job.channels[channel])]

    nearest = np.argsort(np.abs(heard - channel), kind="stable")[:_LOUDEST_CHANNELS]
    spectrum_db = _over_noise(
        _mean_of_known(spectra.values[:, nearest]), 2 * len(nearest) * max(column_s / stretch / window_s, 1)
    )
    if not np.isnan(spectrum_db).all():
        pixels = level_pixels(spectrum_db)
        title = f"Spectrogram at {distance_m[channel] / 1000:.2f} km"
        axes = (frame.start_ns, frame.end_ns, float(edges_hz[0]), float(edges_hz[-1]))
        pictures.append(Picture(title, *axes, pixels, level_limit(pixels), is_spectrogram=True))
    return pictures


def _read(job: CloseUpJob, samples: range, stint: Stint, channels: range) -> tuple[np.ndarray, slice]:
    """(sample, channel) with what the filter needs to each side, and where the wanted samples lie in that."""
    wider = range(samples.start - job.settling, samples.stop + job.settling)
    wider = overlap(overlap(wider, range(stint.first, stint.stop)), job.readable)
    values = np.empty((len(wider), len(channels)), np.float32)
    for block in job.reader.blocks(wider.start, wider.stop, channels.start, channels[-1] + 1):
        first = block.first - wider.start
        values[first : first + len(block.values)] = block.values[:, :: channels.step]
    return values, as_slice(samples, wider.start)


def _spread(excerpt: Excerpt, frame: Box, columns: int, own: slice, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the samples at so many even steps through an excerpt."""
    shares = (np.arange(count) + 0.5) / count
    elapsed_ns = excerpt.start_ns - frame.start_ns + shares * (excerpt.end_ns - excerpt.start_ns)
    in_columns = (elapsed_ns * columns / (frame.end_ns - frame.start_ns)).astype(int).clip(0, columns - 1)
    return in_columns, own.start + (shares * len(excerpt.samples)).astype(int)


def _mean_of_known(spectra: np.ndarray) -> np.ndarray:
    """Over the channels of (column, channel, frequency)."""
    counts = np.isfinite(spectra).sum(axis=1)
    return np.nansum(spectra, axis=1) / np.where(counts > 0, counts, np.nan)


def _over_noise(power: np.ndarray, dof: float) -> np.ndarray:
    """(column, ..) in dB over its quietest stretches, less what noise reaches with `dof` degrees of freedom."""
    quiet = nearest_quantile(moving_mean(power, _QUIET_SHARE * len(power)), _QUIET_SHARE)
    ratio = power / np.where(quiet > 0, quiet, np.nan)
    return 10 * np.log10(np.maximum(ratio, _LEAST_RATIO)) - noise_reach_db(np.array(dof), 1)


def _loudest(level_db: np.ndarray, inside: np.ndarray, job: CloseUpJob) -> tuple[int, int]:
    """The column and the channel, within the event. A wide event is not loudest where one gauge fades."""
    columns = len(level_db)
    share = [(ns - job.frame.start_ns) / (job.frame.end_ns - job.frame.start_ns) for ns in job.subject.box[:2]]
    first = int(np.clip(share[0] * columns, 0, columns - 1))
    stop = int(np.clip(math.ceil(share[1] * columns), first + 1, columns))
    levels = np.nan_to_num(level_db[first:stop][:, inside], nan=-99)
    levels = ndimage.median_filter(levels, (1, min(len(inside) // 8, 12) * 2 + 1))
    column, channel = np.unravel_index(levels.argmax(), levels.shape)
    return first + int(column), int(inside[channel])


def _draw_load(job: CloseUpJob, means: np.ndarray, box: Box, edges_m: np.ndarray, sampled: str) -> Picture:
    """A load is a step in strain. In strain rate it shows only as it comes and goes, unless that is summed."""
    column_ns = (box.end_ns - box.start_ns) / len(means)
    title = f"Change of {job.quantity}{sampled}"
    if job.is_rate and job.is_whole:
        known = np.isfinite(means)
        typical = _mean_of_known(means[None])  # over the time: an offset would add up to a ramp
        means = np.where(known, np.nancumsum(means - typical, axis=0) * column_ns / 1e9, np.nan)
        title = f"Integral of {job.quantity}"
    event = job.subject.box
    means = since_before(means, (event.start_ns - box.start_ns) / column_ns, event, column_ns)
    limit = signed_limit(means, 0.99)
    return Picture(title, *box, signed_pixels(on_even_places(means, edges_m), limit), limit, is_signed=True)


def _draw_waves(job: CloseUpJob, moment_ns: int, channel: int) -> Picture:
    """A few periods on neighbouring channels, in which the shape of the wavefronts shows."""
    excerpt = min(job.excerpts, key=lambda each: max(each.start_ns - moment_ns, moment_ns - each.end_ns))
    share = np.clip((moment_ns - excerpt.start_ns) / (excerpt.end_ns - excerpt.start_ns), 0, 1)
    middle = excerpt.samples.start + int(share * (len(excerpt.samples) - 1))
    low_hz, high_hz = job.band_hz
    step = max(int(job.rate_hz / (8 * high_hz)), 1)
    periods = _WAVE_PERIODS * job.rate_hz / math.sqrt(max(low_hz, high_hz / 64) * high_hz)
    reach = math.ceil(min(periods, step * _COLUMNS) / 2)
    stint = excerpt.stint
    samples = overlap(overlap(range(middle - reach, middle + reach), range(stint.first, stint.stop)), job.readable)
    every = range(job.channels.start, job.channels.stop)
    first = max(min(channel - _WAVE_CHANNELS // 2, every.stop - _WAVE_CHANNELS), every.start)
    channels = overlap(range(first, first + _WAVE_CHANNELS), every)
    values, own = _read(job, samples, stint, channels)
    known = filters.bridge_gaps(values)
    passed = np.where(known, filters.band_pass(values, job.rate_hz, job.band_hz, job.settling), np.nan)[own][::step]
    start_ns = stint.start_ns + round((samples.start - stint.first - step / 2) * 1e9 / job.rate_hz)
    end_ns = start_ns + round(len(passed) * step * 1e9 / job.rate_hz)
    edges_m = channel_edges(job.distance_m[as_slice(channels, every.start)], job.spacing_m)
    limit = signed_limit(passed, 0.98)
    pixels = signed_pixels(on_even_places(passed, edges_m), limit)
    axes = (start_ns, end_ns, float(edges_m[0]), float(edges_m[-1]))
    return Picture(f"At its loudest: {job.quantity}", *axes, pixels, limit, is_signed=True)
