"""The stretches of a mask, against SciPy's labels."""

import numpy as np
import pytest
from scipy import ndimage

from cablescale.core.masks import stretches


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_stretches_are_the_connected_parts_of_each_row(share):
    mask = np.random.default_rng(0).random((5, 30)) < share
    labels, _ = ndimage.label(mask, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    expected = [[row.start, part.start, part.stop] for row, part in ndimage.find_objects(labels)]
    assert stretches(mask).tolist() == expected
    assert stretches(mask[2]).tolist() == [ends for row, *ends in expected if row == 2]
