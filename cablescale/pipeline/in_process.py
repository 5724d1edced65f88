"""Calibrate, scan and catalog an array in this process, exactly as the pipeline does an archive with no gaps."""

from typing import TYPE_CHECKING

import numpy as np

from cablescale.calibration.records import Calibration
from cablescale.calibration.sample import calibration_windows
from cablescale.core.layout import Layout, plan_segments
from cablescale.core.options import DetectorOptions
from cablescale.core.timegrid import span_samples
from cablescale.detection.activity import LAYERS, UNEXAMINED, Activity
from cablescale.detection.findings import Findings, Unexamined
from cablescale.detection.grid import MapGrid
from cablescale.detection.searching.search import search_tile
from cablescale.detection.tile import Tile
from cablescale.pipeline.detectors.choice import detector_for

if TYPE_CHECKING:
    from cablescale.association.associate import Association


def calibrate_array(
    values: np.ndarray,
    layout: Layout,
    options: DetectorOptions | None = None,
    nominal_s: tuple[float, float] | None = None,
    segment_length_m: float | None = None,
) -> Calibration:
    """`values` is (time, channel), and starts at time 0."""
    options = options or DetectorOptions()
    detector = detector_for(options)
    stretch = (0, len(values))
    if nominal_s is not None:
        start_s, end_s = nominal_s
        stretch = (round(start_s * layout.rate_hz), min(round(end_s * layout.rate_hz), len(values)))
    windows = calibration_windows([stretch], layout, nominal_s is not None)
    segments = []
    for segment in plan_segments(layout, segment_length_m):
        sample = [values[first:stop, segment.first : segment.stop] for first, stop in windows]
        segments.append(detector.calibrate(sample, layout, segment))
    quiet_ns = None if nominal_s is None else (round(nominal_s[0] * 1e9), round(nominal_s[1] * 1e9))
    return Calibration.assemble(layout, options, segments, quiet_ns)


def scan_array(values: np.ndarray, calibration: Calibration) -> list[list[Findings]]:
    """Pass 1: the findings of each span and segment."""
    detector = detector_for(calibration.options)
    span = span_samples(calibration.layout)
    spans = []
    for first in range(0, len(values), span):
        lead_in = min(first, detector.lead_in_samples(calibration))
        start_ns = round((first - lead_in) * 1e9 / calibration.layout.rate_hz)
        findings = []
        for part in calibration.segments:
            scanner = detector.open_scanner(part, start_ns, lead_in)
            scanner.push(values[first - lead_in : first + span, part.segment.first : part.segment.stop])
            findings.append(scanner.finish())
        spans.append(findings)
    return spans


def tiles_of(spans: list[list[Findings]], calibration: Calibration, samples: int) -> list[Tile]:
    layout = calibration.layout
    grid = MapGrid(layout, [(0, samples)])
    channels = len(layout.distance_m)
    activity = Activity.blank(calibration.bands, calibration.templates, grid.rows, channels)
    quiet = np.full((len(spans), len(LAYERS), calibration.bands, channels), UNEXAMINED, np.uint8)
    first_rows = [grid.row_of(0, index * span_samples(layout)) for index in range(len(spans))]
    for index, findings in enumerate(spans):
        for part, found in zip(calibration.segments, findings, strict=True):
            if found.activity is not None and found.quiet is not None:
                activity.paste(found.activity, first_rows[index], part.segment.core_first)
                quiet[index, ..., part.segment.core_first : part.segment.core_stop] = found.quiet
    triggers = np.concatenate([found.triggers for findings in spans for found in findings])
    tiles = []
    for window in grid.tiles():
        held = slice(window.channels.start, window.channels.stop)
        history = quiet[[row in window.history_rows for row in first_rows]][..., held]
        part_of_map = activity.part(slice(window.rows.start, window.rows.stop), held)
        tiles.append(Tile.of(grid, window, calibration.options.band_hz, part_of_map, history, triggers))
    return tiles


def search_spans(spans: list[list[Findings]], calibration: Calibration, samples: int) -> np.ndarray:
    """Pass 2. Without a map, the triggers are the detections."""
    if detector_for(calibration.options).has_map:
        return np.concatenate([search_tile(tile) for tile in tiles_of(spans, calibration, samples)])
    return np.concatenate([found.triggers for findings in spans for found in findings])


def detect_array(values: np.ndarray, calibration: Calibration) -> tuple[np.ndarray, list[Unexamined]]:
    """Both passes: the detections, and what pass 1 did not examine."""
    spans = scan_array(values, calibration)
    unexamined = [row for findings in spans for found in findings for row in found.unexamined]
    return search_spans(spans, calibration, len(values)), unexamined


def catalog_array(values: np.ndarray, calibration: Calibration, threshold: float) -> "Association":
    """`unexamined` holds the rows of all stages."""
    detections, unexamined = detect_array(values, calibration)
    stints_ns = [(0, round(len(values) * 1e9 / calibration.layout.rate_hz))]
    thresholds = np.full(values.shape[1], threshold)
    association = detector_for(calibration.options).associate(detections, calibration, thresholds, stints_ns, "cable")
    return association._replace(unexamined=unexamined + association.unexamined)
