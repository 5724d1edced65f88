"""Pair a catalog's events with reference events: matched, missed and new."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cablescale.catalog.display import html_table
from cablescale.catalog.table import nanoseconds
from cablescale.core.boxes import expand
from cablescale.errors import CablescaleError

_MOST_COST = 6.0  # bounds the cost of a pair


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `Catalog.compare` returns. Printed, it gives the three counts.

    Attributes
    ----------
    matched : pandas.DataFrame
        Each event beside its reference, whose columns start with `reference_`. `delay_s` is the event's start minus
        the reference's, in seconds.
    missed : pandas.DataFrame
        Reference events with no partner. `examined` is False for those where or when the scan did not look.
    new : pandas.DataFrame
        Events with no partner.
    """

    matched: pd.DataFrame
    missed: pd.DataFrame
    new: pd.DataFrame

    def __repr__(self) -> str:
        unexamined = int((~self.missed["examined"]).sum())
        excuse = f" ({unexamined:,} not examined)" if unexamined else ""
        return f"{len(self.matched):,} matched, {len(self.missed):,} missed{excuse}, {len(self.new):,} new"

    def _repr_html_(self) -> str:
        shown = ["event_id", "cable", "start_time", "peak_m", "kind", "score"]
        tables = {
            "Matched": self.matched[[*shown, "reference_start_time", "delay_s"]],
            "Missed": self.missed.replace("", None).dropna(axis="columns", how="all"),
            "New": self.new[shown],
        }
        parts = (f"<p><b>{title}</b></p>{html_table(table)}" for title, table in tables.items() if len(table))
        return f"<div><p><b>{self!r}</b></p>{''.join(parts)}</div>"


def compare(
    events: pd.DataFrame, reference: pd.DataFrame, examined: np.ndarray, tolerance_s: float, tolerance_m: float
) -> Comparison:
    """Pair events one to one: as many pairs as possible and, among such pairings, the closest.

    A pair shares a cable and overlaps in time and distance, give or take the tolerances. A reference event that names
    no cable or no place fits any.
    """
    ours, theirs = _overlapping_in_time(events, reference, round(tolerance_s * 1e9))
    first = events.iloc[ours].reset_index(drop=True)
    second = reference.iloc[theirs].reset_index(drop=True)
    apart_m = np.maximum(first["start_m"] - second["end_m"], second["start_m"] - first["end_m"])
    is_too_far = apart_m > tolerance_m  # False for a reference event with no place
    shares_cable = (second["cable"] == "") | (second["cable"] == first["cable"])
    fits = (shares_cable & ~is_too_far).to_numpy()
    cost = _cost(first[fits], second[fits], tolerance_s, tolerance_m)
    ours, theirs = _best_pairs(ours[fits], theirs[fits], cost)

    matched = events.iloc[ours].reset_index(drop=True)
    matched = matched.join(reference.iloc[theirs].reset_index(drop=True).add_prefix("reference_"))
    matched["delay_s"] = (matched["start_time"] - matched["reference_start_time"]).dt.total_seconds()
    missed = reference.assign(examined=examined).drop(index=theirs)
    return Comparison(matched, missed.reset_index(drop=True), events.drop(index=ours).reset_index(drop=True))


def with_our_cable_names(reference: pd.DataFrame, ours: set[str], theirs: set[str]) -> pd.DataFrame:
    """A lone cable on each side is the same one: it is named after its archive, which a copy or ingest renames."""
    if len(ours) == len(theirs) == 1:
        return reference.assign(cable=next(iter(ours)))
    if ours and theirs and not ours & theirs:
        raise CablescaleError(
            f"No cable is on both sides: {', '.join(sorted(ours))} against {', '.join(sorted(theirs))}. "
            "Give them the same names, or select one cable from each."
        )
    return reference


def was_examined(reference: pd.DataFrame, extents: pd.DataFrame, coverage: pd.DataFrame) -> np.ndarray:
    """Whether each event touches the extent scanned on a cable without lying wholly in one unexamined stretch."""
    if extents.empty:
        return np.ones(len(reference), dtype=bool)
    examined = np.zeros(len(reference), dtype=bool)
    for extent in extents.itertuples():
        # An event with no place is hidden only by a hole across the whole cable.
        low = reference["start_m"].fillna(extent.start_m).clip(lower=extent.start_m).to_numpy()
        high = reference["end_m"].fillna(extent.end_m).clip(upper=extent.end_m).to_numpy()
        start = np.maximum(nanoseconds(reference["start_time"]), extent.start_time.value)
        end = np.minimum(nanoseconds(reference["end_time"]), extent.end_time.value)
        seen = reference["cable"].isin(["", extent.cable]).to_numpy() & (start <= end) & (low <= high)

        holes = coverage[coverage["cable"] == extent.cable].fillna(extent._asdict())  # a failed cable's row is open
        hole, event = _starting_within(start, nanoseconds(holes["start_time"]), nanoseconds(holes["end_time"]))
        hidden = (
            (end[event] <= nanoseconds(holes["end_time"])[hole])
            & (low[event] >= holes["start_m"].to_numpy()[hole])
            & (high[event] <= holes["end_m"].to_numpy()[hole])
        )
        seen[event[hidden]] = False
        examined |= seen
    return examined


def _overlapping_in_time(events: pd.DataFrame, reference: pd.DataFrame, slack_ns: int) -> tuple[np.ndarray, np.ndarray]:
    """Two intervals overlap when either starts within the other, which sorting finds without trying every pair."""
    start = nanoseconds(events["start_time"]) - slack_ns
    end = nanoseconds(events["end_time"]) + slack_ns
    their_start = nanoseconds(reference["start_time"])
    their_end = nanoseconds(reference["end_time"])
    ours_earlier, theirs_later = _starting_within(their_start, start, end)
    theirs_earlier, ours_later = _starting_within(start, their_start + 1, their_end)
    return np.concatenate([ours_earlier, ours_later]), np.concatenate([theirs_later, theirs_earlier])


def _starting_within(points: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices (interval, point) of every point in every closed interval."""
    order = np.argsort(points, kind="stable")
    first = np.searchsorted(points[order], start, side="left")
    counts = np.maximum(np.searchsorted(points[order], end, side="right") - first, 0)
    interval, within = expand(counts)
    return interval, order[first[interval] + within]


def _cost(first: pd.DataFrame, second: pd.DataFrame, tolerance_s: float, tolerance_m: float) -> np.ndarray:
    """(n_pairs,) from 1, for identical events, to below _MOST_COST.

        cost = 1 + 2 t / (t + 4 tolerance_s + 1) + 2 x / (x + 4 tolerance_m + 1) + 0.5 if the kinds differ

    t (seconds) and x (metres) are the differences of the starts plus those of the ends.
    """
    seconds = sum((first[end] - second[end]).abs().dt.total_seconds() for end in ("start_time", "end_time"))
    metres = sum((first[end] - second[end]).abs().fillna(0) for end in ("start_m", "end_m"))
    other_kind = first["kind"] != second.get("kind", first["kind"])
    mismatch = seconds / (seconds + 4 * tolerance_s + 1) + metres / (metres + 4 * tolerance_m + 1)
    return 1 + 2 * np.asarray(mismatch, float) + np.where(other_kind, 0.5, 0.0)


def _best_pairs(ours: np.ndarray, theirs: np.ndarray, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Most candidate pairs have no rival. Keeping them from the solver matters, since its time is quadratic."""
    contested = (np.bincount(ours)[ours] > 1) | (np.bincount(theirs)[theirs] > 1)
    pairs = np.array([ours[~contested], theirs[~contested]])
    if contested.any():
        pairs = np.hstack([pairs, _assign(ours[contested], theirs[contested], cost[contested])])
    ours, theirs = pairs[:, np.argsort(pairs[0])]
    return ours, theirs


def _assign(ours: np.ndarray, theirs: np.ndarray, cost: np.ndarray) -> np.ndarray:
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    ours, columns = np.unique(ours, return_inverse=True)
    theirs, rows = np.unique(theirs, return_inverse=True)
    # Every reference event may also stay alone, at a price above that of any rearrangement of the others.
    alone = np.arange(len(theirs))
    weights = np.concatenate([cost, np.full(len(theirs), _MOST_COST * len(theirs))])
    edges = (np.concatenate([rows, alone]), np.concatenate([columns, len(ours) + alone]))
    # Whole numbers, because the solver can cycle on rounding errors.
    rows, columns = min_weight_full_bipartite_matching(csr_matrix((np.round(1e4 * weights), edges)))
    paired = columns < len(ours)
    return np.array([ours[columns[paired]], theirs[rows[paired]]])
