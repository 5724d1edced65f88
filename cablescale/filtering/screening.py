"""What a calibration knows of the stored samples of an archive that is decimated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Rows of `Screening.levels`, in stored units.
QUANTUM = 0  # the least change between samples: the step of the integers, if it has them
LEAST_ROUGHNESS = 1  # 16 samples whose |fourth differences| sum to less were computed, not measured
MOST_BRIDGED = 2  # the squared area of the largest pulse that the noise within the band would hide


class Screening(NamedTuple):
    levels: np.ndarray  # (3, channel)
    wrap_range: tuple[float, float] | None = None  # of a phase that is unwrapped first

    @classmethod
    def unknown(cls, channels: int) -> "Screening":
        """With this, only long constants are taken for gaps."""
        levels = np.zeros((3, channels), np.float32)
        levels[MOST_BRIDGED] = np.inf
        return cls(levels)

    @classmethod
    def joined(cls, parts: Sequence["Screening"]) -> "Screening":
        return cls(np.hstack([part.levels for part in parts]), parts[0].wrap_range)

    def of(self, channels: slice) -> "Screening":
        return self._replace(levels=self.levels[:, channels])
