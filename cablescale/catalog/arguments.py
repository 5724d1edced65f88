"""Check what users give to the methods of a catalog: ranges, bands, names, times and events."""

import numbers
from collections.abc import Sequence
from typing import Any

import pandas as pd

from cablescale.errors import CablescaleError

TimeRange = tuple[pd.Timestamp | None, pd.Timestamp | None]
DistanceRange = tuple[float | None, float | None]


def as_pair(value: Any, name: str) -> tuple[Any, Any]:
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise CablescaleError(f"{name} takes a pair (from, to), either of which may be None, not {value!r}.")
    return value[0], value[1]


def as_band(band: Any) -> tuple[float, float]:
    low, high = as_pair(band, "band")
    if not (isinstance(low, numbers.Real) and isinstance(high, numbers.Real) and 0 <= float(low) < float(high)):
        raise CablescaleError(f"A band runs from the lower frequency to the higher, in Hz, and {band!r} does not.")
    return float(low), float(high)


def as_names(wanted: str | Sequence[str]) -> list[str]:
    return [wanted] if isinstance(wanted, str) else list(wanted)


def as_known_names(wanted: str | Sequence[str], noun: str, known: set[str]) -> list[str]:
    names = as_names(wanted)
    for name in names:
        if name not in known:
            raise CablescaleError(f"There is no {noun} {name!r}. Choose from: {', '.join(sorted(known))}.")
    return names


def as_time_range(time: Any, scan_start: pd.Timestamp) -> TimeRange:
    """Numbers are seconds from `scan_start`, which is NaT if it is not known."""
    start, end = as_pair(time, "time")
    return _as_time(start, scan_start), _as_time(end, scan_start)


def find_event(events: pd.DataFrame, event: str | int | pd.Series) -> pd.Series:
    """The row that is meant by an id, a row number or a row."""
    if isinstance(event, pd.Series):
        return event
    if isinstance(event, numbers.Integral) and -len(events) <= int(event) < len(events):
        return events.iloc[event]
    found = events[events["event_id"] == event]
    if found.empty:
        raise CablescaleError(
            f"No event {event!r} among these {len(events)}. Give an event_id or, in Python, a row number."
        )
    return found.iloc[0]


def _as_time(value: Any, scan_start: pd.Timestamp) -> pd.Timestamp | None:
    if value is None:
        return None
    if isinstance(value, numbers.Real):
        if pd.isna(scan_start):
            raise CablescaleError("This catalog does not say when its scan starts. Give ISO times, not seconds.")
        try:
            return pd.Timestamp(scan_start.value + round(float(value) * 1e9), tz="UTC")
        except (ValueError, OverflowError) as error:
            raise CablescaleError(f"{value} seconds from the start of the scan is not a time.") from error
    try:
        return pd.to_datetime(value, utc=True, format="ISO8601")
    except (ValueError, TypeError) as error:
        raise CablescaleError(f"{value!r} is not a time. Write it as in 2024-03-01T12:00:05Z.") from error
