"""A peer: a threshold on band energy over each channel's quiet level, and connected components."""

import pandas as pd
from scipy import ndimage

from .cases import Case
from .components import rows_from_mask

SMOOTHING_S = 3.0
LONGEST_SMOOTHING_SHARE = 0.05  # of a short record


def energy_threshold(case: Case, on_db: float = 6.0, off_db: float = 2.5) -> pd.DataFrame:
    """In any band, what exceeds `off_db` and somewhere reaches `on_db`."""
    excess_db = case.waterfall.excess_db(min(SMOOTHING_S, LONGEST_SMOOTHING_SHARE * case.time_s[-1]))
    # A median over four gauges removes fades, even two side by side.
    excess_db = ndimage.median_filter(excess_db, 4 * case.gauge_channels + 1, axes=[2], mode="mirror").max(axis=0)
    detected = ndimage.binary_propagation(excess_db > on_db, mask=excess_db > off_db)
    return rows_from_mask(detected, excess_db, case.waterfall.time_s, case)
