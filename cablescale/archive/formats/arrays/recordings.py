"""Makes a recording out of arrays that follow no convention, as people save them from NumPy, MATLAB and h5py."""

import math
import posixpath
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cablescale.archive.formats.base import Sidecar, Unusable
from cablescale.archive.formats.labelled.recordings import labelled_recording
from cablescale.archive.metadata.attributes import simple_name
from cablescale.archive.metadata.variables import DISTANCE_NAMES, AmbiguousAxes, Variable, remedy_for_more_axes
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.errors import CablescaleError

MAX_FACT_ITEMS = 256  # the longest text that is read as a fact
_MAX_TABLE_COLUMNS = 4  # An array this narrow lists coordinates or picks.
_HEADER_GROUPS = ("header", "headers", "meta", "metadata", "info", "attrs", "attributes", "params", "parameters")


def array_recording(
    variables: list[Variable], facts: Mapping[str, Any], options: ReadOptions, source: str
) -> Recording:
    """`facts` are the single numbers and texts in the file, by path. They stand in for attributes."""
    arrays = [_as_vector(variable) for variable in variables if math.prod(variable.shape) != 1]
    if options.variable is None:
        arrays = [array for array in arrays if len(array.shape) != 2 or min(array.shape) > _MAX_TABLE_COLUMNS]
    if not any(len(array.shape) == 2 and array.dtype.kind in "iufc" for array in arrays):
        found = ", ".join(f"{v.path} {v.shape} of {v.dtype.name}" for v in variables[:8]) or "no arrays"
        remedy = remedy_for_more_axes(variables)
        if narrow := [v.path for v in variables if len(v.shape) == 2 and min(v.shape) > 1 and v.dtype.kind in "iuf"]:
            remedy += f" If {narrow[0]} is a recording of so few channels, give --variable {narrow[0]}."
        elif not remedy and len(arrays) > _MAX_TABLE_COLUMNS and len({array.shape for array in arrays}) == 1:
            remedy = " If each is a channel, save them as one array."
        raise Sidecar(f"{source} has no two-dimensional array of time and distance. It holds {found}.{remedy}")
    arrays = [replace(array, group_attrs=_facts_about(array, facts)) for array in _with_x_as_distance(arrays)]
    return labelled_recording(arrays, options, source, cautious=True)


def saved_recording(
    variables: list[Variable], facts: Mapping[str, Any], options: ReadOptions, source: str
) -> Recording:
    """The same, for the formats in which people also keep their results beside the data."""
    try:
        return array_recording(variables, facts, options, source)
    except (Sidecar, AmbiguousAxes):
        raise
    except CablescaleError as error:
        raise Unusable(str(error)) from None


def _as_vector(variable: Variable) -> Variable:
    """MATLAB has no vectors, only single rows and columns."""
    if len(variable.shape) == 2 and 1 in variable.shape:
        return replace(variable, shape=(math.prod(variable.shape),), dims=())
    return variable


def _with_x_as_distance(arrays: list[Variable]) -> list[Variable]:
    """With `y` beside it, `x` is a map coordinate."""
    names = {simple_name(array.name) for array in arrays} - {"x"}
    if "y" in names or names.intersection(DISTANCE_NAMES):
        return arrays
    return [
        replace(array, path=array.path[:-1] + "distance")
        if array.name.lower() == "x" and len(array.shape) == 1 and not array.dims
        else array
        for array in arrays
    ]


def _facts_about(array: Variable, facts: Mapping[str, Any]) -> dict[str, Any]:
    """Those in the array's group, in the groups above it, and in a header beside any of these. The nearest wins."""
    own_group = posixpath.dirname(array.path) + "/"
    found = {}
    for path in sorted(facts, key=lambda path: path.count("/")):
        group, name = posixpath.split(path)
        if simple_name(posixpath.basename(group)) in _HEADER_GROUPS:
            group = posixpath.dirname(group)
        if not group or own_group.startswith(group + "/"):
            found[name] = facts[path]
    return {**found, **array.group_attrs}
