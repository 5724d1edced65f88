"""How far the data support the false-alarm budget, and which stretches are always active."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from cablescale.association.sources import LOAD, Cable, duration, is_of, moves
from cablescale.core.masks import stretches
from cablescale.core.tuning import TUNING
from cablescale.detection.significance import UNIT_EXPOSURE, UNIT_SCORE

COUNTABLE = 3  # false events: fewer cannot confirm a rate even within a factor of three
PERIODS = 4  # a stretch is always active if it is so in each of this many parts of the record
MOST_NAMED = 5


def assess(events: np.ndarray, cable: Cable, thresholds: np.ndarray) -> tuple[list[str], dict[str, Any]]:
    """Notes for the user, and the same facts for run.json."""
    heard = np.isfinite(thresholds)
    seconds = float(np.diff(cable.stints).sum())
    per_channel = seconds * cable.layout.spacing_m / UNIT_EXPOSURE
    allowed = float(per_channel * (10 ** (UNIT_SCORE - thresholds[heard])).sum())
    shaking = events[~is_of(events, LOAD)]
    busy = float(_shares(shaking, cable, 0.0)[:, heard].mean()) if heard.any() else 0.0
    stretches = _always_active(shaking, cable, heard) if seconds >= TUNING.rare_s else []
    facts = {
        "exposure_100km_days": float(f"{per_channel * heard.sum():.3g}"),
        "false_events_allowed": float(f"{allowed:.3g}"),
        "busy_share": round(busy, 3),
        "too_short": allowed < COUNTABLE,
        "too_busy": busy > TUNING.busy_share / 2,
        "always_active": [{"start_m": low, "end_m": high} for low, high in stretches],
    }
    notes = []
    if facts["too_short"]:
        notes.append(
            f"The data are too short to confirm the false-alarm budget, which allows {allowed:.2g} false events in "
            "them. The threshold is extrapolated from the noise's faint peaks, and real fibre can give more."
        )
    if facts["too_busy"]:
        notes.append(
            f"The cable is too busy to support the false-alarm budget: events cover {busy:.0%} of it. Faint ones are "
            "counted as noise, and a score ranks events but is no rate."
        )
    for number, (low, high) in enumerate(stretches[:MOST_NAMED], 1):
        notes.append(
            f"{low:,} to {high:,} m is always active, as surf or a road would be. "
            f"To mute it: --zone active-{number} {low} {high} mute"
        )
    if len(stretches) > MOST_NAMED:
        notes.append(f"{len(stretches) - MOST_NAMED} more stretches are always active; run.json lists them.")
    return notes, facts


def _shares(events: np.ndarray, cable: Cable, margin_s: float) -> np.ndarray:
    """(period, channel): the share of the time within `margin_s` of an event. Overlaps count twice, up to 1."""
    distance_m = cable.layout.distance_m
    # Times count the data alone, without the gaps.
    recorded = np.cumsum(np.diff(cable.stints), dtype=float)
    clock = np.stack([recorded - np.diff(cable.stints)[:, 0], recorded], 1).ravel()
    start = np.interp(events["start"], cable.stints.ravel(), clock) - margin_s
    end = np.interp(events["end"], cable.stints.ravel(), clock) + margin_s
    # A track is at each place for a part of its time.
    dwell = np.where(
        moves(events), np.minimum(1, (2 * TUNING.link_s + 2 * margin_s) / (duration(events) + 2 * margin_s)), 1
    )
    first = np.searchsorted(distance_m, events["start_m"])
    stop = np.searchsorted(distance_m, events["end_m"], "right")
    length = recorded[-1] / PERIODS
    shares = np.zeros((PERIODS, len(distance_m) + 1))
    for period, row in enumerate(shares):
        share = (
            dwell
            * (end.clip(period * length, (period + 1) * length) - start.clip(period * length, (period + 1) * length))
            / length
        )
        np.add.at(row, first, share)
        np.add.at(row, stop, -share)
    return np.cumsum(shares, axis=1)[:, :-1].clip(0, 1)


def _always_active(events: np.ndarray, cable: Cable, heard: np.ndarray) -> list[tuple[int, int]]:
    """In whole metres, and wide enough to hold the stretch."""
    active = (_shares(events, cable, TUNING.repeat_s / 2).min(0) > TUNING.busy_share) & heard
    distance_m = cable.layout.distance_m
    joined = ndimage.binary_closing(np.pad(active, 4), np.ones(7))[4:-4]
    ends_m = [distance_m[[first, stop - 1]] for first, stop in stretches(joined)]
    return [
        (math.floor(max(low - cable.link_m, distance_m[0])), math.ceil(min(high + cable.link_m, distance_m[-1])))
        for low, high in ends_m
    ]
