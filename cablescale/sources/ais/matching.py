"""The vessel that best explains an event. That is proximity, not proof.

Each track is tried with the source at several distances astern of its antenna: a propeller, or gear on the seabed.
Its misfit is the distance from where the event puts the source, in units of what can be put down to error. The track
with the least misfit wins, if that is under 1.
"""

from typing import Any, NamedTuple

import numpy as np

from cablescale.sources.ais.fibre import Fibre, dot, interpolate, length
from cablescale.sources.ais.tracks import Tracks

KINDS_FROM_VESSELS = ("passing", "moving", "vibration", "sustained")
HOLD_S = 30.0  # a vessel is taken to stay at its first and last report for this long
PLACE_ERROR_M = 200.0  # of the route, the AIS position, the two clocks and the fit together
RANGE_ERROR = 0.2  # and this share of the range
SPEED_ERROR_MPS = 2.0
SPEED_ERROR = 0.5  # and this share of the speed
LOAD_REACH_M = 300.0  # an anchored vessel swings about this far from its anchor
UNRANGED_REACH_M = 600.0  # of a source with no range, to which the width of its footprint is added,
LONGEST_UNRANGED_REACH_M = 5000.0  # up to this
PEAK_ERROR_S = 120.0  # such a source is loudest within this time of its closest approach
HULL_M = 300.0  # from antenna to propeller, at most
GEAR_M = 800.0  # from antenna to dragged gear, at most,
GEAR_DEPTHS = 3.0  # or this many times the depth
SLOWEST_WATER_WAVE_MPS = 1200.0  # a slower wave came along the seabed, from something on it
UNDER_WAY_MPS = 0.5
TIE_BREAK = 0.3  # of misfit, against a far-fetched explanation: gear far astern, or a vessel that lay still
_ASTERN_STEPS = 17
_MOST_WINDOWS = 40
_SPEED_SPAN_S = 30.0


class Fixes(NamedTuple):
    """Where an event's wavefronts put its source."""

    time_s: np.ndarray
    along_m: np.ndarray
    range_m: np.ndarray  # slant


class Match(NamedTuple):
    mmsi: int
    distance_m: float  # the least during the event, over the ground, from the antenna to the event's `peak_m`


class Course:
    """One track as a function of time. Times are seconds since 1970, and places are ECEF metres."""

    def __init__(self, points: np.ndarray) -> None:
        self.time_s = points["time_s"]
        self._places = points["place"]
        self._sailed_m = np.append(0, np.cumsum(length(np.diff(self._places, axis=0))))

    def covers(self, time_s: np.ndarray) -> np.ndarray:
        return (time_s >= self.time_s[0] - HOLD_S) & (time_s <= self.time_s[-1] + HOLD_S)

    def at(self, time_s: np.ndarray) -> np.ndarray:
        """(n_times,) -> (n_times, 3): the antenna."""
        return interpolate(time_s, self.time_s, self._places)

    def astern(self, time_s: np.ndarray, astern_m: np.ndarray) -> np.ndarray:
        """(n_astern, n_times, 3): what is towed follows in the wake."""
        sailed_m = np.interp(time_s, self.time_s, self._sailed_m)
        return interpolate(sailed_m - astern_m[:, None], self._sailed_m, self._places)

    def speed_mps(self, time_s: float) -> float:
        """Over the ground, in the minute around this time. NaN from a lone report."""
        if len(self.time_s) < 2:
            return np.nan
        middle_s = np.clip(time_s, self.time_s[0], self.time_s[-1])
        ends_s = np.clip(middle_s + np.array([-_SPEED_SPAN_S, _SPEED_SPAN_S]), self.time_s[0], self.time_s[-1])
        return float(np.ptp(np.interp(ends_s, self.time_s, self._sailed_m)) / np.ptp(ends_s))

    def least_distance_m(self, place: np.ndarray, start_s: float, end_s: float) -> float:
        """Over the ground, from a place (3,) to the track between two times."""
        between = self.time_s[(self.time_s > start_s) & (self.time_s < end_s)]
        corners = self.at(np.concatenate([[start_s], between, [end_s]])) - place
        upward = place / length(place)
        corners -= dot(corners, upward)[:, None] * upward  # a long leg is a chord, and runs below the surface
        legs = np.diff(corners, axis=0)
        share = np.clip(-dot(corners[:-1], legs) / np.maximum(dot(legs, legs), 1e-9), 0, 1)
        return float(length(corners[:-1] + share[:, None] * legs).min())


class Matcher:
    def __init__(self, tracks: Tracks, fibre: Fibre) -> None:
        self._tracks = tracks
        self._fibre = fibre
        places = tracks.points["place"]
        # The bounding box of each track, (n_tracks, 3).
        self._low = np.minimum.reduceat(places, tracks.bounds[:-1])
        self._high = np.maximum.reduceat(places, tracks.bounds[:-1])

    def match(self, event: Any, fixes: Fixes | None) -> Match | None:
        """`event` is a row of the catalog, with its times also as `start_s`, `peak_s` and `end_s`."""
        source = _source_of(event, fixes, self._fibre)
        place = self._fibre.at(np.array(event.peak_m))
        tracks = self._tracks
        found = np.flatnonzero(
            (tracks.start_s - HOLD_S <= source.time_s.max()) & (tracks.end_s + HOLD_S >= source.time_s.min())
        )
        nearest_of_box = np.clip(place, self._low[found], self._high[found])
        found = found[length(nearest_of_box - place) <= source.reach_m]
        explanations = []
        for track in found.tolist():
            cost = source.cost(Course(tracks[track]))
            if np.isfinite(cost):
                explanations.append((cost, int(tracks[track]["mmsi"][0]), track))
        if not explanations:
            return None
        _, mmsi, track = min(explanations)
        return Match(mmsi, Course(tracks[track]).least_distance_m(place, event.start_s, event.end_s))


def _source_of(event: Any, fixes: Fixes | None, fibre: Fibre) -> "_RangedSource | _UnrangedSource":
    if event.kind == "passing" and np.isfinite(event.range_m):
        return _RangedSource(event, fixes, fibre)
    return _UnrangedSource(event, fibre)


def _astern_m(event: Any, fibre: Fibre) -> np.ndarray:
    """(n_astern,) the distances from the antenna at which the source is tried."""
    if event.wave_speed_mps >= SLOWEST_WATER_WAVE_MPS:
        return np.linspace(0, HULL_M, _ASTERN_STEPS)
    return np.linspace(0, np.fmax(GEAR_M, GEAR_DEPTHS * fibre.depth_at(event.peak_m)), _ASTERN_STEPS)


def _least_cost(misfit: np.ndarray, astern_m: np.ndarray) -> float:
    """`misfit` is (n_astern,). Infinite if the vessel explains the event at no distance astern."""
    cost = misfit + TIE_BREAK * astern_m / astern_m[-1]
    return float(np.where(misfit <= 1, cost, np.inf).min())


class _RangedSource:
    """A source with a place and a range, at its closest approach and perhaps over time."""

    def __init__(self, event: Any, fixes: Fixes | None, fibre: Fibre) -> None:
        rows = np.array([[event.peak_s, event.peak_m, event.range_m]])
        if fixes is not None:
            every = len(fixes.time_s) // _MOST_WINDOWS + 1
            rows = np.vstack([rows, np.column_stack(fixes)[::every]])
        self.time_s, along_m, self._range_m = rows[np.isfinite(rows).all(axis=1)].T
        self._places = fibre.at(along_m)
        self._directions = fibre.direction_at(along_m)
        self._error_m = PLACE_ERROR_M + RANGE_ERROR * self._range_m
        self._speed_mps = event.ground_speed_mps
        self._astern_m = _astern_m(event, fibre)
        self.reach_m = (length(self._places - self._places[0]) + self._range_m + 2 * self._error_m).max()

        # A ship is at the surface and its gear on the bottom. An unknown depth is anything up to the least range.
        depth_m = fibre.depth_at(along_m)
        is_at_surface = event.wave_speed_mps >= SLOWEST_WATER_WAVE_MPS
        is_on_bottom = event.wave_speed_mps < SLOWEST_WATER_WAVE_MPS
        self._least_height_m = np.nan_to_num(depth_m) if is_at_surface else 0.0
        self._most_height_m = 0.0 if is_on_bottom else np.where(np.isnan(depth_m), event.range_m, depth_m)

    def cost(self, course: Course) -> float:
        """The least over the distances astern; infinite if the vessel cannot be the source.

        At each time, the vessel's source lies `along` the fibre from the fitted place, and `across` it. Its slant range
        r' = sqrt(across^2 + height^2) is taken as near to the fitted range r as its height allows. With v the speeds:

            place misfit = median over times of  sqrt(along^2 + (r - r')^2) / (PLACE_ERROR_M + RANGE_ERROR r)
            speed misfit = (v' - v) / (SPEED_ERROR_MPS + SPEED_ERROR v)
            misfit       = sqrt(place misfit^2 + speed misfit^2)
        """
        known = course.covers(self.time_s)
        if not (known[0] or known.mean() >= 0.5):
            return np.inf
        offsets = course.astern(self.time_s, self._astern_m) - self._places
        along_m = dot(offsets, self._directions)
        across_m = np.sqrt(np.maximum(dot(offsets, offsets) - along_m**2, 0))
        nearest_m = np.hypot(across_m, self._least_height_m)
        furthest_m = np.hypot(across_m, self._most_height_m)
        range_misfit_m = self._range_m - np.clip(self._range_m, nearest_m, furthest_m)
        misfit = np.median((np.hypot(along_m, range_misfit_m) / self._error_m)[:, known], axis=1)
        speed_error_mps = SPEED_ERROR_MPS + SPEED_ERROR * self._speed_mps
        speed_misfit = (course.speed_mps(self.time_s[0]) - self._speed_mps) / speed_error_mps
        return _least_cost(np.hypot(misfit, np.nan_to_num(speed_misfit)), self._astern_m)


class _UnrangedSource:
    """A load, whose cause is on the fibre at its start or peak, or a source that is near its footprint."""

    def __init__(self, event: Any, fibre: Fibre) -> None:
        self._place = fibre.at(np.array(event.peak_m))
        self._astern_m = _astern_m(event, fibre)
        self._is_load = event.kind == "sustained"
        if self._is_load:
            self.time_s = np.array([event.start_s, event.peak_s])
            self._lateness = np.array([0, 1])
            self._error_m = LOAD_REACH_M
        else:
            around_s = event.peak_s + np.linspace(-PEAK_ERROR_S, PEAK_ERROR_S, 25)
            self.time_s = np.unique(np.clip(around_s, event.start_s, event.end_s))
            travelled_m = np.nan_to_num(abs(event.speed_mps)) * (event.end_s - event.start_s)
            width_m = max(event.end_m - event.start_m - travelled_m, 0)
            self._error_m = min(UNRANGED_REACH_M + width_m, LONGEST_UNRANGED_REACH_M)
            self._lateness = np.abs(self.time_s - event.peak_s) / PEAK_ERROR_S
        self.reach_m = self._error_m

    def cost(self, course: Course) -> float:
        """The least over the distances astern; infinite if the vessel cannot be the source.

            misfit = least over times of  distance from `peak_m` / reach + TIE_BREAK lateness

        Lateness runs from 0, at the likeliest time, to 1.
        """
        known = course.covers(self.time_s)
        if not known.any():
            return np.inf
        distance_m = length(course.astern(self.time_s[known], self._astern_m) - self._place)
        misfit = (distance_m / self._error_m + TIE_BREAK * self._lateness[known]).min(axis=1)
        lay_still = not self._is_load and course.speed_mps(self.time_s.mean()) < UNDER_WAY_MPS
        return _least_cost(misfit, self._astern_m) + (TIE_BREAK if lay_still else 0)
