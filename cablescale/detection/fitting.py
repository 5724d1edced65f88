"""Calibrate one segment from a few windows of its samples."""

from dataclasses import replace

import numpy as np

from cablescale.detection import bands, whitening
from cablescale.detection.calibration import Diagnostics, SegmentCalibration
from cablescale.detection.layout import Layout, Segment
from cablescale.detection.learning import learn_noise
from cablescale.detection.options import DetectorOptions
from cablescale.detection.record import GRID, MIN_PIECE, Record
from cablescale.detection.refining import fit_refining
from cablescale.detection.sampling import frame_samples
from cablescale.detection.spectrum import measure_spectrum
from cablescale.detection.wavefit import fit_waves
from cablescale.filtering.design import AR_ORDER, MISSING, OFFSET_FRAMES, SPATIAL_REACH, FilterDesign, unwhitened
from cablescale.filtering.lanes import padded
from cablescale.filtering.steady import design_gain
from cablescale.filtering.stream import FrameFilter, Samples

SECONDS_A_DAY = 86_400
MIN_BLOCK = 4 * AR_ORDER


def calibrate_segment(
    windows: list[np.ndarray], layout: Layout, segment: Segment, options: DetectorOptions
) -> SegmentCalibration:
    """`windows` are unbroken arrays (time, channel) of the segment's channels, with NaN for what is missing."""
    distance_m = layout.distance_m[segment.first : segment.stop]
    result = SegmentCalibration(segment, replace(layout, distance_m=distance_m), options, np.zeros(segment.width, int))
    if options.paper is not None:
        return replace(result, diagnostics=Diagnostics(note="The paper's test uses the given parameters."))
    band_of_level = bands.assign_bands(layout.rate_hz, options.band_hz)
    with np.errstate(all="ignore"):
        windows = _before_the_storm(windows, frame_samples(layout.rate_hz))
        block = _block_samples(windows, layout)
        scale, health = whitening.channel_scales(whitening.quiet_blocks(whitening.cut_blocks(windows, block)))
        result = replace(result, health=health)
        if np.isnan(scale).all():
            return replace(result, diagnostics=Diagnostics(note="No channel holds a signal."))
        at_cable_end = np.array([segment.first == 0, segment.stop == len(layout.distance_m)])
        design = FilterDesign(
            rate_hz=layout.rate_hz,
            is_rate=layout.is_rate,
            scale=scale,
            stencils=np.zeros((3, 0)),
            retention=1.0,
            open_ends=~(at_cable_end & options.anchored),
            sections=bands.band_pass(layout.rate_hz, options.band_hz),
            band_of_level=band_of_level,
            **unwhitened(segment.width, len(band_of_level) - 1),
        )
        design, diagnostics = _add_model(design, windows, result.layout, options)
        design, whiteness, across = _add_whitening(design, windows, block)
        record = _filtered(design, windows)
        noise, tops = learn_noise(record, design, bands.tests_means(options.band_hz), result.layout)
    in_core = (tops[:, 1] >= segment.core.start - 0.5) & (tops[:, 1] < segment.core.stop - 0.5)
    cell = result.layout.spacing_m / 100_000 * design.frame_samples / layout.rate_hz / SECONDS_A_DAY
    return replace(
        result,
        design=design,
        noise=noise,
        peaks=tops[in_core, 0],
        exposure=float(record.testable[:, segment.core].sum() * cell),
        diagnostics=diagnostics._replace(whiteness=whiteness, neighbour_correlation=across),
    )


def _before_the_storm(windows: list[np.ndarray], frame: int) -> list[np.ndarray]:
    """A short record is often mostly earthquake, which no median can see past; its calm start then serves alone."""
    if len(windows) > 1:
        return windows
    frames = windows[0][: len(windows[0]) // frame * frame, ::2].reshape(len(windows[0]) // frame, frame, -1)
    sums = frames[:, : frame // 4 * 4].reshape(len(frames), -1, 4, frames.shape[2]).sum(2)
    levels = np.stack([whitening.quiet_median(values.var(1), 1) for values in (frames, sums)], 1)
    calm = whitening.calm_start(np.nan_to_num(levels), MIN_PIECE)
    return windows if calm == len(frames) else [windows[0][: calm * frame]]


def _block_samples(windows: list[np.ndarray], layout: Layout) -> int:
    shortest = min(map(len, windows))
    return min(shortest // 2, max(MIN_BLOCK, min(4 * frame_samples(layout.rate_hz), shortest // 6, 2048)))


def _add_model(
    design: FilterDesign, windows: list[np.ndarray], layout: Layout, options: DetectorOptions
) -> tuple[FilterDesign, Diagnostics]:
    if not options.use_filter:
        return design, Diagnostics(note="The Kalman filter is switched off.")
    spectrum = measure_spectrum(windows, design.scale, design.frame_samples)
    if spectrum is None:
        return design, Diagnostics(note="Too few channels or samples to fit the wave model; whitening alone is used.")
    unit_speed = layout.spacing_m * layout.rate_hz
    given = np.sqrt(options.tension / options.density) / unit_speed if options.tension and options.density else None
    fit = fit_waves(spectrum, layout.gauge_m / layout.spacing_m, layout.is_rate, given)
    if not fit.convincing:
        note = "The wave model explains nothing of this noise; whitening alone is used."
        return design, Diagnostics(explained=fit.explained, note=note)
    diagnostics = Diagnostics(fit.waves.courant * unit_speed, fit.waves.damping * layout.rate_hz, fit.explained)
    gain = design_gain(fit.waves, fit.q, fit.r, layout.is_rate, layout.rate_hz)
    if gain is None or gain.stencils.shape[1] > len(design.scale):
        return design, diagnostics._replace(note="No stable banded filter fits these waves; whitening alone is used.")
    if fit.waves.damping > 4 * fit.waves.courant and not given:
        diagnostics = diagnostics._replace(note="Overdamped: only speed squared over damping is well measured.")
    return replace(design, stencils=gain.stencils, retention=gain.retention), diagnostics


def _started(design: FilterDesign, window: np.ndarray) -> FrameFilter:
    return FrameFilter(design, window[: OFFSET_FRAMES * design.frame_samples])


def _add_whitening(design: FilterDesign, windows: list[np.ndarray], block: int) -> tuple[FilterDesign, float, float]:
    """Fit to the innovations of a few stretches, less the time that the filter takes to settle."""
    length = min(min(map(len, windows)), max(8 * block, whitening.MAX_SAMPLES // 6))
    stretches, settled = whitening.cut_blocks(windows, length), slice(min(block, length // 8), None)
    innovations = [_started(design, stretch).innovations(stretch)[settled] for stretch in stretches]
    blocks = whitening.quiet_blocks(whitening.cut_blocks(innovations, block))
    ar, ar_scale = whitening.fit_temporal(blocks)
    white = whitening.whiten_in_time(whitening.Blocks(*(part[:: 1 + len(part) // 25] for part in blocks)), ar, ar_scale)
    spatial = whitening.fit_spatial(whitening.neighbour_correlations(white, 2 * SPATIAL_REACH))
    design = replace(design, ar=ar, ar_scale=ar_scale, spatial=spatial * np.isfinite(design.scale))
    whitened = np.stack([_started(design, stretch).whitened(stretch)[settled] for stretch in stretches])
    design = replace(design, refining=fit_refining(whitened, design.refining))
    return design, *whitening.remaining_correlations(white, spatial)


def _filtered(design: FilterDesign, windows: list[np.ndarray]) -> Record:
    """All windows as one record, with a gap after each."""
    counts = [len(window) // design.frame_samples for window in windows]
    starts = np.cumsum([0] + [-(-count // GRID) * GRID + GRID for count in counts])
    frames = padded((design.features, starts[-1] - GRID), len(design.scale))
    frames[MISSING] = 1
    for window, start in zip(windows, starts.tolist(), strict=False):
        _started(design, window).push(Samples(window), frames, -start)
    return Record(frames, np.isfinite(design.scale))
