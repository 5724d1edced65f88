"""Groups of the paper test's alarms: what each group is like, and how a connected one comes apart into tracks."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cablescale.association.sources import boxes, members
from cablescale.core.boxes import Boxes, connect, touching

BODY = 1 / 30  # of a group's top score: weaker alarms set neither its extent along the cable nor its speed
RINGING_S = 5.0  # a faint tail this short is the filter's own
LEAST_TRAVEL = 4.0  # steps; and so many times the scatter about the line
SWINGS = 3  # changes of sign from which the mean is said to swing
# Alarms this close belong to one connected component.
LINK_S = 3.0
LINK_STEPS = 3.0
TRACK_GAP_S = 8.0
# The alarms around a seed that give its track's direction.
SEARCH_S = 40.0
SEARCH_M = 3000.0
MOST_SEARCHED = 400
MOST_SLOPES = 48
MOST_TRACKS = 150  # of one component; the rest of a storm stays whole
MOST_SEARCHES = 20_000  # in all, which bounds the time

Pairs = tuple[np.ndarray, np.ndarray]


class Line(NamedTuple):
    """A least-squares track for each group, through its mean time and place."""

    time: np.ndarray
    place: np.ndarray
    slope: np.ndarray
    scatter: np.ndarray


class Groups:
    """`rows` are alarms in order of time, and `label` is the group of each, from 0. The cable resolves `step_m`."""

    def __init__(self, rows: np.ndarray, labels: np.ndarray, step_m: float) -> None:
        self.rows = rows
        self.step_m = step_m
        _, self.firsts, self.label = np.unique(labels, return_index=True, return_inverse=True)
        self.count = len(self.firsts)
        self.time = (rows["start"] + rows["end"]) / 2
        self.top = rows[self.largest(rows["score"])]
        self.strength = np.maximum(rows["score"], 0.1) / np.maximum(self.top["score"], 0.1)[self.label]
        self.body = self.strength >= BODY

    def joined(self, pairs: Pairs) -> "Groups":
        return Groups(self.rows, connect(self.count, pairs)[self.label], self.step_m)

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.label, values, self.count)

    def mean(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return self.total(values * weight) / self.total(weight)

    def least(self, values: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
        least = np.full(self.count, np.inf)
        np.minimum.at(least, self.label, np.where(where, values, np.inf))
        return least

    def most(self, values: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
        return -self.least(-values, where)

    def largest(self, values: np.ndarray) -> np.ndarray:
        """The index of the first row with each group's largest value."""
        return self.least(np.arange(len(values)), values == self.most(values)[self.label]).astype(int)

    @cached_property
    def boxes(self) -> Boxes:
        rows = self.rows
        low = self.least(rows["start_m"], self.body)
        high = self.most(rows["end_m"], self.body)
        end = self.most(rows["end"])
        clear_end = self.most(rows["end"], self.body)
        return Boxes(self.least(rows["start"]), np.where(end - clear_end > RINGING_S, end, clear_end), low, high)

    @cached_property
    def line(self) -> Line:
        weight = np.sqrt(self.strength) * self.body
        time = self.mean(self.time, weight)
        place = self.mean(self.rows["peak_m"], weight)
        later = self.time - time[self.label]
        further = self.rows["peak_m"] - place[self.label]
        slope = self.mean(later * further, weight) / np.maximum(self.mean(later**2, weight), 1e-9)
        return Line(time, place, slope, np.sqrt(self.mean((further - slope[self.label] * later) ** 2, weight)))

    @cached_property
    def speed(self) -> np.ndarray:
        """NaN for a group that stays where it is."""
        travel = abs(self.line.slope) * (self.most(self.time, self.body) - self.least(self.time, self.body))
        moves = travel >= LEAST_TRAVEL * np.maximum(self.step_m, 1.5 * self.line.scatter)
        return np.where(moves & (self.total(self.body) >= 4), self.line.slope, np.nan)

    @cached_property
    def place(self) -> np.ndarray:
        """A track's strongest alarm. What stays is placed between its alarms, by its onset above all."""
        rows = self.rows
        early = rows["start"] < self.least(rows["start"], self.body)[self.label] + 1
        weight = self.strength * np.where(early, 3, 1)
        close = abs(rows["peak_m"] - rows["peak_m"][self.largest(weight)][self.label]) <= 3 * self.step_m
        return np.where(np.isnan(self.speed), self.mean(rows["peak_m"], close * weight**2), self.top["peak_m"])

    @cached_property
    def steady(self) -> np.ndarray:
        """Whether the mean keeps its sign. A load's two sides differ in sign, so only alarms at one place compare."""
        order = np.argsort(self.label, kind="stable")
        clear = order[self.strength[order] >= 0.3]
        rows = self.rows[clear]
        label = self.label[clear]
        flips = (np.diff(label) == 0) & (np.diff(rows["jump"]) != 0) & (np.diff(rows["start"]) > 0)
        flips &= abs(np.diff(rows["peak_m"])) < 2 * self.step_m
        swings = np.bincount(label[1:], flips, self.count)
        return swings < np.maximum(SWINGS, (self.boxes.end - self.boxes.start) / 10)


def neighbours(rows: np.ndarray, step_m: float) -> Pairs:
    return touching(boxes(rows).grown(LINK_S / 2, LINK_STEPS * step_m / 2))


def extract_tracks(components: Groups) -> Groups:
    """Split each connected component into straight tracks. One that a single line explains stays as it is."""
    rows = components.rows
    label = components.label
    step_m = components.step_m
    time = components.line.time[label]
    place = components.line.place[label]
    slope = components.line.slope[label]
    slack_m = 2.5 * step_m + (rows["end_m"] - rows["start_m"]) / 4
    astray = abs(rows["peak_m"] - place - slope * (components.time - time)) > slack_m + 0.7 * abs(slope)
    to_split = members(label, (components.total(astray) > 0)[label])
    if not to_split:
        return components
    labels = components.firsts[label]
    searches = 0
    for own in sorted(to_split, key=lambda own: -rows["score"][own].max()):
        if searches > MOST_SEARCHES:
            break
        seeds = _seeds(components.time[own], rows["peak_m"][own], slack_m[own], rows["score"][own])
        searches += len(np.unique(seeds[seeds >= 0]))
        left = np.flatnonzero(seeds < 0)
        seeds[left] = left[connect(len(left), neighbours(rows[own[left]], step_m))]
        labels[own] = own[seeds]
    tracks = Groups(rows, labels, step_m)
    return tracks.joined(_flanks(tracks))


def _seeds(time: np.ndarray, place: np.ndarray, slack_m: np.ndarray, score: np.ndarray) -> np.ndarray:
    """For each alarm the one that seeded its track, or -1. The strongest that is left seeds the next."""
    seeds = np.full(len(time), -1)
    for _ in range(MOST_TRACKS):
        left = np.flatnonzero(seeds < 0)
        if not len(left):
            break
        seed = left[score[left].argmax()]
        # Only alarms of the seed's own class steer it, so weak activity cannot lead from one track to another.
        free = left[score[left] >= min(score[seed], 3 * BODY * score[seed])]
        on_line = _follow(time[free] - time[seed], place[free] - place[seed], slack_m[free], score[free])
        seeds[free[on_line]] = seed
        seeds[seed] = seed
    return seeds


def _follow(time: np.ndarray, place: np.ndarray, slack_m: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The indices of the best unbroken line through the origin."""
    close = np.flatnonzero((abs(time) <= SEARCH_S) & (abs(place) <= SEARCH_M))
    close = close[np.argsort(abs(time[close]) + abs(place[close]) / 100, kind="stable")[:MOST_SEARCHED]]
    others = close[abs(time[close]) > 1]
    others = others[:: 1 + len(others) // MOST_SLOPES]
    slopes = np.append(0, place[others] / time[others])[:, None]
    miss = (place[close] - slopes * time[close]) / (slack_m[close] + 0.35 * abs(slopes))
    support = (np.maximum(1 - miss**2, 0) * np.sqrt(np.maximum(score[close], 1))).sum(1)
    support[0] *= 1.1  # standing still is the plainer story
    slope = float(slopes[np.argmax(support), 0])
    offset = 0.0
    on_line = np.zeros(0, int)
    for _ in range(12):
        found = _unbroken(np.flatnonzero(abs(place - offset - slope * time) <= slack_m + 0.7 * abs(slope)), time)
        if len(found) <= len(on_line):
            break
        on_line = found
        later = time[on_line] - time[on_line].mean()
        if len(on_line) >= 4 and later.std() > 0.5:
            slope = float(later @ place[on_line] / (later @ later))
            offset = float(place[on_line].mean() - slope * time[on_line].mean())
    return on_line


def _unbroken(chosen: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Those of the `chosen` that are joined to time 0 by short gaps."""
    if not len(chosen):
        return chosen
    chosen = chosen[np.argsort(time[chosen], kind="stable")]
    run = np.cumsum(np.diff(time[chosen], prepend=-np.inf) > TRACK_GAP_S)
    return chosen[run == run[np.argmin(abs(time[chosen]))]]


def _flanks(tracks: Groups) -> Pairs:
    """A track that mostly runs beside stronger ones is a flank or a fading end of the one that it touches most."""
    order = np.argsort(tracks.label, kind="stable")
    label = tracks.label[order]
    one, other = neighbours(tracks.rows[order], tracks.step_m)
    a = np.concatenate([one, other])  # each pair both ways round
    b = np.concatenate([other, one])
    rank = np.argsort(np.argsort(tracks.top["score"], kind="stable"))
    beside = rank[label[a]] < rank[label[b]]
    a = a[beside]
    b = b[beside]
    share = np.bincount(label[np.unique(a)], minlength=tracks.count) / np.bincount(label)
    pairs, counts = np.unique(label[a] * tracks.count + label[b], return_counts=True)
    weaker, stronger = np.divmod(pairs[np.argsort(counts, kind="stable")], tracks.count)
    parent = np.arange(tracks.count)
    parent[weaker] = stronger  # the most frequent is written last
    flanks = np.flatnonzero(share >= 0.6)
    return flanks, parent[flanks]
