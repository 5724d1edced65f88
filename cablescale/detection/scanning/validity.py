"""Which cells of a span hold a settled measurement, and the rest as rectangles for the coverage."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cablescale.calibration.whitening import DEAD, LOUD
from cablescale.core.masks import stretches
from cablescale.core.rectangles import join_channels
from cablescale.core.tuning import TUNING
from cablescale.filtering.design import LEAK_CHANNELS

MOST_RECTANGLES = 60  # for one reason in one span; more become one row that gives their share
LONE_ROWS = 10  # to each side of a short dropout that is masked, so that a tenth of the time is lost at most
SHARED_CHANNELS = 16  # side by side, for one missing sample to count. On fewer, coarse integers may fake it in an event
HEALTH = {DEAD: "dead channel (missing or constant in the calibration sample)", LOUD: "noisy channel"}


class Rectangle(NamedTuple):
    start: int  # rows
    stop: int
    first: int  # channels, both included
    last: int
    reason: str


def unsettled(down: np.ndarray, absent: np.ndarray, good: np.ndarray, cell_s: float) -> np.ndarray:
    """The cells (row, channel) that have data, but that a start or a dropout disturbs.

    The filter and the whitening lean on a channel's neighbours, so those are disturbed for as long as it is down. Only
    a channel that is `absent` throughout leaves them steady, at another level.
    """
    disturbed = np.zeros_like(down)
    if down.any():
        passing = down & ~absent
        recovery = int(np.ceil(TUNING.recovery_s / cell_s))
        disturbed |= passing
        disturbed[:-1] |= passing[1:]  # a stuck channel is noticed a few samples late
        for rows in range(1, recovery + 1):
            disturbed[rows:] |= passing[:-rows]
        disturbed = ndimage.maximum_filter1d(disturbed, 2 * TUNING.neighbour_channels + 1, axis=1)
    disturbed[0] = True
    return disturbed & good & ~down


def short_dropouts(missing: np.ndarray, frame_samples: int, candidates: np.ndarray) -> np.ndarray:
    """The cells (row, channel) whose energy a dropout of a few samples disturbs: the whitening has lost its history.

    Where such dropouts are frequent they are part of the noise, and are examined with it.

    missing : (row, channel) the share of missing samples in each cell's worst frame.
    candidates : (row, channel) settled cells with missing samples.
    """
    if not candidates.any():
        return candidates
    nearby = ndimage.correlate1d(candidates.astype(int), np.ones(2 * LONE_ROWS + 1), axis=0, mode="constant")
    is_lone = nearby <= 2  # it may straddle two cells
    is_shared = ndimage.minimum_filter1d(candidates, SHARED_CHANNELS, axis=1)
    disturbed = candidates & is_lone & ((missing * frame_samples > 1) | is_shared)
    return ndimage.maximum_filter1d(disturbed, 2 * LEAK_CHANNELS + 1, axis=1)


def with_neighbours(mask: np.ndarray) -> np.ndarray:
    """A mask (row, channel), one channel wider to each side."""
    return ndimage.maximum_filter1d(mask, 3, axis=1) if mask.any() else mask


def around_edges(filled: np.ndarray, cell_s: float) -> np.ndarray:
    """Where a filter of strain rate feels the first and last samples of a fill, which it adds up to a strain."""
    if not filled.any():
        return filled
    edges = np.diff(filled, axis=0, prepend=filled[:1])
    rows = 2 * int(np.ceil(TUNING.recovery_s / cell_s)) + 1
    return ndimage.maximum_filter(edges, (rows, 4 * TUNING.neighbour_channels + 1))


def bad_channels(health: np.ndarray, rows: int) -> Iterator[Rectangle]:
    for state, reason in HEALTH.items():
        for _, _, first, last in _boxes(health[None] == state):
            yield Rectangle(0, rows, first, last, reason)


def rectangles(mask: np.ndarray, good: np.ndarray, reason: str) -> Iterator[Rectangle]:
    """A mask (row, channel) as rectangles, which may span the channels that are not `good`."""
    if not mask.any():
        return
    rows = np.flatnonzero(mask.any(1))
    top = int(rows[0])
    within = _boxes(_across_bad(mask[top : rows[-1] + 1], good))  # in most spans, only the first row
    boxes = [(top + start, top + stop, first, last) for start, stop, first, last in within]
    if len(boxes) > MOST_RECTANGLES:
        channels = np.flatnonzero(mask.any(0))
        share = mask[rows[0] : rows[-1] + 1, channels[0] : channels[-1] + 1].mean()
        boxes = [(rows[0], rows[-1] + 1, channels[0], channels[-1])]
        reason += f" (scattered over {100 * share:.2g}% of this stretch)"
    for box in boxes:
        yield Rectangle(*box, reason)


def _across_bad(mask: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Bad channels have rows of their own; they need not cut other rectangles in two."""
    usable = np.flatnonzero(good)
    if not len(usable):
        return mask
    channels = np.arange(len(good))
    before = usable[(np.searchsorted(usable, channels, "right") - 1).clip(0)]
    after = usable[np.searchsorted(usable, channels).clip(max=len(usable) - 1)]
    return mask[:, before] & mask[:, after]


def _boxes(mask: np.ndarray) -> list[tuple[int, int, int, int]]:
    """Each channel's runs in time, joined where neighbours have the same run: start, stop, first and last channel."""
    return join_channels(stretches(mask.T)[:, [1, 2, 0]])
