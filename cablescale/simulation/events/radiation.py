"""How a ship, a drag or a whale off the fibre reaches each channel."""

from typing import Any

import numpy as np

from cablescale.errors import CablescaleError
from cablescale.simulation.events.levels import Footprint, NoiseSpectrum, footprint_threshold
from cablescale.simulation.events.waveforms import Waveform
from cablescale.simulation.scenario import Scenario
from cablescale.simulation.seabed import PointSource

KNOT_S = 1.0  # delays and amplitudes are exact this often, and linear between
BROADSIDE = 0.1  # the amplitude left at right angles to the cable, by scattering
NEAR_FIELD_M = 50.0  # spreading starts at about this range, since no source is a point
INAUDIBLE_DB = -40.0  # channels this far under the noise, or under a weaker peak, are skipped
SURVEY_VALUES = 1 << 18


class Radiator:
    """e(t, x) = A D R'^-n 10^(-alpha R / 20) s(t - R / c), averaged over each gauge.

    R = sqrt(r^2 + (x - x0)^2) is the range in metres from where the source was when the wave left it, and
    R' = sqrt(R^2 + `NEAR_FIELD_M`^2). D = b + (1 - b) cos^2, with cos = (x - x0) / R and b = `BROADSIDE`.
    A is such that the expected power peaks at `snr_db` over the noise in the band. That counts the gauge's loss for
    a plane wave, so the one channel under a source that is nearer than a gauge length can be a few dB louder.
    """

    def __init__(self, source: PointSource, waveform: Waveform, scenario: Scenario, noise: NoiseSpectrum) -> None:
        self._source = source
        self._waveform = waveform
        self._scenario = scenario
        self._knot_samples = max(1, round(KNOT_S * scenario.rate_hz))

        # Strain is computed at the channels and a few points beyond each end, and then averaged.
        self._gauge = gauge_taps(scenario.gauge_length_m / scenario.spacing_m)
        reach = len(self._gauge) // 2
        self._points_m = np.arange(-reach, len(scenario.distance_m) + reach) * scenario.spacing_m

        noise_power = noise.power_in(waveform.band_hz)
        self._survey_s = np.linspace(0, scenario.duration_s, int(np.ceil(scenario.duration_s / KNOT_S)) + 1)
        by_time, by_channel = self._survey(noise_power)
        if not by_time.max() > 0:
            raise CablescaleError(
                f"The {source.name} at {source.position_m:g} m never reaches the cable during the record. "
                "Bring it nearer, lower its attenuation_db_per_km, or change its start_s."
            )
        power_scale = 10 ** (source.snr_db / 10) / by_time.max()
        self._scale = np.sqrt(power_scale)
        self._snr_by_time = by_time * power_scale
        self._snr_by_channel = by_channel * power_scale
        self._faintest = np.sqrt(noise_power.min() * 10 ** ((INAUDIBLE_DB + min(source.snr_db, 0)) / 10))

    def add_to(self, block: np.ndarray, first_sample: int) -> None:
        """Add the signal to (n_samples, n_channels), whose first row is `first_sample` of the record."""
        step = self._knot_samples
        knots = np.arange(first_sample // step, (first_sample + len(block) - 1) // step + 2) * step
        emitted_s, amplitude, _ = self._paths(knots / self._scenario.rate_hz, self._points_m)
        amplitude *= self._scale
        audible = np.maximum(amplitude[:-1], amplitude[1:]) > self._faintest
        if not audible.any():
            return
        emitted = emitted_s * self._waveform.rate_hz
        heard = np.flatnonzero(audible.any(axis=0))
        needed = emitted[:, heard[0] : heard[-1] + 1]
        table_first = int(np.floor(needed.min())) - 2
        table = self._waveform.samples(table_first, int(np.ceil(needed.max())) + 3)

        for knot in np.flatnonzero(audible.any(axis=1)):
            heard = np.flatnonzero(audible[knot])
            points = slice(heard[0], heard[-1] + 1)
            samples = np.arange(max(knots[knot], first_sample), min(knots[knot + 1], first_sample + len(block)))
            fraction = ((samples - knots[knot]) / step).astype(np.float32)

            # Counted from a nearby sample, so that float32 is precise enough and no block edge matters.
            origin = int(np.floor(emitted[knot, points].min()))
            nearest = _between(emitted[knot : knot + 2, points] - origin + 0.5, fraction).astype(np.intp)
            strain = np.zeros((len(samples), len(self._points_m)), np.float32)
            strain[:, points] = table[origin - table_first :].take(nearest)
            strain[:, points] *= _between(amplitude[knot : knot + 2, points], fraction)

            rows = block[samples[0] - first_sample : samples[-1] + 1 - first_sample]
            for shift, weight in enumerate(self._gauge):
                rows += weight * strain[:, shift : shift + rows.shape[1]]

    def truth_row(self) -> dict[str, Any]:
        source = self._source
        footprint = self._footprint()
        time_s, place_m, range_m = self._closest_approach(footprint)
        moves = source.speed_mps > 0 and source.name != "whale"
        along_mps = round(source.speed_mps * np.cos(np.radians(source.course_deg)), 9)
        return {
            "kind": "passing",
            "source": source.name,
            "start_time": footprint.start_s,
            "end_time": footprint.end_s,
            "peak_time": time_s,
            "start_m": footprint.start_m,
            "end_m": footprint.end_m,
            "peak_m": place_m,
            "speed_mps": along_mps if moves else None,
            "snr_db": source.snr_db,
            "low_hz": self._waveform.band_hz[0],
            "high_hz": self._waveform.band_hz[1],
            "range_m": range_m,
            "wave_speed_mps": source.wave_speed_mps,
            "ground_speed_mps": source.speed_mps,
        }

    def _position(self, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x0 along the cable's line, and the slant range r from that line, in metres."""
        source = self._source
        travelled_m = source.speed_mps * (time_s - source.time_s)
        course = np.radians(source.course_deg)
        along_m = source.position_m + travelled_m * np.cos(course)
        return along_m, np.hypot(source.offset_m + travelled_m * np.sin(course), source.height_m)

    def _paths(self, time_s: np.ndarray, distance_m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(n_times, n_points) each: when the wave was emitted, its amplitude for A = 1, and cos."""
        source = self._source
        emitted_s = time_s[:, None]
        for _ in range(2):  # the second round puts the source where it was, not where it is
            along_m, across_m = self._position(emitted_s)
            range_m = np.sqrt((distance_m - along_m) ** 2 + across_m**2)
            emitted_s = time_s[:, None] - range_m / source.wave_speed_mps
        cosine = (distance_m - along_m) / range_m
        loss_db = source.attenuation_db_per_km * range_m / 1000
        loss_db += 10 * source.spreading * np.log10(range_m**2 + NEAR_FIELD_M**2)
        amplitude = (BROADSIDE + (1 - BROADSIDE) * cosine**2) * np.exp(-np.log(10) / 20 * loss_db)
        sounding = (emitted_s >= source.sounds_from_s - KNOT_S) & (emitted_s <= source.sounds_until_s)
        return emitted_s, np.where(sounding, amplitude, 0.0), cosine

    def _survey(self, noise_power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Signal over noise power for A = 1: its largest value at each survey time, and on each channel."""
        scenario = self._scenario
        distance_m = scenario.distance_m
        cosines = np.linspace(0, 1, 101)
        response = self._gauge_response(cosines)
        by_time = []
        by_channel = np.zeros(len(distance_m))
        step = max(1, SURVEY_VALUES // len(distance_m))
        for first in range(0, len(self._survey_s), step):
            time_s = self._survey_s[first : first + step]
            _, amplitude, cosine = self._paths(time_s, distance_m)
            snr = amplitude**2 * np.interp(np.abs(cosine), cosines, response) / noise_power
            snr /= scenario.loudness(time_s)[:, None] ** 2
            by_time.append(snr.max(axis=1))
            by_channel = np.maximum(by_channel, snr.max(axis=0))
        return np.concatenate(by_time), by_channel

    def _gauge_response(self, cosines: np.ndarray) -> np.ndarray:
        """The share of the power that the gauge passes: sum_f S(f) |sum_j w_j exp(2 pi i f j dx cos / c)|^2."""
        frequency_hz, share = self._waveform.spectrum()
        lag_s = np.outer(cosines, np.arange(len(self._gauge))) * self._scenario.spacing_m / self._source.wave_speed_mps
        transfer = np.exp(2j * np.pi * frequency_hz[:, None, None] * lag_s) @ self._gauge
        return share @ np.abs(transfer) ** 2

    def _footprint(self) -> Footprint:
        threshold = footprint_threshold(self._source.snr_db)
        times_s = self._survey_s[self._snr_by_time >= threshold]
        places_m = self._scenario.distance_m[self._snr_by_channel >= threshold]
        return Footprint(times_s[0], times_s[-1], places_m[0], places_m[-1])

    def _closest_approach(self, footprint: Footprint) -> tuple[float, float, float]:
        """Time, place on the cable and slant range. Of equally close times, the nearest to the source's `time_s`."""
        source = self._source
        first_s = max(0.0, source.sounds_from_s)
        last_s = min(self._scenario.duration_s, source.sounds_until_s)
        stated_s = source.time_s if source.speed_mps else (footprint.start_s + footprint.end_s) / 2
        time_s = np.r_[stated_s, self._survey_s].clip(first_s, last_s)
        time_s = time_s[np.argsort(np.abs(time_s - stated_s), kind="stable")]
        along_m, across_m = self._position(time_s)
        place_m = along_m.clip(0, self._scenario.distance_m[-1])
        range_m = np.hypot(along_m - place_m, across_m)
        best = np.argmin(range_m.round(6))
        return time_s[best], place_m[best], range_m[best]


def gauge_taps(gauge_channels: float) -> np.ndarray:
    """(odd,) float32 with sum 1: the share of a gauge that lies nearest to each channel around its centre."""
    reach = max(0, int(np.ceil(gauge_channels / 2 - 0.5 - 1e-6)))
    overlap = (gauge_channels / 2 + 0.5 - np.abs(np.arange(-reach, reach + 1))).clip(0, 1)
    return (overlap / overlap.sum()).astype(np.float32)


def _between(ends: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """(2, n_points), (n_samples,) -> (n_samples, n_points) float32, by linear interpolation."""
    values = fraction[:, None] * (ends[1] - ends[0]).astype(np.float32)
    values += ends[0].astype(np.float32)
    return values
