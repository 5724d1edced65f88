"""Where each metre of fibre lies on the Earth."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cablescale.core.files.textfile import parse_json, read_text
from cablescale.errors import CablescaleError
from cablescale.sources.routes.fdsn import points_from_fdsn
from cablescale.sources.routes.frames import Frame, declared_frame
from cablescale.sources.routes.geodesy import angle_between, leg_lengths, unit_vectors
from cablescale.sources.routes.geojson import is_geojson, points_from_geojson
from cablescale.sources.routes.points import Points, along_the_fibre
from cablescale.sources.routes.tables import points_from_table

__all__ = ["Route", "leg_lengths", "read_route"]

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
        """(n,) metres along the fibre -> latitudes, longitudes and depths; NaN beyond the route's ends.

        A place at the fraction f of a leg lies on the great circle between the normals u and v of its ends, which are
        the angle a apart. Its own normal is in proportion to  u sin((1 - f) a) + v sin(f a).
        """
        wanted = np.asarray(distance_m, dtype=float)
        inside = np.clip(wanted, self.distance_m[0], self.distance_m[-1])
        inside = np.where(np.abs(inside - wanted) <= _END_TOLERANCE_M, inside, np.nan)
        leg = np.clip(np.searchsorted(self.distance_m, inside, side="right") - 1, 0, len(self.distance_m) - 2)
        fraction = (inside - self.distance_m[leg]) / np.diff(self.distance_m)[leg]

        points = unit_vectors(self.latitude, self.longitude)
        start = points[:, leg]
        end = points[:, leg + 1]
        turns = angle_between(start, end) / np.pi
        # Spherical interpolation; written with sinc, it also holds for a coil, whose two ends coincide.
        from_start = start * (1 - fraction) * np.sinc((1 - fraction) * turns)
        from_end = end * fraction * np.sinc(fraction * turns)
        x, y, z = from_start + from_end
        latitude = np.degrees(np.arctan2(z, np.hypot(x, y)))
        longitude = np.degrees(np.arctan2(y, x))
        return latitude, longitude, self._depth_at(inside)

    def _depth_at(self, distance_m: np.ndarray) -> np.ndarray:
        known = np.isfinite(self.depth_m)
        if not known.any():
            return np.full(distance_m.shape, np.nan)
        depth_m = np.interp(distance_m, self.distance_m[known], self.depth_m[known], left=np.nan, right=np.nan)
        return np.where(np.isnan(distance_m), np.nan, depth_m)


def read_route(path: str | Path) -> Route:
    """Read a CSV table, a GeoJSON line or FDSN DAS metadata."""
    text = read_text(path, guess_code_page=True)  # only numbers and the names of datums are taken from a route
    try:
        points = along_the_fibre(_points(text, str(path)))
    except CablescaleError as error:
        raise CablescaleError(f"Route {path}: {error}") from error
    return Route(points.distance_m, points.latitude, points.longitude, points.depth_m, tuple(points.notes))


def _points(text: str, name: str) -> Points:
    if not (re.match(r"\s*(\{|\[\s*[{\[])", text) or name.lower().endswith("json")):
        return points_from_table(text, _frame_beside(Path(name)))
    document = parse_json(text)
    return points_from_geojson(document) if is_geojson(document) else points_from_fdsn(document)


def _frame_beside(table: Path) -> Frame:
    """GIS programs keep a table's reference system in a .prj file of the same name."""
    path = table.with_suffix(".prj")
    if not path.is_file():
        return Frame()
    try:
        return replace(declared_frame(read_text(path, guess_code_page=True)), text=path.name)
    except CablescaleError as error:
        raise CablescaleError(f"in {path.name}, {error}") from error
