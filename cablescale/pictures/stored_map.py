"""Read rectangles of an epoch's activity map and of its coarse levels, a chunk at a time."""

import json
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from cablescale.archive.formats.zarr.codecs import Decoder
from cablescale.archive.reading.grid import as_slice, overlap, split_at_multiples
from cablescale.core.layout import Layout
from cablescale.core.timegrid import cell_samples
from cablescale.pictures.picture import Box
from cablescale.pictures.summary import QUIET

ReadFile = Callable[[str], bytes | None]  # None if there is no such file
_CACHED_CHUNKS = 64  # under a megabyte each
_PAGE_ROWS = 256


class MapUnavailable(Exception):
    """The map, or the part of it that is needed, is absent or damaged. The text says which."""


def decompress(data: bytes, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    """One chunk. Raises ValueError if it is damaged."""
    decoder = Decoder(np.dtype(dtype), transposed=False, compressor="blosc", checksum=True)
    count = math.prod(shape)
    return decoder.decode(data, np.empty(count * decoder.dtype.itemsize, np.uint8), (1, count)).reshape(shape)


class Arrays:
    """The arrays of a group, whose Zarr metadata are `documents`. Only time and distance are cut into chunks."""

    def __init__(self, read: ReadFile, documents: Mapping[str, Mapping[str, Any]]) -> None:
        self.documents = documents
        self._read = read
        self._chunk = lru_cache(_CACHED_CHUNKS)(self._decode)

    def chunk_shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.documents[name]["chunk_grid"]["configuration"]["chunk_shape"])

    def line(self, name: str, part: range | None = None) -> np.ndarray:
        """Of an array with one dimension."""
        (length,) = self.chunk_shape(name)
        pieces = split_at_multiples(range(self.documents[name]["shape"][0]) if part is None else part, length)
        return np.concatenate(
            [self._chunk(name, (own.start // length,))[own.start % length :][: len(own)] for own in pieces]
        )

    def rectangle(self, name: str, plane: tuple[int, ...], rows: range, channels: range) -> np.ndarray:
        """(.., row, channel), with `plane` choosing from the leading dimensions."""
        *planes, height, width = self.chunk_shape(name)
        values = np.empty((*planes[len(plane) :], len(rows), len(channels)), self.documents[name]["data_type"])
        for own_rows in split_at_multiples(rows, height):
            for own_channels in split_at_multiples(channels, width):
                row = own_rows.start // height
                column = own_channels.start // width
                chunk = self._chunk(name, (*[0] * len(planes), row, column))[plane]
                part = chunk[..., as_slice(own_rows, row * height), as_slice(own_channels, column * width)]
                values[..., as_slice(own_rows, rows.start), as_slice(own_channels, channels.start)] = part
        return values

    def _decode(self, name: str, index: tuple[int, ...]) -> np.ndarray:
        file = "/".join([name, "c", *map(str, index)])
        data = self._read(file)
        if data is None:
            raise MapUnavailable(f"the activity map lacks its file {file}. The scan's command mends that")
        dtype = np.dtype(self.documents[name]["data_type"]).newbyteorder("<")
        try:
            return decompress(data, dtype.str, self.chunk_shape(name))
        except ValueError:
            raise MapUnavailable(f"the activity map's file {file} is damaged. Delete it, and scan again") from None


@dataclass(frozen=True, eq=False)
class StoredMap:
    arrays: Arrays
    layout: Layout
    bands_hz: np.ndarray  # (band, 2), from the highest down
    dof: np.ndarray  # (band): the samples in one cell
    times_ns: Callable[[range], tuple[np.ndarray, np.ndarray]]  # the start and end of these rows

    @classmethod
    def open(cls, read: ReadFile) -> "StoredMap":
        """From an epoch's group in activity.zarr."""
        try:
            group = json.loads(read("zarr.json") or b"")
            arrays = Arrays(read, group["consolidated_metadata"]["metadata"])
            attributes = group["attributes"]
        except (ValueError, KeyError, TypeError):
            raise MapUnavailable("the activity map is gone or unfinished") from None
        if QUIET not in arrays.documents:
            raise MapUnavailable("the activity map has no coarse levels. The scan's command adds them")
        return cls(
            arrays,
            Layout(attributes["rate_hz"], arrays.line("distance"), attributes["gauge_m"], is_rate=False),
            np.column_stack([arrays.line("low_hz"), arrays.line("high_hz")]),
            np.array(attributes["degrees_of_freedom"]),
            lambda rows: (arrays.line("time", rows), arrays.line("end_time", rows)),
        )

    @property
    def rows(self) -> range:
        return range(self.arrays.documents["time"]["shape"][0])

    @property
    def cell_ns(self) -> float:
        return cell_samples(self.layout.rate_hz) * 1e9 / self.layout.rate_hz

    @cached_property
    def extent(self) -> Box:
        start_ns, _ = self._times_of(0)
        _, end_ns = self._times_of(self.rows[-1])
        return Box(start_ns, end_ns, float(self.layout.distance_m[0]), float(self.layout.distance_m[-1]))

    def cells_in(self, box: Box) -> tuple[range, range]:
        """The rows and the channels. Either may be empty."""
        first = bisect_right(self.rows, box.start_ns, key=lambda row: self._times_of(row)[1])
        # Over all the rows again, since every such search begins with the same pages.
        stop = bisect_left(self.rows, box.end_ns, key=lambda row: self._times_of(row)[0])
        reach_m = self.layout.spacing_m / 2
        left, right = np.searchsorted(self.layout.distance_m, [box.start_m - reach_m, box.end_m + reach_m])
        return range(first, max(first, stop)), range(left, right)

    def around(self, rows: range, reach: int) -> range:
        return overlap(range(rows.start - reach, rows.stop + reach), self.rows)

    def _times_of(self, row: int) -> tuple[int, int]:
        page, index = divmod(row, _PAGE_ROWS)
        start_ns, end_ns = self._page(page)
        return int(start_ns[index]), int(end_ns[index])

    @cached_property
    def _page(self) -> Callable[[int], tuple[np.ndarray, np.ndarray]]:
        """The times of a few rows. Searches for thousands of events all pass through the same ones."""
        return lru_cache(_CACHED_CHUNKS)(lambda page: self.times_ns(self.rows[page * _PAGE_ROWS :][:_PAGE_ROWS]))
