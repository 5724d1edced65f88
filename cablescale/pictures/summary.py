"""The coarse levels of the activity map, from which any range is drawn in seconds.

A level keeps every channel and band of the layer `single`, and the largest cell of each few rows, so that no event is
too brief or too narrow for it. A block of rows is summarised from its own cells alone: an append changes no other.
"""

import math

import numpy as np

from cablescale.detection.activity import DB_PER_CODE, LOWEST, UNEXAMINED, decode, encode
from cablescale.detection.baseline import FEWEST_BLOCKS, block_means, block_sums, opening, quiet_level, running
from cablescale.detection.grid import TILE_CHANNELS, TILE_ROWS

BLOCK_ROWS = TILE_ROWS  # so that a block is out of date only if a tile is, and its cells are at hand
PEAK_ARRAYS = {8: "peak_8", 64: "peak_64", 512: "peak_512"}  # by the rows of the map in one of theirs
QUIET = "quiet"
STEPS = {name: step for step, name in PEAK_ARRAYS.items()} | {QUIET: BLOCK_ROWS}
GROUP_BLOCKS = 64  # make up whole chunks of every level
_CHUNK_ROWS = 128

UNKNOWN = np.uint8(255)  # in place of UNEXAMINED, where a minimum is taken
_MEAN_ROWS = 4
_FADE_MEANS = 5  # a fade stays up for so many means at least: about 25 s
FADE_ROWS = _MEAN_ROWS * (_FADE_MEANS + 1)  # to each side, that a cell's fade is judged by
_LEAK_CHANNELS = 4  # to each side, over which the whitening spreads a fade
_NARROW = round(5 / DB_PER_CODE)  # a third of its energy is left a gauge away; a real source keeps more
_LEAST_FADE_DB = 1.5
_FADE_SIGMAS = 4.0  # of a mean of noise, which is more than that at low sampling rates
_SLACK = round(1 / DB_PER_CODE)  # for the noise in a lower band's own rise
_FEWEST_QUIET_ROWS = 64


def chunk_rows(array: str) -> int:
    return min(_CHUNK_ROWS, GROUP_BLOCKS * BLOCK_ROWS // STEPS[array])


def block_channels(channels: int, chunk_channels: int) -> int:
    """Whole chunks of the map."""
    return min(channels, chunk_channels * max(1, TILE_CHANNELS // chunk_channels))


def summarise(codes: np.ndarray, dof: np.ndarray, gauge_channels: int, is_first: bool) -> dict[str, np.ndarray]:
    """Each array's rows for one block of `codes` (band, row, channel), whose cells have `dof` (band) samples.

    A block with few rows tells little of the quiet level, and gives one only if it `is_first`.
    """
    codes = without_fades(codes, dof, gauge_channels)
    arrays = {QUIET: _quiet_levels(codes, dof, 1 if is_first else _FEWEST_QUIET_ROWS)[:, None]}
    pooled_rows = 1
    for step, name in PEAK_ARRAYS.items():
        codes = arrays[name] = _peaks(codes, step // pooled_rows)
        pooled_rows = step
    return arrays


def _peaks(codes: np.ndarray, rows: int) -> np.ndarray:
    peaks = codes[:, ::rows].copy()
    for offset in range(1, rows):
        part = codes[:, offset::rows]
        np.maximum(peaks[:, : part.shape[1]], part, out=peaks[:, : part.shape[1]])
    return peaks


def _quiet_levels(codes: np.ndarray, dof: np.ndarray, fewest_rows: int) -> np.ndarray:
    """(band, channel) codes, found as the detector finds them."""
    examined = codes[0] >= LOWEST
    known_rows = examined.any(axis=1).sum()
    rows = next((rows for rows in (16, 4) if known_rows >= rows * FEWEST_BLOCKS), 1)
    counts = block_sums(examined, rows)
    enough = examined.sum(axis=0) >= fewest_rows
    quiet = np.full((len(codes), codes.shape[2]), UNEXAMINED, np.uint8)
    for band, cells in enumerate(codes):
        level, _ = quiet_level(block_means(decode(cells), counts, rows), math.sqrt(2 / (dof[band] * rows)))
        known = enough & np.isfinite(level)
        quiet[band, known] = encode(level[known])
    return quiet


def without_fades(codes: np.ndarray, dof: np.ndarray, gauge_channels: int) -> np.ndarray:
    """Take off each rise that lasts, is white, and is no wider than a gauge. Brief events on top of it remain.

    Fading is so common that it would set most pixels of a long record. It is measured in the top band, where the
    interrogator's own noise leads, and a lower band loses no more than it rose by itself.
    """
    rows, channels = codes.shape[1:]
    narrow_channels = gauge_channels + 2
    if rows < _MEAN_ROWS * _FADE_MEANS or channels < narrow_channels:
        return codes
    counts = block_sums(codes[0] >= LOWEST, _MEAN_ROWS)
    wide_channels = narrow_channels + 2 * _LEAK_CHANNELS
    top = _held(codes[0], counts)
    top_rise = _over_neighbours(top, wide_channels)
    noise_db = 10 / math.log(10) * math.sqrt(2 / (dof[0] * _MEAN_ROWS))
    least = round(max(_LEAST_FADE_DB, _FADE_SIGMAS * noise_db) / DB_PER_CODE)
    is_fade = _over_neighbours(top, narrow_channels) >= np.maximum(np.minimum(top_rise // 2, _NARROW), least)
    near_fade = running(np.pad(is_fade.T, ((_LEAK_CHANNELS,) * 2, (0, 0))), 2 * _LEAK_CHANNELS + 1, np.maximum).T
    fade = np.where(near_fade, top_rise, np.uint8(0))
    cleared = np.empty_like(codes)
    for band, cells in enumerate(codes):
        own_rise = _over_neighbours(_held(cells, counts), wide_channels) if band else top_rise
        depth = np.minimum(fade, np.minimum(own_rise, UNKNOWN - _SLACK) + np.uint8(_SLACK))
        headroom = np.maximum(cells, LOWEST) - np.uint8(LOWEST)
        cleared[band] = cells - np.minimum(depth.repeat(_MEAN_ROWS, axis=0)[:rows], headroom)
    return cleared


def _held(cells: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(mean, channel): the code that lasts. A fade may be under way at the block's ends, so those are mirrored."""
    means = (block_sums(cells, _MEAN_ROWS) / np.maximum(counts, 1)).round().astype(np.uint8)
    reach = _FADE_MEANS // 2
    held = opening(np.pad(means, ((reach, reach), (0, 0)), "symmetric"), _FADE_MEANS)[reach:-reach]
    return np.where(held == UNEXAMINED, UNKNOWN, held)  # nothing is known to last across a gap


def _over_neighbours(held: np.ndarray, channels: int) -> np.ndarray:
    """The height of the peaks along the cable that are narrower than this, less that of the noise's.

    Channels differ in their quiet level, so what each gained over its own least is judged apart from that least.
    """
    least = held.min(axis=0, keepdims=True)
    gained = np.where(held == UNKNOWN, UNKNOWN, held - least)
    in_gain, in_least = (part - opening(np.ascontiguousarray(part.T), channels).T for part in (gained, least))
    rise = np.where(held == UNKNOWN, np.uint8(0), in_gain + in_least)
    of_noise = np.uint8(np.median(rise[::3, ::3]))
    return np.maximum(rise, of_noise) - of_noise
