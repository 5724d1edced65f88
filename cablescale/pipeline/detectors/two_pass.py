"""The default detector: a filter fitted to the archive writes an activity map, which a second pass searches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from cablescale.core.decimation import decimation_factor
from cablescale.core.layout import Layout, Segment
from cablescale.core.options import DetectorOptions
from cablescale.core.timegrid import SPAN_FRAMES, frame_samples
from cablescale.filtering.design import OFFSET_FRAMES
from cablescale.pipeline.detectors.interface import Detector, Scanner

if TYPE_CHECKING:
    from cablescale.association.associate import Association
    from cablescale.calibration.records import Calibration, SegmentCalibration

LEAD_IN_FRAMES = 64  # read before a span, for the filter to settle
LONGEST_LEAD_IN = 4  # times that, for the lightly damped filters of earlier calibrations
PADDING = 96  # columns, at most, that a compiled row has beyond its channels
VALUES_PER_FRAME = 10  # that a scanner holds for each channel until its span ends


@dataclass(frozen=True)
class TwoPassDetector(Detector):
    options: DetectorOptions

    needs_sample: ClassVar[bool] = True
    has_map: ClassVar[bool] = True
    skips_muted_channels: ClassVar[bool] = False  # association drops what is found there

    @property
    def given_damping_per_s(self) -> float | None:
        return None

    def decimation_factor(self, rate_hz: float) -> int:
        return decimation_factor(rate_hz, self.options)

    def calibrate(self, windows: list[np.ndarray], layout: Layout, segment: Segment) -> "SegmentCalibration":
        from cablescale.calibration.fitting import calibrate_segment

        return calibrate_segment(windows, layout, segment, self.options)

    def lead_in_samples(self, calibration: "Calibration") -> int:
        """Twice the time that the slowest filter takes to settle, rounded up to a multiple of `LEAD_IN_FRAMES`."""
        rate_hz = calibration.layout.rate_hz
        shortest = LEAD_IN_FRAMES * frame_samples(rate_hz)
        settling_s = max(part.settling_s for part in calibration.segments)
        multiple = math.ceil(2 * settling_s * rate_hz / shortest)
        return shortest * min(max(1, multiple), LONGEST_LEAD_IN)

    def scanner_bytes(self, layout: Layout, segment: Segment) -> int:
        frame_values = VALUES_PER_FRAME * (SPAN_FRAMES + LEAD_IN_FRAMES)
        opening_samples = OFFSET_FRAMES * frame_samples(layout.rate_hz)
        return 4 * (frame_values + opening_samples) * (segment.width + PADDING)

    def open_scanner(
        self, calibration: "SegmentCalibration", start_ns: int, lead_in: int, muted: np.ndarray | bool = False
    ) -> Scanner:
        from cablescale.detection.scanning.scanner import SegmentScanner

        return SegmentScanner(calibration, start_ns, lead_in)

    def threshold(self, layout: Layout, segment: Segment, budget_threshold: float) -> float:
        return budget_threshold

    def describe_false_alarms(self, budget: float) -> str:
        return f"{budget:g} per 100 km per day"

    def associate(
        self,
        detections: np.ndarray,
        calibration: "Calibration",
        thresholds: np.ndarray,
        stints_ns: Sequence[tuple[int, int]],
        cable: str,
    ) -> "Association":
        from cablescale.association.associate import associate

        return associate(detections, calibration, thresholds, stints_ns, cable)
