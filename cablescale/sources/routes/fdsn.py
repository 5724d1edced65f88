"""Routes from FDSN DAS metadata: a list of channel objects (v1.1) or one array for each property (v2.0)."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cablescale.errors import CablescaleError
from cablescale.sheet import stated_unit
from cablescale.sources.routes.points import build_route, json_numbers
from cablescale.sources.routes.route import Route
from cablescale.sources.routes.utm import utm_to_degrees

_ARRAY_NAMES = {
    "distance_along_fiber": "distances_along_fiber",
    "x_coordinate": "x_coordinates",
    "y_coordinate": "y_coordinates",
    "elevation_above_sea_level": "elevations_above_sea_level",
    "depth_below_surface": "depths_below_surface",
}


def route_from_fdsn(document: object) -> Route:
    """The channel groups of one fibre make one route. Channels without coordinates are left out."""
    groups = list(_channel_groups(document))
    if not groups:
        raise CablescaleError("it is neither GeoJSON nor FDSN DAS metadata with channels in a channel group.")
    fibres = sorted({f"{group.get('cable_id')}/{group.get('fiber_id')}" for group in groups})
    if len(fibres) > 1:
        raise CablescaleError(f"it describes several fibres ({', '.join(fibres)}). Keep the channel groups of one.")

    labels: list[str] = []
    points = []
    for group in groups:
        group_labels, group_points = _points(group)
        labels += group_labels
        points.append(group_points)
    distance_m, latitude, longitude, depth_m = np.concatenate(points, axis=1)
    return build_route(distance_m, latitude, longitude, depth_m, labels)


def _channel_groups(node: object) -> Iterator[dict[str, Any]]:
    if isinstance(node, list):
        for member in node:
            yield from _channel_groups(member)
    elif isinstance(node, dict):
        if node.get("channels") and isinstance(node["channels"], list | dict):
            yield node
        else:
            yield from _channel_groups(list(node.values()))


def _points(group: dict[str, Any]) -> tuple[list[str], np.ndarray]:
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

    def metres(key: str) -> np.ndarray:
        unit = group.get(f"{key}_unit") or "m"
        factor = stated_unit(unit)
        if factor is None and np.isfinite(values[key]).any():
            raise CablescaleError(f"{name} has {key}_unit {unit!r}. Use meter, kilometer or foot.")
        return values[key] * (factor or 1.0)

    system = str(group.get("coordinate_system", "geographic")).strip()
    if system.lower() == "geographic":
        latitude, longitude = values["y_coordinate"], values["x_coordinate"]
    elif system.lower() == "utm":
        frame = str(group.get("reference_frame", ""))
        latitude, longitude = utm_to_degrees(metres("x_coordinate"), metres("y_coordinate"), frame)
    else:
        raise CablescaleError(f"{name} has coordinate_system {system!r}. Only geographic and UTM can go on a chart.")

    surface, buried = metres("elevation_above_sea_level"), metres("depth_below_surface")
    depth_m = np.where(np.isnan(surface), buried, np.nan_to_num(buried) - surface)
    located = np.flatnonzero(~(np.isnan(values["x_coordinate"]) & np.isnan(values["y_coordinate"])))
    points = np.array([metres("distance_along_fiber"), latitude, longitude, depth_m])
    return [labels[index] for index in located], points[:, located]


def _arrays(channels: list | dict) -> dict[str, list]:
    if isinstance(channels, dict):
        found = {key: channels.get(plural) for key, plural in _ARRAY_NAMES.items()}
        return {key: array if isinstance(array, list) else [] for key, array in found.items()}
    return {key: [entry.get(key) for entry in channels if isinstance(entry, dict)] for key in _ARRAY_NAMES}
