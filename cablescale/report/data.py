"""What a run hands to the report. Everything here is small, whatever the size of the archive."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cablescale.catalog.zones import Zone
from cablescale.pictures.from_samples import SampleViews
from cablescale.pictures.picture import Picture
from cablescale.report.painting import paint
from cablescale.sources.routes.route import Route

CLOSE_UPS = 10  # the events of a run that get one from their samples
LONGEST_CLOSE_UP_S = 1800.0  # that shows its scores too
_OVERVIEW_SHAPE = (1200, 400)
_TRACE_STEPS = 480


class ScoreMap:
    """The highest score in each cell of a fixed grid over a cable's time and distance; NaN where there is none."""

    def __init__(
        self, start_ns: int, end_ns: int, start_m: float, end_m: float, shape: tuple[int, int] = _OVERVIEW_SHAPE
    ) -> None:
        self.start_ns = int(start_ns)
        self.end_ns = max(int(end_ns), int(start_ns) + 1)
        self.start_m = float(start_m)
        self.end_m = max(float(end_m), float(start_m) + 1e-3)
        self.score = np.full(shape, np.nan, dtype=np.float32)

    def add(self, start_ns: int, step_ns: float, edges_m: np.ndarray, score: np.ndarray) -> None:
        """Fold in one task's maxima, score[time, place]. The order of the calls does not matter."""
        if score.size == 0:
            return
        times = (int(start_ns) - self.start_ns + float(step_ns) * np.arange(len(score) + 1)) / (
            self.end_ns - self.start_ns
        )
        places = (np.asarray(edges_m, dtype=float) - self.start_m) / (self.end_m - self.start_m)
        rows, by_row = _regrid(score, times * self.score.shape[0], self.score.shape[0])
        columns, by_cell = _regrid(by_row.T, places * self.score.shape[1], self.score.shape[1])
        self.score[rows, columns] = np.fmax(self.score[rows, columns], by_cell.T)

    def mark_scanned(self, stints_ns: Sequence[tuple[int, int]], extent_m: tuple[float, float]) -> None:
        """Give a score of at least 0 to these stretches."""
        count = len(stints_ns)
        self._paint(np.array(stints_ns), np.tile(extent_m, (count, 1)), np.full(count, np.nan), np.zeros(count))

    def paint(self, detections: np.ndarray) -> None:
        """Fold in detections: each fills its box or, if it has a speed, the line from one corner to the other."""
        ends_ns = np.column_stack([detections["start_ns"], detections["end_ns"]])
        ends_m = np.column_stack([detections["start_m"], detections["end_m"]])
        self._paint(ends_ns, ends_m, detections["speed_mps"], detections["score"])

    def _paint(self, ends_ns: np.ndarray, ends_m: np.ndarray, speed_mps: np.ndarray, score: np.ndarray) -> None:
        rows, columns = self.score.shape
        times = (ends_ns - self.start_ns) * (rows / (self.end_ns - self.start_ns))
        places = (ends_m - self.start_m) * (columns / (self.end_m - self.start_m))
        paint(self.score, times, places, speed_mps, score)


def score_trace(detections: np.ndarray, start_ns: int, end_ns: int, start_m: float, end_m: float) -> np.ndarray:
    """(time, 1): the highest score of the detections on a stretch, in even steps, and 0 where there is none."""
    trace = ScoreMap(start_ns, end_ns, start_m, end_m, (_TRACE_STEPS, 1))
    trace.paint(detections)
    return np.nan_to_num(trace.score)


def _regrid(values: np.ndarray, edges: np.ndarray, cells: int) -> tuple[slice, np.ndarray]:
    """The maximum of the rows of `values` that overlap each unit cell; `edges` bound the rows, in cells."""
    edges = edges.round(6)
    first = max(int(np.floor(edges[0])), 0)
    stop = min(int(np.ceil(edges[-1])), cells)
    if stop <= first:
        return slice(0, 0), values[:0]
    cell = np.arange(first, stop)
    low = np.clip(np.searchsorted(edges, cell, side="right") - 1, 0, len(values) - 1)
    high = np.clip(np.searchsorted(edges, cell + 1, side="left") - 1, low, len(values) - 1)
    return slice(first, stop), np.fmax(np.fmax.reduceat(values[: high[-1] + 1], low), values[high])


@dataclass(frozen=True)
class CloseUp:
    """One event, from its samples."""

    event_id: str
    views: SampleViews
    score: np.ndarray | None  # the highest of the detections, in even steps over the time of the whole view
    threshold: float


class MapPictures(NamedTuple):
    """One cable's pictures from its activity map. Those of events are by `event_id`."""

    overview: Picture
    events: dict[str, Picture]  # each in its own band
    details: dict[str, Picture]  # like the overview, but finer, around an event


@dataclass(frozen=True)
class CableReport:
    """One cable's part of the page. A cable that failed needs only `name`, `source` and `error`."""

    name: str
    source: str  # shown as it is, so free of credentials
    overview: ScoreMap | None = None
    threshold: float = 10.0
    facts: Sequence[tuple[str, str]] = ()  # such as ("Sampling rate", "200 Hz")
    notes: Sequence[str] = ()  # assumptions and problems
    diagnostics: Sequence[pd.DataFrame] = ()  # Calibration.diagnostics() of each epoch
    route: Route | None = None
    zones: Sequence[Zone] = ()
    close_ups: Sequence[CloseUp] = ()
    error: str | None = None
    warnings: Sequence[str] = ()  # about how far the events can be trusted; shown at the top
    pictures: MapPictures | None = None  # without them, the overview shows the scores
    wavefronts: pd.DataFrame | None = None
    tracks: pd.DataFrame | None = None
    crossings: pd.DataFrame | None = None  # None without AIS
