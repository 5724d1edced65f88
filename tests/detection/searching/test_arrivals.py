"""Whether a wide footprint is an arrival, from the levels of its groups of channels."""

from types import SimpleNamespace

import numpy as np
import pytest

from cablescale.core.layout import Layout
from cablescale.detection.searching.arrivals import _arrives

GROUPS = 24


@pytest.mark.parametrize(("later_db", "is_arrival"), [(13, True), (4, False)])
def test_a_patch_on_a_faint_level_is_soft_ground_only_if_a_clear_wave_follows(later_db, is_arrival):
    layout = Layout(100.0, np.arange(400) * 10.0, 10.0, False)
    maps = SimpleNamespace(tile=SimpleNamespace(layout=layout), cell_s=1.28, examined=np.ones((30, 400), bool))
    shared_db = np.zeros((30, GROUPS), np.float32)
    shared_db[10:16] = 3.5
    shared_db[16:20] = later_db
    groups = shared_db.copy()
    groups[10:20, 5] += 14
    assert _arrives(maps, groups, (slice(10, 20), slice(0, GROUPS)), shared_db) == is_arrival
