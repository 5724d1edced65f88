"""Compiled statistics of frames: backgrounds, window means and robust scales. All arrays are padded rows.

These loops are bound by memory, so weights that do not change in time may be given as one row.
"""

import numpy as np

from cablescale.filtering.lanes import (
    LANES,
    PAD,
    compiled,
    if_less,
    inlined,
    lane_sum,
    larger,
    lean,
    load,
    load_four,
    magnitude,
    prefetch,
    root,
    smaller,
    splat,
    store,
    store_four,
)

UNKNOWN = 1e30  # a background that no data supports; it sorts last
LARGEST = 1e15  # sigmas; no NaN or infinity may reach the search, which indexes by what it finds
GRAIN = 4  # frames
HUBER = 1.8  # in sigmas
HUBER_VARIANCE = 0.8767  # of a unit Gaussian clipped there

Scaling = tuple[
    np.float32, np.ndarray, np.ndarray
]  # a centre, one row of inverse spreads, and a factor for each window


@lean
def _block_means(values: np.ndarray, weight: np.ndarray, first: int, stop: int, block: int, out: np.ndarray) -> None:
    varies = len(weight) > 1
    for index in range(len(out)):
        begin = first + index * block
        for c in range(PAD, values.shape[1] - PAD, LANES):
            total, mass = splat(0), splat(0)
            for frame in range(begin, min(stop, begin + block)):
                prefetch(values, frame + block, c)
                total += load(values, frame, c) * load(weight, frame * varies, c)
                mass += load(weight, frame * varies, c)
            store(out, index, c, if_less(mass, block / 4, UNKNOWN, total / mass))


@inlined
def _median(values: np.ndarray, first: int, count: int, c: int) -> float:
    """Of the known ones among at most 11 rows, by an insertion sort of the lowest six that needs no branch."""
    known = splat(0)
    v0 = v1 = v2 = v3 = v4 = v5 = splat(UNKNOWN)
    for row in range(first, first + count):
        value = load(values, row, c)
        known += if_less(value, UNKNOWN / 2, 1, 0)
        v5, v4, v3 = smaller(v5, larger(v4, value)), smaller(v4, larger(v3, value)), smaller(v3, larger(v2, value))
        v2, v1, v0 = smaller(v2, larger(v1, value)), smaller(v1, larger(v0, value)), smaller(v0, value)
    lower = if_less(
        known, 7, if_less(known, 3, v0, if_less(known, 5, v1, v2)), if_less(known, 9, v3, if_less(known, 11, v4, v5))
    )
    upper = if_less(
        known, 6, if_less(known, 2, v0, if_less(known, 4, v1, v2)), if_less(known, 8, v3, if_less(known, 10, v4, v5))
    )
    return (lower + upper) * 0.5


@lean
def _running_medians(means: np.ndarray, count: int, rows: tuple[int, int], out: np.ndarray, shift: int) -> None:
    for row in range(rows[0], rows[1]):
        for c in range(PAD, means.shape[1] - PAD, LANES):
            store(out, row + shift, c, _median(means, row, count, c))


@compiled
def backgrounds(
    values: np.ndarray,
    weight: np.ndarray,
    frames: tuple[int, int, int],
    opening: tuple[int, int],
    block: int,
    count: int,
    out: np.ndarray,
) -> None:
    """For each block of a piece, the median of the means of the `count` blocks before it.

    `frames` are the first of the piece, the first that is wanted, and the end. The median of a few parts of the
    frames `opening` stands in for the blocks before the piece.
    """
    (first, wanted, stop), (begin, end) = frames, opening
    first = max(first, wanted // block * block - count * block)
    blocks = (stop - first) // block
    means = np.empty((count + blocks, values.shape[1]), np.float32)
    part = max(3, (end - begin) // 5) if end - begin >= 9 else max(1, end - begin)
    parts = max(1, (end - begin) // part)
    _block_means(values, weight, begin, end, part, means[:parts])
    _running_medians(means, parts, (0, 1), means, 0)
    for row in range(1, count):
        for c in range(PAD, values.shape[1] - PAD, LANES):
            store(means, row, c, load(means, 0, c))
    _block_means(values, weight, first, stop, block, means[count:])
    _running_medians(means, count, (max(0, (wanted - first) // block), blocks), out, first // block)


@lean
def window_cover(weight: np.ndarray, starts: np.ndarray, duration: int, out: np.ndarray) -> None:
    """The share of each window that is tested."""
    for row in range(len(starts)):
        for c in range(PAD, weight.shape[1] - PAD, LANES):
            mass = splat(0)
            for frame in range(starts[row], starts[row] + duration):
                mass += load(weight, frame, c)
            store(out, row, c, mass * (1 / duration))


@lean
def grain_sums(values: np.ndarray, weight: np.ndarray, first: int, stop: int, out: np.ndarray) -> None:
    """The weighted sum of each `GRAIN` of the frames `first:stop`. Long windows add up these."""
    varies = len(weight) > 1
    for row in range(first // GRAIN, stop // GRAIN):
        for c in range(PAD, values.shape[1] - PAD, LANES):
            total = splat(0)
            for frame in range(row * GRAIN, (row + 1) * GRAIN):
                total += load(values, frame, c) * load(weight, frame * varies, c)
            store(out, row, c, total)


@inlined
def _window_sum(values: np.ndarray, weight: np.ndarray, grains: np.ndarray, start: int, duration: int, c: int) -> float:
    total, varies = splat(0), len(weight) > 1
    if duration == 1:
        return load(values, start, c) * load(weight, start * varies, c)
    if duration == GRAIN:
        for frame in range(GRAIN):
            total += load(values, start + frame, c) * load(weight, (start + frame) * varies, c)
        return total
    for grain in range(start // GRAIN, (start + duration) // GRAIN):
        total += load(grains, grain, c)
    return total


@inlined
def _standard(value: float, tested: float, scaling: Scaling, row: int, c: int) -> float:
    centre, inverse_spread, trust = scaling
    value = (value - tested * centre) * load(inverse_spread, 0, c) * trust[row]
    return if_less(0, tested, if_less(magnitude(value), LARGEST, value, 0), 0)


@lean
def window_excess(
    values: np.ndarray,
    weight: np.ndarray,
    grains: np.ndarray,
    cover: np.ndarray,
    background: np.ndarray,
    block: int,
    starts: np.ndarray,
    duration: int,
    gain: np.ndarray,
    scaling: Scaling,
    out: np.ndarray,
) -> None:
    """Each window's mean less the background before it, standardised; untested frames count as background.

    It is multiplied by `gain` (block, column). With no gain it is an energy, and becomes the fourth root of the ratio,
    less one, which is nearly Gaussian. A window is one frame, `GRAIN` frames, or whole `grains`.
    """
    relative, share, varies = len(gain) == 0, np.float32(1 / duration), len(cover) > 1
    for row in range(len(starts)):
        start = starts[row]
        index = start // block
        for c in range(PAD, values.shape[1] - PAD, LANES):
            level, tested = load(background, index, c), load(cover, row * varies, c)
            excess = _window_sum(values, weight, grains, start, duration, c) * share - level * tested
            if relative:
                excess = root(root(larger(1 + excess / (level + 1e-12), 0))) - 1
            else:
                excess *= load(gain, index, c)
            store(out, row, c, _standard(if_less(level, UNKNOWN / 2, excess, 0), tested, scaling, row, c))


@lean
def standardise(first: np.ndarray, second: np.ndarray, cover: np.ndarray, scaling: Scaling, out: np.ndarray) -> None:
    """The sum of two maps, of which the second may have no rows."""
    for row in range(len(out)):
        for c in range(PAD, out.shape[1] - PAD, LANES):
            value = load(first, row, c) + load(second, row, c) if len(second) else load(first, row, c)
            store(out, row, c, _standard(value, load(cover, row * (len(cover) > 1), c), scaling, row, c))


@lean
def apply_templates(means: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Correlate each frame with each template's per-channel weights (tap, channel)."""
    reach = weights.shape[1] // 2
    for row in range(0, len(means), 4):
        for c in range(PAD, means.shape[1] - PAD, LANES):
            for index in range(len(weights)):
                r0, r1, r2, r3 = splat(0), splat(0), splat(0), splat(0)
                for tap in range(weights.shape[1]):
                    weight, (m0, m1, m2, m3) = load(weights[index], tap, c), load_four(means, row, c + tap - reach)
                    r0, r1, r2, r3 = r0 + weight * m0, r1 + weight * m1, r2 + weight * m2, r3 + weight * m3
                store_four(out[index], row, c, (r0, r1, r2, r3))


@compiled
def pooled_moments(values: np.ndarray, cover: np.ndarray, stride: int) -> tuple[float, float, float]:
    """Huber's mean and standard deviation over every `stride`-th row, and the number of wholly tested cells used."""
    centre, spread, cells = 0.0, np.inf, 0.0
    for _ in range(30):
        total, squares, mass = splat(0), splat(0), splat(0)
        for row in range(0, len(values), stride):
            for c in range(PAD, values.shape[1] - PAD, LANES):
                whole = if_less(0.9, load(cover, row, c), 1, 0)
                clipped = smaller(larger(load(values, row, c) - centre, -HUBER * spread), HUBER * spread) * whole
                total += clipped
                squares += clipped * clipped
                mass += whole
        cells = lane_sum(mass)
        if cells < 2:
            return 0.0, np.nan, 0.0
        centre += lane_sum(total) / cells
        previous, spread = spread, np.sqrt(lane_sum(squares) / cells / HUBER_VARIANCE)
        if not abs(spread - previous) > 0.002 * spread:
            break
    return centre, spread, cells


@compiled
def channel_spreads(values: np.ndarray, cover: np.ndarray, centre: float, start: float, out: np.ndarray) -> None:
    """Row 0 gets each channel's Huber standard deviation, and row 1 the number of windows behind it."""
    for c in range(PAD, values.shape[1] - PAD, LANES):
        variance, mass = splat(start**2), splat(0)
        for _ in range(6):
            squares, mass = splat(0), splat(0)
            for row in range(len(values)):
                whole = if_less(0.9, load(cover, row, c), 1, 0)
                value = load(values, row, c) - centre
                squares += smaller(value * value, variance * HUBER**2) * whole
                mass += whole
            variance = squares / (larger(mass, 1) * HUBER_VARIANCE)
        store(out, 0, c, root(variance))
        store(out, 1, c, mass)
