"""What the workers run. Each job is a small description: the task opens the archive itself."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cablescale.archive.base import Hole, Reader
from cablescale.core.layout import Layout, Segment
from cablescale.core.options import DetectorOptions
from cablescale.pipeline.coverage import Stretch, explained_by, joined_in_time
from cablescale.pipeline.parcels import Parcel
from cablescale.pipeline.results import ScoreTile, SpanResult

if TYPE_CHECKING:
    from cablescale.calibration.records import SegmentCalibration
    from cablescale.detection.findings import Findings, Unexamined
    from cablescale.detection.scanner import Scanner
    from cablescale.report.data import CloseUp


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
        start, end = (self.start_ns + round((at - self.read_from) * 1e9 / rate_hz) for at in (self.first, self.stop))
        return start, end


@dataclass(frozen=True)
class CalibrationJob:
    windows: Sequence[tuple[Reader, int, int]]
    layout: Layout
    segments: Sequence[Segment]
    options: DetectorOptions


@dataclass(frozen=True)
class ScanJob:
    key: str
    group: range
    reader: Reader
    span: Span
    parcel: Parcel[Sequence["SegmentCalibration"]]
    rate_hz: float
    distance_m: np.ndarray  # this and `thresholds` start at the first segment's first channel
    thresholds: np.ndarray
    overview_step_ns: float = 0.0  # finer than this is lost on the report

    @property
    def calibrations(self) -> Sequence["SegmentCalibration"]:
        return self.parcel.value


@dataclass(frozen=True)
class CloseUpJob:
    scan: ScanJob  # of one segment
    event_id: str
    extent_m: tuple[float, float]
    threshold: float
    label: str


@functools.cache
def load_detector(_: None) -> None:
    from cablescale.pipeline.in_process import warm_up

    warm_up()


def calibrate_group(job: CalibrationJob) -> tuple[list["SegmentCalibration"], bool]:
    """The calibration of each segment, and whether all of the sample could be read."""
    from cablescale.calibration.fitting import calibrate_segment

    first, stop = job.segments[0].first, job.segments[-1].stop
    sample = [_read(reader, start, end, first, stop) for reader, start, end in job.windows]
    calibrations = []
    for segment in job.segments:
        windows = [np.ascontiguousarray(values[:, _columns(segment, first)]) for values, _ in sample]
        calibrations.append(calibrate_segment(windows, job.layout, segment, job.options))
    return calibrations, all(readable for _, readable in sample)


def scan_group(job: ScanJob) -> bytes:
    strips = [range(calibration.segment.first, calibration.segment.stop) for calibration in job.calibrations]
    scanners = [_scanner(job, calibration) for calibration in job.calibrations]
    holes: list[list[Hole]] = [[] for _ in strips]
    for strip in job.reader.strips(job.span.read_from, job.span.stop, strips):
        holes[strip.number] += strip.holes
        scanners[strip.number].push(*strip.pieces)
    findings = [scanner.finish() for scanner in scanners]
    return SpanResult(
        alarms=[found.alarms for found in findings],
        unexamined=_unexamined(job, findings, holes),
        unreadable=sorted({hole.reason for own in holes for hole in own if hole.unreadable}),
        tiles=[_tile(found, job.overview_step_ns) for found in findings],
    ).to_bytes()


def look_closely(order: CloseUpJob) -> "CloseUp":
    """Scan one segment around an event again, keeping the traces."""
    from cablescale.report.data import CloseUp

    job, (low_m, high_m) = order.scan, order.extent_m
    (calibration,), span = job.calibrations, job.span
    values, _ = _read(job.reader, span.read_from, span.stop, calibration.segment.first, calibration.segment.stop)
    scanner = _scanner(job, calibration, keep_traces=True)
    scanner.push(values)
    traces = scanner.finish().traces
    assert traces is not None
    shown = (job.distance_m >= low_m) & (job.distance_m <= high_m)
    samples = span.stop - span.first
    frames = math.ceil(samples * 1e9 / job.rate_hz / traces.frame_ns - 1e-3)
    return CloseUp.from_traces(
        order.event_id,
        start_ns=span.examined_ns(job.rate_hz)[0],
        rate_hz=job.rate_hz,
        distance_m=job.distance_m[shown],
        raw=values[-samples:, shown],
        innovations=traces.innovations[-samples:, shown],
        score=traces.score[-frames:, shown],
        frame_ns=traces.frame_ns,
        threshold=order.threshold,
        label=order.label,
    )


def _columns(segment: Segment, first: int) -> slice:
    return slice(segment.first - first, segment.stop - first)


def _scanner(job: ScanJob, calibration: "SegmentCalibration", keep_traces: bool = False) -> "Scanner":
    from cablescale.detection.scanner import open_scanner

    thresholds = job.thresholds[_columns(calibration.segment, job.calibrations[0].segment.first)]
    return open_scanner(calibration, thresholds, job.span.start_ns, job.span.lead_in, keep_traces)


def _read(reader: Reader, first: int, stop: int, channel_first: int, channel_stop: int) -> tuple[np.ndarray, bool]:
    values, readable = np.empty((stop - first, channel_stop - channel_first), np.float32), True
    for block in reader.blocks(first, stop, channel_first, channel_stop):
        values[block.first - first : block.first - first + len(block.values)] = block.values
        readable = readable and not any(hole.unreadable for hole in block.holes)
    return values, readable


def _unexamined(job: ScanJob, findings: Sequence["Findings"], holes: Sequence[Sequence[Hole]]) -> list[Stretch]:
    """Rows are cut to each segment's core and to the span, so they are the same however segments are grouped."""
    span, offset = job.span, job.calibrations[0].segment.first
    start_ns, end_ns = span.examined_ns(job.rate_hz)

    def cut(rows: Sequence["Hole | Unexamined"], segment: Segment) -> list[Stretch]:
        stretches = (
            Stretch(
                row.reason,
                max(segment.core_first, offset + int(np.searchsorted(job.distance_m, row.start_m - 1e-6))),
                min(segment.core_stop, offset + int(np.searchsorted(job.distance_m, row.end_m + 1e-6))),
                max(start_ns, int(row.start_ns)),
                min(end_ns, int(row.end_ns)),
            )
            for row in rows
        )
        return [row for row in stretches if row.first < row.stop and row.start_ns < row.end_ns]

    rows = []
    for calibration, found, own in zip(job.calibrations, findings, holes, strict=True):
        absent = joined_in_time(cut(own, calibration.segment), 1e9 / job.rate_hz)
        rows += absent + [explained_by(row, absent) for row in cut(found.unexamined, calibration.segment)]
    return rows


def _tile(found: "Findings", coarsest_ns: float) -> ScoreTile:
    overview = found.overview
    factor = max(1, min(int(coarsest_ns / overview.step_ns), len(overview.score)))
    score = overview.score
    if factor > 1:
        score = np.fmax.reduceat(score, np.arange(0, len(score), factor))
    step_ns = overview.step_ns * len(overview.score) / max(len(score), 1)
    return ScoreTile(int(overview.start_ns), float(step_ns), np.asarray(overview.edges_m), score)
