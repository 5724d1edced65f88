"""Tables made readable for a terminal or a notebook."""

from html import escape

import pandas as pd

from cablescale.association.kinds import KINDS
from cablescale.core.plurals import counted

KIND_COLOURS = {kind.name: kind.colour for kind in KINDS}
TRACK_KINDS = [kind.name for kind in KINDS if kind.has_speed]  # drawn as a slanted line, and not as a box
OTHER_COLOUR = "#555555"
_MOST_ROWS = 12
_SHOWN_COLUMNS = ["event_id", "cable", "start_time", "end_time", "peak_m", "kind", "score"]
_SHOWN_IF_FILLED = ["snr_db", "speed_mps", "latitude", "longitude", "zone", "range_m", "vessel_name"]


def catalog_text(events: pd.DataFrame, coverage: pd.DataFrame) -> str:
    headline = _headline(events, coverage)
    return f"{headline}\n{text_table(_preview(events))}" if len(events) else headline


def catalog_html(events: pd.DataFrame, coverage: pd.DataFrame) -> str:
    table = html_table(_preview(events)) if len(events) else ""
    return f"<div><p><b>{escape(_headline(events, coverage))}</b></p>{table}</div>"


def text_table(table: pd.DataFrame) -> str:
    return _readable(table).to_string() + _rest(table, "\n{}")


def html_table(table: pd.DataFrame) -> str:
    # The classes keep notebooks from reading a dollar sign in a name as mathematics.
    return _readable(table).to_html(border=0, classes="tex2jax_ignore mathjax_ignore") + _rest(table, "<p>{}</p>")


def _headline(events: pd.DataFrame, coverage: pd.DataFrame) -> str:
    headline = f"Catalog of {counted(len(events), 'event')}"
    if len(events):
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in events["kind"].value_counts().items())
        headline += f" ({kinds})"
    if len(coverage):
        headline += f"; stretches not examined: {len(coverage):,}"
    return headline


def _preview(events: pd.DataFrame) -> pd.DataFrame:
    filled = [name for name in _SHOWN_IF_FILLED if (events[name].notna() & (events[name] != "")).any()]
    return events[_SHOWN_COLUMNS + filled]


def _rest(table: pd.DataFrame, template: str) -> str:
    return template.format(f"... and {len(table) - _MOST_ROWS:,} more") if len(table) > _MOST_ROWS else ""


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    return table.head(_MOST_ROWS).astype(object).apply(lambda column: [_cell(value, column.name) for value in column])


def _cell(value: object, column: str) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, pd.Timestamp):
        return value.strftime("%Y-%m-%d %H:%M:%S.%f")[:-4]
    if isinstance(value, float):
        return f"{value:.5f}" if column.endswith("itude") else f"{value:,.1f}"
    return str(value)
