"""Routes from FDSN DAS metadata: a list of channel objects (v1.1) or one array for each property (v2.0)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cablescale.core.files.sheet import stated_unit
from cablescale.core.files.textfile import MAX_ROWS
from cablescale.errors import CablescaleError
from cablescale.sources.routes.datums import Positions, check_frame_count, from_degrees, from_plane, is_projected
from cablescale.sources.routes.frames import declared_frame
from cablescale.sources.routes.points import Points, check_present, check_ranges, json_numbers

_ARRAY_NAMES = {
    "distance_along_fiber": "distances_along_fiber",
    "x_coordinate": "x_coordinates",
    "y_coordinate": "y_coordinates",
    "elevation_above_sea_level": "elevations_above_sea_level",
    "depth_below_surface": "depths_below_surface",
}


class _Reference(NamedTuple):
    """What a channel group says of its x and y."""

    on_plane: bool
    frame: str
    unit_m: float | None  # None where no unit is stated


def points_from_fdsn(document: object) -> Points:
    """The channel groups of one fibre make one route. Channels without coordinates are left out."""
    groups = list(_channel_groups(document))
    if not groups:
        raise CablescaleError("it is neither GeoJSON nor FDSN DAS metadata with channels in a channel group.")
    fibres = sorted({f"{group.get('cable_id')}/{group.get('fiber_id')}" for group in groups})
    if len(fibres) > 1:
        raise CablescaleError(f"it describes several fibres ({', '.join(fibres)}). Keep the channel groups of one.")
    if sum(map(_channel_count, groups)) > MAX_ROWS:
        raise CablescaleError(f"it has over {MAX_ROWS:,} channels, which is the limit. Keep fewer of them.")

    labels: list[str] = []
    points = []
    rows_of: dict[_Reference, list[int]] = {}  # groups in one frame are converted together, and so in the same way
    for group in groups:
        reference, group_labels, group_points = _points(group)
        rows_of.setdefault(reference, []).extend(range(len(labels), len(labels) + len(group_labels)))
        labels += group_labels
        points.append(group_points)
    check_frame_count(len(rows_of))
    distance_m, x, y, depth_m = np.concatenate(points, axis=1)
    check_present(x, y, labels, "x_coordinate or y_coordinate")

    latitude, longitude = np.empty((2, len(labels)))
    notes = []
    for reference, rows in rows_of.items():
        if rows:
            positions = _positions(x[rows], y[rows], reference, [labels[row] for row in rows])
            latitude[rows] = positions.latitude
            longitude[rows] = positions.longitude
            notes += positions.notes
    return Points(distance_m, latitude, longitude, depth_m, labels, notes)


def _positions(x: np.ndarray, y: np.ndarray, reference: _Reference, labels: list[str]) -> Positions:
    frame = declared_frame(reference.frame)
    if reference.on_plane:
        if not is_projected(frame):
            raise CablescaleError(
                f"reference_frame {reference.frame!r} must give the zone and hemisphere, as in 'WGS 84 / UTM zone 11N'."
            )
        return from_plane(x, y, frame, reference.unit_m)
    check_ranges(y, x, labels)
    if not frame.systems:
        return Positions(y, x, ["The route's reference_frame names no datum, and was read as WGS 84."])
    return from_degrees(y, x, frame)


def _channel_groups(node: object) -> Iterator[dict[str, Any]]:
    if isinstance(node, list):
        for member in node:
            yield from _channel_groups(member)
    elif isinstance(node, dict):
        if node.get("channels") and isinstance(node["channels"], list | dict):
            yield node
        else:
            yield from _channel_groups(list(node.values()))


def _points(group: dict[str, Any]) -> tuple[_Reference, list[str], np.ndarray]:
    """The array holds the distance, x, y and depth of each channel that has coordinates."""
    arrays = _arrays(group["channels"])
    name = f"channel group {group.get('channel_group_id', '')}".strip()
    count = len(arrays["distance_along_fiber"])
    for key in ("distance_along_fiber", "x_coordinate", "y_coordinate"):
        if all(value is None for value in arrays[key]):
            raise CablescaleError(f"{name} has no {key}. Add it to its channels.")
    for key, array in arrays.items():
        if len(array) not in (0, count):
            raise CablescaleError(
                f"{name} has {count} distances but {len(array)} {_ARRAY_NAMES[key]}. Make them agree."
            )
    labels = [f"entry {number + 1} of {name}" for number in range(count)]
    values = {key: json_numbers(array or [None] * count, labels, key) for key, array in arrays.items()}

    def unit_m(key: str) -> float:
        unit = group.get(f"{key}_unit") or "m"
        factor = stated_unit(unit)
        if factor is None and np.isfinite(values[key]).any():
            raise CablescaleError(f"{name} has {key}_unit {unit!r}. Use meter, kilometer or foot.")
        return factor or 1.0

    def metres(key: str) -> np.ndarray:
        return values[key] * unit_m(key)

    x = values["x_coordinate"]
    y = values["y_coordinate"]
    frame = str(group.get("reference_frame") or "")
    system = str(group.get("coordinate_system", "geographic")).strip()
    if system.lower() == "geographic":
        reference = _Reference(False, frame, None)
    elif system.lower() == "utm":
        reference = _Reference(True, frame, unit_m("x_coordinate") if group.get("x_coordinate_unit") else None)
        y = metres("y_coordinate") / unit_m("x_coordinate")
    else:
        raise CablescaleError(f"{name} has coordinate_system {system!r}. Only geographic and UTM can go on a chart.")

    surface = metres("elevation_above_sea_level")
    buried = metres("depth_below_surface")
    depth_m = np.where(np.isnan(surface), buried, np.nan_to_num(buried) - surface)
    located = np.flatnonzero(~(np.isnan(x) & np.isnan(y)))
    points = np.array([metres("distance_along_fiber"), x, y, depth_m])
    return reference, [labels[index] for index in located], points[:, located]


def _channel_count(group: dict[str, Any]) -> int:
    channels = group["channels"]
    return len(channels if isinstance(channels, list) else _arrays(channels)["distance_along_fiber"])


def _arrays(channels: list | dict) -> dict[str, list]:
    if isinstance(channels, dict):
        found = {key: channels.get(plural) for key, plural in _ARRAY_NAMES.items()}
        return {key: array if isinstance(array, list) else [] for key, array in found.items()}
    return {key: [entry.get(key) for entry in channels if isinstance(entry, dict)] for key in _ARRAY_NAMES}
