"""Lengths and angles on the WGS 84 ellipsoid."""

import numpy as np

_EQUATORIAL_RADIUS_M = 6378137.0  # a
_ECCENTRICITY_SQUARED = 0.00669437999014  # e^2


def leg_lengths(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """(n,) degrees -> (n - 1,) metres over the ellipsoid between consecutive points.

    Each chord is lengthened to the circular arc that turns by a, the angle between the normals at its ends:

        arc = chord (a / 2) / sin(a / 2)
    """
    normals = unit_vectors(latitude, longitude)
    chords_m = np.linalg.norm(np.diff(to_space(latitude, longitude), axis=0), axis=1)
    return chords_m / np.sinc(angle_between(normals[:, :-1], normals[:, 1:]) / (2 * np.pi))


def to_space(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """(n,) degrees -> (n, 3) Earth-centred, Earth-fixed (ECEF) metres, on the surface.

    (N cos(lat) cos(lon), N cos(lat) sin(lon), N (1 - e^2) sin(lat)),        N = a / sqrt(1 - e^2 sin^2(lat))
    """
    north = np.radians(latitude)
    east = np.radians(longitude)
    radius_m = _EQUATORIAL_RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(north) ** 2)
    from_axis_m = radius_m * np.cos(north)
    from_equator_m = radius_m * (1 - _ECCENTRICITY_SQUARED) * np.sin(north)
    return np.stack([from_axis_m * np.cos(east), from_axis_m * np.sin(east), from_equator_m], axis=-1)


def to_degrees(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, 3) ECEF metres -> (n,) latitudes and (n,) longitudes: the inverse of `to_space`, exact on the surface.

    tan(lat) = z / ((1 - e^2) sqrt(x^2 + y^2)),        tan(lon) = y / x
    """
    x, y, z = points.T
    north = np.arctan2(z, np.hypot(x, y) * (1 - _ECCENTRICITY_SQUARED))
    east = np.arctan2(y, x)
    return np.degrees(north), np.degrees(east)


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """(n,) degrees -> (3, n) normals of the ellipsoid (n-vectors)."""
    north = np.radians(latitude)
    east = np.radians(longitude)
    return np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(3, n) unit vectors -> (n,) radians: 2 atan(|u - v| / |u + v|), which stays exact near 0 and pi."""
    return 2 * np.arctan2(np.linalg.norm(first - second, axis=0), np.linalg.norm(first + second, axis=0))
