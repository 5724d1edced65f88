"""Decide which cells of a span are examined, and why the others are not."""

from typing import NamedTuple

import numpy as np

from cablescale.calibration.records import SegmentCalibration
from cablescale.core.layout import Layout
from cablescale.core.timegrid import cell_samples, frame_samples
from cablescale.core.tuning import TUNING
from cablescale.detection.scanning import validity
from cablescale.detection.scanning.cells import Cells
from cablescale.detection.scanning.fills import find_fills
from cablescale.detection.scanning.glitches import CommonJumps, GaugeFaults, Glitches
from cablescale.detection.scanning.saturation import Saturation, find_saturation
from cablescale.filtering.kernels.fills import WINDOW


class Dropouts(NamedTuple):
    """Where a span holds no measurement, or the filter has not settled. Masks are (row, channel)."""

    good: np.ndarray  # (channel) usable according to the calibration
    down: np.ndarray  # missing, constant or filled
    filled: np.ndarray
    unsettled: np.ndarray
    settled: np.ndarray  # all other cells of good channels
    saturation: Saturation


class Masks(NamedTuple):
    """Each is (row, channel)."""

    examined: np.ndarray  # the energy is tested
    mean_examined: np.ndarray  # the change of the mean is
    by_reason: dict[str, np.ndarray]  # for the coverage


def find_dropouts(calibration: SegmentCalibration, cells: Cells) -> Dropouts:
    assert calibration.design is not None
    layout = calibration.layout
    cell = cell_samples(layout.rate_hz)
    cell_s = cell / layout.rate_hz
    good = np.isfinite(calibration.design.scale)
    missing = cells.missing[: cells.rows]
    energy = cells.energy[:, :, : cells.rows]

    saturation = find_saturation(cells)
    overflowed = ~np.isfinite(energy[0, 0] + energy[1, -1] + cells.mean[: cells.rows])
    absent = (missing >= TUNING.down_share) | overflowed | saturation.stuck
    absent &= good
    stride = calibration.floor.stride if calibration.floor else 1
    filled = find_fills(cells, absent, good, WINDOW * stride / cell)
    down = absent | filled

    always_absent = missing[0] == 1
    if always_absent.any():
        always_absent = (missing == 1).all(0) & (cells.step_energy[: cells.frames] == 0).all(0)
    # A fill that is told by a likeness of neighbours may be missed on its outermost channel.
    suspect = down | validity.with_neighbours(filled)
    unsettled = validity.unsettled(suspect, always_absent, good, cell_s) | (suspect & good & ~down)
    if layout.is_rate and calibration.design.stencils.size:
        unsettled |= validity.around_edges(filled, cell_s) & good & ~down
    return Dropouts(good, down, filled, unsettled, good & ~down & ~unsettled, saturation)


def examined_jumps(glitches: Glitches, dropouts: Dropouts, frames_per_cell: int) -> CommonJumps:
    """The jumps of most channels that neither a dropout nor a rail explains."""
    jumps = glitches.common_jumps(dropouts.good)
    kept = dropouts.settled[jumps.frames // frames_per_cell].any(1)
    kept &= ~dropouts.saturation.frames[jumps.frames]  # a rail cuts any strong rise down to one sample
    return CommonJumps(jumps.frames[kept], jumps.sigmas[kept])


def mask_cells(layout: Layout, cells: Cells, dropouts: Dropouts, faults: GaugeFaults, jumps: CommonJumps) -> Masks:
    """The glitch veto: the settled cells, less those that ring after a fault or lie at a rail."""
    settled = dropouts.settled
    saturation = dropouts.saturation
    is_spike = ~faults.is_step
    is_step = faults.is_step & _moves_the_mean(cells, faults)

    ringing = _ringing(layout, settled.shape, faults.take(is_step | is_spike), jumps) & settled
    few_missing = cells.missing[: cells.rows] > 0
    resuming = validity.short_dropouts(cells.missing[: cells.rows], cells.frame_samples, few_missing & settled)
    resuming &= settled & ~ringing & ~saturation.no_energy
    examined = settled & ~ringing & ~saturation.no_energy & ~resuming
    # The limiter keeps a spike out of the mean, so a load that begins beside one is still seen.
    mean_ringing = _ringing(layout, settled.shape, faults.take(is_step), jumps)
    mean_examined = settled & ~mean_ringing & ~saturation.no_change

    by_reason = {
        "missing or constant samples": dropouts.down & ~dropouts.filled,
        "a gap that was filled or filtered over": dropouts.filled,
        "saturated": saturation.no_energy & settled & ~ringing,
        "the filter settles after a start or a dropout": dropouts.unsettled | resuming,
        "a few missing samples": few_missing & examined,
        "a spike or a step of the instrument, masked": ringing,
    }
    return Masks(examined, mean_examined, by_reason)


def _moves_the_mean(cells: Cells, faults: GaugeFaults) -> np.ndarray:
    """(fault): whether the mean shifts by a sample's noise across it. If not, it was the tail of the noise."""
    rows = faults.frames // cells.frames_per_cell
    before = cells.mean[(rows - 1).clip(0, cells.rows - 1), faults.channels]
    after = cells.mean[(rows + 1).clip(0, cells.rows - 1), faults.channels]
    stays = abs(after - before) < 1  # false for NaN too
    return ~stays


def _ringing(layout: Layout, shape: tuple[int, ...], faults: GaugeFaults, jumps: CommonJumps) -> np.ndarray:
    """(row, channel): the cells in which the filter rings after a fault of one gauge, or a jump of all channels."""
    rate_hz = layout.rate_hz
    frames_per_cell = cell_samples(rate_hz) // frame_samples(rate_hz)
    recovery = round(TUNING.recovery_s * rate_hz / frame_samples(rate_hz))
    ringing = np.zeros(shape, bool)
    for frame, channel, size in zip(faults.frames, faults.channels, faults.sizes, strict=True):
        reach = round(TUNING.neighbour_channels * (1 + np.log10(size) / 2))  # the filter carries a large one further
        rows = slice(frame // frames_per_cell, (frame + recovery) // frames_per_cell + 1)
        ringing[rows, max(0, channel - reach) : channel + reach + 1] = True
    for frame in jumps.frames:
        ringing[frame // frames_per_cell : (frame + recovery) // frames_per_cell + 1] = True
    return ringing
