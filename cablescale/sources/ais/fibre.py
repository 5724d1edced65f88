"""The scanned fibre as points in space, and how far things are from it.

Positions are Earth-centred, in metres, on the surface of WGS 84. So the antimeridian and the poles are no special case.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from cablescale.sources.routes.geodesy import to_space
from cablescale.sources.routes.route import Route

STEP_M = 20.0  # between the points of the fibre: about the error of an AIS position
_COARSE_STEPS = 25
_FINE_WITHIN_M = 2000.0  # beyond this, every 25th point gives the distance to 1%
_SQUARE_DEGREES = 0.05
_SQUARE_COLUMNS = round(360 / _SQUARE_DEGREES) + 1
_SQUARE_ROWS = round(180 / _SQUARE_DEGREES) + 1
_SQUARE_RADIUS_M = 4000.0  # from the centre of a square to its corner, at most
_FURTHEST_KM = 250  # fits a byte


def length(vectors: np.ndarray) -> np.ndarray:
    """(..., 3) -> (...)."""
    return np.sqrt(dot(vectors, vectors))


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Along the last axis: (..., 3) -> (...)."""
    return np.einsum("...i,...i->...", first, second)


def interpolate(wanted: np.ndarray, known: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`numpy.interp` for points: along straight lines between them, and held at their ends.

    `known` is (n,) and may repeat, `points` is (n, 3), and `wanted` (...) gives (..., 3).
    """
    after = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    before = np.maximum(after - 1, 0)
    step = known[after] - known[before]
    share = np.clip((wanted - known[before]) / np.where(step > 0, step, 1), 0, 1)
    return points[before] + share[..., None] * (points[after] - points[before])


def squares_of(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """(n,) degrees -> (n,) indices of the squares of a grid over the globe."""
    rows = ((latitude + 90) / _SQUARE_DEGREES).astype(np.int32)
    return rows * _SQUARE_COLUMNS + ((longitude + 180) / _SQUARE_DEGREES).astype(np.int32)


def square_centres(squares: np.ndarray) -> np.ndarray:
    """(n,) indices of `squares_of` -> (n, 3) metres."""
    rows, columns = np.divmod(squares, _SQUARE_COLUMNS)
    return to_space((rows + 0.5) * _SQUARE_DEGREES - 90, (columns + 0.5) * _SQUARE_DEGREES - 180)


class Fibre:
    """The stretch of a route from `start_m` to `end_m`, which must lie on it."""

    def __init__(self, route: Route, start_m: float, end_m: float) -> None:
        self.along_m = np.linspace(start_m, end_m, math.ceil((end_m - start_m) / STEP_M) + 1)
        latitude, longitude, self._depth_m = route.locate(self.along_m)
        self.points = to_space(latitude, longitude)
        self.tree = KDTree(self.points)
        self._coarse_tree = KDTree(np.vstack([self.points[::_COARSE_STEPS], self.points[-1:]]))
        self._square_km = np.zeros(
            _SQUARE_ROWS * _SQUARE_COLUMNS, np.uint8
        )  # 1 + the distance; 0 until it is asked for

    def holds(self, along_m: np.ndarray) -> np.ndarray:
        return (along_m >= self.along_m[0] - STEP_M) & (along_m <= self.along_m[-1] + STEP_M)

    def at(self, along_m: np.ndarray) -> np.ndarray:
        """(...) metres along the fibre -> (..., 3)."""
        return interpolate(along_m, self.along_m, self.points)

    def direction_at(self, along_m: np.ndarray) -> np.ndarray:
        """Unit vectors toward larger distance; zero in a coil."""
        chord = self.at(along_m + STEP_M) - self.at(along_m - STEP_M)
        return chord / np.maximum(length(chord), 1e-3)[..., None]

    def depth_at(self, along_m: np.ndarray) -> np.ndarray:
        """NaN where the route gives none."""
        return np.maximum(np.interp(along_m, self.along_m, self._depth_m), 0)

    def distance_m(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) -> (n,) from the fibre, over the ground, to within half of `STEP_M` or 1%."""
        distance_m = self._coarse_tree.query(points)[0]
        near = distance_m < _FINE_WITHIN_M
        distance_m[near] = self.tree.query(points[near])[0]
        return distance_m

    def square_distance_m(self, squares: np.ndarray) -> np.ndarray:
        """No point of each square is nearer than this. It is a look-up, cheap enough for every row of a file."""
        new = np.unique(squares[self._square_km[squares] == 0])
        centre_m = self._coarse_tree.query(square_centres(new), distance_upper_bound=_FURTHEST_KM * 1000)[0]
        self._square_km[new] = 1 + np.floor(np.clip((centre_m - _SQUARE_RADIUS_M) / 1000, 0, _FURTHEST_KM))
        return (self._square_km[squares] - 1) * 1000.0
