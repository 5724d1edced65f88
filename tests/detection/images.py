"""The height of the images in conftest.py, and how near a compiled loop must come to its twin on them."""

import numpy as np
from numpy.testing import assert_allclose

ROWS = 60


def assert_close(ours, twin):
    assert np.shape(ours) == np.shape(twin)
    assert_allclose(ours, twin, rtol=1e-4, atol=2e-5)
