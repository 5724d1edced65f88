import numpy as np
import pytest

from cablescale.detection.statistics.energy import WIDE_CHANNELS, Window, energy_peaks
from cablescale.detection.statistics.registry import energy_statistics

BANDS = 6
DOF = 64


@pytest.mark.parametrize("statistic", energy_statistics(BANDS), ids=str)
def test_each_statistic_scores_highest_on_a_rise_of_its_own_bands(statistic):
    ratio = np.random.default_rng(0).chisquare(DOF, (2, BANDS, 100, 40)).astype(np.float32) / DOF
    ratio[statistic.layer, statistic.bands, 50, 19:22] = 3
    peaks = energy_peaks(ratio, np.full(BANDS, DOF), [Window(1, 1)], WIDE_CHANNELS, bursty=False)
    best = peaks[peaks["sigmas"].argmax()]
    assert (best["layer"], range(best["first_band"], best["stop_band"])) == (statistic.layer, statistic.bands)
    assert (best["row"], best["channel"], best["width"]) == (50, 20, 3)
    assert best["excess"] == pytest.approx(2, rel=0.1)
