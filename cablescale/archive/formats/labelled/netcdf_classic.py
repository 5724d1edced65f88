"""The variables of a classic NetCDF file. SciPy reads its header; the values are mapped here, as far as they go."""

import math
import mmap
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.io import netcdf_file

from cablescale.archive.formats.streams import fetching
from cablescale.archive.metadata.variables import Variable
from cablescale.archive.reading.clipping import with_clipping
from cablescale.archive.reading.coordinate import ONE_COLUMN, read_coordinate
from cablescale.archive.reading.grid import FREE_CHUNKS, Fault, Fetch, Grid, Packing, Tile, as_slice, split_around
from cablescale.archive.reading.packing import decoded, default_fill, meant_dtype
from cablescale.core.files.storage import Location
from cablescale.errors import CablescaleError

_ALIGNMENT = 4  # bytes, of each variable in a record that holds several


class _Entry(NamedTuple):
    """A variable in the header. The first of `shape` is None if it grows by records."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[Any, ...]
    attrs: dict[str, Any]
    dtype: np.dtype
    offset: int

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize


class _Header(netcdf_file):
    """SciPy goes on to map every variable, which fails for all of them if the file is short."""

    def _read_var_array(self) -> None:
        self.fp.read(4)  # the tag of the list
        entries = []
        for _ in range(self._unpack_int()):
            name, dims, shape, attrs, _, _, dtype, offset, _ = self._read_var()
            entries.append(_Entry(name, dims, shape, attrs, np.dtype(dtype), offset))
        self.__dict__["_entries"] = entries  # what is set in the usual way becomes an attribute of the file


class Layout(NamedTuple):
    """Where the rows of a variable lie."""

    offset: int
    stride: int  # bytes from one row to the next
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def whole_rows(self, size: int) -> int:
        return min(self.shape[0], max(0, (size - self.offset - self.row_bytes) // self.stride + 1))


@dataclass(frozen=True)
class _Mapped:
    """A variable in a mapped file. It copies what it reads, since a map cannot be closed while views of it live."""

    content: mmap.mmap
    layout: Layout

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    def __getitem__(self, where: Any) -> np.ndarray:
        offset, stride, shape, dtype = self.layout
        whole = (self.layout.whole_rows(len(self.content)), *shape[1:])
        stored = np.ndarray(whole, dtype, self.content, offset, (stride, dtype.itemsize)[: len(shape)])
        return stored[where].astype(dtype.newbyteorder("="))

    def lost(self, location: Location, time_axis: int) -> list[Tile]:
        rows = range(self.layout.whole_rows(len(self.content)), self.shape[0])
        columns = range(self.shape[1]) if len(self.shape) == 2 else ONE_COLUMN
        fault = Fault(f"{location} is truncated: it ends after {len(self.content):,} bytes", unreadable=True)
        return [Tile(columns, rows, fault) if time_axis else Tile(rows, columns, fault)]


@dataclass(frozen=True, eq=False)
class ClassicGrid(Grid):
    location: Location
    name: str
    layout: Layout
    dtype: np.dtype
    chunks: tuple[int, int]
    time_axis: int
    packing: Packing

    def opened(self) -> AbstractContextManager[Fetch]:
        return fetching(self.location, partial(_mapped, self.location), self._tiles)

    def _tiles(self, content: mmap.mmap, samples: range, channels: range) -> Iterator[Tile]:
        array = _Mapped(content, self.layout)
        for rows, columns, fault in split_around(array.lost(self.location, self.time_axis), samples, channels):
            where = (as_slice(rows), as_slice(columns))
            yield Tile(rows, columns, fault or (array[where[::-1]].T if self.time_axis else array[where]))

    def version(self, samples: range) -> bytes:
        return f"{self.name}:{self.location.version()}".encode()


@contextmanager
def _mapped(location: Location) -> Iterator[mmap.mmap]:
    with location.open() as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        yield content


class ClassicFile(NamedTuple):
    header: _Header
    content: mmap.mmap

    def variables(self, location: Location) -> Iterator[Variable]:
        """Those of one and two dimensions."""
        entries = [entry for entry in self.header._entries if entry.shape]
        for entry, layout in zip(entries, _layouts(entries, self.header._recs, len(self.content)), strict=True):
            if len(entry.shape) <= 2:
                yield _variable(location, entry, self.header._attributes, _Mapped(self.content, layout))


@contextmanager
def open_classic(location: Location) -> Iterator[ClassicFile]:
    if not location.is_local:
        raise CablescaleError(f"{location} is classic NetCDF, which cannot be read in part. Copy it to disk.")
    with _mapped(location) as content, _Header(location.path, mmap=False) as header:
        yield ClassicFile(header, content)


def _layouts(entries: list[_Entry], stated_records: int, size: int) -> list[Layout]:
    growing = [entry for entry in entries if entry.shape[0] is None]
    record_bytes = sum(entry.row_bytes + (-entry.row_bytes % _ALIGNMENT if growing[1:] else 0) for entry in growing)
    # A writer updates the count in the header only when it syncs, so after a power cut there may be more.
    held = (size - min(entry.offset for entry in growing)) // record_bytes if growing else 0
    records = max(stated_records, held, 0)
    return [
        Layout(entry.offset, record_bytes, (records, *entry.shape[1:]), entry.dtype)
        if entry.shape[0] is None
        else Layout(entry.offset, entry.row_bytes, entry.shape, entry.dtype)
        for entry in entries
    ]


def _variable(location: Location, entry: _Entry, file_attrs: dict[str, Any], array: _Mapped) -> Variable:
    dtype = meant_dtype(entry.attrs, entry.dtype)
    fill = default_fill(entry.attrs, entry.dtype)
    name = f"{entry.name} of {location}"
    read = partial(read_coordinate, name, array, dtype, max(1, array.shape[0]), array.lost(location, 0))

    def grid(time_axis: int) -> Grid:
        native = entry.dtype.newbyteorder("=")
        stored = ClassicGrid(location, entry.name, array.layout, native, FREE_CHUNKS, time_axis, Packing())
        return with_clipping(decoded(stored, entry.attrs, [fill]), entry.attrs, array.shape, time_axis)

    return Variable(entry.name, entry.dims, array.shape, dtype, entry.attrs, file_attrs, read, grid, fill=fill)
