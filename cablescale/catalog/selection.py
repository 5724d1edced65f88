"""Which rows of a catalog's tables meet the conditions of `Catalog.select`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from cablescale.catalog.arguments import DistanceRange, TimeRange
from cablescale.errors import CablescaleError


@dataclass(frozen=True)
class Selection:
    """A condition that is None is met by every row."""

    time: TimeRange | None = None
    distance: DistanceRange | None = None
    kinds: list[str] | None = None
    min_score: float | None = None
    cables: list[str] | None = None
    zones: list[str] | None = None

    def __post_init__(self) -> None:
        _refuse_backward(self.time)
        _refuse_backward(self.distance)

    def of_events(self, events: pd.DataFrame) -> pd.DataFrame:
        events = self._of_detections(events)
        events = _among(events, "kind", self.kinds)
        return _among(events, "zone", self.zones)

    def of_parts(self, parts: pd.DataFrame, event_ids: pd.Series) -> pd.DataFrame:
        """Those of the selected events, and the vetoed ones that meet the conditions themselves."""
        is_selected = parts["event_id"].isin(event_ids)
        if self.kinds is None and self.zones is None:  # a vetoed part has neither
            vetoed = self._of_detections(parts[parts["event_id"] == ""])
            is_selected |= parts.index.isin(vetoed.index)
        return parts[is_selected]

    def of_tracks(self, tracks: pd.DataFrame) -> pd.DataFrame:
        return _overlapping(self.on_cables(tracks), "time", "time", self.time)

    def of_crossings(self, crossings: pd.DataFrame) -> pd.DataFrame:
        return _overlapping(self.of_tracks(crossings), "along_m", "along_m", self.distance)

    def of_run(self, run: dict[str, Any]) -> dict[str, Any]:
        if self.cables is None:
            return run
        return run | {"cables": [entry for entry in run.get("cables", []) if entry["name"] in self.cables]}

    def on_cables(self, rows: pd.DataFrame) -> pd.DataFrame:
        return _among(rows, "cable", self.cables)

    def _of_detections(self, rows: pd.DataFrame) -> pd.DataFrame:
        rows = _overlapping(rows, "start_time", "end_time", self.time)
        rows = _overlapping(rows, "start_m", "end_m", self.distance)
        if self.min_score is not None:
            rows = rows[rows["score"] >= self.min_score]
        return self.on_cables(rows)


def _refuse_backward(ends: tuple[Any, Any] | None) -> None:
    low, high = ends or (None, None)
    if low is not None and high is not None and high < low:
        raise CablescaleError(f"The range {low} to {high} runs backward. Swap its ends.")


def _overlapping(rows: pd.DataFrame, start_column: str, end_column: str, ends: tuple[Any, Any] | None) -> pd.DataFrame:
    low, high = ends or (None, None)
    if low is not None:
        rows = rows[rows[end_column] >= low]
    if high is not None:
        rows = rows[rows[start_column] <= high]
    return rows


def _among(rows: pd.DataFrame, column: str, names: list[str] | None) -> pd.DataFrame:
    return rows if names is None else rows[rows[column].isin(names)]
