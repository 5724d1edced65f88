"""The variables of a NetCDF file, or of any HDF5 file."""

import posixpath
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from cablescale.archive.formats.hdf5.grid import hdf5_grid, read_hdf5_coordinate
from cablescale.archive.formats.hdf5.links import links_of
from cablescale.archive.formats.hdf5.opening import is_on_disk, open_hdf5, truncation
from cablescale.archive.formats.hdf5.salvage import SIGNATURE, CutOff
from cablescale.archive.metadata.attributes import simple_name
from cablescale.archive.metadata.variables import CHANNEL_NAMES, DISTANCE_NAMES, TIME_NAMES, Variable
from cablescale.archive.options import ReadOptions
from cablescale.archive.reading.clipping import with_clipping
from cablescale.archive.reading.grid import Grid
from cablescale.archive.reading.packing import default_fill, meant_dtype
from cablescale.core.files.storage import Location
from cablescale.errors import CablescaleError

HDF5_MAGIC = SIGNATURE
CLASSIC_MAGIC = (b"CDF\x01", b"CDF\x02")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_AXIS_WORDS = ("time", "dist", "chan")


def open_file(location: Location, classic: bool = False) -> AbstractContextManager[Any]:
    if not classic:
        return open_hdf5(location)
    from cablescale.archive.formats.labelled.netcdf_classic import open_classic

    return open_classic(location)


def classic_variables(location: Location, file: Any, options: ReadOptions | None = None) -> Iterator[Variable]:
    """If `options` give both axes, the coordinates that a truncated file has lost are left out."""
    variables = file.variables(location)
    return filter(_is_left, variables) if _gives_both_axes(options) else variables


def is_netcdf(file: Any) -> bool:
    """Whether an open HDF5 file is NetCDF-4 rather than a vendor's own layout."""
    if "DAS-HDF5" in str(file.attrs.get("Conventions", "")):
        return False
    return "_NCProperties" in file.attrs or any(_has_dimensions(file, name) for name in file)


def _has_dimensions(file: Any, name: str) -> bool:
    with suppress(KeyError, CutOff):
        return _can_follow(file, name) and "DIMENSION_LIST" in file[name].attrs
    return False


def _can_follow(group: Any, name: str) -> bool:
    """Where HDF5 does not read by path, it would take the same file for the one that an external link names."""
    import h5py

    return is_on_disk(group.file) or not isinstance(group.get(name, getlink=True), h5py.ExternalLink)


def hdf5_variables(
    location: Location, group: Any, inherited: Mapping[str, Any], options: ReadOptions | None = None
) -> Iterator[Variable]:
    """The datasets in a group and below it. What cannot be reached is passed over only if the data can do without.

    With `options`, it can do without the coordinates that a truncated file has lost, if they give both axes.
    """
    walk = _Walk(location, group.file)
    walk.visit(group, group.name.strip("/"), inherited)
    variables = [_as_long_as_its_data(variable, walk) for variable in walk.variables]
    tables = [variable for variable in variables if len(variable.shape) == 2]
    names = {variable.name for variable in variables}
    if walk.broken_links and not any(table.dims and names.issuperset(table.dims) for table in tables):
        raise CablescaleError(walk.broken_links[0])
    if tables and _gives_both_axes(options) and truncation(location, walk.file):
        return filter(_is_left, variables)
    if needed := [path for path in walk.cut_off if not tables or _names_an_axis(path)]:
        remedy = (
            " To scan what is left, give it alone with --rate, --start and --spacing." if tables and options else ""
        )
        raise CablescaleError(f"Its variable {needed[0]} was in the part that is lost.{remedy}")
    return iter(variables)


def _gives_both_axes(options: ReadOptions | None) -> bool:
    return bool(options and options.rate and options.start and options.spacing)


def _is_left(variable: Variable) -> bool:
    """Data and times serve as far as they go, but distances only if they are whole."""
    if len(variable.shape) != 1:
        return True
    is_time = simple_name(variable.name) in TIME_NAMES
    try:
        variable.read(slice(0, 1) if is_time else slice(None))
    except CablescaleError:
        return False
    return True


def _names_an_axis(path: str) -> bool:
    name = simple_name(posixpath.basename(path))
    return name in (*TIME_NAMES, *DISTANCE_NAMES, *CHANNEL_NAMES) or any(word in name for word in _AXIS_WORDS)


@dataclass
class _Walk:
    location: Location
    file: Any
    variables: list[Variable] = field(default_factory=list)
    growing: set[str] = field(default_factory=set)  # the paths of coordinates that have no limit to their length
    broken_links: list[str] = field(default_factory=list)  # a message for each
    cut_off: list[str] = field(default_factory=list)  # the paths of what a truncated file has lost
    seen: set[Any] = field(default_factory=set)  # groups and tables, to which there may be several links

    def visit(self, group: Any, path: str, inherited: Mapping[str, Any]) -> None:
        self.seen.add(group.id)
        attrs = {**inherited, **group.attrs}
        for name in group:
            try:
                self._take(group, name, posixpath.join(path, name), attrs)
            except CutOff:
                self.cut_off.append(posixpath.join(path, name))

    def _take(self, group: Any, name: str, path: str, group_attrs: Mapping[str, Any]) -> None:
        import h5py

        member = self._member(group, name, path)
        if member is None or member.id in self.seen:
            return
        if isinstance(member, h5py.Group):
            if name != "__tiles__":  # Xdas's list of other files
                self.visit(member, path, group_attrs)
        elif isinstance(member, h5py.Dataset) and member.shape is not None:
            if _BARE_DIMENSION not in str(member.attrs.get("NAME", "")):
                self.variables.append(self._variable(member, path, group_attrs))
            if member.ndim == 2:
                self.seen.add(member.id)
                if member.is_virtual and None in member.maxshape:
                    links_of(self.location, member)  # a missing source cuts its shape short, so that is said first
            elif member.maxshape == (None,):
                self.growing.add(path)

    def _member(self, group: Any, name: str, path: str) -> Any:
        import h5py

        link = group.get(name, getlink=True)
        if isinstance(link, h5py.HardLink):
            return group[name]
        target = link.filename if isinstance(link, h5py.ExternalLink) else link.path
        remedy = "Links to other files are followed only from a whole file on disk."
        if _can_follow(group, name):
            with suppress(KeyError, RuntimeError, BlockingIOError):
                return group[name]
            remedy = "Put that back, or wait for its writer to close it, and run again."
        if isinstance(link, h5py.ExternalLink) or _names_an_axis(path):
            self.broken_links.append(f"{path} in {self.location} is a link to {target}, which cannot be read. {remedy}")
        return None

    def _variable(self, dataset: Any, path: str, group_attrs: Mapping[str, Any]) -> Variable:
        attrs = {name: dataset.attrs[name] for name in dataset.attrs if not name.endswith("_LIST")}
        dims = _dimension_names(dataset, path)
        dtype = meant_dtype(attrs, dataset.dtype)
        fills = _fills(dataset, attrs, is_netcdf=bool(dims) or "_NCProperties" in group_attrs)

        def grid(time_axis: int) -> Grid:
            stored = hdf5_grid(self.location, path, dataset, time_axis, attrs, fills)
            return with_clipping(stored, attrs, dataset.shape, time_axis)

        return Variable(
            path,
            dims,
            dataset.shape,
            dtype,
            attrs,
            group_attrs,
            read=partial(read_hdf5_coordinate, self.location, self.file, dataset, dtype),
            grid=grid,
            chunk_length=min(dataset.chunks[0], max(1, len(dataset))) if dataset.chunks else 1,
            fill=next(iter(fills), None),
        )


def _dimension_names(dataset: Any, path: str) -> tuple[str, ...]:
    if dataset.ndim == 1 and dataset.is_scale:
        return (posixpath.basename(path),)
    try:
        scales = [dim[0].name for dim in dataset.dims if len(dim)]
    except CutOff:  # HDF5 finds a name by searching the whole file
        return ()
    return tuple(map(posixpath.basename, scales)) if len(scales) == dataset.ndim and all(scales) else ()


def _fills(dataset: Any, attrs: Mapping[str, Any], is_netcdf: bool) -> list[Any]:
    """What stands where nothing was written: the dataset's own fill value, and the default of NetCDF."""
    dtype = dataset.dtype
    if dtype.kind not in "iuf":
        return []
    # Like the default, one that nobody chose is a reading too in bytes and under `_Unsigned`. A virtual dataset of
    # integers is given an end of their range, which a strong signal reaches.
    is_reading = dtype.itemsize == 1 or "_Unsigned" in attrs or (dataset.is_virtual and dtype.kind != "f")
    own = None if is_reading else dataset.fillvalue
    return [fill for fill in (own, default_fill(attrs, dtype) if is_netcdf else None) if fill]


def _as_long_as_its_data(variable: Variable, walk: _Walk) -> Variable:
    """A writer extends one variable after another, so one that was stopped, or is at work, leaves them unequal."""
    if variable.path not in walk.growing:
        return variable
    folder = posixpath.dirname(variable.path)
    lengths = [
        table.shape[table.dims.index(variable.name)]
        for table in walk.variables
        if len(table.shape) == 2 and variable.name in table.dims and posixpath.dirname(table.path) == folder
    ]
    if not lengths or variable.shape[0] in lengths:
        return variable
    return replace(variable, shape=(max(lengths),), read=partial(variable.read, length=max(lengths)))  # type: ignore[call-arg]
