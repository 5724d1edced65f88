"""A straight course at a steady speed through the places that single windows gave, and its closest approach."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cablescale.sources.wavefronts.aperture import Aperture
from cablescale.sources.wavefronts.cauchy import fit_cauchy

_LEAST_ERROR_M = 3.0
_RELATIVE_ERROR = 0.02  # of the range
_FEWEST_FIXES = 4  # a course has five unknowns, and a fix gives two numbers
_SHORTEST_S = 8.0
_NEAR_M = 300.0  # with twice the least range, the reach within which a vessel is taken to hold its course
_MOST_MISFIT = 3.0  # errors, for the median fix
_FASTEST_MPS = 40.0
_COURSE_SCALE = np.array([30.0, 30.0, 1.0, 1.0, 30.0])  # metres, and metres a second
_TIMES = 40  # tried for the closest approach, in each of two rounds


class Fix(NamedTuple):
    """Where one window puts the source: the nearest place on the fibre, and the slant range from there."""

    time_s: float  # when the waves left the source
    position: np.ndarray  # (x, y, z), or any that the aperture cannot tell from it
    along_m: float
    range_m: float
    error_m: float
    wave_speed_mps: float
    coherence: float


class Approach(NamedTuple):
    """The closest point of approach (CPA) of a source to the fibre."""

    time_s: float
    along_m: float
    range_m: float
    ground_speed_mps: float = np.nan
    along_speed_mps: float = np.nan
    course: Sequence[float] = ()  # x, y, their speeds, and the height, at `time_s`

    def place_at(self, time_s: float, aperture: Aperture) -> tuple[float, float]:
        """The distance along the fibre and the range. With no course, the source is taken to stay."""
        if not self.course:
            return self.along_m, self.range_m
        return aperture.nearest(_positions(np.array(self.course), np.array([time_s - self.time_s]))[0])


class Passage(NamedTuple):
    approach: Approach
    wave_speed_mps: float
    coherence: float
    fixes: list[Fix]


def closest_approach(fixes: Sequence[Fix], aperture: Aperture, span_s: tuple[float, float]) -> Approach:
    """Within the span, or between fixes. Without a course that fits, it is a typical one of the nearest fixes."""
    by_range = sorted(fixes, key=lambda fix: fix.range_m + fix.error_m)
    reach_m = 2 * by_range[min(1, len(fixes) - 1)].range_m + _NEAR_M
    near = by_range[: max(_FEWEST_FIXES + 2, sum(fix.range_m < reach_m for fix in fixes))]
    times_s = np.array([fix.time_s for fix in near])
    nearest = by_range[1] if len(fixes) >= _FEWEST_FIXES else by_range[0]  # the very nearest may be an outlier
    plain = Approach(nearest.time_s, nearest.along_m, nearest.range_m)
    if len(near) < _FEWEST_FIXES or np.ptp(times_s) < _SHORTEST_S:
        return plain
    course = _fit_course(near, aperture, nearest)
    if course is None:
        return plain
    beyond_s = np.ptp(times_s) / 3  # the last windows of a drag are often spoilt by its snag
    first_s = np.clip(span_s[0], times_s.min() - beyond_s, times_s.min())
    last_s = np.clip(span_s[1], times_s.max(), times_s.max() + beyond_s)
    for _ in range(2):
        grid_s = np.linspace(first_s, last_s, _TIMES)
        places = [aperture.nearest(position) for position in _positions(course, grid_s - nearest.time_s)]
        best = int(np.argmin([range_m for _, range_m in places]))
        first_s = grid_s[max(best - 1, 0)]
        last_s = grid_s[min(best + 1, len(grid_s) - 1)]
    along_m, range_m = places[best]
    course[:2] += course[2:4] * (grid_s[best] - nearest.time_s)
    along_mps = course[2:4] @ _tangent(aperture, along_m)[:2]
    return Approach(grid_s[best], along_m, range_m, np.hypot(*course[2:4]), along_mps, course.tolist())


def _positions(course: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """(n_times, 3) metres: p(t) = (x + speed_x t, y + speed_y t, height), with t from the time of the course."""
    x, y, speed_x, speed_y, height = course
    return np.column_stack([x + speed_x * time_s, y + speed_y * time_s, np.full(len(time_s), height)])


def _point_at(aperture: Aperture, along_m: np.ndarray) -> np.ndarray:
    """(...) metres along the fibre -> (..., 3) in space."""
    return np.stack([np.interp(along_m, aperture.distance_m, axis) for axis in aperture.points.T], axis=-1)


def _tangent(aperture: Aperture, along_m: float) -> np.ndarray:
    """(3,) a unit vector toward larger distance; zero in a coil."""
    behind, ahead = _point_at(aperture, along_m + np.array([-2, 2]) * aperture.spacing_m)
    return (ahead - behind) / (np.linalg.norm(ahead - behind) or 1)


def _fit_course(fixes: Sequence[Fix], aperture: Aperture, nearest: Fix) -> np.ndarray | None:
    """(x, y, speed x, speed y, height) at the time of the nearest fix, or None if no plausible course fits.

    A fix q at time t is compared with the course p by its ranges from three points m of the cable, which is all that
    it knows. The fit minimises a Cauchy loss, which discounts outliers:

        sum over fixes and their three m of  log(1 + e^2),        e = (|p(t) - m| - |q - m|) / error
    """
    time_s = np.array([fix.time_s - nearest.time_s for fix in fixes])
    along_m = np.array([fix.along_m for fix in fixes])
    range_m = np.array([fix.range_m for fix in fixes])
    positions = np.array([fix.position for fix in fixes])
    error_m = np.hypot([fix.error_m for fix in fixes], _LEAST_ERROR_M + _RELATIVE_ERROR * range_m)
    marks = _point_at(aperture, along_m + np.outer([-1, 0, 1], range_m + _NEAR_M))
    measured_m = np.linalg.norm(positions - marks, axis=-1)

    def misfits(course: np.ndarray) -> np.ndarray:
        return ((np.linalg.norm(_positions(course, time_s) - marks, axis=-1) - measured_m) / error_m).ravel()

    def jacobian(course: np.ndarray) -> np.ndarray:
        offsets = _positions(course, time_s) - marks
        by_position = offsets / ((np.linalg.norm(offsets, axis=-1) + 1e-9) * error_m)[..., None]
        by_place = by_position[..., :2]
        by_height = by_position[..., 2:]
        return np.concatenate([by_place, by_place * time_s[:, None], by_height], axis=-1).reshape(-1, 5)

    starts = _starts(aperture, time_s, along_m, range_m, nearest)
    best = min((fit_cauchy(misfits, jacobian, start, _COURSE_SCALE) for start in starts), key=lambda fit: fit.loss)
    worst_of_each = np.abs(best.misfits).reshape(3, -1).max(axis=0)
    if np.median(worst_of_each) > _MOST_MISFIT or np.hypot(*best.parameters[2:4]) > _FASTEST_MPS:
        return None
    return best.parameters


def _starts(
    aperture: Aperture, time_s: np.ndarray, along_m: np.ndarray, range_m: np.ndarray, nearest: Fix
) -> list[np.ndarray]:
    """Courses that cross at the nearest fix, and that pass beside the cable; to both sides if those differ."""
    other = time_s != 0
    along_mps = np.median((along_m - nearest.along_m)[other] / time_s[other])
    across_mps = np.median(np.sqrt((range_m**2 - nearest.range_m**2).clip(0))[other] / np.abs(time_s[other]))
    closing_mps = np.median((range_m - nearest.range_m)[other] / time_s[other])
    x, y, z = _point_at(aperture, np.array(nearest.along_m))
    ahead = _tangent(aperture, nearest.along_m)[:2]
    starts = []
    sides = (1,) if aperture.is_straight else (1, -1)
    for side in sides:
        outward = side * np.array([-ahead[1], ahead[0]])
        for share, outward_mps in ((0.0, across_mps), (0.9, closing_mps)):
            place = np.array([x, y]) + share * nearest.range_m * outward
            height = z + nearest.range_m * np.sqrt(1 - share**2)
            starts.append(np.array([*place, *(along_mps * ahead + outward_mps * outward), height]))
    return starts
