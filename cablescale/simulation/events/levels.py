"""The noise that a source is sized against, and the footprint where it stands over that noise."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

SEGMENT_S = 8.0
SEGMENTS = 4
KAISER_BETA = 14.0  # sidelobes under -100 dB keep the swell out of the sources' bands
SMOOTHING_CHANNELS = 31
WEAK_FOOTPRINT_DB = 3.0  # a source that barely reaches the noise is outlined this far under its peak


class NoiseSpectrum:
    """Welch's estimate for each channel, from equal (n_samples, n_channels) segments of background."""

    def __init__(self, segments: Iterable[np.ndarray], rate_hz: float) -> None:
        total = np.zeros(())
        count = 0
        for segment in segments:
            window = signal.windows.kaiser(len(segment), KAISER_BETA)
            transform = fft.rfft(segment * window[:, None], axis=0)
            total = total + 2 * np.abs(transform) ** 2 / (rate_hz * np.sum(window**2))
            count += 1
        self._frequency_hz = fft.rfftfreq(len(window), 1 / rate_hz)
        self._density = total / count

    def power_in(self, band_hz: tuple[float, float]) -> np.ndarray:
        """(n_channels,) mean square within the band, as a running median along the cable."""
        low_hz, high_hz = band_hz
        inside = (self._frequency_hz >= low_hz) & (self._frequency_hz <= high_hz)
        power = self._density[inside].mean(axis=0) * (high_hz - low_hz)
        return ndimage.median_filter(power, SMOOTHING_CHANNELS, mode="reflect")


class Footprint(NamedTuple):
    """The box in which a source's expected power exceeds that of the noise in its band."""

    start_s: float
    end_s: float
    start_m: float
    end_m: float


def footprint_threshold(snr_db: float) -> float:
    """The ratio of signal power to noise power that outlines a source with this peak."""
    return 10 ** (min(0.0, snr_db - WEAK_FOOTPRINT_DB) / 10)
