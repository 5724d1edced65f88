"""A mask over time and channels, as rectangles for the coverage."""

import numpy as np


def join_channels(runs: np.ndarray) -> list[tuple[int, int, int, int]]:
    """Join the runs of neighbouring channels that start and stop together.

    Parameters
    ----------
    runs : (n_runs, 3) integers, in any order: the start and stop in time, and the channel.

    Returns
    -------
    The start, stop, first channel and last channel of each rectangle, in ascending order.
    """
    if not len(runs):
        return []
    starts, stops, channels = runs.T
    runs = runs[np.lexsort([channels, stops, starts])]
    continues = (np.diff(runs, axis=0) == (0, 0, 1)).all(axis=1)  # the same times, on the next channel
    firsts = runs[np.append(True, ~continues)]
    lasts = runs[np.append(~continues, True)]
    return [tuple(rectangle) for rectangle in np.column_stack([firsts, lasts[:, 2]]).tolist()]
