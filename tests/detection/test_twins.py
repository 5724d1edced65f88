"""Each compiled kernel of the detector against its NumPy twin, on maps with events, unknown cells and odd widths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from cablescale.core.tuning import TUNING
from cablescale.detection import cells, footprints, tracks
from cablescale.detection.activity import ENERGY_OF_CODE
from cablescale.detection.statistics import kernels
from cablescale.detection.statistics.energy import PEAK_DTYPE
from tests.detection import twins

ROWS = 60


@pytest.fixture(params=[1, 7, 150])
def channels(request):
    """Narrower than any window, narrower than a vector, and over several vectors with a remainder."""
    return request.param


@pytest.fixture
def random(channels):
    return np.random.default_rng(channels)


@pytest.fixture
def scores(random, channels):
    values = random.standard_normal((ROWS, channels), np.float32)
    values[10:14, channels // 3 : channels // 3 + 20] += 4
    values[random.random(values.shape) < 0.03] += 12
    values[random.random(values.shape) < 0.05] = 0
    values[:, 5:6] = 0
    values[20, 0] = values[21, -1] = 15
    return values


@pytest.fixture
def ratio(random, channels):
    return random.gamma(4, 1 / 4, (ROWS, channels)).astype(np.float32)


def assert_close(ours, twin):
    assert np.shape(ours) == np.shape(twin)
    assert_allclose(ours, twin, rtol=1e-4, atol=2e-5)


@pytest.mark.parametrize("taps", [1, 17])
def test_apply_templates(random, scores, channels, taps):
    weights = random.standard_normal((3, taps, channels), np.float32)
    assert_close(cells.apply_templates(scores, weights), twins.apply_templates(scores, weights))


@pytest.mark.parametrize(("duration", "stride"), [(1, 1), (6, 3), (16, 8), (ROWS, 1), (ROWS + 1, 8)])
def test_window_roots(ratio, duration, stride):
    assert_close(kernels.window_roots(ratio, duration, stride), twins.window_roots(ratio, duration, stride))


def test_lower_moments(scores):
    for values in (scores, scores + np.float32(0.7) * (scores != 0), abs(scores), 0 * scores):
        assert_close(kernels.lower_moments(values.ravel()), twins.lower_moments(values.ravel()))


def test_lower_moments_are_those_of_the_noise_under_events():
    values = np.random.default_rng(0).normal(0.3, 2, 20_000).astype(np.float32)
    values[:6000] += 20
    centre, spread, count = kernels.lower_moments(values)
    assert centre == pytest.approx(0.3, abs=0.1)
    assert (spread, count) == pytest.approx((2, 7000), rel=0.05)


def test_lower_spreads(scores):
    assert_close(kernels.lower_spreads(scores, 0.2), twins.lower_spreads(scores, 0.2))


def test_clipped_rms(scores, ratio):
    assert_close(kernels.clipped_rms(scores, ratio[0]), twins.clipped_rms(scores, ratio[0]))


def test_standardise(scores, ratio):
    twin = twins.standardise(scores, 0.2, ratio[0])
    kernels.standardise(scores, 0.2, ratio[0])
    assert_close(scores, twin)


def test_silence_lone_bursts(scores, ratio):
    stack = 6 * ratio
    twin = twins.silence_lone_bursts(stack, scores)
    assert (twin < stack).any()
    kernels.silence_lone_bursts(stack, scores)
    assert_array_equal(stack, twin)


@pytest.mark.parametrize("levels", [1, 2, len(kernels.WIDTHS)])
def test_width_moments(scores, levels):
    assert_close(kernels.width_moments(scores, levels), twins.width_moments(scores, levels))


@pytest.mark.parametrize("levels", [1, 2, len(kernels.WIDTHS)])
def test_width_peaks(scores, levels):
    scores = np.round(4 * scores) / 4  # sums are then exact in any order, and there are ties
    limits = 1.5 * np.sqrt(np.float32(kernels.WIDTHS[:levels]))
    twin = twins.width_peaks(scores, limits)
    assert len(twin)
    assert_array_equal(kernels.width_peaks(scores, limits), twin)


def test_decode_into(random, ratio):
    codes = random.integers(0, 256, ratio.shape, np.uint8)
    kernels.decode_into(codes, ENERGY_OF_CODE, ratio)
    assert_array_equal(ratio, twins.decode(codes, ENERGY_OF_CODE))


def test_brief_ratio(scores, ratio):
    energy, background = scores[:-1] ** 2, ratio[: ROWS // 4]  # the last block is short
    twin = twins.brief_ratio(energy, background, 4)
    kernels.brief_ratio(energy, background, 4)
    assert_close(energy, twin)


def test_raise_excess(scores, ratio):
    excess = scores.clip(0)
    twin = twins.raise_excess(ratio, 0.9, excess)
    assert (twin > excess).any()
    kernels.raise_excess(ratio, 0.9, excess)
    assert_close(excess, twin)


def test_level_sums(scores):
    assert_close(kernels.level_sums(scores), twins.level_sums(scores))


@pytest.mark.parametrize(("lengths", "stride"), [((2, 1, 3), 1), ((8, 8, 0), 3), ((40, 40, 0), 4)])
@pytest.mark.parametrize("with_holes", [False, True])
def test_level_contrast(scores, lengths, stride, with_holes):
    unknown = (scores == 0) & with_holes
    holes = np.pad(unknown.cumsum(0), ((1, 0), (0, 0))).astype(np.int32)
    ours = kernels.level_contrast(twins.level_sums(scores), holes if with_holes else holes[:0], lengths, stride)
    assert_close(ours, twins.level_contrast(scores, unknown, lengths, stride))


def test_slant_stacks(random, ratio, channels):
    image = np.round(8 * ratio)  # exact sums, so that the first of equal slopes must win
    rows = np.append(random.integers(0, ROWS, 30), [0, ROWS - 1])
    places = np.append(random.integers(0, channels, 30), [0, channels - 1])
    slopes = np.arange(-4, 4.1, 0.25)
    best, stacks = tracks.slant_stacks(image, rows, places, slopes, 12)
    twin = twins.slant_stacks(image, rows, places, slopes, 12)
    assert_array_equal(best, twin.argmax(1))
    assert_array_equal(stacks, twin.max(1))


def test_draw_peaks(random, channels):
    """The peaks crowd each other, so that some are drawn whole, some in part and some not at all."""
    ratio = random.gamma(2, 1, (2, 4, ROWS, channels)).astype(np.float32)
    excess = (ratio[0, 0] - 5).clip(0)
    peaks = np.zeros(80, PEAK_DTYPE)
    peaks["duration"] = random.choice([1, 3, 6, 16], 80)
    peaks["row"] = random.integers(0, ROWS - peaks["duration"] + 1)
    peaks["channel"] = random.integers(0, channels, 80)
    peaks["width"] = random.choice([1, 3, 9, 27], 80)
    peaks["layer"] = random.integers(0, 2, 80)
    peaks["first_band"] = random.integers(0, 4, 80)
    peaks["stop_band"] = random.integers(peaks["first_band"] + 1, 5)
    peaks["sigmas"] = random.uniform(4, 14, 80)
    peaks["excess"] = random.uniform(0.3, 2, 80)
    weights = np.array([4.0, 3, 2, 1])
    twin_excess, twin_sigmas = twins.draw_peaks(peaks, ratio, weights, 4.3, excess)
    sigmas = np.zeros_like(excess)
    footprints._draw_peaks(peaks, ratio, weights, 4.3, excess, sigmas)
    assert_close(excess, twin_excess)
    assert_close(sigmas, twin_sigmas)


@pytest.mark.parametrize("across_rows", [True, False])
def test_basins_hold_one_prominent_summit_each_and_the_slopes_under_it(random, channels, across_rows):
    hills = ndimage.gaussian_filter(random.standard_normal((30, min(channels, 40)), np.float32), 1.2)
    level = (8 * hills / hills.std() + 8).clip(0)
    labels = footprints.basins(level, across_rows)
    summits = twins.prominent_summits(level, TUNING.prominence_db, int(across_rows))
    inside = level > 0
    assert summits.sum() > 1
    assert_array_equal(labels > 0, inside)
    assert_array_equal(np.sort(labels[summits]), np.unique(labels[inside]))
    assert_array_equal(labels[inside], labels.ravel()[twins.highest_neighbours(level, int(across_rows))][inside])
