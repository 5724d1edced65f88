"""The settings that reach the detector."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PaperTest:
    """The given parameters of the plain windowed-mean chi-square test; rho and T come from `DetectorOptions`."""

    damping: float  # c, N s/m per metre
    q: float  # variance of the force on each node
    r: float  # variance of the measurement noise, in the archive's units
    window: int  # M, samples
    alpha: float
    scheme: str = "semi-implicit"  # or "euler"


@dataclass(frozen=True)
class DetectorOptions:
    """What a calibration depends on."""

    band_hz: tuple[float, float] | None = None
    density: float | None = None  # rho, kg/m
    tension: float | None = None  # T, N
    anchored: bool = False  # the two ends of the cable are fixed
    use_filter: bool = True  # False leaves whitening alone, for comparison
    paper: PaperTest | None = None
