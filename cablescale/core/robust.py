"""Order statistics that ignore NaN, faster than NumPy's and without its warnings."""

import math
from collections.abc import Sequence

import numpy as np

MAD_TO_SIGMA = 1.4826  # for Gaussian values


def nanquantiles(values: np.ndarray, shares: Sequence[float], axis: int | None = None) -> list[np.ndarray]:
    """For each share, the mean of the two values nearest to the rank `share` (n - 1); NaN where there are none."""
    lines = values.ravel() if axis is None else np.moveaxis(values, axis, -1)
    shape = lines.shape[:-1]
    ordered = np.array(lines, order="C").reshape(math.prod(shape), lines.shape[-1])
    ordered.sort()
    last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=1) - 1, 0)
    each = np.arange(len(ordered))
    quantiles = []
    for share in shares:
        lower = ordered[each, np.floor(share * last).astype(int)]
        upper = ordered[each, np.ceil(share * last).astype(int)]
        quantiles.append((lower + upper).reshape(shape) / 2)
    return quantiles


def nanquantile(values: np.ndarray, share: float, axis: int | None = None) -> np.ndarray:
    return nanquantiles(values, [share], axis)[0]


def nanmedian(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    return nanquantile(values, 0.5, axis)
