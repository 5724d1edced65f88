"""Whether a ridge of positions travels along the cable, and how fast."""

import numpy as np

from cablescale.core.layout import Layout
from cablescale.core.tuning import TUNING


def resolution_m(layout: Layout) -> float:
    return max(layout.spacing_m, layout.gauge_m / 2, TUNING.track_bin_m)


def ridge_speed(time_s: np.ndarray, place_m: np.ndarray, weight: np.ndarray, least_travel_m: float) -> float:
    """The weighted least-squares slope; NaN unless the line goes `least_travel_m`, and far beyond its scatter."""
    if len(time_s) < 4 or not np.ptp(time_s):
        return np.nan
    later = time_s - np.average(time_s, weights=weight)
    further = place_m - np.average(place_m, weights=weight)
    slope = float(np.average(later * further, weights=weight) / np.average(later**2, weights=weight))
    scatter = np.sqrt(np.average((further - slope * later) ** 2, weights=weight))
    travel = abs(slope) * np.ptp(time_s)
    return slope if travel >= max(least_travel_m, TUNING.travel_over_scatter * scatter) else np.nan
