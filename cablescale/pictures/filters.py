"""A band-pass and short spectra, for samples in which swell may be 60 dB over the signal.

They use the FFT alone, since scipy.signal takes each worker a second to import.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

_ORDER = 6
_STILL_SAMPLES = 32  # a channel that is constant for so long holds no data


def bridge_gaps(values: np.ndarray) -> np.ndarray:
    """Interpolate over what is missing or constant in (sample, channel), in place, so that no filter rings.

    Returns a mask of the samples that were left as they are.
    """
    known = np.isfinite(values)
    whole = len(values) // _STILL_SAMPLES * _STILL_SAMPLES
    blocks = values[:whole].reshape(-1, _STILL_SAMPLES, values.shape[1])
    is_still = (blocks == blocks[:, :1]).all(axis=1)
    if is_still.any():
        is_still = np.pad(is_still, ((1, 2), (0, 0)))  # a dropout begins and ends within the blocks beside these
        known &= ~(is_still[:-2] | is_still[1:-1] | is_still[2:]).repeat(_STILL_SAMPLES, axis=0)[: len(values)]
    sample = np.arange(len(values))
    for channel in np.flatnonzero(~known.all(axis=0)):
        own = known[:, channel]
        values[:, channel] = np.interp(sample, sample[own], values[own, channel]) if own.any() else 0
    return known


def band_pass(values: np.ndarray, rate_hz: float, band_hz: tuple[float, float], settling: int) -> np.ndarray:
    """(sample, channel) through a Butterworth magnitude response, with no delay:

        gain(f) = (1 + (low / f)^(2 n) + (f / high)^(2 n))^(-1/2),        n = `_ORDER`.

    The line between the first and last samples is taken off. The ends are continued by `settling` samples of odd
    reflection, which fade out.
    """
    count = len(values)
    ramp = np.linspace(0, 1, count, dtype=values.dtype)[:, None]
    values = values - ramp * (values[-1] - values[0]) - values[0]
    reach = min(settling, count - 1)
    fade = (1 + np.cos(np.pi * np.arange(1, reach + 1) / (reach + 1)))[:, None] / 2
    padded = np.zeros((values.shape[1], fft.next_fast_len(count + 2 * reach, real=True)), values.dtype).T
    padded[:count] = values
    padded[count : count + reach] = -values[::-1][1 : reach + 1] * fade
    padded[len(padded) - reach :] = -(values[1 : reach + 1] * fade)[::-1]
    frequency_hz = fft.rfftfreq(len(padded), 1 / rate_hz)[1:]
    gain = (1 + (band_hz[0] / frequency_hz) ** (2 * _ORDER) + (frequency_hz / band_hz[1]) ** (2 * _ORDER)) ** -0.5
    spectrum = fft.rfft(padded.T) * np.append(0, gain).astype(values.dtype)
    return fft.irfft(spectrum, len(padded))[:, :count].T


def short_spectra(values: np.ndarray, middles: np.ndarray, window: int) -> np.ndarray:
    """(middle, channel, frequency): the power of the changes between samples, which hold little of the swell."""
    changes = np.diff(values, axis=0)
    firsts = (middles - window // 2).clip(0, len(changes) - window)
    spectra = fft.rfft(sliding_window_view(changes, window, axis=0)[firsts] * np.hanning(window).astype(values.dtype))
    return np.square(np.abs(spectra), dtype=float)  # in some units, float32 could not hold the squares


def logarithmic_bins(window: int, rate_hz: float, edges_hz: np.ndarray) -> np.ndarray:
    """(frequency, bin): how far each frequency of a short spectrum lies in each bin, in hertz."""
    step_hz = rate_hz / window
    frequency_hz = np.arange(window // 2 + 1)[:, None] * step_hz
    upper = np.minimum(frequency_hz + step_hz / 2, edges_hz[1:])
    return np.maximum(upper - np.maximum(frequency_hz - step_hz / 2, edges_hz[:-1]), 0)
