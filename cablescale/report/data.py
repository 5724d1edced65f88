"""What a run hands to the report. Everything here is small, whatever the size of the archive."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cablescale.catalog.zones import Zone
from cablescale.report.painting import paint
from cablescale.sources.routes.route import Route

CLOSE_UPS = 8  # the strongest events of a run that get one
LONGEST_CLOSE_UP_S = 40.0
_OVERVIEW_SHAPE = (1200, 400)
_CLOSE_UP_SHAPE = (480, 200)


class ScoreMap:
    """The highest score in each cell of a fixed grid over a cable's time and distance; NaN where there is none."""

    def __init__(
        self, start_ns: int, end_ns: int, start_m: float, end_m: float, shape: tuple[int, int] = _OVERVIEW_SHAPE
    ) -> None:
        self.start_ns, self.end_ns = int(start_ns), max(int(end_ns), int(start_ns) + 1)
        self.start_m, self.end_m = float(start_m), max(float(end_m), float(start_m) + 1e-3)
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

    def mark_scanned(self, runs_ns: Sequence[tuple[int, int]], extent_m: tuple[float, float]) -> None:
        """Give a score of at least 0 to these stretches."""
        count = len(runs_ns)
        self._paint(np.array(runs_ns), np.tile(extent_m, (count, 1)), np.full(count, np.nan), np.zeros(count))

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
    trace = ScoreMap(start_ns, end_ns, start_m, end_m, (_CLOSE_UP_SHAPE[0], 1))
    trace.paint(detections)
    return np.nan_to_num(trace.score)


def _regrid(values: np.ndarray, edges: np.ndarray, cells: int) -> tuple[slice, np.ndarray]:
    """The maximum of the rows of `values` that overlap each unit cell; `edges` bound the rows, in cells."""
    edges = edges.round(6)
    first, stop = max(int(np.floor(edges[0])), 0), min(int(np.ceil(edges[-1])), cells)
    if stop <= first:
        return slice(0, 0), values[:0]
    cell = np.arange(first, stop)
    low = np.clip(np.searchsorted(edges, cell, side="right") - 1, 0, len(values) - 1)
    high = np.clip(np.searchsorted(edges, cell + 1, side="left") - 1, low, len(values) - 1)
    return slice(first, stop), np.fmax(np.fmax.reduceat(values[: high[-1] + 1], low), values[high])


@dataclass(frozen=True)
class CloseUp:
    """One event in detail. `raw` and `innovations` are (time, place) on even grids over the stated ranges."""

    event_id: str
    start_ns: int
    end_ns: int
    start_m: float
    end_m: float
    raw: np.ndarray
    innovations: np.ndarray
    score: np.ndarray  # the highest over the channels, in even steps from start_ns to score_end_ns
    score_end_ns: int
    threshold: float
    label: str

    @classmethod
    def from_traces(
        cls,
        event_id: str,
        start_ns: int,
        rate_hz: float,
        distance_m: np.ndarray,
        raw: np.ndarray,
        innovations: np.ndarray,
        score: np.ndarray,
        frame_ns: float,
        threshold: float,
        label: str,
    ) -> "CloseUp":
        """Shrink full-rate traces, all starting at `start_ns`, to the size that the page draws.

        raw and innovations: (time, channel); score: (frame, channel), a frame lasting `frame_ns`; label: the quantity
        and units of raw.
        """
        highest = np.fmax.reduce(score, axis=1)
        step = max(-(-len(highest) // _CLOSE_UP_SHAPE[0]), 1)
        peaks = np.fmax.reduceat(highest, np.arange(0, len(highest), step))
        return cls(
            event_id=event_id,
            start_ns=int(start_ns),
            end_ns=int(start_ns) + round(len(raw) / rate_hz * 1e9),
            start_m=float(distance_m[0]),
            end_m=float(distance_m[-1]),
            raw=_shrink(raw - _resting_level(raw), distance_m),
            innovations=_shrink(innovations, distance_m),
            score=peaks,
            score_end_ns=int(start_ns) + round(len(peaks) * step * frame_ns),
            threshold=float(threshold),
            label=label,
        )


def _resting_level(raw: np.ndarray) -> np.ndarray:
    """Each channel's mean before the event, so that static offsets do not hide it and a steady load still shows."""
    early = raw[: max(len(raw) // 8, 1)]
    known = np.isfinite(early)
    return np.where(known, early, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)


def _shrink(values: np.ndarray, distance_m: np.ndarray) -> np.ndarray:
    """The rms of each cell, with the sign of its mean: plain decimation would lose a vibration or a narrow event."""
    rows = np.unique(np.linspace(0, len(values), _CLOSE_UP_SHAPE[0], endpoint=False).astype(int))
    places = np.linspace(distance_m[0], distance_m[-1], min(len(distance_m), _CLOSE_UP_SHAPE[1]))
    columns = np.searchsorted((distance_m[1:] + distance_m[:-1]) / 2, places)

    def cell_sums(addends: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.add.reduceat(addends, rows, axis=0, dtype=np.float64), columns, axis=1)

    known = np.isfinite(values)
    values = np.where(known, values, 0)
    with np.errstate(invalid="ignore"):
        rms = np.sqrt(cell_sums(np.square(values, dtype=np.float64)) / cell_sums(known))
    return np.copysign(rms, cell_sums(values)).astype(np.float32)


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
