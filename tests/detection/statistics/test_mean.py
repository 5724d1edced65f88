"""The statistics of the mean, on levels whose noise is known."""

import numpy as np
import pytest
from scipy import signal

from cablescale.calibration.templates import IS_FAULT, TEMPLATES
from cablescale.detection.statistics.box_filters import PULSES
from cablescale.detection.statistics.mean import mean_peaks
from cablescale.detection.statistics.mean_kernels import Holes, level_contrast, level_sums
from cablescale.detection.statistics.mean_spreads import Spreads

BRIEF = PULSES[0]
FLANKS = BRIEF.before + BRIEF.after
BRIEF_SPREAD = np.sqrt(1 / BRIEF.inside + 1 / FLANKS)  # in white noise of 1


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def changes(levels):
    return np.diff(levels, axis=-2).astype(np.float16)


def brief_spreads(levels):
    change, sums = level_sums(changes(levels))
    values, _ = level_contrast(sums, Holes.of(change == 0), BRIEF.lengths, BRIEF.stride, np.zeros(levels.shape[1]))
    return Spreads(change).of(BRIEF, values) / BRIEF_SPREAD


def test_faint_loads_that_come_every_minute_do_not_hide_themselves():
    levels = noise(240, 400)
    for start in range(40, 230, 47):
        levels[start : start + 3, ::10] += 6.5 * BRIEF_SPREAD
    assert np.median(brief_spreads(levels)[::10]) == pytest.approx(1, abs=0.06)


def test_a_noisy_channel_among_even_ones_keeps_its_own_spread():
    levels = noise(1200, 400)
    levels[:, ::10] *= 1.3
    assert np.median(brief_spreads(levels)[::10]) == pytest.approx(1.3, abs=0.05)


def test_a_pulse_between_two_boxes_loses_little_to_its_matched_filter():
    levels = noise(1, 1000, 200)
    matched = 12
    shape = np.array([0.5, 1, 1, 0.5])  # three rows long, with its edges in mid-row
    levels[0, 500:504, ::5] += (
        shape[:, None] * matched * np.sqrt(1 / (shape @ shape) + shape.sum() ** 2 / 6.25 / FLANKS)
    )
    peaks = mean_peaks(changes(levels))
    best = np.zeros(200)
    np.maximum.at(best, peaks["channel"], peaks["raw_sigmas"])
    assert best[::5].mean() == pytest.approx(matched, rel=0.03)


@pytest.mark.parametrize(("on_one_channel", "is_kept"), [(12, False), (5, True)])
def test_what_one_channel_explains_far_better_is_no_peak_of_a_load(on_one_channel, is_kept):
    levels = noise(len(TEMPLATES), 400, 64)
    levels[0, 200:203, 30] += 7 * BRIEF_SPREAD
    levels[IS_FAULT, 200:203, 31] += on_one_channel * BRIEF_SPREAD
    peaks = mean_peaks(changes(levels))
    assert ((peaks["template"] == 0) & (peaks["channel"] == 30)).any() == is_kept


def test_gaps_make_no_loads_of_a_rate_that_wanders():
    """In strain rate, the mean follows the filter's slowest mode. Gaps leave fewer windows to tell that by."""
    white, drive = noise(2, 1, 260, 2000)
    wander = signal.lfilter([0.4], [1, -0.98], drive, axis=1)
    whole = (white + wander)[:, 100:].astype(np.float16)
    broken = whole.copy()
    broken[:, np.arange(160) % 32 >= 26] = 0
    strong = [np.count_nonzero(mean_peaks(change)["sigmas"] > 5.5) for change in (whole, broken)]
    assert 0 < strong[1] <= strong[0]
