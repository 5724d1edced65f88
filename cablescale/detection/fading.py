"""Fading: for minutes or hours, the channels of one gauge have more noise of their own, at every frequency."""

import numpy as np
from scipy import ndimage

from cablescale.core.tuning import TUNING
from cablescale.detection.baseline import running
from cablescale.detection.findings import FADING, new_detections
from cablescale.detection.maps import SLICE_ROWS, Maps
from cablescale.detection.statistics.registry import ENERGY, SINGLE
from cablescale.detection.lone import LEAK_CHANNELS


def remove_fading(maps: Maps, level: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Lower `level` (layer, band, slice, channel) in place to what the cable around each fade shows.

    Returns a detection for each fade that stands `ambient_db` over that, scored by its Gaussian deviate.
    """
    gauge = maps.tile.layout.gauge_channels
    if level.shape[-1] < gauge + 2:
        return new_detections(0, FADING)
    top = level[SINGLE, 0]
    around = _opened(top, gauge + 2 * LEAK_CHANNELS + 1)
    noise = TUNING.footprint_sigma * np.sqrt(2 / dof)
    rise = top - around
    narrow = (rise > around * max(noise[0], 0.15)) & (_opened(top, gauge + 2) - around < rise / 2)
    rows, channels = np.nonzero(narrow)
    # An event has a band. Fading shows most at the top, where the interrogator's own noise leads.
    beside = [level[SINGLE, :, rows, (channels + side * (gauge + LEAK_CHANNELS)).clip(0, top.shape[1] - 1)] for side in (-1, 1)]
    rises = level[SINGLE, :, rows, channels] / (1 + noise) - np.minimum(*beside)
    narrow[rows, channels] = rise[rows, channels] > rises.max(1, initial=0) / 3
    if not narrow.any():
        return new_detections(0, FADING)
    found = _listed(maps, narrow & (top > around * 10 ** (TUNING.ambient_db / 10)), top / around, dof[0])
    touched = ndimage.maximum_filter(narrow, (3, gauge + 2 * LEAK_CHANNELS))
    rows = np.flatnonzero(touched.any(1))
    for layer, band in np.ndindex(level.shape[:2]):
        held = level[layer, band, rows]
        lowered = np.minimum(held, np.maximum(_opened(held, gauge + 2 * LEAK_CHANNELS + 1), 1))
        level[layer, band, rows] = np.where(touched[rows], lowered, held)
    return found


def _opened(values: np.ndarray, length: int) -> np.ndarray:
    """The grey opening along the cable: peaks narrower than `length` are cut off."""
    length = min(length, values.shape[1])
    floors = running(values.T, length, np.minimum)
    return running(np.pad(floors, ((length - 1, length - 1), (0, 0))), length, np.maximum).T


def _listed(maps: Maps, deep: np.ndarray, ratio: np.ndarray, dof: float) -> np.ndarray:
    found = [new_detections(0, FADING)]
    for slices, channels in ndimage.find_objects(ndimage.label(deep)[0]):
        # A slice to each side, in which it began and ended.
        rows = slice(max(0, slices.start - 1) * SLICE_ROWS, min((slices.stop + 1) * SLICE_ROWS, len(maps.examined)))
        found.append(maps.detection(FADING, rows, channels, (rows.start, (channels.start + channels.stop - 1) / 2)))
        highest = ratio[slices, channels].max()
        found[-1]["test"] = ENERGY
        found[-1]["score"] = 4 * (highest**0.25 - 1) * np.sqrt(dof / 2)
        found[-1]["snr_db"] = found[-1]["contrast_db"] = 10 * np.log10(highest)
    return np.concatenate(found)
