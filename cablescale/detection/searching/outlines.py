"""The outline of each basin: its body, summit and centre.

Noise makes a thousand small basins in a tile, so those of like size are stacked and measured together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cablescale.core.tuning import TUNING
from cablescale.detection.searching.footprints import Basins, centroid, excess_of

CLOSING = (3, 5)  # rows and channels: a pause of two cells, or a few dead channels, do not part a footprint
SMALLEST_STACK = (8, 16)  # rows and channels

# Rows and channels are the tile's. A pair is a start and a stop.
OUTLINE_DTYPE = np.dtype(
    [
        ("label", "i8"),
        ("rows", "i8", 2),  # of the body
        ("channels", "i8", 2),
        ("peak_row", "i8"),
        ("summit", "i8"),  # the first highest channel of the peak row
        ("loud_rows", "i8", 2),  # in which the summit's channel is within `prominence_db` of the top
        ("top_channels", "i8", 2),  # as high as the summit: a faint basin is drawn flat
        ("top_db", "f4"),
        ("centre", "f8"),  # in channels, over the whole time
        ("peak_centre", "f8"),  # in the peak row
    ]
)


class Stack(NamedTuple):
    labels: np.ndarray  # (basin)
    corners: np.ndarray  # (basin, 2): the first row and channel of each
    level_db: np.ndarray  # (basin, row, channel), with 0 outside the basin


def stack_basins(basins: Basins, level_db: np.ndarray, is_wanted: np.ndarray) -> Iterator[Stack]:
    """The basins whose label `is_wanted`, each padded to a power of two in both directions."""
    boxes = basins.boxes()
    corners = boxes[:, ::2]
    sides = np.maximum(boxes[:, 1::2] - corners, SMALLEST_STACK)
    shapes, shape_of = np.unique(2 ** np.ceil(np.log2(sides)).astype(int), axis=0, return_inverse=True)
    levels = level_db[basins.rows, basins.channels]
    drawn = np.flatnonzero((levels > 0) & is_wanted[basins.labels])
    shape_of_cell = shape_of.ravel()[basins.labels[drawn]]
    for index, shape in enumerate(shapes):
        cells = drawn[shape_of_cell == index]
        labels = basins.labels[cells]
        members = np.flatnonzero(np.bincount(labels))
        if len(members):
            stacked = np.zeros((len(members), *shape), np.float32)
            rows = basins.rows[cells] - corners[labels, 0]
            channels = basins.channels[cells] - corners[labels, 1]
            stacked[np.searchsorted(members, labels), rows, channels] = levels[cells]
            yield Stack(members, corners[members], stacked)


def outline(stack: Stack) -> tuple[np.ndarray, np.ndarray]:
    """The outlines, and which rows (basin, row) of the stack are in each one's body."""
    level_db = stack.level_db
    each = np.arange(len(level_db))
    first_row, first_channel = stack.corners.T
    in_time = level_db.max(2)
    top_db = in_time.max(1)
    peak_row = in_time.argmax(1)
    at_peak = level_db[each, peak_row]
    summit = at_peak.argmax(1)

    excess = excess_of(level_db)
    summed_db = 10 * np.log10(1 + excess.mean(1, float))
    # Sums, so that a speck of noise beside the footprint does not stretch it; but not over a faint broad skirt.
    excess[excess < excess.max((1, 2), keepdims=True) * 10 ** (-TUNING.body_db / 10)] = 0
    body_rows = _in_body(np.sort(excess, axis=2)[:, :, -CLOSING[1] :].sum(2))
    excess[~body_rows] = 0
    body_channels = _in_body(np.sort(excess, axis=1)[:, -CLOSING[0] :].sum(1))
    is_loud = level_db[each, :, summit] > np.maximum(0, top_db - TUNING.prominence_db)[:, None]

    outlines = np.zeros(len(each), OUTLINE_DTYPE)
    outlines["label"] = stack.labels
    outlines["rows"] = _extents(body_rows, first_row)
    outlines["channels"] = _extents(body_channels, first_channel)
    outlines["peak_row"] = first_row + peak_row
    outlines["summit"] = first_channel + summit
    outlines["loud_rows"] = _extents(is_loud, first_row)
    outlines["top_channels"] = _extents(at_peak == top_db[:, None], first_channel)
    outlines["top_db"] = top_db
    outlines["centre"] = first_channel + centroid(summed_db)
    outlines["peak_centre"] = first_channel + centroid(at_peak)
    return outlines, body_rows


def _in_body(energy: np.ndarray) -> np.ndarray:
    """(basin, row or channel): where `energy` lies within `body_db` - 3 dB of its basin's highest."""
    return energy > 2 * energy.max(1, keepdims=True) * 10 ** (-TUNING.body_db / 10)


def _extents(inside: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(basin, 2): from the first to the last that is true."""
    starts = inside.argmax(1)
    stops = inside.shape[1] - inside[:, ::-1].argmax(1)
    return offsets[:, None] + np.column_stack([starts, stops])
