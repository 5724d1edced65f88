"""Take fading out of pictures. It is so common that it would set most pixels of a long record.

The detector judges each fade by itself, from both layers and the quiet levels (`detection.background.fading`). A
picture has only one layer's codes, and covers a whole map, so this is a plain grey-scale filter on bytes.
"""

import math

import numpy as np

from cablescale.detection.activity import DB_PER_CODE, LOWEST, UNEXAMINED
from cablescale.detection.baseline import block_sums, opening, running

UNKNOWN = np.uint8(255)  # in place of UNEXAMINED, where a minimum is taken
_MEAN_ROWS = 4
_FADE_MEANS = 5  # a fade stays up for so many means at least: about 25 s
FADE_ROWS = _MEAN_ROWS * (_FADE_MEANS + 1)  # to each side, that a cell's fade is judged by
_LEAK_CHANNELS = 4  # to each side, over which the whitening spreads a fade
_NARROW = round(5 / DB_PER_CODE)  # a third of its energy is left a gauge away; a real source keeps more
_LEAST_FADE_DB = 1.5
_FADE_SIGMAS = 4.0  # of a mean of noise, which is more than that at low sampling rates
_SLACK = round(1 / DB_PER_CODE)  # for the noise in a lower band's own rise


def without_fades(codes: np.ndarray, dof: np.ndarray, gauge_channels: int) -> np.ndarray:
    """Take off each rise that lasts, is white, and is no wider than a gauge. Brief events on top of it remain.

    It is measured in the top band, where the interrogator's own noise leads, and a lower band loses no more than it
    rose by itself.

    Parameters
    ----------
    codes : (n_bands, n_rows, n_channels) uint8, of the layer `single`, with the top band first. So is the result.
    dof : (n_bands,) the degrees of freedom of one cell.
    """
    rows, channels = codes.shape[1:]
    narrow_channels = gauge_channels + 2
    if rows < _MEAN_ROWS * _FADE_MEANS or channels < narrow_channels:
        return codes
    counts = block_sums(codes[0] >= LOWEST, _MEAN_ROWS)
    wide_channels = narrow_channels + 2 * _LEAK_CHANNELS
    top = _lasting_level(codes[0], counts)
    top_rise = _over_neighbours(top, wide_channels)

    noise_db = 10 / math.log(10) * math.sqrt(2 / (dof[0] * _MEAN_ROWS))
    least_rise = round(max(_LEAST_FADE_DB, _FADE_SIGMAS * noise_db) / DB_PER_CODE)
    needed_rise = np.maximum(np.minimum(top_rise // 2, _NARROW), least_rise)
    is_fade = _over_neighbours(top, narrow_channels) >= needed_rise
    padded = np.pad(is_fade.T, ((_LEAK_CHANNELS, _LEAK_CHANNELS), (0, 0)))
    near_fade = running(padded, 2 * _LEAK_CHANNELS + 1, np.maximum).T
    fade = np.where(near_fade, top_rise, np.uint8(0))

    cleared = np.empty_like(codes)
    for band, cells in enumerate(codes):
        own_rise = top_rise if band == 0 else _over_neighbours(_lasting_level(cells, counts), wide_channels)
        allowed = np.minimum(own_rise, UNKNOWN - _SLACK) + np.uint8(_SLACK)  # which must not wrap round
        depth = np.minimum(fade, allowed).repeat(_MEAN_ROWS, axis=0)[:rows]
        headroom = np.maximum(cells, LOWEST) - np.uint8(LOWEST)
        cleared[band] = cells - np.minimum(depth, headroom)
    return cleared


def _lasting_level(cells: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(mean, channel): the code that lasts. A fade may be under way at the block's ends, so those are mirrored."""
    means = (block_sums(cells, _MEAN_ROWS) / np.maximum(counts, 1)).round().astype(np.uint8)
    reach = _FADE_MEANS // 2
    level = opening(np.pad(means, ((reach, reach), (0, 0)), "symmetric"), _FADE_MEANS)[reach:-reach]
    return np.where(level == UNEXAMINED, UNKNOWN, level)  # nothing is known to last across a gap


def _over_neighbours(level: np.ndarray, channels: int) -> np.ndarray:
    """The height of the peaks along the cable that are narrower than this, less that of the noise's.

    Channels differ in their quiet level, so what each gained over its own least is judged apart from that least.
    """
    least = level.min(axis=0, keepdims=True)
    gained = np.where(level == UNKNOWN, UNKNOWN, level - least)
    rise = np.where(level == UNKNOWN, np.uint8(0), _top_hat(gained, channels) + _top_hat(least, channels))
    of_noise = np.uint8(np.median(rise[::3, ::3]))
    return np.maximum(rise, of_noise) - of_noise


def _top_hat(values: np.ndarray, channels: int) -> np.ndarray:
    """(mean, channel) less its grey opening along the cable."""
    return values - opening(np.ascontiguousarray(values.T), channels).T
