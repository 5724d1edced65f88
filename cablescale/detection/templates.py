"""Matched filters along the cable for the tests of the mean: what a load or an offset leaves in the innovations."""

import numpy as np

from cablescale.detection.findings import Shape
from cablescale.filtering.design import FilterDesign
from cablescale.filtering.steady import WAVENUMBERS, closed_loop

SHAPES = (Shape.LOAD, Shape.LOAD, Shape.CHANNEL_STEP, Shape.OFFSET, Shape.OFFSET)
CENTRES = (0.0, 0.5, 0.0, 0.0, 0.0)  # in channels: a load may sit on a channel or between two
HALF_WIDTHS = (1, 0, 0, 1, 3)
PULSE_FRAMES = 4  # in strain rate a load shows only while the cable settles
RIDGE = 2e-3


def favour(beside_edge: np.ndarray) -> np.ndarray:
    """(template, channel): which template wins a close call.

    Uneven coupling distorts a load, so it is favoured; but on the last channels it looks just like a step of one.
    """
    return np.where(beside_edge, np.array([0.9, 0.9, 1, 0.9, 0.9])[:, None], np.array([1.05, 1.05, 1, 1, 1])[:, None])


def signatures(design: FilterDesign, gauge_channels: float) -> np.ndarray:
    """(template, tap): the mean innovation for a unit jump of strain across a load, and for unit offsets.

    For strain rate, a load's row is the sum of the innovations after it is applied.
    """
    k = WAVENUMBERS
    reach = 8 if gauge_channels < 4 else 14
    taps = np.arange(-reach, reach + 1)[:, None]
    gauge = np.sinc(k * max(gauge_channels, 1) / (2 * np.pi)) / np.sinc(k / (2 * np.pi))
    of_load, of_offset = _responses(design)
    # A force towards positive displacement raises the strain before it and lowers it after.
    on_channel, between = -np.sin(taps * k) * np.cos(k / 2), -np.sin((taps - 0.5) * k)
    loads = [shape * gauge * of_load / (2 * np.sin(k / 2)) for shape in (on_channel, between)]
    bumps = [gauge * np.exp(-((k * width) ** 2) / 2) * width * (2 * np.pi) ** 0.5 for width in (1.2, 3.0)]
    offsets = [np.cos(taps * k) * spectrum * of_offset for spectrum in (1, *bumps)]
    return np.mean(loads + offsets, -1)


def _responses(design: FilterDesign) -> tuple[np.ndarray, np.ndarray]:
    """By wavenumber, the innovation per unit of the static strain of a load, and per unit of a measured offset."""
    ones = np.ones_like(WAVENUMBERS)
    if not design.stencils.size:
        return ones, ones
    closed, stiffness = closed_loop(design.stencils, design.retention, design.is_rate)
    remaining = np.linalg.inv(np.eye(2) - closed)
    error = remaining @ (stiffness[:, None, None] * np.ones((2, 1)))
    if not design.is_rate:
        return error[:, 0, 0], error[:, 0, 0]
    samples = (PULSE_FRAMES - 1) * design.frame_samples
    total = samples * error - remaining @ closed @ (np.eye(2) - np.linalg.matrix_power(closed, samples)) @ error
    return total[:, 1, 0], ones


def matched_weights(
    patterns: np.ndarray, correlation: np.ndarray, extra: np.ndarray, good: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weights (template, tap, channel) that estimate each pattern's amplitude, and the relative noise of each.

    The noise of the means has the given correlation by lag, plus `extra` variance on single channels. The weights sum
    to zero, so that swell, common-mode drift and the even strain that spreads from a load all cancel. Taps on bad
    channels and beyond the ends get no weight.
    """
    count = patterns.shape[1]
    taps = np.arange(count)
    around = np.arange(len(good))[:, None] + taps
    unusable = np.pad(np.where(good, extra, 1e9), count // 2, constant_values=1e9)[around]
    strengths, vectors = np.linalg.eigh(correlation[abs(taps[:, None] - taps)])
    shared = (vectors * (np.maximum(strengths, 0) + RIDGE)) @ vectors.T
    covariance = shared + 1e4 + unusable[:, :, None] * np.eye(count)
    weights = np.linalg.solve(covariance, np.broadcast_to(patterns.T, (len(good), *patterns.T.shape)))
    information = np.einsum("ctk,kt->kc", weights, patterns)
    weights = np.einsum("ctk->ktc", weights * (unusable < 1e9)[:, :, None]) / information[:, None]
    # Where the telling part of a pattern falls on no usable channel, the test is off.
    usable = information > 1e-3 * information.max(1, keepdims=True)
    return weights * usable[:, None], np.where(usable, information**-0.5, np.inf)
