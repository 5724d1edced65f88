"""The JSON that the page's scripts draw from. Tables are stored by column, and times are milliseconds since 1970."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cablescale.catalog.display import KIND_COLOURS, OTHER_COLOUR
from cablescale.catalog.table import COLUMNS, nanoseconds
from cablescale.report import images
from cablescale.report.data import CableReport, CloseUp, ScoreMap
from cablescale.sources.routes.route import Route

# Together these keep the page under 20 MB however long the run. It says when it leaves something out.
MOST_EVENTS = 40_000
MOST_STRETCHES = 20_000
_MOST_PIXELS = 6_000_000
_MOST_ROUTE_POINTS = 500
_FINE_COLUMNS = ("latitude", "longitude", "force_n")


def payload(events: pd.DataFrame, coverage: pd.DataFrame, cables: Sequence[CableReport]) -> dict[str, Any]:
    duration = (coverage["end_time"] - coverage["start_time"]).dt.total_seconds()
    largest = (duration * (coverage["end_m"] - coverage["start_m"] + 1)).nlargest(MOST_STRETCHES).index
    strongest = events["score"].fillna(0).nlargest(MOST_EVENTS).index
    return {
        "events": _columns(events.loc[strongest, list(COLUMNS)]),
        "coverage": _columns(coverage.loc[largest.sort_values()]),
        "cables": [_cable(cable, _MOST_PIXELS // len(cables)) for cable in cables],
        "closeUps": [_close_up(close_up) for cable in cables for close_up in cable.close_ups],
        "colours": {
            "kinds": KIND_COLOURS,
            "other": OTHER_COLOUR,
            "quiet": images.QUIET_COLOURS,
            "alarm": images.ALARM_COLOURS,
            "signed": images.SIGNED_COLOURS,
        },
    }


def _columns(table: pd.DataFrame) -> dict[str, list]:
    columns = {}
    for name, values in table.items():
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            columns[name] = (nanoseconds(values) // 10**6).tolist()
        elif pd.api.types.is_numeric_dtype(values):
            columns[name] = _numbers(values.to_numpy(dtype=float), 6 if name in _FINE_COLUMNS else 3)
        else:
            columns[name] = values.astype(object).where(values.notna(), None).tolist()
    return columns


def _numbers(values: np.ndarray, decimals: int) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in np.round(values.astype(float), decimals).tolist()]


def _cable(cable: CableReport, most_pixels: int) -> dict[str, Any]:
    return {
        "name": cable.name,
        "overview": cable.overview and _overview(cable.overview, cable.threshold, most_pixels),
        "route": cable.route and _route(cable.route, cable.overview),
        "zones": [zone.model_dump() for zone in cable.zones],
        "health": [_columns(epoch.infer_objects()) for epoch in cable.diagnostics],
    }


def _extent(picture: ScoreMap | CloseUp) -> dict[str, list[float]]:
    return {"time": [picture.start_ns / 1e6, picture.end_ns / 1e6], "metres": [picture.start_m, picture.end_m]}


def _overview(overview: ScoreMap, threshold: float, most_pixels: int) -> dict[str, Any]:
    score, threshold = overview.score, max(float(threshold), 1.0)
    step = int(np.ceil(np.sqrt(score.size / most_pixels)))
    for axis in (0, 1):
        score = np.fmax.reduceat(score, np.arange(0, score.shape[axis], step), axis=axis)
    highest = float(np.max(score, where=np.isfinite(score), initial=10 * threshold))
    image = images.score_image(score, threshold, highest)
    return {**_extent(overview), "image": image, "threshold": threshold, "highest": highest}


def _route(route: Route, overview: ScoreMap | None) -> dict[str, list]:
    """The part of the route that was scanned, or all of it if none was."""
    low, high = route.distance_m[[0, -1]]
    if overview and overview.start_m < high and overview.end_m > low:
        low, high = max(low, overview.start_m), min(high, overview.end_m)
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


def _close_up(close_up: CloseUp) -> dict[str, Any]:
    return {
        **_extent(close_up),
        "id": close_up.event_id,
        "label": close_up.label,
        "raw": _waterfall(close_up.raw),
        "innovations": _waterfall(close_up.innovations),
        "score": _numbers(close_up.score, 2),
        "scoreEnd": close_up.score_end_ns / 1e6,
        "threshold": close_up.threshold,
    }


def _waterfall(values: np.ndarray) -> dict[str, Any]:
    """The colour limit leaves noise pale but visible, however strong the event."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    typical, high = np.quantile(sizes, [0.5, 0.998]) if sizes.size else (0.25, 1.0)
    limit = float(f"{np.clip(high, 4 * typical, 12 * typical):.2g}")
    return {"image": images.signed_image(values, limit), "limit": limit}
