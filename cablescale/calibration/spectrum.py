"""The frequency-wavenumber spectrum of a segment's noise."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import scipy.fft

from cablescale.calibration.whitening import QUIET_SHARE, centre, cut_blocks

BLOCK_FRAMES = 32
MAX_SAMPLES = 16_384
APERTURE = 128  # channels
MIN_CHANNELS = 24
MIN_BLOCK = 64  # samples
MAX_BLOCK = 4096
FIRST_BIN = 2  # the taper blurs the mean into those below
OMEGA_GROWTH = 0.07  # of each pooled bin's width, over its frequency
K_GROWTH = 0.06
LEAST_PRESENT = 0.7  # of an aperture's channels
QUANTILE_ERROR = 1.25  # the standard error of a median, over that of a mean


class Spectrum(NamedTuple):
    """White noise of unit variance has a power of 1 everywhere."""

    k: np.ndarray  # radians per channel
    omega: np.ndarray  # radians per sample
    k_width: np.ndarray  # of each bin, with the blur of the taper
    omega_width: np.ndarray
    log_power: np.ndarray  # (k, omega)
    error: np.ndarray  # its standard error


def measure_spectrum(windows: list[np.ndarray], scale: np.ndarray, frame_samples: int) -> Spectrum | None:
    """Welch's method in two dimensions, with a low quantile over the blocks for their mean, so that events drop out.

    `windows` are (time, channel) in stored units, and `scale` (channel) takes them to the filter's. The result is None
    if the sample is too small.
    """
    half_window = min(map(len, windows)) // 2
    power_of_two = 1 << (half_window.bit_length() - 1)
    length = min(BLOCK_FRAMES * frame_samples, MAX_BLOCK, power_of_two)
    aperture = min(APERTURE, len(scale))
    if length < MIN_BLOCK or aperture < MIN_CHANNELS:
        return None
    blocks = cut_blocks(windows, length, MAX_SAMPLES)
    blocks /= scale.astype(np.float32)
    omega_edges = _edges(FIRST_BIN, length // 2, OMEGA_GROWTH)
    k_edges = _edges(FIRST_BIN, aperture // 2, K_GROWTH)
    estimates = _periodograms(blocks, aperture, k_edges, omega_edges)
    if len(estimates) < 2:
        return None

    pooled = 2 * np.outer(_independent(k_edges), _independent(omega_edges))
    share = QUIET_SHARE if len(estimates) >= 2 / QUIET_SHARE else 0.5
    # The same quantile of the mean of `pooled` unit exponentials, after Wilson and Hilferty.
    expected = (1 - 1 / (9 * pooled) + NormalDist().inv_cdf(share) / np.sqrt(9 * pooled)) ** 3
    log_power = np.log(np.quantile(estimates, share, 0, method="median_unbiased") / expected + 1e-12)
    k, k_width = _centres(k_edges, aperture)
    omega, omega_width = _centres(omega_edges, length)
    return Spectrum(k, omega, k_width, omega_width, log_power, QUANTILE_ERROR / np.sqrt(pooled * len(estimates)))


def _periodograms(blocks: np.ndarray, aperture: int, k_edges: np.ndarray, omega_edges: np.ndarray) -> list[np.ndarray]:
    """The binned power (k, omega) of each block (sample, channel), in apertures along it. It changes `blocks`."""
    _, length, channels = blocks.shape
    alive = centre(blocks)
    spare = channels - aperture
    starts = np.linspace(0, spare, 1 + 3 * spare // (2 * aperture)).astype(int)
    omega_means = _averaging(omega_edges, length // 2 + 1)
    k_means = _averaging(k_edges, aperture)
    k_means = (k_means + np.roll(k_means[:, ::-1], 1, 1)) / 2  # waves in both directions count alike
    estimates = []
    for block, present in zip(blocks, alive, strict=True):
        block *= _hann(length)[:, None]
        in_time = scipy.fft.rfft(block, axis=0)
        for start in starts:
            part = slice(start, start + aperture)
            if present[part].mean() > LEAST_PRESENT:
                tapered = _bridge(in_time[:, part], present[part]) * _hann(aperture)
                transform = scipy.fft.fft(tapered, axis=1, overwrite_x=True)
                power = transform.real**2 + transform.imag**2
                estimates.append(k_means @ (omega_means @ power).T)
    return estimates


def _hann(length: int) -> np.ndarray:
    """Of unit energy."""
    taper = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    return (taper / np.linalg.norm(taper)).astype(np.float32)


def _bridge(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Fill absent channels from their neighbours: a hole would scatter long waves to every wavenumber."""
    if present.all():
        return values
    position = np.interp(np.arange(len(present)), np.flatnonzero(present), np.arange(present.sum()))
    kept = values[:, present]
    return (kept[:, np.floor(position).astype(int)] + kept[:, np.ceil(position).astype(int)]) / 2


def _edges(first: int, stop: int, growth: float) -> np.ndarray:
    """Of bins that pool the values `first:stop`, each wider than the last by about `growth`."""
    edges = [first]
    while edges[-1] < stop:
        edges.append(min(stop, edges[-1] + max(1, round(edges[-1] * growth))))
    return np.array(edges)


def _averaging(edges: np.ndarray, count: int) -> np.ndarray:
    """(bin, value): the matrix that takes the mean of each bin of `count` values."""
    index = np.arange(count)
    inside = (edges[:-1, None] <= index) & (index < edges[1:, None])
    return (inside / np.diff(edges)[:, None]).astype(np.float32)


def _independent(edges: np.ndarray) -> np.ndarray:
    """(bin): how many independent values each holds, since the taper correlates neighbours."""
    return (np.diff(edges) + 1) / 2


def _centres(edges: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """(bin) each, in radians per step: the centres, and the widths with the blur of the taper."""
    step = 2 * np.pi / length
    return (edges[:-1] + edges[1:] - 1) / 2 * step, np.hypot(np.diff(edges) * 0.8, 1.3) * step
