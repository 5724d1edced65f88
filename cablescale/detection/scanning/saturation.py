"""The cells of a span in which channels stay at a rail.

The filter takes a rail as a measurement, so the way there and back is tested like any load or vibration. In between
there is no noise, and such cells must not pass for the quiet level.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cablescale.core.tuning import TUNING
from cablescale.detection.scanning.cells import Cells
from cablescale.filtering.kernels.conditioning import STUCK_SAMPLES

SEVERAL_CHANNELS = 3  # at a rail in one frame, which may then look like a jump of the instrument


class Saturation(NamedTuple):
    """Masks (row, channel), but for the last."""

    no_energy: np.ndarray  # at a rail for the whole cell, or whitened with a channel that is: its energy means nothing
    no_change: np.ndarray  # at a rail in the cells before and after too: nor does the change of the mean
    stuck: np.ndarray  # at a rail throughout
    frames: np.ndarray  # (frame) in which several channels may reach a rail or leave it


def find_saturation(cells: Cells) -> Saturation:
    nothing = np.zeros((cells.rows, cells.mean.shape[1]), bool)
    frames = cells.frames
    if cells.saturated is None:
        return Saturation(nothing, nothing, nothing, np.zeros(frames, bool))
    share = cells.saturated[:frames]
    lag = -(-STUCK_SAMPLES // cells.frame_samples)  # frames from a leap until the value counts as held
    stuck = (share[lag:] == 1).all(0) & (frames > lag)
    whole = ((share == 1) & ~stuck).reshape(cells.rows, cells.frames_per_cell, -1).all(1)
    several = np.count_nonzero(share[:, ~stuck], axis=1) >= SEVERAL_CHANNELS
    return Saturation(
        no_energy=ndimage.maximum_filter1d(whole, 2 * TUNING.neighbour_channels + 1, axis=1),
        no_change=ndimage.minimum_filter1d(whole, 3, axis=0),
        stuck=nothing | stuck,
        frames=ndimage.maximum_filter1d(several, 2 * lag + 1),
    )
