"""What the workers run. A task opens the archive itself."""

import functools
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cablescale.archive.base import Hole
from cablescale.core.layout import Segment
from cablescale.detection.activity import LAYERS, UNEXAMINED
from cablescale.pipeline.activity.chunks import Piece, checksum
from cablescale.pipeline.detectors.choice import detector_for
from cablescale.pipeline.detectors.interface import Scanner
from cablescale.pipeline.tasks.coverage import Stretch, explained_by, joined_in_time
from cablescale.pipeline.tasks.jobs import CalibrationJob, Fitted, ScanJob, Scanned, Searched, SummaryJob, TileJob
from cablescale.pipeline.tasks.results import ScoreTile, SpanResult
from cablescale.pipeline.tasks.sample_windows import SampleWindow, channels_held

if TYPE_CHECKING:
    from cablescale.calibration.records import SegmentCalibration
    from cablescale.detection.findings import Findings, Overview, Unexamined
    from cablescale.pictures.excerpts import CloseUpJob
    from cablescale.pictures.picture import Picture

_PROBES = 16  # samples of each window of a calibration's sample, to see how much of it is blank


@functools.cache
def load_detector(_: None) -> None:
    from cablescale.pipeline.tasks.compiling import warm_up

    warm_up()


def calibrate_group(job: CalibrationJob) -> Fitted:
    detector = detector_for(job.options)
    held = channels_held(job.segments, job.channel_edges)
    sample = [SampleWindow(reader, range(first, stop), job.segments) for reader, first, stop in job.windows]
    calibrations = []
    blank = np.ones((len(sample), _PROBES), bool)
    for segment, channels in zip(job.segments, held, strict=True):
        windows = [window.slide_to(segment, channels) for window in sample]
        for probes, values in zip(blank, windows, strict=True):
            probes &= _blank_probes(values)
        calibrations.append(detector.calibrate(windows, job.layout, segment))
    return Fitted(calibrations, all(window.readable for window in sample), blank)


def _blank_probes(values: np.ndarray) -> np.ndarray:
    rows = np.linspace(0, len(values) - 2, _PROBES).astype(int)
    return (np.isnan(values[rows]) | (values[rows] == values[rows + 1])).all(axis=1)


def scan_group(job: ScanJob) -> Scanned:
    """Pass 1."""
    started = time.perf_counter()
    segments = [calibration.segment for calibration in job.calibrations]
    strips = [range(segment.first, segment.stop) for segment in segments]
    scanners = [_scanner(job, calibration) for calibration in job.calibrations]
    holes: list[list[Hole]] = [[] for _ in strips]
    for strip in job.reader.strips(job.span.read_from, job.span.stop, strips):
        holes[strip.number] += strip.holes
        scanners[strip.number].push(*strip.pieces)
    findings = []
    pieces: list[Piece] = []
    checksums = []
    for segment in segments:
        found = scanners.pop(0).finish()
        if job.target:
            channels = range(segment.core_first, segment.core_stop)
            activity = job.target.filled(found.activity, len(channels))
            pieces += job.target.chunks.cut(activity, job.target.rows, channels)
            checksums.append(checksum(activity))
        findings.append(found._replace(activity=None))
    result = SpanResult(
        triggers=[found.triggers for found in findings],
        unexamined=_unexamined(job, findings, holes),
        unreadable=sorted({hole.reason for own in holes for hole in own if hole.unreadable}),
        quiet=_quiet_levels(job, findings),
        checksums=checksums,
        scores=[_coarser(found.overview, job.overview_step_ns) for found in findings if found.overview],
    )
    return Scanned(result.to_bytes(), pieces, time.perf_counter() - started)


def search_map(job: TileJob) -> Searched:
    """Pass 2."""
    from cablescale.detection.searching.search import search_tile

    started = time.perf_counter()
    window = job.tile.window
    try:
        activity = job.chunks.assemble(job.files, window.rows, window.channels)
    except (ValueError, OSError):
        return Searched(None, 0.0)
    return Searched(search_tile(replace(job.tile, activity=activity)), time.perf_counter() - started)


def summarise_block(job: SummaryJob) -> dict[str, np.ndarray] | None:
    """A block's part of each coarse level. None if the map could not be read."""
    from cablescale.pictures.summary import summarise

    try:
        codes = job.chunks.assemble_energy(job.files, job.rows, job.channels)
    except (ValueError, OSError):
        return None
    return summarise(codes, job.dof, job.gauge_channels, is_first=job.rows.start == 0)


def draw_close_up(job: "CloseUpJob") -> list["Picture"]:
    from cablescale.pictures.from_samples import draw_from_samples

    return draw_from_samples(job)


def _columns(segment: Segment, first: int) -> slice:
    return slice(segment.first - first, segment.stop - first)


def _scanner(job: ScanJob, calibration: "SegmentCalibration") -> Scanner:
    muted = job.muted[_columns(calibration.segment, job.calibrations[0].segment.first)]
    return detector_for(calibration.options).open_scanner(calibration, job.span.start_ns, job.span.lead_in, muted)


def _unexamined(job: ScanJob, findings: Sequence["Findings"], holes: Sequence[Sequence[Hole]]) -> list[Stretch]:
    """Rows are cut to each segment's core and to the span, so they are the same however segments are grouped."""
    span = job.span
    offset = job.calibrations[0].segment.first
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


def _quiet_levels(job: ScanJob, findings: Sequence["Findings"]) -> np.ndarray:
    if job.target is None:
        return np.zeros(0, np.uint8)
    levels = []
    for calibration, found in zip(job.calibrations, findings, strict=True):
        shape = (len(LAYERS), job.target.chunks.bands, calibration.segment.core_stop - calibration.segment.core_first)
        levels.append(np.full(shape, UNEXAMINED, np.uint8) if found.quiet is None else found.quiet)
    return np.concatenate(levels, axis=-1)


def _coarser(overview: "Overview", coarsest_ns: float) -> ScoreTile:
    factor = max(1, min(int(coarsest_ns / overview.step_ns), len(overview.score)))
    score = overview.score
    if factor > 1:
        score = np.fmax.reduceat(score, np.arange(0, len(score), factor))
    step_ns = overview.step_ns * len(overview.score) / max(len(score), 1)
    return ScoreTile(int(overview.start_ns), float(step_ns), np.asarray(overview.edges_m), score)
