"""One window of samples as spectra that are fit for comparing phases between channels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

_TAPER_SHARE = 0.25  # of the window, at each end
_MEDIAN_CHANNELS = 5  # at least; a fade or a bad channel is narrower
_QUIET_PERCENTILE = 10
_LEAST_WEIGHT = 0.02  # of the loudest channel's: the far ones tell the speed of the waves
_SMOOTHING_BINS = 9


@dataclass(frozen=True, eq=False)
class Spectra:
    frequency_hz: np.ndarray  # (n_frequencies,)
    values: np.ndarray  # (n_channels, n_frequencies) complex64; each row has a norm of 1, or is 0
    loudness: np.ndarray  # (n_channels,) power over that of the quiet channels, from 0 to 1
    duration_s: float
    unweighted: np.ndarray  # like `values`, but flat over the whole band and with each channel's own level

    @cached_property
    def shares(self) -> np.ndarray:
        """Of the power at each frequency."""
        power = (np.abs(self.values) ** 2).T @ self.loudness
        return power / power.sum()

    @property
    def centre_hz(self) -> float:
        return float(np.exp(self.shares @ np.log(self.frequency_hz)))

    def pair_weights(self, lag: int) -> np.ndarray:
        """(n_channels - lag,) for the pairs of channels this far apart."""
        weight = np.maximum(np.sqrt(self.loudness), _LEAST_WEIGHT)
        return np.sqrt(weight[lag:] * weight[:-lag])


def spectra_of(samples: np.ndarray, rate_hz: float, band_hz: tuple[float, float], lag: int) -> Spectra | None:
    """`samples` is (time, channel), and channels `lag` apart share no noise. None if too few hold data.

    The spectrum is made flat, so that no tone rules the fit, and then weighted to where neighbours are coherent.
    """
    samples = np.diff(samples.T, n=2, axis=1)  # swell may be 60 dB up, and would leak through the taper
    usable = np.isfinite(samples).all(axis=1) & samples.any(axis=1)
    if usable.sum() < 4 * lag + 4:
        return None
    samples[~usable] = 0
    samples /= np.abs(samples).max()  # the square of a strain underflows float32
    count = samples.shape[1]
    length = fft.next_fast_len(count, real=True)
    frequency_hz = fft.rfftfreq(length, 1 / rate_hz)
    band = slice(*np.searchsorted(frequency_hz, band_hz))
    if band.stop - band.start < _SMOOTHING_BINS:
        return None
    values = fft.rfft(samples * _taper(count), length, axis=1)[:, band]

    flat = _flattened(_without_common_mode(values, usable))
    values = flat * _coherent_share(_unit_rows(flat), _loudness(flat, usable, lag), lag)
    if not values.any():
        return None
    return Spectra(frequency_hz[band], _unit_rows(values), _loudness(values, usable, lag), count / rate_hz, flat)


def within(spectra: Spectra, band_hz: tuple[float, float], channels: np.ndarray, lag: int) -> Spectra:
    """Unweighted and in this band, with only these channels (a mask) counted as loud."""
    band = slice(*np.searchsorted(spectra.frequency_hz, band_hz))
    values = spectra.unweighted[:, band]
    loudness = _loudness(values, np.asarray(spectra.unweighted.any(axis=1)), lag) * channels
    return Spectra(spectra.frequency_hz[band], _unit_rows(values), loudness, spectra.duration_s, values)


def _taper(count: int) -> np.ndarray:
    from_end = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(from_end / (_TAPER_SHARE * count), 1)).astype(np.float32) ** 2


def _power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def _unit_rows(values: np.ndarray) -> np.ndarray:
    norm = np.sqrt(_power(values).sum(axis=1, keepdims=True))
    return values / np.where(norm > 0, norm, 1)


def _without_common_mode(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The laser's noise reaches all channels at once, like a distant source. Quiet channels measure it best."""
    weight = np.where(usable, 1 / (_power(values).sum(axis=1) + 1e-30), 0)
    common = (weight / weight.sum()).astype(np.float32) @ values
    return np.where(usable[:, None], values - common, 0)


def _flattened(values: np.ndarray) -> np.ndarray:
    return values / np.sqrt(_power(_unit_rows(values)).mean(axis=0) + 1e-30)


def _loudness(values: np.ndarray, usable: np.ndarray, lag: int) -> np.ndarray:
    power = _power(values).sum(axis=1, dtype=float)
    level = ndimage.median_filter(power[usable], max(_MEDIAN_CHANNELS, 2 * lag + 1), mode="mirror")
    # Half of the quiet level is left in, since an event may fill the aperture.
    excess = (level - np.percentile(level, _QUIET_PERCENTILE) / 2).clip(0)
    loudness = np.zeros(len(power))
    loudness[usable] = excess / (excess.max() or 1)
    return loudness


def _coherent_share(values: np.ndarray, loudness: np.ndarray, lag: int) -> np.ndarray:
    """(n_frequencies,) from 0 to 1: how well the step in phase over one pair foretells that over the next.

        g^2 = Re mean over x of  C(x) conj C(x + 2 lag),     C(x) = U(x + lag) conj U(x) / |...|

    It needs no model, since any wavefront is nearly plane over four channels, and it is 0 for noise.
    """
    steps = values[lag:] * values[:-lag].conj()
    steps /= np.abs(steps) + 1e-30
    weight = np.minimum(loudness[3 * lag :], loudness[: -3 * lag]).astype(np.float32)
    alike = weight @ (steps[2 * lag :] * steps[: -2 * lag].conj()).real
    alike = ndimage.uniform_filter1d(alike, _SMOOTHING_BINS).clip(0)
    return (alike / (alike.max() or 1)) ** 0.5
