"""Random sums of sinusoids, which can be evaluated at any time without knowing the past."""

import numpy as np


def radians(cycles: np.ndarray) -> np.ndarray:
    """Whole cycles are dropped in float64, so that float32 keeps the phase however late the time."""
    return (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)


def stratified(low: float, high: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count,) ascending: one random value in each equal part of the range."""
    return low + (high - low) * (np.arange(count) + rng.random(count)) / count


class WaveTrain:
    """e(t, x) = gain(x) sum_j a_j cos(2 pi (f_j t - cycles_j(x)) + phase_j), with sum_j a_j^2 / 2 = 1.

    Parameters
    ----------
    frequency_hz : (n_waves,) f.
    cycles : (n_waves, n_channels) how far each wave lags at each channel; k x / (2 pi) for a plane wave.
    power : (n_waves,) in proportion to a^2.
    gain : (n_channels,) or a number: the rms of the result.
    """

    def __init__(
        self,
        frequency_hz: np.ndarray,
        cycles: np.ndarray,
        power: np.ndarray,
        gain: np.ndarray | float,
        rng: np.random.Generator,
    ) -> None:
        self._frequency_hz = frequency_hz
        lag = radians(cycles + rng.random((len(power), 1)))
        amplitude = np.sqrt(2 * power / power.sum())[:, None] * gain
        self._basis = np.vstack([amplitude * np.cos(lag), amplitude * np.sin(lag)]).astype(np.float32)

    def at(self, time_s: np.ndarray) -> np.ndarray:
        """(n_samples,) -> (n_samples, n_channels)."""
        phase = radians(np.outer(time_s, self._frequency_hz))
        return np.hstack([np.cos(phase), np.sin(phase)]) @ self._basis


class Wander:
    """A smooth random function of time or distance, of mean 0 and variance 1, with no period under `shortest`."""

    COMPONENTS = 16

    def __init__(self, shortest: float, rng: np.random.Generator) -> None:
        self._frequency = stratified(0, 1 / shortest, self.COMPONENTS, rng)
        self._phase = rng.uniform(0, 2 * np.pi, self.COMPONENTS)

    def at(self, coordinate: np.ndarray) -> np.ndarray:
        waves = np.cos(2 * np.pi * np.outer(coordinate, self._frequency) + self._phase)
        return waves.sum(axis=1) * np.sqrt(2 / self.COMPONENTS)
