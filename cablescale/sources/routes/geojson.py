"""Routes from GeoJSON lines (RFC 7946), and the `crs` member of the 2008 specification, which GIS programs write."""

import re
from collections.abc import Iterator

import numpy as np

from cablescale.errors import CablescaleError
from cablescale.sources.routes.datums import Positions, check_frame_count, from_degrees, from_plane, is_projected
from cablescale.sources.routes.frames import Frame, declared_frame, mentioned_frame
from cablescale.sources.routes.geodesy import leg_lengths
from cablescale.sources.routes.points import Points, check_positions, check_present, json_numbers

_WIDEST_JOINT_M = 100.0
_SAME_PLACE_M = 10.0  # as ETRS89 and WGS 84 are to a chart
_LONGEST_NAME = 80  # characters
_FRAME_KEY = re.compile(r"((horizontal|geodetic)[ _]?)?(datum|crs|srs)|(epsg|srid)([ _]?code)?", re.IGNORECASE)
_NOTE = "The GeoJSON route gives no distances: they were measured over the ground from its first point, with no slack."


def is_geojson(document: object) -> bool:
    return isinstance(document, dict) and bool({"coordinates", "features", "geometry", "geometries"} & set(document))


def points_from_geojson(document: object) -> Points:
    """Lines are joined in the order given, as when one is cut at the antimeridian. Points and polygons are ignored."""
    found = list(_lines(document, None))
    lines = [line for line, _ in found]
    if not lines:
        raise CablescaleError("it holds no LineString. Export the cable as a line, or its points as CSV.")
    if not all(isinstance(line, list) and line and all(map(_is_position, line)) for line in lines):
        raise CablescaleError("a line's coordinates must be a list of [longitude, latitude] positions.")
    positions = [[*position, None] for line in lines for position in line]
    labels = [f"point {number + 1}" for number in range(len(positions))]
    x, y, height = (
        json_numbers([position[axis] for position in positions], labels, name)
        for axis, name in enumerate(("longitude", "latitude", "height"))
    )
    crs = found[0][1]
    if any(other != crs for _, other in found):
        raise CablescaleError("its lines differ in their crs. Export them in one.")
    latitude, longitude, notes = _positions(x, y, _frame(crs), labels)
    if crs is None:
        _check_properties(document, latitude[:1], longitude[:1])

    legs = leg_lengths(latitude, longitude)
    joints = legs[np.cumsum([len(line) for line in lines])[:-1] - 1]
    if (joints > _WIDEST_JOINT_M).any():
        raise CablescaleError(
            f"its {len(lines)} lines do not join end to start (one step is {joints.max():,.0f} m). "
            "Keep only this cable's line, drawn away from the interrogator."
        )
    # Drawing programs write a height of zero when they have none.
    depth_m = 0.0 - height if np.nan_to_num(height).any() else np.full(len(height), np.nan)
    return Points(np.concatenate([[0.0], np.cumsum(legs)]), latitude, longitude, depth_m, labels, [_NOTE, *notes])


def _frame(crs: object) -> Frame:
    """By name, by a link that holds a code, or as {"type": "EPSG", "properties": {"code": 4230}}."""
    if crs is None:
        return Frame()
    name = crs
    if isinstance(crs, dict) and isinstance(properties := crs.get("properties"), dict):
        name = next((properties[key] for key in ("name", "code", "urn", "href") if key in properties), None)
    if not isinstance(name, str | int):
        raise CablescaleError('its crs has no name. Write {"type": "name", "properties": {"name": "EPSG:4230"}}.')
    return declared_frame(str(name))


def _check_properties(document: object, latitude: np.ndarray, longitude: np.ndarray) -> None:
    """A datum among the properties may be that of the line, or that of a survey that has since been converted."""
    named = {mentioned_frame(text, plain_words=True) for text in set(_frame_properties(document))}
    frames = sorted((frame for frame in named if frame.systems), key=lambda frame: frame.text)
    check_frame_count(len(frames))
    for frame in frames:
        shifted = from_degrees(latitude, longitude, frame)
        (apart_m,) = leg_lengths(np.append(latitude, shifted.latitude), np.append(longitude, shifted.longitude))
        if apart_m > _SAME_PLACE_M:
            raise CablescaleError(
                f"a property names {frame.text!r}, which lies {apart_m:,.0f} m from WGS 84, and no crs member says "
                f'which of them the line is in. Add "crs": "{frame.systems[0]}" or "crs": "WGS 84" beside "type".'
            )


def _frame_properties(node: object) -> Iterator[str]:
    if isinstance(node, list):
        for member in node:
            yield from _frame_properties(member)
    elif isinstance(node, dict):
        for key, value in node.items():
            if key in ("features", "properties", "metadata"):
                yield from _frame_properties(value)
            elif isinstance(value, str | int) and _FRAME_KEY.fullmatch(key):
                text = str(value)[:_LONGEST_NAME]
                yield f"EPSG:{text}" if text.isdecimal() and "datum" not in key.lower() else text


def _positions(x: np.ndarray, y: np.ndarray, frame: Frame, labels: list[str]) -> Positions:
    """GeoJSON puts the easting or longitude first, whatever the order of the system's own axes."""
    if is_projected(frame):
        check_present(x, y, labels, "a coordinate")
        return from_plane(x, y, frame)
    check_positions(y, x, labels)
    return from_degrees(y, x, frame)


def _is_position(position: object) -> bool:
    return isinstance(position, list) and len(position) >= 2


def _lines(node: object, crs: object) -> Iterator[tuple[list, object]]:
    """Each with the nearest crs at or above it."""
    if isinstance(node, list):
        for member in node:
            yield from _lines(member, crs)
    elif isinstance(node, dict):
        crs = node.get("crs") or crs
        coordinates = node.get("coordinates", [])
        if node.get("type") == "LineString":
            yield coordinates, crs
        elif node.get("type") == "MultiLineString":
            yield from ((line, crs) for line in (coordinates if isinstance(coordinates, list) else [coordinates]))
        for key in ("features", "geometry", "geometries"):
            if key in node:
                yield from _lines(node[key], crs)
