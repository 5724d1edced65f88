"""The coefficients of one segment's filter, and the layout of the frames that it writes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

AR_ORDER = 8
SPATIAL_REACH = 3
STACK_REACH = 2  # channels to each side, in the sum that `octaves` squares
STACK_WEIGHTS = (0.6, 1.0, 1.0, 1.0, 0.6)  # of that sum
LEAK_CHANNELS = SPATIAL_REACH + STACK_REACH  # over which the whitening and the stack spread one channel
INCOHERENT = 1.4  # the most that a stack gains over a channel; a coherent source on three channels gives 2
MAX_SECTIONS = 6
OFFSET_FRAMES = 8  # at the start of a stream, from which each channel's offset is taken
# The levels of the octave cascade that are whitened again. The last ones are left, since the swell would be lifted.
REFINING_ORDER = 4
FIRST_REFINED = 2
UNREFINED_LEVELS = 2

# Features of a frame. From `ENERGY` on come each band's energy per channel, then each band's energy of a stack of
# neighbouring channels. A step is the squared change from one sample to the next. `FILLED` counts windows of a
# filled gap, and `SATURATED` samples that are held at a rail.
MISSING, MEAN, STEP_ENERGY, LARGEST_STEP, FILLED, SATURATED, ENERGY = range(7)


class NoiseFloor(NamedTuple):
    """What a calibration knows of each channel's noise, in stored units."""

    noise: np.ndarray  # the root of the usual residual; 0 where fills cannot be told
    quantum: np.ndarray  # the least change between samples: the step of the integers, if it has them
    stride: int  # a power of two


@dataclass(frozen=True, eq=False)
class FilterDesign:
    """Everything that the kernel needs for one segment of n channels."""

    rate_hz: float
    is_rate: bool
    scale: np.ndarray  # (n) stored units per filter unit; NaN for a channel that is not used
    stencils: np.ndarray  # (3, taps) from `design_gain`; no taps means no Kalman filter
    retention: float
    open_ends: np.ndarray  # (2) bool
    ar: np.ndarray  # (AR_ORDER, n) predictor of the innovation
    ar_scale: np.ndarray  # (n) standard deviation of what it leaves
    spatial: np.ndarray  # (2 SPATIAL_REACH + 1, n) whitening across neighbours
    refining: np.ndarray  # (refined level, 1 + REFINING_ORDER, n) a gain and a predictor
    sections: np.ndarray  # (sections, 6) band-pass, as from scipy.signal
    band_of_level: np.ndarray  # (levels + 1) the band of each octave from the top, then of the rest; -1 for none

    @property
    def frame_samples(self) -> int:
        return 1 << (len(self.band_of_level) - 1)

    @property
    def bands(self) -> int:
        return int(self.band_of_level.max()) + 1

    @property
    def features(self) -> int:
        return ENERGY + 2 * self.bands


def unwhitened(channels: int, levels: int) -> dict[str, np.ndarray]:
    """The fields of a `FilterDesign` that pass innovations through as they are."""
    spatial = np.zeros((2 * SPATIAL_REACH + 1, channels))
    refining = np.zeros((max(0, levels - UNREFINED_LEVELS - FIRST_REFINED + 1), 1 + REFINING_ORDER, channels))
    spatial[SPATIAL_REACH] = refining[:, 0] = 1
    return {
        "ar": np.zeros((AR_ORDER, channels)),
        "ar_scale": np.ones(channels),
        "spatial": spatial,
        "refining": refining,
    }
