"""The variables of an xarray object, whether its values are in memory, in a file or in a Dask graph."""

import hashlib
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cablescale.archive.metadata.variables import Variable
from cablescale.archive.reading.grid import FREE_CHUNKS, Fault, Fetch, Grid, Packing, Tile, as_slice, split_at_multiples
from cablescale.archive.reading.packing import Recoded, decoded, default_fill
from cablescale.core.files.storage import cause


@dataclass(frozen=True, eq=False)
class XarrayGrid(Grid):
    variable: xr.Variable  # (sample, channel)
    dtype: np.dtype
    chunks: tuple[int, int]
    packing: Packing
    zeros_masked: bool  # xarray has turned true zeros into NaN, because the fill value was 0
    origin: tuple[int, int] = (0, 0)
    token: bytes = field(default_factory=lambda: uuid.uuid4().bytes)

    def _part(self, samples: range, channels: range) -> xr.Variable:
        return self.variable[as_slice(samples, self.origin[0]), as_slice(channels, self.origin[1])]

    def cut(self, samples: range, channels: range) -> "XarrayGrid":
        part = self._part(samples, channels)
        if part.chunks:
            import dask

            (part,) = dask.optimize(part)  # drops the other chunks from the graph
        return replace(self, variable=part, origin=(samples.start, channels.start))

    @contextmanager
    def opened(self) -> Iterator[Fetch]:
        yield self._tiles

    def _tiles(self, samples: range, channels: range) -> Iterator[Tile]:
        try:
            # This runs inside a task, which must not wait on the cluster that it occupies.
            values = self._part(samples, channels).compute(scheduler="synchronous").to_numpy().view()
        except (OSError, RuntimeError, ValueError) as error:
            yield Tile(samples, channels, Fault(f"unreadable data: {cause(error)}", unreadable=True))
            return
        values.flags.writeable = False  # It is the user's array, so it must be copied before it is handed on.
        yield Tile(samples, channels, np.where(np.isnan(values), 0, values) if self.zeros_masked else values)

    def version(self, samples: range) -> bytes:
        """Nothing short of computing a lazy array shows that it is unchanged, so it never counts as such."""
        if not self.variable._in_memory:
            return self.token
        digest = hashlib.sha256()
        for rows in split_at_multiples(samples, 256):
            digest.update(np.ascontiguousarray(self.variable.data[as_slice(rows, self.origin[0])]).data)
        return digest.digest()


def xarray_variables(source: xr.DataArray | xr.Dataset) -> list[Variable]:
    if isinstance(source, xr.DataArray):
        name = "data" if source.name is None or source.name in source.coords else str(source.name)
        source = source.to_dataset(name=name).assign_attrs(_dascore_units(source.attrs))
    variables = {str(name): variable for name, variable in source.variables.items()}
    data = set(map(str, source.data_vars))
    return [_variable(n, v, source.attrs) for n, v in variables.items() if v.ndim == 1 or n in data]


def _dascore_units(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """DASCore's `to_xarray` leaves the units of distance in an attribute, not on the coordinate."""
    summaries = attrs.get("coords")
    units = getattr(summaries.get("distance"), "units", None) if isinstance(summaries, Mapping) else None
    return {} if units is None else {"distance_units": str(units)}


def _variable(name: str, variable: xr.Variable, group_attrs: Mapping[str, Any]) -> Variable:
    dtype = variable.dtype
    if not isinstance(dtype, np.dtype):  # pandas types, of which times with a zone matter
        dtype = np.dtype("datetime64[ns]" if dtype.kind == "M" else object)

    def read(where: slice) -> np.ndarray:
        return np.asarray(variable[where].data, dtype)

    dims = tuple(map(str, variable.dims))
    return Variable(name, dims, variable.shape, dtype, variable.attrs, group_attrs, read, partial(_grid, variable))


def _grid(variable: xr.Variable, time_axis: int) -> Grid:
    variable = variable.T if time_axis else variable
    stored = variable.encoding.get("preferred_chunks", {})
    sizes = [max(sizes) for sizes in variable.chunks] if variable.chunks else list(map(stored.get, variable.dims))
    samples, channels = sizes if all(sizes) and not variable._in_memory else FREE_CHUNKS
    zeros_masked = variable.dtype.kind == "f" and np.array_equal(variable.encoding.get("_FillValue", np.nan), 0)
    zeros_masked = zeros_masked and not variable.encoding.get("add_offset")
    bare = variable.copy(deep=False)
    bare.attrs = {}
    bare.encoding = {}
    grid = XarrayGrid(bare, variable.dtype.newbyteorder("="), (samples, channels), Packing(), zeros_masked)
    # xarray leaves NetCDF's default fill as it is. As a float, no reading is near it.
    fills = [default_fill({}, variable.dtype)] if variable.dtype.kind == "f" and "source" in variable.encoding else []
    return decoded(grid, _with_unpacked_range(variable.attrs, variable.encoding), fills)


def _with_unpacked_range(attrs: Mapping[str, Any], encoding: Mapping[str, Any]) -> Mapping[str, Any]:
    """xarray unpacks the values, and leaves their valid range in stored units."""
    if not {"scale_factor", "add_offset", "_Unsigned"}.intersection(encoding):
        return attrs
    others = {name: value for name, value in attrs.items() if name not in ("valid_range", "valid_min", "valid_max")}
    stored = np.dtype(encoding.get("dtype", np.float64))
    as_stored = {
        **attrs,
        **{name: encoding[name] for name in ("scale_factor", "add_offset", "_Unsigned") if name in encoding},
    }
    packed = decoded(XarrayGrid(xr.Variable((), 0), stored, FREE_CHUNKS, Packing(), False), as_stored)
    if not isinstance(packed, Recoded) or packed.valid is None:
        return others
    margin = 0.0 if stored.kind == "f" else 0.5  # so that rounding cannot put an end of the range outside it
    ends = np.add(packed.valid, [-margin, margin]) * packed.packing.scale + packed.packing.offset
    return others | {"valid_range": np.sort(ends)}
