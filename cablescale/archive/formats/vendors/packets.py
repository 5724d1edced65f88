"""A binary file that holds its samples in blocks, with headers between them."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import BinaryIO

import numpy as np

from cablescale.archive.formats.streams import fetching, truncated, unreadable
from cablescale.archive.reading.grid import Fault, Fetch, Grid, Packing, Tile, as_slice, overlap
from cablescale.core.files.storage import Location

# A block's first sample, its length, where its values start, and whether each channel is stored in one piece.
BLOCK = np.dtype([("first", "i8"), ("count", "i8"), ("offset", "i8"), ("by_channel", "?")])
_READ_BYTES = 64 * 2**20


@dataclass(frozen=True, eq=False)
class PacketGrid(Grid):
    location: Location
    blocks: np.ndarray  # of `BLOCK`, in order
    stored_dtype: np.dtype
    dtype: np.dtype
    chunks: tuple[int, int]  # all the channels
    packing: Packing = field(default_factory=Packing)

    @classmethod
    def of(cls, location: Location, blocks: np.ndarray, dtype: np.dtype, channels: int) -> "PacketGrid":
        rows = min(int(blocks["count"].sum()), max(1, _READ_BYTES // (channels * dtype.itemsize)))
        rows = max(rows, int(blocks["count"][blocks["by_channel"]].max(initial=0)))  # such a block is read whole
        return cls(location, blocks, dtype, dtype.newbyteorder("="), (rows, channels))

    def opened(self) -> AbstractContextManager[Fetch]:
        return fetching(self.location, self.location.open, self._tiles)

    def cut(self, samples: range, channels: range) -> "PacketGrid":
        return replace(self, blocks=self._holding(samples))

    def version(self, samples: range) -> bytes:
        return f"{self.location.name}:{self.location.version()}".encode()

    def _holding(self, samples: range) -> np.ndarray:
        first = np.searchsorted(self.blocks["first"], samples.start, "right") - 1
        return self.blocks[max(0, first) : np.searchsorted(self.blocks["first"], samples.stop)]

    def _tiles(self, file: BinaryIO, samples: range, channels: range) -> Iterator[Tile]:
        for first, count, offset, by_channel in self._holding(samples).tolist():
            block = range(first, first + count)
            rows = overlap(samples, block)
            try:
                yield from (self._columns if by_channel else self._rows)(file, offset, block, rows, channels)
            except OSError as error:
                yield Tile(rows, channels, unreadable(self.location, error))

    def _rows(self, file: BinaryIO, offset: int, block: range, rows: range, channels: range) -> list[Tile]:
        values = self._lines(file, offset, range(rows.start - block.start, rows.stop - block.start), self.chunks[1])
        whole = rows[: len(values)]
        return self._whole_and_lost(Tile(whole, channels, values[:, as_slice(channels)]), rows[len(values) :], channels)

    def _columns(self, file: BinaryIO, offset: int, block: range, rows: range, channels: range) -> list[Tile]:
        values = self._lines(file, offset, channels, len(block))
        whole = Tile(rows, channels[: len(values)], values[:, as_slice(rows, block.start)].T)
        return self._whole_and_lost(whole, rows, channels[len(values) :])

    def _lines(self, file: BinaryIO, offset: int, lines: range, length: int) -> np.ndarray:
        """Those of some consecutive rows, or channels, that are whole."""
        file.seek(offset + lines.start * length * self.dtype.itemsize)
        values = np.fromfile(file, self.stored_dtype, len(lines) * length).astype(self.dtype, copy=False)
        return values[: len(values) // length * length].reshape(-1, length)

    def _whole_and_lost(self, whole: Tile, rows: range, channels: range) -> list[Tile]:
        lost = Tile(rows, channels, Fault(truncated(self.location), unreadable=True))
        return [tile for tile in (whole, lost) if tile.samples and tile.channels]


def even_blocks(count: int, length: int, offset: int, stride: int, by_channel: bool = False) -> np.ndarray:
    """`count` samples from sample 0, in blocks of `length` that lie `stride` bytes apart. The last may be short."""
    firsts = np.arange(0, count, length)
    blocks = np.zeros(len(firsts), BLOCK)
    blocks["first"] = firsts
    blocks["count"] = np.minimum(length, count - firsts)
    blocks["offset"] = offset + stride * np.arange(len(firsts))
    blocks["by_channel"] = by_channel
    return blocks
