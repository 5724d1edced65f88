"""Turn the cells of one segment and span into its part of the activity map, its triggers and its coverage."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cablescale.calibration.records import SegmentCalibration
from cablescale.core.timegrid import cell_samples, frame_samples
from cablescale.core.tuning import TUNING
from cablescale.detection.activity import DOWN, UNEXAMINED, Activity
from cablescale.detection.baseline import span_quiet
from cablescale.detection.findings import COMMON_JUMP, LONE, ONSET, Findings, Unexamined, new_detections
from cablescale.detection.scanning import validity
from cablescale.detection.scanning.cells import Cells, apply_templates
from cablescale.detection.scanning.fills import find_fills
from cablescale.detection.scanning.glitches import Glitches
from cablescale.detection.scanning.saturation import find_saturation
from cablescale.detection.statistics.energy import degrees_of_freedom, onset_peaks
from cablescale.filtering.kernels.fills import WINDOW

LARGEST_CHANGE = float(np.finfo(np.float16).max)


@dataclass(frozen=True)
class Span:
    calibration: SegmentCalibration
    start_ns: int  # of the lead-in
    lead_in: int
    samples: int  # with the lead-in
    offsets: np.ndarray | float = 0.0  # that were taken off a strain rate, in the filter's units

    def time_ns(self, sample: np.ndarray | int) -> np.ndarray:
        elapsed = np.minimum(sample, self.samples) * (1e9 / self.calibration.layout.rate_hz)
        return self.start_ns + np.round(elapsed).astype(np.int64)


def summarise(span: Span, cells: Cells | None) -> Findings:
    calibration = span.calibration
    layout = calibration.layout
    core = calibration.segment.core
    cell = cell_samples(layout.rate_hz)
    rows = slice(span.lead_in // cell, -(-span.samples // cell))
    rectangles = list(validity.bad_channels(calibration.health[core], rows.stop - rows.start))
    if cells is None:
        return Findings(new_detections(0, ONSET), _unexamined(span, rectangles))
    assert calibration.design is not None and calibration.weights is not None
    good = np.isfinite(calibration.design.scale)
    frames = cells.rows * cells.frames_per_cell
    missing = cells.missing[: cells.rows]
    energy = cells.energy[:, :, : cells.rows]
    overflowed = ~np.isfinite(energy[0, 0] + energy[1, -1] + cells.mean[: cells.rows])
    absent = ((missing >= TUNING.down_share) | overflowed) & good
    saturation = find_saturation(cells)
    absent |= saturation.stuck & good
    filled = find_fills(cells, absent, good, WINDOW * (calibration.floor.stride if calibration.floor else 1) / cell)
    down = absent | filled
    unsettled = validity.unsettled(
        down, (missing == 1).all(0) & (cells.step_energy[:frames] == 0).all(0), good, cell / layout.rate_hz
    )
    if layout.is_rate and calibration.design.stencils.size:
        unsettled |= validity.around_edges(filled, cell / layout.rate_hz) & good & ~down
    settled = good & ~down & ~unsettled

    _cap_start_up(energy, cell / layout.rate_hz)
    _forget_steps(cells, filled)
    glitches = Glitches(cells.largest[:frames], cells.step_energy[:frames], frame_samples(layout.rate_hz))
    jump_frames, jump_sigmas = glitches.common_jumps(good)
    examined_jump = settled[jump_frames // cells.frames_per_cell].any(1)
    examined_jump &= ~saturation.frames[jump_frames]  # a rail cuts any strong rise down to one sample
    jump_frames = jump_frames[examined_jump]
    *faults, is_step = glitches.gauge_faults(layout.gauge_channels)
    is_spike = ~is_step
    is_step &= _moves_the_mean(cells, *faults[:2])
    ringing = _ringing(span, settled.shape, [each[is_step | is_spike] for each in faults], jump_frames) & settled
    # The limiter keeps a spike out of the mean, so a load that begins beside one is still seen.
    steady = settled & ~_ringing(span, settled.shape, [each[is_step] for each in faults], jump_frames)
    examined = settled & ~ringing & ~saturation.deaf
    steady &= ~saturation.held
    masks = {
        "missing or constant samples": down & ~filled,
        "a gap that was filled or filtered over": filled,
        "saturated": saturation.deaf & settled & ~ringing,
        "the filter settles after a start or a dropout": unsettled,
        "a few missing samples": (missing > 0) & examined,
        "a spike or a step of the instrument, masked": ringing,
    }
    for reason, mask in masks.items():
        rectangles += validity.rectangles(mask[rows, core], good[core], reason)

    codes = cells.codes(rows, core)
    codes[:, :, ~examined[rows, core]] = UNEXAMINED
    codes[:, :, down[rows, core]] = DOWN
    change = _changes(span, cells.mean[: cells.rows], steady)[:, rows, core]
    activity = Activity(codes, change.clip(-LARGEST_CHANGE, LARGEST_CHANGE).astype(np.float16))
    dof = degrees_of_freedom(layout.rate_hz, calibration.options.band_hz)
    triggers = [
        _onsets(span, cells, examined, dof),
        _common_jumps(span, jump_frames, jump_sigmas[examined_jump]),
        _lone_bursts(span, *glitches.lone_bursts(), cells.frames_per_cell),
    ]
    quiet = span_quiet(energy[:, :, rows, core], examined[rows, core], dof)
    return Findings(_own(span, np.concatenate(triggers)), _unexamined(span, rectangles), activity, quiet)


def _cap_start_up(energy: np.ndarray, cell_s: float) -> None:
    """The three slowest bands ring on after the first cell. Cap them, in place, at what they hold afterwards."""
    settled = 1 + int(np.ceil(TUNING.recovery_s / cell_s))
    if settled < energy.shape[2]:
        slow = energy[:, max(1, energy.shape[1] - 3) :]
        np.minimum(
            slow[:, :, :settled], slow[:, :, settled : 2 * settled].max(2, keepdims=True), out=slow[:, :, :settled]
        )


def _forget_steps(cells: Cells, filled: np.ndarray) -> None:
    """The changes between the samples of a fill are neither faults nor a channel's usual ones."""
    if filled.any():
        frames = np.repeat(filled, cells.frames_per_cell, axis=0)
        cells.largest[: len(frames)][frames] = 0
        cells.step_energy[: len(frames)][frames] = 0


def _moves_the_mean(cells: Cells, frames: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Whether the mean shifts by a sample's noise across each of these. If not, it was the tail of the noise."""
    rows = frames // cells.frames_per_cell
    before, after = (cells.mean[(rows + side).clip(0, cells.rows - 1), channels] for side in (-1, 1))
    return ~(abs(after - before) < 1)


def _ringing(span: Span, shape: tuple[int, ...], steps: list[np.ndarray], jumps: np.ndarray) -> np.ndarray:
    """The cells in which the filter rings after a step of one gauge, or of all channels."""
    rate_hz = span.calibration.layout.rate_hz
    frames_per_cell = cell_samples(rate_hz) // frame_samples(rate_hz)
    recovery = round(TUNING.recovery_s * rate_hz / frame_samples(rate_hz))
    ringing = np.zeros(shape, bool)
    for frame, channel, size in zip(*steps, strict=True):
        reach = round(TUNING.neighbour_channels * (1 + np.log10(size) / 2))  # the filter carries a large one further
        rows = slice(frame // frames_per_cell, (frame + recovery) // frames_per_cell + 1)
        ringing[rows, max(0, channel - reach) : channel + reach + 1] = True
    for frame in jumps:
        ringing[frame // frames_per_cell : (frame + recovery) // frames_per_cell + 1] = True
    return ringing


def _changes(span: Span, mean: np.ndarray, examined: np.ndarray) -> np.ndarray:
    """(template, row, channel): how much each template's amplitude grew in each cell."""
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
    triggers["start_ns"], triggers["end_ns"] = (span.time_ns(edge * frame_samples(layout.rate_hz)) for edge in frames)
    triggers["peak_ns"] = triggers["start_ns"]
    for name, channel in zip(("start_m", "peak_m", "end_m"), channels, strict=True):
        triggers[name] = layout.distance_m[np.clip(channel, 0, len(layout.distance_m) - 1)]
    return triggers


def _onsets(span: Span, cells: Cells, examined: np.ndarray, dof: np.ndarray) -> np.ndarray:
    per_cell = cells.frames_per_cell
    energy = cells.broadband[: cells.rows * per_cell]
    peaks = onset_peaks(energy, np.repeat(examined, per_cell, axis=0), dof.sum() / per_cell)
    reach = peaks["width"] // 2
    channels = (peaks["channel"] - reach, peaks["channel"], peaks["channel"] + reach)
    triggers = _triggers(span, ONSET, (peaks["row"], peaks["row"] + 1), channels)
    triggers["score"] = peaks["sigmas"]
    triggers["contrast_db"] = 10 * np.log10(1 + peaks["excess"])
    return triggers


def _common_jumps(span: Span, frames: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    core = span.calibration.segment.core
    channels = tuple(np.full(len(frames), at) for at in (core.start, (core.start + core.stop) // 2, core.stop - 1))
    triggers = _triggers(span, COMMON_JUMP, (frames, frames + 1), channels)
    triggers["score"] = sigmas * np.sqrt((core.stop - core.start) / 2)
    triggers["snr_db"] = triggers["contrast_db"] = 20 * np.log10(sigmas)
    return triggers


def _lone_bursts(span: Span, frames: np.ndarray, channels: np.ndarray, frames_per_cell: int) -> np.ndarray:
    """One trigger for each run of cells in which a channel is loud alone."""
    loud = np.zeros((channels.max(initial=0) + 1, frames.max(initial=0) // frames_per_cell + 1), bool)
    loud[channels, frames // frames_per_cell] = True
    labels, _ = ndimage.label(loud, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    runs = [(rows.start, rows.stop, channel.start) for channel, rows in ndimage.find_objects(labels)]
    start, stop, channel = np.array(runs, int).reshape(-1, 3).T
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
        start_ns, end_ns = (int(span.time_ns((span.lead_in // cell + row) * cell)) for row in (start, stop))
        if end_ns > start_ns:
            rows.append(Unexamined(start_ns, end_ns, float(core_m[first]), float(core_m[last]), reason))
    return rows
