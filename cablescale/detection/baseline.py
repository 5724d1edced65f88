"""Each channel's quiet level, and the running extremes of a map. Events only add, so the level comes from below.

A block is a few rows of one channel. The running extremes here need no compiled code, which suits the pictures;
pass 2 has faster ones in `background/map_kernels.py`.
"""

from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np

from cablescale.core.robust import LOWER_QUARTILE, nanmedian
from cablescale.core.tuning import TUNING
from cablescale.detection.activity import UNEXAMINED, encode

BLOCK_ROWS = 4
SPAN_BLOCK_ROWS = 16
FEWEST_BLOCKS = 16  # a shorter record is taken row by row
KEPT_SIGMAS = 3.8  # over the low quantile, so 2.5 over the mean of quiet blocks
CHANNEL_SPREAD = 0.3  # of the logarithm of whitened channels' quiet levels
SPREAD_SAMPLE = 8192  # blocks behind the spread of their logarithm
LEVEL_VARIANCE = 3  # of the logarithm of a level that rests on n blocks, in spread^2 / n


def block_means(energy: np.ndarray, counts: np.ndarray, rows: int) -> np.ndarray:
    """(block, channel) means of `energy`, which is 0 where not examined; inf where no cell of a block was."""
    sums = block_sums(energy, rows)
    return np.divide(sums, counts, out=np.full_like(sums, np.inf), where=counts > 0)


def block_sums(values: np.ndarray, rows: int) -> np.ndarray:
    """(row, channel) -> (block, channel) float32 sums over `rows` rows each. The last block may be short."""
    sums = values[::rows].astype(np.float32)
    for offset in range(1, rows):
        part = values[offset::rows]
        sums[: len(part)] += part
    return sums


def log_spread(blocks: np.ndarray, dof: float) -> float:
    """The standard deviation of a quiet block's log energy, from the smallest quarter of the changes between blocks.

    It is kept between once and twice that of Gaussian noise with `dof` degrees of freedom, sqrt(2 / dof).
    """
    sample = blocks[:, :: 1 + blocks.size // SPREAD_SAMPLE]
    with np.errstate(invalid="ignore"):
        changes = abs(np.diff(np.log(sample), axis=0))
    changes = np.sort(changes[np.isfinite(changes)])
    gaussian = float(np.sqrt(2 / dof))
    if not len(changes):
        return gaussian
    lower_quartile = LOWER_QUARTILE * np.sqrt(2)  # of the size of the difference of two unit Gaussians
    return float(np.clip(changes[len(changes) // 4] / lower_quartile, gaussian, 2 * gaussian))


def quiet_level(blocks: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's noise floor, as a censored mean, and how many blocks are behind it. Both are (channel).

        level = mean of the blocks under  q exp(KEPT_SIGMAS spread),    q = the channel's `quiet_quantile`

    blocks : (block, channel) mean energies; inf where unknown. A channel with none has a level of inf.
    spread : the standard deviation of a quiet block's log energy.
    """
    known = len(blocks) - _count(blocks == np.inf)
    rank = (TUNING.quiet_quantile * np.maximum(known - 1, 0)).astype(int)
    variance = LEVEL_VARIANCE * spread**2
    quantile = _shrunk_upwards(_of_rank(blocks, rank), variance / (rank + 1))
    limit = quantile * np.float32(np.exp(KEPT_SIGMAS * spread))
    limit[known == 0] = 0
    kept = blocks < limit
    counts = _count(kept)
    capped = np.minimum(blocks, limit)  # no inf, so that the mask can multiply it, which is faster than `where`
    capped *= kept
    sums = capped.sum(0)
    level = np.divide(sums, counts, out=np.full_like(sums, np.inf), where=counts > 0, casting="unsafe")
    return _shrunk_upwards(level, variance / np.maximum(counts, 1)), counts


def _count(mask: np.ndarray) -> np.ndarray:
    """Along the first axis. NumPy adds narrow integers several times faster than it counts."""
    return mask.view(np.uint8).sum(0, np.min_scalar_type(len(mask))).astype(int)


def _of_rank(blocks: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Each channel's value with that many under it."""
    highest_rank = rank.max(initial=0)
    lines = np.array(blocks.T, order="C")
    lines.partition(highest_rank)
    values = lines[:, highest_rank].copy()
    others = np.flatnonzero(rank < highest_rank)
    values[others] = np.sort(lines[others, :highest_rank])[np.arange(len(others)), rank[others]]
    return values


def _shrunk_upwards(level: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """One-sided shrinkage of levels (channel) towards their median, which the whitening has made them all near.

        level (median / level)^w,    w = variance / (variance + CHANNEL_SPREAD^2)

    `variance` (channel) is that of the level's logarithm, which rises by two standard errors at most. No level is
    lowered, since one that is too low by chance turns noise into an event.
    """
    known = level < np.inf
    if not known.any():
        return level
    typical = nanmedian(level[known])
    shrinkage = variance / (variance + CHANNEL_SPREAD**2)
    lift = np.minimum((typical / np.minimum(level, typical)) ** shrinkage, np.exp(2 * np.sqrt(variance)))
    return (level * lift).astype(np.float32)


def running(values: np.ndarray, length: int, combine: Callable[..., np.ndarray]) -> np.ndarray:
    """The least or greatest of each `length` consecutive rows, by doubling. It has `length - 1` rows fewer."""
    covered = 1
    while covered < length:
        shift = min(covered, length - covered)
        values = combine(values[:-shift], values[shift:])
        covered += shift
    return values


def running_counts(mask: np.ndarray) -> np.ndarray:
    """(row + 1, channel) int32: how many cells of `mask` are true before each row."""
    counts = np.zeros((len(mask) + 1, mask.shape[1]), np.int32)
    counts[1:] = mask
    for previous, line in pairwise(counts):  # np.cumsum goes down one column at a time, which is slower
        line += previous
    return counts


def opening(values: np.ndarray, length: int) -> np.ndarray:
    """The grey opening along the first axis: peaks narrower than `length` are cut off. `values` are not negative."""
    length = min(length, len(values))
    floors = running(values, length, np.minimum)
    return running(np.pad(floors, ((length - 1, length - 1), (0, 0))), length, np.maximum)


def span_quiet(energy: np.ndarray, examined: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """(layer, band, channel) codes of a span's quiet levels, for later tiles. Only whole blocks count.

    `energy` is (layer, band, row, channel), `examined` (row, channel), and `dof` (band) that of one cell.
    """
    layers, bands, rows, channels = energy.shape
    quiet = np.full((layers, bands, channels), UNEXAMINED, np.uint8)
    count = rows // SPAN_BLOCK_ROWS
    whole = examined[: count * SPAN_BLOCK_ROWS].reshape(count, SPAN_BLOCK_ROWS, channels).all(1)
    known = 2 * whole.sum(0) >= FEWEST_BLOCKS
    if not known.any():
        return quiet
    blocks = energy[:, :, : count * SPAN_BLOCK_ROWS].reshape(layers, bands, count, SPAN_BLOCK_ROWS, channels).mean(3)
    blocks[:, :, ~whole] = np.inf
    for layer, band in np.ndindex(layers, bands):
        level, _ = quiet_level(blocks[layer, band], float(np.sqrt(2 / (dof[band] * SPAN_BLOCK_ROWS))))
        quiet[layer, band, known] = encode(level[known])
    return quiet


@cache
def channel_groups(channels: int, size: int) -> np.ndarray:
    """(group, member): the channels of groups of `size` that cover the cable, and overlap as little as they can."""
    size = min(channels, size)
    firsts = np.linspace(0, channels - size, -(-channels // size)).round().astype(int)
    return firsts[:, None] + np.arange(size)
