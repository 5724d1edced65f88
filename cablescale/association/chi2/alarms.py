"""The alarms of the paper's test, each a second at one place, become sources of the usual families.

This test's catalog stays as in the first release, so its numbers are its own and do not follow `TUNING`.
In each rule, `a` and `b` index the two groups of each candidate pair, and `a` is the host.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from cablescale.association.chi2.groups import LINK_S, RINGING_S, TRACK_GAP_S, Groups, Pairs, extract_tracks, neighbours
from cablescale.association.sources import LOAD, Cable, Claims, Ledger, Rule
from cablescale.core.boxes import Boxes, meeting
from cablescale.detection.findings import TRACK, TRANSIENT

LEAST_STEP_M = 5.0  # closer channels do not resolve more
UNMISTAKABLE = 40.0  # a score that noise does not come near
REJOIN_S = 30.0
NEAR_STEPS = 6.0
BROAD_STEPS = 20.0
LEAST_RATIO = 4.0  # an echo d steps away is LEAST_RATIO (1 + (d / NEAR_STEPS)^FALL_OFF) times weaker
FALL_OFF = 2.5
REACH_M = 3000.0
STRAINED_M = 2000.0
STRAINED_RATIO = 100.0
SLOWEST_WAVE_MPS = 40.0
FASTEST_SOURCE_MPS = 100.0
FRONT_AGE_S = 30.0
FRONT_SLACK_S = 3.0
FURTHEST_M = 30_000.0


@dataclass(frozen=True)
class AlarmRule:
    """Like a `Rule`, but it sees all the alarms of each source. Those that do not join come last."""

    reason: str
    claims: Callable[[Groups], Pairs]  # parts and hosts
    joins: bool = False
    rounds: int = 1


def apply_alarm_rules(rules: Iterable[AlarmRule], ledger: Ledger, cable: Cable) -> np.ndarray:
    """Takes a new ledger through the rules. Gives a mask of the alarms that are their event's own, not its echoes."""
    rows = ledger.sources.copy()
    step_m = max(float(np.float32(cable.layout.spacing_m)), LEAST_STEP_M)
    own = np.ones(len(rows), bool)

    def groups() -> Groups:
        return Groups(rows[own], ledger.source_of[own], step_m)

    def bound(rule: AlarmRule) -> Rule:
        return Rule(rule.reason, lambda *_: Claims(*rule.claims(groups())), rule.joins, rounds=rule.rounds)

    for rule in rules:
        leaders = ledger.sources["leader"][ledger.source_of]
        ledger.apply(bound(rule), cable)
        if not rule.joins:
            own &= ledger.sources["leader"][ledger.source_of] == leaders
    _describe(ledger.sources, groups())
    return own


def _describe(sources: np.ndarray, events: Groups) -> None:
    sources["start"], sources["end"], sources["start_m"], sources["end_m"] = events.boxes
    sources["peak"] = events.top["peak"]
    sources["score"] = events.top["score"]
    sources["peak_m"] = events.place
    sources["speed_mps"] = events.speed
    sources["jump"] = np.nan
    sources["family"] = np.where(np.isfinite(events.speed), TRACK, np.where(events.steady, LOAD, TRANSIENT))


def linked_alarms(alarms: Groups) -> Pairs:
    """Alarms that touch, but tracks that cross stay apart; and the phases and sides of a source that stays."""
    events = extract_tracks(alarms.joined(neighbours(alarms.rows, alarms.step_m)))
    events = events.joined(_phases(events))
    events = events.joined(_sides(events))
    return alarms.label, alarms.label[events.firsts[events.label]]


def _phases(events: Groups) -> Pairs:
    """What borders on a steady stretch at the same place, like the jolts at its ends; and strong ones that touch."""
    boxes = events.boxes
    strong = events.top["score"] >= UNMISTAKABLE
    still = np.flatnonzero(np.isnan(events.speed))
    hosts = still[(events.steady | strong)[still]]
    spots = Boxes(boxes.start, boxes.end, events.place, events.place)
    reach_m = np.clip((boxes.high - boxes.low) / 2, 2 * events.step_m, NEAR_STEPS * events.step_m)
    a, b = meeting(spots.take(hosts).grown(LINK_S, reach_m[hosts]), spots.take(still))
    a = hosts[a]
    b = still[b]
    fits = events.steady[a] | strong[b]
    return a[fits], b[fits]


def _sides(events: Groups) -> Pairs:
    """A wide offset shows as two opposite loads, one on each side, that come and go together."""
    loads = np.flatnonzero(events.steady & np.isnan(events.speed))
    boxes = events.boxes.take(loads)
    top = events.top[loads]
    a, b = meeting(boxes.grown(0, BROAD_STEPS * events.step_m), boxes)
    fits = np.maximum(abs(boxes.start[a] - boxes.start[b]), abs(boxes.end[a] - boxes.end[b])) < LINK_S
    fits &= top["jump"][a] == -top["jump"][b]
    fits &= (top["score"][a] >= top["score"][b]) & (top["score"][a] < 5 * top["score"][b])
    return loads[a[fits]], loads[b[fits]]


def legs(events: Groups) -> Pairs:
    """What lies on a moving source's way: where it faded, changed pace, or passed a dead stretch."""
    boxes = events.boxes
    speed = events.speed
    score = events.top["score"]
    time, place, slope, scatter = events.line
    movers = np.flatnonzero(np.isfinite(speed))
    lasted = boxes.end - boxes.start
    reach_s = np.minimum(REJOIN_S, 2 * lasted[movers])
    a, b = meeting(boxes.take(movers).grown(reach_s, abs(speed[movers]) * reach_s), boxes)
    a = movers[a]
    distinct = a != b
    a = a[distinct]
    b = b[distinct]
    # Compare the two where they are nearest in time.
    when = np.where(np.isnan(speed[b]), time[b], np.clip(time[a], boxes.start[b], boxes.end[b]))
    beyond = np.maximum(np.maximum(boxes.start[a] - when, when - boxes.end[a]), 0)
    miss = abs(place[a] + slope[a] * (when - time[a]) - place[b] - np.nan_to_num(speed[b]) * (when - time[b]))
    allowed = 3 * events.step_m + 2 * (scatter[a] + scatter[b]) + abs(slope[a]) * (0.7 + 0.1 * beyond)
    overlap = np.minimum(boxes.end[a], boxes.end[b]) - np.maximum(boxes.start[a], boxes.start[b])
    ratio = speed[b] / speed[a]
    same_way = (abs(ratio - 1) < 0.25) | ((ratio > 0.5) & (ratio < 2) & (np.maximum(overlap, beyond) < TRACK_GAP_S))
    # A piece too short to show a speed fits if the source would not have got far in its time.
    brief = np.isnan(speed[b]) & (abs(slope[a]) * lasted[b] < NEAR_STEPS * events.step_m + 3 * abs(slope[a]))
    brief &= score[b] < 3 * score[a]
    brief &= (beyond < TRACK_GAP_S) | (score[b] < UNMISTAKABLE)  # a strong source does not fade so long
    fits = np.flatnonzero((miss <= allowed) & (same_way | brief))
    # A piece goes to one source only, or it would weld two that cross there.
    fits = fits[np.lexsort([miss[fits], b[fits]])]
    best = fits[np.diff(b[fits], prepend=-1) > 0]
    return b[best], a[best]


def echoes(events: Groups) -> Pairs:
    """The test fires wherever a source's waves and strain reach."""
    parts, hosts = zip(_faint(events), _halos(events), _fronts(events), strict=True)
    return np.concatenate(parts), np.concatenate(hosts)


def _faint(events: Groups) -> Pairs:
    """What comes during or just after an event, and is the weaker the further off it is."""
    boxes = events.boxes
    speed = events.speed
    line = events.line
    score = np.maximum(events.top["score"], 1)
    near_m = NEAR_STEPS * events.step_m
    weakest = score.min(initial=np.inf)
    reach_m = np.minimum(REACH_M, near_m * (score / weakest / LEAST_RATIO) ** (1 / FALL_OFF))
    reach_m = np.maximum(reach_m, STRAINED_M * events.steady)
    hosts = np.flatnonzero(score >= LEAST_RATIO * weakest)
    rung = boxes.end + 2 * RINGING_S
    around = Boxes(boxes.start - 1, rung + reach_m / SLOWEST_WAVE_MPS, boxes.low - reach_m, boxes.high + reach_m)
    a, b = meeting(around.take(hosts), boxes)
    a = hosts[a]
    then = np.clip(events.top["peak"][b], boxes.start[a], boxes.end[a])
    host_m = np.where(np.isnan(speed[a]), events.place[a], line.place[a] + speed[a] * (then - line.time[a]))
    distance_m = abs(events.place[b] - host_m)
    faint = score[a] >= score[b] * LEAST_RATIO * (1 + (distance_m / near_m) ** FALL_OFF)
    # The strain that spreads from a load shows on any channel whose coupling is misjudged.
    faint |= events.steady[a] & events.steady[b] & (score[b] < UNMISTAKABLE) & (score[a] >= STRAINED_RATIO * score[b])
    after = (boxes.start[b] >= boxes.start[a] - 1.5) & (boxes.end[b] <= rung[a] + distance_m / SLOWEST_WAVE_MPS)
    # A slow mover of its own, such as a track that crosses a stronger one, is no wave.
    own_way = abs(speed[b] - np.nan_to_num(speed[a])) * (boxes.end[b] - boxes.start[b]) > 4 * near_m
    own_way &= abs(speed[b]) < SLOWEST_WAVE_MPS
    fits = faint & after & ~own_way
    return b[fits], a[fits]


def _halos(events: Groups) -> Pairs:
    """Broad, still events that come and go with a stronger one inside them."""
    boxes = events.boxes
    score = events.top["score"]
    still = np.isnan(events.speed)
    broad = np.flatnonzero(still & (boxes.high - boxes.low > BROAD_STEPS * events.step_m))
    b, a = meeting(boxes.take(broad).grown(0, NEAR_STEPS * events.step_m), boxes)
    b = broad[b]
    together = (boxes.start[b] >= boxes.start[a] - 1) & (boxes.end[b] <= boxes.end[a] + 2 * RINGING_S)
    fits = together & still[a] & (score[a] > score[b])
    return b[fits], a[fits]


def _fronts(events: Groups) -> Pairs:
    """What moves as fast as a wave, and could have come from an event that is not much weaker."""
    boxes = events.boxes
    score = events.top["score"]
    speed = abs(events.speed)
    is_wave = speed >= FASTEST_SOURCE_MPS
    waves = np.flatnonzero(is_wave)
    before = Boxes(boxes.start - FRONT_AGE_S, boxes.start + FRONT_SLACK_S, boxes.low, boxes.high).take(waves)
    b, a = meeting(before.grown(0, np.minimum(speed[waves] * FRONT_AGE_S, FURTHEST_M)), boxes)
    b = waves[b]
    gap_m = np.maximum(boxes.low[b] - boxes.high[a], boxes.low[a] - boxes.high[b])
    in_reach = gap_m <= 1.2 * speed[b] * (boxes.start[b] - boxes.start[a] + FRONT_SLACK_S)
    fits = in_reach & ~is_wave[a] & (10 * score[a] > score[b])
    return b[fits], a[fits]
