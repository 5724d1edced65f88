"""The budget, against counts on noise that the calibration has not seen."""

import numpy as np
import pytest
from scipy import stats

from cablescale.detection.significance import fit_tail, score_threshold
from cablescale.pipeline.in_process import calibrate_array, scan_array
from tests.detection.cables import scanned, simulated, vibration

NOISES = {
    "white": {"waves": {"amplitude": 0}},
    "waves": {"coupling_spread": 0.2, "gauge_m": 20},
    "heavy tails": {"waves": {"amplitude": 1}, "noise": {"tail_dof": 3, "correlation": 0.4}},
}


@pytest.mark.parametrize("noise", NOISES)
def test_the_budget_holds_within_a_factor_of_three(noise):
    values, layout = simulated(length_m=5120, duration_s=1500, **NOISES[noise])
    calibration = calibrate_array(values[:15_000], layout)
    exposure = 5.12 / 100 * 1200 / 86_400
    for expected in (15, 100):
        events, _ = scanned(values[15_000:], layout, calibration, false_alarms=expected / exposure)
        assert expected / 3 <= len(events) <= expected * 3


def test_events_in_the_sample_hardly_move_the_threshold():
    busy = [vibration(20 + 5 * index, 4, 100 + 730 * index % 2400, 1 + index % 5) for index in range(25)]
    clean, with_events = (calibrate_array(*simulated(duration_s=160, event=truth)) for truth in ([], busy))
    bars = [
        each.segments[0].tail.deviate(10) * np.median(each.segments[0].noise.spread) for each in (clean, with_events)
    ]
    assert bars[1] / bars[0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("slope", [1.0, 0.6])
def test_the_tail_fit_recovers_a_known_rate_beside_outliers(slope):
    heights = 8 + np.random.default_rng(0).exponential(1 / slope, 2000)
    tail = fit_tail(np.sqrt(2 * np.append(heights, [80, 200, 5000])), exposure=0.01, known_quiet=False)
    true_rate = 2000 / 0.01 * np.exp(-slope * (tail.deviate(score_threshold(100)) ** 2 / 2 - 8))
    assert 100 / 2.5 < true_rate < 100 * 2.5


def test_the_statistic_on_a_seam_is_distributed_as_in_mid_segment():
    """Waves far above the noise are where a wrong end would show most."""
    values, layout = simulated(duration_s=600, waves={"amplitude": 30, "damping": 2})
    calibration = calibrate_array(values, layout, segment_length_m=640)
    seam, middle = [], []
    for part, found in zip(calibration.segments, scan_array(values, calibration, 10, keep_traces=True), strict=True):
        if part.segment.width == 96:
            means = found.traces.innovations[500:].reshape(-1, 50, 96).mean(1)
            window = (means - means.mean(0)) / found.traces.innovations[500:].std(0)
            seam += [window[:, 16:20], window[:, 76:80]]
            middle += [window[:, 44:52]]
    seam, middle = np.concatenate(seam, 1), np.concatenate(middle, 1)
    assert seam.var() / middle.var() == pytest.approx(1, abs=0.1)
    assert stats.ks_2samp(seam[::2, ::4].ravel(), middle[::2, ::4].ravel()).pvalue > 0.01
