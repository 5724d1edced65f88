"""What the two passes hand back."""

from typing import NamedTuple

import numpy as np

from cablescale.detection.activity import Activity

# One thing that stood out. `family` says which search found it, and `test` names its best statistic.
DETECTION_DTYPE = np.dtype(
    [
        ("start_ns", "i8"),
        ("end_ns", "i8"),
        ("peak_ns", "i8"),
        ("start_m", "f8"),
        ("end_m", "f8"),
        ("peak_m", "f8"),
        ("family", "S10"),
        ("test", "S22"),
        ("score", "f4"),  # of a trigger: its Gaussian deviate, since only a tile can tell how rare that is
        ("snr_db", "f4"),  # over the quiet level
        ("low_hz", "f4"),
        ("high_hz", "f4"),
        ("contrast_db", "f4"),  # over the background just before and after it
        ("onset_db", "f4"),  # its steepest rise within two cells
        ("speed_mps", "f4"),
        ("jump", "f4"),  # of a template's amplitude, signed, in the filter's units
        ("fade_db", "f4"),  # how far its channels were fading meanwhile
    ]
)

# The families.
ONSET = b"onset"  # a trigger: one frame against those before it
COMMON_JUMP = b"jump"  # a trigger: most channels jump in one sample
TRANSIENT = b"transient"  # energy that comes and goes within about half a minute
LONE = b"lone"  # the same on one channel alone
ARRIVAL = b"arrival"  # energy that reaches a long stretch at once
TRACK = b"track"  # energy along a slanted line
SLICE = b"slice"  # a few seconds of energy that lasts
FADING = b"fading"  # lasting incoherent noise within a gauge
PULSE = b"pulse"  # a brief change of the mean, which returns
STEP = b"step"  # a change of the mean that stays
PAPER = b"paper"  # a second in which the paper's test fired


_BLANK = np.zeros(1, DETECTION_DTYPE)
_BLANK[["snr_db", "low_hz", "high_hz", "contrast_db", "onset_db", "speed_mps", "jump"]] = np.nan


def new_detections(count: int, family: bytes) -> np.ndarray:
    """With NaN for every measure that is not filled in."""
    detections = _BLANK.repeat(count)
    detections["family"] = family
    return detections


class Unexamined(NamedTuple):
    start_ns: int
    end_ns: int
    start_m: float
    end_m: float
    reason: str


class Overview(NamedTuple):
    """Coarse maxima of the score."""

    start_ns: int
    step_ns: int
    edges_m: np.ndarray
    score: np.ndarray  # (time, place)


class Findings(NamedTuple):
    """Pass 1 of one segment over one span, for the core channels and without the lead-in."""

    triggers: np.ndarray  # DETECTION_DTYPE
    unexamined: list[Unexamined]
    activity: Activity | None = None  # None for the paper's test, and for a dead segment
    quiet: np.ndarray | None = None  # (layer, band, channel) uint8: the span's quiet level, coded like an energy
    overview: Overview | None = None  # from the paper's test alone
