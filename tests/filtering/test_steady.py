"""The compiled steady-state filter against the exact filter, and its octaves against their spectra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from cablescale.calibration.refining import fit_refining
from cablescale.core.layout import Layout
from cablescale.filtering.design import ENERGY, FilterDesign, unwhitened
from cablescale.filtering.held import HeldGainFilter
from cablescale.filtering.kernels.lanes import PAD, padded
from cablescale.filtering.stream import FrameFilter, Samples
from cablescale.model.cable import Cable
from cablescale.model.statespace import ambient_variance, state_space
from cablescale.pipeline.in_process import calibrate_array

CHANNELS, SPACING_M, RATE_HZ = 96, 10.0, 100.0
REGIMES = {  # density, tension, damping, and the waves' size over the noise
    "overdamped": (15, 4e4, 800, 3),
    "travelling": (10, 4e5, 20, 3),
    "high signal-to-noise": (10, 4e5, 5, 50),
    "fast": (10, 3.6e6, 10, 10),
}


def unfiltered(channels):
    common = {"sections": np.zeros((0, 6)), "band_of_level": np.arange(6), **unwhitened(channels, 5)}
    return FilterDesign(RATE_HZ, False, np.ones(channels), np.zeros((3, 0)), 1.0, np.ones(2, bool), **common)


@pytest.mark.parametrize("is_rate", [False, True])
@pytest.mark.parametrize("regime", REGIMES)
@pytest.mark.slow
def test_innovation_variance_is_within_two_percent_of_the_exact_filter(regime, is_rate):
    """The segment is cut out of a longer cable, and calibrated from its data, as in a scan. The exact filter
    knows the true model and sees the whole cable."""
    density, tension, damping, size = REGIMES[regime]
    cells, step_s, random = CHANNELS + 64, 1 / RATE_HZ, np.random.default_rng(0)
    cable = Cable(density, tension, damping, 0, cells * SPACING_M, cells, (True, True))
    variance = ambient_variance(cable, step_s, 1.0)
    r = (2 * variance[-1] / SPACING_M**2 if is_rate else variance[0]) / size**2
    model = state_space(cable, (np.arange(cells) + 0.5) * SPACING_M, SPACING_M, step_s, 1.0, r, is_rate=is_rate)
    state, measured = random.normal(size=len(variance)) * variance**0.5, []
    for force in random.normal(size=(16_000, len(model.force_variance))):
        state = model.transition @ state + model.forcing @ force
        measured.append(model.observation @ state)
    measured += random.normal(size=(16_000, cells)) * r**0.5
    exact = np.concatenate([part.innovations for part in HeldGainFilter(model, np.diag(variance)).push(measured)])

    segment = measured[:, 32:-32].astype(np.float32)
    layout = Layout(RATE_HZ, np.arange(CHANNELS) * SPACING_M, SPACING_M, is_rate)
    fitted = calibrate_array(segment, layout).segments[0].design
    ours = (FrameFilter(fitted, 0 * segment[:1]).innovations(segment) * fitted.scale)[1500:, 16:-16]
    assert np.mean(ours**2) / np.mean(exact[1500:, 48:-48] ** 2) == pytest.approx(1, abs=0.02)


def octave_energies(values, design=None):
    frames = padded((ENERGY + 12, len(values) // 32), values.shape[1])
    FrameFilter(design or unfiltered(values.shape[1]), values[:256]).push(Samples(values), frames)
    return frames[ENERGY : ENERGY + 6, 20:, PAD : PAD + values.shape[1]].mean((1, 2))


def test_white_noise_fills_the_octaves_by_their_width():
    energies = octave_energies(np.random.default_rng(0).standard_normal((32_000, 20), np.float32))
    np.testing.assert_allclose(energies[:5], 0.5 ** np.arange(1, 6), rtol=0.06)


@pytest.mark.parametrize("band", range(5))
def test_a_tone_stays_in_its_octave(band):
    phase = 2 * np.pi * 0.36 / 2**band * np.arange(6400)[:, None] + np.arange(16)
    energies = octave_energies(np.sin(phase).astype(np.float32))
    assert energies[band] == pytest.approx(0.5, rel=0.1)
    assert np.delete(energies, range(max(0, band - 1), band + 2)).sum() < 0.005


def test_refining_flattens_a_slow_hump_and_leaves_white_noise_alone():
    white = np.random.default_rng(0).standard_normal((2, 32_000, 20))
    hump = signal.sosfilt(signal.butter(1, (4, 5), "bandpass", fs=RATE_HZ, output="sos"), white[1], axis=0)
    values, design = (white[0] + 8 * hump).astype(np.float32), unfiltered(20)
    refined = replace(design, refining=fit_refining(values.reshape(8, -1, 20), design.refining))
    before, after = (octave_energies(values, each)[3:5] * [1, 2] for each in (design, refined))
    assert before[0] > 4 * before[1] and after[0] == pytest.approx(after[1], rel=0.3)
    untouched = fit_refining(white[0].astype(np.float32).reshape(8, -1, 20), design.refining)
    np.testing.assert_allclose(untouched, design.refining, atol=0.1)


def test_a_fault_in_one_channel_changes_no_other():
    """Blocks with a fault take another path through the kernel."""
    values = np.random.default_rng(0).standard_normal((3200, 40), np.float32)
    holed = values.copy()
    holed[::20, [0, 17, 39]] = np.nan
    clean, beside = (FrameFilter(unfiltered(40), values[:256]).innovations(each) for each in (values, holed))
    np.testing.assert_array_equal(np.isnan(beside[32:]), np.isnan(holed[32:]))
    np.testing.assert_allclose(*(np.delete(each, [0, 17, 39], 1) for each in (clean, beside)), atol=1e-4)
