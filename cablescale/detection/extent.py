"""How much cable an arrival must reach. Apart from the search for arrivals, so that a catalog loads no numba."""

import numpy as np

from cablescale.core.layout import Layout
from cablescale.core.tuning import TUNING

LOCAL_CHANNELS = 12  # more than a local source spreads over
MOST_OF_CABLE = 0.8


def arrival_extent_m(layout: Layout) -> float:
    """Half of the cable or `arrival_m`; but on a very short array, more than a local source spreads over."""
    length_m = float(np.ptp(layout.distance_m))
    usual_m = min(TUNING.arrival_m, length_m / 2)
    on_short_array_m = min(LOCAL_CHANNELS * layout.spacing_m, MOST_OF_CABLE * length_m)
    return max(usual_m, on_short_array_m)
