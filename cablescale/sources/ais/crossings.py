"""Where and when tracks cross the fibre."""

import itertools

import numpy as np

from cablescale.sources.ais.fibre import STEP_M, Fibre, dot, length
from cablescale.sources.ais.tracks import Tracks

CLEAR_M = 50.0  # a vessel that stays nearer than this is lying over the fibre, and its reports scatter across it
SAME_PLACE_M = 1000.0  # along the fibre. Further apart, a vessel crossed two arms of a loop
_LEGS_AT_ONCE = 500
CROSSING = np.dtype(
    [("mmsi", "i4"), ("leg", "i8"), ("time_s", "f8"), ("along_m", "f8"), ("speed_mps", "f8"), ("to_left", "?")]
)


def find_crossings(tracks: Tracks, fibre: Fibre) -> np.ndarray:
    """An array of CROSSING, in order of time. Leg k runs from point k to the next."""
    points = tracks.points
    leg_m = length(np.diff(points["place"], axis=0))
    may_cross = 0.98 * (points["distance_m"][:-1] + points["distance_m"][1:]) <= leg_m + STEP_M
    legs = np.flatnonzero(may_cross & (np.diff(points["track"]) == 0) & (leg_m > 0))
    found = [
        _intersections(points, legs[first : first + _LEGS_AT_ONCE], fibre)
        for first in range(0, len(legs), _LEGS_AT_ONCE)
    ]
    crossings = np.sort(np.concatenate([np.empty(0, CROSSING), *found]), order=["leg", "time_s"])
    return np.sort(_without_scatter(crossings, tracks), order=["time_s", "mmsi"])


def _intersections(points: np.ndarray, legs: np.ndarray, fibre: Fibre) -> np.ndarray:
    """The crossings of these legs with the steps of the fibre, as an array of CROSSING.

    Two short arcs cross if the ends of each lie on either side of the other. A point p lies to the left of the arc
    from a to b, all from the Earth's centre, if

        side(p) = (p - a) . (a x (b - a)) > 0.

    An arc from p to q then meets it at the share side(p) / (side(p) - side(q)) of its length.
    """
    start = points["place"][legs]
    end = points["place"][legs + 1]
    nearby = fibre.tree.query_ball_point((start + end) / 2, length(end - start) / 2 + 2 * STEP_M)
    pair = np.repeat(np.arange(len(legs)), [len(steps) for steps in nearby])
    step = np.fromiter(itertools.chain.from_iterable(nearby), int)
    has_next = step < len(fibre.points) - 1
    pair = pair[has_next]
    step = step[has_next]

    left_of_leg = np.cross(start, end - start)[pair]
    low_side = dot(fibre.points[step] - start[pair], left_of_leg)
    high_side = dot(fibre.points[step + 1] - start[pair], left_of_leg)
    left_of_fibre = np.cross(fibre.points[step], fibre.points[step + 1] - fibre.points[step])
    start_side = dot(start[pair] - fibre.points[step], left_of_fibre)
    end_side = dot(end[pair] - fibre.points[step], left_of_fibre)
    # A report that lies on a joint of the fibre must not slip between the two steps.
    with np.errstate(invalid="ignore", divide="ignore"):
        of_step = low_side / (low_side - high_side)
    hit = ((start_side > 0) != (end_side > 0)) & (of_step >= -0.01) & (of_step <= 1.01)

    leg = legs[pair[hit]]
    elapsed_s = points["time_s"][leg + 1] - points["time_s"][leg]
    crossings = np.empty(len(leg), CROSSING)
    crossings["mmsi"] = points["mmsi"][leg]
    crossings["leg"] = leg
    crossings["time_s"] = points["time_s"][leg] + elapsed_s * start_side[hit] / (start_side[hit] - end_side[hit])
    crossings["along_m"] = np.interp(step[hit] + of_step[hit], np.arange(len(fibre.along_m)), fibre.along_m)
    crossings["speed_mps"] = length(end - start)[pair[hit]] / elapsed_s
    crossings["to_left"] = end_side[hit] > 0
    return crossings


def _without_scatter(crossings: np.ndarray, tracks: Tracks) -> np.ndarray:
    """Of those that a vessel makes without getting clear, keep the first, and only if it ends on the other side."""
    track = tracks.points["track"]
    is_clear = tracks.points["distance_m"] > CLEAR_M
    visit = np.cumsum(is_clear | np.append(True, np.diff(track) != 0))[crossings["leg"]]
    kept = []
    for group in np.split(np.arange(len(crossings)), np.flatnonzero(np.diff(visit)) + 1):
        by_place = group[np.argsort(crossings["along_m"][group])]
        for arm in np.split(by_place, np.flatnonzero(np.diff(crossings["along_m"][by_place]) > SAME_PLACE_M) + 1):
            if len(arm) and crossings["to_left"][arm.min()] == crossings["to_left"][arm.max()]:
                kept.append(arm.min())
    crossings = crossings[np.array(kept, int)]
    ever_clear = np.logical_or.reduceat(is_clear, tracks.bounds[:-1])
    return crossings[ever_clear[track[crossings["leg"]]]]
