"""Each compiled loop of the searches against its NumPy twin."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

from cablescale.core.tuning import TUNING
from cablescale.detection.searching import drawing, footprints, lines
from cablescale.detection.statistics.energy import PEAK_DTYPE
from tests.detection import twins
from tests.detection.images import ROWS, assert_close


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
