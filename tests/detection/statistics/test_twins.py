"""Each compiled loop of the statistics against its NumPy twin."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cablescale.detection.statistics import kernels, mean_kernels
from tests.detection import twins
from tests.detection.images import ROWS, assert_close


def as_planes(*maps):
    """(window, plane, channel + 2), as the kernels take scores."""
    return np.pad(np.stack(maps, axis=1), ((0, 0), (0, 0), (1, 1)))


@pytest.mark.parametrize(("duration", "stride"), [(1, 1), (2, 1), (3, 1), (6, 3), (16, 8), (ROWS, 1)])
def test_window_scores(random, ratio, channels, duration, stride):
    planes = np.stack([ratio, ratio[::-1] * 3])
    planes[0, :20, -1] = 1  # unknown
    starts = np.arange(0, ROWS - duration + 1, stride)
    centres = np.float32([0.1, -0.05])
    factors = random.uniform(2, 9, (2, channels)).astype(np.float32)
    scores = np.zeros((len(starts), 2, channels + 2), np.float32)
    kernels.window_scores(planes, starts, duration, centres, factors, np.zeros((3, channels), np.float32), scores)
    twin = twins.window_scores(planes, starts, duration, centres, factors)
    assert_close(scores, np.pad(twin, ((0, 0), (0, 0), (1, 1))))
    assert_array_equal(scores[..., 1:-1] == 0, twin == 0)


def test_lower_moments(scores):
    series = np.array([scores, scores + np.float32(0.7) * (scores != 0), abs(scores), 0 * scores]).reshape(4, -1)
    assert_close(np.transpose(kernels.lower_moments(series)), [twins.lower_moments(values) for values in series])


def test_lower_moments_are_those_of_the_noise_under_events():
    values = np.random.default_rng(0).normal(0.3, 2, (1, 20_000)).astype(np.float32)
    values[0, :6000] += 20
    (centre,), (spread,), (count,) = kernels.lower_moments(values)
    assert centre == pytest.approx(0.3, abs=0.1)
    assert (spread, count) == pytest.approx((2, 7000), rel=0.05)


def test_add_lower_squares(scores, ratio, channels):
    planes = as_planes(scores, -scores)
    calm = (ratio < 1.2).astype(np.float32)
    totals = np.ones((2, 2, channels), np.float32)
    kernels.add_lower_squares(planes, calm, totals[0], totals[1])
    assert_close(totals - 1, twins.lower_squares(planes[..., 1:-1], calm))


def test_silence_lone_bursts(scores, ratio):
    stack = 6 * ratio
    twins_stacks = [twins.silence_lone_bursts(stack, single) for single in (scores, scores[::-1])]
    assert (twins_stacks[0] < stack).any()
    planes = as_planes(scores, scores[::-1], stack, stack)
    kernels.silence_lone_bursts(planes)
    assert_array_equal(planes, as_planes(scores, scores[::-1], *twins_stacks))


def test_width_sums(scores):
    sums = np.empty((len(kernels.WIDTHS), *scores.shape), np.float32)
    kernels.width_sums(as_planes(scores)[:, 0], sums)
    assert_close(sums, twins.width_sums(scores, len(kernels.WIDTHS)))


def test_width_search(scores, channels):
    scores = np.round(4 * scores) / 4  # sums are then exact in any order, and there are ties
    planes = as_planes(scores, scores[::-1], -scores[:, ::-1])
    statistics = np.array([(0, 1, 5), (0, 3, 5), (1, 3, 2), (1, 2, 1)])
    limits = np.outer([1.5, 2, 2.5, 1], np.sqrt(kernels.WIDTHS)).astype(np.float32)
    table = kernels.WidthSearch(statistics, ROWS, channels)(planes, limits)
    for index, (first, stop, levels) in enumerate(statistics):
        twin = twins.width_peaks(planes[:, first:stop, 1:-1].sum(1), limits[index, :levels])
        assert len(twin)
        assert_array_equal(table[table[:, 2] == index][:, [0, 1, 3, 4]], twin)


def test_level_sums(scores):
    stored = scores.astype(np.float16)
    change, sums = mean_kernels.level_sums(stored)
    assert_array_equal(change, stored)
    assert_close(sums, twins.level_sums(stored))


@pytest.mark.parametrize(("lengths", "stride"), [((2, 1, 3), 1), ((8, 8, 0), 3), ((40, 40, 0), 4)])
@pytest.mark.parametrize("with_holes", [False, True])
def test_level_contrast(scores, ratio, lengths, stride, with_holes):
    unknown = (scores == 0) & with_holes
    unknown[::3] = False
    holes = mean_kernels.Holes.of(unknown)
    values, largest = mean_kernels.level_contrast(twins.level_sums(scores), holes, lengths, stride, ratio[0])
    twin = twins.level_contrast(scores, unknown, lengths, stride)
    twin = np.where(twin != 0, twin - ratio[0], 0)
    assert_close(values, twin)
    assert_close(largest, abs(twin).max(0, initial=0))


@pytest.mark.parametrize("lag", [0, 4])
def test_clipped_rms(scores, ratio, lag):
    assert_close(mean_kernels.clipped_rms(scores, lag, ratio[0]), twins.clipped_rms(scores, lag, ratio[0]))


def test_size_quantiles(scores):
    sample = scores[:31]
    sample[1:, 0] = 0
    sizes = np.ma.masked_equal(abs(sample), 0).T
    twin = [
        [np.quantile(own.compressed(), share, method="midpoint") if own.count() else np.nan for own in sizes]
        for share in (0.5, 0.25)
    ]
    assert_close(mean_kernels.size_quantiles(sample, (0.5, 0.25)), twin)
