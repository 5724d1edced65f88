"""Tells a signal that was clipped at NetCDF's default fill from samples that were never written.

That fill is the last integer of an unsigned type, and the last but one of a signed type, where a writer that clips
symmetrically stops. A signal gets there through the values beside it, and a fill does not.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from cablescale.archive.reading.grid import Fault, Fetch, Grid, Packing, Tile, as_slice, overlap, split_at_multiples
from cablescale.archive.reading.packing import Recoded, default_fill

BLOCK = (2048, 1024)  # samples and channels that are judged together, the same however the array is read
NEAR_SHARE = 0.25  # of the type's range: values so near to the fill show that the signal goes there
_REMEMBERED_BLOCKS = 256


def with_clipping(grid: Grid, attrs: Mapping[str, Any], shape: tuple[int, ...], time_axis: int) -> Grid:
    """The grid of a NetCDF variable, where the default fill of its integers may be a reading."""
    fill = default_fill(attrs, grid.dtype)
    is_stated = "missing_value" in attrs or isinstance(grid, Recoded)
    if fill is None or fill not in grid.packing.missing or grid.dtype.kind == "f" or is_stated:
        return grid
    return Clipped(grid, grid.dtype, grid.chunks, grid.packing, int(fill), (shape[time_axis], shape[1 - time_axis]))


@dataclass(frozen=True, eq=False)
class Clipped(Grid):
    """Another grid, with the integer next to `fill` in its place wherever a block also holds values near it."""

    stored: Grid
    dtype: np.dtype
    chunks: tuple[int, int]
    packing: Packing
    fill: int
    shape: tuple[int, int]  # (samples, channels)

    @contextmanager
    def opened(self) -> Iterator[Fetch]:
        with self.stored.opened() as fetch:
            is_approached = lru_cache(_REMEMBERED_BLOCKS)(partial(self._is_approached, fetch))

            def tiles(samples: range, channels: range) -> Iterator[Tile]:
                for tile in fetch(samples, channels):
                    if not isinstance(tile.values, Fault):
                        for block, at_fill, values in self._parts_with_fill(tile, tile.values):
                            if is_approached(block):
                                values[at_fill] = self.fill + (1 if self.fill < 0 else -1)
                    yield tile

            yield tiles

    def _parts_with_fill(
        self, tile: Tile, values: np.ndarray
    ) -> Iterator[tuple[tuple[int, int], np.ndarray, np.ndarray]]:
        """For each block of a tile that holds the fill: its numbers, a mask of the fill, and a view of the values."""
        for rows in split_at_multiples(tile.samples, BLOCK[0]):
            for columns in split_at_multiples(tile.channels, BLOCK[1]):
                part = values[as_slice(rows, tile.samples.start), as_slice(columns, tile.channels.start)]
                may_hold = part.min() <= self.fill if self.fill < 0 else part.max() >= self.fill
                if may_hold:
                    yield (rows.start // BLOCK[0], columns.start // BLOCK[1]), part == self.fill, part

    def _is_approached(self, fetch: Fetch, block: tuple[int, int]) -> bool:
        samples, channels = (
            overlap(range(number * size, (number + 1) * size), range(count))
            for number, size, count in zip(block, BLOCK, self.shape, strict=True)
        )
        reach = round(NEAR_SHARE * 2 ** (8 * self.dtype.itemsize))
        for tile in fetch(samples, channels):
            if not isinstance(tile.values, Fault):
                is_near = tile.values < self.fill + reach if self.fill < 0 else tile.values > self.fill - reach
                if (is_near & (tile.values != self.fill)).any():
                    return True
        return False

    def version(self, samples: range) -> bytes:
        return self.stored.version(samples)

    def cut(self, samples: range, channels: range) -> "Clipped":
        return replace(self, stored=self.stored.cut(samples, channels))
