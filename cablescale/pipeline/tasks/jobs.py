"""What the workers are sent, and what they send back. A job says what to read, and holds no samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cablescale.archive.base import Reader
from cablescale.core.layout import Layout, Segment
from cablescale.core.options import DetectorOptions
from cablescale.detection.activity import Activity
from cablescale.detection.tile import Tile
from cablescale.pipeline.activity.chunks import ChunkGrid, Files, Piece, Place
from cablescale.pipeline.broadcast import Broadcast

if TYPE_CHECKING:
    from cablescale.calibration.records import SegmentCalibration


@dataclass(frozen=True)
class Span:
    """Samples `first:stop` of an epoch are examined, after the filter has settled on the `lead_in` before them."""

    first: int
    stop: int
    lead_in: int
    start_ns: int  # of the lead-in

    @property
    def read_from(self) -> int:
        return self.first - self.lead_in

    def examined_ns(self, rate_hz: float) -> tuple[int, int]:
        start_ns = self.start_ns + round(self.lead_in * 1e9 / rate_hz)
        end_ns = self.start_ns + round((self.stop - self.read_from) * 1e9 / rate_hz)
        return start_ns, end_ns


@dataclass(frozen=True)
class CalibrationJob:
    windows: Sequence[tuple[Reader, int, int]]
    layout: Layout
    segments: Sequence[Segment]
    options: DetectorOptions
    channel_edges: np.ndarray  # of the stored chunks


class Fitted(NamedTuple):
    calibrations: list["SegmentCalibration"]
    readable: bool  # all of the sample
    blank: np.ndarray  # (window, probe): whether every channel was missing or constant at that sample


class MapTarget(NamedTuple):
    """Where a span goes in the activity map."""

    chunks: ChunkGrid
    rows: range  # with those of any gap before it
    first_row: int  # of its first sample

    def filled(self, activity: Activity | None, channels: int) -> Activity:
        """All the rows, given a scanner's."""
        if activity is not None and self.first_row == self.rows.start:
            return activity
        whole = self.chunks.blank(len(self.rows), channels)
        if activity is not None:
            whole.paste(activity, self.first_row - self.rows.start, 0)
        return whole


@dataclass(frozen=True)
class ScanJob:
    index: int | None  # of the span
    group: range
    reader: Reader
    span: Span
    broadcast: Broadcast[Sequence["SegmentCalibration"]]
    rate_hz: float
    distance_m: np.ndarray  # this and `muted` start at the first segment's first channel
    muted: np.ndarray
    overview_step_ns: float  # finer than this is lost on the report
    target: MapTarget | None  # None if the detector has no map

    @property
    def calibrations(self) -> Sequence["SegmentCalibration"]:
        return self.broadcast.value


class Scanned(NamedTuple):
    stored: bytes  # a SpanResult
    pieces: list[Piece]
    seconds: float


@dataclass(frozen=True)
class TileJob:
    key: str  # empty if its result is not to be stored
    tile: Tile  # without its cells
    chunks: ChunkGrid
    files: list[tuple[Place, Files]]


class Searched(NamedTuple):
    detections: np.ndarray | None  # None if the map could not be read
    seconds: float


@dataclass(frozen=True)
class SummaryJob:
    """One block of the map, for its coarse levels."""

    rows: range
    channels: range
    chunks: ChunkGrid
    files: list[tuple[Place, Files]]  # of `energy` alone
    dof: np.ndarray  # (band)
    gauge_channels: int
