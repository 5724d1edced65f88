"""Tells a second copy of some samples from other samples that bear the same times."""

from typing import NamedTuple

import numpy as np

from cablescale.archive.reading.grid import split_at_multiples
from cablescale.archive.reading.reader import Channels, Extent, Reader
from cablescale.archive.recording import Recording

BUDGET_VALUES = 2**26  # compared in one archive, so that opening a month of duplicates does not read the month
_WINDOW_VALUES = 2**21  # held at once
_GLANCE_SAMPLES = 32  # once the budget is spent, this much of each overlap is still compared
_GLANCE_CHANNELS = 1024
_ALIKE = 0.1  # of the change from sample to sample: a lossy copy is nearer than this, and another fibre's noise is not
_FLOAT32_ROUNDING = 1e-6


class Stored(NamedTuple):
    """The samples of a recording from `first` on."""

    recording: Recording
    first: int

    def read(self, samples: range, channels: int) -> np.ndarray:
        """Unpacked, and NaN in rows that hold only zeros, which is how writers pad."""
        distance_m = self.recording.distance_m
        extent = Extent(0, samples.stop, 0, self.recording.grid, self.first)
        reader = Reader([extent], Channels(range(len(distance_m)), distance_m), rate_hz=1.0)
        blocks = reader.stored_blocks(samples.start, samples.stop, 0, channels, np.dtype(np.float64))
        values = np.concatenate([block.values.copy() for block in blocks])
        values[~values.any(axis=1)] = np.nan
        values[np.isinf(values)] = np.nan
        return values


class Comparer:
    """Each overlap may use half of the budget that is left, so the answers do not change when files are appended."""

    def __init__(self) -> None:
        self._budget = BUDGET_VALUES

    def same(self, a: Stored, b: Stored, count: int) -> bool:
        """Whether `count` samples agree wherever both hold a measurement."""
        if a.recording.grid.has_huge_chunks or b.recording.grid.has_huge_chunks:
            return True
        windows, channels = self._plan(count, len(a.recording.distance_m))
        rounding = _rounding(a.recording, b.recording)
        for window in windows:
            self._budget -= len(window) * channels
            if not _agree(a.read(window, channels), b.read(window, channels), rounding):
                return False
        return True

    def _plan(self, count: int, channels: int) -> tuple[list[range], int]:
        """The samples to compare, and on how many channels: all, or windows spread evenly, or a glance."""
        length = min(count, max(1, _WINDOW_VALUES // channels))
        windows = list(split_at_multiples(range(count), length))
        affordable = min(self._budget // 2 // (length * channels), len(windows))
        if affordable < 1:
            first = max(0, count - _GLANCE_SAMPLES) // 2
            return [range(first, min(count, first + _GLANCE_SAMPLES))], min(channels, _GLANCE_CHANNELS)
        return [windows[index * len(windows) // affordable] for index in range(affordable)], channels


def _rounding(a: Recording, b: Recording) -> float:
    """How far apart two copies may be because one was packed into integers in its own way."""
    if (a.grid.dtype, a.grid.packing) == (b.grid.dtype, b.grid.packing):
        return 0.0
    return sum(abs(grid.packing.scale) / 2 for grid in (a.grid, b.grid) if grid.dtype.kind in "iu")


def _agree(a: np.ndarray, b: np.ndarray, rounding: float) -> bool:
    steps = np.abs(np.diff(a, axis=0))
    known = ~np.isnan(steps)
    typical_step = np.where(known, steps, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    allowed = rounding + _ALIKE * typical_step + _FLOAT32_ROUNDING * np.abs(a)
    return not (np.abs(a - b) > allowed).any()  # NaN compares as false
