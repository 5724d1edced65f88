"""A stored two-dimensional array, seen as (sample, channel) whatever its format and order."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cablescale.archive.reading.memo import Memo

# The unit of reading where the storage imposes none.
FREE_CHUNKS = (2048, 1024)
_LARGEST_GLANCED_BYTES = 512 * 10**6


class Fault(NamedTuple):
    """Why a tile has no values. Data that was never written is absent, not unreadable."""

    reason: str
    unreadable: bool


class Tile(NamedTuple):
    """A rectangle of stored values. They may be a view of a buffer that a later tile reuses."""

    samples: range
    channels: range
    values: np.ndarray | Fault

    def columns(self, channels: range) -> "Tile":
        if isinstance(self.values, Fault):
            return self._replace(channels=channels)
        return Tile(self.samples, channels, self.values[:, as_slice(channels, self.channels.start)])


@dataclass(frozen=True)
class Packing:
    """How stored numbers become values, as in the CF conventions: value = stored * scale + offset."""

    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()


Fetch = Callable[[range, range], Iterator[Tile]]


class Grid(ABC):
    """Small and picklable: it says where the values are, and holds no open file."""

    dtype: np.dtype
    chunks: tuple[int, int]  # (samples, channels) that are best read together
    packing: Packing

    @property
    def chunk_bytes(self) -> int:
        return self.chunks[0] * self.chunks[1] * self.dtype.itemsize

    @property
    def has_huge_chunks(self) -> bool:
        """Whether one may not fit in the memory of the process that opens the archive, which then reads none."""
        return self.chunk_bytes > _LARGEST_GLANCED_BYTES

    @property
    def tiles_held(self) -> int:
        """So many of the latest tiles keep their values."""
        return 2

    @abstractmethod
    def opened(self) -> AbstractContextManager[Fetch]:
        """A function that covers (samples, channels) with tiles. The caller may overwrite their values."""

    @abstractmethod
    def version(self, samples: range) -> bytes:
        """Bytes that change when these samples change, and that are cheap to get."""

    def identity(self, samples: range, memo: Memo) -> bytes:
        """The same, but an append after these samples does not change them."""
        return self.version(samples)

    def filled(self) -> "Grid":
        """A grid that gives the fill value where nothing was written, and not a `Fault`."""
        return self

    def cut(self, samples: range, channels: range) -> "Grid":
        """A grid with the same indices that need serve only this part."""
        return self


def as_slice(indices: range, origin: int = 0) -> slice:
    return slice(indices.start - origin, indices.stop - origin)


def overlap(a: range, b: range) -> range:
    start = max(a.start, b.start)
    return range(start, max(start, min(a.stop, b.stop)))


def split_at_multiples(indices: range, step: int) -> Iterator[range]:
    if indices:
        for start in range(indices.start - indices.start % step, indices.stop, step):
            yield overlap(indices, range(start, start + step))


def split_around(lost: Sequence[Tile], samples: range, channels: range) -> Iterator[tuple[range, range, Fault | None]]:
    """Cover a box with rectangles that each lie wholly inside one of the `lost` tiles, or outside all of them."""
    near = [tile for tile in lost if overlap(tile.samples, samples) and overlap(tile.channels, channels)]
    for rows in _split_at_ends(samples, [tile.samples for tile in near]):
        beside = [tile for tile in near if rows.start in tile.samples]
        for columns in _split_at_ends(channels, [tile.channels for tile in beside]):
            faults = (tile.values for tile in beside if columns.start in tile.channels)
            yield rows, columns, next((fault for fault in faults if isinstance(fault, Fault)), None)


def _split_at_ends(indices: range, parts: list[range]) -> list[range]:
    ends = {end for part in parts for end in (part.start, part.stop) if end in indices}
    return [range(*pair) for pair in pairwise(sorted({indices.start, *ends, indices.stop}))]
