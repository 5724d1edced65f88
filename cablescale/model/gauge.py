"""A channel reports the mean strain over its gauge length."""

import numpy as np
from scipy import sparse


def gauge_weights(centres_m: np.ndarray, gauge_m: float, cell_m: float, cells: int) -> sparse.csr_array:
    """(n_channels, n_cells): the share of each gauge that lies in each cell of a grid that starts at 0.

        weight[i, j] = length of ([x_i - g / 2, x_i + g / 2] within [j dx, (j + 1) dx]) / g

    Parameters
    ----------
    centres_m : (n_channels,) x, from the start of the grid.
    gauge_m, cell_m : g and dx.
    """
    centres = centres_m[:, None] / cell_m
    width = gauge_m / cell_m
    low = centres - width / 2
    high = centres + width / 2
    cell = np.floor(low).astype(int) + np.arange(int(width) + 2)
    overlap = np.minimum(high, cell + 1) - np.maximum(low, cell)
    used = (overlap > 1e-9 * width) & (cell >= 0) & (cell < cells)
    channel, _ = np.nonzero(used)
    return sparse.csr_array((overlap[used] / width, (channel, cell[used])), shape=(len(centres), cells))
