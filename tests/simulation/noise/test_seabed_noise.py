"""The seabed's noise, against the laws and levels that it is meant to have."""

import numpy as np
import pytest
from scipy import signal

from cablescale.simulation.noise.sea import gravity_wavenumber
from cablescale.simulation.scenario import Scenario
from cablescale.simulation.simulator import generate, truth


def scenario(**keys):
    return Scenario(**{"length_m": 1000, "duration_s": 600, "rate_hz": 4, "waves": {"amplitude": 0}} | keys)


def record(**keys):
    """In multiples of the instrument noise."""
    return np.concatenate(list(generate(scenario(**keys)))) * 1e9


def rms_db(data, axis=None):
    return 10 * np.log10(np.mean(data**2, axis=axis))


def wavenumber_at(frequency_hz, data, rate_hz=4, spacing_m=10):
    """In rad/m, at the top of the f-k spectrum. It is positive for a wave that runs toward larger distance."""
    time_s = np.arange(len(data)) / rate_hz
    line = (np.hanning(len(data)) * np.exp(2j * np.pi * frequency_hz * time_s)) @ data
    power = np.abs(np.fft.fft(line * np.hanning(len(line)), 1 << 15))
    return 2 * np.pi * np.fft.fftfreq(1 << 15, spacing_m)[power.argmax()]


def test_the_wavenumber_solves_the_dispersion_relation_from_shallow_to_deep_water():
    frequency_hz = np.geomspace(0.005, 2, 50)
    k = gravity_wavenumber(frequency_hz, 40)
    np.testing.assert_allclose(9.81 * k * np.tanh(40 * k), (2 * np.pi * frequency_hz) ** 2, rtol=1e-9)


@pytest.mark.parametrize(("depth_m", "opposing", "direction"), [(8, 0, 1), (30, 1, -1)])
def test_swell_is_dispersive_and_runs_the_way_it_is_told(depth_m, opposing, direction):
    data = record(ocean_swell={"level_db": 60, "depth_m": depth_m, "opposing": opposing})
    for frequency_hz in (0.09, 0.12, 0.16):
        k = direction * wavenumber_at(frequency_hz, data)
        assert k > 0
        assert np.sqrt(9.81 * k * np.tanh(k * depth_m)) / (2 * np.pi) == pytest.approx(frequency_hz, abs=0.003)


@pytest.mark.parametrize("quantity", ["strain", "strain_rate"])
def test_swell_has_its_level_and_variation_and_leaves_the_high_band_alone(quantity):
    data = record(duration_s=3000, rate_hz=2, quantity=quantity, ocean_swell={"level_db": 60, "variation": 5})
    level_db = rms_db(data, axis=0)
    assert level_db.max() == pytest.approx(60, abs=1)
    assert np.ptp(level_db) == pytest.approx(20 * np.log10(5), abs=1.5)
    frequency_hz, density = signal.welch(data, 2, window=("kaiser", 14), axis=0)
    assert density[frequency_hz > 0.4].mean() == pytest.approx(1, rel=0.05)  # unit power over 1 Hz


def test_the_microseism_slows_with_frequency_and_grows_on_soft_ground():
    data = record(length_m=8000, spacing_m=40, duration_s=300, microseism={"level_db": 30})
    for frequency_hz, speed_mps in ((0.5, 1500), (1.4, 400)):
        assert 2 * np.pi * frequency_hz / abs(wavenumber_at(frequency_hz, data, spacing_m=40)) == pytest.approx(
            speed_mps, rel=0.08
        )
    level_db = rms_db(record(microseism={"level_db": 30}, soft_ground=[{"position_m": 800, "gain": 4}]), axis=0)
    assert [level_db[10], level_db[80]] == pytest.approx([30, 42], abs=1)


def test_laser_noise_is_the_same_on_every_channel_and_wanders():
    keys = {"length_m": 100, "rate_hz": 100, "coupling_spread": 0.5}
    laser = record(laser={"level_db": -6, "wander_db": 4, "wander_s": 30}, **keys) - record(**keys)
    np.testing.assert_allclose(laser - laser[:, :1], 0, atol=1e-5)
    level_db = rms_db(laser[:, 0].reshape(-1, 200), axis=1)
    assert level_db.mean() == pytest.approx(-6, abs=1)
    assert level_db.std() == pytest.approx(4, rel=0.2)


def test_the_floor_rises_along_the_cable():
    level_db = rms_db(record(noise={"rise_db": 9}), axis=0)
    assert np.polyfit(np.arange(100) / 100, level_db, 1) == pytest.approx([9, 0], abs=0.1)


def test_a_fade_lifts_at_most_a_gauge_and_recovers():
    keys = {"length_m": 3000, "duration_s": 2000, "gauge_m": 30}
    fading = {"per_km_hour": 6, "depth_db": (15, 15), "duration_s": (200, 200)}
    gain_db = 20 * np.log10(record(fading=fading, **keys) / record(**keys))
    assert [gain_db.min(), gain_db.max()] == pytest.approx([0, 15], abs=0.01)
    lifted_s = (gain_db > 7.5).sum(axis=0) / 4
    assert np.median(lifted_s[lifted_s > 0]) == pytest.approx(100, abs=1)
    edges = np.flatnonzero(np.diff(np.r_[False, lifted_s > 0, False]))
    assert set(edges[1::2] - edges[::2]) == {1, 3}


def test_fading_is_incoherent_beyond_the_gauge():
    data = record(length_m=300, duration_s=3000, gauge_m=20, fading={"per_km_hour": 600})
    assert rms_db(data) > 10
    correlation = np.corrcoef(data.T)
    assert np.diagonal(correlation, 1).mean() > 0.3
    assert np.abs(np.triu(correlation, 2)).max() < 0.07


@pytest.mark.parametrize("quantity", ["strain", "strain_rate"])
def test_unwrap_steps_lie_in_fades_and_in_the_truth(quantity):
    keys = {"duration_s": 3000, "quantity": quantity}
    faded = record(fading={}, **keys)
    added = record(fading={"unwrap_steps": 2}, **keys) - faded
    jumps = np.diff(added, axis=0, prepend=0) if quantity == "strain" else added
    samples, channels = np.nonzero(np.abs(jumps) > 50)
    rows = truth(scenario(fading={"unwrap_steps": 2}, **keys))
    assert len(rows) > 5 and set(rows["kind"]) == {"instrument"}
    assert sorted(rows["peak_m"]) == sorted(channels * 10)
    assert np.median(faded[samples, channels] / record(**keys)[samples, channels]) > 3
