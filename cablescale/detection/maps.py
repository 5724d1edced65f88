"""Split a tile's energy into what is brief and what lasts, each as a ratio to what lies under it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cablescale.core.bands import assign_bands, band_limits
from cablescale.core.timegrid import cell_samples
from cablescale.core.tuning import TUNING
from cablescale.detection.activity import DOWN, LOWEST, decode
from cablescale.detection.baseline import BLOCK_ROWS, Baselines, running
from cablescale.detection.findings import new_detections
from cablescale.detection.statistics.energy import degrees_of_freedom
from cablescale.detection.statistics.kernels import brief_ratio
from cablescale.detection.tile import Tile

SLICE_BLOCKS = 2
SLICE_ROWS = SLICE_BLOCKS * BLOCK_ROWS


@dataclass(frozen=True, eq=False)
class Maps:
    """Arrays begin with (layer, band). Ratios are exactly 1 where they are unknown."""

    tile: Tile
    examined: np.ndarray  # (row, channel)
    dof: np.ndarray  # (band) of one cell, less what an unsure quiet level costs
    quiet: np.ndarray  # (.., channel) within this tile
    brief: np.ndarray  # (.., row, channel) each cell over its background: the quiet level, or what lasts there
    lasting: np.ndarray  # (.., slice, channel) what lasts, over the quiet level

    @property
    def cell_s(self) -> float:
        return cell_samples(self.tile.layout.rate_hz) / self.tile.layout.rate_hz

    def channels_in(self, metres: float) -> int:
        """An odd number, for a centred filter."""
        return round(metres / self.tile.layout.spacing_m / 2) * 2 + 1

    def over_quiet(self, rows: slice, channels: slice) -> np.ndarray:
        """(layer, band, row, channel): cells over their quiet level; NaN where they were not examined."""
        ratio = decode(self.tile.activity.energy[:, :, rows, channels]) / self.quiet[:, :, None, channels]
        return np.where(self.examined[rows, channels], ratio, np.nan)

    def detection(self, family: bytes, rows: slice, channels: slice, peak: tuple[int, float]) -> np.ndarray:
        """One detection with its box and its peak (row, channel) filled in."""
        tile = self.tile
        found = new_detections(1, family)
        found["start_ns"] = tile.start_ns[rows.start]
        found["end_ns"] = tile.end_ns[rows.stop - 1]
        found["peak_ns"] = tile.start_ns[peak[0]] + (tile.end_ns[peak[0]] - tile.start_ns[peak[0]]) // 2
        found["start_m"] = tile.layout.distance_m[channels.start]
        found["end_m"] = tile.layout.distance_m[channels.stop - 1]
        found["peak_m"] = self.metres(np.clip(peak[1], channels.start, channels.stop - 1))
        return found

    def metres(self, channel: np.ndarray | float) -> np.ndarray:
        distance_m = self.tile.layout.distance_m
        return np.interp(channel, np.arange(len(distance_m)), distance_m)

    def describe_band(self, found: np.ndarray, excess: np.ndarray, over_quiet: np.ndarray) -> None:
        """Fill in the band and the level, from the `excess` and the ratio `over_quiet` (layer, band) at the peak.

        The band is the run of octaves within `prominence_db` of the strongest. The level is that of one channel.
        """
        clear = np.nan_to_num(excess).mean(0)
        best = int(np.argmax(clear * np.minimum(1, clear * np.sqrt(self.dof))))  # a sparse band is high by chance
        runs, _ = ndimage.label(clear >= min(clear[best], clear[best] * 10 ** (-TUNING.prominence_db / 10)))
        bands = np.flatnonzero(runs == runs[best])
        rate_hz = self.tile.layout.rate_hz
        limits = band_limits(rate_hz, assign_bands(rate_hz, self.tile.band_hz), self.tile.band_hz)
        found["low_hz"] = limits[bands[-1], 0]
        found["high_hz"] = limits[bands[0], 1]
        found["snr_db"] = 10 * np.log10(np.fmax(np.average(over_quiet[0, bands], weights=self.dof[bands]), 1))


def make_maps(tile: Tile) -> Maps | None:
    """None if nothing in the tile was examined."""
    codes = tile.activity.energy
    layers, bands, rows, channels = codes.shape
    examined = codes[0, 0] >= LOWEST
    if not examined.any():
        return None
    dof = degrees_of_freedom(tile.layout.rate_hz, tile.band_hz)
    baselines = Baselines(examined)
    quiet = np.empty((layers, bands, channels), np.float32)
    brief = np.empty(codes.shape, np.float32)
    lasting = np.empty((layers, bands, -(-rows // SLICE_ROWS), channels), np.float32)
    quiet_rows = np.inf
    for layer, band in np.ndindex(layers, bands):
        energy = decode(codes[layer, band])
        baseline = baselines.of(energy, dof[band])
        quiet[layer, band] = np.nan_to_num(baseline.quiet, posinf=1)
        quiet_rows = min(quiet_rows, baseline.quiet_rows)
        # A block in which a lasting event begins is partly quiet, so each takes the highest of its neighbours.
        around = np.pad(baseline.lasting, ((1, 1), (0, 0)))
        background = np.maximum(running(around, 3, np.maximum), quiet[layer, band])
        brief_ratio(energy, background, BLOCK_ROWS, brief[layer, band])
        highest = running(around[1:], SLICE_BLOCKS, np.maximum)[::SLICE_BLOCKS]
        lasting[layer, band] = np.where(highest > 0, highest / quiet[layer, band], 1)
    _forget_what_dropouts_lift(lasting, codes[0, 0] == DOWN)
    return Maps(tile, examined, dof / (1 + 1 / quiet_rows), quiet, brief, lasting)


def _forget_what_dropouts_lift(lasting: np.ndarray, down: np.ndarray) -> None:
    """A channel is noisier while a neighbour, on which its whitening leans, is down."""
    if down.any():
        in_slice = np.maximum.reduceat(down, np.arange(0, len(down), SLICE_ROWS))
        lasting[:, :, ndimage.maximum_filter1d(in_slice, 2 * TUNING.neighbour_channels + 1, axis=1)] = 1
