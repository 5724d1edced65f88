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


class Spectrum(NamedTuple):
    """White noise of unit variance has a power of 1 everywhere."""

    k: np.ndarray  # radians per channel
    omega: np.ndarray  # radians per sample
    k_width: np.ndarray  # of each bin, with the blur of the taper
    omega_width: np.ndarray
    log_power: np.ndarray  # (k, omega)
    error: np.ndarray  # its standard error


def measure_spectrum(windows: list[np.ndarray], scale: np.ndarray, frame_samples: int) -> Spectrum | None:
    """A low quantile over blocks in time and space, so that events drop out; None if the sample is too small."""
    length = min(BLOCK_FRAMES * frame_samples, 4096, 1 << (min(map(len, windows)) // 2).bit_length() - 1)
    aperture = min(APERTURE, len(scale))
    if length < MIN_BLOCK or aperture < MIN_CHANNELS:
        return None
    blocks = cut_blocks(windows, length, MAX_SAMPLES)
    blocks /= scale.astype(np.float32)
    alive = centre(blocks)
    omega_edges = _edges(2, length // 2, 0.07)
    k_edges = _edges(2, aperture // 2, 0.06)
    starts = np.linspace(0, len(scale) - aperture, 1 + 3 * (len(scale) - aperture) // (2 * aperture)).astype(int)
    omega_means = _averaging(omega_edges, length // 2 + 1)
    k_means = _averaging(k_edges, aperture)
    k_means = (k_means + np.roll(k_means[:, ::-1], 1, 1)) / 2  # waves in both directions count alike
    estimates = []
    for block, present in zip(blocks, alive, strict=True):
        block *= _hann(length)[:, None]
        in_time = scipy.fft.rfft(block, axis=0)
        for start in starts:
            part = slice(start, start + aperture)
            if present[part].mean() > 0.7:
                tapered = _bridge(in_time[:, part], present[part]) * _hann(aperture)
                transform = scipy.fft.fft(tapered, axis=1, overwrite_x=True)
                power = transform.real**2 + transform.imag**2
                estimates.append(k_means @ (omega_means @ power).T)
    if len(estimates) < 2:
        return None
    pooled = 2 * np.outer(_independent(k_edges), _independent(omega_edges))
    share = QUIET_SHARE if len(estimates) >= 2 / QUIET_SHARE else 0.5
    # The same quantile of the mean of `pooled` unit exponentials, after Wilson and Hilferty.
    expected = (1 - 1 / (9 * pooled) + NormalDist().inv_cdf(share) / np.sqrt(9 * pooled)) ** 3
    log_power = np.log(np.quantile(estimates, share, 0, method="median_unbiased") / expected + 1e-12)
    k, k_width = _centres(k_edges, aperture)
    omega, omega_width = _centres(omega_edges, length)
    return Spectrum(k, omega, k_width, omega_width, log_power, 1.25 / np.sqrt(pooled * len(estimates)))


def _hann(length: int) -> np.ndarray:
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
    return (np.diff(edges) + 1) / 2


def _centres(edges: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    step = 2 * np.pi / length
    return (edges[:-1] + edges[1:] - 1) / 2 * step, np.hypot(np.diff(edges) * 0.8, 1.3) * step
