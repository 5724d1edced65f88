"""The signals of events, swell and tones, as functions of time: a block needs nothing from the one before."""

from typing import NamedTuple

import numpy as np

from cablescale.simulation.noise.waves import PointForce
from cablescale.simulation.noise.wavetrain import radians, stratified
from cablescale.simulation.scenario import Event, Swell

RAMP_S = 0.1
ARRIVAL_SPEED_MPS = 5000.0
CODA_SPEED_MPS = 400.0  # the slowest scattered wave
CODA_DECAYS = 4.0  # e-foldings over the event's duration
DEFAULT_BAND = (0.03, 0.2)  # of the sampling rate


class PlaneWaves(NamedTuple):
    """A sum of cos(2 pi (f t - k x) + phase) with unit mean square."""

    frequency_hz: np.ndarray
    cycles_per_m: np.ndarray
    phase: np.ndarray

    def in_time(self, time_s: np.ndarray) -> np.ndarray:
        return self.on_cable(time_s, np.zeros(1))[:, 0]

    def on_cable(self, time_s: np.ndarray, distance_m: np.ndarray) -> np.ndarray:
        when = radians(np.outer(time_s, self.frequency_hz)) + self.phase.astype(np.float32)
        where = radians(np.outer(self.cycles_per_m, distance_m))
        return (np.cos(when) @ np.cos(where) + np.sin(when) @ np.sin(where)) * (2 / len(self.phase)) ** 0.5


def swell_waves(swell: Swell, rng: np.random.Generator) -> PlaneWaves:
    """A narrow band of deep-water waves, whose wavenumber goes as the square of their frequency."""
    relative = stratified(0.8, 1.2, 24, rng)
    return PlaneWaves(relative / swell.period_s, relative**2 / swell.wavelength_m, rng.uniform(0, 2 * np.pi, 24))


class Source:
    """One event, with its random waveform drawn. Amplitudes are in multiples of `unit`."""

    def __init__(self, event: Event, rate_hz: float, unit: float, rng: np.random.Generator) -> None:
        self.event = event
        self._peak = event.amplitude * unit
        low, high = event.band_hz or (DEFAULT_BAND[0] * rate_hz, DEFAULT_BAND[1] * rate_hz)
        count = int(np.clip(np.ceil(2 * (high - low) * event.duration_s), 1, 256))
        frequency = stratified(low, high, count, rng)
        slowness = rng.uniform(-1, 1, count) / CODA_SPEED_MPS
        slowness[::2] = 1 / arrival_speed(event)  # half of the power keeps the direction of the arrival
        self._waves = PlaneWaves(frequency, frequency * slowness, rng.uniform(0, 2 * np.pi, count))

    def force(self, time_s: np.ndarray) -> PointForce | None:
        age = time_s - self.event.start_s
        if not self.event.force_n or age[-1] < 0 or age[0] > self.event.duration_s:
            return None
        newtons = self.event.force_n * self._switch(age)
        if self.event.kind == "vibration":
            newtons = newtons * self._waves.in_time(age)
        return PointForce(self._position_m(age), newtons)

    def shake(self, block: np.ndarray, time_s: np.ndarray, distance_m: np.ndarray) -> None:
        """Add the part of the signal that does not travel along the cable as a wave."""
        if not self._peak:
            return
        age = time_s - self.event.start_s
        if self.event.kind == "cable-wide":
            self._arrive(block, age, distance_m)
        elif len(rows := np.flatnonzero((age >= 0) & (age <= self.event.duration_s))):
            age = age[rows]
            width = self.event.width_m
            position = self._position_m(age)
            first, stop = np.searchsorted(distance_m, [position.min() - 3 * width, position.max() + 3 * width])
            footprint = 0.5 ** ((2 * (distance_m[first:stop] - position[:, None]) / width) ** 2)
            block[rows, first:stop] += footprint * (self._peak * self._switch(age) * self._waves.in_time(age))[:, None]

    def _arrive(self, block: np.ndarray, age: np.ndarray, distance_m: np.ndarray) -> None:
        offset_m = np.abs(distance_m - self.event.position_m)
        delay = offset_m / arrival_speed(self.event)
        rows = np.flatnonzero((age >= delay.min()) & (age <= delay.max() + self.event.duration_s))
        if len(rows):
            local_age = (age[rows, None] - delay).astype(np.float32)
            coda = np.exp(-CODA_DECAYS / self.event.duration_s * local_age.clip(0))
            block[rows] += self._peak * self._switch(local_age) * coda * self._waves.on_cable(age[rows], offset_m)

    def _position_m(self, age: np.ndarray) -> np.ndarray:
        return self.event.position_m + (self.event.speed_mps or 0.0) * age

    def _switch(self, age: np.ndarray) -> np.ndarray:
        ramp_s = min(RAMP_S, self.event.duration_s / 4)
        rising = age / (self.event.rise_s or ramp_s)
        falling = (self.event.duration_s - age) / (self.event.fall_s or ramp_s)
        return np.minimum(rising, falling).clip(0, 1)


def arrival_speed(event: Event) -> float:
    return abs(event.speed_mps or ARRIVAL_SPEED_MPS)
