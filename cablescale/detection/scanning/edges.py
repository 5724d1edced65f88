"""Catch the brief bursts that may be the edges of a short filled gap, while their samples are still at hand.

The kernel's tests look at every sample, so they must be cheap and all but sure. A gap that escapes them does harm only
if it makes a burst. Brief bursts out of calm are few, so each can be given the closer look of `dips`.
"""

import math
from typing import NamedTuple

import numpy as np

from cablescale.calibration.records import SegmentCalibration
from cablescale.core.bands import degrees_of_freedom
from cablescale.core.timegrid import cell_samples
from cablescale.detection.scanning.cells import Cells
from cablescale.detection.scanning.dips import CALM_SAMPLES, Dip, best_stretch, find_dip
from cablescale.filtering.design import ENERGY
from cablescale.filtering.kernels.exact_fills import SURE_WINDOWS
from cablescale.filtering.kernels.lanes import (
    LANES,
    PAD,
    if_less,
    lane_sum,
    larger,
    lean,
    load,
    padded,
    smaller,
    splat,
    store,
)
from cablescale.filtering.stream import Samples

# Energies are of a frame's whitened samples, in all bands. Levels are in multiples of the calibrated one.
BURST_SIGMAS = 5.5  # of the rise of 16 channels together
LOUD_SIGMAS = 1.0  # of one channel's, for it to belong to the burst
MOST_RATIO = 6.0  # of one channel's energy over its usual one, so that no channel makes a burst alone
CALM = 2.0  # the highest level before a burst. A pause within a loud stretch would pass for a dip
CALM_AGAIN = 4.0  # the same after it, while the slowest band may still ring
LULL = 0.5  # the lowest usual level, since a dropout has no energy
MEMORY_FRAMES = 8  # of the usual level
BURST_FRAMES = 2  # since an edge may lie across two
REACH = 24  # samples to each side of those, in which a dip is looked for
LONGEST_GAP = 96  # samples, after which the calm must be back. The kernel tells a longer one
# Each real burst beyond so many doubles the rise that earns a look. That bounds the time, and spends it on the loudest.
SPARE_LOOKS = 1
FRAMES_PER_LOOK = 512

USUAL, LAST, RISE, STATE_ROWS = range(4)


class _Burst(NamedTuple):
    frame: int  # its first
    channels: range


class EdgeWatch:
    """Follows one stream. For each block of samples, call `look` as its frames are done, and then `keep`."""

    def __init__(self, calibration: SegmentCalibration) -> None:
        design = calibration.design
        assert design is not None
        channels = len(design.scale)
        self._frame = design.frame_samples
        self._bands = design.bands
        self._good = np.isfinite(design.scale)
        self._floor = calibration.floor
        dof = degrees_of_freedom(design.rate_hz, calibration.options.band_hz)
        self._quiet = float(dof.sum()) / cell_samples(design.rate_hz)  # the calibrated energy: 1, but for a band
        self._sigma = math.sqrt(2 / (self._quiet * self._frame))  # of one channel's rise
        self._least_rise = BURST_SIGMAS * self._sigma * math.sqrt(LANES)
        self._frames_to_calm = BURST_FRAMES + math.ceil(LONGEST_GAP / self._frame)
        self._state = padded((STATE_ROWS,), channels)
        self._state[[USUAL, LAST]] = self._quiet
        self._frames = 0  # looked at so far
        self._samples = 0  # before the present block
        self._kept = np.zeros((0, channels), np.float32)  # the last of those
        self._burst: _Burst | None = None  # which waits for the frames after it
        self._real_bursts = 0
        self._fills: list[Dip] = []

    def look(self, values: Samples, frames: np.ndarray, origin: int, stop: int) -> None:
        """At the frames up to number `stop`. The kernel's padded `frames` begin with number `origin`."""
        while self._frames < stop:
            if self._burst is None:
                earned = self._frames // FRAMES_PER_LOOK
                end = min(stop, (earned + 1) * FRAMES_PER_LOOK)
                least = self._least_rise * 2 ** max(0, self._real_bursts - SPARE_LOOKS - earned)
                frame = self._advance(frames, origin, end, least)
                if frame < end and self._first_sample(frame) >= 0:
                    rise = self._state[RISE, PAD : PAD + len(self._good)]
                    self._burst = _Burst(frame, best_stretch((rise - LOUD_SIGMAS * self._sigma) * self._good))
            else:
                end = self._burst.frame + self._frames_to_calm + 1
                self._advance(frames, origin, min(stop, end), math.inf)
                if self._frames == end:
                    self._judge(self._burst, values)
                    self._burst = None

    def keep(self, values: Samples) -> None:
        """Copy the end of the block, which its reader may overwrite."""
        frame = self._frames if self._burst is None else self._burst.frame
        stop = self._samples + values.count
        self._kept = self._take(values, max(0, self._first_sample(frame)), stop)
        self._samples = stop

    def mark(self, cells: Cells) -> None:
        """Count the gaps that were found among the filled windows."""
        cell = self._frame * cells.frames_per_cell
        for samples, channels in self._fills:
            if cells.filled is None:
                cells.filled = np.zeros(cells.mean.shape, np.float32)
            rows = slice(samples.start // cell, math.ceil(samples.stop / cell))
            cells.filled[rows, channels.start : channels.stop] += SURE_WINDOWS

    def _advance(self, frames: np.ndarray, origin: int, stop: int, least: float) -> int:
        """Through the first frame whose rise is over `least`, which is returned, or else to `stop`."""
        first = self._frames - origin
        frame = origin + next_burst(frames, self._bands, first, stop - origin, self._state, self._quiet, least)
        self._frames = min(frame + 1, stop)
        return frame

    def _judge(self, burst: _Burst, values: Samples) -> None:
        afterwards = self._state[LAST, PAD + burst.channels.start : PAD + burst.channels.stop]
        if self._floor is None or not burst.channels or afterwards.mean() > CALM_AGAIN * self._quiet:
            return
        first = self._first_sample(burst.frame)
        stop = (burst.frame + BURST_FRAMES) * self._frame + REACH
        dip = find_dip(self._take(values, first, stop), self._floor.quantum, burst.channels)
        if dip is None:
            self._real_bursts += 1
            return
        self._fills.append(dip._replace(samples=range(first + dip.samples.start, first + dip.samples.stop)))

    def _first_sample(self, frame: int) -> int:
        """Of those that a burst in this frame is judged by."""
        return frame * self._frame - REACH - CALM_SAMPLES

    def _take(self, values: Samples, first: int, stop: int) -> np.ndarray:
        """A copy of these samples of the stream, from the present block and what was kept of those before."""
        head, _ = values.split(max(0, stop - self._samples))
        _, wanted = head.split(max(0, first - self._samples))
        if first >= self._samples:
            return wanted.copied()
        return np.concatenate([self._kept[first - self._samples :], wanted.copied()])[: stop - first]


@lean
def next_burst(
    frames: np.ndarray, bands: int, first: int, stop: int, state: np.ndarray, quiet: float, least: float
) -> int:
    """The first frame in which the rises of some 16 channels sum to more than `least`, or else `stop`.

    rise = min(energy / usual, MOST_RATIO) - 1,    and 0 on a channel that has no energy, or was not calm before.
    """
    for frame in range(first, stop):
        is_burst = False
        for c in range(PAD, state.shape[1] - PAD, LANES):
            energy = splat(0)
            for band in range(bands):
                energy += load(frames[ENERGY + band], frame, c)
            energy = if_less(energy, np.inf, energy, 0)
            usual = load(state, USUAL, c)
            rise = smaller(energy / larger(usual, LULL * quiet), MOST_RATIO) - 1
            rise = if_less(usual, CALM * quiet, if_less(0, energy, rise, 0), 0)
            store(state, RISE, c, rise)
            store(state, USUAL, c, usual + (energy - usual) * (1 / MEMORY_FRAMES))
            store(state, LAST, c, energy)
            is_burst |= lane_sum(rise) > least
        if is_burst:
            return frame
    return stop
