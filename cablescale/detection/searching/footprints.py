"""An image of where energy stands out and by how much, and its basins: one for each peak that stands clear."""

import math
from typing import NamedTuple

import numpy as np

from cablescale.core.bands import holds_swell
from cablescale.core.tuning import TUNING
from cablescale.detection.background.map_kernels import raise_excess, running_max, running_min
from cablescale.detection.baseline import running
from cablescale.detection.compiling import helper, scalar
from cablescale.detection.searching.drawing import descending, draw_peaks
from cablescale.detection.statistics.energy import root_spread
from cablescale.detection.statistics.kernels import SAMPLE_CELLS, lower_moments

CACHED_ROWS = 32  # of an image stay in the cache from one step to the next
SPREAD_RANGE = (0.8, 2)  # of a measured spread, over that of Gaussian noise
SWELL_FACTOR = 2  # times `footprint_sigma`, in the band that holds the swell


class Footprints(NamedTuple):
    level_db: np.ndarray  # (row, channel): the highest over layers and bands; 0 where nothing stands out
    sigmas: np.ndarray  # (row, channel): each peak's deviate, at the highest cell of its window


def footprints(
    ratio: np.ndarray, dof: np.ndarray, peaks: np.ndarray, least_db: float = 0.0, calm: np.ndarray | None = None
) -> Footprints:
    """Strong energy is drawn cell by cell. Each peak that this leaves unexplained is a box, strongest first.

    ratio : (layer, band, row, channel) energy over its background, with `dof` (band) in a cell.
    peaks : `PEAK_DTYPE`, of that ratio.
    least_db : no cell that is lower is drawn by itself.
    calm : (row, channel) the cells on which the noise is measured; None for all.
    """
    excess = np.zeros(ratio.shape[2:], np.float32)
    floors = np.maximum(_floors(ratio, dof, calm), 10 ** (least_db / 10))
    raise_excess(ratio.reshape(-1, *excess.shape), floors.astype(np.float32).ravel(), excess)
    sigmas = draw_peaks(peaks, ratio, np.sqrt(dof), TUNING.floor_sigma, excess)
    cells = np.flatnonzero(excess > 0)
    level_db = excess
    level_db.put(cells, np.log1p(excess.take(cells)) * np.float32(10 / np.log(10)))
    return Footprints(level_db, sigmas)


def _floors(ratio: np.ndarray, dof: np.ndarray, calm: np.ndarray | None) -> np.ndarray:
    """(layer, band): the mean of three channels that lies `footprint_sigma` out in the noise of its fourth root."""
    layers, bands, rows, channels = ratio.shape
    sampled = slice(None, None, 1 + rows * channels // SAMPLE_CELLS)
    sample = ratio[:, :, sampled] if calm is None else np.where(calm[sampled], ratio[:, :, sampled], 1)
    mean_of_three = (sample + np.roll(sample, 1, axis=3) + np.roll(sample, -1, axis=3)) / np.float32(3)
    roots = np.sqrt(np.sqrt(mean_of_three)) - 1
    centres, spreads, _ = lower_moments(roots.reshape(layers * bands, -1))
    floors = np.empty((layers, bands))
    for (layer, band), centre, spread in zip(np.ndindex(layers, bands), centres, spreads, strict=True):
        gaussian = root_spread(dof[band] * (1 if layer else 3))  # neighbouring stacks share most of their channels
        spread = min(max(spread, gaussian * SPREAD_RANGE[0]), gaussian * SPREAD_RANGE[1])
        sigmas = TUNING.footprint_sigma
        if holds_swell(band, bands):
            sigmas *= SWELL_FACTOR
        floors[layer, band] = (1 + min(centre, spread) + sigmas * spread) ** 4
    return floors


class Basins(NamedTuple):
    """The cells over 0 of an image, from its first row to its last."""

    rows: np.ndarray
    channels: np.ndarray
    labels: np.ndarray  # from 1 up, in order of the basins' heights. Some numbers are not used

    def boxes(self) -> np.ndarray:
        """(label, 4): the first row, the stop, the first channel and the stop. All are 0 for an unused label."""
        boxes = np.zeros((4, self.labels.max(initial=0) + 1), int)
        for starts, stops, positions in ((*boxes[:2], self.rows), (*boxes[2:], self.channels)):
            np.maximum.at(stops, self.labels, positions + 1)
            starts[:] = stops
            np.minimum.at(starts, self.labels, positions)
        return boxes.T


def basins(level_db: np.ndarray, across_rows: bool = True) -> Basins:
    """A watershed of `level_db` (row, channel): its component tree, cut where a peak stands clear of its saddle.

    Clear is by `prominence_db`. Cells have eight neighbours, or unless `across_rows`, two.
    """
    cells = np.flatnonzero(level_db > 0)
    rows, channels = np.divmod(cells, level_db.shape[1])
    heights = level_db[rows, channels]
    # Each cell holds its place in the order from the highest down, from 1. A border of 0 saves checks at the edges.
    order = descending(heights)
    width = level_db.shape[1] + 2
    bordered = (rows + 1) * width + channels + 1
    ranks = np.zeros((len(level_db) + 2) * width, np.int32)
    ranks[bordered[order]] = np.arange(1, len(cells) + 1)
    above_and_below = (-width, 0, width) if across_rows else (0,)
    neighbours = np.array([down + across for down in above_and_below for across in (-1, 0, 1) if down or across])
    labels = np.zeros(len(cells) + 1, np.int64)
    parent = np.arange(len(cells) + 1)
    summits = np.zeros(len(cells) + 1, np.float32)
    _flood(ranks, bordered[order], heights[order], neighbours, TUNING.prominence_db, parent, summits, labels)
    return Basins(rows, channels, labels[ranks[bordered]])


@scalar
def _flood(
    ranks: np.ndarray,
    cells: np.ndarray,
    heights: np.ndarray,
    neighbours: np.ndarray,
    prominence: float,
    parent: np.ndarray,
    summits: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Label each of the `cells` from the highest down. `labels` is indexed by rank, `parent` and `summits` by label."""
    count = 0
    for index in range(len(cells)):
        here = heights[index]
        own = 0
        uphill = np.float32(0)
        for neighbour in range(len(neighbours)):
            rank = ranks[cells[index] + neighbours[neighbour]]
            if not 0 < rank <= index:
                continue
            label = _root(parent, labels[rank])
            # Labels are given in order of height, so the larger of two has the lower summit.
            if own and label != own and summits[max(label, own)] - here < prominence:
                parent[max(label, own)] = min(label, own)
                label = min(label, own)
                own = label
            if heights[rank - 1] > uphill:
                own = label
                uphill = heights[rank - 1]
        if not own:
            count += 1
            own = count
            summits[own] = here
        labels[index + 1] = own
    for rank in range(len(labels)):
        labels[rank] = _root(parent, labels[rank])


@helper
def _root(parent: np.ndarray, label: int) -> int:
    """Of a union-find forest, with path halving."""
    while parent[label] != label:
        parent[label] = parent[parent[label]]
        label = parent[label]
    return label


def grey_closing(level_db: np.ndarray, rows: int, channels: int) -> np.ndarray:
    """The grey closing by a box of odd sides: valleys narrower than it are filled. `level_db` is not negative."""
    image = np.pad(level_db, ((0, 0), (channels - 1, channels - 1)))
    image = running_max(image, rows, rows - 1, 1, len(image) + rows - 1)
    for first in range(0, len(image), CACHED_ROWS):
        part = image[first : first + CACHED_ROWS]
        line = running(running(part.ravel(), channels, np.maximum), channels, np.minimum)
        part.ravel()[: len(line)] = line  # the padding keeps the rows apart
    return running_min(image, rows)[:, : level_db.shape[1]]


def excess_of(level_db: np.ndarray) -> np.ndarray:
    """10^(level / 10) - 1. Unlike a power, NumPy takes an exponential on vectors."""
    return np.exp(level_db * (math.log(10) / 10)) - 1


def centroid(level_db: np.ndarray) -> np.ndarray:
    """Along the last axis, of the energy within `prominence_db` of the top."""
    energy = excess_of(level_db)
    weight = np.maximum(energy - energy.max(-1, keepdims=True) * 10 ** (-TUNING.prominence_db / 10), 0) + 1e-20
    return (weight * np.arange(level_db.shape[-1])).sum(-1) / weight.sum(-1)


def extent(inside: np.ndarray, offset: int = 0) -> slice:
    """From the first to the last that is true."""
    where = np.flatnonzero(inside)
    return slice(offset + int(where[0]), offset + int(where[-1]) + 1)


def strongest_run(values: np.ndarray) -> slice:
    """The maximum subarray: the run with the greatest sum."""
    sums = np.zeros(len(values) + 1)
    sums[1:] = values.cumsum()
    stop = int((sums - np.minimum.accumulate(sums))[1:].argmax()) + 1
    return slice(int(sums[:stop].argmin()), stop)


def steepest_rise(level_db: np.ndarray, first: int = 0) -> float:
    """In dB within two cells, into any from the `first` on. Before the series, the level is 0."""
    from_rest = level_db[first - 2 :] if first >= 2 else np.pad(level_db, (2 - first, 0))
    return float((from_rest[2:] - from_rest[:-2]).max(initial=0))
