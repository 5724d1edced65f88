"""Each channel's quiet level, and the part of its energy that lasts. Events only add, so both come from below."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cablescale.core.tuning import TUNING
from cablescale.detection.activity import UNEXAMINED, encode

BLOCK_ROWS = 4
SPAN_BLOCK_ROWS = 16
FEWEST_BLOCKS = 16  # a shorter record is taken row by row
KEPT_SIGMAS = 3.8  # over the low quantile, so 2.5 over the mean of quiet blocks
CHANNEL_SPREAD = 0.3  # of the logarithm of whitened channels' quiet levels


class Baseline(NamedTuple):
    """Of one layer and band."""

    quiet: np.ndarray  # (channel); inf where nothing was examined
    blocks: np.ndarray  # (block, channel) means; inf where nothing was examined
    spread: float  # of the logarithm of a quiet block
    lasting: np.ndarray  # (block, channel); 0 where unknown
    held: np.ndarray  # the same over `passage_cells`
    quiet_rows: float  # behind a typical channel's quiet level


def block_means(energy: np.ndarray, counts: np.ndarray, rows: int) -> np.ndarray:
    """(block, channel) means of `energy`, which is 0 where not examined; inf where no cell of a block was."""
    sums = block_sums(energy, rows)
    return np.divide(sums, counts, out=np.full_like(sums, np.inf), where=counts > 0)


def block_sums(values: np.ndarray, rows: int) -> np.ndarray:
    sums = values[::rows].astype(np.float32)
    for offset in range(1, rows):
        part = values[offset::rows]
        sums[: len(part)] += part
    return sums


def log_spread(blocks: np.ndarray, dof: float) -> float:
    """The standard deviation of a quiet block's log energy, from the smallest quarter of the changes between blocks.

    It is kept between once and twice that of Gaussian noise with `dof` degrees of freedom, sqrt(2 / dof).
    """
    sample = blocks[:, :: 1 + blocks.size // 8192]
    with np.errstate(invalid="ignore"):
        changes = abs(np.diff(np.log(sample), axis=0))
    changes = np.sort(changes[np.isfinite(changes)])
    gaussian = float(np.sqrt(2 / dof))
    if not len(changes):
        return gaussian
    lower_quartile = 0.3186 * np.sqrt(2)  # of the size of the difference of two unit Gaussians
    return float(np.clip(changes[len(changes) // 4] / lower_quartile, gaussian, 2 * gaussian))


def quiet_level(blocks: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's mean over the blocks that noise could lift from its low quantile, and how many those are."""
    ordered = np.sort(np.ascontiguousarray(blocks.T), axis=1)
    known = np.count_nonzero(ordered < np.inf, axis=1)
    rank = (TUNING.quiet_quantile * np.maximum(known - 1, 0)).astype(int)
    low = _propped(ordered[np.arange(len(ordered)), rank], 3 * spread**2 / (rank + 1))
    kept = ordered < (low * np.float32(np.exp(KEPT_SIGMAS * spread)))[:, None]
    counts = np.count_nonzero(kept, axis=1)
    sums = np.where(kept, ordered, 0).sum(axis=1)
    level = np.divide(sums, counts, out=np.full_like(sums, np.inf), where=counts > 0, casting="unsafe")
    return _propped(level, 3 * spread**2 / np.maximum(counts, 1)), counts


def _propped(level: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Lift an unsure level towards that of the typical channel, which the whitening has made them all near.

    A level that is too low by chance turns noise into an event. `variance` is that of its logarithm.
    """
    known = level < np.inf
    if not known.any():
        return level
    typical = np.median(level[known])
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


def opening(values: np.ndarray, length: int) -> np.ndarray:
    """The grey opening along the first axis: peaks narrower than `length` are cut off. `values` are not negative."""
    length = min(length, len(values))
    floors = running(values, length, np.minimum)
    return running(np.pad(floors, ((length - 1, length - 1), (0, 0))), length, np.maximum)


class _Opening:
    """The grey opening in time: at each block, the highest level that a channel keeps for `length` blocks around it.

    It follows ramps and steps exactly, and ignores whatever is briefer, however often that comes.
    """

    def __init__(self, known: np.ndarray, length: int) -> None:
        self._length = length
        self._enough = None  # the windows that were examined for the most part, unless all were
        if not known.all():
            counts = np.pad(np.cumsum(known, axis=0, dtype=np.int16), ((1, 0), (0, 0)))
            self._enough = 4 * (counts[length:] - counts[:-length]) > 3 * length

    def __call__(self, blocks: np.ndarray, spread: float) -> np.ndarray:
        """Scaled so that noise of this `spread` keeps its mean: its opening lies sqrt(ln(length) / 1.4) under it."""
        length = self._length
        if len(blocks) < length:
            return np.zeros_like(blocks)
        floors = running(blocks, length, np.minimum)
        floors *= np.float32(np.exp(np.sqrt(np.log(length) / 1.4) * spread + spread**2 / 2))
        if self._enough is not None:
            floors[~self._enough] = 0
        return running(np.pad(floors, ((length - 1, length - 1), (0, 0))), length, np.maximum)


class Baselines:
    """Of the layers of one tile, which share the mask (row, channel) of the cells that were examined."""

    def __init__(self, examined: np.ndarray) -> None:
        self._counts = block_sums(examined, BLOCK_ROWS)
        self._examined = examined
        self._lasting = _Opening(self._counts > 0, TUNING.lasting_cells // BLOCK_ROWS)
        self._held = _Opening(self._counts > 0, TUNING.passage_cells // BLOCK_ROWS)

    def of(self, energy: np.ndarray, dof: float) -> Baseline:
        """`dof` is that of one cell."""
        blocks = block_means(energy, self._counts, BLOCK_ROWS)
        spread = log_spread(blocks, dof * BLOCK_ROWS)
        if np.count_nonzero(self._counts.any(1)) >= FEWEST_BLOCKS:
            quiet, counts = quiet_level(blocks, spread)
            counts = counts * BLOCK_ROWS
        else:
            cells = np.where(self._examined, energy, np.float32(np.inf))
            quiet, counts = quiet_level(cells, log_spread(cells, dof))
        quiet_rows = float(np.median(counts[counts > 0]))
        return Baseline(quiet, blocks, spread, self._lasting(blocks, spread), self._held(blocks, spread), quiet_rows)


def span_quiet(energy: np.ndarray, examined: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """(layer, band, channel) codes of a span's quiet levels, for later tiles. Only whole blocks count."""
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
