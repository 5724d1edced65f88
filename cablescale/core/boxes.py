"""Rectangles in time and distance: which touch, and the groups that they form, in near-linear time.

Boxes are hashed into a grid of cells, and only those that share a cell are compared.
"""

from typing import NamedTuple

import numpy as np

MOST_COMPARED = 12  # within a crowded cell each box meets so many others, which is enough to chain them all
CELL_OVER_BOX = 1.5  # the sides of a cell of the spatial hash, over those of the mean box
SMALLEST_CELL = (0.5, 1.0)  # seconds and metres
CELLS_ALONG_CABLE = 2**24  # more than any cable has, so that a cell's two indices make one key


class Boxes(NamedTuple):
    start: np.ndarray  # seconds
    end: np.ndarray
    low: np.ndarray  # metres
    high: np.ndarray

    def take(self, chosen: np.ndarray) -> "Boxes":
        return Boxes(*(edge[chosen] for edge in self))

    def grown(self, seconds: np.ndarray | float, metres: np.ndarray | float) -> "Boxes":
        return Boxes(self.start - seconds, self.end + seconds, self.low - metres, self.high + metres)


def touching(boxes: Boxes) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of overlapping boxes: not all of them, but enough to connect each group."""
    cells, owners = _cells(boxes, _cell_size(boxes))
    pairs = [(owners[:0], owners[:0])]
    candidates = np.arange(len(cells))
    for offset in range(1, MOST_COMPARED + 1):
        candidates = candidates[candidates + offset < len(cells)]
        candidates = candidates[cells[candidates] == cells[candidates + offset]]
        pairs.append(_overlapping(boxes, owners[candidates], boxes, owners[candidates + offset]))
    return np.concatenate([a for a, _ in pairs]), np.concatenate([b for _, b in pairs])


def meeting(these: Boxes, those: Boxes) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of one of `these` and one of `those` that overlap, once."""
    if not (len(these.start) and len(those.start)):
        return np.zeros(0, int), np.zeros(0, int)
    size = np.maximum(_cell_size(these), _cell_size(those))
    cells, owners = _cells(these, size)
    other_cells, others = _cells(those, size)
    first = np.searchsorted(other_cells, cells)
    stop = np.searchsorted(other_cells, cells, "right")
    entry, place = expand(stop - first)
    a, b = _overlapping(these, owners[entry], those, others[first[entry] + place])
    return np.divmod(np.unique(a * len(those.start) + b), len(those.start))


def connect(count: int, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Connected components: for each of `count` things, the lowest index in the group that `pairs` link it to."""
    root = np.arange(count)
    a, b = pairs
    while len(a):
        np.minimum.at(root, np.maximum(a, b), np.minimum(a, b))
        while not np.array_equal(root, above := root[root]):
            root = above
        a = root[a]
        b = root[b]
        apart = a != b
        a = a[apart]
        b = b[apart]
    return root


def expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index repeated `counts` times, beside 0, 1, ... within each repeat."""
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) - np.repeat(np.cumsum(counts) - counts, counts)


def _cell_size(boxes: Boxes) -> np.ndarray:
    """Near the mean box, but large enough that a few huge ones do not cover millions of cells."""
    if not len(boxes.start):
        return np.ones(2)
    sides = np.stack([boxes.end - boxes.start, boxes.high - boxes.low])
    size = np.maximum(CELL_OVER_BOX * sides.mean(1), SMALLEST_CELL)
    return size * max(1.0, np.sqrt((sides[0] * sides[1]).mean() / size.prod()))


def _cells(boxes: Boxes, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells that the boxes lie in, sorted, beside the index of each box."""
    start, end, low, high = (np.floor(edge / size[axis // 2]).astype(np.int64) for axis, edge in enumerate(boxes))
    across = high - low + 1
    owners, place = expand((end - start + 1) * across)
    later, further = np.divmod(place, across[owners])
    cells = (start[owners] + later) * CELLS_ALONG_CABLE + low[owners] + further
    order = np.argsort(cells, kind="stable")
    return cells[order], owners[order]


def _overlapping(these: Boxes, a: np.ndarray, those: Boxes, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    meet = (these.start[a] <= those.end[b]) & (those.start[b] <= these.end[a])
    meet &= (these.low[a] <= those.high[b]) & (those.low[b] <= these.high[a])
    return a[meet], b[meet]
