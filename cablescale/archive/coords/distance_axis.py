"""The distance of each channel, from a coordinate, channel numbers or a spacing."""

import numpy as np

from cablescale.archive.coords.sampled import expanded
from cablescale.archive.metadata.attributes import Attributes, simple_name
from cablescale.archive.metadata.units import metres_per
from cablescale.archive.metadata.variables import (
    CHANNEL_NAMES,
    DISTANCE_NAMES,
    Variable,
    coordinates_along,
    first_named,
    packing_of,
    tie_points,
)
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import respaced
from cablescale.errors import CablescaleError

# Beside another dimension's name, these are map coordinates and not distance along the fibre.
_ONLY_AS_DIMENSION = ("x", "depth")


def read_distances(
    data: Variable, axis: int, variables: list[Variable], options: ReadOptions, source: str, assumptions: list[str]
) -> np.ndarray:
    """Metres, in stored order."""
    attributes = Attributes(data.attrs, data.group_attrs)
    coordinate, values = _coordinate(data, axis, variables)
    numbered = coordinate is None or _numbers_channels(coordinate, values)
    if coordinate is not None and not numbered:
        units = coordinate.units or attributes.text("distanceunits", "distanceunit") or _units_in_name(coordinate)
        if not units:
            assumptions.append(f"The coordinate {coordinate.name!r} has no units: metres are assumed.")
        if options.spacing and options.distance_origin is not None:
            return respaced(values, options.spacing)
        values = values * metres_per(units or "m")
        return respaced(values, options.spacing) if options.spacing else values
    spacing_m = options.spacing or attributes.spacing_m
    if spacing_m is None:
        raise CablescaleError(
            f"{source} has no distance coordinate and states no channel spacing. Give it with --spacing METRES."
        )
    if coordinate is None:
        values = values + float(attributes.text("startlocusindex") or 0)
    if options.distance_origin is None:
        assumptions.append(f"There is no distance coordinate: channel n is taken to lie at n x {spacing_m:g} m.")
    return values * spacing_m


def _coordinate(data: Variable, axis: int, variables: list[Variable]) -> tuple[Variable | None, np.ndarray]:
    indices = np.arange(data.shape[axis], dtype=np.float64)
    if ties := tie_points(data, axis, variables):
        return ties[1], np.interp(indices, ties[0], _values(ties[1]))
    along = coordinates_along(data, axis, variables + expanded(data, axis, variables))
    names = tuple(name + units for name in DISTANCE_NAMES for units in ("", "m", "km", "ft"))
    names = tuple(name for name in names if not name.startswith(_ONLY_AS_DIMENSION))
    own_name = (simple_name(data.dims[axis]),) if data.dims else ()
    coordinate = first_named(along, names + own_name + CHANNEL_NAMES)
    return coordinate, indices if coordinate is None else _values(coordinate)


def _values(coordinate: Variable) -> np.ndarray:
    packing = packing_of(coordinate.attrs)
    return coordinate.read(slice(None)).astype(np.float64) * packing.scale + packing.offset


def _numbers_channels(coordinate: Variable, values: np.ndarray) -> bool:
    if coordinate.units and simple_name(coordinate.units) not in ("1", "index", *CHANNEL_NAMES):
        return False
    named_distance = simple_name(coordinate.name).startswith(DISTANCE_NAMES) and not coordinate.units
    return not named_distance and bool((values == np.round(values)).all())


def _units_in_name(coordinate: Variable) -> str:
    last_word = coordinate.name.lower().rsplit("_", 1)[-1]
    return {"m": "m", "km": "km", "kp": "km", "ft": "ft"}.get(last_word, "")
