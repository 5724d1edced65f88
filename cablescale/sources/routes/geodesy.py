"""Lengths and angles on the WGS 84 ellipsoid."""

import numpy as np

_EQUATORIAL_RADIUS_M = 6378137.0
_ECCENTRICITY_SQUARED = 0.00669437999014


def leg_lengths(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Metres over the WGS 84 ellipsoid between consecutive points: the chord, lengthened to its arc."""
    normals = unit_vectors(latitude, longitude)
    chords_m = np.linalg.norm(np.diff(to_space(latitude, longitude), axis=0), axis=1)
    return chords_m / np.sinc(angle_between(normals[:, :-1], normals[:, 1:]) / (2 * np.pi))


def to_space(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """(n,) degrees -> (n, 3) metres from the Earth's centre."""
    north = np.radians(latitude)
    east = np.radians(longitude)
    radius_m = _EQUATORIAL_RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(north) ** 2)
    from_axis_m = radius_m * np.cos(north)
    height_m = radius_m * (1 - _ECCENTRICITY_SQUARED) * np.sin(north)
    return np.stack([from_axis_m * np.cos(east), from_axis_m * np.sin(east), height_m], axis=-1)


def to_degrees(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = points.T
    return np.degrees(np.arctan2(z, np.hypot(x, y) * (1 - _ECCENTRICITY_SQUARED))), np.degrees(np.arctan2(y, x))


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    north, east = np.radians(latitude), np.radians(longitude)
    return np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return 2 * np.arctan2(np.linalg.norm(first - second, axis=0), np.linalg.norm(first + second, axis=0))
