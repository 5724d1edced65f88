"""Bursts of one channel alone. They are the interrogator's, and must not lend their energy to a wider test."""

from typing import NamedTuple

import numpy as np

from cablescale.core.tuning import TUNING
from cablescale.detection.background.maps import Maps
from cablescale.detection.background.restless import maps_of, shared_energy
from cablescale.detection.findings import LONE, new_detections
from cablescale.detection.statistics.registry import ENERGY, SINGLE, STACK
from cablescale.filtering.design import SPATIAL_REACH, STACK_REACH

NEIGHBOUR_SIGMAS = 2  # of noise, that the neighbours of a lone channel may show
CANDIDATE_SIGMAS = 1.5 * TUNING.footprint_sigma
PLAIN_SIGMAS = 3 * TUNING.footprint_sigma
CLEAR_FADE = 2  # in energy over the cable around it


class WithoutBursts(NamedTuple):
    maps: Maps
    bursts: np.ndarray  # LONE detections
    are_common: bool


def stands_alone(own: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Of deviates: the neighbours show no more than a leak and their noise."""
    return np.maximum(before, after) < own / TUNING.lone_ratio + NEIGHBOUR_SIGMAS


def remove_lone_bursts(maps: Maps) -> WithoutBursts:
    """Lower `maps.brief` in place to what the channels around each plain burst show, and list the bursts.

    A burst is plain if it stands out in a single cell, over all bands or in the raw data.
    A restless cable gets new maps.
    """
    raw = _raw_bursts(maps)
    are_common = _are_common(maps, raw)
    sigmas = _broadband_sigmas(maps.brief[SINGLE], maps.dof)
    rows, channels = np.divmod(np.flatnonzero(sigmas > CANDIDATE_SIGMAS), sigmas.shape[1])
    before = _neighbour(sigmas, rows, channels - 1)
    after = _neighbour(sigmas, rows, channels + 1)
    own = sigmas[rows, channels]
    # Where bursts are rare, a faint one is likelier a narrow source, whose neighbours the filter has explained.
    is_plain = are_common | (own > PLAIN_SIGMAS)
    # In the speckle of a narrow source both neighbours may be dark by chance, but hardly the next two as well.
    beyond = np.maximum(_beside(sigmas, rows, channels - 2), _beside(sigmas, rows, channels + 2))
    is_alone = stands_alone(own, before, after) & (beyond < own / TUNING.lone_ratio + CANDIDATE_SIGMAS)
    if _is_restless(rows, channels, is_alone & maps.can_be_lone[channels], sigmas.shape[1]):
        return _keep_what_is_shared(maps)
    chosen = (is_alone & is_plain) | raw[rows, channels]
    chosen &= maps.can_be_lone[channels]
    found = _listed(maps, sigmas, rows[chosen], channels[chosen])

    leaks = np.maximum(before, after) > TUNING.footprint_sigma
    for these, reach in ((chosen & ~leaks, 0), (chosen & leaks, SPATIAL_REACH)):
        cells = _with_adjacent_rows(rows[these], channels[these], sigmas.shape)
        _lower(maps.brief[SINGLE], *cells, reach)
        _lower(maps.brief[STACK], *cells, reach + STACK_REACH)
    return WithoutBursts(maps, found, are_common)


def _is_restless(rows: np.ndarray, channels: np.ndarray, is_alone: np.ndarray, channel_count: int) -> bool:
    """Of the cells that stand out: most channels have burst alone, and at most times nothing broader goes on.

    A tile then holds a pair side by side by chance. Traffic on uneven coupling lights single channels too, among many.
    """
    is_widespread = 2 * len(np.unique(channels[is_alone])) > channel_count
    lone_less_others = np.bincount(rows, np.where(is_alone, 1, -1))
    return bool(is_widespread and np.sign(lone_less_others).sum() > 0)


def _keep_what_is_shared(maps: Maps) -> WithoutBursts:
    """Of a restless cable. A burst's contrast is that over what is kept, so the top of a source stays its part."""
    ratio = np.nan_to_num(maps.over_quiet(slice(None), slice(None)), nan=1)
    shared = shared_energy(ratio, maps.dof, maps.examined)
    cut = _broadband_sigmas(ratio[SINGLE] / shared[SINGLE], maps.dof)
    found = _listed(maps, cut, *np.nonzero(cut > CANDIDATE_SIGMAS))
    return WithoutBursts(maps_of(shared, maps), found, True)


def _broadband_sigmas(ratio: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """(row, channel): sum over bands of dof (R - 1) / sqrt(2 sum of dof), a standardised chi-square of each channel."""
    weights = (dof / np.sqrt(2 * dof.sum())).astype(np.float32)
    sigmas = np.tensordot(weights, ratio, 1)
    sigmas -= weights.sum()
    return sigmas


def _with_adjacent_rows(
    rows: np.ndarray, channels: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and channels of these cells and of those before and after, in which a burst begins and ends."""
    around = (rows[:, None] + np.arange(-1, 2)).clip(0, shape[0] - 1)
    cells = np.unique(around * shape[1] + channels[:, None])
    return np.divmod(cells, shape[1])


def _are_common(maps: Maps, raw: np.ndarray) -> bool:
    """Whether single channels burst or fade here. The raw data tell, since the filter makes a point force look lone."""
    channels = np.count_nonzero(raw.any(0)) + np.count_nonzero(maps.fades.depth.max(0) > CLEAR_FADE)
    return bool(channels >= TUNING.train_members - 1 and maps.can_be_lone.any())


def _beside(values: np.ndarray, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """`values[..., rows, channels]`, with 0 for a channel beyond either end."""
    inside = channels.clip(0, values.shape[-1] - 1)
    return np.where(inside == channels, values[..., rows, inside], 0)


def _neighbour(sigmas: np.ndarray, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Its deviate, or its mean over the rows around if that is more: one cell of a loud channel is quiet by chance."""
    around = (rows + np.arange(-2, 3)[:, None]).clip(0, len(sigmas) - 1)
    return np.maximum(_beside(sigmas, rows, channels), _beside(sigmas, around, channels).mean(0))


def _raw_bursts(maps: Maps) -> np.ndarray:
    """(row, channel): where pass 1 saw one channel loud alone, before the filter and the whitening spread it."""
    tile = maps.tile
    is_lone = tile.triggers["family"] == LONE
    triggers = tile.triggers[is_lone & np.isin(tile.triggers["peak_m"], tile.layout.distance_m)]
    starts = np.searchsorted(tile.middle_ns, triggers["start_ns"])
    stops = np.searchsorted(tile.middle_ns, triggers["end_ns"])
    channels = np.searchsorted(tile.layout.distance_m, triggers["peak_m"])
    raw = np.zeros(maps.examined.shape, bool)
    for start, stop, channel in zip(starts, stops, channels, strict=True):
        raw[start:stop, channel] = True
    return raw


def _lower(ratio: np.ndarray, rows: np.ndarray, channels: np.ndarray, reach: int) -> None:
    """Cap `ratio` (band, row, channel) within `reach` of each cell at the mean of the two channels beyond."""
    before = _beside(ratio, rows, channels - reach - 1)
    after = _beside(ratio, rows, channels + reach + 1)
    beyond = np.maximum((before + after) / 2, 1)
    for offset in range(-reach, reach + 1):
        at = (channels + offset).clip(0, ratio.shape[-1] - 1)
        np.minimum.at(np.moveaxis(ratio, 0, 2), (rows, at), beyond.T)


def _listed(maps: Maps, sigmas: np.ndarray, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """One detection for each run in time, over pauses of up to `link_s`."""
    order = np.lexsort([rows, channels])
    rows = rows[order]
    channels = channels[order]
    opens = (np.diff(channels, prepend=-1) != 0) | (np.diff(rows, prepend=0) > 1 + TUNING.link_s / maps.cell_s)
    firsts = np.flatnonzero(opens)
    found = new_detections(len(firsts), LONE)
    if len(firsts):
        for name in ("start_ns", "peak_ns"):
            found[name] = maps.tile.start_ns[rows[firsts]]
        found["end_ns"] = maps.tile.end_ns[np.maximum.reduceat(rows, firsts)]
        for name in ("start_m", "peak_m", "end_m"):
            found[name] = maps.tile.layout.distance_m[channels[firsts]]
        per_excess = np.sqrt(maps.dof.sum() / 2)
        ratio = 1 + np.maximum.reduceat(sigmas[rows, channels], firsts) / per_excess
        found["test"] = ENERGY
        found["score"] = 4 * (ratio**0.25 - 1) * per_excess  # the deviate of the fourth root
        found["contrast_db"] = 10 * np.log10(ratio)
        found["onset_db"] = found["contrast_db"]
    abrupt = found["onset_db"] >= TUNING.prominence_db
    described = found[abrupt]
    ratio = np.moveaxis(maps.brief[:, :, rows[firsts[abrupt]], channels[firsts[abrupt]]], -1, 0)
    maps.describe_bands(described, ratio - 1, ratio)
    found[abrupt] = described
    found["snr_db"] = found["contrast_db"]
    return found
