"""An earthquake on the cable: P, a stronger S, and codas that last longest over soft ground."""

from typing import Any, NamedTuple

import numpy as np

from cablescale.simulation.events.levels import NoiseSpectrum, footprint_threshold
from cablescale.simulation.ground import site_response
from cablescale.simulation.noise.wavetrain import WaveTrain, stratified
from cablescale.simulation.scenario import Scenario
from cablescale.simulation.seabed import Earthquake

WAVES = 192  # in each phase; every other one is direct, and the rest are scattered
SLOWEST_SCATTERED_MPS = 400.0
BROADSIDE = 0.5  # the seabed converts much of a steep arrival to horizontal motion
RISE_S = 0.2
INAUDIBLE_DB = -40.0  # the coda ends this far under the noise, or under a weaker peak


class Phase(NamedTuple):
    arrival_s: np.ndarray  # (n_channels,)
    rms: np.ndarray  # (n_channels,) at the top of the envelope
    waves: WaveTrain  # of unit power


class Quake:
    """e(t, x) = sum over P and S of rms(x) min(a / `RISE_S`, exp(-(a - `RISE_S`) / coda(x))) w(t, x).

    The age a = t - t0 - R / c is counted from the phase's arrival, with R = sqrt(r^2 + (x - x0)^2) in metres, and
    rms(x) goes as site(x) (b + (1 - b) cos^2) / R. Half of the power of w follows R / c, and half is scattered.
    On firm ground, the expected power peaks at `snr_db` over the noise in the band.
    """

    def __init__(self, quake: Earthquake, scenario: Scenario, noise: NoiseSpectrum, rng: np.random.Generator) -> None:
        self._quake = quake
        self._scenario = scenario
        self._band_hz = quake.band_at(scenario.rate_hz)
        self._noise_power = noise.power_in(self._band_hz) * scenario.loudness(np.array(quake.start_s)) ** 2
        site = site_response(scenario)
        self._coda_s = quake.coda_s * site.coda_factor

        along_m = scenario.distance_m - quake.position_m
        self._range_m = np.hypot(along_m, quake.range_m)
        origin_s = quake.start_s - self._range_m.min() / quake.p_speed_mps
        p_travel_s = self._range_m / quake.p_speed_mps
        s_travel_s = self._range_m / quake.s_speed_mps

        s_rms = (BROADSIDE + (1 - BROADSIDE) * (along_m / self._range_m) ** 2) / self._range_m
        p_over_s = 10 ** (-quake.s_over_p_db / 20)
        p_left = p_over_s * np.exp(-(s_travel_s - p_travel_s) / quake.coda_s)
        peak_power = s_rms**2 * np.maximum(1 + p_left**2, p_over_s**2)
        s_rms *= np.sqrt(10 ** (quake.snr_db / 10) / np.max(peak_power / self._noise_power)) * site.gain
        self._phases = (
            Phase(origin_s + p_travel_s, s_rms * p_over_s, self._waves(p_travel_s, rng)),
            Phase(origin_s + s_travel_s, s_rms, self._waves(s_travel_s, rng)),
        )

    def add_to(self, block: np.ndarray, first_sample: int) -> None:
        """Add the signal to (n_samples, n_channels), whose first row is `first_sample` of the record."""
        time_s = (first_sample + np.arange(len(block))) / self._scenario.rate_hz
        inaudible = 10 ** ((INAUDIBLE_DB + min(self._quake.snr_db, 0)) / 10)
        for phase in self._phases:
            span_s = [phase.arrival_s.min(), self._falls_to(inaudible, phase).max()]
            first, stop = np.searchsorted(time_s, span_s)
            if first >= stop:
                continue
            age_s = (time_s[first:stop, None] - phase.arrival_s).astype(np.float32).clip(0)
            envelope = np.minimum(age_s / RISE_S, np.exp((RISE_S - age_s) / self._coda_s.astype(np.float32)))
            block[first:stop] += phase.rms.astype(np.float32) * envelope * phase.waves.at(time_s[first:stop])

    def truth_row(self) -> dict[str, Any]:
        """The row starts at the P wave, even if only the S wave stands over the noise."""
        distance_m = self._scenario.distance_m
        threshold = footprint_threshold(self._quake.snr_db)
        nearest = np.argmin(self._range_m)
        return {
            "kind": "cable-wide",
            "source": self._quake.name,
            "start_time": self._quake.start_s,
            "end_time": max(self._falls_to(threshold, phase).max() for phase in self._phases),
            "peak_time": self._phases[-1].arrival_s[nearest],
            "start_m": distance_m[0],
            "end_m": distance_m[-1],
            "peak_m": distance_m[nearest],
            "snr_db": self._quake.snr_db,
            "low_hz": self._band_hz[0],
            "high_hz": self._band_hz[1],
            "range_m": self._range_m[nearest],
            "wave_speed_mps": self._quake.p_speed_mps,
        }

    def _falls_to(self, snr: float, phase: Phase) -> np.ndarray:
        """(n_channels,) when the phase's power has fallen to `snr` times that of the noise."""
        excess = np.maximum(phase.rms**2 / self._noise_power / snr, 1)
        return phase.arrival_s + RISE_S + self._coda_s * np.log(excess) / 2

    def _waves(self, travel_s: np.ndarray, rng: np.random.Generator) -> WaveTrain:
        frequency_hz = stratified(*self._band_hz, WAVES, rng)
        scattered_slowness = rng.uniform(-1, 1, WAVES) / SLOWEST_SCATTERED_MPS
        scattered_slowness[::2] = 0
        delay_s = travel_s + np.outer(scattered_slowness, self._scenario.distance_m)
        power = np.sinc(frequency_hz * scattered_slowness * self._scenario.gauge_length_m) ** 2
        return WaveTrain(frequency_hz, frequency_hz[:, None] * delay_s, power, 1.0, rng)
