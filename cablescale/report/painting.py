"""Draw boxes and lines on a grid, each cell keeping the highest score that touches it."""

import numpy as np


def paint(grid: np.ndarray, times: np.ndarray, places: np.ndarray, direction: np.ndarray, score: np.ndarray) -> None:
    """In place, on grid[time, place]. Whatever lies outside is cut off.

    Parameters
    ----------
    times, places : (n, 2) the ends of each box, in cells.
    direction : (n,) what is not finite fills the box. Otherwise its diagonal is drawn, which falls if this is negative.
    score : (n,)
    """
    rows, columns = grid.shape
    visible = (times[:, 1] >= 0) & (times[:, 0] <= rows) & (places[:, 1] >= 0) & (places[:, 0] <= columns)
    # A line within one cell's time, as all are on a long archive, is no different from its box.
    is_line = np.isfinite(direction) & (np.floor(times[:, 0]) < np.floor(times[:, 1]))
    boxes = visible & ~is_line
    _fill(grid, _cells(times[boxes], rows), _cells(places[boxes], columns), score[boxes])
    for index in np.flatnonzero(visible & is_line):
        path = places[index, ::-1] if direction[index] < 0 else places[index]
        _draw_line(grid, times[index], path, score[index])


def _cells(ends: np.ndarray, count: int) -> np.ndarray:
    """(n, 2): the first and stop cell of each range; at least one."""
    first = np.floor(ends[:, 0]).clip(0, count - 1)
    return np.column_stack([first, np.ceil(ends[:, 1]).clip(first + 1, count)]).astype(np.int64)


def _fill(grid: np.ndarray, rows: np.ndarray, columns: np.ndarray, score: np.ndarray) -> None:
    """Of boxes that cover the same cells, as most of a storm's do, only the strongest is drawn."""
    corners = np.column_stack([rows, columns])
    order = np.argsort(-score)
    _, distinct = np.unique(np.ravel_multi_index(corners[order].T, (max(grid.shape) + 1,) * 4), return_index=True)
    chosen = order[distinct]
    for (top, bottom, left, right), value in zip(corners[chosen].tolist(), score[chosen], strict=True):
        cells = grid[top:bottom, left:right]
        np.fmax(cells, value, out=cells)


def _draw_line(grid: np.ndarray, times: np.ndarray, path: np.ndarray, score: float) -> None:
    """In each row, the cells that the line passes in that row's time."""
    first, stop = _cells(times[None], len(grid))[0]
    crossings = np.interp(np.arange(first, stop + 1), times, path)
    low = np.minimum(crossings[:-1], crossings[1:])[:, None]
    high = np.maximum(crossings[:-1], crossings[1:])[:, None]
    left, right = _cells(np.sort(path)[None], grid.shape[1])[0]
    edges = np.arange(left, right)
    cells = grid[first:stop, left:right]
    np.fmax(cells, score, out=cells, where=(edges + 1 >= low) & (edges <= high))
