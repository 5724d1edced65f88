"""Each compiled kernel of the detector against its NumPy twin, on maps with events, unknown cells and odd widths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from cablescale.core.tuning import TUNING
from cablescale.detection.activity import ENERGY_OF_CODE
from cablescale.detection.background import map_kernels
from cablescale.detection.scanning import cells
from cablescale.detection.searching import drawing, footprints, lines
from cablescale.detection.statistics import kernels, mean_kernels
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


def test_decode_blocks(random, channels):
    codes = random.integers(0, 256, (ROWS - 1, channels), np.uint8)  # the last block is short
    codes[2:9, 0] = 0
    counts = np.add.reduceat(ENERGY_OF_CODE[codes] > 0, range(0, ROWS, 4), dtype=np.float32)
    energy = np.empty(codes.shape, np.float32)
    means = np.full_like(counts, np.nan)
    map_kernels.decode_blocks(codes, ENERGY_OF_CODE, 4, counts, energy, means)
    twin_energy, twin_means = twins.decode_blocks(codes, ENERGY_OF_CODE, 4)
    assert_array_equal(energy, twin_energy)
    assert_allclose(means, twin_means, rtol=1e-5)
    assert means[1, 0] == np.inf


@pytest.mark.parametrize("length", [1, 2, 3, 7, 14, ROWS])
def test_running_extremes(scores, length):
    scores[30:33, 0] = np.inf
    whole = ROWS - length + 1
    assert_array_equal(
        map_kernels.running_min(scores, length), twins.running_extreme(scores, length, 0, 1, whole, np.min)
    )
    for windows in ((length - 1, 1, ROWS + length - 1), (length // 2, 2, ROWS // 2)):
        twin = twins.running_extreme(scores, length, *windows, np.max)
        assert_array_equal(map_kernels.running_max(scores, length, *windows), twin)


def test_opening_and_closing_are_those_of_scipy(scores):
    image = scores.clip(0)
    assert_array_equal(map_kernels.grey_opening(image, 7), ndimage.grey_opening(image, (7, 1), mode="constant"))
    for size in ((3, 5), (1, 9), (3, 1)):
        assert_array_equal(
            footprints.grey_closing(image, *size), ndimage.grey_closing(np.pad(image, 9), size)[9:-9, 9:-9]
        )


def test_lagged_background(scores, ratio):
    background = np.empty_like(ratio)
    map_kernels.lagged_background(abs(scores), ratio, 1.1, 1.6, background)
    assert_close(background, twins.lagged_background(abs(scores), ratio, 1.1, 1.6))


def test_brief_ratio(scores, ratio):
    energy = scores[:-1] ** 2  # the last block is short
    twin = twins.brief_ratio(energy, ratio[: ROWS // 4], ratio[-1], 4)
    map_kernels.brief_ratio(energy, ratio[: ROWS // 4], ratio[-1], 4)
    assert_close(energy, twin)


def test_raise_excess(scores, ratio):
    excess = scores.clip(0)
    planes = np.stack([ratio, ratio[::-1]])
    floors = np.float32([0.9, 1.1])
    twin = twins.raise_excess(planes, floors, excess)
    assert (twin > excess).any()
    map_kernels.raise_excess(planes, floors, excess)
    assert_close(excess, twin)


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


def test_follow(random, channels):
    """Seeds on and off a track that leaves the image, through noise, blind cells and those of another track."""
    rows = np.arange(ROWS)[:, None]
    ridge = 12 * np.exp(-((rows - 5.2 - 0.43 * np.arange(channels)) ** 2) / 3) + random.normal(0, 2, (ROWS, channels))
    ridge = ridge.clip(0).astype(np.float32)
    blind, owned = random.random((2, ROWS, channels)) < 0.1
    longest = 0
    for seed in random.integers(0, channels, 30).tolist():
        slope = random.uniform(0.2, 0.7)
        origin = 5.2 + (0.43 - slope) * seed + random.normal(0, 1.5)
        line = lines.follow(ridge, blind, owned, lines.Line(origin, slope, seed, seed + 1, ROWS), seed)
        twin = twins.follow(ridge, blind, owned, origin, slope, seed)
        assert_close((line.origin, line.slope, line.first, line.stop), twin)
        again = lines.refitted(ridge, line)
        assert_close((again.origin, again.slope), twins.through_crests(ridge, line.origin, line.slope, line.bins))
        longest = max(longest, len(line.bins))
    assert longest >= 0.7 * channels


def test_slant_stacks(random, ratio, channels):
    image = np.round(8 * ratio)  # exact sums, so that the first of equal slopes must win
    rows = np.append(random.integers(0, ROWS, 30), [0, ROWS - 1])
    places = np.append(random.integers(0, channels, 30), [0, channels - 1])
    slopes = np.arange(-4, 4.1, 0.25)
    best, stacks = lines.slant_stacks(image, rows, places, slopes, 12)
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
    sigmas = drawing.draw_peaks(peaks, ratio, weights, 4.3, excess)
    assert_close(excess, twin_excess)
    assert_close(sigmas, twin_sigmas)


@pytest.mark.parametrize("across_rows", [True, False])
def test_basins_hold_one_prominent_summit_each_and_the_slopes_under_it(random, channels, across_rows):
    hills = ndimage.gaussian_filter(random.standard_normal((30, min(channels, 40)), np.float32), 1.2)
    level = (8 * hills / hills.std() + 8).clip(0)
    basins = footprints.basins(level, across_rows)
    labels = np.zeros(level.shape, int)
    labels[basins.rows, basins.channels] = basins.labels
    summits = twins.prominent_summits(level, TUNING.prominence_db, int(across_rows))
    inside = level > 0
    assert summits.sum() > 1
    assert_array_equal(labels > 0, inside)
    assert_array_equal(np.sort(labels[summits]), np.unique(labels[inside]))
    assert_array_equal(labels[inside], labels.ravel()[twins.highest_neighbours(level, int(across_rows))][inside])
    boxes = [box or (slice(0, 0), slice(0, 0)) for box in ndimage.find_objects(labels)]
    assert_array_equal(basins.boxes()[1:], [(rows.start, rows.stop, along.start, along.stop) for rows, along in boxes])
