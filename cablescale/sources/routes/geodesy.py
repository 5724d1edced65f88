"""Lengths and angles on the WGS 84 ellipsoid."""

import numpy as np

_EQUATORIAL_RADIUS_M = 6378137.0
_ECCENTRICITY_SQUARED = 0.00669437999014


def leg_lengths(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Metres over the WGS 84 ellipsoid between consecutive points: the chord, lengthened to its arc."""
    normals = unit_vectors(latitude, longitude)
    points = normals * _EQUATORIAL_RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * normals[2] ** 2)
    points[2] *= 1 - _ECCENTRICITY_SQUARED
    return np.linalg.norm(np.diff(points), axis=0) / np.sinc(
        angle_between(normals[:, :-1], normals[:, 1:]) / (2 * np.pi)
    )


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    north, east = np.radians(latitude), np.radians(longitude)
    return np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return 2 * np.arctan2(np.linalg.norm(first - second, axis=0), np.linalg.norm(first + second, axis=0))
