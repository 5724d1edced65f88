"""The JSON that the page's scripts draw from. Tables are stored by column, and times are milliseconds since 1970."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cablescale.catalog.display import KIND_COLOURS, OTHER_COLOUR, TRACK_KINDS
from cablescale.catalog.table import COLUMNS, nanoseconds
from cablescale.pictures import picture
from cablescale.pictures.picture import Picture
from cablescale.report import images
from cablescale.report.data import CableReport, CloseUp, ScoreMap
from cablescale.report.images import Atlas
from cablescale.report.vessels import thinned_tracks
from cablescale.sources.routes.route import Route

# Together these keep the page under 20 MB however long the run. It says when it leaves rows out.
MOST_EVENTS = 40_000
MOST_STRETCHES = 20_000
_MOST_CROSSINGS = 2000
_MOST_TRACK_POINTS = 40_000
_MOST_WAVEFRONTS = 30_000
_MOST_ROUTE_POINTS = 500
_MOST_BYTES = 18_500_000  # the pictures from the map get what the rest leaves of this
_MOST_MAP_BYTES = 9_000_000
_LEAST_MAP_BYTES = 400_000
_FINE_COLUMNS = ("latitude", "longitude", "force_n")


def payload(events: pd.DataFrame, coverage: pd.DataFrame, cables: Sequence[CableReport]) -> dict[str, Any]:
    duration = (coverage["end_time"] - coverage["start_time"]).dt.total_seconds()
    largest = (duration * (coverage["end_m"] - coverage["start_m"] + 1)).nlargest(MOST_STRETCHES).index
    strongest = events.loc[events["score"].fillna(0).nlargest(MOST_EVENTS).index, list(COLUMNS)]
    atlas = Atlas()
    data: dict[str, Any] = {
        "events": _columns(strongest),
        "coverage": _columns(coverage.loc[largest.sort_values()]),
        "cables": [_cable(cable, strongest, len(cables)) for cable in cables],
        "closeUps": [_close_up(close_up, atlas) for cable in cables for close_up in cable.close_ups],
        "wavefronts": _wavefronts(cables, strongest),
        "trackKinds": TRACK_KINDS,
        "colours": {
            "kinds": KIND_COLOURS,
            "other": OTHER_COLOUR,
            "quiet": images.QUIET_COLOURS,
            "alarm": images.ALARM_COLOURS,
            "level": picture.LEVEL_COLOURS,
            "signed": picture.SIGNED_COLOURS,
        },
        "scales": {
            "dbPerStep": picture.DB_PER_STEP,
            "levelPower": picture.LEVEL_POWER,
            "signedSteps": picture.SIGNED_STEPS,
            "quietLevels": images.QUIET_LEVELS,
        },
    }
    room = np.clip(_MOST_BYTES - len(to_json(data)) - atlas.size, _LEAST_MAP_BYTES, _MOST_MAP_BYTES)
    full = atlas.size + room
    for cable, entry in zip(cables, data["cables"], strict=True):
        entry["overview"] = _overview(cable, atlas, room / 2 / len(cables))
    return data | {"fromMap": _from_map(cables, strongest, atlas, full), "pixels": atlas.finish()}


def to_json(data: dict[str, Any]) -> str:
    text = json.dumps(data, separators=(",", ":"), allow_nan=False, default=str)
    return text.replace("<", "\\u003c")  # so that no name can close the script element


def _columns(table: pd.DataFrame) -> dict[str, list]:
    columns = {}
    for name, values in table.items():
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            columns[name] = (nanoseconds(values) // 10**6).tolist()
        elif pd.api.types.is_numeric_dtype(values):
            columns[name] = _numbers(values.to_numpy(dtype=float, na_value=np.nan), 6 if name in _FINE_COLUMNS else 3)
        else:
            columns[name] = values.astype(object).where(values.notna(), None).tolist()
    return columns


def _numbers(values: np.ndarray, decimals: int) -> list[float | None]:
    """Whole numbers are written without a point, which is shorter."""
    rounded = np.round(values.astype(float), decimals).tolist()
    return [int(value) if value.is_integer() else value if math.isfinite(value) else None for value in rounded]


def _cable(cable: CableReport, events: pd.DataFrame, cables: int) -> dict[str, Any]:
    return {
        "name": cable.name,
        "route": cable.route and _route(cable.route, cable.overview),
        "zones": [zone.model_dump() for zone in cable.zones],
        "health": [_columns(epoch.infer_objects()) for epoch in cable.diagnostics],
        "vessels": _vessels(cable, events, cables),
    }


def _vessels(cable: CableReport, events: pd.DataFrame, cables: int) -> dict[str, Any] | None:
    if cable.crossings is None or cable.tracks is None:
        return None
    crossings = cable.crossings
    silent = crossings[crossings["event_id"] == ""].sort_values(["examined", "time"], ascending=[False, True])
    tracks = thinned_tracks(cable.tracks, events["vessel_mmsi"], _MOST_TRACK_POINTS // cables)
    firsts = tracks.drop_duplicates("track")
    return {
        "heard": len(crossings) - len(silent),
        "missed": int(silent["examined"].sum()),
        "unexamined": int((~silent["examined"]).sum()),
        "silent": _columns(silent[: _MOST_CROSSINGS // cables].drop(columns=["cable", "event_id"])),
        "tracks": _columns(firsts[["mmsi", "name"]].assign(count=tracks.groupby("track").size().to_numpy())),
        "points": _columns(tracks[["time", "latitude", "longitude"]]),
        "tracksLeftOut": cable.tracks["track"].nunique() - len(firsts),
    }


def _wavefronts(cables: Sequence[CableReport], events: pd.DataFrame) -> dict[str, list]:
    """All the fits of the strongest events. `event` is the row in the table of events."""
    tables = [cable.wavefronts for cable in cables if cable.wavefronts is not None and len(cable.wavefronts)]
    if not tables:
        return {}
    fits = pd.concat(tables, ignore_index=True).dropna(subset=["time", "range_m"])
    row_of_id = {event_id: row for row, event_id in enumerate(events["event_id"])}
    fits = fits.assign(event=fits["event_id"].map(row_of_id)).dropna(subset="event").sort_values(["event", "time"])
    if len(fits) > _MOST_WAVEFRONTS:
        fits = fits[fits["event"] < fits["event"].iloc[_MOST_WAVEFRONTS]]
    return _columns(fits[["event", "time", "range_m", "coherence"]].round({"range_m": 0, "coherence": 2}))


def _overview(cable: CableReport, atlas: Atlas, most_bytes: float) -> dict[str, Any] | None:
    """The activity or, where there is no map, the scores. Its axes span all that the cable's archive holds."""
    scores = cable.overview
    if scores is None:
        return None
    extent = {"time": [scores.start_ns / 1e6, scores.end_ns / 1e6], "metres": [scores.start_m, scores.end_m]}
    if cable.pictures:
        drawn = cable.pictures.overview
        return extent | {"picture": atlas.add(replace(drawn, pixels=images.shrunk_to_fit(drawn.pixels, most_bytes)))}
    threshold = max(float(cable.threshold), 1.0)
    highest = float(np.max(scores.score, where=np.isfinite(scores.score), initial=10 * threshold))
    pixels = images.shrunk_to_fit(images.score_pixels(scores.score, threshold, highest), most_bytes)
    drawn = Picture("Score", scores.start_ns, scores.end_ns, scores.start_m, scores.end_m, pixels, highest)
    return extent | {"picture": atlas.add(drawn, "score"), "threshold": threshold}


def _from_map(cables: Sequence[CableReport], events: pd.DataFrame, atlas: Atlas, full: float) -> list[dict[str, Any]]:
    """The pictures of single events, strongest first, until the atlas is `full`."""
    of_cable = {cable.name: cable.pictures for cable in cables if cable.pictures}
    entries = []
    for row, (cable, event_id) in enumerate(zip(events["cable"], events["event_id"], strict=True)):
        if atlas.size > full:
            break
        if (pictures := of_cable.get(cable)) and event_id in pictures.events:
            detail = pictures.details.get(event_id)
            entries.append(
                {"event": row, "own": atlas.add(pictures.events[event_id]), "detail": detail and atlas.add(detail)}
            )
    return entries


def _route(route: Route, overview: ScoreMap | None) -> dict[str, list]:
    """The part of the route that was scanned, or all of it if none was."""
    low, high = route.distance_m[[0, -1]]
    if overview and overview.start_m < high and overview.end_m > low:
        low = max(low, overview.start_m)
        high = min(high, overview.end_m)
    corners = route.distance_m[(route.distance_m > low) & (route.distance_m < high)]
    if len(corners) < _MOST_ROUTE_POINTS:
        distance_m = np.union1d(corners, np.linspace(low, high, 50))
    else:
        distance_m = np.linspace(low, high, _MOST_ROUTE_POINTS)
    latitude, longitude, depth_m = route.locate(distance_m)
    return {
        "metres": _numbers(distance_m, 2),
        "latitude": _numbers(latitude, 6),
        "longitude": _numbers(np.unwrap(longitude, period=360), 6),  # unbroken across the antimeridian
        "depth": _numbers(depth_m, 1),
    }


def _close_up(close_up: CloseUp, atlas: Atlas) -> dict[str, Any]:
    return {
        "id": close_up.event_id,
        **{name: view and atlas.add(view) for name, view in close_up.views._asdict().items()},
        "score": None if close_up.score is None else _numbers(close_up.score, 2),
        "threshold": close_up.threshold if math.isfinite(close_up.threshold) else None,
    }
