"""Faults of the instrument, told from events by the raw changes between samples."""

from functools import cached_property

import numpy as np

from cablescale.detection.record import Record
from cablescale.calibration.whitening import quiet_median
from cablescale.filtering.design import LARGEST_STEP, STEP_ENERGY

HUGE_JUMP = 140.0  # times a frame's usual largest squared step: about 30 sigma
COMMON_JUMP = 3.5  # the same for a jump that most channels share
SUDDEN = 0.35  # share of the added energy in one step: 1 for a step, 0.5 for a spike, little for a wave
CLEAR_JUMP, ONE_WAY = 8.0, 0.75  # a phase step: about 7 sigma, and no way back
ALONE = 20.0  # times the added energy of either neighbour


class Glitches:
    def __init__(self, record: Record) -> None:
        self._record = record
        self._largest = record.frames[LARGEST_STEP, :, record.channels]
        self._energy = record.frames[STEP_ENERGY, :, record.channels]
        self._usual_largest = self._usual(self._largest)

    def _usual(self, values: np.ndarray) -> np.ndarray:
        rows = slice(None, None, 1 + len(values) // 32)
        usual = quiet_median(np.where(values[rows] > 0, values[rows], np.nan), 0)
        return np.where(usual > 0, usual, np.inf)

    @cached_property
    def _usual_energy(self) -> np.ndarray:
        return self._usual(self._energy)

    def _sudden(self, frames: np.ndarray, channels: np.ndarray, share: float = SUDDEN) -> np.ndarray:
        following = np.minimum(frames + 1, len(self._energy) - 1)
        added = [np.maximum(self._energy[at, channels] - self._usual_energy[channels], 0) for at in (frames, following)]
        return self._largest[frames, channels] > share * (added[0] + added[1] * (following > frames))

    def common_jumps(self, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The frames in which most channels jump at once, and the typical size, in sigmas."""
        jumped = (self._largest[first:stop] > COMMON_JUMP * self._usual_largest) & self._record.testable[first:stop]
        needed = max(3, self._record.good.sum() / 2)
        frames = np.flatnonzero(jumped.sum(1) > needed)
        sudden = jumped[frames] & self._sudden(first + frames[:, None], np.arange(jumped.shape[1]))
        frames = first + frames[sudden.sum(1) > needed]
        return frames, 2.5 * np.sqrt(np.median(self._largest[frames] / self._usual_largest, 1))

    def spikes(self, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Frames and channels of huge and sudden jumps, which the filter has cut down."""
        huge = self._largest[first:stop] > HUGE_JUMP * self._usual_largest
        frames, channels = np.nonzero(huge) if huge.any() else (np.zeros(0, int), np.zeros(0, int))
        frames += first
        kept = self._sudden(frames, channels)
        return frames[kept], channels[kept]

    def phase_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Frames and channels in which one channel jumps to a new level and its neighbours do not."""
        size = np.pad(self._largest / self._usual_largest, ((0, 0), (1, 1)))
        frames, channels = np.nonzero(size[:, 1:-1] > CLEAR_JUMP)
        beside = np.maximum(size[frames, channels], size[frames, channels + 2])
        kept = (size[frames, channels + 1] > 5 * beside) & self._sudden(frames, channels, ONE_WAY)
        return frames[kept], channels[kept]

    def alone(self, starts: np.ndarray, stops: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Whether, over each range of frames, a channel is far louder than usual and its neighbours are not."""
        if not len(channels):
            return np.zeros(0, bool)
        around = channels[:, None] + np.arange(3)
        added = (self._added[stops[:, None], around] - self._added[starts[:, None], around]) / (stops - starts)[:, None]
        return added[:, 1] > ALONE * np.maximum(np.maximum(added[:, 0], added[:, 2]), 0.3)

    @cached_property
    def _added(self) -> np.ndarray:
        """The running sum of each channel's energy over its usual one, with a row before and a column on each side."""
        return np.pad(np.cumsum(self._energy / self._usual_energy - 1, 0, dtype=float), ((1, 0), (1, 1)))
