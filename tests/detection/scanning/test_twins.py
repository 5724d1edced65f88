"""The compiled templates against their NumPy twin."""

import numpy as np
import pytest

from cablescale.detection.scanning import cells
from tests.detection import twins
from tests.detection.images import assert_close


@pytest.mark.parametrize("taps", [1, 17])
def test_apply_templates(random, scores, channels, taps):
    weights = random.standard_normal((3, taps, channels), np.float32)
    assert_close(cells.apply_templates(scores, weights), twins.apply_templates(scores, weights))
