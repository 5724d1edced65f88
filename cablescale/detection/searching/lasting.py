"""Energy that lasts, as slices: for each few seconds, one detection for each hill along the cable."""

import numpy as np
from scipy import ndimage

from cablescale.core.bands import holds_microseism, holds_swell
from cablescale.core.tuning import TUNING
from cablescale.detection.activity import decode
from cablescale.detection.background.ambient import ambient_rise, group_sums
from cablescale.detection.background.fading import UNEVEN, fade_reach
from cablescale.detection.background.levels import SLICE_BLOCKS, SLICE_ROWS
from cablescale.detection.background.map_kernels import grey_opening, running_max
from cablescale.detection.background.maps import CALM_RATIO, Maps
from cablescale.detection.background.speckle import speckle_limit
from cablescale.detection.baseline import BLOCK_ROWS, running
from cablescale.detection.findings import FADING, SLICE, new_detections
from cablescale.detection.searching.footprints import (
    Footprints,
    basins,
    centroid,
    excess_of,
    extent,
    footprints,
    grey_closing,
    strongest_run,
)
from cablescale.detection.statistics.energy import WIDE_CHANNELS, Window, energy_peaks, root_spread
from cablescale.detection.statistics.registry import ENERGY, SINGLE, WIDE_ENERGY
from cablescale.filtering.design import LEAK_CHANNELS, STACK_REACH

OPENING_ROWS = 14  # the opening scatters like a mean of so many cells
NEIGHBOUR_SIGMAS = 3  # of noise, that the neighbours of a lone channel may show


def find_lasting(maps: Maps) -> np.ndarray:
    """SLICE and FADING detections, with Gaussian deviates as `score`: 0 for a slice that can only extend an event."""
    dof = maps.dof * OPENING_ROWS
    level = maps.lasting * maps.absorbed[:, :, None]
    lone_rises = _lone_rises(maps, level[SINGLE], dof)
    deepest = _deepest_fades(maps, lone_rises > 0)
    # Each of two estimates can only be too high: one counts the fades, and one may be left with a source's top alone.
    everywhere = _ambient(maps, _rise_within_tile(maps, level), np.ones_like(deepest, bool))
    level = _without_nuisances(maps, level, deepest)
    rise = _rise_within_tile(maps, level)
    ambient = np.minimum(everywhere, _ambient(maps, rise, deepest == 0))
    peaks = energy_peaks(_over(rise, ambient), dof, [Window(1, 1)], 1, bool(maps.can_be_lone.any()))
    image = footprints(level / ambient, dof, peaks, TUNING.least_rise_db)
    hills = basins(grey_closing(image.level_db, 1, maps.channels_in(TUNING.patch_m)), across_rows=False)
    return np.concatenate([_deep_fades(maps, lone_rises), _slices(maps, level, image, hills.boxes())])


def _over(level: np.ndarray, ambient: np.ndarray) -> np.ndarray:
    """`ambient` holds an allowance. It takes no cell under 1, where that would pass for a wide spread of the noise."""
    return np.maximum(level / ambient, np.minimum(level, 1))


def _ambient(maps: Maps, rise: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(layer, band, slice, 1): what the whole cable shares of `rise`, by the cells (slice, channel) `counted`."""
    counts = group_sums(counted)
    slice_s = SLICE_ROWS * maps.cell_s
    return np.stack([ambient_rise(part * counted, slice_s, layer, counts) for layer, part in enumerate(rise)])


def _rise_within_tile(maps: Maps, level: np.ndarray) -> np.ndarray:
    """`level` without up to `ambient_db` of what the quiet level absorbed: only a large event may come that slowly."""
    absorbed = maps.absorbed[:, :, None]
    if not (absorbed > 1).any():
        return level
    rise = level / np.minimum(absorbed, 10 ** (TUNING.ambient_db / 10))
    return np.maximum(rise, np.minimum(level, np.minimum(maps.lasting, 1)), out=rise)


def _lone_rises(maps: Maps, level: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """(slice, channel): how far a channel stands over both neighbours in any band of `level`, where it is alone."""
    rises = np.zeros(level.shape[1:], np.float32)
    last = level.shape[2] - 1
    limits = speckle_limit(level, 2 * fade_reach(maps.tile.layout.gauge_channels))
    for own, limit, noise in zip(level, limits, np.sqrt(2 / dof, dtype=np.float32), strict=True):
        rows, channels = np.divmod(np.flatnonzero(own > limit + 2 * TUNING.footprint_sigma * noise), last + 1)
        before = np.where(channels > 0, own[rows, channels - 1], 1)
        after = np.where(channels < last, own[rows, np.minimum(channels + 1, last)], 1)
        beside = np.maximum(before, after)
        high = own[rows, channels]
        alone = beside < 1 + high / TUNING.lone_ratio + NEIGHBOUR_SIGMAS * noise
        rises[rows, channels] = np.maximum(rises[rows, channels], np.where(alone, high / beside, 0))
    rises[:, ~maps.can_be_lone] = 0
    return rises


def _deepest_fades(maps: Maps, lone: np.ndarray) -> np.ndarray:
    """(slice, channel): the depth of the fades that leak into each cell; 0 for none, and inf around a `lone` rise."""
    deepest = running_max(maps.fades.deepest, SLICE_BLOCKS, 0, SLICE_BLOCKS, len(lone))
    if lone.any():
        around = running(np.pad(lone, ((1, 1), (STACK_REACH, STACK_REACH))), 3, np.logical_or)
        deepest[running(around.T, 2 * STACK_REACH + 1, np.logical_or).T] = np.inf
    return deepest


def _without_nuisances(maps: Maps, level: np.ndarray, deepest: np.ndarray) -> np.ndarray:
    """`level` (layer, band, slice, channel) without what the sea, the laser and fading add. It is changed in place."""
    layers, bands = level.shape[:2]
    used_bands = bands
    if holds_swell(bands - 1, bands):
        level[:, -1] = 1
        used_bands -= 1
    if holds_microseism(bands - 2, bands):
        level[:, -2] = np.maximum(level[:, -2] * 10 ** (-TUNING.prominence_db / 10), np.minimum(level[:, -2], 1))
    rows = np.flatnonzero(deepest.any(1))
    if not len(rows):
        return level
    most_added = UNEVEN * np.maximum(deepest[rows] - 1, 0)
    width = 2 * (maps.tile.layout.gauge_channels + LEAK_CHANNELS) + 1
    for at in np.ndindex(layers, used_bands):
        held = level[at][rows]
        broad = grey_opening(held.T, width).T
        # Fades side by side leak into all that lies between them, though by less than they are deep.
        broad = np.maximum(broad / CALM_RATIO, broad - most_added / UNEVEN)
        level[at][rows] = np.minimum(held, np.maximum(np.maximum(broad, 1), held - most_added))
    return level


def _deep_fades(maps: Maps, lone_rises: np.ndarray) -> np.ndarray:
    """Those that stand `ambient_db` over the cable around them, and so could hide an event."""
    depth = np.maximum(maps.fades.depth, np.repeat(lone_rises, SLICE_BLOCKS, axis=0)[: len(maps.fades.depth)])
    is_deep = depth > 10 ** (TUNING.ambient_db / 10)
    if not is_deep.any():
        return new_detections(0, FADING)
    boxes = ndimage.find_objects(ndimage.label(is_deep)[0])
    deepest = np.array([depth[box].max() for box in boxes])
    # With the block in which it began and the one in which it ended.
    rows = np.array([(blocks.start - 1, blocks.stop + 1) for blocks, _ in boxes]) * BLOCK_ROWS
    rows = rows.clip(0, len(maps.examined))
    channels = np.array([(stretch.start, stretch.stop) for _, stretch in boxes])
    found = maps.detections(FADING, rows, channels, rows[:, 0], (channels.sum(1) - 1) / 2)
    found["test"] = ENERGY
    found["score"] = (deepest**0.25 - 1) / root_spread(maps.dof[0] * OPENING_ROWS)
    found["contrast_db"] = 10 * np.log10(deepest)
    found["snr_db"] = found["contrast_db"]
    return found


def _slices(maps: Maps, level: np.ndarray, image: Footprints, boxes: np.ndarray) -> np.ndarray:
    """One for each hill of the image. `boxes` are those of `Basins`, and each has one row."""
    rows = []
    channels = []
    centres = []
    tops_db = []
    scores = []
    at_summits = []
    for index, _, first, stop in boxes[boxes[:, 1] > 0].tolist():
        own = image.level_db[index, first:stop]
        highest = int(own.argmax())
        if not own[highest]:
            continue
        excess = excess_of(own)  # in dB over the noise, a speck far off would be within reach of a faint top
        body = extent(excess > excess[highest] * 10 ** (-TUNING.body_db / 10), first)
        near = slice(max(0, first + highest - 1), first + highest + 2)
        held = _rows_held(maps, index, near)
        rows.append((held.start, held.stop))
        channels.append((body.start, body.stop))
        centres.append(first + centroid(own))
        tops_db.append(own[highest])
        scores.append(image.sigmas[index, first:stop].max())
        at_summits.append(level[:, :, index, near].mean(2))
    if not rows:
        return new_detections(0, SLICE)
    found = maps.detections(SLICE, np.array(rows), np.array(channels), np.sum(rows, axis=1) // 2, np.array(centres))
    found["test"] = np.where(np.diff(channels)[:, 0] >= WIDE_CHANNELS, WIDE_ENERGY, ENERGY)
    found["contrast_db"] = tops_db
    found["score"] = scores
    maps.describe_bands(found, np.array(at_summits) - 1, np.array(at_summits))
    return found


def _rows_held(maps: Maps, index: int, near: slice) -> slice:
    """The rows of a slice, and of a block each side, that hold half of its rise. This times an abrupt start or end."""
    count = len(maps.examined)
    whole = slice(index * SLICE_ROWS, min((index + 1) * SLICE_ROWS, count))
    around = slice(max(0, whole.start - BLOCK_ROWS), min(whole.stop + BLOCK_ROWS, count))
    lasting = maps.lasting[:, :, index, near].mean(2)
    layer, band = divmod(int(((lasting - 1) * np.sqrt(maps.dof)).argmax()), len(maps.dof))
    cells = (decode(maps.tile.activity.energy[layer, band, around, near]) / maps.quiet[layer, band, near]).mean(1)
    held = np.minimum(cells, 2 * lasting[layer, band]) - (1 + lasting[layer, band]) / 2
    if held.max() <= 0:
        return whole
    held[~maps.examined[around, near].all(1)] = 0  # a masked cell is no pause
    run = strongest_run(held)
    return slice(around.start + run.start, around.start + run.stop)
