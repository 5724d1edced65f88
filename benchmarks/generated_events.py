"""Events for a generated cable: functions of time and distance, in multiples of the noise, with their true boxes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cablescale.simulation.events.signals import ARRIVAL_SPEED_MPS, Source
from cablescale.simulation.scenario import Event

KINDS = ("vibration", "sustained", "moving", "passing", "cable-wide")

_LOAD_REACH_M = 60.0  # over which the strain beside a load falls by e
_LOAD_RAMP_S = 0.2
_SOUND_MPS = 1500.0
_AUDIBLE_RANGES = 5  # a passing source fades to nothing at so many times its least range
_OVERSAMPLING = 16  # of a passing source's waveform, which is interpolated


class Box(NamedTuple):
    """An event's signal is zero outside it."""

    start_s: float
    end_s: float
    start_m: float
    end_m: float


@dataclass(frozen=True)
class Shaking:
    """The simulator's `vibration`, `moving` and `cable-wide`."""

    event: Event
    box: Box
    rate_hz: float
    seed: int

    @property
    def kind(self) -> str:
        return self.event.kind

    def add_to(self, block: np.ndarray, time_s: np.ndarray, distance_m: np.ndarray) -> None:
        Source(self.event, self.rate_hz, 1.0, np.random.default_rng(self.seed)).shake(block, time_s, distance_m)


@dataclass(frozen=True)
class Load:
    """A step of strain, of opposite sign on the two sides of the point."""

    box: Box
    amplitude: float
    kind = "sustained"

    def add_to(self, block: np.ndarray, time_s: np.ndarray, distance_m: np.ndarray) -> None:
        offset_m = distance_m - (self.box.start_m + self.box.end_m) / 2
        shape = -np.sign(offset_m) * np.exp(-np.abs(offset_m) / _LOAD_REACH_M)
        shape[(distance_m < self.box.start_m) | (distance_m > self.box.end_m)] = 0
        switch = (np.minimum(time_s - self.box.start_s, self.box.end_s - time_s) / _LOAD_RAMP_S).clip(0, 1)
        block += self.amplitude * np.outer(switch, shape)


@dataclass(frozen=True)
class Passage:
    """A source of 10 to 40 Hz that crosses over the middle of its box, and is heard through the water."""

    box: Box
    amplitude: float
    range_m: float
    speed_mps: float
    rate_hz: float
    seed: int
    kind = "passing"

    @cached_property
    def _waveform(self) -> tuple[np.ndarray, np.ndarray]:
        """Times, and values of unit mean square."""
        random = np.random.default_rng(self.seed)
        step_s = 1 / (_OVERSAMPLING * self.rate_hz)
        time_s = np.arange(self.box.start_s - 1, self.box.end_s, step_s)
        frequency_hz = np.fft.rfftfreq(len(time_s), step_s)
        in_band = (frequency_hz > 10) & (frequency_hz < 40)
        values = np.fft.irfft(in_band * np.exp(2j * np.pi * random.random(len(in_band))), len(time_s))
        return time_s, values / values.std()

    def add_to(self, block: np.ndarray, time_s: np.ndarray, distance_m: np.ndarray) -> None:
        near = (distance_m > self.box.start_m) & (distance_m < self.box.end_m)
        along_m = distance_m[near] - (self.box.start_m + self.box.end_m) / 2
        across_m = self.speed_mps * (time_s[:, None] - (self.box.start_s + self.box.end_s) / 2)
        path_m = np.sqrt(self.range_m**2 + along_m**2 + across_m**2)
        loudness = self.amplitude * (self.range_m / path_m - 1 / _AUDIBLE_RANGES).clip(0)
        block[:, near] += loudness * np.interp(time_s[:, None] - path_m / _SOUND_MPS, *self._waveform)


GeneratedEvent = Shaking | Load | Passage


def draw_events(count: int, duration_s: float, length_m: float, rate_hz: float, seed: int) -> list[GeneratedEvent]:
    """The kinds take turns. Each event has an equal share of the time to itself, and lies anywhere on the cable."""
    random = np.random.default_rng(seed)
    share_s = duration_s / max(count, 1)
    events = []
    for number in range(count):
        start_s = share_s * (number + random.uniform(0.2, 0.5))
        position_m = length_m * random.uniform(0.05, 0.95)
        events.append(draw_event(KINDS[number % len(KINDS)], start_s, position_m, length_m, rate_hz, random))
    return events


def draw_event(
    kind: str, start_s: float, position_m: float, length_m: float, rate_hz: float, random: np.random.Generator
) -> GeneratedEvent:
    seed = int(random.integers(2**32))
    if kind == "sustained":
        position_m = 10 * round(position_m / 10) + 5  # between two channels
        reach_m = 5 * _LOAD_REACH_M
        box = Box(start_s, start_s + random.uniform(20, 120), position_m - reach_m, position_m + reach_m)
        return Load(box, random.uniform(2, 6))
    if kind == "passing":
        range_m = random.uniform(50, 150)
        speed_mps = random.uniform(5, 10)
        reach_m = _AUDIBLE_RANGES * range_m
        box = Box(start_s, start_s + 2 * reach_m / speed_mps, position_m - reach_m, position_m + reach_m)
        return Passage(box, random.uniform(3, 8), range_m, speed_mps, rate_hz, seed)
    keys = {"kind": kind, "start_s": start_s, "position_m": position_m, "amplitude": random.uniform(2, 6)}
    if kind == "cable-wide":
        event = Event(**keys, duration_s=random.uniform(10, 30), band_hz=(2, 12))
        crossing_s = max(position_m, length_m - position_m) / ARRIVAL_SPEED_MPS
        return Shaking(event, Box(start_s, start_s + crossing_s + event.duration_s, 0, length_m), rate_hz, seed)
    if kind == "moving":
        towards_the_middle = np.sign(length_m / 2 - position_m)
        event = Event(**keys, duration_s=random.uniform(40, 120), speed_mps=towards_the_middle * random.uniform(3, 20))
    else:
        event = Event(**keys, duration_s=random.uniform(2, 30))
    low_m, high_m = sorted([position_m, position_m + (event.speed_mps or 0) * event.duration_s])
    reach_m = 3 * event.width_m
    return Shaking(event, Box(start_s, start_s + event.duration_s, low_m - reach_m, high_m + reach_m), rate_hz, seed)
