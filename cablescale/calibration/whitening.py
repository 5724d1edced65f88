"""Channel scales and whitening filters, from the quiet parts of a sample that may hold events."""

from typing import NamedTuple

import numpy as np

from cablescale.core.robust import nanmedian, nanquantile
from cablescale.filtering.design import AR_ORDER, SPATIAL_REACH

MAX_SAMPLES = 12_288  # per channel; more would not change a coefficient that matters
LOUD_CHANNEL = 6.0  # times the noise of both neighbours
SPECTRUM_FLOOR = 1e-5  # of the variance: an empty stop band is not lifted to the level of the rest
SPATIAL_FLOOR = 0.02
MOST_MISSING = 0.1  # of a block that is used
QUIET_SHARE = 0.25  # of the blocks are taken to hold no event
LASTING_RISE = 4.0  # in energy

GOOD, DEAD, LOUD = range(3)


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


def calm_start(levels: np.ndarray, least: int) -> int:
    """How many of the rows of `levels` (time, measure) come before a rise that fills most of the rest."""
    logs = np.log(np.maximum(levels, 1e-30))
    if len(logs) > least and (np.median(logs, 0) - logs[:least].min(0)).max() > np.log(LASTING_RISE) / 2:
        for row in range(least, len(logs) * 2 // 3):
            after = np.minimum(np.median(logs[row + 1 : row + 4], 0), np.median(logs[row:], 0))
            if (np.minimum(after, logs[row + 1]) - np.median(logs[:row], 0)).max() > np.log(LASTING_RISE):
                return row
    return len(logs)


def cut_blocks(windows: list[np.ndarray], length: int, most_samples: int = MAX_SAMPLES) -> np.ndarray:
    """Evenly spread blocks (block, sample, channel) of the windows, copied."""
    return np.stack(spread_pieces(windows, length, most_samples))


def spread_pieces(windows: list[np.ndarray], length: int, most_samples: int = MAX_SAMPLES) -> list[np.ndarray]:
    """The same as views."""
    pieces = [window[at : at + length] for window in windows for at in range(0, len(window) - length + 1, length)]
    count = min(len(pieces), max(4, most_samples // length))
    return [pieces[index] for index in np.linspace(0, len(pieces) - 1, count).round().astype(int)]


def centre(blocks: np.ndarray) -> np.ndarray:
    """Remove each block's mean in place and zero what is missing; return which blocks of which channels hold data."""
    alive = np.ones((len(blocks), blocks.shape[2]), bool)
    if not np.isfinite(blocks).all():
        missing = ~np.isfinite(blocks)
        alive = missing.mean(1) < MOST_MISSING
        blocks -= blocks.sum(1, float, keepdims=True, where=~missing) / np.maximum((~missing).sum(1, keepdims=True), 1)
        blocks[missing] = 0
    else:
        blocks -= blocks[:, :1].copy()  # first, so that a large offset does not cost the mean its precision
        blocks -= blocks.mean(1, keepdims=True)
    eighths = blocks[:, : blocks.shape[1] // 8 * 8].reshape(len(blocks), 8, -1, blocks.shape[2])
    if eighths.shape[2] < 8:
        return alive & blocks.any(1)
    if not (eighths[:, :, :8] == eighths[:, :, :1]).all(2).any():  # most samples pass at a glance
        return alive
    return alive & ~(eighths == eighths[:, :, :1]).all(2).any(1)


def quiet_blocks(blocks: np.ndarray) -> Blocks:
    """Weigh the blocks so that drift averages out and events, near or cable-wide, count for nothing."""
    alive = centre(blocks)
    change = np.diff(blocks, axis=1)
    quiet = alive.copy()
    for values, limit in ((blocks, 6.0), (change, 2.5)):
        power = np.where(alive, np.einsum("btc,btc->bc", values, values), np.nan)
        level = nanmedian(power / nanquantile(power, QUIET_SHARE, 0), 1)[:, None]
        relative = power / level
        loud = relative > limit * nanmedian(relative, 0)
        shaken = level > limit * nanquantile(level, QUIET_SHARE)
        quiet &= ~(loud | np.roll(loud, 1, 1) | np.roll(loud, -1, 1) | shaken)
    quiet |= alive & ~quiet.any(0)
    blocks *= quiet[:, None, :]
    return Blocks(blocks, np.where(quiet, 1 / level, 0))


def channel_scales(blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's scale and health. Where waves dominate the scale is the coupling, and elsewhere the noise."""
    variance = blocks.variance()
    white = blocks.steps()
    health = np.where(white > 0, GOOD, DEAD)
    alive = np.flatnonzero(health == GOOD)
    if len(alive) > 2:
        around = np.pad(white[alive], 1, mode="reflect")
        health[alive[white[alive] > LOUD_CHANNEL**2 * np.maximum(around[:-2], around[2:])]] = LOUD
    return np.where(health == GOOD, np.sqrt(np.maximum(variance - white, variance / 2)), np.nan), health


def fit_temporal(blocks: Blocks, order: int = AR_ORDER, doubt: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's predictor (lag, channel) by Yule-Walker on tapered blocks, and the size of its residual.

    A predictor that gains no more than `doubt` times what chance would is shrunk to nothing.
    """
    length = blocks.values.shape[1]
    taper = np.sin(np.pi * (np.arange(length) + 0.5) / length).astype(np.float32)
    tapered = blocks.values * (taper * np.float32(2**0.5))[:, None]
    lags = np.stack([blocks.covariance(tapered[:, k:], tapered[:, : length - k]) for k in range(order + 1)], 1)
    lags[:, 0] = np.where(lags[:, 0] > 0, lags[:, 0] * (1 + SPECTRUM_FLOOR), 1)
    taps = np.arange(order)
    predictor = np.linalg.solve(lags[:, abs(taps[:, None] - taps)], lags[:, 1:, None])[..., 0]
    explained = np.minimum((predictor * lags[:, 1:]).sum(1) / lags[:, 0], 1 - SPECTRUM_FLOOR)
    evidence = -np.log1p(-explained) * length * np.count_nonzero(blocks.weight, 0)
    believed = np.maximum(0, 1 - doubt * order / np.maximum(evidence, 1e-9))
    return predictor.T * believed, np.sqrt(lags[:, 0] * (1 - explained * believed * (2 - believed)))


def neighbour_correlations(blocks: Blocks, reach: int) -> np.ndarray:
    """Row d, column c: the correlation of channel c with channel c + d."""
    values = blocks.values
    channels = blocks.values.shape[2]
    size = np.sqrt(np.maximum(blocks.variance(), 1e-30))
    correlations = np.zeros((reach + 1, channels))
    for d in range(1, min(reach + 1, channels)):
        product = blocks.covariance(values[:, :, :-d], values[:, :, d:], slice(None, -d))
        correlations[d, :-d] = product / (size[:-d] * size[d:])
    correlations[0] = 1
    return correlations.clip(-1, 1)


def fit_spatial(correlations: np.ndarray) -> np.ndarray:
    """Taps (tap, channel): the middle row of the inverse square root of each channel's local correlation matrix.

    A symmetric root, unlike a Cholesky factor, leaves an event where it is.
    """
    channels = correlations.shape[1]
    taps = np.arange(2 * SPATIAL_REACH + 1)
    padded = np.pad(correlations, ((0, 0), (SPATIAL_REACH, SPATIAL_REACH)))
    padded[0] = 1
    lower = np.minimum.outer(taps, taps) + np.arange(channels)[:, None, None]
    local = padded[abs(taps[:, None] - taps), lower]
    strengths, vectors = np.linalg.eigh(local)
    strengths = np.maximum(strengths, 0)
    middle = vectors[:, SPATIAL_REACH] / np.sqrt(strengths + SPATIAL_FLOOR)
    middle /= np.sqrt((middle**2 * np.maximum(strengths, SPATIAL_FLOOR / 2)).sum(1, keepdims=True))
    return np.einsum("ck,ctk->tc", middle, vectors)


def remaining_correlations(blocks: Blocks, taps: np.ndarray) -> tuple[float, float]:
    """The typical size of the correlation left between successive samples, and between neighbours."""
    channels = blocks.values.shape[2]
    wide = np.pad(blocks.values[:8], ((0, 0), (0, 0), (SPATIAL_REACH, SPATIAL_REACH)))
    values = np.zeros_like(blocks.values[:8])
    for at, tap in enumerate(taps.astype(np.float32)):
        values += tap * wide[:, :, at : at + channels]
    white = Blocks(values, blocks.weight[:8])
    variance = np.where(white.weight.any(0), white.variance(), np.nan)
    in_time = white.covariance(values[:, 1:], values[:, :-1]) / variance
    across = np.where(np.isnan(variance), np.nan, neighbour_correlations(white, 1)[1])
    return float(nanmedian(abs(in_time))), float(nanmedian(abs(across)))
