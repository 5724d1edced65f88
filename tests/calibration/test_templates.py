import numpy as np
import pytest

from cablescale.calibration.templates import TEMPLATES
from cablescale.detection.scanning.cells import apply_templates
from cablescale.pipeline.in_process import calibrate_array
from tests.detection.cables import white

CHANNELS = 41
MIDDLE = CHANNELS // 2


@pytest.fixture(scope="module")
def weights():
    (segment,) = calibrate_array(*white(30, CHANNELS)).segments
    return segment.weights


def unit_pattern(template):
    """In white noise there is no filter, so the innovations are the strain itself."""
    away = np.arange(CHANNELS) - MIDDLE - template.centre_channels
    if template.is_load:
        return -np.sign(away) / 2
    if template.sigma_channels:
        return np.exp(-((away / template.sigma_channels) ** 2) / 2)
    return np.where(away == 0, 1.0, 0.0)


@pytest.mark.parametrize("template", TEMPLATES, ids=lambda template: template.name)
def test_each_template_measures_its_own_pattern_over_an_offset_of_all_channels(weights, template):
    mean = (3 * unit_pattern(template) + 10).astype(np.float32)
    amplitudes = apply_templates(mean[None], weights)
    assert amplitudes[TEMPLATES.index(template), 0, MIDDLE] == pytest.approx(3, rel=0.02)
