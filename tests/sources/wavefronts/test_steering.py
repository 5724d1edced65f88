"""The compiled loops of a fit against their equations in plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cablescale.sources.wavefronts.aperture import Aperture, cartesian
from cablescale.sources.wavefronts.fitting import SteeredSpectra, Waves
from cablescale.sources.wavefronts.kernels import add_at_delays
from cablescale.sources.wavefronts.spectra import Spectra

CHANNELS = 40
LAGS = [1, 3, 8]
PARAMETERS = np.array([150.0, 90.0, 0.6, np.log(80.0), 0.2])  # x, radius, angle, log c and p
DISTANCE_M = 10.0 * np.arange(CHANNELS)
BENT = Aperture(DISTANCE_M, np.column_stack([DISTANCE_M, 30 * np.sin(DISTANCE_M / 130), DISTANCE_M**2 / 1e4]), 10.0)


def noise(frequencies):
    random = np.random.default_rng(frequencies)
    values = (random.standard_normal((CHANNELS, frequencies, 2)) @ [1, 1j]).astype(np.complex64)
    frequency_hz = np.linspace(3, 20, frequencies)
    return Spectra(frequency_hz, values, random.uniform(size=CHANNELS), 4.0, values, frequency_hz)


def waves(parameters):
    return Waves(np.exp(parameters[3]), 8.0, parameters[4])


def cross_spectra(spectra, parameters, lag):
    phase = np.outer(BENT.ranges(cartesian(parameters[:3])), waves(parameters).wavenumbers(spectra.frequency_hz))
    steered = spectra.values * np.exp(1j * phase)
    return steered[lag:] * steered[:-lag].conj()


def aimed(spectra):
    steered = SteeredSpectra(spectra, BENT)
    steered.aim(PARAMETERS[:3], waves(PARAMETERS))
    return steered


@pytest.mark.parametrize("frequencies", [9, 16, 45])
def test_the_gradient_is_the_slope_of_the_steered_power(frequencies):
    spectra = noise(frequencies)

    def summed(parameters, measure):
        return sum(spectra.pair_weights(lag) @ measure(cross_spectra(spectra, parameters, lag).sum(1)) for lag in LAGS)

    steps = 1e-6 * np.eye(5)
    slopes = [(summed(PARAMETERS + step, np.real) - summed(PARAMETERS - step, np.real)) / 2e-6 for step in steps]
    gradient, _ = aimed(spectra).normal_equations(LAGS)
    assert_allclose(gradient, np.array(slopes) / summed(PARAMETERS, np.abs), rtol=0.01)


def test_the_hessian_gives_the_mean_square_change_of_phase():
    spectra = noise(45)
    step = 1e-4 * np.array([30, -20, 0.1, 0.05, 0.1])
    before = np.concatenate([cross_spectra(spectra, PARAMETERS, lag) for lag in LAGS])
    after = np.concatenate([cross_spectra(spectra, PARAMETERS + step, lag) for lag in LAGS])
    strengths = np.concatenate([spectra.pair_weights(lag) for lag in LAGS]) * np.abs(before.sum(1))
    expected = np.average(np.angle(after / before) ** 2 @ spectra.power_shares, weights=strengths)
    _, hessian = aimed(spectra).normal_equations(LAGS)
    assert step @ hessian @ step == pytest.approx(expected, rel=1e-3)


def test_coherence_and_its_significance():
    spectra = noise(45)
    products = cross_spectra(spectra, PARAMETERS, 3).real
    weights = spectra.pair_weights(3)
    coherence = np.average(products.sum(1), weights=np.sqrt(spectra.loudness[3:] * spectra.loudness[:-3]))
    sigmas = weights @ products.sum(1) / np.sqrt(weights**2 @ (products**2).sum(1))
    assert_allclose(aimed(spectra).coherence(3), (coherence, sigmas), atol=1e-3)


def test_tables_are_read_at_the_nearest_delay():
    random = np.random.default_rng(0)
    odd = random.standard_normal((5, 21), np.float32)
    energy = random.random(21, np.float32)
    weights = random.random(5, np.float32)
    paths_m = random.uniform(-40, 40, (5, 30)).astype(np.float32)
    sums = np.zeros((2, 30), np.float32)
    add_at_delays(odd, energy, paths_m, weights, 0.25, sums)
    columns = 10 + np.rint(0.25 * paths_m).astype(int)
    assert_allclose(sums, [weights @ np.take_along_axis(odd, columns, 1), weights @ energy[columns]], atol=1e-5)
