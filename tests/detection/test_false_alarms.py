"""The budget, against counts on noise that the calibration has not seen."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from cablescale.association.associate import associate
from cablescale.core.timegrid import frame_samples
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import SLICE, TRANSIENT, new_detections
from cablescale.detection.searching.search import _noise_groups
from cablescale.detection.significance import HIGH_BANDS, LOW_BANDS, UNIT_EXPOSURE, fit_tail, score_threshold
from cablescale.filtering.design import OFFSET_FRAMES
from cablescale.filtering.stream import FrameFilter
from cablescale.pipeline.in_process import calibrate_array, detect_array
from tests.detection.cables import scanned, simulated, vibration, white

pytestmark = pytest.mark.slow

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
    detections, _ = detect_array(values[15_000:], calibration)
    for expected in (15, 100):
        thresholds = np.full(512, score_threshold(expected / exposure))
        events = associate(detections, calibration, thresholds, [(0, 1200 * 10**9)], "noise").events
        assert expected / 3 <= len(events) <= expected * 3


def test_the_sea_and_the_octave_over_it_share_a_tail():
    edges_hz = 50 / 2.0 ** np.arange(7)
    maps = SimpleNamespace(bands_hz=np.column_stack([edges_hz[1:], edges_hz[:-1]]))
    found = new_detections(5, TRANSIENT)
    found["low_hz"] = edges_hz[[5, 4, 4, 6, 5]]
    found["high_hz"] = edges_hz[[4, 3, 2, 0, 3]]
    found["family"][-1] = SLICE  # what lasts outlives a wave group
    assert _noise_groups(maps, found).tolist() == [LOW_BANDS, LOW_BANDS, HIGH_BANDS, HIGH_BANDS, HIGH_BANDS]


def test_the_rounding_of_the_map_is_no_event_at_a_high_rate():
    """There a cell's noise is far under one step of the map."""
    values, layout = white(8, 16, rate_hz=20_000.0)
    assert scanned(values, layout)[0].empty
    values[80_000:120_000, 6:10] *= 1.5
    assert scanned(values, layout)[0]["peak_m"].tolist() == pytest.approx([75], abs=20)


def test_events_in_the_record_hardly_move_the_threshold():
    """So a faint event beside them scores as it does alone. Its score grows as the square of its deviate."""
    faint = vibration(150, 4, 1500, 1.5)
    busy = [vibration(20 + 5 * index, 4, 100 + 730 * index % 2400, 1 + index % 5) for index in range(25)]
    scores = []
    for truth in ([faint], [faint, *busy]):
        values, layout = simulated(duration_s=160, event=truth)
        found, _ = detect_array(values, calibrate_array(values, layout))
        scores.append(
            found["score"][(abs(found["peak_ns"] / 1e9 - 152) < 3) & (abs(found["peak_m"] - 1500) < 50)].max()
        )
    assert scores[0] > score_threshold(1)
    assert np.sqrt(scores[1] / scores[0]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("slope", [1.0, 0.6])
def test_the_tail_fit_recovers_a_known_rate_beside_outliers(slope):
    heights = np.append(np.random.default_rng(0).exponential(1 / slope, 2000), [80, 200, 5000])
    exposure, cell_size = 0.01, 12.8
    cells = round(exposure * UNIT_EXPOSURE / cell_size)
    tail = fit_tail(np.sqrt(TUNING.floor_sigma**2 + 2 * heights), cells, cell_size)
    rates = np.array([20_000, 100])  # per 100 km and day: within the fitted range, and far beyond it
    within, beyond = tail.score(np.sqrt(TUNING.floor_sigma**2 + 2 * np.log(2000 / exposure / rates) / slope))
    assert score_threshold(20_000 * 1.5) < within < score_threshold(20_000 / 1.5)
    # A flat tail is taken to flatten further, so beyond the fit it may err only towards fewer false events.
    assert score_threshold(100 * (2.5 if slope == 1 else 12)) < beyond < score_threshold(100 / 2.5)


def test_the_statistic_on_a_seam_is_distributed_as_in_mid_segment():
    """Waves far above the noise are where a wrong end would show most."""
    values, layout = simulated(duration_s=600, waves={"amplitude": 30, "damping": 2})
    calibration = calibrate_array(values, layout, segment_length_m=640)
    seam, middle = [], []
    for part in calibration.segments:
        if part.segment.width == 96:
            own = values[:, part.segment.first : part.segment.stop]
            opening = own[: OFFSET_FRAMES * frame_samples(layout.rate_hz)]
            innovations = FrameFilter(part.design, opening, floor=part.floor).innovations(own)[500:]
            means = innovations.reshape(-1, 50, 96).mean(1)
            window = (means - means.mean(0)) / innovations.std(0)
            seam += [window[:, 16:20], window[:, 76:80]]
            middle += [window[:, 44:52]]
    seam, middle = np.concatenate(seam, 1), np.concatenate(middle, 1)
    assert seam.var() / middle.var() == pytest.approx(1, abs=0.1)
    assert stats.ks_2samp(seam[::2, ::4].ravel(), middle[::2, ::4].ravel()).pvalue > 0.01
