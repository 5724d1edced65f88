"""An array that lies in a file as plain numbers, one row after another, as NumPy and MATLAB write it."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from cablescale.archive.formats.streams import (
    Deflated,
    Inflating,
    Stream,
    fetching,
    open_stream,
    read_at,
    truncated,
    unreadable,
)
from cablescale.archive.metadata.variables import Variable
from cablescale.archive.reading.grid import FREE_CHUNKS, Fault, Fetch, Grid, Packing, Tile, as_slice
from cablescale.core.files.storage import Location

_REQUEST_BYTES = 8 * 2**20
_INFLATED_BLOCK_BYTES = 64 * 2**20  # Each block inflates the whole array, so they are few and large.
_LONG_ROW_CHUNKS = (16384, 128)  # where each channel takes a request of its own


@dataclass(frozen=True)
class RawArray:
    """Where an array's numbers are."""

    location: Location
    offset: int  # in the file or, if `deflated`, in what that inflates to
    shape: tuple[int, ...]
    stored: np.dtype
    dtype: np.dtype  # MATLAB may store whole numbers in a smaller type than their own
    column_major: bool
    deflated: Deflated | None = None

    @contextmanager
    def opened(self) -> Iterator[Stream]:
        with open_stream(self.location) as file:
            yield Inflating(file, self.deflated) if self.deflated else file

    def flat(self, where: slice = slice(None)) -> np.ndarray:
        """Part of a vector."""
        first, stop, _ = where.indices(math.prod(self.shape))
        size = max(0, stop - first) * self.stored.itemsize
        with self.opened() as stream:
            content = read_at(stream, self.offset + first * self.stored.itemsize, size)
        if len(content) < size:
            raise EOFError("it ends inside an array")
        return np.frombuffer(content, self.stored).astype(self.dtype)

    def variable(self, path: str) -> Variable:
        array = replace(self, shape=_without_spare_axes(self.shape))
        return Variable(path, (), array.shape, self.dtype, {}, {}, array.flat, array.grid)

    def grid(self, time_axis: int) -> "RawGrid":
        samples = self.shape[time_axis]
        channels = self.shape[1 - time_axis]
        rows_are_samples = time_axis == int(self.column_major)
        chunks = FREE_CHUNKS if rows_are_samples else _LONG_ROW_CHUNKS
        if self.deflated:
            chunks = (max(1, _INFLATED_BLOCK_BYTES // (channels * self.dtype.itemsize)), channels)
        return RawGrid(self, rows_are_samples, self.dtype, (min(samples, chunks[0]), min(channels, chunks[1])))


def _without_spare_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """An axis of length one, such as a batch or a colour for a neural network, moves no number in the file."""
    lengths = list(shape)
    while len(lengths) > 2 and 1 in lengths:
        lengths.remove(1)
    return tuple(lengths)


@dataclass(frozen=True, eq=False)
class RawGrid(Grid):
    array: RawArray
    rows_are_samples: bool  # a row being what lies together in the file
    dtype: np.dtype
    chunks: tuple[int, int]
    packing: Packing = field(default_factory=Packing)

    def opened(self) -> AbstractContextManager[Fetch]:
        return fetching(self.array.location, self.array.opened, self._tiles)

    def _tiles(self, stream: Stream, samples: range, channels: range) -> Iterator[Tile]:
        rows, columns = (samples, channels) if self.rows_are_samples else (channels, samples)
        try:
            values = self._read(stream, rows, columns)
        except MemoryError:
            raise
        except Exception as error:
            yield Tile(samples, channels, unreadable(self.array.location, error))
            return
        whole = rows[: len(values)]
        lost = rows[len(values) :]
        fault = Fault(truncated(self.array.location), unreadable=True)
        if whole:
            yield Tile(whole, channels, values) if self.rows_are_samples else Tile(samples, whole, values.T)
        if lost:
            yield Tile(lost, channels, fault) if self.rows_are_samples else Tile(samples, lost, fault)

    def _read(self, stream: Stream, rows: range, columns: range) -> np.ndarray:
        """(rows, columns), or fewer rows if the file ends early."""
        array = self.array
        row_length = array.shape[0 if array.column_major else 1]
        item_bytes = array.stored.itemsize
        row_bytes = row_length * item_bytes
        whole_rows = (row_length - len(columns)) * item_bytes <= stream.skip_bytes
        taken = range(row_length) if whole_rows else columns
        taken_bytes = len(taken) * item_bytes
        step = max(1, _REQUEST_BYTES // taken_bytes)
        values = np.empty((len(rows), len(columns)), self.dtype)
        for done in range(0, len(rows), step):
            wanted = min(step, len(rows) - done)
            start = array.offset + rows[done] * row_bytes + taken.start * item_bytes
            if whole_rows:
                content = read_at(stream, start, wanted * row_bytes)
            else:
                content = stream.read(range(start, start + wanted * row_bytes, row_bytes), taken_bytes)
            found = len(content) // taken_bytes
            block = np.frombuffer(content, array.stored, found * len(taken)).reshape(found, len(taken))
            values[done : done + found] = block[:, as_slice(columns, taken.start)]
            if found < wanted:
                return values[: done + found]
        if isinstance(stream, Inflating):
            stream.verify()
        return values

    def version(self, samples: range) -> bytes:
        array = self.array
        where = (array.offset, array.deflated, self.rows_are_samples)
        return f"{array.location.name}:{where}:{array.location.version()}".encode()
