"""Sum the kernel's frames into cells, and keep of each frame only what the triggers need."""

import numpy as np

from cablescale.filtering.design import (
    ENERGY,
    FILLED,
    LARGEST_STEP,
    MEAN,
    MISSING,
    SATURATED,
    STEP_ENERGY,
    FilterDesign,
)
from cablescale.filtering.lanes import LANES, PAD, compiled, lane_max, larger, lean, load, splat

STACK_GAIN = 3 + 2 * 0.6**2  # the energy of the kernel's stack in white noise, over that of one channel


class Cells:
    """Filled a batch of whole cells at a time. Every array ends in (row, channel) or (frame, channel)."""

    def __init__(self, design: FilterDesign, frames_per_cell: int, frames: int) -> None:
        channels = len(design.scale)
        rows = frames // frames_per_cell
        self.frames_per_cell = frames_per_cell
        self.rows = 0
        self.energy = np.empty((2, design.bands, rows, channels), np.float32)
        self.mean = np.empty((rows, channels), np.float32)
        self.missing = np.empty((rows, channels), np.float32)  # the share of its worst frame
        # These two stay None in ordinary data.
        self.filled: np.ndarray | None = None  # how many of a cell's windows
        self.saturated: np.ndarray | None = None  # the share of a frame
        self.frame_samples = design.frame_samples
        self.largest = np.empty((frames, channels), np.float32)
        self.step_energy = np.empty((frames, channels), np.float32)
        self.broadband = np.empty((frames, channels), np.float32)

    def add(self, frames: np.ndarray, count: int) -> None:
        """The first `count` frames of the kernel's padded (feature, frame, column)."""
        per_cell = self.frames_per_cell
        cells = slice(self.rows, self.rows + count // per_cell)
        own = slice(cells.start * per_cell, cells.stop * per_cell)
        if cells.stop > len(self.mean):
            raise ValueError("more samples than a span holds")  # the compiled loops check no bounds
        channels = slice(PAD, PAD + self.mean.shape[1])
        bands = self.energy.shape[1]
        self.largest[own] = frames[LARGEST_STEP, :count, channels]
        self.step_energy[own] = frames[STEP_ENERGY, :count, channels]
        self.missing[cells] = frames[MISSING, :count, channels].reshape(-1, per_cell, self.mean.shape[1]).max(1)
        if has_any(frames[FILLED], count):
            self.filled = np.zeros_like(self.mean) if self.filled is None else self.filled
            windows = frames[FILLED, :count, channels] * self.frame_samples
            self.filled[cells] = windows.reshape(-1, per_cell, self.mean.shape[1]).sum(1)
        if has_any(frames[SATURATED], count):
            self.saturated = np.zeros_like(self.largest) if self.saturated is None else self.saturated
            self.saturated[own] = frames[SATURATED, :count, channels]
        self.broadband[own] = 0
        add_frames(frames[MEAN], self.mean[cells], self.broadband[own], 0.0)
        for layer, weight in enumerate((1, 1 / STACK_GAIN)):
            for band in range(bands):
                holds_swell = band == bands - 1 > 0
                source = frames[ENERGY + layer * bands + band]
                add_frames(source, self.energy[layer, band, cells], self.broadband[own], 0.0 if holds_swell else weight)
        self.rows = cells.stop


@lean
def has_any(frames: np.ndarray, count: int) -> bool:
    """Whether any of the first `count` padded frames is over zero, several times faster than NumPy tells."""
    largest = splat(0)
    for frame in range(count):
        for c in range(PAD, frames.shape[1] - PAD, LANES):
            largest = larger(load(frames, frame, c), largest)
    return lane_max(largest) > 0


@compiled
def add_frames(frames: np.ndarray, cells: np.ndarray, total: np.ndarray, weight: float) -> None:
    """Set `cells` (row, channel) to the means of the padded `frames`, and add `weight` times those to `total`."""
    per_cell = len(total) // len(cells)
    share = np.float32(1 / per_cell)
    factor = np.float32(weight)
    for row in range(len(cells)):
        cell = cells[row]
        cell[:] = 0
        for frame in range(row * per_cell, (row + 1) * per_cell):
            values = frames[frame, PAD:]
            for channel in range(len(cell)):
                cell[channel] += values[channel] * share
            if weight:
                summed = total[frame]
                for channel in range(len(cell)):
                    summed[channel] += values[channel] * factor


@compiled
def apply_templates(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """out[template, row, c] = sum over taps of weights[template, tap, c] values[row, c + tap - taps // 2]."""
    templates, taps, channels = weights.shape
    out = np.zeros((templates, len(values), channels), np.float32)
    line = np.zeros(channels + taps, np.float32)
    for row in range(len(values)):
        for channel in range(channels):
            line[taps // 2 + channel] = values[row, channel]
        for template in range(templates):
            total = out[template, row]
            for tap in range(taps):
                weight = weights[template, tap]
                shifted = line[tap:]
                for channel in range(channels):
                    total[channel] += weight[channel] * shifted[channel]
    return out
