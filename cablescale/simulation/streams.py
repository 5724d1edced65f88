"""A random stream for each ingredient, so that adding one leaves the others as they were."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """The numbers fix the samples of every scenario: add to them, but never change one."""

    WAVES = 0
    NOISE = 1
    COUPLING = 2
    SWELL_AND_TONES = 3
    EVENT = 4
    OCEAN_SWELL = 5
    MICROSEISM = 6
    FADING = 7
    LASER = 8
    SHIP = 9
    DRAG = 10
    WHALE = 11
    EARTHQUAKE = 12

    def seed(self, scenario_seed: int, *index: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(scenario_seed, spawn_key=(int(self), *index))

    def rng(self, scenario_seed: int, *index: int) -> np.random.Generator:
        return np.random.default_rng(self.seed(scenario_seed, *index))
