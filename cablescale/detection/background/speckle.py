"""Speckle: a broad source lifts some channels far more than their neighbours, which looks like fading.

The whitening takes out what neighbours share, and leaves of a smooth wavefield only the unevenness of the coupling.
A channel's share of that is about chi-square with one degree of freedom: one in 7,000 gains 32 times the median.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cablescale.core.robust import nanmedian, nanquantile
from cablescale.core.tuning import TUNING

MOST_SPECKLE = 10 ** (TUNING.body_db / 10)  # times what the typical channel around gains
WHITE_RATIO = 3  # the most that two bands of a fade differ in what they gain
MOST_LASER = 2  # the factor up to which a rise of the whole cable is the laser's, and no source's
LEAST_COVER = 0.05  # of added energy: about three standard errors of a group's median
ALONG_TIME = np.array([[0, 1, 0]] * 3)


class _Surroundings(NamedTuple):
    """The level of the cable, in groups of channels of which a fade and its leaks leave most alone."""

    medians: np.ndarray  # (band, row, group)
    highest: np.ndarray  # the same, of each group and its two neighbours
    group: np.ndarray  # (channel)

    @classmethod
    def of(cls, level: np.ndarray, size: int) -> "_Surroundings":
        channels = level.shape[2]
        firsts = np.linspace(0, channels - size, -(-channels // size)).round().astype(int)
        medians = nanmedian(level[:, :, firsts[:, None] + np.arange(size)], 3)
        highest = ndimage.maximum_filter1d(np.nan_to_num(medians), 3, axis=2)
        return cls(medians, highest, np.arange(channels) * len(firsts) // channels)


def speckle_limit(level: np.ndarray, group_channels: int) -> np.ndarray:
    """The highest that speckle can lift each cell of `level` (band, row, channel), which is 1 where it is quiet:

    1 + MOST_SPECKLE * (level of the cable around - 1)
    """
    if level.shape[2] < group_channels:
        return np.ones_like(level)
    around = _Surroundings.of(level, group_channels)
    return _limit(around.highest)[:, :, around.group]


def _limit(level_around: np.ndarray) -> np.ndarray:
    return 1 + MOST_SPECKLE * np.maximum(level_around - 1, 0)


def without_speckle(raised: np.ndarray, blocks: np.ndarray, held_blocks: int, group_channels: int) -> np.ndarray:
    """`raised` (block, channel), less each run in time during which the cable around rises, and never leaves it clear.

    A run is clear where it stands over the `speckle_limit` in the top band, or in another in which it gains about as
    much. A ship leaves some band alone, and a fade none.

    blocks : (band, block, channel) energies over the quiet level, from the top band down; inf where unknown.
    held_blocks : a level counts if it is kept up for so long.
    group_channels : the cable around is the median of so many.
    """
    if raised.shape[1] < group_channels:
        return raised
    level = _lowest_of_each(blocks, held_blocks)
    around = _Surroundings.of(level, group_channels)
    # The lowest of several blocks lies under 1, by more in a band of few samples.
    usual = nanquantile(around.medians.reshape(len(level), -1), TUNING.quiet_quantile, 1)[:, None, None]
    level /= usual
    is_white = WHITE_RATIO * (level - 1) > level[0] - 1
    limit = _limit(around.highest / usual) + TUNING.least_fade
    is_clear = (is_white & (level > limit[:, :, around.group])).any(0)
    laser = np.fmin(nanquantile(around.medians[0], TUNING.ambient_quantile, 1)[:, None], MOST_LASER * usual[0])
    cover = (around.highest[0] / laser - 1)[:, around.group]

    runs, count = ndimage.label(raised, ALONG_TIME)
    block, channel = np.nonzero(raised)
    run = runs[block, channel]
    row = np.minimum(block // held_blocks, len(is_clear) - 1)
    ever_clear = np.bincount(run, is_clear[row, channel], count + 1) > 0
    # A fade that an end of the tile cuts may have its depth beyond, so only a plain source counts against it.
    is_cut = np.isin(run, runs[[0, -1]])
    is_covered = cover[row, channel] > np.where(is_cut, TUNING.least_fade, LEAST_COVER)
    ever_covered = np.bincount(run, is_covered, count + 1) > 0
    return raised & (ever_clear | ~ever_covered)[runs]


def _lowest_of_each(blocks: np.ndarray, length: int) -> np.ndarray:
    """(band, row, channel): the lowest in each `length` blocks; NaN where none is known."""
    bands, count, channels = blocks.shape
    lowest = blocks[:, : count // length * length].reshape(bands, -1, length, channels).min(2)
    return np.where(np.isfinite(lowest), lowest, np.float32(np.nan))
