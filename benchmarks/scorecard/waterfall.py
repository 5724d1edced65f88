"""Band energy over time and distance, computed from the samples alone."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

PASS_BAND_HZ = (3.0, 100.0)  # above the swell and the microseism
BAND_EDGES_HZ = (0.0, 10.0, 26.0, 100.0)  # within the pass band
FILTER_ORDER = 8
FRAME_S = 0.25
QUIET_QUANTILE = 0.2
LEAD_IN_S = 3.0
SETTLING_S = 0.75
CHANNELS_AT_ONCE = 32


class Waterfall(NamedTuple):
    time_s: np.ndarray  # (n_frames,) the start of each frame
    energy: np.ndarray  # (n_bands, n_frames, n_channels)

    def excess_db(self, smoothing_s: float) -> np.ndarray:
        """(n_bands, n_frames, n_channels): 10 log10(E / q), where q is a low quantile of E over time."""
        energy = ndimage.uniform_filter1d(self.energy, max(1, round(smoothing_s / FRAME_S)), axis=1)
        energy = np.maximum(energy, np.finfo(np.float32).tiny)  # a dead channel comes out as 0 dB
        return 10 * np.log10(energy / np.quantile(energy, QUIET_QUANTILE, axis=1, keepdims=True))


def frame_samples(rate_hz: float) -> int:
    return round(FRAME_S * rate_hz)


def band_passed(values: np.ndarray, rate_hz: float, high_hz: float = PASS_BAND_HZ[1]) -> Iterator[np.ndarray]:
    """(n_samples, n_channels) -> (a few channels, n_samples) at a time, in a common arbitrary unit."""
    sections = signal.butter(
        FILTER_ORDER, (PASS_BAND_HZ[0], min(high_hz, 0.45 * rate_hz)), "bandpass", fs=rate_hz, output="sos"
    )
    lead = min(round(LEAD_IN_S * rate_hz), len(values) - 1)
    settling = round(SETTLING_S * rate_hz)
    unit = float(values[:lead].std(dtype=float))
    for first in range(0, values.shape[1], CHANNELS_AT_ONCE):
        traces = values[:, first : first + CHANNELS_AT_ONCE].T.astype(float) / unit
        # An odd reflection continues the swell's slope, so that the filter rings only briefly at the start.
        traces = np.pad(traces, ((0, 0), (lead, 0)), "reflect", reflect_type="odd")
        passed = signal.sosfilt(sections, traces - traces[:, :1])[:, lead:]
        passed[:, :settling] = passed[:, settling : 2 * settling]  # that ringing would count as an event
        yield passed


def band_energy(values: np.ndarray, time_s: np.ndarray, rate_hz: float) -> Waterfall:
    size = frame_samples(rate_hz)
    frames = len(values) // size
    frequency_hz = fft.rfftfreq(size, 1 / rate_hz)
    bands = [(frequency_hz >= low) & (frequency_hz < high) for low, high in pairwise(BAND_EDGES_HZ)]
    membership = np.array([band for band in bands if band.sum() > 1], np.float32).T
    parts = []
    for traces in band_passed(values, rate_hz):
        framed = traces[:, : frames * size].astype(np.float32).reshape(len(traces), frames, size)
        parts.append(np.abs(fft.rfft(framed)) ** 2 @ membership)
    return Waterfall(time_s[: frames * size : size], np.ascontiguousarray(np.concatenate(parts).T))
