"""Order statistics that ignore NaN, faster than NumPy's and without its warnings. See docs/extending.md."""

import math
from collections.abc import Sequence

import numpy as np

MAD_TO_SIGMA = 1.4826  # the standard deviation of Gaussian values over their median absolute deviation
LOWER_QUARTILE = 0.3186  # of the size of a unit Gaussian


def nanquantiles(values: np.ndarray, shares: Sequence[float], axis: int | None = None) -> list[np.ndarray]:
    """`np.nanquantile` with `method="midpoint"`, as a list with an array for each share.

    That is the mean of the two values nearest to the rank `share` (n - 1), and NaN where there are none.
    """
    if axis is None:
        lines = values.ravel()
    else:
        axes = list(range(values.ndim))
        axes.append(axes.pop(axis))
        lines = values.transpose(axes)
    shape = lines.shape[:-1]
    length = lines.shape[-1]
    ordered = np.array(lines, order="C").reshape(math.prod(shape), length)
    ordered.sort()
    if not len(ordered):
        return [np.empty(shape, ordered.dtype) for _ in shares]
    if not np.isnan(ordered[:, -1]).any():  # NaN is sorted last
        ranks = [share * (length - 1) for share in shares]
        return [(ordered[:, math.floor(rank)] + ordered[:, math.ceil(rank)]).reshape(shape) / 2 for rank in ranks]
    last = np.full(len(ordered), length - 1)
    holed = np.flatnonzero(np.isnan(ordered[:, -1]))
    last[holed] = np.maximum(np.isnan(ordered[holed]).argmax(1) - 1, 0)
    each = np.arange(len(ordered))
    quantiles = []
    for share in shares:
        lower = ordered[each, np.floor(share * last).astype(int)]
        upper = ordered[each, np.ceil(share * last).astype(int)]
        quantiles.append((lower + upper).reshape(shape) / 2)
    return quantiles


def nanquantile(values: np.ndarray, share: float, axis: int | None = None) -> np.ndarray:
    """`nanquantiles` for one share."""
    return nanquantiles(values, [share], axis)[0]


def nanmedian(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """`nanquantiles` for the share 1/2."""
    return nanquantile(values, 0.5, axis)
