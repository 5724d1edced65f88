"""Turn the cells of one segment and span into its part of the activity map, its triggers and its coverage."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cablescale.calibration.records import SegmentCalibration
from cablescale.core.bands import degrees_of_freedom
from cablescale.core.masks import stretches
from cablescale.core.timegrid import cell_samples, frame_samples
from cablescale.core.tuning import TUNING
from cablescale.detection.activity import DOWN, UNEXAMINED, Activity
from cablescale.detection.baseline import span_quiet
from cablescale.detection.findings import COMMON_JUMP, LONE, ONSET, Findings, Unexamined, new_detections
from cablescale.detection.scanning import validity
from cablescale.detection.scanning.cells import Cells, apply_templates
from cablescale.detection.scanning.encoding import encode_changes
from cablescale.detection.scanning.glitches import CommonJumps, Glitches
from cablescale.detection.scanning.masking import Masks, examined_jumps, find_dropouts, mask_cells
from cablescale.detection.statistics.energy import onset_peaks

RINGING_BANDS = 3  # the slowest, which ring on after the first cell of a span


@dataclass(frozen=True)
class Span:
    calibration: SegmentCalibration
    start_ns: int  # of the lead-in
    lead_in: int  # samples
    samples: int  # with the lead-in
    offsets: np.ndarray | float = 0.0  # that were taken off a strain rate, in the filter's units

    @property
    def rows(self) -> slice:
        """Its own cells, after those of the lead-in."""
        cell = cell_samples(self.calibration.layout.rate_hz)
        return slice(self.lead_in // cell, -(-self.samples // cell))

    def time_ns(self, sample: np.ndarray | int) -> np.ndarray:
        elapsed = np.minimum(sample, self.samples) * (1e9 / self.calibration.layout.rate_hz)
        return self.start_ns + np.round(elapsed).astype(np.int64)


def summarise(span: Span, cells: Cells | None) -> Findings:
    """`cells` is None for a dead segment. Otherwise it is changed in place."""
    calibration = span.calibration
    layout = calibration.layout
    core = calibration.segment.core
    rows = span.rows
    rectangles = list(validity.bad_channels(calibration.health[core], rows.stop - rows.start))
    if cells is None:
        return Findings(new_detections(0, ONSET), _unexamined(span, rectangles))

    dropouts = find_dropouts(calibration, cells)
    _forget_steps(cells, dropouts.filled)
    glitches = Glitches(cells.largest[: cells.frames], cells.step_energy[: cells.frames], cells.frame_samples)
    jumps = examined_jumps(glitches, dropouts, cells.frames_per_cell)
    masks = mask_cells(layout, cells, dropouts, glitches.gauge_faults(layout.gauge_channels), jumps)
    for reason, mask in masks.by_reason.items():
        rectangles += validity.rectangles(mask[rows, core], dropouts.good[core], reason)

    dof = degrees_of_freedom(layout.rate_hz, calibration.options.band_hz)
    energy = cells.energy[:, :, : cells.rows]
    _cap_start_up(energy, cell_samples(layout.rate_hz) / layout.rate_hz)
    activity = _activity(span, cells, masks, dropouts.down)
    quiet = span_quiet(energy[:, :, rows, core], masks.examined[rows, core], dof)

    triggers = [
        _onsets(span, cells, masks.examined, dof),
        _common_jumps(span, jumps),
        _lone_bursts(span, *glitches.lone_bursts(), cells.frames_per_cell),
    ]
    return Findings(_own(span, np.concatenate(triggers)), _unexamined(span, rectangles), activity, quiet)


def _activity(span: Span, cells: Cells, masks: Masks, down: np.ndarray) -> Activity:
    """The span's own rows of the segment's core, as the map stores them."""
    rows = span.rows
    core = span.calibration.segment.core
    codes = cells.codes(rows, core)
    codes[:, :, ~masks.examined[rows, core]] = UNEXAMINED
    codes[:, :, down[rows, core]] = DOWN
    change = _changes(span, cells.mean[: cells.rows], masks.mean_examined)[:, rows, core]
    return Activity(codes, encode_changes(change))


def _cap_start_up(energy: np.ndarray, cell_s: float) -> None:
    """Cap the first rows of the slowest bands of `energy` (layer, band, row, channel) at those after, in place."""
    settled = 1 + int(np.ceil(TUNING.recovery_s / cell_s))
    if settled < energy.shape[2]:
        slow = energy[:, max(1, energy.shape[1] - RINGING_BANDS) :]
        start_up = slow[:, :, :settled]
        afterwards = slow[:, :, settled : 2 * settled].max(2, keepdims=True)
        np.minimum(start_up, afterwards, out=start_up)


def _forget_steps(cells: Cells, filled: np.ndarray) -> None:
    """The changes between the samples of a fill are neither faults nor a channel's usual ones."""
    if filled.any():
        frames = np.repeat(filled, cells.frames_per_cell, axis=0)
        cells.largest[: len(frames)][frames] = 0
        cells.step_energy[: len(frames)][frames] = 0


def _changes(span: Span, mean: np.ndarray, examined: np.ndarray) -> np.ndarray:
    """(template, row, channel): how much each template's amplitude grew in each cell, in the filter's units.

    It is the matched filter along the cable of the growth of `mean` (row, channel): the difference between rows for
    strain, and the mean times the cell's duration for strain rate. It is 0 where unknown.
    """
    layout = span.calibration.layout
    assert span.calibration.weights is not None
    if layout.is_rate:
        change = (mean + np.float32(span.offsets)) * np.float32(cell_samples(layout.rate_hz) / layout.rate_hz)
        known = examined
    else:
        change = np.diff(mean, axis=0, prepend=mean[:1])
        known = examined & np.roll(examined, 1, axis=0)
    amplitudes = apply_templates(np.nan_to_num(change), span.calibration.weights)
    amplitudes[:, ~known] = 0
    if not span.lead_in:
        settling_s = np.clip(span.calibration.settling_s, TUNING.recovery_s, TUNING.repeat_s)
        amplitudes[:, : 1 + round(settling_s * layout.rate_hz / cell_samples(layout.rate_hz))] = 0
    return amplitudes


def _triggers(
    span: Span, family: bytes, frames: tuple[np.ndarray, ...], channels: tuple[np.ndarray, ...]
) -> np.ndarray:
    """`frames` are the start and stop of each, and `channels` its first, strongest and last."""
    layout = span.calibration.layout
    triggers = new_detections(len(frames[0]), family)
    for name, frame in zip(("start_ns", "end_ns"), frames, strict=True):
        triggers[name] = span.time_ns(frame * frame_samples(layout.rate_hz))
    triggers["peak_ns"] = triggers["start_ns"]
    for name, channel in zip(("start_m", "peak_m", "end_m"), channels, strict=True):
        triggers[name] = layout.distance_m[np.clip(channel, 0, len(layout.distance_m) - 1)]
    return triggers


def _onsets(span: Span, cells: Cells, examined: np.ndarray, dof: np.ndarray) -> np.ndarray:
    per_cell = cells.frames_per_cell
    energy = cells.broadband[: cells.frames]
    peaks = onset_peaks(energy, np.repeat(examined, per_cell, axis=0), dof.sum() / per_cell)
    reach = peaks["width"] // 2
    channels = (peaks["channel"] - reach, peaks["channel"], peaks["channel"] + reach)
    triggers = _triggers(span, ONSET, (peaks["row"], peaks["row"] + 1), channels)
    triggers["score"] = peaks["sigmas"]
    triggers["contrast_db"] = 10 * np.log10(1 + peaks["excess"])
    return triggers


def _common_jumps(span: Span, jumps: CommonJumps) -> np.ndarray:
    """g = j sqrt(n / 2), for a median jump of j sigmas on n channels."""
    core = span.calibration.segment.core
    count = len(jumps.frames)
    channels = tuple(np.full(count, at) for at in (core.start, (core.start + core.stop) // 2, core.stop - 1))
    triggers = _triggers(span, COMMON_JUMP, (jumps.frames, jumps.frames + 1), channels)
    triggers["score"] = jumps.sigmas * np.sqrt((core.stop - core.start) / 2)
    triggers["snr_db"] = 20 * np.log10(jumps.sigmas)
    triggers["contrast_db"] = triggers["snr_db"]
    return triggers


def _lone_bursts(span: Span, frames: np.ndarray, channels: np.ndarray, frames_per_cell: int) -> np.ndarray:
    """One trigger for each run of cells in which a channel is loud alone."""
    loud = np.zeros((channels.max(initial=0) + 1, frames.max(initial=0) // frames_per_cell + 1), bool)
    loud[channels, frames // frames_per_cell] = True
    channel, start, stop = stretches(loud).T
    return _triggers(span, LONE, (start * frames_per_cell, stop * frames_per_cell), (channel, channel, channel))


def _own(span: Span, triggers: np.ndarray) -> np.ndarray:
    """Those of the core, and not of the lead-in."""
    core_m = span.calibration.layout.distance_m[span.calibration.segment.core]
    in_core = (triggers["peak_m"] >= core_m[0]) & (triggers["peak_m"] <= core_m[-1])
    in_span = (triggers["end_ns"] > span.time_ns(span.lead_in)) & (triggers["end_ns"] > triggers["start_ns"])
    return triggers[in_core & in_span]


def _unexamined(span: Span, rectangles: Iterable[validity.Rectangle]) -> list[Unexamined]:
    layout = span.calibration.layout
    core_m = layout.distance_m[span.calibration.segment.core]
    cell = cell_samples(layout.rate_hz)
    rows = []
    for start, stop, first, last, reason in rectangles:
        start_ns = int(span.time_ns((span.rows.start + start) * cell))
        end_ns = int(span.time_ns((span.rows.start + stop) * cell))
        if end_ns > start_ns:
            rows.append(Unexamined(start_ns, end_ns, float(core_m[first]), float(core_m[last]), reason))
    return rows
