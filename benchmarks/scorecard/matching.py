"""Which catalog row belongs to which true event."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

TOLERANCE_S = 5.0
TOLERANCE_M = 100.0
PASSAGE_MARGIN = 0.5  # of the true box, on each side: a source can be detected well under the noise
TRACK_TOLERANCE_S = 3.0
SPEED_TOLERANCE = 0.25
PASSAGES = ("ship", "drag", "whale")
OUTSKIRTS = 1e-9  # the likeness of a row that is only near an event: it counts against it, and cannot stand for it
FALSE = -1
GLITCH = -2


class Matching(NamedTuple):
    """Positions in the two tables."""

    own_row: np.ndarray  # (n_events,) the row that stands for each event, or -1. No two events share one.
    owner: np.ndarray  # (n_rows,) the event of each row; `FALSE`; or `GLITCH` for a glitch rightly called one


def match(truth: pd.DataFrame, rows: pd.DataFrame, tolerance_m: float = TOLERANCE_M) -> Matching:
    """Pair as many events as possible, and then the most alike. Each other row joins the event it is most like."""
    likeness = likeness_table(truth, rows, tolerance_m)
    own_row = one_to_one(np.where(likeness > OUTSKIRTS, likeness, 0))
    owner = np.full(len(rows), FALSE)
    if len(truth):
        owner = np.where(likeness.any(axis=0), likeness.argmax(axis=0), FALSE)
    found = np.flatnonzero(own_row >= 0)
    owner[own_row[found]] = found
    owner[np.isin(owner, np.flatnonzero(truth["kind"] == "instrument"))] = GLITCH
    return Matching(own_row, owner)


def one_to_one(likeness: np.ndarray) -> np.ndarray:
    """(n_events, n_rows) in [0, 1], with 0 for no pair -> (n_events,) each event's row, or -1."""
    worth = np.where(likeness > 0, len(likeness) + likeness, 0)  # one more pair outweighs any likeness
    events, rows = linear_sum_assignment(worth, maximize=True)
    paired = worth[events, rows] > 0
    own_row = np.full(len(likeness), -1)
    own_row[events[paired]] = rows[paired]
    return own_row


def likeness_table(truth: pd.DataFrame, rows: pd.DataFrame, tolerance_m: float = TOLERANCE_M) -> np.ndarray:
    """(n_events, n_rows): 0 where the row cannot be that event's, and otherwise up to 1."""
    table = np.zeros((len(truth), len(rows)))
    for number, event in enumerate(truth.itertuples()):
        in_time = _overlap_share(rows["start_s"], rows["end_s"], event.start_s, event.end_s, TOLERANCE_S)
        in_place = _overlap_share(rows["start_m"], rows["end_m"], event.start_m, event.end_m, tolerance_m)
        likeness = np.maximum(in_time * in_place, OUTSKIRTS)
        if event.source == "vehicle":
            likeness = (likeness + follows_track(event, rows)) / 2
        same_class = (rows["kind"] == "instrument") == (event.kind == "instrument")
        table[number] = np.where(_may_belong(event, rows, tolerance_m) & same_class, likeness, 0)
    return table


def follows_track(track: Any, rows: pd.DataFrame) -> pd.Series:
    """Whether each row is `moving`, on the track's line and within `SPEED_TOLERANCE` of its speed."""
    right_speed = (rows["speed_mps"] - track.speed_mps).abs() <= SPEED_TOLERANCE * abs(track.speed_mps)
    return (rows["kind"] == "moving") & right_speed & _centred_on_track(track, rows)


def _may_belong(event: Any, rows: pd.DataFrame, tolerance_m: float) -> pd.Series:
    if event.source == "vehicle":
        # A moving row is a line, and its box also holds the tracks that cross it.
        return _track_enters_box(event, rows) & ((rows["kind"] != "moving") | _centred_on_track(event, rows))
    if event.source in PASSAGES:
        margin_s = TOLERANCE_S + PASSAGE_MARGIN * (event.end_s - event.start_s)
        margin_m = tolerance_m + PASSAGE_MARGIN * (event.end_m - event.start_m)
        in_time = _meets(rows["start_s"], rows["end_s"], event.start_s - margin_s, event.end_s + margin_s)
        return in_time & _meets(rows["start_m"], rows["end_m"], event.start_m - margin_m, event.end_m + margin_m)

    # The rest have an onset, so a row that was already under way is something else's.
    starts_with_it = rows["start_s"].between(event.start_s - TOLERANCE_S, event.end_s + TOLERANCE_S)
    if event.kind == "cable-wide":
        return starts_with_it & _meets(rows["start_m"], rows["end_m"], event.start_m, event.end_m)
    return starts_with_it & rows["peak_m"].between(event.start_m - tolerance_m, event.end_m + tolerance_m)


def _passes_at_s(track: Any, distance_m: pd.Series) -> pd.Series:
    entry_m = track.start_m if track.speed_mps > 0 else track.end_m
    return track.start_s + (distance_m - entry_m) / track.speed_mps


def _track_enters_box(track: Any, rows: pd.DataFrame) -> pd.Series:
    ends_s = [_passes_at_s(track, rows[end].clip(track.start_m, track.end_m)) for end in ("start_m", "end_m")]
    first_s = np.minimum(*ends_s) - TRACK_TOLERANCE_S
    last_s = np.maximum(*ends_s) + TRACK_TOLERANCE_S
    in_place = _meets(rows["start_m"], rows["end_m"], track.start_m, track.end_m)
    return in_place & _meets(rows["start_s"], rows["end_s"], first_s, last_s)


def _centred_on_track(track: Any, rows: pd.DataFrame) -> pd.Series:
    """Whether the track passes the middle of each row's box, or its peak, on time."""
    middle_s = (rows["start_s"] + rows["end_s"]) / 2
    middle_off_s = (_passes_at_s(track, (rows["start_m"] + rows["end_m"]) / 2) - middle_s).abs()
    peak_off_s = (_passes_at_s(track, rows["peak_m"]) - rows["peak_s"]).abs()
    return (middle_off_s <= TRACK_TOLERANCE_S) | (peak_off_s <= TRACK_TOLERANCE_S)


def _meets(start: pd.Series, end: pd.Series, low: Any, high: Any) -> pd.Series:
    return (start <= high) & (end >= low)


def _overlap_share(start: pd.Series, end: pd.Series, low: float, high: float, tolerance: float) -> pd.Series:
    """Intersection over union, of intervals that are each `tolerance` longer."""
    shared = np.minimum(end, high) - np.maximum(start, low) + tolerance
    return shared.clip(lower=0) / (np.maximum(end, high) - np.minimum(start, low) + tolerance)
