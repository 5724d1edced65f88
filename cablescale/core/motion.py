"""Whether a ridge of positions travels along the cable, and how fast."""

import numpy as np

from cablescale.core.layout import Layout
from cablescale.core.tuning import TUNING

FEWEST_RIDGE_POINTS = 4


def resolution_m(layout: Layout) -> float:
    """The shortest distance that tells two places apart."""
    return max(layout.spacing_m, layout.gauge_m / 2, TUNING.track_bin_m)


def ridge_speed(time_s: np.ndarray, place_m: np.ndarray, weight: np.ndarray, least_travel_m: float) -> float:
    """The weighted least-squares slope of place on time, in m/s. The arrays are (point).

    It is NaN unless the line goes `least_travel_m`, and `travel_over_scatter` times the rms of its residuals.
    """
    if len(time_s) < FEWEST_RIDGE_POINTS or not np.ptp(time_s):
        return np.nan
    share = weight / weight.sum(dtype=float)
    later = time_s - share @ time_s
    further = place_m - share @ place_m
    slope = float(share @ (later * further) / (share @ later**2))
    scatter = np.sqrt(share @ (further - slope * later) ** 2)
    travel = abs(slope) * np.ptp(time_s)
    return slope if travel >= max(least_travel_m, TUNING.travel_over_scatter * scatter) else np.nan
