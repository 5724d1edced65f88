"""What patches of soft ground do to the waves that cross them."""

from typing import NamedTuple

import numpy as np

from cablescale.simulation.scenario import Scenario


class SiteResponse(NamedTuple):
    """(n_channels,) each, and 1 on firm ground."""

    gain: np.ndarray
    coda_factor: np.ndarray


def site_response(scenario: Scenario) -> SiteResponse:
    """Each patch multiplies by 1 + (factor - 1) 2^(-(2 (x - position) / width)^2)."""
    distance_m = scenario.distance_m
    gain = np.ones(len(distance_m))
    coda_factor = np.ones(len(distance_m))
    for patch in scenario.soft_ground:
        softness = 0.5 ** ((2 * (distance_m - patch.position_m) / patch.width_m) ** 2)
        gain *= 1 + (patch.gain - 1) * softness
        coda_factor *= 1 + (patch.coda_factor - 1) * softness
    return SiteResponse(gain, coda_factor)
