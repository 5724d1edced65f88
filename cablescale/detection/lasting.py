"""Energy that lasts, as slices: for each few seconds, one detection for each hill along the cable."""

import numpy as np
from scipy import ndimage

from cablescale.core.robust import nanquantile
from cablescale.core.tuning import TUNING
from cablescale.detection.activity import LOWEST, decode
from cablescale.detection.baseline import BLOCK_ROWS
from cablescale.detection.fading import remove_fading
from cablescale.detection.findings import SLICE
from cablescale.detection.footprints import basins, centroid, closed, extent, footprints, strongest_run
from cablescale.detection.maps import SLICE_ROWS, Maps
from cablescale.detection.statistics.energy import WIDE_CHANNELS, Window, energy_peaks
from cablescale.detection.statistics.registry import ENERGY, WIDE_ENERGY

OPENING_ROWS = 20  # the opening scatters like a mean of so many cells
AMBIENT_QUANTILE = 0.3  # along the cable


def find_lasting(maps: Maps) -> np.ndarray:
    """SLICE and FADING detections, with Gaussian deviates as `score`: 0 for a slice that can only extend an event."""
    dof = maps.dof * OPENING_ROWS
    absorbed = _absorbed(maps)[:, :, None]
    level = maps.lasting * absorbed
    if len(dof) > 2:
        level[:, -1] = 1  # the sea changes in the lowest band
    fading = remove_fading(maps, level, dof)
    # A new event must rise within the tile. Only a large one counts however slowly it came.
    fresh = np.maximum(level / np.minimum(absorbed, 10 ** (TUNING.ambient_db / 10)), np.minimum(level, maps.lasting.clip(max=1)))
    # The ambient rise is uneven, so a channel may get twice its share.
    fresh /= 2 * _ambient(fresh, maps.cell_s) - 1
    peaks = energy_peaks(fresh, dof, [Window(1, 1)], wide_from=1)
    image = footprints(level, dof, peaks, TUNING.least_rise_db)
    labels = basins(closed(image.level_db, 1, maps.channels_in(TUNING.patch_m)), across_rows=False)
    found = [fading]
    for box in filter(None, ndimage.find_objects(labels)):
        row = box[0].start
        if image.level_db[row, box[1]].any():
            found.append(_describe(maps, level, image.level_db[row], row, box[1]))
            found[-1]["score"] = image.sigmas[row, box[1]].max()
    return np.concatenate(found)


def _absorbed(maps: Maps) -> np.ndarray:
    """(layer, band, channel): the tile's quiet level over that of the last hours, beyond what the cable shares.

    An event that fills a tile is that tile's quiet level. This is what it took in.
    """
    history = maps.tile.history
    if not len(history):
        return np.ones_like(maps.quiet)
    levels = np.sort(np.where(history >= LOWEST, history, 255), axis=0)
    rank = (TUNING.quiet_quantile * np.maximum(np.count_nonzero(history >= LOWEST, axis=0) - 1, 0)).astype(int)
    ratio = np.maximum(maps.quiet / decode(np.take_along_axis(levels, rank[None], 0)[0]), 1)
    shared = nanquantile(ratio, AMBIENT_QUANTILE, 2).clip(max=10 ** (TUNING.ambient_db / 10))
    ratio /= shared[:, :, None]
    return np.where(ratio > 10 ** (TUNING.least_rise_db / 10), ratio, np.float32(1))


def _ambient(ratio: np.ndarray, cell_s: float) -> np.ndarray:
    """(layer, band, slice, 1): the rise that most of the cable shares, as far as it is small and gentle."""
    sample = ratio[..., :: 1 + ratio.shape[-1] // 128]
    shared_db = 10 * np.log10(np.nan_to_num(nanquantile(np.where(sample != 1, sample, np.nan), AMBIENT_QUANTILE, 3), nan=1))
    shared_db = shared_db.clip(0, TUNING.ambient_db)
    # The highest curve under it that rises no faster than allowed.
    allowed = TUNING.ambient_db_per_minute / 60 * SLICE_ROWS * cell_s * np.arange(shared_db.shape[-1])
    gentle_db = np.minimum.accumulate(shared_db - allowed, axis=-1) + allowed
    return (10 ** (gentle_db / 10)).astype(np.float32)[..., None]


def _describe(maps: Maps, level: np.ndarray, profile: np.ndarray, index: int, stretch: slice) -> np.ndarray:
    own = profile[stretch]
    summit = stretch.start + int(own.argmax())
    channels = extent(own > max(0, own.max() - TUNING.body_db), stretch.start)
    near = slice(max(0, summit - 1), summit + 2)
    at_summit = level[:, :, index, near].mean(2)
    rows = _rows_held(maps, index, near)
    found = maps.detection(SLICE, rows, channels, ((rows.start + rows.stop) // 2, stretch.start + float(centroid(own))))
    found["test"] = WIDE_ENERGY if channels.stop - channels.start >= WIDE_CHANNELS else ENERGY
    found["contrast_db"] = own.max()
    maps.describe_band(found, at_summit - 1, at_summit)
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
