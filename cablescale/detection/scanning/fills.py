"""The cells of a span that lie in a filled gap, or in the ringing that a filter has spread from it."""

import math

import numpy as np
from scipy import ndimage

from cablescale.core.robust import nanmedian, nanquantiles
from cablescale.core.tuning import TUNING
from cablescale.detection.scanning.cells import Cells
from cablescale.detection.scanning.offset_pulses import find_offset_pulses

LEAST_WINDOWS = 2  # among a cell and those around it; one alone may be chance
RESAMPLED_SHARE = 0.3  # of the rows. With the time to settle, so many gaps would leave none to examine
RESAMPLED_ROWS = 8  # the fewest, since one gap is a large share of a brief record
RESAMPLED_WIDTH = 0.05  # of the channels, for a row to count
LULL_ROWS = 4  # ringing passes through zero, and is under the noise for so long at most
EDGE_WINDOWS = 4  # from a gap's edge, within which a steep filter rings with too many tones to be recognised
FALL_ROWS = 8  # in which the energy of ringing halves at least
RAGGED_SHARE = 0.6  # of its bounding box: a fill that covers more is one gap, with edges that are unsure
RINGING = 3.0  # in energy over the quiet level, down to which ringing is followed
RISE = 4.0  # in energy over the rows before, which ringing never does
MOST_SCATTER = 100.0  # in energy, over the quiet level
SCATTER_POWER = 3  # takes the ratio of two low quantiles out to the upper tail of the noise
ALONG_TIME = [[0, 1, 0], [0, 1, 0], [0, 1, 0]]  # connectivity in (row, channel)
ALONG_CABLE = [[0, 0, 0], [1, 1, 1], [0, 0, 0]]


def find_fills(cells: Cells, absent: np.ndarray, good: np.ndarray, window_rows: float) -> np.ndarray:
    """The mask (row, channel) of the fills and their ringing.

    absent : (row, channel) cells with missing or constant samples.
    good : (channel) usable according to the calibration.
    window_rows : the length, in rows, of the windows that the kernel judged.
    """
    filled = np.zeros_like(absent)
    if cells.filled is not None:
        filled = _confirmed(_without_resampling(cells.filled[: cells.rows], absent), window_rows)
    for frame in find_offset_pulses(cells.largest[: cells.frames], cells.step_energy[: cells.frames], good):
        filled[frame // cells.frames_per_cell] = True
    if not filled.any():
        return filled
    filled = _joined(filled, absent, good)
    levels = np.where(filled | absent | ~good, np.nan, _levels(cells))
    edge_rows = math.ceil(EDGE_WINDOWS * window_rows)
    labels, _ = ndimage.label(filled)
    for label, (rows, channels) in enumerate(ndimage.find_objects(labels), 1):
        own = labels[rows, channels] == label
        if own.mean() > RAGGED_SHARE:
            own = np.ones_like(own)
            filled[rows, channels] = True
        excess = _over_quiet(nanmedian(levels[:, :, channels], 2))
        before = _ringing_rows(excess[: rows.start][::-1], edge_rows)
        after = _ringing_rows(excess[rows.stop :], edge_rows)
        filled[max(0, rows.start - before) : rows.start, channels] |= own[:LULL_ROWS].any(0)
        filled[rows.stop : rows.stop + after, channels] |= own[-LULL_ROWS:].any(0)
    return filled & good


def _without_resampling(windows: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """A record that was interpolated to a higher rate has short fills all through it. They are no gaps."""
    is_short = (windows > 0) & ~absent
    most_rows = max(RESAMPLED_SHARE * np.count_nonzero(~absent.all(1)), RESAMPLED_ROWS)
    is_resampled = np.count_nonzero(is_short.mean(1) > RESAMPLED_WIDTH) > most_rows
    return np.where(is_short & is_resampled, 0, windows)


def _confirmed(windows: np.ndarray, window_rows: float) -> np.ndarray:
    """A window counts where it ends, so a long one lies in the rows before. The next holds the gap's end."""
    around = ndimage.correlate(windows, np.ones((2 * math.ceil(window_rows) + 1, 3)), mode="constant")
    ends = (windows > 0) & (around >= LEAST_WINDOWS)
    filled = ends.copy()
    for rows in range(1, int(2 * window_rows)):
        filled[:-rows] |= ends[rows:]
    for rows in range(1, int(window_rows) + 1):
        filled[rows:] |= ends[:-rows]
    return filled


def _joined(filled: np.ndarray, absent: np.ndarray, good: np.ndarray) -> np.ndarray:
    """With the constant parts of a fill that was rounded to integers, and the channels between two filled ones."""
    filled = ndimage.binary_propagation(filled, ALONG_TIME, filled | absent)
    filled = ndimage.binary_propagation(filled, ALONG_CABLE, filled | absent | ~good)
    return ndimage.grey_closing(filled, (1, TUNING.neighbour_channels + 1))


def _levels(cells: Cells) -> np.ndarray:
    """(measure, row, channel): each band's energy, and that of the changes of the mean that are not shared."""
    mean = cells.mean[: cells.rows].astype(float)
    uneven = ndimage.correlate1d(np.diff(mean, axis=0, prepend=mean[:1]), [1, -2, 1], axis=1)
    return np.concatenate([cells.energy[0, :, : cells.rows], uneven[None] ** 2])


def _over_quiet(levels: np.ndarray) -> np.ndarray:
    """For each row of `levels` (measure, row), how far its loudest measure is over what noise reaches."""
    lowest, low = nanquantiles(levels, (TUNING.quiet_quantile, TUNING.ambient_quantile), 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        scatter = np.fmin((low / lowest) ** SCATTER_POWER, MOST_SCATTER)  # large on few channels, and under swell
        noise_reach = low * np.fmax(RINGING, scatter)
        return np.nan_to_num(np.fmax.reduce(levels / noise_reach[:, None]))


def _ringing_rows(excess: np.ndarray, edge_rows: int) -> int:
    """How many of the rows that lead away from a fill ring.

    It is loudest at the gap's true edge, within `edge_rows`, and then dies away. What rises or lasts is an event.
    """
    near_edge = excess[: edge_rows + 1]
    starts_loud = (excess[:1] > 1).any()
    if not (starts_loud or (near_edge > RISE).any()):
        return 0
    edge = int(near_edge.argmax()) + 1
    rows = edge
    for row in range(edge, len(excess)):
        lately = excess[max(0, row - LULL_ROWS) : row].max()
        if row >= rows + LULL_ROWS or excess[row] / RISE > lately:
            break
        if row >= edge + 2 * FALL_ROWS:
            earlier, later = excess[row - 2 * FALL_ROWS : row].reshape(2, -1).max(1)
            if later > earlier / 2:
                return row - 2 * FALL_ROWS
        if excess[row] > 1:
            rows = row + 1
    return rows + rows // LULL_ROWS  # the tests that sum cells see it for longer
