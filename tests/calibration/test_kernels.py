import numpy as np
from numpy.testing import assert_allclose

from cablescale.calibration.kernels import filter_across


def test_filtering_across_channels_is_a_banded_matrix():
    random = np.random.default_rng(0)
    blocks = random.standard_normal((2, 5, 21), np.float32)
    taps = random.standard_normal((7, 21))
    matrix = sum(np.eye(21, k=3 - tap) * taps[tap] for tap in range(7))
    assert_allclose(filter_across(blocks, taps), blocks @ matrix, atol=1e-5)
