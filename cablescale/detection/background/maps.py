"""Split a tile's energy into what is brief and what lasts, each as a ratio to what lies under it.

This is the normalisation of the CFAR:

    brief = energy / (quiet level * background)

The background follows what lasts on a channel, fades, and what the whole cable shares.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import ndimage

from cablescale.core.bands import SEA_BANDS, assign_bands, band_limits, degrees_of_freedom
from cablescale.core.timegrid import cell_samples
from cablescale.core.tuning import TUNING
from cablescale.detection.activity import DOWN, LOWEST, MOST_DOF, decode
from cablescale.detection.background.ambient import absorbed, ambient_rise, group_sums
from cablescale.detection.background.fading import Fades, find_fades, held_level
from cablescale.detection.background.levels import SLICE_ROWS, LevelEstimator, Levels
from cablescale.detection.background.map_kernels import brief_ratio, lagged_background, running_max
from cablescale.detection.baseline import BLOCK_ROWS, running
from cablescale.detection.findings import new_detections
from cablescale.detection.statistics.registry import SINGLE, WIDE_ENERGY
from cablescale.detection.tile import Tile

LEAST_RISE = 10 ** (TUNING.least_rise_db / 10)
LASER_IN_LOW_BANDS = 4.0  # the noise may be so much weaker there than at the top, and the laser so much plainer
CALM_RATIO = 10 ** (TUNING.prominence_db / 20)  # the most that a calm cell's background is raised


@dataclass(frozen=True, eq=False)
class Maps:
    """Arrays begin with (layer, band). Ratios are exactly 1 where they are unknown."""

    tile: Tile
    examined: np.ndarray  # (row, channel)
    calm: np.ndarray  # (row, channel) the cells in which noise is measured: no event or fade lies on them
    dof: np.ndarray  # (band) of one cell, less what an unsure quiet level costs
    quiet: np.ndarray  # (.., channel) within this tile
    brief: np.ndarray  # (.., row, channel) each cell over its background: the quiet level, or what lasts there
    lasting: np.ndarray  # (.., slice, channel) what lasts, over the quiet level
    absorbed: np.ndarray  # (.., channel) the quiet level over that of the last hours
    fades: Fades

    @cached_property
    def bands_hz(self) -> np.ndarray:
        """(band, 2): the lowest and highest frequency of each."""
        rate_hz = self.tile.layout.rate_hz
        return band_limits(rate_hz, assign_bands(rate_hz, self.tile.band_hz), self.tile.band_hz)

    @cached_property
    def cell_s(self) -> float:
        return cell_samples(self.tile.layout.rate_hz) / self.tile.layout.rate_hz

    @cached_property
    def can_be_lone(self) -> np.ndarray:
        """(channel). Where the next channel that holds data is far off, a real source may show on one."""
        good = np.pad(self.examined.any(0), 1)
        return (good[:-2] | good[2:]) & (self.tile.layout.spacing_m < TUNING.coarse_spacing_m)

    def channels_in(self, metres: float) -> int:
        """An odd number, for a centred filter."""
        return round(metres / self.tile.layout.spacing_m / 2) * 2 + 1

    def over_quiet(self, rows: slice, channels: slice) -> np.ndarray:
        """(layer, band, row, channel): cells over their quiet level; NaN where they were not examined."""
        ratio = decode(self.tile.activity.energy[:, :, rows, channels]) / self.quiet[:, :, None, channels]
        return np.where(self.examined[rows, channels], ratio, np.nan)

    def fade_db(self, rows: slice, channel: int, reach: int) -> float:
        """The deepest fade within `reach` of a channel; 0 if there is none."""
        blocks = slice(rows.start // BLOCK_ROWS, (rows.stop - 1) // BLOCK_ROWS + 1)
        depth = self.fades.depth[blocks, max(0, channel - reach) : channel + reach + 1]
        return 10 * math.log10(depth.max(initial=1))

    def detections(
        self, family: bytes, rows: np.ndarray, channels: np.ndarray, peak_rows: np.ndarray, peak_channels: np.ndarray
    ) -> np.ndarray:
        """With their boxes and peaks filled in. `rows` and `channels` are (detection, 2): starts and stops."""
        tile = self.tile
        first = channels[:, 0]
        last = channels[:, 1] - 1
        found = new_detections(len(rows), family)
        found["start_ns"] = tile.start_ns[rows[:, 0]]
        found["end_ns"] = tile.end_ns[rows[:, 1] - 1]
        found["peak_ns"] = tile.start_ns[peak_rows] + (tile.end_ns[peak_rows] - tile.start_ns[peak_rows]) // 2
        found["start_m"] = tile.layout.distance_m[first]
        found["end_m"] = tile.layout.distance_m[last]
        found["peak_m"] = self.metres(np.minimum(np.maximum(peak_channels, first), last))
        return found

    def detection(self, family: bytes, rows: slice, channels: slice, peak: tuple[int, float]) -> np.ndarray:
        """A single one, with its peak at (row, channel)."""
        box = np.array([[[rows.start, rows.stop]], [[channels.start, channels.stop]]])
        return self.detections(family, box[0], box[1], np.array([peak[0]]), np.array([peak[1]]))

    def metres(self, channel: np.ndarray | float) -> np.ndarray:
        return np.interp(channel, self._channels, self.tile.layout.distance_m)

    @cached_property
    def _channels(self) -> np.ndarray:
        return np.arange(self.examined.shape[1], dtype=float)

    def describe_bands(self, found: np.ndarray, excess: np.ndarray, over_quiet: np.ndarray) -> None:
        """Fill in the band and level of each, from its `excess` and its ratio `over_quiet` (detection, layer, band).

        The band is the run of octaves within `prominence_db` of the strongest. The level is that of one channel.
        """
        clear = excess.mean(1, float)
        each = np.arange(len(clear))
        if clear.shape[1] > 2:  # broad energy in the lowest band is the sea's
            above = clear[:, :-1].max(1)
            is_broad = (found["test"] == WIDE_ENERGY) & (above > LEAST_RISE - 1)
            clear[:, -1] = np.where(is_broad, np.minimum(clear[:, -1], above / 2), clear[:, -1])
        shrunk = clear * np.minimum(1, abs(clear) * np.sqrt(self.dof))  # a band of few samples is high by chance
        best = shrunk.argmax(1)
        top = clear[each, best]
        is_strong = clear >= np.minimum(top, top * 10 ** (-TUNING.prominence_db / 10))[:, None]
        run = np.cumsum(~is_strong, axis=1)
        in_band = is_strong & (run == run[each, best, None])
        first = in_band.argmax(1)
        weights = np.where(in_band, self.dof, 0)
        level = (over_quiet[:, SINGLE] * weights).sum(1) / weights.sum(1)
        found["low_hz"] = self.bands_hz[first + in_band.sum(1) - 1, 0]
        found["high_hz"] = self.bands_hz[first, 1]
        found["snr_db"] = 10 * np.log10(np.fmax(level, 1))


def make_maps(tile: Tile) -> Maps | None:
    """None if nothing in the tile was examined."""
    codes = tile.activity.energy
    layers, bands, rows, channels = codes.shape
    examined = codes[0, 0] >= LOWEST
    if not examined.any():
        return None
    dof = np.minimum(degrees_of_freedom(tile.layout.rate_hz, tile.band_hz), MOST_DOF)
    estimator = LevelEstimator(examined)
    brief = np.empty(codes.shape, np.float32)
    blocks = np.empty((layers, bands, -(-rows // BLOCK_ROWS), channels), np.float32)
    planes = {}
    for layer, band in np.ndindex(layers, bands):
        planes[layer, band] = estimator.of(codes[layer, band], dof[band], brief[layer, band], blocks[layer, band])
    quiet = np.reshape([plane.quiet for plane in planes.values()], (layers, bands, channels))
    taken_in = absorbed(quiet, tile.history)
    fades = find_fades(blocks, taken_in, dof * BLOCK_ROWS, tile.layout.gauge_channels)

    block_s = BLOCK_ROWS * cell_samples(tile.layout.rate_hz) / tile.layout.rate_hz
    raised = _normalise(brief, blocks, planes, estimator.known, fades.zone, block_s)
    calm = _calm(raised, examined)

    lasting = np.reshape([plane.lasting for plane in planes.values()], (layers, bands, -1, channels))
    _forget_what_dropouts_lift(lasting, codes[0, 0] == DOWN)
    quiet_rows = min(plane.quiet_rows for plane in planes.values())
    return Maps(tile, examined, calm, dof / (1 + 1 / quiet_rows), quiet, brief, lasting, taken_in, fades)


def _normalise(
    energy: np.ndarray,
    blocks: np.ndarray,
    planes: dict[tuple[int, int], Levels],
    known: np.ndarray,
    fade_zone: np.ndarray,
    block_s: float,
) -> np.ndarray:
    """Divide `energy` (layer, band, row, channel) by its quiet level and its background, in place.

    `blocks` (layer, band, block, channel) are its means over the quiet level. The masks `known` and `fade_zone` are
    (block, channel), as is the one returned: where an event or the background has raised a band above the sea's.
    """
    upper_bands = max(1, energy.shape[1] - SEA_BANDS)
    raised = np.zeros(blocks.shape[2:], bool)
    # The limiters and the octave filters leak a loud source into every band.
    leak = reduce(np.maximum, (planes[SINGLE, band].long_opening for band in range(upper_bands)))
    leak = leak * np.float32(10 ** (-TUNING.leak_db / 10))
    fading_channels = np.flatnonzero(fade_zone.any(0))
    is_ambient = known & ~fade_zone
    left_out = np.flatnonzero(~is_ambient)
    ambient_counts = group_sums(is_ambient)
    background = np.empty_like(leak)
    for (layer, band), plane in planes.items():
        means = blocks[layer, band]
        lagged_background(plane.long_opening, leak, *_margin(plane.spread), background)
        _follow_fades(background, means, fade_zone, fading_channels, plane.spread)
        ratio = means / background
        ratio.put(left_out, 0)
        shared = ambient_rise(ratio, block_s, layer, ambient_counts)
        if band == 0:  # what is this quick is the laser's, which is white; an earthquake spares the top band
            laser = shared
        background *= shared.clip(laser, 1 + LASER_IN_LOW_BANDS * (laser - 1))
        if band < upper_bands:
            raised |= background > CALM_RATIO
            raised |= (means > CALM_RATIO**2) & known
        brief_ratio(energy[layer, band], background, plane.quiet, BLOCK_ROWS)
    return raised


def _calm(raised: np.ndarray, examined: np.ndarray) -> np.ndarray:
    """Under a raised background, cells lie low by its margin, which would pass for a wide spread of the noise."""
    raised = running(np.pad(raised, ((1, 1), (0, 0))), 3, np.logical_or)
    calm = examined & ~np.repeat(raised, BLOCK_ROWS, axis=0)[: len(examined)]
    is_enough = np.count_nonzero(calm) > TUNING.quiet_quantile / 2 * np.count_nonzero(examined)
    return calm if is_enough else examined


def _margin(spread: float) -> tuple[float, float]:
    """`start` and `gain` of: background = 1 + gain max(lasting - start, 0), both over the quiet level.

    What lasts is known less well than that level, so it is given a margin.
    """
    return 1 + spread / 2, LEAST_RISE * math.exp(2 * spread)


def _follow_fades(
    background: np.ndarray, blocks: np.ndarray, zone: np.ndarray, channels: np.ndarray, spread: float
) -> None:
    """Raise the background, in place, in the `zone` of these `channels`: a fade changes faster than what lasts may."""
    if not len(channels):
        return
    start, gain = _margin(spread)
    held = running_max(held_level(blocks.take(channels, axis=1)), 3, 1, 1, len(blocks))
    held *= math.exp(spread) * gain
    held += 1 - start * gain  # where that leaves it under 1, the background is higher anyway
    held *= zone.take(channels, axis=1)  # 0 outside it; faster than assigning through a mask
    background[:, channels] = np.maximum(background.take(channels, axis=1), held)


def _forget_what_dropouts_lift(lasting: np.ndarray, down: np.ndarray) -> None:
    """A channel is noisier while a neighbour, on which its whitening leans, is down."""
    if down.any():
        in_slice = np.maximum.reduceat(down, np.arange(0, len(down), SLICE_ROWS))
        lasting[:, :, ndimage.maximum_filter1d(in_slice, 2 * TUNING.neighbour_channels + 1, axis=1)] = 1
