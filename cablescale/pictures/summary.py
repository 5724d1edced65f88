"""The coarse levels of the activity map, from which any range is drawn in seconds.

A level keeps every channel and band of the layer `single`, and the largest cell of each few rows, so that no event is
too brief or too narrow for it. A block of rows is summarised from its own cells alone: an append changes no other.
"""

import math

import numpy as np

from cablescale.detection.activity import LOWEST, UNEXAMINED, decode, encode
from cablescale.detection.baseline import FEWEST_BLOCKS, block_means, block_sums, quiet_level
from cablescale.detection.grid import TILE_CHANNELS, TILE_ROWS
from cablescale.pictures.fades import without_fades

BLOCK_ROWS = TILE_ROWS  # so that a block is out of date only if a tile is, and its cells are at hand
PEAK_ARRAYS = {8: "peak_8", 64: "peak_64", 512: "peak_512"}  # by the rows of the map in one of theirs
QUIET = "quiet"
STEPS = {name: step for step, name in PEAK_ARRAYS.items()} | {QUIET: BLOCK_ROWS}
GROUP_BLOCKS = 64  # make up whole chunks of every level
_CHUNK_ROWS = 128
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
        codes = _peaks(codes, step // pooled_rows)
        arrays[name] = codes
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
