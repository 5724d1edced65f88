"""Sum the kernel's frames into cells, and keep of each frame only what the triggers need."""

import numpy as np

from cablescale.detection.scanning.encoding import encode_cells
from cablescale.filtering.design import (
    ENERGY,
    FILLED,
    LARGEST_STEP,
    MEAN,
    MISSING,
    SATURATED,
    STACK_WEIGHTS,
    STEP_ENERGY,
    FilterDesign,
)
from cablescale.filtering.kernels.lanes import LANES, PAD, lane_max, larger, lean, load, pad, padded, splat, store

STACK_GAIN = sum(weight**2 for weight in STACK_WEIGHTS)  # of a stack's energy over one channel's, in white noise
# The features that are kept of each cell, and of each frame.
CELL_MISSING, CELL_MEAN, CELL_ENERGY = range(3)
FRAME_LARGEST, FRAME_STEP_ENERGY, FRAME_BROADBAND = range(3)


class Cells:
    """Filled a batch of whole cells at a time. Every array ends in (row, channel) or (frame, channel)."""

    def __init__(self, design: FilterDesign, frames_per_cell: int, frames: int) -> None:
        channels = len(design.scale)
        rows = frames // frames_per_cell
        self.frames_per_cell = frames_per_cell
        self.frame_samples = design.frame_samples
        self.rows = 0
        self._channels = slice(PAD, PAD + channels)
        self._weights = _broadband_weights(design.bands)
        self._by_cell = padded((CELL_ENERGY + 2 * design.bands, rows), channels, zeroed=False)
        self._by_frame = padded((3, frames), channels, zeroed=False)
        by_cell = self._by_cell[..., self._channels]
        self.missing = by_cell[CELL_MISSING]  # the share of its worst frame
        self.mean = by_cell[CELL_MEAN]
        self._energy = self._by_cell[CELL_ENERGY:].reshape(2, design.bands, rows, -1)
        self.energy = self._energy[..., self._channels]
        self.largest, self.step_energy, self.broadband = self._by_frame[..., self._channels]
        # These two stay None in ordinary data.
        self.filled: np.ndarray | None = None  # how many of a cell's windows
        self.saturated: np.ndarray | None = None  # the share of a frame

    @property
    def frames(self) -> int:
        """How many have been added."""
        return self.rows * self.frames_per_cell

    def add(self, frames: np.ndarray, count: int) -> None:
        """The first `count` frames of the kernel's padded (feature, frame, column)."""
        per_cell = self.frames_per_cell
        cells = slice(self.rows, self.rows + count // per_cell)
        if cells.stop > len(self.mean):
            raise ValueError("more samples than a span holds")  # the compiled loops check no bounds
        add_frames(frames, self._weights, self._by_cell, self._by_frame, cells.start, cells.stop)
        if has_any(frames[FILLED], count):
            if self.filled is None:
                self.filled = np.zeros(self.mean.shape, np.float32)
            windows = frames[FILLED, :count, self._channels] * self.frame_samples
            self.filled[cells] = windows.reshape(-1, per_cell, self.mean.shape[1]).sum(1)
        if has_any(frames[SATURATED], count):
            if self.saturated is None:
                self.saturated = np.zeros(self.largest.shape, np.float32)
            self.saturated[cells.start * per_cell : cells.stop * per_cell] = frames[SATURATED, :count, self._channels]
        self.rows = cells.stop

    def codes(self, rows: slice, channels: slice) -> np.ndarray:
        """(layer, band, row, channel): a rectangle of the energies, as the map stores them."""
        return encode_cells(self._energy, rows, slice(PAD + channels.start, PAD + channels.stop))


def _broadband_weights(bands: int) -> np.ndarray:
    """(layer * band): each one's part in the energy that onsets are found in."""
    weights = np.repeat(np.array([[1], [1 / STACK_GAIN]], np.float32), bands, axis=1)
    if bands > 1:
        weights[:, -1] = 0  # the lowest holds the swell
    return weights.ravel()


@lean
def has_any(frames: np.ndarray, count: int) -> bool:
    """Whether any of the first `count` padded frames is over zero, several times faster than NumPy tells."""
    largest = splat(0)
    for frame in range(count):
        for c in range(PAD, frames.shape[1] - PAD, LANES):
            largest = larger(load(frames, frame, c), largest)
    return lane_max(largest) > 0


@lean
def add_frames(
    frames: np.ndarray, weights: np.ndarray, by_cell: np.ndarray, by_frame: np.ndarray, first: int, stop: int
) -> None:
    """Fill the rows `first:stop` of `by_cell`, and their frames in `by_frame`, from the start of `frames`.

    All are padded (feature, row or frame, column). A cell takes the mean of its frames, but the most of `MISSING`.
    """
    per_cell = by_frame.shape[1] // by_cell.shape[1]
    columns = range(PAD, frames.shape[2] - PAD, LANES)
    for row in range(first, stop):
        own = range((row - first) * per_cell, (row - first + 1) * per_cell)
        shift = first * per_cell
        for c in columns:
            missing = splat(0)
            mean = splat(0)
            for frame in own:
                missing = larger(load(frames[MISSING], frame, c), missing)
                mean += load(frames[MEAN], frame, c)
                store(by_frame[FRAME_LARGEST], shift + frame, c, load(frames[LARGEST_STEP], frame, c))
                store(by_frame[FRAME_STEP_ENERGY], shift + frame, c, load(frames[STEP_ENERGY], frame, c))
                store(by_frame[FRAME_BROADBAND], shift + frame, c, splat(0))
            store(by_cell[CELL_MISSING], row, c, missing)
            store(by_cell[CELL_MEAN], row, c, mean * (1 / per_cell))
        broadband = by_frame[FRAME_BROADBAND]
        for band in range(len(weights)):
            weight = weights[band]
            for c in columns:
                total = splat(0)
                for frame in own:
                    energy = load(frames[ENERGY + band], frame, c)
                    total += energy
                    if weight:
                        store(broadband, shift + frame, c, load(broadband, shift + frame, c) + energy * weight)
                store(by_cell[CELL_ENERGY + band], row, c, total * (1 / per_cell))


def apply_templates(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The matched filters along the cable, with zeros beyond its ends:

    out[template, row, c] = sum over taps of weights[template, tap, c] values[row, c + tap - taps // 2]
    """
    templates, taps, channels = weights.shape
    if taps // 2 > PAD:
        raise ValueError("a template reaches beyond the padding")
    out = padded((templates, len(values)), channels, zeroed=False)
    correlate_rows(pad(values), pad(weights), out)
    return out[..., PAD : PAD + channels]


@lean
def correlate_rows(values: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """`apply_templates` on padded arrays."""
    templates, taps, columns = weights.shape
    for template in range(templates):
        for row in range(len(values)):
            for c in range(PAD, columns - PAD, LANES):
                total = splat(0)
                for tap in range(taps):
                    total += load(weights[template], tap, c) * load(values, row, c + tap - taps // 2)
                store(out[template], row, c, total)
