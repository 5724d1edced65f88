"""Speckle: a broad source lifts some channels far more than their neighbours, which looks like fading.

The whitening takes out what neighbours share, and leaves of a smooth wavefield only the unevenness of the coupling.
A channel's share of that is about chi-square with one degree of freedom: one in 7,000 gains 32 times the median.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cablescale.core.robust import nanmedian, nanquantile, nanquantiles
from cablescale.core.tuning import TUNING
from cablescale.detection.baseline import channel_groups

MOST_SPECKLE = 10 ** (TUNING.body_db / 10)  # times what the typical channel around gains
WHITE_RATIO = 3  # the most that two bands of a fade differ in what they gain
MOST_LASER = 2  # the factor up to which a rise of the whole cable is the laser's, and no source's
STEADY_BANDS = 2  # from the top: they hold enough samples for the cable's level to show a faint source
CHANCE_LIFT = 6.5  # times the step between two low quantiles of the medians: five standard deviations
ALONG_TIME = np.array([[0, 1, 0]] * 3)


class _Surroundings(NamedTuple):
    """The level of the cable, in groups of channels of which a fade and its leaks leave most alone."""

    medians: np.ndarray  # (band, row, group)
    highest: np.ndarray  # the same, of each group and its two neighbours
    group: np.ndarray  # (channel)

    @classmethod
    def of(cls, level: np.ndarray, size: int) -> "_Surroundings":
        channels = level.shape[2]
        groups = channel_groups(channels, size)
        medians = nanmedian(level[:, :, groups], 3)
        highest = ndimage.maximum_filter1d(np.nan_to_num(medians), 3, axis=2)
        return cls(medians, highest, np.arange(channels) * len(groups) // channels)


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
    """`raised` (block, channel), less each run in time that comes with a rise of the cable around, and is never clear.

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
    shares = (TUNING.quiet_quantile, TUNING.ambient_quantile)
    usual, middling = (each[:, None, None] for each in nanquantiles(around.medians.reshape(len(level), -1), shares, 1))
    level /= usual
    is_white = WHITE_RATIO * (level - 1) > level[0] - 1
    limit = _limit(around.highest / usual) + TUNING.least_fade
    is_clear = (is_white & (level > limit[:, :, around.group])).any(0)
    laser = np.fmin(nanquantile(around.medians, TUNING.ambient_quantile, 2)[:, :, None], MOST_LASER * usual)
    # Where every channel's level wanders by itself, so do the medians, with no source.
    least_lift = np.maximum(TUNING.least_fade, CHANCE_LIFT * (middling / usual - 1))
    is_lifted = around.highest > laser * (1 + least_lift)
    is_covered = is_lifted[:STEADY_BANDS].any(0)[:, around.group]

    runs, count = ndimage.label(raised, ALONG_TIME)
    block, channel = np.nonzero(raised)
    run = runs[block, channel]
    row = np.minimum(block // held_blocks, len(is_clear) - 1)
    ever_clear = np.bincount(run, is_clear[row, channel], count + 1) > 0
    # Speckle rises and falls with its source, so most of its energy comes while that is there.
    gain = np.nan_to_num(level[0, row, channel] - 1).clip(0)
    is_speckle = 2 * np.bincount(run, gain * is_covered[row, channel], count + 1) > np.bincount(run, gain, count + 1)
    return raised & (ever_clear | ~is_speckle)[runs]


def _lowest_of_each(blocks: np.ndarray, length: int) -> np.ndarray:
    """(band, row, channel): the lowest in each `length` blocks; NaN where none is known."""
    bands, count, channels = blocks.shape
    lowest = blocks[:, : count // length * length].reshape(bands, -1, length, channels).min(2)
    return np.where(np.isfinite(lowest), lowest, np.float32(np.nan))
