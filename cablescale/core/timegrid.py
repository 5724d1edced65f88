"""The units of time: a frame is what the kernel sums, a cell is a row of the activity map, a span is one task."""

import math

from cablescale.core.layout import Layout
from cablescale.core.options import DetectorOptions

FRAME_S = 0.35
CELL_S = 1.0
SPAN_FRAMES = 2048
LEAD_IN_FRAMES = 64  # read before a span, for the filter to settle
LONGEST_LEAD_IN = 4  # times that, for the lightly damped filters of earlier calibrations
PAPER_SETTLING_S = 30.0


def frame_samples(rate_hz: float) -> int:
    """The power of two of samples nearest to `FRAME_S`, and at least four."""
    return 1 << max(2, round(math.log2(FRAME_S * rate_hz)))


def cell_samples(rate_hz: float) -> int:
    """The power of two of samples nearest to `CELL_S`: one, two or four frames."""
    return max(frame_samples(rate_hz), 1 << max(0, round(math.log2(CELL_S * rate_hz))))


def span_samples(layout: Layout) -> int:
    return SPAN_FRAMES * frame_samples(layout.rate_hz)


def lead_in_samples(layout: Layout, options: DetectorOptions, settling_s: float) -> int:
    """`settling_s` is that of the slowest filter."""
    if options.paper is None:
        shortest = LEAD_IN_FRAMES * frame_samples(layout.rate_hz)
        return shortest * min(max(1, math.ceil(2 * settling_s * layout.rate_hz / shortest)), LONGEST_LEAD_IN)
    # That filter is exact from its first sample, so the lead-in need only fill the window and sharpen the gain.
    return options.paper.window + round(PAPER_SETTLING_S * layout.rate_hz)
