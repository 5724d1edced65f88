"""All that the pipeline needs to know of a method of detection.

Planning asks a detector too, and so does every worker. An implementation therefore imports the compiled code and
pandas only inside the methods that use them.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, Protocol

import numpy as np

from cablescale.core.layout import Layout, Segment
from cablescale.detection.findings import Findings

if TYPE_CHECKING:
    from cablescale.association.associate import Association
    from cablescale.calibration.records import Calibration, SegmentCalibration


class Scanner(Protocol):
    """Pass 1 of one segment over one span."""

    def push(self, *pieces: np.ndarray) -> None:
        """Take the next samples (time, channel), in blocks of any size: one array, or a few side by side."""

    def finish(self) -> Findings:
        """What the span holds, on the segment's core channels."""


class Detector(Protocol):
    """A method of detection with its options. The members follow the course of a scan."""

    needs_sample: ClassVar[bool]
    """Whether its calibration is fitted to a sample of the archive."""

    has_map: ClassVar[bool]
    """Whether pass 1 writes an activity map for pass 2 to search.

    Without one, a scanner's triggers are the detections. It has applied the threshold, and gives an overview to draw.
    """

    skips_muted_channels: ClassVar[bool]
    """Whether its scanner must be told the muted channels. If so, a change of those runs pass 1 again."""

    @property
    def given_damping_per_s(self) -> float | None:
        """The cable's c / rho, if the options state it."""

    def decimation_factor(self, rate_hz: float) -> int:
        """By how much an archive at this rate is decimated first; 1 if it is not."""

    def calibrate(self, windows: list[np.ndarray], layout: Layout, segment: Segment) -> "SegmentCalibration":
        """`windows` are unbroken arrays (time, channel) of the segment's channels, at the stored rate."""

    def lead_in_samples(self, calibration: "Calibration") -> int:
        """How many samples a scanner needs before its span."""

    def scanner_bytes(self, layout: Layout, segment: Segment) -> int:
        """The most memory that a scanner holds. Raises `CablescaleError` if the options cannot serve the segment."""

    def open_scanner(
        self, calibration: "SegmentCalibration", start_ns: int, lead_in: int, muted: np.ndarray | bool = False
    ) -> Scanner:
        """`start_ns` is the time of the first of the `lead_in` samples, and `muted` is a mask of the channels."""

    def threshold(self, layout: Layout, segment: Segment, budget_threshold: float) -> float:
        """The score that makes an event on a segment, where the false-alarm budget asks for `budget_threshold`."""

    def describe_false_alarms(self, budget: float) -> str:
        """The rate of false alarms that the threshold allows, with its unit, for the report."""

    def associate(
        self,
        detections: np.ndarray,
        calibration: "Calibration",
        thresholds: np.ndarray,
        stints_ns: Sequence[tuple[int, int]],
        cable: str,
    ) -> "Association":
        """An epoch's events, and any notes on the budget. The arguments are those of `association.associate`."""
