"""The units of time: a frame is what the kernel sums, a cell is a row of the activity map, a span is one task."""

import math

from cablescale.core.layout import Layout

FRAME_S = 0.35
CELL_S = 1.0
SPAN_FRAMES = 2048


def frame_samples(rate_hz: float) -> int:
    """The power of two of samples nearest to `FRAME_S`, and at least four."""
    return 1 << max(2, round(math.log2(FRAME_S * rate_hz)))


def cell_samples(rate_hz: float) -> int:
    """The power of two of samples nearest to `CELL_S`: one, two or four frames."""
    return max(frame_samples(rate_hz), 1 << max(0, round(math.log2(CELL_S * rate_hz))))


def span_samples(layout: Layout) -> int:
    return SPAN_FRAMES * frame_samples(layout.rate_hz)
