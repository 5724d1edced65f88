"""The variables of a NetCDF file: version 4 through h5py, the classic format through SciPy."""

import gc
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cablescale.archive.collection import collector_paused
from cablescale.archive.formats.dataset import Variable, packing_of
from cablescale.archive.grid import FREE_CHUNKS, Fault, Fetch, Grid, Packing, Tile, as_slice, split_at_multiples
from cablescale.archive.storage import Location, cause
from cablescale.errors import CablescaleError

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
CLASSIC_MAGIC = (b"CDF\x01", b"CDF\x02")
_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"


@dataclass(frozen=True, eq=False)
class NetcdfGrid(Grid):
    location: Location
    path: str
    classic: bool
    dtype: np.dtype
    chunks: tuple[int, int]
    time_axis: int
    packing: Packing

    @contextmanager
    def opened(self) -> Iterator[Fetch]:
        with ExitStack() as stack:
            try:
                file = stack.enter_context(open_file(self.location, self.classic))
                array = _Classic(file, self.path) if self.classic else file[self.path]
            except Exception as error:
                array = Fault(f"unreadable file {self.location}: {cause(error)}", unreadable=True)
            yield partial(self._tiles, array)

    def _tiles(self, array: Any, samples: range, channels: range) -> Iterator[Tile]:
        if not self.location.is_local:
            gc.collect(1)  # safe here, outside h5py's lock; see `collector_paused`
        values = array if isinstance(array, Fault) else self._read(array, samples, channels)
        if values is array or not isinstance(values, Fault):
            yield Tile(samples, channels, values)
            return
        for row in split_at_multiples(samples, self.chunks[0]):  # Lose only the chunks that are damaged.
            for column in split_at_multiples(channels, self.chunks[1]):
                yield Tile(row, column, self._read(array, row, column))

    def _read(self, array: Any, samples: range, channels: range) -> np.ndarray | Fault:
        where = (as_slice(samples), as_slice(channels))
        try:
            return self.location.attempt(lambda: array[where[::-1]].T if self.time_axis else array[where])
        except (OSError, ValueError) as error:
            return Fault(f"corrupt data in {self.location}: {cause(error)}", unreadable=True)

    def version(self, samples: range) -> bytes:
        return f"{self.path}:{self.location.version()}".encode()


@dataclass(frozen=True)
class _Classic:
    """Copies what it reads, since SciPy cannot close a mapped file while views of it live."""

    file: Any
    name: str

    def __getitem__(self, where: Any) -> np.ndarray:
        return np.array(self.file.variables[self.name].data[where])


@contextmanager
def open_file(location: Location, classic: bool = False) -> Iterator[Any]:
    with ExitStack() as stack:
        source = location.path if location.is_local else stack.enter_context(location.files.open(location.path))
        if classic:
            from scipy.io import netcdf_file

            if not location.is_local:
                raise CablescaleError(f"{location} is classic NetCDF, which cannot be read in part. Copy it to disk.")
            yield stack.enter_context(netcdf_file(source, mmap=True))
        else:
            import h5py

            if not location.is_local:
                stack.enter_context(collector_paused())
            # The default chunk cache would copy each chunk once more, to no purpose.
            yield stack.enter_context(location.attempt(lambda: h5py.File(source, "r", rdcc_nbytes=0)))


def is_netcdf(file: Any) -> bool:
    """Whether an open HDF5 file is NetCDF-4 rather than a vendor's own layout."""
    if "DAS-HDF5" in str(file.attrs.get("Conventions", "")):
        return False
    return "_NCProperties" in file.attrs or any("DIMENSION_LIST" in member.attrs for member in file.values() if member)


def hdf5_variables(location: Location, group: Any, inherited: Mapping[str, Any]) -> Iterator[Variable]:
    import h5py

    group_attrs = {**inherited, **group.attrs}
    for member in group.values():
        if isinstance(member, h5py.Group):
            yield from hdf5_variables(location, member, group_attrs)
        elif isinstance(member, h5py.Dataset) and _BARE_DIMENSION.decode() not in str(member.attrs.get("NAME", "")):
            path = member.name.lstrip("/")
            attrs = {name: member.attrs[name] for name in member.attrs if not name.endswith("_LIST")}
            dims = tuple(dim[0].name.rsplit("/", 1)[-1] for dim in member.dims if len(dim))
            dims = (path.rsplit("/", 1)[-1],) if member.is_scale and member.ndim == 1 else dims
            fill = member.fillvalue if member.dtype.kind == "f" or member.ndim == 1 else None
            grid = partial(_grid, location, path, False, member.dtype, member.chunks, packing_of(attrs, fill))
            dims = dims if len(dims) == member.ndim else ()
            chunk = min(member.chunks[0], max(1, len(member))) if member.chunks else 1
            read = member.__getitem__
            yield Variable(path, dims, member.shape, member.dtype, attrs, group_attrs, read, grid, chunk, fill)


def classic_variables(location: Location, file: Any) -> Iterator[Variable]:
    for name, member in file.variables.items():
        attrs, dtype = member._attributes, member.data.dtype
        grid = partial(_grid, location, name, True, dtype, None, packing_of(attrs))
        read = _Classic(file, name).__getitem__
        yield Variable(name, member.dimensions, member.shape, dtype, attrs, file._attributes, read, grid)


def _grid(
    location: Location, path: str, classic: bool, dtype: np.dtype, stored: Any, packing: Packing, time_axis: int
) -> NetcdfGrid:
    chunks = (stored[time_axis], stored[1 - time_axis]) if stored else FREE_CHUNKS
    return NetcdfGrid(location, path, classic, dtype.newbyteorder("="), chunks, time_axis, packing)
