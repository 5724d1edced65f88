"""Split a tile's energy into what is brief and what lasts, each as a ratio to what lies under it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from cablescale.core.bands import assign_bands, band_limits
from cablescale.core.timegrid import cell_samples
from cablescale.core.tuning import TUNING
from cablescale.detection.activity import DOWN, ENERGY_OF_CODE, LOWEST, MOST_DOF, decode
from cablescale.detection.ambient import absorbed, ambient_rise
from cablescale.detection.baseline import BLOCK_ROWS, Baselines, running
from cablescale.detection.fading import Fades, find_fades, held_level
from cablescale.detection.findings import new_detections
from cablescale.detection.statistics.energy import degrees_of_freedom
from cablescale.detection.statistics.kernels import brief_ratio, decode_into
from cablescale.detection.statistics.registry import SINGLE, WIDE_ENERGY
from cablescale.detection.tile import Tile

SLICE_BLOCKS = 2
SLICE_ROWS = SLICE_BLOCKS * BLOCK_ROWS
LEAST_RISE = 10 ** (TUNING.least_rise_db / 10)
BLUE = 4.0  # the noise may be so much weaker in a lower band than at the top, and the laser so much plainer
CALM_RATIO = 10 ** (TUNING.prominence_db / 20)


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
        return float(
            10 * np.log10(self.fades.depth[blocks, max(0, channel - reach) : channel + reach + 1].max(initial=1))
        )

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
        best = (clear * np.minimum(1, abs(clear) * np.sqrt(self.dof))).argmax(1)  # a sparse band is high by chance
        top = clear[each, best]
        is_strong = clear >= np.minimum(top, top * 10 ** (-TUNING.prominence_db / 10))[:, None]
        run = np.cumsum(~is_strong, axis=1)
        in_band = is_strong & (run == run[each, best, None])
        first = in_band.argmax(1)
        weights = in_band * self.dof
        found["low_hz"] = self.bands_hz[first + in_band.sum(1) - 1, 0]
        found["high_hz"] = self.bands_hz[first, 1]
        found["snr_db"] = 10 * np.log10(np.fmax((over_quiet[:, SINGLE] * weights).sum(1) / weights.sum(1), 1))


def make_maps(tile: Tile) -> Maps | None:
    """None if nothing in the tile was examined."""
    codes = tile.activity.energy
    layers, bands, rows, channels = codes.shape
    examined = codes[0, 0] >= LOWEST
    if not examined.any():
        return None
    dof = np.minimum(degrees_of_freedom(tile.layout.rate_hz, tile.band_hz), MOST_DOF)
    baselines = Baselines(examined)
    brief = np.empty(codes.shape, np.float32)
    quiet = np.empty((layers, bands, channels), np.float32)
    blocks, lasting = np.empty((2, layers, bands, -(-rows // BLOCK_ROWS), channels), np.float32)
    spreads = np.empty((layers, bands))
    slices = np.empty((layers, bands, -(-rows // SLICE_ROWS), channels), np.float32)
    quiet_rows = np.inf
    for at in np.ndindex(layers, bands):
        decode_into(codes[at], ENERGY_OF_CODE, brief[at])
        baseline = baselines.of(brief[at], dof[at[1]])
        quiet[at] = np.nan_to_num(baseline.quiet, posinf=1)
        np.divide(baseline.blocks, quiet[at], out=blocks[at])
        np.divide(baseline.lasting, quiet[at], out=lasting[at])
        held = running(np.pad(baseline.held, ((0, SLICE_BLOCKS - 1), (0, 0))), SLICE_BLOCKS, np.maximum)[::SLICE_BLOCKS]
        slices[at] = np.where(held > 0, held / quiet[at], 1)
        spreads[at] = baseline.spread
        quiet_rows = min(quiet_rows, baseline.quiet_rows)

    taken_in = absorbed(quiet, tile.history)
    fades = find_fades(blocks, taken_in, dof * BLOCK_ROWS, tile.layout.gauge_channels)
    upper_bands = max(1, bands - 2)
    raised = np.zeros(blocks.shape[2:], bool)
    # The limiters and the octave filters leak a loud source into every band.
    leak = lasting[SINGLE, :upper_bands].max(0) * np.float32(10 ** (-TUNING.leak_db / 10))
    block_s = BLOCK_ROWS * cell_samples(tile.layout.rate_hz) / tile.layout.rate_hz
    zone = fades.zone
    for at in np.ndindex(layers, bands):
        background = _background(_lagged(np.maximum(lasting[at], leak)), float(spreads[at]))
        _follow_fades(background, blocks[at], zone, float(spreads[at]))
        shared = ambient_rise(np.where(zone, np.float32(np.inf), blocks[at] / background), block_s, at[0])
        if at[1] == 0:  # what is this quick is the laser's, which is white; an earthquake spares the top band
            laser = shared
        background *= shared.clip(laser, 1 + BLUE * (laser - 1))
        if at[1] < upper_bands:
            raised |= (background > CALM_RATIO) | ((blocks[at] > CALM_RATIO**2) & (blocks[at] < np.inf))
        background *= quiet[at]
        brief_ratio(brief[at], background, BLOCK_ROWS)
    _forget_what_dropouts_lift(slices, codes[0, 0] == DOWN)
    calm = _calm(raised, examined)
    return Maps(tile, examined, calm, dof / (1 + 1 / quiet_rows), quiet, brief, slices, taken_in, fades)


def _calm(raised: np.ndarray, examined: np.ndarray) -> np.ndarray:
    """Under a raised background, cells lie low by its margin, which would pass for a wide spread of the noise."""
    raised = running(np.pad(raised, ((1, 1), (0, 0))), 3, np.maximum)
    calm = examined & ~np.repeat(raised, BLOCK_ROWS, axis=0)[: len(examined)]
    return calm if calm.sum() > TUNING.quiet_quantile / 2 * examined.sum() else examined


def _background(lasting: np.ndarray, spread: float) -> np.ndarray:
    """(block, channel), over the quiet level. What lasts is known less well than that, so it is given a margin."""
    excess = np.maximum(lasting - np.float32(1 + spread / 2), 0)
    return 1 + excess * np.float32(LEAST_RISE * np.exp(2 * spread))


def _lagged(lasting: np.ndarray) -> np.ndarray:
    """It follows an abrupt rise a block late, so that the onset is seen and timed; and a fall too, within its block."""
    earlier = np.concatenate([lasting[:1], lasting[:1], lasting[:-1]])
    return np.maximum(earlier[1:], np.minimum(lasting, 2 * np.maximum(earlier[:-1], 1)))


def _follow_fades(background: np.ndarray, blocks: np.ndarray, zone: np.ndarray, spread: float) -> None:
    """Raise the background, in place: a fade changes faster than what lasts is allowed to."""
    channels = np.flatnonzero(zone.any(0))
    if len(channels):
        held = running(np.pad(held_level(blocks[:, channels]), ((1, 1), (0, 0))), 3, np.maximum)
        held = _background(held * np.float32(np.exp(spread)), spread)
        background[:, channels] = np.maximum(background[:, channels], held * zone[:, channels])


def _forget_what_dropouts_lift(lasting: np.ndarray, down: np.ndarray) -> None:
    """A channel is noisier while a neighbour, on which its whitening leans, is down."""
    if down.any():
        in_slice = np.maximum.reduceat(down, np.arange(0, len(down), SLICE_ROWS))
        lasting[:, :, ndimage.maximum_filter1d(in_slice, 2 * TUNING.neighbour_channels + 1, axis=1)] = 1
