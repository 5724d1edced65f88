"""What the interrogator adds: its noise and its faults."""

import numpy as np
from scipy import ndimage

from cablescale.simulation.scenario import Fault, Scenario

UNSHARED_POWER = 0.05  # overlapping gauges share the rest of their noise


class InstrumentNoise:
    """Noise of rms `scenario.noise.level`, coloured in time and shared between overlapping gauges.

    It is drawn `batch_samples` at a time, however much is asked for, because the order of the draws fixes the samples.
    """

    def __init__(self, scenario: Scenario, seed: np.random.SeedSequence, batch_samples: int) -> None:
        self._noise = scenario.noise
        self._rng = np.random.default_rng(seed)
        self._channels = len(scenario.distance_m)
        spread = np.exp(self._noise.spread * self._rng.standard_normal(self._channels))
        rise = 10 ** (self._noise.rise_db / 20 * scenario.distance_m / scenario.length_m)
        self._level = (self._noise.level * spread * rise).astype(np.float32)
        gauge = scenario.gauge_length_m / scenario.spacing_m
        weights = np.minimum(1, gauge - np.arange(np.ceil(gauge - 1e-6)))
        self._gauge = weights / np.linalg.norm(weights)
        self._previous = self._shared(1)[0]
        self._batch_samples = batch_samples
        self._samples_left = scenario.samples
        self._unused = np.zeros((0, self._channels), np.float32)

    def draw(self, samples: int) -> np.ndarray:
        """The next (samples, n_channels)."""
        parts = [self._unused] if len(self._unused) else []
        while sum(map(len, parts)) < samples:
            count = min(self._batch_samples, self._samples_left)
            if not count:
                raise ValueError("The noise was asked for more samples than the scenario has.")
            parts.append(self._batch(count))
            self._samples_left -= count
        drawn = parts[0] if len(parts) == 1 else np.concatenate(parts)
        self._unused = drawn[samples:]
        return drawn[:samples]

    def _batch(self, samples: int) -> np.ndarray:
        block = self._shared(samples)
        if correlation := self._noise.correlation:
            block *= (1 - correlation**2) ** 0.5
            for row in block:
                row += correlation * self._previous
                self._previous = row
            self._previous = self._previous.copy()
        block *= self._level
        return block

    def _shared(self, samples: int) -> np.ndarray:
        reach = len(self._gauge) - 1
        white = self._white((samples, self._channels + 2 * reach))
        if not reach:
            return white
        shared = ndimage.correlate1d(white, self._gauge * (1 - UNSHARED_POWER) ** 0.5, axis=1)[:, reach:-reach]
        return shared + UNSHARED_POWER**0.5 * self._white(shared.shape)

    def _white(self, shape: tuple[int, ...]) -> np.ndarray:
        if dof := self._noise.tail_dof:
            return (self._rng.standard_t(dof, shape) * np.sqrt(1 - 2 / dof)).astype(np.float32)
        return self._rng.standard_normal(shape, dtype=np.float32)


def channels_at(distance_m: np.ndarray, position_m: float | None, width_m: float) -> slice:
    """The channels nearest to a stretch, so at least one; all of them when there is no position."""
    if position_m is None:
        return slice(0, len(distance_m))
    first, last = (int(np.abs(distance_m - position_m - side * width_m / 2).argmin()) for side in (-1, 1))
    return slice(first, last + 1)


def fault_samples(fault: Fault, scenario: Scenario) -> tuple[int, int]:
    """A step in strain is a single sample of strain rate."""
    first = round(fault.start_s * scenario.rate_hz)
    if fault.kind == "spike" or (fault.kind == "step" and scenario.quantity == "strain_rate"):
        return first, first + 1
    return first, first + round((fault.duration_s or scenario.duration_s) * scenario.rate_hz)


def apply_faults(block: np.ndarray, block_first: int, scenario: Scenario) -> None:
    for fault in sorted(scenario.fault, key=lambda fault: fault.kind in ("dead", "missing")):
        first, stop = (max(0, sample - block_first) for sample in fault_samples(fault, scenario))
        part = block[first:stop, channels_at(scenario.distance_m, fault.position_m, fault.width_m)]
        if fault.kind in ("dead", "missing"):
            part[:] = 0 if fault.kind == "dead" else np.nan
        elif fault.kind == "loud":
            part *= fault.amplitude
        else:
            part += fault.amplitude * scenario.noise.level
