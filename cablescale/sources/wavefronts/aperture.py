"""The channels that a fit uses, as points in space.

The x axis is the chord from the first channel to the last, y is level and to its left, and z is upward. A source is
(x, radius, angle) about that axis, since a straight cable tells the first two and nothing of the third.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cablescale.core.spacing import channel_spacing_m, channels_per_gauge
from cablescale.sources.routes.geodesy import to_space

if TYPE_CHECKING:
    from cablescale.sources.routes.route import Route

STRAIGHT_WITHIN_M = 2.0  # far under what a survey knows
_MOST_SLACK = 0.1  # a route that is shorter or longer than the fibre by more is no straight lay


@dataclass(frozen=True, eq=False)
class Aperture:
    distance_m: np.ndarray  # (n_channels,) along the fibre, ascending
    points: np.ndarray  # (n_channels, 3) in metres
    gauge_m: float

    @classmethod
    def straight(cls, distance_m: np.ndarray, gauge_m: float) -> "Aperture":
        points = np.zeros((len(distance_m), 3))
        points[:, 0] = distance_m - distance_m[0]
        return cls(distance_m, points, gauge_m)

    @classmethod
    def along(cls, route: "Route | None", distance_m: np.ndarray, gauge_m: float) -> tuple["Aperture", float]:
        """The aperture, and the metres over the ground for each of its own.

        A straight route gives the same aperture as none, so that adding one to a run repeats no fit.
        """
        straight = cls.straight(distance_m, gauge_m)
        if route is None:
            return straight, 1.0
        latitude, longitude, depth_m = route.locate(distance_m)
        if np.isnan(latitude).any():
            return straight, 1.0
        points = _on_chord(_east_north_up(latitude, longitude, depth_m))
        scale = points[-1, 0] / straight.points[-1, 0]
        if abs(scale - 1) < _MOST_SLACK and np.abs(points - scale * straight.points).max() < STRAIGHT_WITHIN_M:
            return straight, float(scale)
        return cls(distance_m, points.round(2), gauge_m), 1.0

    @cached_property
    def is_straight(self) -> bool:
        return not self.points[:, 1:].any()

    @cached_property
    def spacing_m(self) -> float:
        return channel_spacing_m(self.distance_m, self.gauge_m)

    @property
    def length_m(self) -> float:
        return float(self.distance_m[-1] - self.distance_m[0])

    @property
    def gauge_channels(self) -> int:
        """Channels this far apart share no gauge, and so no noise."""
        return channels_per_gauge(self.gauge_m, self.spacing_m)

    def ranges(self, positions: np.ndarray) -> np.ndarray:
        """The distance from each position to each channel, in metres and over 0: (..., 3) -> (..., n_channels)."""
        offsets = positions[..., None, :] - self.points
        return np.sqrt(np.einsum("...i,...i", offsets, offsets) + 1e-6)

    def nearest(self, position: np.ndarray) -> tuple[float, float]:
        """The distance along the fibre of its nearest point, which may lie between channels, and the range from it."""
        legs, squared_lengths = self._legs
        to_source = position - self.points[:-1]
        share = (np.einsum("ij,ij->i", to_source, legs) / squared_lengths).clip(0, 1)
        across = to_source - share[:, None] * legs
        squared_ranges = np.einsum("ij,ij->i", across, across)
        leg = int(squared_ranges.argmin())
        along_m = np.interp(share[leg], [0, 1], self.distance_m[leg : leg + 2])
        return float(along_m), math.sqrt(squared_ranges[leg])

    @cached_property
    def _legs(self) -> tuple[np.ndarray, np.ndarray]:
        """The vector from each channel to the next, and its squared length, which is over 0 even in a coil."""
        legs = np.diff(self.points, axis=0)
        return legs, (legs**2).sum(axis=1) + 1e-9


def cartesian(place: np.ndarray) -> np.ndarray:
    """(x, radius, angle) -> (x, y, z)."""
    x, radius, angle = place
    return np.array([x, radius * np.cos(angle), radius * np.sin(angle)])


def cylindrical(position: np.ndarray) -> np.ndarray:
    """(x, y, z) -> (x, radius, angle)."""
    x, y, z = position
    return np.array([x, np.hypot(y, z), np.arctan2(z, y)])


def _east_north_up(latitude: np.ndarray, longitude: np.ndarray, depth_m: np.ndarray) -> np.ndarray:
    """(n,) degrees and metres -> (n, 3) metres.

    They lie on the plane that touches the ellipsoid at the middle channel, which is true to centimetres over 10 km.
    """
    middle = len(latitude) // 2
    from_axis, east, from_equator = to_space(latitude, longitude - longitude[middle]).T
    tilt = np.radians(latitude[middle])
    north = from_equator * np.cos(tilt) - from_axis * np.sin(tilt)
    up = np.zeros(len(latitude)) if np.isnan(depth_m).any() else -depth_m
    return np.column_stack([east, north, up])


def _on_chord(points: np.ndarray) -> np.ndarray:
    """(n, 3) east, north and up -> (n, 3) x, y and z, with the first point at the origin."""
    points = points - points[0]
    heading = np.arctan2(points[-1, 1], points[-1, 0])
    slope = np.arctan2(points[-1, 2], np.hypot(points[-1, 0], points[-1, 1]))
    ahead = np.array([np.cos(heading) * np.cos(slope), np.sin(heading) * np.cos(slope), np.sin(slope)])
    left = np.array([-np.sin(heading), np.cos(heading), 0.0])
    return points @ np.column_stack([ahead, left, np.cross(ahead, left)])
