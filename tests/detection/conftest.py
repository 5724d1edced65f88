"""What the compiled loops are tried on: maps with events, unknown cells and odd widths."""

import numpy as np
import pytest

from tests.detection.images import ROWS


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
