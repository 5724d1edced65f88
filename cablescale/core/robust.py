"""Order statistics that ignore NaN, faster than NumPy's and without its warnings."""

import numpy as np

MAD_TO_SIGMA = 1.4826  # for Gaussian values


def nanquantile(values: np.ndarray, share: float, axis: int | None = None) -> np.ndarray:
    """The mean of the two values nearest to the rank `share` (n - 1); NaN where there are none."""
    if axis is None:
        values = values.ravel()
        axis = 0
    ordered = np.sort(values, axis)
    count = np.count_nonzero(~np.isnan(ordered), axis, keepdims=True)
    rank = share * np.maximum(count - 1, 0)
    lower = np.take_along_axis(ordered, np.floor(rank).astype(int), axis)
    upper = np.take_along_axis(ordered, np.ceil(rank).astype(int), axis)
    return np.squeeze(lower + upper, axis) / 2


def nanmedian(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    return nanquantile(values, 0.5, axis)
