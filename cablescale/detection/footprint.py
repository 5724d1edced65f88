"""The memory that a segment needs. Planning asks this, and so need not load the compiled code."""

from cablescale.detection.bands import MOST_BANDS
from cablescale.detection.layout import Layout, Segment
from cablescale.detection.options import DetectorOptions
from cablescale.detection.sampling import CAPACITY, MAX_SAMPLE_SAMPLES, WINDOW_FRAMES, frame_samples
from cablescale.detection.whitening import MAX_SAMPLES
from cablescale.filtering.design import ENERGY, OFFSET_FRAMES

PADDING = 96  # columns, at most, that a compiled row has beyond its channels


def scanner_bytes(layout: Layout, segment: Segment, options: DetectorOptions) -> int:
    if options.paper is not None:
        from cablescale.detection.paper import paper_scanner_bytes

        return paper_scanner_bytes(layout, segment, options)
    rows = (ENERGY + 2 * MOST_BANDS) * CAPACITY + OFFSET_FRAMES * frame_samples(layout.rate_hz)
    return 4 * rows * (segment.width + PADDING)


def calibration_bytes(layout: Layout, segment: Segment) -> int:
    """The sample itself and the working copies."""
    samples = min(6 * WINDOW_FRAMES * frame_samples(layout.rate_hz), 3 * MAX_SAMPLE_SAMPLES // 2)
    return 4 * segment.width * (samples + 12 * MAX_SAMPLES)
