"""The compiled loops of a fit. They check no bounds: `fitting` and `search` hand them arrays of the right shapes.

A complex array is held as planes: float32 (real or imaginary, channel, frequency), with zeros up to a multiple of
`LANES` frequencies.
"""

import math

import numpy as np

from cablescale.filtering.kernels.lanes import LANES, aligned, inlined, lane_sum, lean, load, splat, store

REAL, IMAGINARY = range(2)
X, RADIUS, ANGLE, LOG_SPEED, DISPERSION = range(5)  # the parameters of a fit
PARAMETERS = 5
_ROUNDER = 1.5 * 2**23  # a float32 this large has no fraction, so adding it and taking it off rounds


def frequency_rows(shape: tuple[int, ...], frequencies: int) -> np.ndarray:
    """Zeros, with a last axis for so many frequencies."""
    return aligned((*shape, math.ceil(frequencies / LANES) * LANES))


def as_planes(values: np.ndarray) -> np.ndarray:
    """Of complex (n_channels, n_frequencies)."""
    channels, frequencies = values.shape
    planes = frequency_rows((2, channels), frequencies)
    planes[REAL, :, :frequencies] = values.real
    planes[IMAGINARY, :, :frequencies] = values.imag
    return planes


@lean
def ranges_and_derivatives(
    points: np.ndarray, place: np.ndarray, ranges_m: np.ndarray, derivatives: np.ndarray
) -> None:
    """Fill in R (n_channels,) in metres, and the derivatives of the phase k R over their functions of frequency.

    Those are (n_channels, 5): dR/dx, dR/d radius, dR/d angle, -R for log c, and R for p.
    """
    cos = math.cos(place[ANGLE])
    sin = math.sin(place[ANGLE])
    for channel in range(len(points)):
        x = place[X] - points[channel, 0]
        y = place[RADIUS] * cos - points[channel, 1]
        z = place[RADIUS] * sin - points[channel, 2]
        range_m = math.sqrt(x * x + y * y + z * z + 1e-6)
        ranges_m[channel] = range_m
        derivatives[channel, X] = x / range_m
        derivatives[channel, RADIUS] = (y * cos + z * sin) / range_m
        derivatives[channel, ANGLE] = place[RADIUS] * (z * cos - y * sin) / range_m
        derivatives[channel, LOG_SPEED] = -range_m
        derivatives[channel, DISPERSION] = range_m


@inlined
def _cos_and_sin(turns: float) -> tuple[float, float]:
    """Of 2 pi `turns`, to 1e-4: the series of half the angle, which lies within a quarter turn of 0, doubled."""
    half = (turns - ((turns + _ROUNDER) - _ROUNDER)) * math.pi
    square = half * half
    sin = half * (1 + square * (-1 / 6 + square * (1 / 120 + square * (-1 / 5040 + square * (1 / 362880)))))
    cos = 1 + square * (-1 / 2 + square * (1 / 24 + square * (-1 / 720 + square * (1 / 40320))))
    return 1 - 2 * sin * sin, 2 * sin * cos


@lean
def steer(planes: np.ndarray, further_m: np.ndarray, functions: np.ndarray, steered: np.ndarray) -> None:
    """steered = U exp(i k further), with `further_m` (n_channels,), and k in rad/m in row 0 of `functions`."""
    for channel in range(len(further_m)):
        scale = splat(further_m[channel] / (2 * math.pi))
        for f in range(0, planes.shape[2], LANES):
            cos, sin = _cos_and_sin(load(functions, 0, f) * scale)
            real = load(planes[REAL], channel, f)
            imaginary = load(planes[IMAGINARY], channel, f)
            store(steered[REAL], channel, f, real * cos - imaginary * sin)
            store(steered[IMAGINARY], channel, f, real * sin + imaginary * cos)


@inlined
def _cross(planes: np.ndarray, i: int, j: int, f: int) -> tuple[float, float]:
    """The real and imaginary parts of U_j conj U_i."""
    real_i = load(planes[REAL], i, f)
    real_j = load(planes[REAL], j, f)
    imaginary_i = load(planes[IMAGINARY], i, f)
    imaginary_j = load(planes[IMAGINARY], j, f)
    return real_j * real_i + imaginary_j * imaginary_i, imaginary_j * real_i - real_j * imaginary_i


@lean
def add_pairs(
    steered: np.ndarray,
    functions: np.ndarray,
    derivatives: np.ndarray,
    weights: np.ndarray,
    lag: int,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> float:
    """Add the pairs (i, i + lag), with their `weights` w, to the sums below. Returns their sum of w |S|.

        gradient_a  -=  w d_a Im sum over f of  g_a s
        hessian_ab  +=  w |S| d_a d_b

    s is a pair's steered cross-spectrum, S its sum, and d the difference of its channels' `derivatives`. g is row 1
    of `functions` for the dispersion, and row 0 for the other parameters.
    """
    total = 0.0
    for i in range(len(weights)):
        j = i + lag
        real_sum = splat(0)
        imaginary_sum = splat(0)
        first_sum = splat(0)
        second_sum = splat(0)
        for f in range(0, steered.shape[2], LANES):
            real, imaginary = _cross(steered, i, j, f)
            real_sum += real
            imaginary_sum += imaginary
            first_sum += imaginary * load(functions, 0, f)
            second_sum += imaginary * load(functions, 1, f)
        strength = weights[i] * math.sqrt(lane_sum(real_sum) ** 2 + lane_sum(imaginary_sum) ** 2)
        first = lane_sum(first_sum)
        second = lane_sum(second_sum)
        total += strength
        for a in range(PARAMETERS):
            difference = derivatives[j, a] - derivatives[i, a]
            gradient[a] -= weights[i] * difference * (second if a == DISPERSION else first)
            for b in range(PARAMETERS):
                hessian[a, b] += strength * difference * (derivatives[j, b] - derivatives[i, b])
    return total


@lean
def correlate_pairs(steered: np.ndarray, lag: int, correlations: np.ndarray, squares: np.ndarray) -> None:
    """For each pair (i, i + lag), the sums over f of Re s and of (Re s)^2, where s is its cross-spectrum."""
    for i in range(len(correlations)):
        correlation = splat(0)
        square = splat(0)
        for f in range(0, steered.shape[2], LANES):
            real, _ = _cross(steered, i, i + lag, f)
            correlation += real
            square += real * real
        correlations[i] = lane_sum(correlation)
        squares[i] = lane_sum(square)


@lean
def add_at_delays(
    odd: np.ndarray, energy: np.ndarray, paths_m: np.ndarray, weights: np.ndarray, steps_per_m: float, sums: np.ndarray
) -> None:
    """Add up two tables, each at the column of a pair's delay. The middle column is that of no delay.

        sums[0, position] += sum over pairs of  w odd[pair, column],      sums[1, position] += w energy[column]

    `paths_m` (n_pairs, n_positions) is how much further a pair's second channel is from each position.
    """
    middle = np.float32(len(energy) / 2)
    for pair in range(len(weights)):
        for position in range(paths_m.shape[1]):
            column = np.uint32(paths_m[pair, position] * np.float32(steps_per_m) + middle)
            sums[0, position] += weights[pair] * odd[pair, column]
            sums[1, position] += weights[pair] * energy[column]
