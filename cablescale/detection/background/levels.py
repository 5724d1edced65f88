"""The levels of one tile: each channel's quiet level, and by grey openings in time, what lasts over it."""

from typing import NamedTuple

import numpy as np

from cablescale.core.robust import nanmedian
from cablescale.core.tuning import TUNING
from cablescale.detection.activity import ENERGY_OF_CODE
from cablescale.detection.background.map_kernels import decode_blocks, running_max, running_min
from cablescale.detection.baseline import (
    BLOCK_ROWS,
    FEWEST_BLOCKS,
    block_sums,
    log_spread,
    quiet_level,
    running_counts,
)

SLICE_BLOCKS = 2
SLICE_ROWS = SLICE_BLOCKS * BLOCK_ROWS
LEAST_KNOWN = 0.75  # of an opening's window must have been examined
OPENING_BIAS = 1.4  # the opening of Gaussian noise over n blocks lies sqrt(ln(n) / this) sigmas under its mean


class Levels(NamedTuple):
    """Of one layer and band."""

    quiet: np.ndarray  # (channel); 1 where nothing was examined
    spread: float  # of the logarithm of a quiet block
    long_opening: np.ndarray  # (block, channel) over `background_cells`, as a ratio to the quiet level; 0 where unknown
    lasting: np.ndarray  # (slice, channel) the same over `lasting_cells`; 1 where unknown
    quiet_rows: float  # behind a typical channel's quiet level


class _Opening:
    """The grey opening in time: at each block, the highest level that a channel keeps for `length` blocks around it.

    It follows ramps and steps exactly, and ignores whatever is briefer, however often that comes.
    """

    def __init__(self, known: np.ndarray, length: int) -> None:
        self._length = length
        self._too_few = np.zeros(0, int)  # the flat indices of the windows that were not examined for the most part
        if not known.all():
            counts = running_counts(known)
            self._too_few = np.flatnonzero(counts[length:] - counts[:-length] <= LEAST_KNOWN * length)

    def __call__(self, blocks: np.ndarray, spread: float, pooled: int = 1) -> np.ndarray:
        """(block, channel) -> (block / pooled, channel): the highest in each `pooled` blocks, or 0 if unknown.

        It is scaled so that log-normal noise of this `spread` keeps its mean.
        """
        length = self._length
        if len(blocks) < length:
            return np.zeros_like(blocks[::pooled])
        floors = running_min(blocks, length)
        floors.put(self._too_few, 0)
        rows = -(-len(blocks) // pooled)
        level = running_max(floors, length + pooled - 1, length - 1, pooled, rows)
        bias_sigmas = np.sqrt(np.log(length) / OPENING_BIAS)
        level *= np.float32(np.exp(bias_sigmas * spread + spread**2 / 2))
        return level


class LevelEstimator:
    """Of the layers of one tile, which share the mask (row, channel) of the cells that were examined."""

    def __init__(self, examined: np.ndarray) -> None:
        self._counts = block_sums(examined, BLOCK_ROWS)
        self._examined = examined
        self.known = self._counts > 0  # (block, channel)
        self._has_blocks = np.count_nonzero(self.known.any(1)) >= FEWEST_BLOCKS
        self._long_opening = _Opening(self.known, TUNING.background_cells // BLOCK_ROWS)
        self._short_opening = _Opening(self.known, TUNING.lasting_cells // BLOCK_ROWS)

    def of(self, codes: np.ndarray, dof: float, energy: np.ndarray, blocks: np.ndarray) -> Levels:
        """`dof` is that of one cell of `codes` (row, channel), which are decoded into `energy`.

        `blocks` (block, channel) gets their means over the quiet level, and inf where nothing was examined.
        """
        decode_blocks(np.ascontiguousarray(codes), ENERGY_OF_CODE, BLOCK_ROWS, self._counts, energy, blocks)
        spread = log_spread(blocks, dof * BLOCK_ROWS)
        if self._has_blocks:
            quiet, counts = quiet_level(blocks, spread)
            counts = counts * BLOCK_ROWS
        else:
            cells = np.where(self._examined, energy, np.float32(np.inf))
            quiet, counts = quiet_level(cells, log_spread(cells, dof))
        quiet[quiet == np.inf] = 1
        blocks /= quiet
        lasting = self._short_opening(blocks, spread, SLICE_BLOCKS)
        lasting[lasting == 0] = 1
        quiet_rows = float(nanmedian(counts[counts > 0]))
        return Levels(quiet, spread, self._long_opening(blocks, spread), lasting, quiet_rows)
