"""The edge of a short filled gap has a dip beside it, and a real burst has none."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, signal

from cablescale.detection.scanning import dips, edges
from cablescale.filtering.design import ENERGY
from cablescale.filtering.kernels.lanes import PAD, pad

CHANNELS = 40
AT = 200


def background(seed, samples=280):
    """Swell, which is smooth in time and along the cable, over white noise."""
    random = np.random.default_rng(seed)
    swell = ndimage.gaussian_filter(random.standard_normal((samples, CHANNELS)), (3, 1.5), mode="wrap")
    return 10 * swell / swell.std() + random.standard_normal(swell.shape)


def low_passed(values):
    return signal.sosfiltfilt(signal.butter(4, 0.7, output="sos"), values, axis=0).astype(np.float32)


def find(values, burst=range(CHANNELS), quantum=0):
    return dips.find_dip(values, np.full(CHANNELS, quantum), burst)


@pytest.mark.parametrize(("kind", "samples"), [("zeros", 4), ("zeros", 20), ("held", 12)])
def test_a_dip_is_found_where_the_gap_is(kind, samples):
    values = background(0)
    values[AT : AT + samples, 5:30] = 0 if kind == "zeros" else values[AT - 1, 5:30]
    values[50, 12] = np.nan
    values[:, 13] = 7
    dip = find(low_passed(values), range(7, 28))
    assert AT - 3 <= dip.samples.start < dip.samples.stop <= AT + samples + 4
    assert abs(dip.channels.start - 5) <= 2
    assert abs(dip.channels.stop - 30) <= 2


def test_real_bursts_have_none():
    random = np.random.default_rng(1)
    for seed in range(100):
        away = (np.arange(CHANNELS) - 20) / random.choice([1, 4, 30])
        time = np.arange(280)[:, None] - AT - random.choice([0, 1]) * abs(away)
        pulse = np.exp(-((time / random.uniform(1, 4)) ** 2) - away**2) * np.cos(time * random.uniform(0, 2))
        assert find(low_passed(background(seed) + random.uniform(-30, 30) * pulse)) is None


@pytest.mark.parametrize("case", ["clipped", "after a spike", "after a burst", "coarse integers", "offset", "constant"])
def test_what_only_looks_like_a_dip(case):
    values = np.random.default_rng(2).standard_normal((280, CHANNELS))
    values[AT : AT + 6] += 50 if case == "clipped" else -8
    if case == "clipped":
        values = values.clip(max=20)
    elif case == "after a spike":
        values[100] += 1000
    elif case == "after a burst":
        values[20:140] *= 5
    elif case == "coarse integers":
        values = np.round(0.4 * values)
    elif case == "offset":
        values += 8
    else:
        values[: dips.CALM_SAMPLES] = 3
    assert find(values, range(10, 14), quantum=case == "coarse integers") is None


def test_the_degrees_of_freedom_are_those_of_the_scatter():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((20000, 12)), (1, 1), mode="wrap")
    energy = (noise**2).mean(1) / noise.var()
    scatter = [np.convolve(energy, np.ones(window) / window, "valid").var() for window in dips.WINDOWS]
    assert_allclose(dips.degrees_of_freedom(noise[None])[:, 0], 2 / np.array(scatter), rtol=0.1)


def test_the_prediction_errors_of_a_known_process_are_its_innovations():
    innovations = np.random.default_rng(0).standard_normal((280, CHANNELS))
    values = signal.lfilter([1], [1, -1.2, 0.7], innovations, axis=0).cumsum(0)
    errors = dips.prediction_errors(values)
    assert np.corrcoef(errors[20:].ravel(), innovations[20:].ravel() ** 2)[0, 1] > 0.95


def test_the_compiled_rise_is_its_formula():
    energy = np.random.default_rng(0).chisquare(30, (2, 12, 20)).astype(np.float32) / 60
    energy[:, 3:, 2] = 9
    energy[:, 9, 4:9] *= 10
    frames = pad(np.concatenate([np.zeros((ENERGY, 12, 20)), energy]))
    state = pad(np.ones((edges.STATE_ROWS, 20)))
    assert edges.next_burst(frames, 2, 0, 12, state, 1.0, 15.0) == 9
    usual = np.ones(20)
    for frame in energy.sum(0)[:9]:
        usual += (frame - usual) / edges.MEMORY_FRAMES
    twin = np.where(usual < edges.CALM, np.minimum(energy[:, 9].sum(0) / usual, edges.MOST_RATIO) - 1, 0)
    assert_allclose(state[edges.RISE, PAD : PAD + 20], twin, atol=1e-5)
