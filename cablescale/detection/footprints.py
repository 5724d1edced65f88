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


def footprints(
    ratio: np.ndarray, dof: np.ndarray, peaks: np.ndarray, least_db: float = 0.0, calm: np.ndarray | None = None
) -> Footprints:
    """Strong energy is drawn cell by cell. Each peak that this leaves unexplained is a box, strongest first."""
    layers, bands, rows, channels = ratio.shape
    excess = np.zeros((rows, channels), np.float32)
    sampled = slice(None, None, 1 + excess.size // kernels.SAMPLE_CELLS)
    for layer, band in np.ndindex(layers, bands):
        sample = (
            ratio[layer, band, sampled] if calm is None else np.where(calm[sampled], ratio[layer, band, sampled], 1)
        )
        mean_of_three = (sample + np.roll(sample, 1, axis=1) + np.roll(sample, -1, axis=1)) / np.float32(3)
        centre, spread, _ = kernels.lower_moments((np.sqrt(np.sqrt(mean_of_three)) - 1).ravel())
        gaussian = root_spread(dof[band] * (1 if layer else 3))  # neighbouring stacks share most of their channels
        spread = np.clip(spread, gaussian * 0.8, gaussian * 2)
        holds_swell = band == bands - 1 > 1
        floor = (1 + min(centre, spread) + TUNING.footprint_sigma * spread * (1 + holds_swell)) ** 4
        kernels.raise_excess(ratio[layer, band], max(floor, 10 ** (least_db / 10)), excess)
    peaks = peaks[np.argsort(-peaks["sigmas"], kind="stable")]
    sigmas = np.zeros_like(excess)
    _draw_peaks(peaks, ratio, np.sqrt(dof), TUNING.floor_sigma, excess, sigmas)
    level_db = np.log1p(excess, out=excess)
    level_db *= np.float32(10 / np.log(10))
    return Footprints(level_db, sigmas)


@compiled
def _draw_peaks(
    peaks: np.ndarray, ratio: np.ndarray, weights: np.ndarray, floor: float, excess: np.ndarray, sigmas: np.ndarray
) -> None:
    """Each peak's deviate goes to the highest cell of its window. What that leaves unexplained is drawn as a box."""
    for peak in peaks:
        top = peak.row
        left = max(0, peak.channel - peak.width // 2)
        window = excess[top : top + peak.duration, left : peak.channel + peak.width // 2 + 1]
        bands = ratio[peak.layer, peak.first_band : peak.stop_band, top:, left:]
        shares = weights[peak.first_band : peak.stop_band]
        drawn, rest = _survey(window, bands, shares)
        share_left = rest / window.size / peak.excess
        if drawn == 0 or (share_left > 0.5 and (rest > drawn or share_left * peak.sigmas > 2 * floor)):
            row, channel = _draw_box(window, bands, shares, peak.excess)
            own = peak.sigmas * min(1.0, share_left) if drawn else peak.sigmas
            sigmas[top + row, left + channel] = max(sigmas[top + row, left + channel], own)
        if drawn:
            row, channel = _highest(window, bands, shares)
            sigmas[top + row, left + channel] = max(sigmas[top + row, left + channel], peak.sigmas)


@compiled
def _cell_excess(bands: np.ndarray, shares: np.ndarray, row: int, channel: int) -> float:
    total = 0.0
    mass = 0.0
    for band in range(len(shares)):
        total += shares[band] * (bands[band, row, channel] - 1)
        mass += shares[band]
    return total / mass


@compiled
def _survey(window: np.ndarray, bands: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """The excess that is drawn in a window, and that of the cells that are not."""
    drawn = 0.0
    rest = 0.0
    for row in range(window.shape[0]):
        for channel in range(window.shape[1]):
            if window[row, channel] > 0:
                drawn += window[row, channel]
            else:
                rest += _cell_excess(bands, shares, row, channel)
    return drawn, rest


@compiled
def _highest(window: np.ndarray, bands: np.ndarray, shares: np.ndarray) -> tuple[int, int]:
    """The drawn cell that is highest in the peak's own bands."""
    at = (0, 0)
    highest = -np.inf
    for row in range(window.shape[0]):
        for channel in range(window.shape[1]):
            if window[row, channel] > max(highest, 0):
                value = min(window[row, channel], _cell_excess(bands, shares, row, channel))
                if value > highest:
                    highest = value
                    at = (row, channel)
    return at


@compiled
def _draw_box(window: np.ndarray, bands: np.ndarray, shares: np.ndarray, mean_excess: float) -> tuple[int, int]:
    """Draw the rows and channels of a window that hold its excess, and return their middle."""
    in_time = np.zeros(window.shape[0])
    along = np.zeros(window.shape[1])
    for row in range(len(in_time)):
        for channel in range(len(along)):
            more = _cell_excess(bands, shares, row, channel)
            if window[row, channel] > 0:  # a strong neighbour must not draw the box to itself
                more = min(more, 4 * mean_excess)
            in_time[row] += more
            along[channel] += more
    top, bottom = _heavy_run(in_time)
    first, stop = _heavy_run(along)
    level = max(mean_excess, in_time[top:bottom].sum() / (bottom - top) / len(along))
    for row in range(top, bottom):
        for channel in range(first, stop):
            window[row, channel] = max(window[row, channel], level)
    return (top + bottom) // 2, (first + stop) // 2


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


def strongest_run(values: np.ndarray) -> slice:
    """The run with the greatest sum."""
    sums = np.concatenate([[0], np.cumsum(values)])
    stop = int(np.argmax((sums - np.minimum.accumulate(sums))[1:])) + 1
    return slice(int(np.argmin(sums[:stop])), stop)


def steepest_rise(level_db: np.ndarray, first: int = 0) -> float:
    """Within two cells, into any from the `first` on. Before the series, the level is 0."""
    from_rest = level_db[first - 2 :] if first >= 2 else np.pad(level_db, (2 - first, 0))
    return float((from_rest[2:] - from_rest[:-2]).max(initial=0))
