"""Put passages into the catalog: one row for each source, whatever the detector made of it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cablescale.catalog.table import PART_COLUMNS, WAVEFRONT_COLUMNS, conform
from cablescale.sources.wavefronts.aperture import Aperture
from cablescale.sources.wavefronts.course import Passage

SAME_SOURCE = "its wavefronts come from the same source"

_LONGEST_PAUSE_S = 300.0
_SPEED_TOLERANCE = 0.15
_PLACE_TOLERANCE_M = 30.0
_RELATIVE_TOLERANCE = 0.15  # of the range
_LEAST_SHARE_ON_COURSE = 0.75
_LEAST_COHERENCE_SHARE = 0.4  # of the larger row's: with less, most of a row is something else
_LOUDER_DB = 6.0
_SMALL_SHARE = 0.05
_FROM_THE_TOP = ["score", "test", "snr_db", "low_hz", "high_hz"]


class PlacedPassage(NamedTuple):
    """A passage, with what turns its times and lengths into those of the catalog."""

    passage: Passage  # its times are seconds from `origin`
    origin: pd.Timestamp
    aperture: Aperture
    scale: float  # metres over the ground for each of the aperture's

    def time(self, seconds: float) -> pd.Timestamp:
        return self.origin + pd.Timedelta(milliseconds=round(1000 * seconds))


class Tables(NamedTuple):
    events: pd.DataFrame
    parts: pd.DataFrame
    wavefronts: pd.DataFrame


def with_passages(events: pd.DataFrame, parts: pd.DataFrame, passages: Mapping[str, PlacedPassage]) -> Tables:
    """`passages` is by event id. Rows of one source become one, under the id of the first."""
    rows = {row["event_id"]: row for row in events[events["event_id"].isin(passages)].to_dict("records")}
    joined = []
    absorbed = []
    fixes = []
    new_ids = {}
    for members in _by_source(rows, passages):
        row = _joined([rows[each] for each in members], [passages[each] for each in members])
        joined.append(row)
        top = max(members, key=lambda each: rows[each]["score"])
        absorbed += [rows[each] | {"reason": SAME_SOURCE} for each in members if each != top]
        for each in members:
            new_ids[each] = row["event_id"]
            fixes += _fix_rows(row["event_id"], passages[each])
    if joined:
        events = conform(pd.concat([events[~events["event_id"].isin(new_ids)], conform(pd.DataFrame(joined))]))
    if absorbed:
        parts = pd.concat([parts, conform(pd.DataFrame(absorbed), PART_COLUMNS)[list(PART_COLUMNS)]])
        parts = conform(parts.assign(event_id=[new_ids.get(each, each) for each in parts["event_id"]]), PART_COLUMNS)
    wavefronts = conform(pd.DataFrame(fixes), WAVEFRONT_COLUMNS).sort_values(["event_id", "time"], ignore_index=True)
    return Tables(events, parts, wavefronts)


def _by_source(rows: Mapping[str, dict[str, Any]], passages: Mapping[str, PlacedPassage]) -> list[list[str]]:
    """The ids of each source's rows, the largest first.

    A row that lies in another's wavefronts, but is mostly something else, is in no list: it stays as it was detected.
    """
    ids = sorted(rows, key=lambda event_id: _area(rows[event_id]), reverse=True)
    starts_s = np.array([rows[each]["start_time"].timestamp() for each in ids])
    ends_s = np.array([rows[each]["end_time"].timestamp() for each in ids])
    sources: dict[str, list[str]] = {}  # of each row
    for index, own in enumerate(ids):
        pauses_s = np.maximum(starts_s[:index] - ends_s[index], starts_s[index] - ends_s[:index])
        near = (other for other in np.flatnonzero(pauses_s < _LONGEST_PAUSE_S) if ids[other] in sources)
        host = next((other for other in near if _same_source(passages[ids[other]], passages[own])), None)
        if host is None:
            sources[own] = [own]
        elif pauses_s[host] > 0 or _is_explained(rows[own], passages[own], rows[ids[host]], passages[ids[host]]):
            sources[own] = sources[ids[host]]
            sources[own].append(own)
    return [members for event_id, members in sources.items() if members[0] == event_id]


def _area(row: dict[str, Any]) -> float:
    return (row["end_time"] - row["start_time"]).total_seconds() * (row["end_m"] - row["start_m"])


def _same_source(one: PlacedPassage, other: PlacedPassage) -> bool:
    if abs(other.passage.wave_speed_mps / one.passage.wave_speed_mps - 1) > _SPEED_TOLERANCE:
        return False
    return _is_on_course(other, one) or _is_on_course(one, other)


def _is_on_course(own: PlacedPassage, leader: PlacedPassage) -> bool:
    later_s = (own.origin - leader.origin).total_seconds()
    hits = []
    for fix in own.passage.fixes:
        along_m, range_m = leader.passage.approach.place_at(fix.time_s + later_s, leader.aperture)
        tolerance_m = _PLACE_TOLERANCE_M + _RELATIVE_TOLERANCE * range_m
        hits.append(np.hypot(fix.along_m - along_m, fix.range_m - range_m) < tolerance_m)
    return np.mean(hits) >= _LEAST_SHARE_ON_COURSE


def _is_explained(row: dict[str, Any], own: PlacedPassage, host_row: dict[str, Any], host: PlacedPassage) -> bool:
    """A loud row is a contact if it is small. If it is not, it is the core of the passage."""
    is_contact = row["snr_db"] > host_row["snr_db"] + _LOUDER_DB and _area(row) < _SMALL_SHARE * _area(host_row)
    return not is_contact and own.passage.coherence > _LEAST_COHERENCE_SHARE * host.passage.coherence


def _joined(rows: list[dict[str, Any]], passages: list[PlacedPassage]) -> dict[str, Any]:
    # A row with a course knows its closest approach better than one with a fix or two.
    nearest = min(passages, key=lambda each: (not each.passage.approach.course, each.passage.approach.range_m))
    approach = nearest.passage.approach
    peak_time = nearest.time(approach.time_s)
    peak_m = round(approach.along_m, 1)
    top = max(rows, key=lambda row: row["score"])
    return min(rows, key=lambda row: row["start_time"]) | {
        **{name: top[name] for name in _FROM_THE_TOP},
        "kind": "passing",
        "start_time": min(peak_time, *(row["start_time"] for row in rows)),
        "end_time": max(peak_time, *(row["end_time"] for row in rows)),
        "peak_time": peak_time,
        "start_m": min(peak_m, *(row["start_m"] for row in rows)),
        "end_m": max(peak_m, *(row["end_m"] for row in rows)),
        "peak_m": peak_m,
        "cut_short": any(row["cut_short"] for row in rows),
        "speed_mps": round(approach.along_speed_mps, 2),
        "range_m": round(approach.range_m * nearest.scale, 1),
        "wave_speed_mps": round(nearest.passage.wave_speed_mps * nearest.scale, 1),
        "ground_speed_mps": round(approach.ground_speed_mps * nearest.scale, 2),
        "coherence": round(nearest.passage.coherence, 2),
    }


def _fix_rows(event_id: str, placed: PlacedPassage) -> list[dict[str, Any]]:
    return [
        {
            "event_id": event_id,
            "time": placed.time(fix.time_s),
            "along_m": round(fix.along_m, 1),
            "range_m": round(fix.range_m * placed.scale, 1),
            "wave_speed_mps": round(fix.wave_speed_mps * placed.scale, 1),
            "coherence": round(fix.coherence, 2),
        }
        for fix in placed.passage.fixes
    ]
