"""Energy that lasts, as slices: for each few seconds, one detection for each hill along the cable."""

import numpy as np
from scipy import ndimage

from cablescale.core.tuning import TUNING
from cablescale.detection.ambient import ambient_rise
from cablescale.detection.baseline import BLOCK_ROWS, opening
from cablescale.detection.fading import LEAK_CHANNELS, STACK_REACH, UNEVEN
from cablescale.detection.findings import FADING, SLICE, new_detections
from cablescale.detection.footprints import basins, centroid, closed, extent, footprints, strongest_run
from cablescale.detection.lone import can_be_lone
from cablescale.detection.maps import CALM_RATIO, SLICE_BLOCKS, SLICE_ROWS, Maps
from cablescale.detection.statistics.energy import WIDE_CHANNELS, Window, energy_peaks, root_spread
from cablescale.detection.statistics.registry import ENERGY, SINGLE, WIDE_ENERGY

OPENING_ROWS = 14  # the opening scatters like a mean of so many cells


def find_lasting(maps: Maps) -> np.ndarray:
    """SLICE and FADING detections, with Gaussian deviates as `score`: 0 for a slice that can only extend an event."""
    dof = maps.dof * OPENING_ROWS
    absorbed = maps.absorbed[:, :, None]
    level = maps.lasting * absorbed
    humming = _lone_rises(maps, level[SINGLE], dof)
    level = _of_sources(maps, level, humming > 0)
    # A new event must rise within the tile. Only a large one counts however slowly it came.
    fresh = level / np.minimum(absorbed, 10 ** (TUNING.ambient_db / 10))
    np.maximum(fresh, np.minimum(level, np.minimum(maps.lasting, 1)), out=fresh)
    ambient = np.stack([ambient_rise(part, SLICE_ROWS * maps.cell_s, layer) for layer, part in enumerate(fresh)])
    image = footprints(
        level / ambient,
        dof,
        energy_peaks(fresh / ambient, dof, [Window(1, 1)], 1, bool(can_be_lone(maps).any())),
        TUNING.least_rise_db,
    )
    labels = basins(closed(image.level_db, 1, maps.channels_in(TUNING.patch_m)), across_rows=False)
    found = [_deep_fades(maps, humming)]
    for box in filter(None, ndimage.find_objects(labels)):
        row = box[0].start
        if image.level_db[row, box[1]].any():
            found.append(_describe(maps, level, image.level_db[row], row, box[1]))
            found[-1]["score"] = image.sigmas[row, box[1]].max()
    return np.concatenate(found)


def _lone_rises(maps: Maps, level: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """(slice, channel): how far a channel stands over both neighbours in any band of `level`, where it is alone."""
    padded = np.pad(level, ((0, 0), (0, 0), (1, 1)), constant_values=1)
    beside = np.maximum(padded[..., :-2], padded[..., 2:])
    noise = np.sqrt(2 / dof, dtype=np.float32)[:, None, None]
    alone = (level > 1 + 2 * TUNING.footprint_sigma * noise) & (beside < 1 + level / TUNING.lone_ratio + 3 * noise)
    return np.where(alone, level / beside, 0).max(0) * can_be_lone(maps)


def _of_sources(maps: Maps, level: np.ndarray, lone: np.ndarray) -> np.ndarray:
    """`level` (layer, band, slice, channel) without what the sea, the laser and fading add. It is changed in place."""
    layers, bands = level.shape[:2]
    if bands > 2:
        level[:, -1] = 1
    if bands > 3:  # the microseism reaches into the next band
        level[:, -2] = np.maximum(level[:, -2] * 10 ** (-TUNING.prominence_db / 10), np.minimum(level[:, -2], 1))
    deepest = np.maximum.reduceat(maps.fades.deepest, np.arange(0, len(maps.fades.deepest), SLICE_BLOCKS))
    if lone.any():
        deepest[ndimage.maximum_filter(lone, (3, 2 * STACK_REACH + 1))] = np.inf
    rows = np.flatnonzero(deepest.any(1))
    most_added = UNEVEN * np.maximum(deepest[rows] - 1, 0)
    width = 2 * (maps.tile.layout.gauge_channels + LEAK_CHANNELS) + 1
    for at in np.ndindex(layers, bands - (bands > 2)):
        held = level[at][rows]
        broad = opening(held.T, width).T / CALM_RATIO  # fades side by side leak into all that lies between them
        level[at][rows] = np.minimum(held, np.maximum(np.maximum(broad, 1), held - most_added))
    return level


def _deep_fades(maps: Maps, lone_rises: np.ndarray) -> np.ndarray:
    """Those that stand `ambient_db` over the cable around them, and so could hide an event."""
    depth = np.maximum(maps.fades.depth, np.repeat(lone_rises, SLICE_BLOCKS, axis=0)[: len(maps.fades.depth)])
    found = [new_detections(0, FADING)]
    for blocks, channels in ndimage.find_objects(ndimage.label(depth > 10 ** (TUNING.ambient_db / 10))[0]):
        # With the block in which it began and the one in which it ended.
        rows = slice(max(0, blocks.start - 1) * BLOCK_ROWS, min((blocks.stop + 1) * BLOCK_ROWS, len(maps.examined)))
        fade = maps.detection(FADING, rows, channels, (rows.start, (channels.start + channels.stop - 1) / 2))
        deepest = depth[blocks, channels].max()
        fade["test"] = ENERGY
        fade["score"] = (deepest**0.25 - 1) / root_spread(maps.dof[0] * OPENING_ROWS)
        fade["snr_db"] = fade["contrast_db"] = 10 * np.log10(deepest)
        found.append(fade)
    return np.concatenate(found)


def _describe(maps: Maps, level: np.ndarray, profile: np.ndarray, index: int, stretch: slice) -> np.ndarray:
    own = profile[stretch]
    summit = stretch.start + int(own.argmax())
    excess = 10 ** (own / 10) - 1  # in dB over the noise, a speck far off would be within reach of a faint top
    channels = extent(excess > excess.max() * 10 ** (-TUNING.body_db / 10), stretch.start)
    near = slice(max(0, summit - 1), summit + 2)
    at_summit = level[:, :, index, near].mean(2)
    rows = _rows_held(maps, index, near)
    found = maps.detection(SLICE, rows, channels, ((rows.start + rows.stop) // 2, stretch.start + float(centroid(own))))
    found["test"] = WIDE_ENERGY if channels.stop - channels.start >= WIDE_CHANNELS else ENERGY
    found["contrast_db"] = own.max()
    maps.describe_bands(found, at_summit[None] - 1, at_summit[None])
    return found


def _rows_held(maps: Maps, index: int, near: slice) -> slice:
    """The rows of a slice, and of a block each side, that hold half of its rise. This times an abrupt start or end."""
    count = len(maps.examined)
    whole = slice(index * SLICE_ROWS, min((index + 1) * SLICE_ROWS, count))
    around = slice(max(0, whole.start - BLOCK_ROWS), min(whole.stop + BLOCK_ROWS, count))
    lasting = maps.lasting[:, :, index, near].mean(2)
    layer, band = np.unravel_index(((lasting - 1) * np.sqrt(maps.dof)).argmax(), lasting.shape)
    cells = np.nan_to_num(maps.over_quiet(around, near)[layer, band], nan=0).mean(1)
    held = np.minimum(cells, 2 * lasting[layer, band]) - (1 + lasting[layer, band]) / 2
    if held.max() <= 0:
        return whole
    run = strongest_run(held)
    return slice(around.start + run.start, around.start + run.stop)
