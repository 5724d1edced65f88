"""Where the rows of an epoch's activity map lie in time, and how the map is cut into tiles."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cablescale.core.layout import Layout
from cablescale.core.timegrid import cell_samples

TILE_ROWS = 1024
HALO_ROWS = 128
TILE_CHANNELS = 1024
HALO_CHANNELS = 32
LONGEST_GAP_ROWS = HALO_ROWS  # a longer gap is drawn this long, so that the map's size follows that of the data
HISTORY_ROWS = 16 * TILE_ROWS  # about six hours: how far back a tile looks for its channels' quiet level


class TileWindow(NamedTuple):
    """The rows and channels that a tile holds, and the core of each, for which it reports."""

    rows: range
    channels: range
    core_rows: range
    core_channels: range

    @property
    def history_rows(self) -> range:
        """A span gives its quiet levels to the tile if its first row is among these."""
        return range(max(0, self.core_rows.start - HISTORY_ROWS), self.core_rows.stop)


class MapGrid:
    """Each stint starts a new row. Appending to an archive never moves a row."""

    def __init__(self, layout: Layout, stints: Sequence[tuple[int, int]]) -> None:
        """`stints` holds the time of the first sample in nanoseconds and the number of samples, in order of time."""
        self.layout = layout
        self.cell_samples = cell_samples(layout.rate_hz)
        self.cell_ns = self.cell_samples * 1e9 / layout.rate_hz
        self._start_ns = np.array([start for start, _ in stints], np.int64)
        samples = np.array([count for _, count in stints], np.int64)
        self._end_ns = self._start_ns + np.round(samples * (1e9 / layout.rate_hz)).astype(np.int64)
        self._stint_rows = -(-samples // self.cell_samples)
        gap_rows = np.round(np.diff(self._start_ns) / self.cell_ns).astype(np.int64) - self._stint_rows[:-1]
        self._first_row = np.append(0, np.cumsum(self._stint_rows[:-1] + gap_rows.clip(0, LONGEST_GAP_ROWS)))
        self.rows = int(self._first_row[-1] + self._stint_rows[-1])

    def row_of(self, stint: int, sample: int) -> int:
        """The row that holds a sample, which is counted from the start of its stint."""
        return int(self._first_row[stint]) + sample // self.cell_samples

    def times_ns(self, rows: range) -> tuple[np.ndarray, np.ndarray]:
        """The start and end of each row. The rows of a gap share it evenly."""
        row = np.arange(rows.start, rows.stop)
        stint = np.searchsorted(self._first_row, row, "right") - 1
        following = np.minimum(stint + 1, len(self._first_row) - 1)
        index = row - self._first_row[stint]
        beyond = index - self._stint_rows[stint]
        gap_rows = np.maximum(self._first_row[following] - self._first_row[stint] - self._stint_rows[stint], 1)
        gap_step_ns = (self._start_ns[following] - self._end_ns[stint]) / gap_rows

        def edge(offset: int) -> np.ndarray:
            in_stint = self._start_ns[stint] + np.round((index + offset) * self.cell_ns).astype(np.int64)
            in_gap = self._end_ns[stint] + np.round(np.maximum(beyond + offset, 0) * gap_step_ns).astype(np.int64)
            return np.where(beyond < 0, np.minimum(in_stint, self._end_ns[stint]), in_gap)

        return edge(0), edge(1)

    def tiles(self) -> Iterator[TileWindow]:
        """In order of time. A short remainder of the channels joins the last tile."""
        channels = len(self.layout.distance_m)
        edges = [index * TILE_CHANNELS for index in range(max(1, round(channels / TILE_CHANNELS)))] + [channels]
        for first in range(0, self.rows, TILE_ROWS):
            core_rows = range(first, min(first + TILE_ROWS, self.rows))
            # A short last tile reaches further back, so that it too can learn the noise.
            top = min(first - HALO_ROWS, (core_rows.stop - TILE_ROWS) // HALO_ROWS * HALO_ROWS)
            rows = range(max(0, top), min(core_rows.stop + HALO_ROWS, self.rows))
            for left, right in pairwise(edges):
                held = range(max(0, left - HALO_CHANNELS), min(right + HALO_CHANNELS, channels))
                yield TileWindow(rows, held, core_rows, range(left, right))
