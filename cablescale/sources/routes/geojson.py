"""Routes from GeoJSON lines (RFC 7946)."""

from collections.abc import Iterator

import numpy as np

from cablescale.errors import CablescaleError
from cablescale.sources.routes.points import build_route, check_positions, json_numbers
from cablescale.sources.routes.route import Route, leg_lengths

_WIDEST_JOINT_M = 100.0
_NOTE = "The GeoJSON route gives no distances: they were measured over the ground from its first point, with no slack."


def is_geojson(document: object) -> bool:
    return isinstance(document, dict) and bool({"coordinates", "features", "geometry", "geometries"} & set(document))


def route_from_geojson(document: object) -> Route:
    """Lines are joined in the order given, as when one is cut at the antimeridian. Points and polygons are ignored."""
    lines = list(_lines(document))
    if not lines:
        raise CablescaleError("it holds no LineString. Export the cable as a line, or its points as CSV.")
    if not all(isinstance(line, list) and line and all(map(_is_position, line)) for line in lines):
        raise CablescaleError("a line's coordinates must be a list of [longitude, latitude] positions.")
    positions = [[*position, None] for line in lines for position in line]
    labels = [f"point {number + 1}" for number in range(len(positions))]
    longitude, latitude, height = (
        json_numbers([position[axis] for position in positions], labels, name)
        for axis, name in enumerate(("longitude", "latitude", "height"))
    )
    check_positions(latitude, longitude, labels)

    legs = leg_lengths(latitude, longitude)
    joints = legs[np.cumsum([len(line) for line in lines])[:-1] - 1]
    if (joints > _WIDEST_JOINT_M).any():
        raise CablescaleError(
            f"its {len(lines)} lines do not join end to start (one step is {joints.max():,.0f} m). "
            "Keep only this cable's line, drawn away from the interrogator."
        )
    # Drawing programs write a height of zero when they have none.
    depth_m = 0.0 - height if np.nan_to_num(height).any() else np.full(len(height), np.nan)
    return build_route(np.concatenate([[0.0], np.cumsum(legs)]), latitude, longitude, depth_m, labels, [_NOTE])


def _is_position(position: object) -> bool:
    return isinstance(position, list) and len(position) >= 2


def _lines(node: object) -> Iterator[list]:
    if isinstance(node, list):
        for member in node:
            yield from _lines(member)
    elif isinstance(node, dict):
        coordinates = node.get("coordinates", [])
        if node.get("type") == "LineString":
            yield coordinates
        elif node.get("type") == "MultiLineString":
            yield from coordinates if isinstance(coordinates, list) else [coordinates]
        yield from _lines([node[key] for key in ("features", "geometry", "geometries") if key in node])
