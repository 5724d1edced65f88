"""Calibrate one segment from a few windows of its samples."""

from dataclasses import replace

import numpy as np

from cablescale.calibration import whitening
from cablescale.calibration.decimating import decimate_sample
from cablescale.calibration.fills import without_fills
from cablescale.calibration.kernels import filter_across, prediction_errors
from cablescale.calibration.records import Diagnostics, SegmentCalibration
from cablescale.calibration.refining import fit_refining
from cablescale.calibration.sample import between_gaps
from cablescale.calibration.spectrum import measure_spectrum
from cablescale.calibration.templates import fit_weights
from cablescale.calibration.wavefit import fit_waves
from cablescale.calibration.wrapping import find_wrap_range
from cablescale.core import bands
from cablescale.core.layout import Layout, Segment
from cablescale.core.options import DetectorOptions
from cablescale.core.robust import nanmedian, nanquantiles
from cablescale.core.timegrid import frame_samples
from cablescale.filtering.design import (
    AR_ORDER,
    ENERGY,
    MAX_SECTIONS,
    MEAN,
    MISSING,
    OFFSET_FRAMES,
    SPATIAL_REACH,
    FilterDesign,
    unwhitened,
)
from cablescale.filtering.kernels.conditioning import STUCK_SAMPLES
from cablescale.filtering.kernels.lanes import PAD, padded
from cablescale.filtering.steady import design_gain
from cablescale.filtering.stream import FrameFilter, Samples
from cablescale.filtering.wrapping import Unwrapper

MIN_BLOCK = 4 * AR_ORDER
LEAST_DAMPING_PER_S = 0.4
MIN_CALM_FRAMES = 7
SETTLING_FRAMES = 3
OFFSET_SAMPLES = 512
OUTAGE_STRIDE = 3  # samples between looks at what is missing
HIGHEST_CORNER = 0.49  # of the rate; a band that reaches further needs no low-pass
BLOCK_FRAMES = 4  # in a block of the whitening, as far as the next two allow
MAX_BLOCK = 2048  # samples
BLOCKS_IN_WINDOW = 6
STRETCH_BLOCKS = 8  # in each stretch that is filtered for the whitening, at least
STRETCHES = 6  # that share the sample otherwise
SPATIAL_BLOCKS = 25  # behind the correlations across channels
DIAGNOSTIC_BLOCKS = 8  # of those, behind the correlations that are reported as left
SUMMED_SAMPLES = 4  # a crude low-pass, which shows an earthquake that the white noise hides
OVERDAMPED = 4  # damping over the Courant number, from which even the shortest wave does not oscillate
TAIL_QUANTILES = (0.1587, 0.5, 0.999)  # of a Gaussian: -1, 0 and `TAIL_SIGMAS`
TAIL_SIGMAS = 3.09


def calibrate_segment(
    windows: list[np.ndarray], layout: Layout, segment: Segment, options: DetectorOptions
) -> SegmentCalibration:
    """`windows` are unbroken arrays (time, channel) of the segment's channels, with NaN for what is missing.

    They are at the stored rate, and are decimated here if `layout` says so.
    """
    distance_m = layout.distance_m[segment.first : segment.stop]
    result = SegmentCalibration(segment, replace(layout, distance_m=distance_m), options, np.zeros(segment.width, int))
    band_of_level = bands.assign_bands(layout.rate_hz, options.band_hz)
    with np.errstate(all="ignore"):
        windows, result = _clean_sample(windows, layout, result)
        block = _block_samples(windows, layout)
        scale, health = whitening.channel_scales(whitening.quiet_blocks(whitening.cut_blocks(windows, block)))
        result = replace(result, health=health)
        if np.isnan(scale).all():
            return replace(result, diagnostics=Diagnostics(note="No channel holds a signal."))

        design = _plain_design(layout, segment, options, scale, band_of_level)
        design, diagnostics = _add_model(design, windows, result.layout, options)
        design, whiteness, across = _add_whitening(design, windows, block)
        frames = [_frames(design, window) for window in windows]
        weights = np.zeros((0, 1, segment.width), np.float32)
        if bands.tests_means(options.band_hz):
            weights = fit_weights(design, layout.gauge_m / result.layout.spacing_m, [part[MEAN] for part in frames])
        tail_factor = _tail_factor(np.concatenate([part[ENERGY] for part in frames]))
    diagnostics = diagnostics._replace(whiteness=whiteness, neighbour_correlation=across, tail_factor=tail_factor)
    return replace(result, design=design, weights=weights, diagnostics=diagnostics)


def _clean_sample(
    windows: list[np.ndarray], layout: Layout, result: SegmentCalibration
) -> tuple[list[np.ndarray], SegmentCalibration]:
    """The windows decimated or unwrapped, and without fills and gaps; and `result` with what was learnt on the way."""
    if layout.decimation > 1:
        windows, screening = decimate_sample(windows, layout)
        result = replace(result, screening=screening)
    elif wrap_range := find_wrap_range(windows, layout):
        windows = [Unwrapper(wrap_range, result.segment.width)(window) for window in windows]
        result = replace(result, wrap_range=wrap_range)
    windows, floor = without_fills(windows)
    frame = frame_samples(layout.rate_hz)
    return between_gaps(_pre_event(windows, frame), frame), replace(result, floor=floor)


def _plain_design(
    layout: Layout, segment: Segment, options: DetectorOptions, scale: np.ndarray, band_of_level: np.ndarray
) -> FilterDesign:
    """With neither a Kalman filter nor whitening. `layout` is that of the whole cable."""
    at_cable_end = np.array([segment.first == 0, segment.stop == len(layout.distance_m)])
    return FilterDesign(
        rate_hz=layout.rate_hz,
        is_rate=layout.is_rate,
        scale=scale,
        stencils=np.zeros((3, 0)),
        retention=1.0,
        open_ends=~(at_cable_end & options.anchored),
        sections=_band_pass(layout.rate_hz, options.band_hz),
        band_of_level=band_of_level,
        **unwhitened(segment.width, len(band_of_level) - 1),
    )


def _band_pass(rate_hz: float, band_hz: tuple[float, float] | None) -> np.ndarray:
    """Butterworth sections for `--band`."""
    low, high = band_hz or (0, np.inf)
    has_low = low > bands.MEAN_BAND_HZ
    has_high = high < HIGHEST_CORNER * rate_hz
    if not (has_low or has_high):
        return np.zeros((0, 6))
    from scipy.signal import butter  # takes a second to import

    if has_low and has_high:
        return butter(MAX_SECTIONS, (low, high), "bandpass", fs=rate_hz, output="sos")
    if has_low:
        return butter(MAX_SECTIONS, low, "high", fs=rate_hz, output="sos")
    return butter(MAX_SECTIONS, high, "low", fs=rate_hz, output="sos")


def _pre_event(windows: list[np.ndarray], frame: int) -> list[np.ndarray]:
    """A short record is often mostly earthquake, which no median can see past; its calm start then serves alone."""
    if len(windows) > 1:
        return windows
    count = len(windows[0]) // frame
    frames = windows[0][: count * frame, ::2].reshape(count, frame, -1)
    whole = frame // SUMMED_SAMPLES * SUMMED_SAMPLES
    sums = frames[:, :whole].reshape(count, -1, SUMMED_SAMPLES, frames.shape[2]).sum(2)
    levels = np.stack([nanmedian(values.var(1), 1) for values in (frames, sums)], 1)
    measured = np.flatnonzero(levels[:, 0] > 0)  # a gap is no calm
    calm = whitening.pre_event_rows(np.nan_to_num(levels[measured]), MIN_CALM_FRAMES)
    return windows if calm == len(measured) else [windows[0][: measured[calm] * frame]]


def _block_samples(windows: list[np.ndarray], layout: Layout) -> int:
    shortest = min(map(len, windows))
    wanted = min(BLOCK_FRAMES * frame_samples(layout.rate_hz), shortest // BLOCKS_IN_WINDOW, MAX_BLOCK)
    return min(shortest // 2, max(MIN_BLOCK, wanted))


def _add_model(
    design: FilterDesign, windows: list[np.ndarray], layout: Layout, options: DetectorOptions
) -> tuple[FilterDesign, Diagnostics]:
    """Add the steady-state Kalman filter of the waves in the noise, if there are any."""
    if not options.use_filter:
        return design, Diagnostics(note="The Kalman filter is switched off.")
    spectrum = measure_spectrum(windows, design.scale, design.frame_samples)
    if spectrum is None:
        return design, Diagnostics(note="Too few channels or samples to fit the wave model; whitening alone is used.")
    unit_speed = layout.spacing_m * layout.rate_hz  # in m/s: a Courant number of 1
    given = None
    if options.tension and options.density:
        given = np.sqrt(options.tension / options.density) / unit_speed
    fit = fit_waves(spectrum, layout.gauge_m / layout.spacing_m, layout.is_rate, given)
    if not fit.is_significant:
        note = "The wave model explains nothing of this noise; whitening alone is used."
        return design, Diagnostics(explained=fit.explained, note=note)
    diagnostics = Diagnostics(fit.waves.courant * unit_speed, fit.waves.damping * layout.rate_hz, fit.explained)
    # A filter must forget its start within the lead-in, and its slowest mode decays with the damping.
    waves = fit.waves._replace(damping=max(fit.waves.damping, LEAST_DAMPING_PER_S / layout.rate_hz))
    gain = design_gain(waves, fit.q, fit.r, layout.is_rate, layout.rate_hz)
    if gain is None or gain.stencils.shape[1] > len(design.scale):
        return design, diagnostics._replace(note="No stable banded filter fits these waves; whitening alone is used.")
    if fit.waves.damping > OVERDAMPED * fit.waves.courant and not given:
        diagnostics = diagnostics._replace(note="Overdamped: only speed squared over damping is well measured.")
    return replace(design, stencils=gain.stencils, retention=gain.retention), diagnostics


def _start_filter(design: FilterDesign, window: np.ndarray) -> FrameFilter:
    opening = window[: OFFSET_FRAMES * design.frame_samples]
    # The first samples tell a constant, and a few hundred of the rest give the offset well enough for a fit.
    spread = opening[STUCK_SAMPLES :: 1 + len(opening) // OFFSET_SAMPLES]
    return FrameFilter(design, np.concatenate([opening[:STUCK_SAMPLES], spread]))


def _add_whitening(design: FilterDesign, windows: list[np.ndarray], block: int) -> tuple[FilterDesign, float, float]:
    """Fit to the innovations of a few stretches, less the time that the filter takes to settle.

    Also returns the correlation that is left between samples, and between neighbours.
    """
    length = min(min(map(len, windows)), max(STRETCH_BLOCKS * block, whitening.MAX_SAMPLES // STRETCHES))
    stretches = whitening.spread_pieces(windows, length)
    settled = slice(min(block, length // 8), None)
    blocks, outages = _innovation_blocks(design, stretches, settled, block)
    ar, ar_scale = whitening.fit_temporal(blocks)
    some = slice(None, None, 1 + len(blocks.values) // SPATIAL_BLOCKS)
    white = whitening.Blocks(prediction_errors(blocks.values[some], ar, ar_scale), blocks.weight[some])
    spatial = whitening.fit_spatial(whitening.neighbour_correlations(white, 2 * SPATIAL_REACH))
    is_used = np.isfinite(design.scale).astype(float)
    design = replace(design, ar=ar, ar_scale=ar_scale, spatial=spatial * is_used)
    whitened = [_start_filter(design, stretch).whitened(stretch)[settled] for stretch in stretches]
    for values, is_out in zip(whitened, outages, strict=True):
        values[:, is_out] = np.nan  # the whitening puts out zeros there, which would pass for the quietest noise
    design = replace(design, refining=fit_refining(whitened, design.refining))
    checked = filter_across(white.values[:DIAGNOSTIC_BLOCKS], spatial)
    return design, *whitening.remaining_correlations(whitening.Blocks(checked, white.weight[:DIAGNOSTIC_BLOCKS]))


def _innovation_blocks(
    design: FilterDesign, stretches: list[np.ndarray], settled: slice, block: int
) -> tuple[whitening.Blocks, list[np.ndarray]]:
    """Quiet blocks of the innovations, and for each stretch the mask of the channels that have an outage in it."""
    innovations = [_start_filter(design, stretch).innovations(stretch)[settled] for stretch in stretches]
    outages = [np.isnan(values[::OUTAGE_STRIDE]).mean(0) > whitening.MOST_MISSING for values in innovations]
    return whitening.quiet_blocks(whitening.cut_blocks(innovations, block)), outages


def _frames(design: FilterDesign, window: np.ndarray) -> np.ndarray:
    """The mean and the top band's energy (feature, frame, channel), once settled; NaN where samples are missing."""
    frames = padded((design.features, len(window) // design.frame_samples), len(design.scale))
    _start_filter(design, window).push(Samples(window), frames)
    settled = frames[: ENERGY + 1, SETTLING_FRAMES:, PAD : PAD + len(design.scale)]
    return np.where(settled[MISSING] < 0.5, settled, np.nan)


def _tail_factor(energy: np.ndarray) -> float:
    """How far the 99.9th percentile of the energy's cube root lies over the median, by the lower side's spread.

    For Gaussian noise that root is Gaussian, and the factor 1.
    """
    roots = np.cbrt(energy[:, ::2] / nanmedian(energy[:, ::2], 0))
    low, middle, high = nanquantiles(roots, TAIL_QUANTILES)
    return float((high - middle) / (middle - low) / TAIL_SIGMAS)
