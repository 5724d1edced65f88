"""Streams stored values as (time, channel) blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cablescale.archive.reading.assembly import Assembler, Conversion
from cablescale.archive.reading.grid import Fault, Grid, Packing, Tile, overlap, split_at_multiples

MIN_BLOCK_SAMPLES = 256
MAX_BLOCK_BYTES = 256 * 2**20


class Hole(NamedTuple):
    """A stretch with no data. `unreadable` means that data should be there, and the run must not exit with 0."""

    start_ns: int
    end_ns: int
    start_m: float
    end_m: float
    reason: str
    unreadable: bool


class Block(NamedTuple):
    """Samples from `first` on. The next block may reuse `values`; `holes` are the NaN that reading put there."""

    first: int
    values: np.ndarray
    holes: list[Hole]


class Strip(NamedTuple):
    """A block of one of several ranges of channels. Its values are one array or a few side by side, only to be read."""

    number: int
    first: int
    pieces: tuple[np.ndarray, ...]
    holes: list[Hole]


class Extent(NamedTuple):
    """The epoch's samples `first:first + count` are those of `grid` from `offset` on."""

    first: int
    count: int  # type: ignore[assignment]
    start_ns: int
    grid: Grid
    offset: int

    @property
    def samples(self) -> range:
        return range(self.first, self.first + self.count)

    def stored(self, samples: range) -> range:
        """The grid's indices of those of `samples` that lie in this extent."""
        part = overlap(samples, self.samples)
        return range(part.start - self.first + self.offset, part.stop - self.first + self.offset)


@dataclass(frozen=True, eq=False)
class Channels:
    """The stored channels in use, in order of ascending distance."""

    stored: range  # its step is -1 where the stored distance descends
    stored_m: np.ndarray
    lag: int = 0  # velocity is differenced over this many channels, which gives strain rate

    @property
    def distance_m(self) -> np.ndarray:
        return (self.stored_m[self.lag :] + self.stored_m[: -self.lag]) / 2 if self.lag else self.stored_m

    def needed(self, first: int, stop: int) -> range:
        """The stored channels, in stored order, from which channels `first:stop` are made."""
        wanted = self.stored[first : stop + self.lag]
        return wanted if wanted.step > 0 else wanted[::-1]


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads part of one epoch. It is small, so that it can be sent to a worker."""

    extents: list[Extent]
    channels: Channels
    rate_hz: float
    baseline: np.ndarray | None = None  # subtracted from each stored channel before rounding to float32

    def blocks(self, first: int, stop: int, channel_first: int, channel_stop: int) -> Iterator[Block]:
        """Consecutive C-contiguous float32 blocks that follow the stored chunks; NaN where data is missing."""
        strips = self.strips(first, stop, [range(channel_first, channel_stop)], in_place=False)
        return (Block(strip.first, strip.pieces[0], strip.holes) for strip in strips)

    def strips(self, first: int, stop: int, ranges: Sequence[range], in_place: bool = True) -> Iterator[Strip]:
        """The same for several ranges of channels, which may overlap. Each chunk is decoded once."""
        lag = self.channels.lag
        for strip in self._stored(range(first, stop), ranges, np.dtype(np.float32), True, in_place and not lag):
            if lag:
                (values,) = strip.pieces
                wanted = ranges[strip.number]
                metres = self.channels.stored_m[wanted.start : wanted.stop + lag]
                per_metre = (1 / (metres[lag:] - metres[:-lag])).astype(np.float32)
                yield strip._replace(pieces=((values[:, lag:] - values[:, :-lag]) * per_metre,))
            else:
                yield strip

    def narrow_strips(self, first: int, stop: int, ranges: Sequence[range]) -> Iterator[Strip]:
        """As `strips`, but int16 that needs no conversion stays as it was decoded."""
        if self.channels.lag:
            return self.strips(first, stop, ranges)
        return self._stored(range(first, stop), ranges, np.dtype(np.float32), True, in_place=True, keep_int16=True)

    def stored_blocks(
        self, first: int, stop: int, channel_first: int, channel_stop: int, dtype: np.dtype, unpack: bool = True
    ) -> Iterator[Block]:
        """As `blocks`, but of the stored quantity and in any type. A missing integer is 0."""
        strips = self._stored(range(first, stop), [range(channel_first, channel_stop)], dtype, unpack, in_place=False)
        return (Block(strip.first, strip.pieces[0], strip.holes) for strip in strips)

    def _stored(
        self,
        wanted: range,
        ranges: Sequence[range],
        dtype: np.dtype,
        unpack: bool,
        in_place: bool,
        keep_int16: bool = False,
    ) -> Iterator[Strip]:
        if sum(len(extent.stored(wanted)) for extent in self.extents) != len(wanted):
            raise IndexError(f"samples {wanted.start}:{wanted.stop} are not all within this reader")
        needed = [self.channels.needed(each.start, each.stop) for each in ranges]
        assembler = Assembler(needed, dtype, in_place, keep_int16)
        for extent in (extent for extent in self.extents if extent.stored(wanted)):
            packing = extent.grid.packing if unpack else Packing()
            conversion = Conversion(packing, self.baseline, self.channels.stored.step)
            step = _block_samples(extent.grid.chunks[0], len(assembler.channels) * dtype.itemsize)
            with extent.grid.opened() as fetch:
                for samples in split_at_multiples(extent.stored(wanted), step):
                    first = samples.start - extent.offset + extent.first
                    tiles = fetch(samples, assembler.channels)
                    for made in assembler.assemble(samples, tiles, extent.grid.tiles_held, conversion):
                        yield Strip(made.strip, first, made.pieces, [self._hole(extent, tile) for tile in made.faults])

    def _hole(self, extent: Extent, tile: Tile) -> Hole:
        fault = tile.values
        assert isinstance(fault, Fault)
        start_ns, end_ns = (
            extent.start_ns + round((sample - extent.offset) * 1e9 / self.rate_hz)
            for sample in (tile.samples.start, tile.samples.stop)
        )
        ends_m = [float(self.channels.stored_m[self.channels.stored.index(tile.channels[end])]) for end in (0, -1)]
        return Hole(start_ns, end_ns, min(ends_m), max(ends_m), fault.reason, fault.unreadable)


def _block_samples(chunk_samples: int, bytes_per_sample: int) -> int:
    """Whole chunks where they fit. Chunks too long for that are decoded more than once."""
    whole = chunk_samples * -(-MIN_BLOCK_SAMPLES // chunk_samples)
    return min(whole, max(1, MAX_BLOCK_BYTES // bytes_per_sample))
