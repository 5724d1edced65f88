"""A source off the fibre in closed form, with what the simulator lacks: echoes, dispersion, bends and a stray cable.

It shares no code with the simulator or the fit. Each window is made in the frequency domain, with the source where it
is in the middle of the window.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cablescale.sources.wavefronts.aperture import Aperture
from cablescale.sources.wavefronts.course import Passage
from cablescale.sources.wavefronts.passage import describe
from cablescale.sources.wavefronts.targets import DetectedEvent

GAUGE_POINTS = 5


@dataclass(frozen=True)
class Wavefield:
    """At time 0 the source is `offset_m` to the left of the middle of the cable, and `height_m` above it."""

    seed: int = 0
    snr_db: float = 10.0  # on the loudest channel, at the closest approach
    offset_m: float = 0.0
    height_m: float = 80.0
    speed_mps: float = 6.0
    course_deg: float = 60.0
    wave_speed_mps: float = 1500.0  # at the geometric middle of the band
    band_hz: tuple[float, float] = (12.0, 45.0)
    attenuation_db_per_km: float = 5.0
    length_m: float = 3000.0
    duration_s: float = 240.0
    spacing_m: float = 10.0
    gauge_m: float = 10.0
    rate_hz: float = 100.0
    echoes: tuple[float, ...] = ()  # amplitudes of the paths that bounce off the bottom and the surface 1, 2... times
    dispersion: float = 0.0  # the phase speed goes as frequency to minus this power
    stray_m: float = 0.0  # the most by which the cable leaves its route, over 300 to 1,200 m
    bend_deg: float = 0.0  # of the route, evenly over its length

    @cached_property
    def distance_m(self) -> np.ndarray:
        return np.arange(0, self.length_m + 1, self.spacing_m)

    def route(self, distance_m: np.ndarray) -> np.ndarray:
        """(n, 3), with the middle of the cable at the origin."""
        along_m = distance_m - self.length_m / 2
        turn = np.radians(self.bend_deg) * along_m / self.length_m
        left_m = along_m * np.sin(turn / 2) * np.sinc(turn / 2 / np.pi)
        return np.column_stack([along_m * np.sinc(turn / np.pi), left_m, np.zeros(len(along_m))])

    def cable(self, distance_m: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng(self.seed)
        lengths_m = np.exp(rng.uniform(np.log(300), np.log(1200), 4))
        phases = rng.uniform(0, 2 * np.pi, 4)

        def meander(at_m: np.ndarray) -> np.ndarray:
            return np.sin(2 * np.pi * at_m[:, None] / lengths_m + phases).sum(axis=1)

        points = self.route(distance_m)
        points[:, 1] += self.stray_m * meander(distance_m) / np.abs(meander(self.distance_m)).max()
        return points

    def source(self, time_s: float) -> np.ndarray:
        course = np.radians(self.course_deg)
        travelled_m = self.speed_mps * time_s
        return np.array([travelled_m * np.cos(course), self.offset_m + travelled_m * np.sin(course), self.height_m])

    @cached_property
    def closest(self) -> tuple[float, float, float]:
        """Time, distance along the fibre, and range."""
        times_s = np.linspace(-self.duration_s / 2, self.duration_s / 2, 241)
        fine_m = np.arange(0, self.length_m + 1, 2.0)
        sources = np.array([self.source(time_s) for time_s in times_s])
        ranges_m = np.linalg.norm(sources[:, None] - self.cable(fine_m), axis=-1)
        moment, place = np.unravel_index(ranges_m.argmin(), ranges_m.shape)
        return times_s[moment], fine_m[place], ranges_m[moment, place]

    def response(self, time_s: float, frequency_hz: np.ndarray) -> np.ndarray:
        """(channel, frequency): axial strain averaged over each gauge, for a source of 1."""
        middle_hz = np.sqrt(self.band_hz[0] * self.band_hz[1])
        wavenumber = 2 * np.pi * frequency_hz / self.wave_speed_mps * (frequency_hz / middle_hz) ** self.dispersion
        total = np.zeros((len(self.distance_m), len(frequency_hz)), np.complex64)
        for within_m in self.gauge_m * ((np.arange(GAUGE_POINTS) + 0.5) / GAUGE_POINTS - 0.5):
            points = self.cable(self.distance_m + within_m)
            tangent = self.cable(self.distance_m + within_m + 1) - points
            for bounces, strength in enumerate((1.0, *self.echoes)):
                ray = points - self.source(time_s) * [1, 1, 1 + 2 * bounces]
                range_m = np.linalg.norm(ray, axis=1)
                cosine = (ray * tangent).sum(axis=1) / range_m
                level = strength * (0.1 + 0.9 * cosine**2) / np.hypot(range_m, 30)
                level *= 10 ** (-self.attenuation_db_per_km * range_m / 20_000)
                phase = np.outer(range_m, wavenumber).astype(np.float32)
                total += level[:, None].astype(np.float32) * (np.cos(phase) - 1j * np.sin(phase))
        return total

    @cached_property
    def _peak_power(self) -> np.ndarray:
        return (np.abs(self.response(self.closest[0], np.linspace(*self.band_hz, 32))) ** 2).mean(axis=1)

    def window(self, start_s: float, duration_s: float) -> np.ndarray:
        """(time, channel), in white noise."""
        rng = np.random.default_rng([self.seed, round(1000 * start_s) % 2**32])
        count = round(duration_s * self.rate_hz)
        frequency_hz = np.fft.rfftfreq(count, 1 / self.rate_hz)
        in_band = (frequency_hz >= self.band_hz[0]) & (frequency_hz <= self.band_hz[1])
        emitted = rng.standard_normal((in_band.sum(), 2)) @ [1, 1j] * np.sqrt(count / 2)
        spectra = np.zeros((len(self.distance_m), len(frequency_hz)), np.complex64)
        spectra[:, in_band] = self.response(start_s + duration_s / 2, frequency_hz[in_band]) * emitted
        spectra *= abs(start_s + duration_s / 2) <= self.duration_s / 2
        signal = np.fft.irfft(spectra, count).T * np.sqrt(10 ** (self.snr_db / 10) / self._peak_power.max())
        return (signal + rng.standard_normal(signal.shape)).astype(np.float32)

    def fitted(self, with_route: bool = True) -> Passage | None:
        """The event is where the source stands over the noise at its closest."""
        over_m = self.distance_m[self._peak_power * 10 ** (max(self.snr_db, 3) / 10) >= self._peak_power.max()]
        span_s = (-self.duration_s / 2, self.duration_s / 2)
        detected = DetectedEvent(span_s, self.closest[0], (over_m[0], over_m[-1]), self.band_hz, self.rate_hz)
        aperture = Aperture.straight(self.distance_m, self.gauge_m)
        if with_route and self.bend_deg:
            points = self.route(self.distance_m)
            aperture = Aperture(self.distance_m, points - points[0], self.gauge_m)
        return describe(detected, aperture, self.window)
