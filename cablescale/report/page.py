"""Render a run as one HTML page that needs no network."""

import dataclasses
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from cablescale.catalog.display import KIND_COLOURS, OTHER_COLOUR
from cablescale.catalog.table import COVERAGE_COLUMNS, conform, nanoseconds
from cablescale.report.data import CableReport, ScoreMap
from cablescale.report.payload import MOST_EVENTS, MOST_STRETCHES, payload, to_json
from cablescale.version import __version__

_SCRIPTS = ("text", "chart", "state", "pictures", "overview", "map", "vessels", "table", "closeups", "health")
_MOST_BANDS = 200


def render_report(
    events: pd.DataFrame, coverage: pd.DataFrame, cables: Sequence[CableReport], facts: Sequence[tuple[str, str]] = ()
) -> str:
    """`facts` are (label, value) pairs about the whole run."""
    events = conform(events)
    coverage = conform(coverage, COVERAGE_COLUMNS)
    # A failed cable's row has no bounds. The page names the failure, and has no overview to draw for it.
    coverage = coverage.dropna(subset=list(COVERAGE_COLUMNS))
    cables = [dataclasses.replace(cable, overview=None) if cable.error else cable for cable in cables]
    data = to_json(payload(events, coverage, cables))
    counts = events["cable"].value_counts()
    summaries = [_summary(cable, counts.get(cable.name, 0), coverage) for cable in cables]
    overviews = [cable.overview for cable in cables if cable.overview]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["count"] = "{:,}".format
    page = environment.from_string(_asset("page.html")).render(
        title=cables[0].name if len(cables) == 1 else f"{len(cables)} cables",
        period=_period(overviews),
        length=f"{sum(overview.end_m - overview.start_m for overview in overviews) / 1000:,.1f} km",
        examined=_examined(summaries),
        event_count=len(events),
        unidentified=int(events["unidentified"].sum()),
        kinds=_kinds(events),
        cables=summaries,
        omissions=_omissions(len(events), len(coverage)),
        facts=facts,
        version=__version__,
        style=_asset("style.css"),
        script="\n".join(_asset(f"{name}.js") for name in _SCRIPTS),
        data=data,
    )
    return page.encode(errors="replace").decode()  # a file name need not be valid Unicode


def _asset(name: str) -> str:
    return (files("cablescale.report") / "assets" / name).read_text(encoding="utf-8")


def _kinds(events: pd.DataFrame) -> list[dict[str, Any]]:
    counts = events["kind"].value_counts()
    return [
        {"name": kind, "count": counts.get(kind, 0), "colour": KIND_COLOURS.get(kind, OTHER_COLOUR)}
        for kind in dict.fromkeys([*KIND_COLOURS, *counts.index])
    ]


def _summary(cable: CableReport, event_count: int, coverage: pd.DataFrame) -> dict[str, Any]:
    overview = cable.overview
    area = (overview.end_ns - overview.start_ns) * (overview.end_m - overview.start_m) if overview else 0.0
    holes = coverage[coverage["cable"] == cable.name]
    summary = {
        "report": cable,
        "event_count": event_count,
        "period": _period([overview] if overview else []),
        "reach": f"{overview.start_m / 1000:,.2f} to {overview.end_m / 1000:,.2f} km" if overview else "",
        "notes": list(dict.fromkeys(cable.notes)),
        "area": area,
        "unexamined": _unexamined_area(holes, overview) if overview else 0.0,
        "has_holes": bool(len(holes)),
    }
    return {**summary, "examined": _examined([summary])}


def _unexamined_area(holes: pd.DataFrame, overview: ScoreMap) -> float:
    """Nanosecond-metres that lie in at least one stretch, summed over bands of distance."""
    holes = holes.sort_values("start_time")
    low = holes["start_m"].to_numpy()
    high = holes["end_m"].to_numpy()
    start = np.clip(nanoseconds(holes["start_time"]), overview.start_ns, overview.end_ns)
    end = np.clip(nanoseconds(holes["end_time"]), overview.start_ns, overview.end_ns)
    edges = np.unique(np.clip([low, high], overview.start_m, overview.end_m))
    if len(edges) > _MOST_BANDS:
        edges = np.linspace(edges[0], edges[-1], _MOST_BANDS)
    area = 0.0
    for width, middle in zip(np.diff(edges), (edges[1:] + edges[:-1]) / 2, strict=True):
        inside = (low <= middle) & (middle <= high)
        reached = np.maximum.accumulate(np.concatenate([[overview.start_ns], end[inside]]))
        area += width * np.maximum(reached[1:] - np.maximum(start[inside], reached[:-1]), 0).sum()
    return area


def _examined(summaries: Sequence[dict[str, Any]]) -> str:
    area = sum(summary["area"] for summary in summaries)
    if not area:
        return "none"
    if not any(summary["has_holes"] for summary in summaries):
        return "100%"
    share = 1 - sum(summary["unexamined"] for summary in summaries) / area
    return f"{np.clip(100 * share, 0, 99.9):.1f}%"  # never rounded up to everything


def _period(overviews: Sequence[ScoreMap]) -> str:
    if not overviews:
        return ""
    start = pd.Timestamp(min(overview.start_ns for overview in overviews))
    end = pd.Timestamp(max(overview.end_ns for overview in overviews)).round("s")
    until = f"{end:%H:%M:%S}" if end.date() == start.date() else f"{end:%Y-%m-%d %H:%M:%S}"
    return f"{start:%Y-%m-%d %H:%M:%S} to {until} UTC"


def _omissions(event_count: int, stretch_count: int) -> list[str]:
    notes = []
    if event_count > MOST_EVENTS:
        notes.append(f"This page holds the {MOST_EVENTS:,} strongest events. All {event_count:,} are in events.csv.")
    if stretch_count > MOST_STRETCHES:
        notes.append(
            f"This page holds the {MOST_STRETCHES:,} largest stretches that were not examined. "
            f"All {stretch_count:,} are in coverage.csv."
        )
    return notes
