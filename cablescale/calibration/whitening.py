"""Channel scales and whitening filters, from the quiet parts of a sample that may hold events."""

from typing import NamedTuple

import numpy as np

from cablescale.core.robust import nanmedian, nanquantile
from cablescale.filtering.design import AR_ORDER, SPATIAL_REACH

MAX_SAMPLES = 12_288  # per channel; more would not change a coefficient that matters
LOUD_CHANNEL = 6.0  # times the noise of both neighbours
SPECTRUM_FLOOR = 1e-5  # of the variance: an empty stop band is not lifted to the level of the rest
SPATIAL_FLOOR = 0.02  # the same across channels: diagonal loading of their correlation matrix
MOST_MISSING = 0.1  # of a block that is used
QUIET_SHARE = 0.25  # of the blocks are taken to hold no event
LASTING_RISE = 4.0  # in energy

GOOD, DEAD, LOUD = range(3)
LOUD_BLOCK = 6.0  # in power over the usual one, from which a block holds an event
LOUD_CHANGES = 2.5  # the same for its changes between samples, whose power is steadier
FEWEST_PIECES = 4
PARTS = 8  # of a block: a channel that is constant through one of them holds no data there
FEWEST_CONSTANT = 8  # samples; fewer may be equal by chance
TINY = 1e-30  # keeps a logarithm or a quotient finite


class Blocks(NamedTuple):
    """Short pieces of the sample, each about its own mean."""

    values: np.ndarray  # (block, sample, channel), 0 where missing
    weight: np.ndarray  # (block, channel): 0 for an event or a dropout, else the inverse of the block's noise level

    def covariance(self, a: np.ndarray, b: np.ndarray, channels: slice = slice(None)) -> np.ndarray:
        """The weighted mean product of two views of `values`, for each channel."""
        weight = self.weight[:, channels]
        products = np.einsum("btc,btc->bc", a, b) / self.values.shape[1]
        return (products * weight).sum(0) / np.maximum(np.count_nonzero(weight, 0), 1)

    def variance(self) -> np.ndarray:
        return self.covariance(self.values, self.values)

    def steps(self) -> np.ndarray:
        """Half the variance of the change between samples: about the white part of the variance."""
        change = np.diff(self.values, axis=1)
        return self.covariance(change, change) / 2


def pre_event_rows(levels: np.ndarray, least: int) -> int:
    """How many of the rows of `levels` (time, measure) come before a rise that fills most of the rest."""
    logs = np.log(np.maximum(levels, TINY))
    if len(logs) <= least:
        return len(logs)
    over_start = np.median(logs, 0) - logs[:least].min(0)
    if over_start.max() > np.log(LASTING_RISE) / 2:
        for row in range(least, len(logs) * 2 // 3):
            soon = np.minimum(logs[row + 1], np.median(logs[row + 1 : row + 4], 0))
            after = np.minimum(soon, np.median(logs[row:], 0))
            before = np.median(logs[:row], 0)
            if (after - before).max() > np.log(LASTING_RISE):
                return row
    return len(logs)


def cut_blocks(windows: list[np.ndarray], length: int, most_samples: int = MAX_SAMPLES) -> np.ndarray:
    """Evenly spread blocks (block, sample, channel) of the windows, copied."""
    return np.stack(spread_pieces(windows, length, most_samples))


def spread_pieces(windows: list[np.ndarray], length: int, most_samples: int = MAX_SAMPLES) -> list[np.ndarray]:
    """The same as views."""
    pieces = [window[at : at + length] for window in windows for at in range(0, len(window) - length + 1, length)]
    count = min(len(pieces), max(FEWEST_PIECES, most_samples // length))
    return [pieces[index] for index in np.linspace(0, len(pieces) - 1, count).round().astype(int)]


def centre(blocks: np.ndarray) -> np.ndarray:
    """Remove the means of `blocks` (block, sample, channel) in place, and zero what is missing.

    Returns the mask (block, channel) of those that hold data.
    """
    if np.isfinite(blocks).all():
        blocks -= blocks[:, :1].copy()  # first, so that a large offset does not cost the mean its precision
        blocks -= blocks.mean(1, keepdims=True)
        return ~_is_stuck(blocks)
    known = np.isfinite(blocks)
    blocks -= blocks.sum(1, float, keepdims=True, where=known) / np.maximum(known.sum(1, keepdims=True), 1)
    missing = ~known
    blocks[missing] = 0
    return (missing.mean(1) < MOST_MISSING) & ~_is_stuck(blocks)


def _is_stuck(blocks: np.ndarray) -> np.ndarray:
    """(block, channel): whether a centred block is constant through one of its `PARTS`, or if it is short, all."""
    count, samples, channels = blocks.shape
    parts = blocks[:, : samples // PARTS * PARTS].reshape(count, PARTS, -1, channels)
    if parts.shape[2] < FEWEST_CONSTANT:
        return np.count_nonzero(blocks, axis=1) == 0
    firsts = parts[:, :, :1]
    if not (parts[:, :, :FEWEST_CONSTANT] == firsts).all(2).any():  # which spares most samples the full test
        return np.zeros((count, channels), bool)
    return (parts == firsts).all(2).any(1)


def quiet_blocks(blocks: np.ndarray) -> Blocks:
    """Weigh `blocks` (block, sample, channel) so that drift averages out and events count for nothing. In place.

    A block's level is the median along the cable of its power over each channel's quiet one. Left out are a block
    whose level is loud, and within a block a channel that is loud for that level, with its neighbours.
    """
    alive = centre(blocks)
    change = np.diff(blocks, axis=1)
    quiet = alive.copy()
    for values, limit in ((blocks, LOUD_BLOCK), (change, LOUD_CHANGES)):
        power = np.where(alive, np.einsum("btc,btc->bc", values, values), np.nan)
        level = nanmedian(power / nanquantile(power, QUIET_SHARE, 0), 1)[:, None]
        relative = power / level
        loud = relative > limit * nanmedian(relative, 0)
        loud_everywhere = level > limit * nanquantile(level, QUIET_SHARE)
        quiet &= ~(loud | np.roll(loud, 1, 1) | np.roll(loud, -1, 1) | loud_everywhere)
    quiet |= alive & ~quiet.any(0)
    blocks *= quiet[:, None, :]
    return Blocks(blocks, np.where(quiet, 1 / level, 0))


def channel_scales(blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's scale, in stored units and NaN unless it is `GOOD`, and its health.

        scale^2 = max(variance - white part, variance / 2)

    Where waves dominate that is the coupling, and elsewhere the noise.
    """
    variance = blocks.variance()
    white = blocks.steps()
    health = np.where(white > 0, GOOD, DEAD)
    alive = np.flatnonzero(health == GOOD)
    if len(alive) > 2:
        around = np.pad(white[alive], 1, mode="reflect")
        is_loud = white[alive] > LOUD_CHANNEL**2 * np.maximum(around[:-2], around[2:])
        health[alive[is_loud]] = LOUD
    return np.where(health == GOOD, np.sqrt(np.maximum(variance - white, variance / 2)), np.nan), health


def fit_temporal(blocks: Blocks, order: int = AR_ORDER, shrinkage: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The AR predictors (lag, channel) by Yule-Walker on tapered blocks, and the rms (channel) that they leave.

        x[t] = sum over k of a[k] x[t - k] + e[t]

    The predictor is multiplied by the James-Stein factor max(0, 1 - shrinkage order / evidence). The evidence is twice
    the log-likelihood ratio against white noise, which by chance is about `order`.
    """
    length = blocks.values.shape[1]
    taper = np.sin(np.pi * (np.arange(length) + 0.5) / length).astype(np.float32)
    tapered = blocks.values * (taper * np.float32(2**0.5))[:, None]
    autocovariance = np.stack(
        [blocks.covariance(tapered[:, k:], tapered[:, : length - k]) for k in range(order + 1)], 1
    )
    autocovariance[:, 0] = np.where(autocovariance[:, 0] > 0, autocovariance[:, 0] * (1 + SPECTRUM_FLOOR), 1)
    taps = np.arange(order)
    predictor = np.linalg.solve(autocovariance[:, abs(taps[:, None] - taps)], autocovariance[:, 1:, None])[..., 0]
    explained = np.minimum((predictor * autocovariance[:, 1:]).sum(1) / autocovariance[:, 0], 1 - SPECTRUM_FLOOR)
    evidence = -np.log1p(-explained) * length * np.count_nonzero(blocks.weight, 0)
    kept = np.maximum(0, 1 - shrinkage * order / np.maximum(evidence, 1e-9))
    residual = autocovariance[:, 0] * (1 - explained * kept * (2 - kept))
    return predictor.T * kept, np.sqrt(residual)


def neighbour_correlations(blocks: Blocks, reach: int) -> np.ndarray:
    """Row d, column c: the correlation of channel c with channel c + d."""
    values = blocks.values
    channels = blocks.values.shape[2]
    size = np.sqrt(np.maximum(blocks.variance(), TINY))
    correlations = np.zeros((reach + 1, channels))
    for d in range(1, min(reach + 1, channels)):
        product = blocks.covariance(values[:, :, :-d], values[:, :, d:], slice(None, -d))
        correlations[d, :-d] = product / (size[:-d] * size[d:])
    correlations[0] = 1
    return correlations.clip(-1, 1)


def fit_spatial(correlations: np.ndarray) -> np.ndarray:
    """ZCA whitening across channels: taps (tap, channel) from `neighbour_correlations`.

    They are the middle row of (C + SPATIAL_FLOOR I)^(-1/2), with C each channel's local correlation matrix, scaled to
    an output of unit variance. A symmetric root, unlike a Cholesky factor, leaves an event where it is.
    """
    channels = correlations.shape[1]
    taps = np.arange(2 * SPATIAL_REACH + 1)
    padded = np.pad(correlations, ((0, 0), (SPATIAL_REACH, SPATIAL_REACH)))
    padded[0] = 1
    lower = np.minimum.outer(taps, taps) + np.arange(channels)[:, None, None]
    local = padded[abs(taps[:, None] - taps), lower]
    eigenvalues, vectors = np.linalg.eigh(local)
    eigenvalues = np.maximum(eigenvalues, 0)
    middle = vectors[:, SPATIAL_REACH] / np.sqrt(eigenvalues + SPATIAL_FLOOR)
    middle /= np.sqrt((middle**2 * np.maximum(eigenvalues, SPATIAL_FLOOR / 2)).sum(1, keepdims=True))
    return np.einsum("ck,ctk->tc", middle, vectors)


def remaining_correlations(white: Blocks) -> tuple[float, float]:
    """The typical size of the correlation left between successive samples, and between neighbours."""
    variance = np.where(white.weight.any(0), white.variance(), np.nan)
    in_time = white.covariance(white.values[:, 1:], white.values[:, :-1]) / variance
    across = np.where(np.isnan(variance), np.nan, neighbour_correlations(white, 1)[1])
    return float(nanmedian(abs(in_time))), float(nanmedian(abs(across)))
