"""Group the detections of a calibration sample, to count them as a catalog would and to keep events out of it."""

import numpy as np

from cablescale.detection.findings import Shape
from cablescale.detection.noise import low_band
from cablescale.detection.record import Record
from cablescale.filtering.design import ENERGY
from cablescale.filtering.lanes import compiled

ZONE_MARGIN = (4, 10)  # frames and channels around an event
MOST_HIDDEN = 0.3  # of the sample; what is more common than that is the noise
LOUD = 2.5  # times the energy of a quiet frame
LINK = (3, 3)  # frames and channels between detections of one event


def zones_around(detections: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A mask (frame, channel) of the surroundings of the strongest detections."""
    zones = np.zeros(shape, bool)
    _paint(_boxes(detections[np.argsort(-detections["z"], kind="stable")], ZONE_MARGIN), zones)
    return zones


def shaken_frames(record: Record) -> np.ndarray:
    """A mask of the frames in which the whole segment is loud, and of those after that have them as background."""
    energies = record.frames[ENERGY : ENERGY + low_band(record.bands) + 1, :, record.channels][..., record.good][
        ..., ::4
    ]
    levels, shaken = np.median(energies, 2), np.zeros(record.frames.shape[1], bool)
    for _, live, stop in record.pieces:
        frames = live + np.flatnonzero(record.testable[live:stop].any(1))
        if len(frames):
            shaken[frames] = (levels[:, frames] > LOUD * np.quantile(levels[:, frames], 0.2, 1)[:, None]).any(0)
    with_coda = np.convolve(shaken, np.ones(4 + int(shaken.sum()) // 2))[2 : 2 + len(shaken)] > 0
    return next(mask for mask in (with_coda, shaken, np.zeros_like(shaken)) if mask.mean() <= 2 * MOST_HIDDEN)


def cluster_tops(detections: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """For each group of touching detections, its largest Gaussian deviate and the channel of that."""
    detections = detections[detections["shape"] != Shape.ENERGY_DROP]
    detections = detections[np.argsort(-detections["gaussian"], kind="stable")]
    tops = detections[_leaders(_boxes(detections, (0, 0)), np.full(shape, -1))]
    return np.stack([tops["gaussian"], tops["centre"]], 1)


def _boxes(detections: np.ndarray, margin: tuple[int, int]) -> np.ndarray:
    frames, channels = margin
    start, first = detections["start"] - frames, detections["first"] - channels
    return np.stack([start, detections["stop"] + frames, first, detections["last"] + channels + 1], 1).clip(0)


@compiled
def _paint(boxes: np.ndarray, zones: np.ndarray) -> None:
    hidden = 0
    for start, stop, first, end in boxes:
        for frame in range(start, min(stop, zones.shape[0])):
            for channel in range(first, min(end, zones.shape[1])):
                hidden += not zones[frame, channel]
                zones[frame, channel] = True
        if hidden > MOST_HIDDEN * zones.size:
            return


@compiled
def _leaders(boxes: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Which boxes come first in their connected group."""
    parent = np.arange(len(boxes))
    for index in range(len(boxes)):
        start, stop, first, end = boxes[index]
        for frame in range(max(0, start - LINK[0]), min(stop + LINK[0], owner.shape[0])):
            for channel in range(max(0, first - LINK[1]), min(end + LINK[1], owner.shape[1])):
                other, own = int(owner[frame, channel]), index
                if other >= 0:
                    while parent[other] != other:
                        parent[other] = parent[parent[other]]
                        other = parent[other]
                    while parent[own] != own:
                        own = parent[own]
                    parent[max(own, other)] = parent[index] = min(own, other)
                elif start <= frame < stop and first <= channel < end:
                    owner[frame, channel] = index
    return parent == np.arange(len(boxes))
