"""Laser noise: the same on every channel, at a level that wanders."""

import numpy as np

from cablescale.simulation.noise.wavetrain import Wander
from cablescale.simulation.seabed import Laser


class LaserNoise:
    def __init__(self, laser: Laser, unit: float, rng: np.random.Generator) -> None:
        self._laser = laser
        self._unit = unit
        self._wander = Wander(laser.wander_s, rng)
        self._rng = rng

    def draw(self, time_s: np.ndarray) -> np.ndarray:
        """(n_samples,) the next samples: white, of rms unit 10^((level_db + wander_db w(t)) / 20)."""
        level_db = self._laser.level_db + self._laser.wander_db * self._wander.at(time_s)
        return (self._unit * 10 ** (level_db / 20) * self._rng.standard_normal(len(time_s))).astype(np.float32)
