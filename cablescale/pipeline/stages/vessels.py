"""Give a cable's events their vessels, and list the vessels that crossed it. No samples are read."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cablescale.catalog.table import CROSSING_COLUMNS, TRACK_COLUMNS, conform, empty, nanoseconds
from cablescale.core.boxes import Boxes, meeting
from cablescale.pipeline.planning.plan import CablePlan
from cablescale.pipeline.settings import Settings
from cablescale.sources.ais.account import traffic_notes, traffic_record
from cablescale.sources.ais.crossings import find_crossings
from cablescale.sources.ais.fibre import Fibre
from cablescale.sources.ais.matching import GEAR_M, HOLD_S, KINDS_FROM_VESSELS, Fixes, Matcher
from cablescale.sources.ais.reading import Traffic, check_files, read_traffic
from cablescale.sources.ais.tracks import LONGEST_SILENCE_S
from cablescale.sources.routes.geodesy import to_degrees

# A crossing was examined if most of the fibre and time around it were: a ship is heard despite one dead channel.
_AROUND_M = np.linspace(-50, 50, 11)
_AROUND_S = np.linspace(-4, 4, 5)
_SAME_PASSAGE_M = 1.5 * GEAR_M  # how far a vessel may be from its crossing while it gives that crossing's event


@dataclass(frozen=True, eq=False)
class Vessels:
    events: pd.DataFrame
    tracks: pd.DataFrame = field(default_factory=partial(empty, TRACK_COLUMNS))
    crossings: pd.DataFrame = field(default_factory=partial(empty, CROSSING_COLUMNS))
    notes: list[str] = field(default_factory=list)
    record: dict[str, Any] = field(default_factory=dict)  # for run.json


def check_ais(settings: Settings) -> None:
    """Refuse a missing or unusable AIS file before the scan, from the first rows of each."""
    if settings.ais:
        check_files(settings.ais)


def add_vessels(events: pd.DataFrame, wavefronts: pd.DataFrame, coverage: pd.DataFrame, plan: CablePlan) -> Vessels:
    """The files are read here and not on the workers, which may not see them."""
    sources = plan.cable.settings.ais
    if not sources or plan.route is None:
        return Vessels(events)
    start_m = max(plan.extent_m[0], plan.route.distance_m[0])
    end_m = min(plan.extent_m[1], plan.route.distance_m[-1])
    if end_m <= start_m:
        return Vessels(events, notes=["AIS was not read, since the route does not reach the scanned fibre."])
    fibre = Fibre(plan.route, start_m, end_m)
    start_s, end_s = (time_ns / 1e9 for time_ns in plan.extent_ns)
    traffic = read_traffic(sources, fibre, start_s, end_s)

    events = _with_vessels(conform(events), wavefronts, traffic, fibre)
    found = find_crossings(traffic.tracks, fibre)
    found = found[(found["time_s"] >= start_s) & (found["time_s"] <= end_s)]
    crossings = _table(found, fibre.at(found["along_m"]), traffic, plan).assign(
        along_m=found["along_m"].round(1),
        ground_speed_mps=found["speed_mps"].round(2),
        examined=_examined(found, coverage, plan),
        event_id=_events_of(found, events),
    )
    points = traffic.tracks.points
    tracks = _table(points, points["place"], traffic, plan).assign(track=points["track"])

    notes = traffic_notes(traffic, start_s, end_s)
    if not fibre.holds(np.array(plan.extent_m)).all():
        notes.append(f"Vessels are matched only from {start_m:,.0f} to {end_m:,.0f} m, which the route reaches.")
    record = traffic_record(traffic, start_s, end_s) | {
        "crossings": len(crossings),
        "matched_events": int(events["vessel_mmsi"].notna().sum()),
        "unidentified_events": int(events["unidentified"].sum()),
    }
    return Vessels(events, conform(tracks, TRACK_COLUMNS), conform(crossings, CROSSING_COLUMNS), notes, record)


def _seconds(times: pd.Series) -> np.ndarray:
    return nanoseconds(times) / 1e9


def _timed(events: pd.DataFrame) -> pd.DataFrame:
    return events.assign(**{f"{moment}_s": _seconds(events[f"{moment}_time"]) for moment in ("start", "peak", "end")})


def _with_vessels(events: pd.DataFrame, wavefronts: pd.DataFrame, traffic: Traffic, fibre: Fibre) -> pd.DataFrame:
    fixes = {
        event_id: Fixes(_seconds(rows["time"]), rows["along_m"].to_numpy(), rows["range_m"].to_numpy())
        for event_id, rows in wavefronts.groupby("event_id")
    }
    timed = _timed(events)
    peak_m = events["peak_m"].to_numpy()
    is_eligible = events["kind"].isin(KINDS_FROM_VESSELS).to_numpy() & fibre.holds(peak_m)
    matcher = Matcher(traffic.tracks, fibre)
    mmsi = np.full(len(events), np.nan)
    distance_m = np.full(len(events), np.nan)
    for event in timed[is_eligible].itertuples():
        if match := matcher.match(event, fixes.get(event.event_id)):
            mmsi[event.Index] = match.mmsi
            distance_m[event.Index] = match.distance_m

    unidentified = is_eligible & (events["kind"] == "passing").to_numpy() & np.isnan(mmsi)
    unidentified &= not traffic.tracks.are_too_sparse
    peak_s = timed["peak_s"].to_numpy()[unidentified]
    unidentified[unidentified] = traffic.reception.covers(peak_s - HOLD_S, peak_s + HOLD_S, peak_m[unidentified])
    names = pd.Series(mmsi).map(traffic.names)
    return conform(
        events.assign(
            vessel_mmsi=mmsi, vessel_name=names, vessel_distance_m=distance_m.round(), unidentified=unidentified
        )
    )


def _table(rows: np.ndarray, places: np.ndarray, traffic: Traffic, plan: CablePlan) -> pd.DataFrame:
    """The columns that tracks and crossings share."""
    latitude, longitude = to_degrees(places)
    return pd.DataFrame(
        {
            "cable": plan.cable.name,
            "mmsi": rows["mmsi"],
            "name": pd.Series(rows["mmsi"]).map(traffic.names),
            "time": (rows["time_s"] * 1000).round().astype(np.int64) * 10**6,
            "latitude": latitude.round(6),
            "longitude": longitude.round(6),
        }
    )


def _examined(crossings: np.ndarray, coverage: pd.DataFrame, plan: CablePlan) -> np.ndarray:
    start_s = plan.extent_ns[0] / 1e9
    late_s, aside_m = (grid.ravel() for grid in np.meshgrid(_AROUND_S, _AROUND_M))
    time_s = np.clip(crossings["time_s"][:, None] + late_s, start_s, plan.extent_ns[1] / 1e9) - start_s
    along_m = np.clip(crossings["along_m"][:, None] + aside_m, *plan.extent_m)

    stints = [(*stint_ns, *epoch.extent_m) for epoch in plan.usable_epochs for stint_ns in epoch.stints_ns]
    first_ns, last_ns, low_m, high_m = np.array(stints, float).T
    scanned = Boxes(first_ns / 1e9 - start_s, last_ns / 1e9 - start_s, low_m, high_m)
    rows = coverage.dropna(subset=["start_time", "end_time", "start_m", "end_m"])
    holes = Boxes(
        _seconds(rows["start_time"]) - start_s,
        _seconds(rows["end_time"]) - start_s,
        rows["start_m"].to_numpy(),
        rows["end_m"].to_numpy(),
    )
    return (_inside(time_s, along_m, scanned) & ~_inside(time_s, along_m, holes)).mean(axis=1) > 0.5


def _inside(time_s: np.ndarray, along_m: np.ndarray, boxes: Boxes) -> np.ndarray:
    """(n_crossings, n_points): whether each point lies in some box."""
    around = Boxes(time_s.min(axis=1), time_s.max(axis=1), along_m.min(axis=1), along_m.max(axis=1))
    crossing, box = meeting(around, boxes)
    start, end, low, high = (edge[:, None] for edge in boxes.take(box))
    within = (time_s[crossing] >= start) & (time_s[crossing] <= end)
    within &= (along_m[crossing] >= low) & (along_m[crossing] <= high)
    inside = np.zeros(time_s.shape, bool)
    np.logical_or.at(inside, crossing, within)
    return inside


def _events_of(crossings: np.ndarray, events: pd.DataFrame) -> list[str]:
    """For each crossing, an event of that vessel at that time and place: its passage, or else the nearest in time."""
    by_vessel = {
        mmsi: rows.to_records()
        for mmsi, rows in _timed(events)[
            ["event_id", "kind", "start_s", "peak_s", "end_s", "start_m", "end_m"]
        ].groupby(events["vessel_mmsi"])
    }
    event_ids = [""] * len(crossings)
    for index, crossing in enumerate(crossings):
        if (rows := by_vessel.get(crossing["mmsi"])) is None:
            continue
        gap_s = np.abs(np.clip(crossing["time_s"], rows["start_s"], rows["end_s"]) - crossing["time_s"])
        gap_m = np.abs(np.clip(crossing["along_m"], rows["start_m"], rows["end_m"]) - crossing["along_m"])
        rows = rows[(gap_s <= LONGEST_SILENCE_S) & (np.hypot(gap_s * crossing["speed_mps"], gap_m) <= _SAME_PASSAGE_M)]
        if len(rows):
            best = np.lexsort([np.abs(rows["peak_s"] - crossing["time_s"]), rows["kind"] != "passing"])[0]
            event_ids[index] = rows["event_id"][best]
    return event_ids
