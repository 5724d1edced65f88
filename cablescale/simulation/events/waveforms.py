"""What ships, drags and whales emit. Any stretch can be made without the ones before it."""

from functools import lru_cache

import numpy as np
from scipy import fft

from cablescale.simulation.noise.wavetrain import radians, stratified
from cablescale.simulation.seabed import Drag, Ship, Whale

SAMPLES_PER_CYCLE = 256  # at the top of the band: taking the nearest sample then errs by under -43 dB
FRAME_SAMPLES = 1 << 15
CACHED_FRAMES = 32
BURST_DECAY_S = (0.08, 0.3)
BURST_SPREAD = 0.8  # standard deviation of the logarithm of a burst's energy
BURST_DECAYS = 20  # after which a burst is over
CALL_JITTER = 0.1  # of the interval


class Waveform:
    """A finely sampled signal of unit power, made frame by frame. Sample 0 is at time 0."""

    def __init__(self, band_hz: tuple[float, float], seed: np.random.SeedSequence) -> None:
        self.band_hz = band_hz
        self.rate_hz = SAMPLES_PER_CYCLE * band_hz[1]
        self._seed = seed
        self._cached_frame = lru_cache(CACHED_FRAMES)(self._frame)
        self._cached_noise = lru_cache(2)(self._tapered_noise)
        self._taper = np.sin(np.pi * (np.arange(2 * FRAME_SAMPLES) + 0.5) / (2 * FRAME_SAMPLES)).astype(np.float32)

    def samples(self, first: int, stop: int) -> np.ndarray:
        """(stop - first,) float32. `first` may be negative."""
        numbers = range(first // FRAME_SAMPLES, (stop - 1) // FRAME_SAMPLES + 1)
        joined = np.concatenate([self._cached_frame(number) for number in numbers])
        skipped = first - numbers[0] * FRAME_SAMPLES
        return joined[skipped : skipped + stop - first]

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies in Hz, and the share of the power at each."""
        return np.linspace(*self.band_hz, 64), np.full(64, 1 / 64)

    def _frame(self, number: int) -> np.ndarray:
        raise NotImplementedError

    def _time_s(self, number: int) -> np.ndarray:
        return (number * FRAME_SAMPLES + np.arange(FRAME_SAMPLES)) / self.rate_hz

    def _rng(self, purpose: str, number: int = 0) -> np.random.Generator:
        key = (*self._seed.spawn_key, *purpose.encode(), number % 2**32)
        return np.random.default_rng(np.random.SeedSequence(self._seed.entropy, spawn_key=key))

    def _noise(self, number: int) -> np.ndarray:
        """A frame of Gaussian noise, flat over the band. The tapers overlap by half, and sin^2 + cos^2 = 1."""
        return self._cached_noise(number - 1)[FRAME_SAMPLES:] + self._cached_noise(number)[:FRAME_SAMPLES]

    def _tapered_noise(self, number: int) -> np.ndarray:
        low, high = (round(edge_hz / self.rate_hz * 2 * FRAME_SAMPLES) for edge_hz in self.band_hz)
        count = high - low + 1
        real, imaginary = self._rng("noise", number).standard_normal((2, count))
        spectrum = np.zeros(FRAME_SAMPLES + 1, np.complex64)
        spectrum[low : high + 1] = (real + 1j * imaginary) / (2 * np.sqrt(count))
        return fft.irfft(spectrum, norm="forward") * self._taper


class ShipNoise(Waveform):
    """sqrt(1 - share) noise(t) + sqrt(2 share / n) sum_j cos(2 pi f_j t + phase_j)."""

    def __init__(self, ship: Ship, band_hz: tuple[float, float], seed: np.random.SeedSequence) -> None:
        super().__init__(band_hz, seed)
        rng = self._rng("tones")
        self._tone_hz = stratified(*band_hz, ship.tones, rng)
        self._tone_cycles = rng.random(ship.tones)
        self._tone_power = np.full(ship.tones, ship.tone_share / max(ship.tones, 1))
        self._noise_power = 1 - ship.tone_share if ship.tones else 1.0

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        frequency_hz, share = super().spectrum()
        return np.r_[frequency_hz, self._tone_hz], np.r_[share * self._noise_power, self._tone_power]

    def _frame(self, number: int) -> np.ndarray:
        frame = self._noise(number) * self._noise_power**0.5
        time_s = self._time_s(number)
        for frequency_hz, cycles, power in zip(self._tone_hz, self._tone_cycles, self._tone_power, strict=True):
            frame += np.float32(np.sqrt(2 * power)) * np.cos(radians(frequency_hz * time_s + cycles))
        return frame


class DragBursts(Waveform):
    """Noise whose power is sum_i E_i a^2 exp(-a) / (2 tau_i), a = (t - t_i) / tau_i, at Poisson times t_i.

    The energies E_i are log-normal, and such that the long-term mean power is 1.
    """

    def __init__(self, drag: Drag, band_hz: tuple[float, float], seed: np.random.SeedSequence) -> None:
        super().__init__(band_hz, seed)
        self._bursts_per_s = drag.bursts_per_s

    def _frame(self, number: int) -> np.ndarray:
        time_s = self._time_s(number)
        frame_s = FRAME_SAMPLES / self.rate_hz
        frames_back = int(np.ceil(BURST_DECAYS * BURST_DECAY_S[1] / frame_s))
        power = np.zeros(FRAME_SAMPLES, np.float32)
        for earlier in range(number - frames_back, number + 1):
            rng = self._rng("bursts", earlier)
            for _ in range(rng.poisson(self._bursts_per_s * frame_s)):
                start_s = (earlier + rng.random()) * frame_s
                decay_s = rng.uniform(*BURST_DECAY_S)
                energy = rng.lognormal(-(BURST_SPREAD**2) / 2, BURST_SPREAD) / self._bursts_per_s
                first, stop = np.searchsorted(time_s, [start_s, start_s + BURST_DECAYS * decay_s])
                age = ((time_s[first:stop] - start_s) / decay_s).astype(np.float32)
                power[first:stop] += energy / (2 * decay_s) * age**2 * np.exp(-age)
        return self._noise(number) * np.sqrt(power)


class WhaleCalls(Waveform):
    """2 sin(pi a / T) sin(2 pi (high a - (high - low) a^2 / (2 T))) at age a of a call of length T.

    The power is 1 over a call, and 0 between calls.
    """

    def __init__(self, whale: Whale, band_hz: tuple[float, float], seed: np.random.SeedSequence) -> None:
        super().__init__(band_hz, seed)
        self._whale = whale

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        frequency_hz, _ = super().spectrum()
        power = np.sin(np.linspace(0, np.pi, len(frequency_hz))) ** 2
        return frequency_hz, power / power.sum()

    def _frame(self, number: int) -> np.ndarray:
        whale = self._whale
        low_hz, high_hz = self.band_hz
        time_s = self._time_s(number) - (whale.start_s or 0.0)
        frame = np.zeros(FRAME_SAMPLES, np.float32)
        for call in range(int(time_s[0] // whale.interval_s), int(time_s[-1] // whale.interval_s) + 1):
            start_s = (call + CALL_JITTER * self._rng("calls", call).random()) * whale.interval_s
            first, stop = np.searchsorted(time_s, [start_s, start_s + whale.call_s])
            age_s = time_s[first:stop] - start_s
            cycles = high_hz * age_s - (high_hz - low_hz) * age_s**2 / (2 * whale.call_s)
            frame[first:stop] = 2 * np.sin(np.pi * age_s / whale.call_s) * np.sin(2 * np.pi * cycles)
        return frame
