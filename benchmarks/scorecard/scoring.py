"""How well a catalog tells the truth."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .matching import FALSE, PASSAGES, TOLERANCE_M, follows_track, likeness_table, match, one_to_one

RIGHT_KINDS = {
    "ship": {"vibration", "moving", "passing"},
    "drag": {"vibration", "moving", "passing"},
    "whale": {"vibration", "passing"},
}  # any other source has the one kind that its truth row gives
PLACED = (*PASSAGES, "contact", "load")
LASTING = (*PASSAGES, "load")
EVENT_COLUMNS = [
    "source",
    "found",
    "rows",
    "right_kind",
    "place_error_m",
    "speed_error_mps",
    "covered",
    "kind",
    "delay_s",
]


class Score(NamedTuple):
    events: pd.DataFrame  # `EVENT_COLUMNS`, for each true event but the glitches
    false_rows: int


def score(truth: pd.DataFrame, rows: pd.DataFrame, tolerance_m: float = TOLERANCE_M) -> Score:
    """Kind, place, speed and duration are judged on each event's own row."""
    matching = match(truth, rows, tolerance_m)
    results = []
    for number, event in enumerate(truth.itertuples()):
        if event.kind == "instrument":
            continue
        result = {
            "source": event.source,
            "found": matching.own_row[number] >= 0,
            "rows": np.sum(matching.owner == number),
            "right_kind": False,
        }
        if result["found"]:
            row = rows.iloc[matching.own_row[number]]
            result["kind"] = row.kind
            result["right_kind"] = row.kind in RIGHT_KINDS.get(event.source, {event.kind})
            result["delay_s"] = row.start_s - event.start_s
            result["speed_error_mps"] = abs(row.speed_mps - event.speed_mps)
            if event.source in PLACED:
                result["place_error_m"] = abs(row.peak_m - event.peak_m)
            if event.source in LASTING:
                shared_s = min(row.end_s, event.end_s) - max(row.start_s, event.start_s)
                result["covered"] = max(shared_s, 0) / max(event.end_s - event.start_s, 1e-9)
        results.append(result)
    events = pd.DataFrame(results, columns=EVENT_COLUMNS).astype({"found": bool, "right_kind": bool})
    return Score(events, int(np.sum(matching.owner == FALSE)))


def score_street(tracks: pd.DataFrame, rows: pd.DataFrame) -> dict[str, int]:
    """No row counts as false, because dozens of fainter cars are not in the list."""
    likeness = likeness_table(tracks, rows)
    followed = np.array([follows_track(track, rows) for track in tracks.itertuples()], float)
    return {
        "tracks": len(tracks),
        "in a row": int(likeness.any(axis=1).sum()),
        "with a row of their own": int(np.sum(one_to_one(likeness) >= 0)),
        "`moving` within 25%": int(np.sum(one_to_one(followed) >= 0)),
        "rows": len(rows),
        "`cable-wide` rows": int(np.sum(rows["kind"] == "cable-wide")),
    }


def half_found_db(level_db: np.ndarray, found: np.ndarray) -> float:
    """The level at which half of the probes are found (Spearman-Karber), from evenly spaced levels.

        L50 = L_max + step / 2 - step sum_levels (share found)

    It is infinite if under half of the loudest probes are found.
    """
    share = pd.Series(found, dtype=float).groupby(level_db).mean()
    if share.iloc[-1] < 0.5:
        return np.inf
    step_db = share.index[1] - share.index[0]
    return float(share.index[-1] + step_db / 2 - step_db * share.sum())
