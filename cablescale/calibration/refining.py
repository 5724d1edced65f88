"""Fit the filters that whiten the lower octaves again, each at its own rate."""

from collections.abc import Sequence

import numpy as np

from cablescale.calibration import whitening
from cablescale.calibration.kernels import lower_half, prediction_errors
from cablescale.filtering.design import FIRST_REFINED, REFINING_ORDER

BLOCK_SAMPLES = 32
MIN_BLOCKS = 4
SHRINKAGE = 3.0  # a predictor that gains no more than so many times what chance would is dropped


def fit_refining(stretches: Sequence[np.ndarray] | np.ndarray, unrefined: np.ndarray) -> np.ndarray:
    """`FilterDesign.refining` for equally long whitened stretches (sample, channel). Too short a level is left."""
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
            predictor, size = whitening.fit_temporal(blocks, REFINING_ORDER, SHRINKAGE)
            refining[level - FIRST_REFINED] = [1 / size, *predictor]
            stretches = prediction_errors(stretches, predictor, size)
    return refining
