"""Each compiled loop of the backgrounds against its NumPy twin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from cablescale.detection.activity import ENERGY_OF_CODE
from cablescale.detection.background import map_kernels
from cablescale.detection.searching import footprints
from tests.detection import twins
from tests.detection.images import ROWS, assert_close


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
