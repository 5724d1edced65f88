"""Fit the filters that whiten the lower octaves again, each at its own rate."""

import numpy as np

from cablescale.calibration import whitening
from cablescale.filtering.design import FIRST_REFINED, REFINING_ORDER
from cablescale.filtering.octaves import NEWER, OLDER

BLOCK_SAMPLES = 32
MIN_BLOCKS = 4
DOUBT = 3.0


def fit_refining(stretches: np.ndarray, unrefined: np.ndarray) -> np.ndarray:
    """`FilterDesign.refining` for whitened stretches (stretch, sample, channel). Too short a level stays as it is."""
    refining = unrefined.copy()
    for level in range(1, FIRST_REFINED + len(refining)):
        stretches = lower_half(stretches)
        if stretches.shape[1] // BLOCK_SAMPLES * len(stretches) < MIN_BLOCKS:
            break
        if level >= FIRST_REFINED:
            blocks = whitening.quiet_blocks(whitening.cut_blocks(list(stretches), BLOCK_SAMPLES))
            if not blocks.weight.any():  # gaps have left no whole stretch
                break
            # A low quantile of such short blocks lies under their mean, which is no drift.
            blocks = whitening.Blocks(blocks.values, blocks.weight / np.median(blocks.weight[blocks.weight > 0]))
            predictor, size = whitening.fit_temporal(blocks, REFINING_ORDER, DOUBT)
            refining[level - FIRST_REFINED] = [1 / size, *predictor]
            stretches = whitening.whiten_in_time(whitening.Blocks(stretches, blocks.weight), predictor, size).values
    return refining


def lower_half(stretches: np.ndarray) -> np.ndarray:
    """What the kernel's half-band filter passes on to the next level."""
    pairs = stretches.shape[1] // 2
    values = stretches[:, : 2 * pairs].reshape(len(stretches), pairs, 2, stretches.shape[2])
    poles = np.array([[OLDER], [NEWER]], np.float32)
    passed = values * poles
    for row in range(1, pairs):
        passed[:, row] += values[:, row - 1] - passed[:, row - 1] * poles
    return (passed[:, :, 0] + passed[:, :, 1]) * np.float32(0.5**0.5)
