"""What a calibration holds."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cablescale.calibration.templates import TEMPLATES
from cablescale.core.bands import assign_bands, tests_means
from cablescale.core.layout import Layout, Segment
from cablescale.core.options import DetectorOptions
from cablescale.core.rails import Rails
from cablescale.filtering.design import FilterDesign, NoiseFloor
from cablescale.filtering.screening import Screening
from cablescale.filtering.steady import WAVENUMBERS, closed_loop

if TYPE_CHECKING:
    import pandas as pd

LONGEST_TEMPLATE_K = 0.2  # radians per channel; the templates cancel longer waves
SETTLING_TIME_CONSTANTS = 3


class Diagnostics(NamedTuple):
    wave_speed_mps: float = np.nan
    damping_per_s: float = np.nan  # c / rho
    explained: float = np.nan  # 0 to 1: how much of the noise's structure the wave model accounts for
    whiteness: float = np.nan  # correlation left between successive samples; 0 is ideal
    neighbour_correlation: float = np.nan  # and between neighbouring channels
    tail_factor: float = np.nan  # how far the energy's upper tail reaches, over that of Gaussian noise
    note: str = ""


@dataclass(frozen=True, eq=False)
class SegmentCalibration:
    """All that a scanner needs. `design` and `weights` are None for the paper's test, and for a dead segment."""

    segment: Segment
    layout: Layout  # of the segment's own channels
    options: DetectorOptions
    health: np.ndarray  # of each channel: 0 is good
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    design: FilterDesign | None = None
    weights: np.ndarray | None = None  # (template, tap, channel); no templates when the mean is not tested
    floor: NoiseFloor | None = None  # without it, no filled gaps are found
    wrap_range: tuple[float, float] | None = None  # of a phase that is unwrapped before the filter
    screening: Screening | None = None  # of a decimated archive, whose phase is unwrapped by the decimator
    cable_channels: int = 0  # set when the segments are assembled

    @cached_property
    def settling_s(self) -> float:
        """Three time constants of the Kalman filter's slowest mode; 0 without a filter."""
        if self.design is None or not self.design.stencils.size:
            return 0.0
        closed, _ = closed_loop(self.design.stencils, self.design.retention, self.design.is_rate)
        radius = abs(np.linalg.eigvals(closed[WAVENUMBERS > LONGEST_TEMPLATE_K])).max()
        decay_per_sample = -np.log(min(radius, 1 - 1e-9))
        return float(SETTLING_TIME_CONSTANTS / decay_per_sample / self.layout.rate_hz)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Of one epoch of one cable."""

    layout: Layout
    options: DetectorOptions
    segments: list[SegmentCalibration]
    quiet_ns: tuple[int, int] | None

    @classmethod
    def assemble(
        cls,
        layout: Layout,
        options: DetectorOptions,
        segments: list[SegmentCalibration],
        quiet_ns: tuple[int, int] | None,
    ) -> "Calibration":
        # One segment may have been too quiet to wrap, where another shows that the interrogator does.
        shared = next((part.wrap_range for part in segments if part.wrap_range), None)
        screenings = [part.screening for part in segments if part.screening]
        stored = next((each.wrap_range for each in screenings if each.wrap_range), None)
        whole = [
            replace(
                part,
                wrap_range=part.wrap_range or shared,
                screening=part.screening and part.screening._replace(wrap_range=stored),
                cable_channels=len(layout.distance_m),
            )
            for part in segments
        ]
        return cls(layout, options, whole, quiet_ns)

    @property
    def screening(self) -> Screening:
        """Of the whole cable, if it is decimated."""
        return Screening.joined([part.screening.of(part.segment.core) for part in self.segments if part.screening])

    @property
    def bands(self) -> int:
        """Of the activity map."""
        return int(assign_bands(self.layout.rate_hz, self.options.band_hz).max()) + 1

    @property
    def templates(self) -> int:
        """Of the activity map."""
        return len(TEMPLATES) if tests_means(self.options.band_hz) else 0

    def with_rails(self, rails: tuple[Rails, ...]) -> "Calibration":
        """For an archive that may keep the same cable's values in another type."""
        segments = [replace(part, layout=replace(part.layout, rails=rails)) for part in self.segments]
        return replace(self, layout=replace(self.layout, rails=rails), segments=segments)

    def mismatch(self, layout: Layout) -> str | None:
        """Why this calibration cannot serve an archive, if it cannot."""
        own = self.layout
        if len(own.distance_m) != len(layout.distance_m):
            return f"it is for {len(own.distance_m)} channels, and the archive has {len(layout.distance_m)}"
        if not np.isclose(own.stored_rate_hz, layout.stored_rate_hz, rtol=1e-4):
            return f"it is for {own.stored_rate_hz:g} Hz, and the archive has {layout.stored_rate_hz:g} Hz"
        if not np.allclose(own.distance_m, layout.distance_m, rtol=0, atol=own.spacing_m / 10):
            spans = [f"{each.distance_m[0]:g} to {each.distance_m[-1]:g} m" for each in (own, layout)]
            return f"its channels lie elsewhere: from {spans[0]}, and the archive's from {spans[1]}"
        if own.is_rate != layout.is_rate:
            return "one of the two is strain and the other strain rate"
        if own.to_strain and layout.to_strain and not np.isclose(own.to_strain / layout.to_strain, 1):
            return "it was made from values in other units"
        return None

    def diagnostics(self) -> "pd.DataFrame":
        """One row for each segment."""
        import pandas as pd

        return pd.DataFrame([_describe(part) for part in self.segments])


def _describe(part: SegmentCalibration) -> dict[str, Any]:
    core_m = part.layout.distance_m[part.segment.core]
    values = part.diagnostics._asdict()
    return {
        "start_m": core_m[0],
        "end_m": core_m[-1],
        **{name: value for name, value in values.items() if name not in ("tail_factor", "note")},
        "model_used": part.design is not None and part.design.stencils.size > 0,
        "tail_factor": values["tail_factor"],
        "bad_channels": int(np.count_nonzero(part.health[part.segment.core])),
        "note": values["note"],
    }
