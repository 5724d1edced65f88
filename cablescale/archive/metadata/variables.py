"""Finds the data and its axes among named variables, as Zarr, NetCDF and xarray hold them."""

import posixpath
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cablescale.archive.metadata.attributes import Attributes, simple_name
from cablescale.archive.reading.grid import Grid, Packing
from cablescale.errors import CablescaleError

TIME_NAMES = ("time", "rawdatatime", "t", "times", "timestamp", "timestamps", "datetime", "utc", "sample", "samples")
DISTANCE_NAMES = ("distance", "distances", "dist", "opticaldistance", "offset", "position", "kp", "x", "depth")
CHANNEL_NAMES = ("channel", "channels", "ch", "chan", "locus", "loci", "trace", "traces", "space", "sensor")

AXES = ("first", "second")  # as --time-axis names them
UNNAMED_AXES = "The dimensions have no known names"
_CLEARLY_LONGER = 4  # Ten seconds at 100 Hz are fewer samples than a long cable has channels.


class AmbiguousAxes(CablescaleError):
    """Nothing says which dimension is time."""


@dataclass(eq=False)
class Variable:
    """An array that has not been read. `path` includes its group; `dims` is empty where they have no names."""

    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]
    group_attrs: Mapping[str, Any]
    read: Callable[[slice], np.ndarray]
    grid: Callable[[int], Grid]  # takes the number of the time axis
    chunk_length: int = 1  # along the first axis
    fill: Any = None  # what unwritten parts read as
    written: Callable[[int], list[range] | None] = lambda axis: None  # the indices along an axis that hold data

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def units(self) -> str:
        return Attributes(self.attrs).units


def packing_of(attrs: Mapping[str, Any], fill: Any = None) -> Packing:
    """CF packing. Zero never marks a missing sample: it is Zarr's default fill value, and an ordinary reading."""
    markers = [fill, *(value for name in ("_FillValue", "missing_value") for value in np.ravel(attrs.get(name, [])))]
    numbers = [np.asarray(marker).item() for marker in markers if np.asarray(marker).dtype.kind in "iuf"]
    scale, offset = (
        float(np.ravel(attrs.get(n, default))[0]) for n, default in (("scale_factor", 1), ("add_offset", 0))
    )
    return Packing(scale, offset, tuple(sorted({number for number in numbers if number != 0 and number == number})))


def choose_variable(variables: list[Variable], wanted: str | None, source: str) -> Variable:
    tables = [v for v in variables if len(v.shape) == 2 and v.dtype.kind in "iufc" and not _is_bounds(v)]
    names = ", ".join(sorted(v.path for v in tables))
    if not tables:
        found = ", ".join(f"{v.path} {v.shape}" for v in variables[:8]) or "nothing"
        raise CablescaleError(
            f"{source} has no two-dimensional variable of time and distance. It holds {found}."
            + remedy_for_more_axes(variables)
        )
    if wanted is None:
        chosen = [v for v in tables if not Attributes(v.attrs).other_than_strain(v.name)] or tables
    else:
        chosen = [v for v in tables if v.path == wanted.strip("/")] or [v for v in tables if v.name == wanted]
    if not chosen:
        raise CablescaleError(f"{source} has no two-dimensional variable {wanted!r}. --variable may be: {names}.")
    if len(chosen) > 1:
        raise CablescaleError(f"{source} has several candidate variables: {names}. Choose one with --variable NAME.")
    if chosen[0].dtype.kind == "c":
        raise CablescaleError(f"{source} holds complex numbers, not strain. Scan the real-valued recording.")
    if 0 in chosen[0].shape:
        raise CablescaleError(f"{source} holds no samples: {chosen[0].path} has shape {chosen[0].shape}.")
    return chosen[0]


def remedy_for_more_axes(variables: list[Variable]) -> str:
    """A sentence to append, if one of them has more than two."""
    if not any(len(variable.shape) > 2 for variable in variables):
        return ""
    return (
        " Select one index of each other axis, or join blocks of time end to end. Then save that, or pass it to "
        "cablescale.scan in Python as an xarray DataArray."
    )


def _is_bounds(variable: Variable) -> bool:
    return variable.shape[1] == 2 and variable.name.lower().endswith(("bnds", "bounds"))


def coordinates_along(data: Variable, axis: int, variables: list[Variable]) -> list[Variable]:
    """The one-dimensional variables beside `data` that run along one of its axes."""
    group = posixpath.dirname(data.path)
    fitting = [v for v in variables if v.shape == (data.shape[axis],) and posixpath.dirname(v.path) in (group, "")]
    other_dim = data.dims[1 - axis] if data.dims else None
    return [v for v in fitting if v.dims != (other_dim,) and v.dtype.kind in "iufMm"]


def first_named(variables: list[Variable], names: tuple[str, ...]) -> Variable | None:
    by_name = {simple_name(v.name): v for v in variables}
    return next((by_name[name] for name in names if name in by_name), None)


def holds_dates(variable: Variable) -> bool:
    return variable.dtype.kind in "Mm" or " since " in variable.units


def stated_time_axis(data: Variable, variables: list[Variable]) -> int | None:
    """By the dimensions' names, then by their coordinates, then by the conventions of the layout."""
    names = [simple_name(dim) for dim in data.dims] or ["", ""]
    along = [coordinates_along(data, axis, variables) for axis in (0, 1)]
    clues = [
        [name in TIME_NAMES or "time" in name for name in names],
        [name in DISTANCE_NAMES + CHANNEL_NAMES or "dist" in name or "chan" in name for name in names[::-1]],
        [any(map(holds_dates, found)) or first_named(found, TIME_NAMES) is not None for found in along],
        [first_named(found, DISTANCE_NAMES + CHANNEL_NAMES) is not None for found in along[::-1]],
        [False, any(str(name).startswith("acquisition") for name in {**data.attrs, **data.group_attrs})],  # DASstore
    ]
    return next((clue.index(True) for clue in clues if sum(clue) == 1), None)


def guessed_time_axis(data: Variable, source: str, cautious: bool, assumptions: list[str]) -> int:
    """The longer dimension. If `cautious`, only where it is much the longer."""
    if cautious and max(data.shape) < _CLEARLY_LONGER * min(data.shape):
        raise AmbiguousAxes(
            f"{source} holds an array of {data.shape[0]} by {data.shape[1]}, and does not say which of these is time. "
            "Give --time-axis first or --time-axis second."
        )
    axis = int(data.shape[1] > data.shape[0])
    assumptions.append(unnamed_axes_note(AXES[axis]))
    return axis


def unnamed_axes_note(time_axis: str) -> str:
    return f"{UNNAMED_AXES}: the {time_axis} is taken as time. Set it with --time-axis."


def tie_points(data: Variable, axis: int, variables: list[Variable]) -> tuple[np.ndarray, Variable] | None:
    """Xdas stores a coordinate as values at a few indices, with straight lines between them."""
    by_path = {v.path: v for v in variables}
    stem = posixpath.join(posixpath.dirname(data.path), data.dims[axis]) if data.dims else ""
    indices = by_path.get(f"{stem}_indices")
    values = by_path.get(f"{stem}_values")
    return (indices.read(slice(None)).astype(np.int64), values) if indices and values else None
