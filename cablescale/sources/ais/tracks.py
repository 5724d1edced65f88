"""Join position reports into tracks, never across a long silence or an impossible jump, and keep their corners."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cablescale.sources.ais.fibre import Fibre, length
from cablescale.sources.routes.geodesy import to_space

NEAR_M = 10_000.0  # from the fibre: about as far as a large ship is heard
LONGEST_SILENCE_S = 900.0  # a vessel at anchor reports every 3 minutes, and archives are thinned to as much as 10
FASTEST_MPS = 31.0  # 60 knots
POSITION_SLACK_M = 150.0  # receivers stamp the same report some seconds apart
TOLERANCE_M = 10.0  # a track departs from its reports by no more than this,
TOLERANCE_OF_DISTANCE = 0.01  # or this share of their distance from the fibre
_MOST_OPEN_TRACKS = 8  # of one MMSI: several vessels may use the same
_LEAST_TO_JUDGE = 50  # reports: a few lone ones say nothing of the files
POINT = np.dtype([("mmsi", "i4"), ("track", "i8"), ("time_s", "f8"), ("place", "f8", 3), ("distance_m", "f4")])


@dataclass(frozen=True, eq=False)
class Tracks:
    points: np.ndarray  # of POINT, in order of track and time. Tracks are numbered from 0
    jumps: int = 0  # reports that no vessel could have reached from those before
    lone_share: float = 0.0  # of the reports, with a long silence both before and after

    @property
    def are_too_sparse(self) -> bool:
        """As in a file of hourly positions. A vessel may then have crossed though no track does."""
        return self.lone_share > 0.5

    @cached_property
    def bounds(self) -> np.ndarray:
        """Track k is `points[bounds[k] : bounds[k + 1]]`."""
        return np.append(np.flatnonzero(_starts(self.points["track"])), len(self.points))

    @cached_property
    def start_s(self) -> np.ndarray:
        return self.points["time_s"][self.bounds[:-1]]

    @cached_property
    def end_s(self) -> np.ndarray:
        return self.points["time_s"][self.bounds[1:] - 1]

    def __getitem__(self, track: int) -> np.ndarray:
        return self.points[self.bounds[track] : self.bounds[track + 1]]


def build_tracks(periods: Iterable[np.ndarray], fibre: Fibre) -> Tracks:
    """`periods` are the reports of consecutive stretches of time, each in order of MMSI and time, without repeats.

    Only one period's reports are held at once.
    """
    pieces = [(np.empty(0, POINT), np.empty(0, bool))]
    last = np.empty(0, POINT)  # the end of each track of the periods before, while it may still go on
    jumps = 0
    lone = 0
    total = 0
    next_track = 0
    for reports in periods:
        points = np.empty(len(reports), POINT)
        points["mmsi"] = reports["mmsi"]
        points["time_s"] = reports["time_s"]
        points["place"] = to_space(reports["latitude"], reports["longitude"])
        points["distance_m"] = fibre.distance_m(points["place"])
        points["track"] = -1
        points = np.concatenate([last, points])
        points = points[np.argsort(points["mmsi"], kind="stable")]

        chain, stretch = _chains(points)
        is_new = points["track"] < 0
        is_lone = is_new & (np.bincount(stretch)[stretch] == 1)
        starts_chain = chain == np.arange(len(chain))
        jumps += int((is_new & starts_chain & ~_starts(stretch)).sum())
        lone += int(is_lone.sum())
        total += len(reports)

        order = np.argsort(chain, kind="stable")
        points = points[order]
        starts = _starts(chain[order])
        is_old = points["track"] >= 0
        numbers = np.where(is_old[starts], points["track"][starts], next_track + np.arange(starts.sum()))
        points["track"] = numbers[np.cumsum(starts) - 1]
        next_track += len(numbers)

        ends_track = np.roll(starts, -1)
        may_go_on = points["time_s"] >= reports["time_s"].max() - LONGEST_SILENCE_S
        last = points[ends_track & may_go_on]
        last = last[np.argsort(last["time_s"], kind="stable")]
        wanted = _on_near_leg(points, starts) | (is_lone[order] & (points["distance_m"] <= NEAR_M))
        pieces.append(_corners(points[wanted], _run_starts(wanted, starts)))
    return Tracks(_joined(pieces), jumps, lone / total if total >= _LEAST_TO_JUDGE else 0.0)


def _starts(labels: np.ndarray) -> np.ndarray:
    """(n,) bool: where a label differs from the one before."""
    starts = np.ones(len(labels), bool)
    starts[1:] = labels[1:] != labels[:-1]
    return starts


def _chains(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each report, the index of the first that it joins, and the number of its stretch without a silence."""
    elapsed_s = np.diff(points["time_s"])
    starts = _starts(points["mmsi"])
    starts[1:] |= elapsed_s > LONGEST_SILENCE_S
    is_jump = ~starts[1:] & ~_is_reachable(np.diff(points["place"], axis=0), elapsed_s)
    firsts = np.flatnonzero(starts)
    stops = np.append(firsts[1:], len(points))
    stretch = np.cumsum(starts) - 1
    chain = firsts[stretch]
    for index in np.unique(stretch[1:][is_jump]):
        chain[firsts[index] : stops[index]] += _follow(points[firsts[index] : stops[index]])
    return chain, stretch


def _is_reachable(step: np.ndarray, elapsed_s: np.ndarray) -> np.ndarray:
    """(n, 3) metres in (n,) seconds -> (n,) bool: whether a vessel could have gone so far."""
    return length(step) <= FASTEST_MPS * elapsed_s + POSITION_SLACK_M


def _follow(points: np.ndarray) -> np.ndarray:
    """Give each report to the latest chain that can reach it. So a track goes on past a stray position.

    A chain's label is the index of its first report.
    """
    time_s = points["time_s"].tolist()
    places = points["place"].tolist()
    labels = list(range(len(points)))
    ends: list[int] = []  # of the chains, the latest first
    for index, place in enumerate(places):
        for end in ends:
            elapsed_s = time_s[index] - time_s[end]
            reach_m = FASTEST_MPS * elapsed_s + POSITION_SLACK_M
            if elapsed_s <= LONGEST_SILENCE_S and math.dist(place, places[end]) <= reach_m:
                labels[index] = labels[end]
                ends.remove(end)
                break
        ends = [index, *ends[: _MOST_OPEN_TRACKS - 1]]
    return np.array(labels)


def _on_near_leg(points: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """A mask of both ends of every leg that may come within `NEAR_M` of the fibre. A stray position has no leg.

    By the triangle inequality, a leg of length L whose ends are d1 and d2 away comes no nearer than (d1 + d2 - L) / 2.
    """
    distance_m = points["distance_m"]
    least_m = (distance_m[:-1] + distance_m[1:] - length(np.diff(points["place"], axis=0))) / 2
    is_near_leg = ~starts[1:] & (least_m <= NEAR_M)
    return np.append(is_near_leg, False) | np.append(False, is_near_leg)


def _run_starts(wanted: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return (starts | ~np.roll(wanted, 1))[wanted]


def _corners(points: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Douglas-Peucker on all runs at once, by the distance between a report and the track at the same time."""
    time_s = points["time_s"]
    place = points["place"]
    allowed_m = np.maximum(TOLERANCE_M, TOLERANCE_OF_DISTANCE * points["distance_m"])
    kept = starts | np.roll(starts, -1)
    doubtful = np.flatnonzero(~kept)
    while len(doubtful):
        corners = np.flatnonzero(kept)
        leg = np.searchsorted(corners, doubtful)
        before = corners[leg - 1]
        after = corners[leg]
        share = (time_s[doubtful] - time_s[before]) / (time_s[after] - time_s[before])
        expected = place[before] + share[:, None] * (place[after] - place[before])
        excess = length(place[doubtful] - expected) / allowed_m[doubtful]
        leg_starts = _starts(leg)
        worst = np.maximum.reduceat(excess, np.flatnonzero(leg_starts))[np.cumsum(leg_starts) - 1]
        is_corner = (worst > 1) & (excess == worst)
        kept[doubtful[is_corner]] = True
        doubtful = doubtful[(worst > 1) & ~is_corner]
    return points[kept], starts[kept]


def _joined(pieces: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """A run that starts on the very report at which the period before left off continues that track."""
    points = np.concatenate([points for points, _ in pieces])
    starts = np.concatenate([starts for _, starts in pieces])
    order = np.argsort(points["track"], kind="stable")
    points = points[order]
    starts = starts[order]
    is_repeat = ~_starts(points["track"]) & ~_starts(points["time_s"])
    points = points[~is_repeat]
    points["track"] = np.cumsum(starts[~is_repeat]) - 1
    return points
