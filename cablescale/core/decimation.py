"""When an archive is decimated before it is scanned, and with what filters."""

import functools
import itertools
import math

import numpy as np

from cablescale.core.options import DetectorOptions

PASSED_SHARE = 0.4  # of the decimated rate. What would alias into it, from 0.6 up, is stopped
RIPPLE = 1e-6  # 120 dB: the tests find a narrow tone some 40 dB under the broadband noise
LEAST_RATE_HZ = 100.0  # keeps the filter shorter than a frame
LEAST_FACTOR = 4  # the decimator costs about what halving would save
WINDOW = 32  # stored samples that are screened for faults together. It is also the largest factor
_NODES = 256  # frequencies at which a filter is fitted


def decimation_factor(rate_hz: float, options: DetectorOptions) -> int:
    """The largest power of two that keeps the band, or 1 where there is too little to gain."""
    if options.band_hz is None:
        return 1
    needed_hz = max(options.band_hz[1] / PASSED_SHARE, LEAST_RATE_HZ)
    factor = 2 ** math.floor(math.log2(rate_hz / needed_hz) + 1e-3)  # a measured rate may be a little low
    return min(factor, WINDOW) if factor >= LEAST_FACTOR else 1


def half_bands(factor: int) -> list[np.ndarray]:
    """The taps h of each halving, in order:

        y[m] = x[2m] / 2 + sum over k of h[k] (x[2m - 2k - 1] + x[2m + 2k + 1]).

    The last one is steep. Those before it need only protect what lies under the final Nyquist frequency.
    """
    halvings = factor.bit_length() - 1
    edges = [0.5 / 2**left for left in range(halvings, 1, -1)] + [PASSED_SHARE / 2]
    return [_half_band(edge) for edge in edges]


def filter_reach(factor: int) -> int:
    """Stored samples to each side of a decimated one that its filter may cover: a whole number of windows."""
    reach = sum(2 * len(taps) << stage for stage, taps in enumerate(half_bands(factor)))
    return math.ceil(reach / WINDOW) * WINDOW


def margin_samples(factor: int) -> int:
    """The stored samples that come before the first decimated one of a stream, and at least as many after the last."""
    return 0 if factor == 1 else filter_reach(factor) + WINDOW


def decimated_count(stored_count: int, factor: int) -> int:
    """Of an unbroken stream. Nothing is padded, since cutting off a loud tone would click in the band."""
    if factor == 1:
        return stored_count
    return max(0, stored_count - 2 * margin_samples(factor)) // WINDOW * WINDOW // factor


@functools.cache
def _half_band(edge: float) -> np.ndarray:
    """The fewest taps whose gain is 1 up to `edge` cycles a sample, and so 0 from 1/2 - `edge` on, within `RIPPLE`.

    The gain is 1/2 + 2 sum h[k] cos((2k + 1) w). Least squares on Chebyshev nodes comes close to equal ripples.
    """
    omega = np.arcsin(np.sin(2 * np.pi * edge) * np.cos(np.linspace(0, np.pi / 2, _NODES)))
    for count in itertools.count(1):
        basis = 2 * np.cos(np.outer(omega, 2 * np.arange(count) + 1))
        taps = np.linalg.lstsq(basis, np.full(_NODES, 0.5), rcond=None)[0]
        if abs(basis @ taps - 0.5).max() < RIPPLE:
            break
    return taps
