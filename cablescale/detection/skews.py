"""How much heavier than a Gaussian's the tail of each test is. See `gaussian_equivalent`."""

from statistics import NormalDist

import numpy as np

from cablescale.detection.noise import DURATIONS, WIDTHS, NoiseModel, Series
from cablescale.detection.peaks import TAIL_LEVELS
from cablescale.detection.record import LONG, with_background

MIN_TAIL_COUNT = 25


def measured_skews(tails: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """From the highest level that is crossed often enough to count. Crossings come in clumps, hence the allowance."""
    skews = np.zeros(cells.shape)
    for index, level in enumerate(TAIL_LEVELS):
        counts = tails[..., index]
        counted = (counts >= MIN_TAIL_COUNT) & (cells > 0)
        share = np.clip((counts[counted] - 3 * np.sqrt(counts[counted])) / cells[counted], 1e-12, 0.05)
        gaussian = -np.array([NormalDist().inv_cdf(value) for value in share])
        skews[counted] = np.maximum(0, (level - gaussian) / (gaussian**2 - 1))
    return skews


def least_skews(noise: NoiseModel, listed: list[Series]) -> np.ndarray:
    """What the longest energy windows have even in Gaussian noise. A sample holds too few of them to show it.

    Their background is nearly as uncertain as they are, and dividing by it stretches the tail. This is the second-order
    term of (energy / background)^(1/4), with the cube root of each taken as Gaussian.
    """
    skews = np.zeros(noise.skew.shape)
    share = 1 - 1 / with_background(DURATIONS[-1], LONG.frames)  # of the variance, from the background
    bend = share * (1 - share) + 7 / 6 * share**2 - (1 - share) ** 2 / 6
    for index, series in enumerate(listed):
        if len(series.bands) == 1:
            averaging = noise.sum_spread[index, -1] / np.sqrt(WIDTHS[: noise.skew.shape[-1]])
            skews[index, -1] = bend * noise.spread[index, -1].min() * averaging
    return np.where(np.isfinite(skews), skews, 0)
