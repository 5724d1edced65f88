"""The memory that a calibration and a tile need. Each detector gives that of its scanner."""

from cablescale.calibration.sample import MAX_SAMPLE_SAMPLES, WINDOW_FRAMES
from cablescale.calibration.whitening import MAX_SAMPLES
from cablescale.core.layout import Layout, Segment
from cablescale.core.timegrid import frame_samples
from cablescale.detection.grid import TileWindow

VALUES_PER_CELL = 36  # that the search of a tile holds at once


def tile_bytes(window: TileWindow) -> int:
    return 4 * VALUES_PER_CELL * len(window.rows) * len(window.channels)


def calibration_bytes(layout: Layout, segment: Segment) -> int:
    """The sample itself and the working copies."""
    samples = min(6 * WINDOW_FRAMES * frame_samples(layout.stored_rate_hz), 3 * MAX_SAMPLE_SAMPLES // 2)
    return 4 * segment.width * (samples + 12 * MAX_SAMPLES)
