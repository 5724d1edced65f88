"""The sea's own noise: swell and microseism."""

import numpy as np

from cablescale.simulation.ground import site_response
from cablescale.simulation.noise.wavetrain import Wander, WaveTrain, stratified
from cablescale.simulation.scenario import Scenario
from cablescale.simulation.seabed import Microseism, OceanSwell
from cablescale.simulation.streams import Stream

GRAVITY_MPS2 = 9.81
WAVES_EACH_WAY = 48
PEAK_WIDTH = 0.1  # of the swell's peak frequency; a narrow peak makes the waves come in groups
SCHOLTE_FREQUENCY_HZ = (0.6, 1.3)
SCHOLTE_SPEED_MPS = (1500.0, 400.0)


def sea_waves(scenario: Scenario) -> list[WaveTrain]:
    trains = []
    if scenario.ocean_swell:
        trains.append(_swell(scenario.ocean_swell, scenario))
    if scenario.microseism:
        trains.append(_microseism(scenario.microseism, scenario))
    return trains


def gravity_wavenumber(frequency_hz: np.ndarray, depth_m: float) -> np.ndarray:
    """k in rad/m that solves w^2 = g k tanh(k h), by Newton's method from Eckart's approximation."""
    deep_kh = (2 * np.pi * frequency_hz) ** 2 * depth_m / GRAVITY_MPS2
    kh = deep_kh / np.sqrt(np.tanh(deep_kh))
    for _ in range(5):
        tanh = np.tanh(kh)
        kh -= (kh * tanh - deep_kh) / (tanh + kh * (1 - tanh**2))
    return kh / depth_m


def scholte_speed_mps(frequency_hz: np.ndarray) -> np.ndarray:
    """Phase speed: a power law from 1,500 m/s at 0.6 Hz to 400 m/s at 1.3 Hz, and constant outside."""
    return np.exp(np.interp(np.log(frequency_hz), np.log(SCHOLTE_FREQUENCY_HZ), np.log(SCHOLTE_SPEED_MPS)))


def _swell(swell: OceanSwell, scenario: Scenario) -> WaveTrain:
    """Power f^-5 exp(-1.25 (fp / f)^4) 3.3^exp(-(f / fp - 1)^2 / (2 s^2)) / cosh^2(k h): JONSWAP, at the seabed."""
    rng = Stream.OCEAN_SWELL.rng(scenario.seed)
    frequency_hz, direction = _both_ways(swell.band_hz, rng)
    wavenumber = gravity_wavenumber(frequency_hz, swell.depth_m)

    # In logarithms, since cosh(k h) overflows in deep water.
    relative = frequency_hz * swell.period_s
    log_power = -5 * np.log(relative) - 1.25 / relative**4
    log_power += np.log(3.3) * np.exp(-((relative - 1) ** 2) / (2 * PEAK_WIDTH**2))
    log_power -= 2 * np.logaddexp(wavenumber * swell.depth_m, -wavenumber * swell.depth_m)
    power = np.exp(log_power - log_power.max()) * np.where(direction > 0, 1 - swell.opposing, swell.opposing)

    pattern = Wander(2 * swell.variation_m, rng).at(scenario.distance_m)
    weakness = (pattern.max() - pattern) / (np.ptp(pattern) or 1.0)
    rms = scenario.noise.level * 10 ** (swell.level_db / 20) / swell.variation**weakness
    return _as_recorded(frequency_hz, direction * wavenumber / (2 * np.pi), power, rms, scenario, rng)


def _microseism(microseism: Microseism, scenario: Scenario) -> WaveTrain:
    """Power f^-2 in strain."""
    rng = Stream.MICROSEISM.rng(scenario.seed)
    frequency_hz, direction = _both_ways(microseism.band_hz, rng)
    cycles_per_m = direction * frequency_hz / scholte_speed_mps(frequency_hz)
    rms = scenario.noise.level * 10 ** (microseism.level_db / 20) * site_response(scenario).gain
    return _as_recorded(frequency_hz, cycles_per_m, frequency_hz**-2.0, rms, scenario, rng)


def _both_ways(band_hz: tuple[float, float], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies over the band, and their directions of +1 and -1 in turn."""
    return stratified(*band_hz, 2 * WAVES_EACH_WAY, rng), np.tile([1.0, -1.0], WAVES_EACH_WAY)


def _as_recorded(
    frequency_hz: np.ndarray,
    cycles_per_m: np.ndarray,
    strain_power: np.ndarray,
    rms: np.ndarray,
    scenario: Scenario,
    rng: np.random.Generator,
) -> WaveTrain:
    """The gauge weights each wave by sinc(k G / 2), and strain rate by its frequency."""
    power = strain_power * np.sinc(cycles_per_m * scenario.gauge_length_m) ** 2
    if scenario.quantity == "strain_rate":
        power = power * frequency_hz**2
    return WaveTrain(frequency_hz, np.outer(cycles_per_m, scenario.distance_m), power, rms, rng)
