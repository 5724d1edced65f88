"""Where each metre of fibre lies on the Earth."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cablescale.errors import CablescaleError
from cablescale.textfile import parse_json, read_text

_EQUATORIAL_RADIUS_M = 6378137.0  # WGS 84
_ECCENTRICITY_SQUARED = 0.00669437999014
_END_TOLERANCE_M = 0.01  # lets a route in feet or km reach the channel that it was meant to end on


@dataclass(frozen=True, eq=False)
class Route:
    """Points in order of ascending distance, in degrees (WGS 84). `depth_m` is positive down and NaN if unknown."""

    distance_m: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    depth_m: np.ndarray
    notes: tuple[str, ...] = ()  # what was assumed in reading it, and what looks wrong

    def locate(self, distance_m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Latitude, longitude and depth along the great circles between points; NaN beyond the route's ends."""
        wanted = np.asarray(distance_m, dtype=float)
        inside = np.clip(wanted, self.distance_m[0], self.distance_m[-1])
        inside = np.where(np.abs(inside - wanted) <= _END_TOLERANCE_M, inside, np.nan)
        leg = np.clip(np.searchsorted(self.distance_m, inside, side="right") - 1, 0, len(self.distance_m) - 2)
        fraction = (inside - self.distance_m[leg]) / np.diff(self.distance_m)[leg]

        points = _unit_vectors(self.latitude, self.longitude)
        start, end = points[:, leg], points[:, leg + 1]
        turns = _angle(start, end) / np.pi
        # Spherical interpolation; written with sinc, it also holds for a coil, whose two ends coincide.
        x, y, z = start * (1 - fraction) * np.sinc((1 - fraction) * turns) + end * fraction * np.sinc(fraction * turns)
        return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)), self._depth_at(inside)

    def _depth_at(self, distance_m: np.ndarray) -> np.ndarray:
        known = np.isfinite(self.depth_m)
        if not known.any():
            return np.full(distance_m.shape, np.nan)
        depth_m = np.interp(distance_m, self.distance_m[known], self.depth_m[known], left=np.nan, right=np.nan)
        return np.where(np.isnan(distance_m), np.nan, depth_m)


def read_route(path: str | Path) -> Route:
    """Read a CSV table, a GeoJSON line or FDSN DAS metadata."""
    # The readers build on this module.
    from cablescale.sources.routes.fdsn import route_from_fdsn
    from cablescale.sources.routes.geojson import is_geojson, route_from_geojson
    from cablescale.sources.routes.tables import route_from_table

    text = read_text(path, guess_code_page=True)  # only numbers are taken from a route
    try:
        if not (re.match(r"\s*(\{|\[\s*\{)", text) or str(path).lower().endswith("json")):
            return route_from_table(text)
        document = parse_json(text)
        return route_from_geojson(document) if is_geojson(document) else route_from_fdsn(document)
    except CablescaleError as error:
        raise CablescaleError(f"Route {path}: {error}") from error


def leg_lengths(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Metres over the WGS 84 ellipsoid between consecutive points: the chord, lengthened to its arc."""
    normals = _unit_vectors(latitude, longitude)
    points = normals * _EQUATORIAL_RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * normals[2] ** 2)
    points[2] *= 1 - _ECCENTRICITY_SQUARED
    return np.linalg.norm(np.diff(points), axis=0) / np.sinc(_angle(normals[:, :-1], normals[:, 1:]) / (2 * np.pi))


def _unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    north, east = np.radians(latitude), np.radians(longitude)
    return np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def _angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return 2 * np.arctan2(np.linalg.norm(first - second, axis=0), np.linalg.norm(first + second, axis=0))
