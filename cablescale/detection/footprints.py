"""An image of where energy stands out and by how much, and its basins: one for each peak that stands clear."""

from typing import NamedTuple

import numpy as np

from cablescale.core.tuning import TUNING
from cablescale.detection.baseline import running
from cablescale.detection.statistics import kernels
from cablescale.detection.statistics.energy import root_spread
from cablescale.filtering.lanes import compiled


class Footprints(NamedTuple):
    level_db: np.ndarray  # (row, channel): the highest over layers and bands; 0 where nothing stands out
    sigmas: np.ndarray  # (row, channel): each peak's deviate, at the highest cell of its window
    chance: np.ndarray  # the deviates of the separate peaks that lie in no stronger footprint


def footprints(ratio: np.ndarray, dof: np.ndarray, peaks: np.ndarray, least_db: float = 0.0) -> Footprints:
    """Strong energy is drawn cell by cell. Each peak that this leaves unexplained is drawn as a box, strongest first."""
    layers, bands, rows, channels = ratio.shape
    excess = np.zeros((rows, channels), np.float32)
    for layer, band in np.ndindex(layers, bands - (bands > 2)):  # the lowest band holds the swell
        sample = ratio[layer, band, :: 1 + excess.size // kernels.SAMPLE_CELLS]
        mean_of_three = (sample + np.roll(sample, 1, axis=1) + np.roll(sample, -1, axis=1)) / np.float32(3)
        centre, spread, _ = kernels.lower_moments((np.sqrt(np.sqrt(mean_of_three)) - 1).ravel())
        gaussian = root_spread(dof[band] * (1 if layer else 3))  # neighbouring stacks share most of their channels
        spread = np.clip(spread, gaussian * 0.8, gaussian * 2)
        floor = (1 + min(centre, spread) + TUNING.footprint_sigma * spread) ** 4
        kernels.raise_excess(ratio[layer, band], max(floor, 10 ** (least_db / 10)), excess)
    peaks = peaks[np.argsort(-peaks["sigmas"], kind="stable")]
    sigmas = np.zeros_like(excess)
    separate = _draw_peaks(peaks, ratio, excess, sigmas)
    level_db = np.log1p(excess, out=excess)
    level_db *= np.float32(10 / np.log(10))
    return Footprints(level_db, sigmas, peaks["sigmas"][separate])


@compiled
def _draw_peaks(peaks: np.ndarray, ratio: np.ndarray, excess: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Returns which peaks were the first in their window."""
    separate = np.zeros(len(peaks), np.bool_)
    for index in range(len(peaks)):
        peak = peaks[index]
        top, bottom = peak.row, peak.row + peak.duration
        left = max(0, peak.channel - peak.width // 2)
        right = min(excess.shape[1], peak.channel + peak.width // 2 + 1)
        drawn, highest, row, channel, claimed = _survey(excess, sigmas, top, bottom, left, right)
        separate[index] = not claimed
        if 2 * drawn < peak.excess * (bottom - top) * (right - left) or highest == 0:
            row, channel = _draw_box(peak, ratio[peak.layer], excess, left, right)
        sigmas[row, channel] = max(sigmas[row, channel], peak.sigmas)
    return separate


@compiled
def _survey(
    excess: np.ndarray, sigmas: np.ndarray, top: int, bottom: int, left: int, right: int
) -> tuple[float, float, int, int, bool]:
    """Of a window: the excess drawn in it, its highest cell's value, row and channel, and whether it holds a peak."""
    drawn = 0.0
    highest = 0.0
    at_row, at_channel = top, left
    claimed = False
    for row in range(top, bottom):
        for channel in range(left, right):
            value = excess[row, channel]
            if value > 0:
                drawn += value
                claimed |= sigmas[row, channel] > 0
                if value > highest:
                    highest, at_row, at_channel = value, row, channel
    return drawn, highest, at_row, at_channel, claimed


@compiled
def _draw_box(peak: np.ndarray, ratio: np.ndarray, excess: np.ndarray, left: int, right: int) -> tuple[int, int]:
    """Draw the rows and channels of a window that hold its excess, and return their middle."""
    in_time = np.zeros(peak.duration)
    along = np.zeros(right - left)
    cap = 1 + 8 * peak.excess  # a strong neighbour in the window must not draw the box to itself
    for band in range(peak.first_band, peak.stop_band):
        for row in range(peak.duration):
            for channel in range(right - left):
                more = min(ratio[band, peak.row + row, left + channel], cap + 3) - 1
                in_time[row] += more
                along[channel] += more
    top, bottom = _heavy_run(in_time)
    first, stop = _heavy_run(along)
    level = peak.excess * len(in_time) / (bottom - top) * len(along) / (stop - first)
    for row in range(peak.row + top, peak.row + bottom):
        for channel in range(left + first, left + stop):
            excess[row, channel] = max(excess[row, channel], level)
    return peak.row + (top + bottom) // 2, left + (first + stop) // 2


@compiled
def _heavy_run(values: np.ndarray) -> tuple[int, int]:
    """The run with the most above half of the mean."""
    half = values.mean() / 2
    best, total, begin, first, stop = 0.0, 0.0, 0, 0, len(values)
    for index in range(len(values)):
        if total <= 0:
            total, begin = 0.0, index
        total += values[index] - half
        if total > best:
            best, first, stop = total, begin, index + 1
    return first, stop


def basins(level_db: np.ndarray, across_rows: bool = True) -> np.ndarray:
    """Label the cells over 0 from 1 up: a component tree, cut where a peak stands `prominence_db` over its saddle."""
    cells = np.flatnonzero(level_db)
    highest_first = cells[np.argsort(-level_db.ravel()[cells], kind="stable")]
    return _flood(np.ascontiguousarray(level_db), highest_first, TUNING.prominence_db, int(across_rows))


@compiled
def _flood(level: np.ndarray, cells: np.ndarray, prominence: float, reach: int) -> np.ndarray:
    rows, channels = level.shape
    labels = np.zeros(level.shape, np.int32)
    parent = np.arange(len(cells) + 1)
    summit = np.zeros(len(cells) + 1, np.float32)
    count = 0
    for cell in cells:
        row, channel = divmod(cell, channels)
        here = level[row, channel]
        own, uphill = 0, np.float32(0)
        for other_row in range(max(0, row - reach), min(rows, row + reach + 1)):
            for other in range(max(0, channel - 1), min(channels, channel + 2)):
                label = _root(parent, labels[other_row, other])
                if not label:
                    continue
                # Labels are given in order of height, so the larger of two has the lower summit.
                if own and label != own and summit[max(label, own)] - here < prominence:
                    parent[max(label, own)] = min(label, own)
                    own = label = min(label, own)
                if level[other_row, other] > uphill:
                    own, uphill = label, level[other_row, other]
        if not own:
            count += 1
            own = count
            summit[own] = here
        labels[row, channel] = own
    for cell in cells:
        row, channel = divmod(cell, channels)
        labels[row, channel] = _root(parent, labels[row, channel])
    return labels


@compiled
def _root(parent: np.ndarray, label: int) -> int:
    while parent[label] != label:
        parent[label] = parent[parent[label]]
        label = parent[label]
    return label


def closed(level_db: np.ndarray, rows: int, channels: int) -> np.ndarray:
    """The grey closing by a box of odd sides: valleys narrower than it are filled."""
    image = np.pad(level_db, ((rows - 1, rows - 1), (channels - 1, channels - 1)))
    for combine in (np.maximum, np.minimum):
        image = running(running(image, rows, combine).T, channels, combine).T
    return image


def centroid(level_db: np.ndarray) -> np.ndarray:
    """Along the last axis, of the energy within `prominence_db` of the top."""
    energy = 10 ** (level_db / 10) - 1
    weight = np.maximum(energy - energy.max(-1, keepdims=True) * 10 ** (-TUNING.prominence_db / 10), 0) + 1e-20
    return (weight * np.arange(level_db.shape[-1])).sum(-1) / weight.sum(-1)


def extent(inside: np.ndarray, offset: int = 0) -> slice:
    """From the first to the last that is true."""
    where = np.flatnonzero(inside)
    return slice(offset + int(where[0]), offset + int(where[-1]) + 1)


def steepest_rise(level_db: np.ndarray) -> float:
    """Within two cells, of a series that starts from 0."""
    from_rest = np.pad(level_db, (2, 0))
    return float((from_rest[2:] - from_rest[:-2]).max(initial=0))
