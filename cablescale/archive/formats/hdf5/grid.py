"""Reads the datasets of an HDF5 file, telling what is lost or out of reach from what is there."""

import gc
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cablescale.archive.formats.hdf5.links import Box, Link, Origin, links_of, trace
from cablescale.archive.formats.hdf5.opening import is_on_disk, missing_filter, open_hdf5, truncation
from cablescale.archive.formats.hdf5.salvage import CutOff
from cablescale.archive.formats.streams import truncated, unreadable
from cablescale.archive.reading.coordinate import ONE_COLUMN, read_coordinate
from cablescale.archive.reading.grid import (
    FREE_CHUNKS,
    Fault,
    Fetch,
    Grid,
    Packing,
    Tile,
    as_slice,
    overlap,
    split_around,
    split_at_multiples,
)
from cablescale.archive.reading.packing import decoded
from cablescale.core.files.storage import Location, Unreachable, cause
from cablescale.errors import CablescaleError

_XDAS_TILING = "__tiling__"  # an attribute of a variable that only stands for other files


@dataclass(frozen=True, eq=False)
class Hdf5Grid(Grid):
    location: Location
    path: str
    dtype: np.dtype
    chunks: tuple[int, int]
    time_axis: int
    packing: Packing
    links: tuple[Link, ...] = ()

    @contextmanager
    def opened(self) -> Iterator[Fetch]:
        with ExitStack() as stack:
            yield _Session(self, stack).tiles

    def cut(self, samples: range, channels: range) -> "Hdf5Grid":
        return replace(self, links=self.links_in(samples)) if self.links else self

    def links_in(self, samples: range) -> tuple[Link, ...]:
        return tuple(link for link in self.links if overlap(link.box[self.time_axis], samples))

    def version(self, samples: range) -> bytes:
        origins = [origin for link in self.links_in(samples) for origin in trace(self.location, link)]
        behind = [
            f"{origin.version}:{origin.problem}" for origin in origins if overlap(origin.box[self.time_axis], samples)
        ]
        return "\n".join([f"{self.path}:{self.location.version()}", *behind]).encode()


class _Session:
    """An open dataset, and what is known to be lost of it."""

    def __init__(self, grid: Hdf5Grid, stack: ExitStack) -> None:
        self.grid = grid
        self.fault: Fault | None = None  # of the whole
        self.lost: list[Tile] = []
        self.traced: set[Link] = set()
        try:
            self.file = stack.enter_context(open_hdf5(grid.location))
            self.dataset = self.file[grid.path]
            self.truncation = truncation(grid.location, self.file)
            self.lost = _lost_end(grid.location, self.file, self.dataset, grid.time_axis)
        except MemoryError:
            raise
        except Exception as error:
            self.fault = _unreadable(grid.location, error)

    def tiles(self, samples: range, channels: range) -> Iterator[Tile]:
        grid = self.grid
        if not grid.location.is_local:
            gc.collect(1)  # safe here, outside h5py's lock; see `collector_paused`
        for link in () if self.fault else grid.links_in(samples):
            if link not in self.traced:
                self.traced.add(link)
                self.lost += _lost_behind(grid.location, self.file, link, grid.time_axis)
        for rows, columns, fault in split_around(self.lost, samples, channels):
            values = fault or self._read(rows, columns)
            if fault or self.fault or not isinstance(values, Fault):
                yield Tile(rows, columns, values)
                continue
            for row in split_at_multiples(rows, grid.chunks[0]):  # Lose only the chunks that are damaged.
                for column in split_at_multiples(columns, grid.chunks[1]):
                    yield Tile(row, column, self._read(row, column))

    def _read(self, samples: range, channels: range) -> np.ndarray | Fault:
        if self.fault:
            return self.fault
        location = self.grid.location
        where = (as_slice(samples), as_slice(channels))
        try:
            return self.dataset[where[::-1]].T if self.grid.time_axis else self.dataset[where]
        except (Unreachable, PermissionError, FileNotFoundError) as error:
            self.fault = _unreadable(location, error)  # it has been tried for long enough
            return self.fault
        except (OSError, ValueError, RuntimeError) as error:
            return read_fault(location, self.dataset, error, self.truncation, has_links=bool(self.grid.links))


def read_fault(
    location: Location, dataset: Any, error: Exception, cut_short: str | None = None, has_links: bool = False
) -> Fault:
    """Why part of a dataset could not be read. `cut_short` says how much is left of a truncated file."""
    if isinstance(error, CutOff):
        return Fault(cut_short or truncated(location), unreadable=True)
    if problem := missing_filter(dataset):
        return Fault(f"{location} {problem}", unreadable=True)
    kind = "corrupt" if is_on_disk(dataset.file) and not has_links else "unreadable"
    return Fault(f"{kind} data in {location}: {cause(error)}", unreadable=True)


def _unreadable(location: Location, error: Exception) -> Fault:
    """A CablescaleError names the file and the remedy already."""
    return Fault(str(error), unreadable=True) if isinstance(error, CablescaleError) else unreadable(location, error)


def _lost_tile(box: Box, time_axis: int, reason: str) -> Tile:
    channels = box[1 - time_axis] if len(box) == 2 else ONE_COLUMN
    return Tile(box[time_axis], channels, Fault(reason, unreadable=True))


def _lost_behind(location: Location, file: Any, link: Link, time_axis: int) -> list[Tile]:
    origins = trace(location, link)
    if location.is_local and not is_on_disk(file):
        origins = [Origin(link.box, "", "its links cannot be followed while it is truncated or being written")]
    lost = [origin for origin in origins if origin.problem]
    return [_lost_tile(origin.box, time_axis, f"unreadable data in {location}: {origin.problem}") for origin in lost]


def _lost_end(location: Location, file: Any, dataset: Any, time_axis: int) -> list[Tile]:
    """The rows of a dataset in one piece that lie past the end of the file. Chunks fail one by one."""
    reason = truncation(location, file)
    if reason is None or dataset.chunks or (offset := dataset.id.get_offset()) is None:
        return []
    row_bytes = math.prod(dataset.shape[1:]) * dataset.dtype.itemsize
    whole_rows = max(0, location.size() - offset) // max(1, row_bytes)
    box = (range(whole_rows, dataset.shape[0]), *map(range, dataset.shape[1:]))
    return [_lost_tile(box, time_axis, reason)]


def hdf5_grid(
    location: Location,
    path: str,
    dataset: Any,
    time_axis: int,
    attrs: Mapping[str, Any] | None = None,
    fills: Iterable[Any] = (),
) -> Grid:
    """The two-dimensional dataset at `path` of an open file. With `attrs`, its numbers are read by the CF rules."""
    links = tuple(links_of(location, dataset))
    _refuse_unusable(location, path, dataset, links)
    stored = dataset.chunks
    chunks = (stored[time_axis], stored[1 - time_axis]) if stored else FREE_CHUNKS
    grid = Hdf5Grid(location, path, dataset.dtype.newbyteorder("="), chunks, time_axis, Packing(), links)
    return decoded(grid, attrs or {}, fills)


def _refuse_unusable(location: Location, path: str, dataset: Any, links: tuple[Link, ...]) -> None:
    import h5py

    if _XDAS_TILING in dataset.attrs:
        raise CablescaleError(
            f"{location} holds no samples, only a list of tiles that Xdas reads from other files. Scan those files, "
            "or save it from Xdas with to_netcdf(..., virtual=False)."
        )
    if links and not location.is_local:
        raise CablescaleError(
            f"{location} takes its data from other files, such as {links[0].file}, and such links are followed on "
            "disk only. Copy all of them to disk, or scan those files themselves."
        )
    try:
        is_empty = not links and dataset.id.get_space_status() == h5py.h5d.SPACE_STATUS_NOT_ALLOCATED
    except OSError:  # The index of its chunks is damaged. Reading shows which of them are lost.
        is_empty = False
    if is_empty:
        raise CablescaleError(f"{location} holds no samples: {path} has a shape, but was never written.")
    if problem := missing_filter(dataset):
        try:
            dataset[0, 0]  # a writer may skip a filter that it lacks too
        except OSError:
            raise CablescaleError(f"{location} {problem}") from None


def read_hdf5_coordinate(
    location: Location, file: Any, dataset: Any, dtype: np.dtype, where: slice, length: int | None = None
) -> np.ndarray:
    """Part of a one-dimensional dataset of an open file, as `read_coordinate` gives it; or a scalar."""
    if not dataset.shape:
        return dataset[()]
    wanted = range(dataset.shape[0])[where]
    lost = _lost_end(location, file, dataset, 0)
    for link in links_of(location, dataset):
        if overlap(link.box[0], wanted) or link.box[0].stop == dataset.shape[0]:
            lost += _lost_behind(location, file, link, 0)
    chunk_length = dataset.chunks[0] if dataset.chunks else max(1, dataset.shape[0])
    name = f"{dataset.name.lstrip('/')} of {location}"
    try:
        return read_coordinate(name, dataset, dtype, chunk_length, lost, where, length)
    except CablescaleError:
        if problem := missing_filter(dataset):
            raise CablescaleError(f"{location} {problem}") from None
        raise
