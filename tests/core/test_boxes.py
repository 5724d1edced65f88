import numpy as np
import pytest
from scipy.sparse import csgraph

from cablescale.core.boxes import Boxes, connect, meeting, touching


@pytest.mark.parametrize("seed", range(5))
def test_boxes_against_brute_force(seed):
    random = np.random.default_rng(seed)
    start, low = random.uniform(-100, 300, 400), random.uniform(-2000, 2000, 400)
    boxes = Boxes(start, start + random.exponential(6, 400), low, low + random.exponential(80, 400))
    meet = (boxes.start[:, None] <= boxes.end) & (boxes.low[:, None] <= boxes.high)
    meet &= meet.T
    assert np.array_equal(np.stack(meeting(boxes, boxes)), np.nonzero(meet))
    ours, theirs = connect(400, touching(boxes)), csgraph.connected_components(meet)[1]
    assert np.array_equal(ours[:, None] == ours, theirs[:, None] == theirs)
