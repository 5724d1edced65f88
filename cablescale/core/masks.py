"""Boolean masks as stretches."""

import numpy as np


def stretches(mask: np.ndarray) -> np.ndarray:
    """The unbroken stretches of True along the last axis, in order.

    Returns one row for each: its indices on the other axes, if any, then its start and its stop.
    """
    *others, edges = np.nonzero(np.diff(mask, prepend=False, append=False))
    return np.column_stack([*(index[::2] for index in others), edges[::2], edges[1::2]])
