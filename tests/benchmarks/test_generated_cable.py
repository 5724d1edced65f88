"""The cable of benchmarks/cable_day.py. A count of false alarms is worth only as much as its noise."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm


@pytest.fixture(autouse=True)
def benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")


def test_the_transform_is_box_and_mullers_out_to_the_far_tail():
    u = np.geomspace(2.0**-33, 0.99, 5000, dtype=np.float32)
    half_angle = np.random.default_rng(0).uniform(-np.pi / 2, np.pi / 2, len(u)).astype(np.float32)
    white = np.empty(2 * len(u), np.float32)
    import_module("generated_noise").box_muller(u.view(np.int32), half_angle, white)
    expected = np.sqrt(-2 * np.log(u.astype(float))) * np.exp(2j * half_angle.astype(float))
    np.testing.assert_allclose(white.view(np.complex64), expected, atol=2e-4)


def test_the_noise_has_the_stated_colour_and_gaussian_tails():
    noise = np.empty((8000, 2000), np.float32)
    import_module("generated_noise").fill_with_noise(noise, 3, 10**7, 5, np.ones(2000))

    def correlation(samples, channels):
        return np.mean(noise[:-9, :-9] * noise[samples : samples - 9, channels : channels - 9], dtype=float)

    expected = {(0, 0): 1, (1, 0): 0.96 / 1.68, (2, 0): 0.2 / 1.68, (3, 0): 0, (0, 1): 0.3 / 1.09, (0, 2): 0}
    for lags, value in expected.items():
        assert correlation(*lags) == pytest.approx(value, abs=0.002)
    for sigmas in (3, 4, 4.5):
        count = 2 * norm.sf(sigmas) * noise.size
        assert abs(np.count_nonzero(abs(noise) > sigmas) - count) < 4 * count**0.5


def test_any_cut_of_the_reads_gives_the_same_samples():
    generated = import_module("generated_cable")
    cable = generated.GeneratedCable(channels=520, samples=4200, rate_hz=100.0, event_count=5, seed=1)

    def read(cable, samples, channels):
        values = np.full((cable.samples, cable.channels), np.nan, np.float32)
        with generated.GeneratedGrid(cable).opened() as fetch:
            for tile in fetch(samples, channels):
                values[np.ix_(tile.samples, tile.channels)] = tile.values
        return values

    whole = read(cable, range(4200), range(520))
    part = read(cable, range(1001, 4101), range(37, 515))
    np.testing.assert_array_equal(part[1001:4101, 37:515], whole[1001:4101, 37:515])
    assert len(np.unique(whole[:, :8], axis=0)) == len(whole)
