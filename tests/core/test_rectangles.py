import numpy as np
import pytest

from cablescale.core.masks import stretches
from cablescale.core.rectangles import join_channels


@pytest.mark.parametrize("share", [0, 0.3, 0.9, 1])
def test_the_rectangles_cover_the_mask_once(share):
    mask = (np.random.default_rng(0).random((20, 10)) < share).repeat(3, axis=1)
    runs = stretches(mask.T)[:, [1, 2, 0]]
    covered = np.zeros(mask.shape, int)
    for start, stop, first, last in join_channels(runs[::-1]):
        covered[start:stop, first : last + 1] += 1
        assert last - first >= 2  # three channels are alike
    np.testing.assert_array_equal(covered, mask)
