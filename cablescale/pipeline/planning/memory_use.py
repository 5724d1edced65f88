"""The memory that a segment needs. Planning asks this, and so need not load the compiled code."""

from cablescale.calibration.sample import MAX_SAMPLE_SAMPLES, WINDOW_FRAMES
from cablescale.calibration.whitening import MAX_SAMPLES
from cablescale.core.layout import Layout, Segment
from cablescale.core.options import DetectorOptions
from cablescale.core.timegrid import LEAD_IN_FRAMES, SPAN_FRAMES, frame_samples
from cablescale.detection.grid import TileWindow
from cablescale.filtering.design import OFFSET_FRAMES

PADDING = 96  # columns, at most, that a compiled row has beyond its channels
VALUES_PER_FRAME = 10  # that a scanner holds for each channel until its span ends
VALUES_PER_CELL = 36  # that the search of a tile holds at once


def scanner_bytes(layout: Layout, segment: Segment, options: DetectorOptions) -> int:
    if options.paper is not None:
        from cablescale.detection.chi2.scanner import paper_scanner_bytes

        return paper_scanner_bytes(layout, segment, options)
    rows = VALUES_PER_FRAME * (SPAN_FRAMES + LEAD_IN_FRAMES) + OFFSET_FRAMES * frame_samples(layout.rate_hz)
    return 4 * rows * (segment.width + PADDING)


def tile_bytes(window: TileWindow) -> int:
    return 4 * VALUES_PER_CELL * len(window.rows) * len(window.channels)


def calibration_bytes(layout: Layout, segment: Segment) -> int:
    """The sample itself and the working copies."""
    samples = min(6 * WINDOW_FRAMES * frame_samples(layout.stored_rate_hz), 3 * MAX_SAMPLE_SAMPLES // 2)
    return 4 * segment.width * (samples + 12 * MAX_SAMPLES)
