"""One window of samples as spectra that are fit for comparing phases between channels."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from cablescale.sources.wavefronts.kernels import as_planes

_TAPER_SHARE = 0.25  # of the window, at each end
_MEDIAN_CHANNELS = 5  # at least; a fade or a bad channel is narrower
_QUIET_SHARE = 0.1  # of the channels
_LEAST_WEIGHT = 0.02  # of the loudest channel's: the far ones tell the speed of the waves
_SMOOTHING_BINS = 9


class Transform(NamedTuple):
    """The Fourier transform of a window, from which the spectra of any part of its band are made."""

    frequency_hz: np.ndarray  # (n_band,)
    values: np.ndarray  # (n_channels, n_band) complex64
    usable: np.ndarray  # (n_channels,) the other rows are 0
    duration_s: float


@dataclass(frozen=True, eq=False)
class Spectra:
    frequency_hz: np.ndarray  # (n_frequencies,) those of the band that have any weight
    values: np.ndarray  # (n_channels, n_frequencies) complex64; each row has a norm of 1, or is 0
    loudness: np.ndarray  # (n_channels,) power over that of the quiet channels, from 0 to 1
    duration_s: float
    white: np.ndarray  # (n_channels, n_band) before weighting: over the whole band, with each channel's own level
    white_hz: np.ndarray  # (n_band,)

    @cached_property
    def power_shares(self) -> np.ndarray:
        """(n_frequencies,) the share of the loud channels' power at each frequency. They add up to 1."""
        power = self.loudness @ _power(self.values)
        return power / power.sum()

    @cached_property
    def centre_hz(self) -> float:
        """The geometric mean of the frequencies, weighted by power."""
        return float(np.exp(self.power_shares @ np.log(self.frequency_hz)))

    @cached_property
    def planes(self) -> np.ndarray:
        """`values`, as the kernels take them."""
        return as_planes(self.values)

    def pair_weights(self, lag: int) -> np.ndarray:
        """(n_channels - lag,) w = (L_i L_j)^(1/4), for the pairs of channels this far apart. L is the loudness."""
        return self._channel_weights[lag:] * self._channel_weights[:-lag]

    @cached_property
    def _channel_weights(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.sqrt(self.loudness), _LEAST_WEIGHT))


def transform_of(samples: np.ndarray, rate_hz: float, band_hz: tuple[float, float], lag: int) -> Transform | None:
    """None if too few channels hold data.

    Parameters
    ----------
    samples : (n_samples, n_channels) in any unit. A channel with a NaN, or with only zeros, is left out.
    lag : channels this far apart share no noise.
    """
    samples = np.diff(samples, n=2, axis=0)  # swell may be 60 dB up, and would leak through the taper
    sizes = np.abs(samples).max(axis=0)
    usable = np.isfinite(sizes) & (sizes > 0)
    if usable.sum() < 4 * lag + 4:
        return None
    samples[:, ~usable] = 0
    count = len(samples)
    samples *= _taper(count)[:, None] / sizes[usable].max()  # the square of a strain underflows float32
    length = fft.next_fast_len(count, real=True)
    frequency_hz = fft.rfftfreq(length, 1 / rate_hz)
    band = slice(*np.searchsorted(frequency_hz, band_hz))
    values = np.ascontiguousarray(fft.rfft(samples, length, axis=0)[band].T, np.complex64)
    return Transform(frequency_hz[band], values, usable, count / rate_hz)


def spectra_of(transform: Transform, band_hz: tuple[float, float], lag: int) -> Spectra | None:
    """The spectra of one window in a band, or None if that is too narrow or empty.

    They are whitened, so that no tone rules the fit, and then weighted to where neighbouring channels are coherent.
    """
    frequency_hz = transform.frequency_hz
    usable = transform.usable
    band = slice(*np.searchsorted(frequency_hz, band_hz))
    if band.stop - band.start < _SMOOTHING_BINS:
        return None
    values = transform.values[:, band]

    white = _whitened(_without_common_mode(values, usable))
    weights = _coherence_weights(white, _loudness(white, usable, lag), lag)
    kept = weights != 0
    values = white.compress(kept, axis=1) * weights[kept]
    if not values.any():
        return None
    return Spectra(
        frequency_hz=frequency_hz[band][kept],
        values=_unit_rows(values),
        loudness=_loudness(values, usable, lag),
        duration_s=transform.duration_s,
        white=white,
        white_hz=frequency_hz[band],
    )


def within(spectra: Spectra, band_hz: tuple[float, float], channels: np.ndarray, lag: int) -> Spectra:
    """Unweighted and in this band, with only these channels (a mask) counted as loud."""
    band = slice(*np.searchsorted(spectra.white_hz, band_hz))
    values = spectra.white[:, band]
    usable = np.asarray(spectra.white.any(axis=1))
    loudness = np.where(channels, _loudness(values, usable, lag), 0.0)
    return replace(spectra, frequency_hz=spectra.white_hz[band], values=_unit_rows(values), loudness=loudness)


@lru_cache(4)
def _taper(count: int) -> np.ndarray:
    """(count,) a Tukey window, taken at the middles of the samples so that neither end is 0."""
    from_end = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(from_end / (_TAPER_SHARE * count), 1)).astype(np.float32) ** 2


def _power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def _row_power(values: np.ndarray) -> np.ndarray:
    """(n_channels,) the sum of |U|^2 over the frequencies."""
    return np.vecdot(values, values).real


def _unit_rows(values: np.ndarray) -> np.ndarray:
    norm = np.sqrt(_row_power(values))[:, None]
    return values * (1 / np.where(norm > 0, norm, 1))  # a complex division is far slower


def _without_common_mode(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The laser's noise reaches all channels at once, like a distant source. Quiet channels measure it best."""
    weight = np.where(usable, 1 / (_row_power(values) + 1e-30), 0)
    common = (weight / weight.sum()).astype(np.float32) @ values
    values = values - common
    values[~usable] = 0
    return values


def _whitened(values: np.ndarray) -> np.ndarray:
    """U / sqrt(P(f)), where P is the mean over the channels of their spectra of unit power."""
    row_power = _row_power(values)
    mean_power = (1 / np.where(row_power > 0, row_power, 1)) @ _power(values) / len(values)
    return values * (1 / np.sqrt(mean_power + 1e-30))


def _loudness(values: np.ndarray, usable: np.ndarray, lag: int) -> np.ndarray:
    """(n_channels,) from 0 to 1: L = (P - Q / 2) / max (P - Q / 2).

    P is the running median of the channels' power, and Q a low quantile of P.
    """
    power = _row_power(values).astype(float)
    level = ndimage.median_filter(power[usable], max(_MEDIAN_CHANNELS, 2 * lag + 1), mode="mirror")
    # Half of the quiet level is left in, since an event may fill the aperture.
    quiet = np.interp(_QUIET_SHARE * (len(level) - 1), np.arange(len(level)), np.sort(level))
    excess = np.maximum(level - quiet / 2, 0)
    loudness = np.zeros(len(power))
    loudness[usable] = excess / (excess.max() or 1)
    return loudness


def _coherence_weights(values: np.ndarray, loudness: np.ndarray, lag: int) -> np.ndarray:
    """(n_frequencies,) from 0 to 1: how well the step in phase over one pair foretells that over the next.

        g^2 = Re mean over x of  C(x) conj C(x + 2 lag),     C(x) = U(x + lag) conj U(x) / |...|

    It needs no model, since any wavefront is nearly plane over four channels, and it is 0 for noise.
    """
    steps = values[lag:] * values[:-lag].conj()
    steps *= 1 / (np.abs(steps) + 1e-30)
    weight = np.minimum(loudness[3 * lag :], loudness[: -3 * lag]).astype(np.float32)
    alike = weight @ (steps[2 * lag :] * steps[: -2 * lag].conj()).real
    alike = ndimage.uniform_filter1d(alike, _SMOOTHING_BINS).clip(0)
    return (alike / (alike.max() or 1)) ** 0.5
