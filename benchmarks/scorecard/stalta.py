"""A peer: ObsPy's recursive STA/LTA on each channel, with coincidence among neighbouring channels."""

import numpy as np
import pandas as pd
from obspy.signal.trigger import recursive_sta_lta, trigger_onset
from scipy import ndimage

from .cases import Case
from .components import rows_from_mask
from .waterfall import band_passed, frame_samples

HIGH_HZ = 40.0
STA_S = 1.0
LTA_S = 60.0
LONGEST_LTA_SHARE = 0.2  # of a short record


def sta_lta(case: Case, on: float = 2.2, off: float = 1.1) -> pd.DataFrame:
    """A detection is more than two gauges' worth of neighbours triggered at once, which no fade can supply."""
    lta = round(min(LTA_S * case.rate_hz, LONGEST_LTA_SHARE * len(case.time_s)))
    sta = round(min(STA_S * case.rate_hz, lta / 5))
    size = frame_samples(case.rate_hz)
    time_s = case.time_s[::size]

    ratios = []
    for traces in band_passed(case.data.to_numpy(), case.rate_hz, HIGH_HZ):
        # ObsPy starts the LTA from zero; a lead-in of repeated samples lets it settle, or every channel would trigger.
        for trace in np.pad(traces, ((0, 0), (4 * lta, 0))):
            trace[: 4 * lta] = np.tile(trace[4 * lta : 5 * lta], 4)
            ratio = recursive_sta_lta(trace, sta, lta)[4 * lta :]
            ratios.append(np.maximum.reduceat(ratio, np.arange(0, len(ratio), size)))

    triggered = np.zeros((len(time_s), len(ratios)), bool)
    for channel, ratio in enumerate(ratios):
        for first, last in trigger_onset(ratio, on, off):
            triggered[first : last + 1, channel] = True

    needed = 2 * case.gauge_channels + 1
    neighbours = ndimage.convolve1d(triggered.astype(int), np.ones(2 * needed + 1, int), axis=1, mode="constant")
    return rows_from_mask(triggered & (neighbours >= needed), np.array(ratios).T, time_s, case)
