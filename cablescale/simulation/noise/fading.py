"""Fading: gauges whose noise rises and recovers, and the unwrap errors that come with it."""

from typing import NamedTuple

import numpy as np

from cablescale.simulation.scenario import Scenario
from cablescale.simulation.streams import Stream


class Fade(NamedTuple):
    channels: slice
    start_s: float
    duration_s: float
    depth_db: float


class UnwrapStep(NamedTuple):
    channels: slice
    sample: int
    amplitude: float  # signed, in multiples of `noise.level`


class Fades:
    """Every fade of a scenario. Some are already under way when the record starts."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.fades: list[Fade] = []
        self.steps: list[UnwrapStep] = []
        fading = scenario.fading
        if fading is None:
            return
        rng = Stream.FADING.rng(scenario.seed)
        channel_count = len(scenario.distance_m)
        gauge_channels = max(1, round(scenario.gauge_length_m / scenario.spacing_m))
        earliest_s = -fading.duration_s[1]
        km_hours = scenario.length_m / 1000 * (scenario.duration_s - earliest_s) / 3600
        for _ in range(rng.poisson(fading.per_km_hour * km_hours)):
            first = int(rng.integers(channel_count))
            width = int(rng.choice([1, gauge_channels]))
            fade = Fade(
                channels=slice(first, min(first + width, channel_count)),
                start_s=rng.uniform(earliest_s, scenario.duration_s),
                duration_s=rng.uniform(*fading.duration_s),
                depth_db=rng.uniform(*fading.depth_db),
            )
            self.fades.append(fade)
        for fade in self.fades:
            # The phase is lost where the fade is deepest.
            for fraction in rng.beta(8, 8, rng.poisson(fading.unwrap_steps)):
                sample = round((fade.start_s + fraction * fade.duration_s) * scenario.rate_hz)
                amplitude = fading.step_amplitude * rng.choice([-1, 1])
                if 0 <= sample < scenario.samples:
                    self.steps.append(UnwrapStep(fade.channels, sample, amplitude))

    def amplify(self, noise: np.ndarray, time_s: np.ndarray) -> None:
        """Raise (n_samples, n_channels) noise by depth_db sin^2(pi age / duration); of two fades, by the deeper."""
        gain_db: dict[int, np.ndarray] = {}
        for fade in self.fades:
            if fade.start_s > time_s[-1] or fade.start_s + fade.duration_s < time_s[0]:
                continue
            fraction = ((time_s - fade.start_s) / fade.duration_s).clip(0, 1)
            rise_db = fade.depth_db * np.sin(np.pi * fraction) ** 2
            for channel in range(fade.channels.start, fade.channels.stop):
                gain_db[channel] = np.maximum(rise_db, gain_db.get(channel, 0.0))
        for channel, rise_db in gain_db.items():
            noise[:, channel] *= (10 ** (rise_db / 20)).astype(np.float32)

    def add_steps(self, block: np.ndarray, first_sample: int) -> None:
        """A step stays in strain, and is one sample of strain rate."""
        for step in self.steps:
            row = step.sample - first_sample
            size = step.amplitude * self._scenario.noise.level
            if self._scenario.quantity == "strain":
                block[max(row, 0) :, step.channels] += size
            elif 0 <= row < len(block):
                block[row, step.channels] += size
