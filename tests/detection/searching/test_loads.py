"""Which template describes a change of the mean."""

import numpy as np
import pytest

from cablescale.detection.scanning.cells import apply_templates
from cablescale.detection.searching.loads import Change, Load, Peak, _as_load_template
from cablescale.pipeline.in_process import calibrate_array
from tests.detection.cables import white

BETWEEN_CHANNELS, BROAD_OFFSET = 1, 4
AWAY = np.arange(64) - 30.5


@pytest.mark.parametrize(
    ("profile", "template"),
    [(-np.sign(AWAY) * np.exp(-((AWAY / 7) ** 4)), BETWEEN_CHANNELS), (np.exp(-((AWAY / 4) ** 2)), BROAD_OFFSET)],
    ids=["load", "offset"],
)
def test_an_offset_with_its_mirror_image_is_a_load_between_them(profile, template):
    levels = np.zeros((3, 64), np.float32)
    levels[1] = 100 * profile
    change = apply_templates(levels, calibrate_array(*white(60, 64)).segments[0].weights)
    channel = int(change[BROAD_OFFSET, 1].argmax())
    jump = float(change[BROAD_OFFSET, 1, channel])
    peak = Peak(0, 1, 1, 0, channel, BROAD_OFFSET, jump, raw_sigmas=100, sigmas=100, usual_change=1)
    found, place, _ = _as_load_template(change, Load(peak, Change(1, 2, jump, 0)))
    assert found == template
    assert place == pytest.approx(30, abs=1)
