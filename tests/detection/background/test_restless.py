"""What is kept of the energy on a restless cable, against stacks of real samples."""

import numpy as np
import pytest
from scipy import ndimage

from cablescale.detection.background.restless import shared_energy
from cablescale.filtering.design import STACK_WEIGHTS

SAMPLES = 64  # in a cell
ROWS = 50


def shared(added, examined=None):
    """The mean ratio (layer, channel) that is kept of unit noise and what is `added` (row, sample, channel)."""
    values = np.random.default_rng(0).standard_normal(added.shape) + added
    stack = ndimage.correlate1d(values, STACK_WEIGHTS, mode="constant") / np.linalg.norm(STACK_WEIGHTS)
    ratio = np.square([values, stack], dtype=np.float32).mean(2)[:, None]
    examined = np.ones(ratio.shape[2:], bool) if examined is None else examined
    ratio[:, :, ~examined] = 1
    return shared_energy(ratio, np.array([SAMPLES]), examined)[:, 0].mean(1)


def on_channels(first, stop, together):
    added = np.zeros((ROWS, SAMPLES, 20))
    added[..., first:stop] = 10 * np.random.default_rng(1).standard_normal(
        (ROWS, SAMPLES, 1 if together else stop - first)
    )
    return added


def test_two_bursts_side_by_side_are_cut_to_the_noise():
    assert shared(on_channels(8, 10, False)).max() < 1.5


@pytest.mark.parametrize(("together", "gain"), [(True, 9), (False, 3)])
def test_what_three_channels_share_keeps_its_energy_and_its_stack(together, gain):
    single, stack = shared(on_channels(8, 11, together))[:, 9]
    assert single == pytest.approx(101, rel=0.2)
    assert stack == pytest.approx(1 + 100 * gain / np.square(STACK_WEIGHTS).sum(), rel=0.2)


def test_the_burst_of_a_masked_channel_does_not_stay_in_the_stacks_beside_it():
    added = on_channels(8, 9, False)
    added[0] = 0
    examined = np.ones((ROWS, 20), bool)
    examined[1:, 8] = False
    assert shared(added, examined).max() < 1.5
