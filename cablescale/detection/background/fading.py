"""Fading: for minutes or hours, the channels of one gauge have more noise of their own, at every frequency."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cablescale.core.bands import SEA_BANDS
from cablescale.core.tuning import TUNING
from cablescale.detection.background.map_kernels import grey_opening, running_max
from cablescale.detection.background.speckle import WHITE_RATIO, without_speckle
from cablescale.detection.baseline import running
from cablescale.detection.statistics.registry import SINGLE, STACK
from cablescale.filtering.design import INCOHERENT, LEAK_CHANNELS

FADE_BLOCKS = 5  # a fade stays up for so long at least, and changes little within it
UNEVEN = 10 ** (TUNING.prominence_db / 10)  # what coupling alone can make of a broad source
WIDTH_AT = 3  # a rise is as wide as what stands over its top divided by this
GENTLE_SHARE = 0.6  # of its height in dB: the most that a wide fade gains in two blocks


class Fades(NamedTuple):
    """Each is (block, channel)."""

    depth: np.ndarray  # the top band's energy over that of the cable around; 0 where a channel does not fade
    deepest: np.ndarray  # of the fades that leak into a cell

    @property
    def zone(self) -> np.ndarray:
        return self.deepest > 0

    def depth_db(self, blocks: np.ndarray, channels: np.ndarray, reach: int) -> np.ndarray:
        """The deepest fade within `reach` channels of each of these cells; 0 if there is none."""
        around = (channels[:, None] + np.arange(-reach, reach + 1)).clip(0, self.depth.shape[1] - 1)
        return 10 * np.log10(self.depth[blocks[:, None], around].max(1, initial=1))


def find_fades(blocks: np.ndarray, absorbed: np.ndarray, dof: np.ndarray, gauge_channels: int) -> Fades:
    """A fade is a narrow rise that lasts and is white.

    If it is wider than a gauge, as two side by side are, it must also be gentle and incoherent.

    blocks : (layer, band, block, channel) energies over the quiet level; inf where unknown.
    absorbed : (layer, band, channel) what that level took in.
    dof : (band) of one block.
    """
    shape = blocks.shape[2:]
    fades = Fades(np.zeros(shape, np.float32), np.zeros(shape, np.float32))
    if shape[1] < gauge_channels + 2 or shape[0] < FADE_BLOCKS:
        return fades
    noise = np.sqrt(2 / dof)
    top = held_level(blocks[SINGLE, 0]) * absorbed[SINGLE, 0]
    around = np.maximum(grey_opening(top.T, fade_reach(gauge_channels)).T, 1)
    raised = top > around * (1 + noise[0] + TUNING.least_fade) + UNEVEN * (around - 1)
    if not raised.any():
        return fades
    upper_bands = max(1, blocks.shape[1] - SEA_BANDS)
    levels = blocks[SINGLE, :upper_bands] * absorbed[SINGLE, :upper_bands, None]
    raised = without_speckle(raised, levels, FADE_BLOCKS, 2 * fade_reach(gauge_channels))
    judge = _FadeTest(blocks, absorbed, noise, top, around, gauge_channels)
    labels, _ = ndimage.label(raised)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        own = labels[box] == label
        if judge.is_fade(box, own):
            fades.depth[box][own] = (top[box] / around[box])[own]
    if fades.depth.any():
        in_time = running_max(fades.depth, 2 * FADE_BLOCKS + 1, FADE_BLOCKS, 1, shape[0])
        padded = np.pad(in_time, ((0, 0), (LEAK_CHANNELS, LEAK_CHANNELS)))
        fades.deepest[:] = running(padded.T, 2 * LEAK_CHANNELS + 1, np.maximum).T
    return fades


def fade_reach(gauge_channels: int) -> int:
    """More channels than one fade and its leaks cover."""
    return gauge_channels + 2 * LEAK_CHANNELS + 1


class _FadeTest(NamedTuple):
    blocks: np.ndarray
    absorbed: np.ndarray
    noise: np.ndarray  # (band) the standard deviation of a quiet block
    top: np.ndarray  # (block, channel) the held level of the top band
    around: np.ndarray  # its opening along the cable
    gauge_channels: int

    def is_fade(self, box: tuple[slice, slice], own: np.ndarray) -> bool:
        """Of one connected rise, which is the cells `own` of a `box` of blocks and channels."""
        top = self.top
        reach = fade_reach(self.gauge_channels)
        if np.count_nonzero(own, axis=1).max() > 2 * reach:
            return False  # wider than two fades and their leaks: a broad source, on uneven coupling
        rise = np.where(own, top[box] - self.around[box], 0)
        block, channel = np.add(np.unravel_index(rise.argmax(), rise.shape), (box[0].start, box[1].start))

        profile = rise.sum(0)  # over all its blocks, since one may hold few samples
        narrow = np.count_nonzero(profile > profile.max() / WIDTH_AT) <= self.gauge_channels + 1
        seen_blocks = np.count_nonzero((own & np.isfinite(self.blocks[SINGLE, 0][box])).any(1))
        if not narrow and seen_blocks < FADE_BLOCKS:
            return False  # beside a gap, a burst seems to last and to have come gently

        beside = np.clip(channel + np.array([-1, 0, 1]) * (self.gauge_channels + LEAK_CHANNELS), 0, top.shape[1] - 1)
        first = max(0, box[0].start - 2)
        course = self.blocks[:, :, first : block + FADE_BLOCKS // 2 + 1, beside] * self.absorbed[:, :, None, beside]
        if not _runs_like_a_fade(course, self.noise, bool(narrow)):
            return False
        at_once = top[first : first + FADE_BLOCKS + 1, channel].max() ** 2 > top[block, channel]  # half of it, in dB
        sides = self.blocks[SINGLE, :, first:][:, :, beside[::2]]
        return not (at_once and _begins_with_shaking(sides))


def held_level(blocks: np.ndarray) -> np.ndarray:
    """What stays for `FADE_BLOCKS`. The ends of the tile are continued, since a fade may be under way there."""
    reach = FADE_BLOCKS // 2 + 1
    rows = np.arange(-reach, len(blocks) + reach)
    level = grey_opening(blocks.take(rows, axis=0, mode="clip"), FADE_BLOCKS)[reach:-reach]
    level[level == np.inf] = 1
    return level


def _begins_with_shaking(sides: np.ndarray) -> bool:
    """Whether both `sides` (band, block, 2) leap as a rise begins. Then the channel is overdriven, or rattles."""
    level = sides[:, : FADE_BLOCKS + 1].min(2)
    level = np.maximum(level[:, np.isfinite(level[0])], 1)
    return bool((level > np.minimum.accumulate(level, axis=1) * 10 ** (TUNING.body_db / 10)).any())


def _runs_like_a_fade(course: np.ndarray, noise: np.ndarray, narrow: bool) -> bool:
    """Whether a rise is white, and unless it is `narrow`, gentle and incoherent too.

    `course` (layer, band, block, 3) runs from before the rise to just past its top, on its channel and beside it.
    """
    at_top = course[:, :, -FADE_BLOCKS:]
    known = np.isfinite(at_top[0, 0])
    means = np.where(known, at_top, 0).sum(2) / np.maximum(known.sum(0), 1)
    before, own, after = np.moveaxis(means, 2, 0)
    excess = own - np.maximum(np.minimum(before, after), 1)
    # An event has a band. Fading shows at the top, where the interrogator's own noise leads.
    if WHITE_RATIO * excess[SINGLE, 0] < (excess[SINGLE] - 2 * noise * own[SINGLE]).max():
        return False
    if narrow:
        return True
    top = course[SINGLE, 0, :, 1]
    top_db = 10 * np.log10(top[np.isfinite(top)])
    gentle = (top_db[2:] - top_db[:-2]).max(initial=0) < GENTLE_SHARE * top_db.max(initial=0)
    return bool(gentle and excess[STACK, 0] < INCOHERENT * excess[SINGLE, 0])
