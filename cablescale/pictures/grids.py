"""Put uneven cells on an even grid of pixels, and smooth what has holes."""

import numpy as np


def channel_edges(distance_m: np.ndarray, spacing_m: float) -> np.ndarray:
    """Halfway between channels, and half a spacing beyond the ends."""
    middles = (distance_m[1:] + distance_m[:-1]) / 2
    return np.concatenate([distance_m[:1] - spacing_m / 2, middles, distance_m[-1:] + spacing_m / 2])


def pool(values: np.ndarray, starts: np.ndarray, ends: np.ndarray, count: int) -> tuple[slice, np.ndarray]:
    """The pixels that the rows of `values` reach, and the largest value in each. 0 stands for none.

    `starts` and `ends` bound the rows, in pixels, of which there are `count`. A row goes to the pixel that holds its
    middle, so none is lost. A pixel that gets no row in that way takes the one that covers its own middle.
    """
    seen = np.flatnonzero((ends > 0) & (starts < count))
    if not len(seen):
        return slice(0, 0), values[:0]
    rows = slice(seen[0], seen[-1] + 1)
    values = values[rows]
    starts = starts[rows]
    ends = ends[rows]
    reached = slice(max(int(starts[0]), 0), min(int(ends[-1]) + 1, count))
    middles = np.arange(reached.start, reached.stop) + 0.5
    covering = np.searchsorted(ends, middles).clip(max=len(values) - 1)
    pooled = values[covering]
    pooled[(starts[covering] > middles) | (ends[covering] < middles)] = 0
    home = ((starts + ends) / 2).clip(0, count - 1).astype(int)
    pixels, firsts = np.unique(home, return_index=True)
    pooled[pixels - reached.start] = np.maximum.reduceat(values, firsts)
    return reached, pooled


def on_even_places(values: np.ndarray, edges_m: np.ndarray) -> np.ndarray:
    """(time, channel) to (time, place): each place shows the channel that covers it."""
    count = values.shape[1]
    middles = edges_m[0] + (np.arange(count) + 0.5) * (edges_m[-1] - edges_m[0]) / count
    return values[:, np.searchsorted(edges_m, middles) - 1]


def moving_mean(values: np.ndarray, length: float) -> np.ndarray:
    """Along the first axis, over about `length` rows and those of them that are known. NaN stays."""
    reach = int(length // 2)
    if not reach:
        return values
    known = np.isfinite(values)
    row = np.arange(len(values))
    first = np.maximum(row - reach, 0)
    stop = np.minimum(row + reach + 1, len(values))

    def window_sums(addends: np.ndarray) -> np.ndarray:
        sums = np.cumsum(np.concatenate([np.zeros_like(addends[:1]), addends]), axis=0, dtype=float)
        return sums[stop] - sums[first]

    return np.where(known, window_sums(np.where(known, values, 0)) / np.maximum(window_sums(known), 1), np.nan)


def nearest_quantile(values: np.ndarray, quantile: float) -> np.ndarray:
    """Along the first axis, the known value nearest to that rank, where `nanquantile` averages two. NaN if none is."""
    ordered = np.sort(values, axis=0)
    rank = (quantile * np.maximum(np.isfinite(values).sum(axis=0) - 1, 0)).round().astype(int)
    return np.take_along_axis(ordered, rank[None], axis=0)[0]
