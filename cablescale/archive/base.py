"""An opened archive: epochs of constant layout, each made of regular stints of samples."""

import hashlib
from bisect import bisect_right
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cablescale.archive.reading.grid import Grid, overlap
from cablescale.archive.reading.memo import Memo
from cablescale.archive.reading.reader import Block, Channels, Extent, Hole, Reader

__all__ = ["Archive", "Block", "Epoch", "Hole", "Reader", "Stint", "iso_time"]

_BASELINE_SAMPLES = 64
_BASELINE_RATIO = 2**16  # an offset this far above the noise leaves float32 fewer than 8 bits for the noise


class Stint(NamedTuple):
    """The epoch's samples `first:first + count`, evenly spaced in time."""

    start_ns: int
    first: int
    count: int  # type: ignore[assignment]

    @property
    def stop(self) -> int:
        return self.first + self.count


class Stated(NamedTuple):
    """What the archive or the options say, before anything is assumed."""

    gauge_m: float | None
    quantity: str | None


@dataclass(frozen=True, eq=False)
class Epoch:
    """The data that shares one rate, set of channels and quantity. Its samples are numbered without gaps."""

    rate_hz: float
    gauge_m: float
    quantity: str  # as stored
    units: str  # as stored; empty when not stated
    to_strain: float | None  # strain (or strain/s) per unit that `read` gives
    stints: list[Stint]  # empty when nothing has been written yet
    channels: Channels
    extents: list[Extent] = field(repr=False)
    chunks: tuple[int, int]  # (samples, channels)
    chunk_bytes: int  # decoded size of the smallest unit that must be read
    dtype: np.dtype  # as stored
    stated: Stated
    written: dict[Grid, list[range] | None] = field(repr=False)  # the stored samples that have chunks, where known
    doubled: tuple[Hole, ...] = ()  # the times for which an earlier epoch has other samples

    @cached_property
    def distance_m(self) -> np.ndarray:
        return self.channels.distance_m

    @property
    def is_rate(self) -> bool:
        """Whether `read` gives strain rate rather than strain."""
        return self.quantity in ("strain_rate", "phase_rate", "velocity")

    @property
    def samples(self) -> int:
        return self.stints[-1].stop if self.stints else 0

    @property
    def chunk_samples(self) -> int:
        return self.chunks[0]

    @cached_property
    def channel_edges(self) -> np.ndarray:
        """The channels at which stored chunks begin, then the number of channels."""
        count = len(self.distance_m)
        chunk_of_channel = np.asarray(self.channels.stored[:count]) // self.chunks[1]
        return np.concatenate([[0], np.flatnonzero(np.diff(chunk_of_channel)) + 1, [count]])

    def time_ns(self, sample: int) -> int:
        """The time of a sample. At a stint's `stop` this is the start of the next stint: see `end_ns`."""
        stint = self.stints[max(0, bisect_right(self.stints, sample, key=lambda stint: stint.first) - 1)]
        return stint.start_ns + round((sample - stint.first) * 1e9 / self.rate_hz)

    def end_ns(self, stint: Stint) -> int:
        """One sample after the stint's last."""
        return stint.start_ns + round(stint.count * 1e9 / self.rate_hz)

    def samples_between(self, stint: Stint, start_ns: int, end_ns: int) -> range:
        """The samples of a stint at or after `start_ns` and before `end_ns`."""
        first, stop = (int(np.ceil((ns - stint.start_ns) * self.rate_hz / 1e9 - 1e-3)) for ns in (start_ns, end_ns))
        return overlap(range(stint.first + first, stint.first + stop), range(stint.first, stint.stop))

    def reader(self, first: int, stop: int, channel_first: int = 0, channel_stop: int | None = None) -> Reader:
        """A reader for these samples. Naming the channels as well shrinks the reader of an in-memory array."""
        channels = self.channels.needed(channel_first, len(self.distance_m) if channel_stop is None else channel_stop)
        wanted = range(first, stop)
        extents = [e._replace(grid=e.grid.cut(e.stored(wanted), channels)) for e in self.extents_in(first, stop)]
        return Reader(extents, self.channels, self.rate_hz, self._baseline)

    def read(self, first: int, stop: int, channel_first: int = 0, channel_stop: int | None = None) -> np.ndarray:
        """A float32 (time, channel) array; NaN where data is missing."""
        channel_stop = len(self.distance_m) if channel_stop is None else channel_stop
        reader = Reader(self.extents_in(first, stop), self.channels, self.rate_hz, self._baseline)
        out = np.empty((stop - first, channel_stop - channel_first), np.float32)
        for block in reader.blocks(first, stop, channel_first, channel_stop):
            out[block.first - first : block.first - first + len(block.values)] = block.values
        return out

    def fingerprint(self, first: int, stop: int, memo: Memo | None = None) -> str:
        """Changes when the stored data of these samples changes, but not when data is appended after them."""
        digest = hashlib.sha256(repr((self.rate_hz, self.gauge_m, self.quantity, self.channels.stored)).encode())
        digest.update(self.distance_m.tobytes())
        digest.update(b"" if self._baseline is None else self._baseline.tobytes())
        for extent in self.extents_in(first, stop):
            stored = extent.stored(range(first, stop))
            digest.update(repr((self.time_ns(max(first, extent.first)), stored, extent.grid.packing)).encode())
            digest.update(extent.grid.identity(stored, memo or Memo()))
        return digest.hexdigest()[:32]

    def extents_in(self, first: int, stop: int) -> list[Extent]:
        begin, end = (bisect_right(self.extents, sample, key=lambda e: e.first) for sample in (first, stop - 1))
        return self.extents[max(0, begin - 1) : end] if stop > first else []

    @cached_property
    def _baseline(self) -> np.ndarray | None:
        """The level of each stored channel whose offset would swamp float32, from the epoch's first samples."""
        if not self.extents or (np.can_cast(self.dtype, np.float32) and not self.extents[0].grid.packing.offset):
            return None
        stop = min(_BASELINE_SAMPLES, self.stints[0].count)
        reader = Reader(self.extents_in(0, stop), self.channels, self.rate_hz)
        blocks = reader.stored_blocks(0, stop, 0, len(self.distance_m), np.dtype(np.float64))
        values = np.nan_to_num(np.concatenate([block.values.copy() for block in blocks]), posinf=0, neginf=0)
        level = np.median(values, axis=0)
        noise = np.abs(values - level).mean(axis=0)
        swamped = (np.abs(level) > _BASELINE_RATIO * noise) & (noise > 0)
        if not swamped.any():
            return None
        baseline = np.zeros(max(self.channels.stored) + 1)
        baseline[np.asarray(self.channels.stored)] = np.where(swamped, level, 0)
        return baseline


@dataclass(frozen=True, eq=False)
class Archive:
    """One cable's data. Opening it reads metadata and time stamps, and samples only where times repeat."""

    epochs: list[Epoch]  # in order of their first samples
    holes: list[Hole]  # those known at opening; reading may find more
    assumptions: list[str]
    description: str  # free of credentials
    start_ns: int  # the extent, holes included
    end_ns: int
    origin_ns: int  # the start before any selection: times given in seconds count from here


def iso_time(ns: int) -> str:
    """ISO 8601 in UTC, with as many decimals as it needs."""
    return str(np.datetime64(int(ns), "ns")).rstrip("0").rstrip(".") + "Z"
