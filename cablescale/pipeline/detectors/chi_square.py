"""The paper's windowed-mean chi-square test: one pass, with every parameter given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from cablescale.core.layout import Layout, Segment
from cablescale.core.options import DetectorOptions, PaperTest
from cablescale.pipeline.detectors.interface import Detector, Scanner

if TYPE_CHECKING:
    from cablescale.association.associate import Association
    from cablescale.calibration.records import Calibration, SegmentCalibration

SETTLING_S = 30.0


@dataclass(frozen=True)
class ChiSquareDetector(Detector):
    options: DetectorOptions
    test: PaperTest

    needs_sample: ClassVar[bool] = False
    has_map: ClassVar[bool] = False
    skips_muted_channels: ClassVar[bool] = True  # its statistic sums over a whole segment

    @property
    def given_damping_per_s(self) -> float | None:
        return self.test.damping / self.options.density if self.options.density else None

    def decimation_factor(self, rate_hz: float) -> int:
        return 1  # its parameters are for the stored rate

    def calibrate(self, windows: list[np.ndarray], layout: Layout, segment: Segment) -> "SegmentCalibration":
        from cablescale.calibration.records import Diagnostics, SegmentCalibration

        return SegmentCalibration(
            segment,
            replace(layout, distance_m=layout.distance_m[segment.first : segment.stop]),
            self.options,
            health=np.zeros(segment.width, int),
            diagnostics=Diagnostics(note="The paper's test uses the given parameters."),
        )

    def lead_in_samples(self, calibration: "Calibration") -> int:
        """The filter is exact from its first sample, so the lead-in need only fill the window and sharpen the gain."""
        return self.test.window + round(SETTLING_S * calibration.layout.rate_hz)

    def scanner_bytes(self, layout: Layout, segment: Segment) -> int:
        from cablescale.detection.chi2.scanner import paper_scanner_bytes

        return paper_scanner_bytes(layout, segment, self.options)

    def open_scanner(
        self, calibration: "SegmentCalibration", start_ns: int, lead_in: int, muted: np.ndarray | bool = False
    ) -> Scanner:
        from cablescale.detection.chi2.scanner import PaperScanner

        return PaperScanner(calibration, start_ns, lead_in, muted)

    def threshold(self, layout: Layout, segment: Segment, budget_threshold: float) -> float:
        """It follows from alpha, whatever the budget."""
        from cablescale.detection.chi2.scanner import paper_threshold

        return paper_threshold(layout, segment, self.test)

    def describe_false_alarms(self, budget: float) -> str:
        return f"{self.test.alpha:g} a window"

    def associate(
        self,
        detections: np.ndarray,
        calibration: "Calibration",
        thresholds: np.ndarray,
        stints_ns: Sequence[tuple[int, int]],
        cable: str,
    ) -> "Association":
        from cablescale.association.associate import associate_alarms

        return associate_alarms(detections, calibration, thresholds, stints_ns, cable)
