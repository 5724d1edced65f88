"""The kernel's third stage: whiten 16 channels of a block in time, then across their neighbours.

With `e` the innovation of a channel, `b` its running mean and `a` its predictor:

    f[t] = e[t] - b[t]
    u[t] = (f[t] - a1 f[t-1] - ... - a8 f[t-8]) / scale
    w[t, c] = sum over k from -3 to 3 of spatial[k, c] u[t, c + k]

The sums take four samples at a time, so each coefficient is loaded once for the four, and the rest stays in registers.
"""

import numpy as np

from cablescale.filtering.design import AR_ORDER, MEAN, SPATIAL_REACH
from cablescale.filtering.kernels.conditioning import next_limit
from cablescale.filtering.kernels.lanes import (
    if_less,
    inlined,
    lane_max,
    larger,
    load,
    load_four,
    magnitude,
    smaller,
    splat,
    store,
    store_four,
)
from cablescale.filtering.kernels.state import (
    AR,
    AR_GAIN,
    BIAS,
    CLIP_LIMIT,
    HISTORY,
    SECTIONS,
    SMOOTH,
    SMOOTHER,
    SPATIAL,
)

CLIP = 4.0  # on the whitened innovation, as a multiple of its running mean magnitude: 3.2 sigma
LEAST_CLIP = 0.01
# Past this, a little over its value in noise, the limit opens faster. Cutting a source would click in every band.
LOUD_LIMIT = 4.0

Four = tuple[float, float, float, float]


@inlined
def whiten_in_time(
    work: np.ndarray,
    fast: np.ndarray,
    errors: np.ndarray,
    sheet: np.ndarray,
    sums: np.ndarray,
    bias_rate: float,
    smoothing: float,
    c: int,
) -> None:
    """The slow part of the innovation goes to the mean alone; the prediction error of the rest, to `errors`.

    `fast` is 16 channels wide. It takes f, after the `AR_ORDER` values that came before the block.
    """
    block = len(work)
    for row in range(AR_ORDER):
        store(fast, row, 0, load(sheet, HISTORY + row, 0))
    for has_gaps in range(2):
        if _take_off_bias(work, fast, sheet, sums, bias_rate, smoothing, has_gaps > 0, c):
            break
    for row in range(0, block, 4):
        left = load_four(fast, AR_ORDER + row, 0)
        for lag in range(AR_ORDER):
            left = _less(left, load(sheet, AR + lag, 0), load_four(fast, AR_ORDER + row - 1 - lag, 0))
        store_four(errors, row, c, _scaled(left, load(sheet, AR_GAIN, 0)))
    for row in range(AR_ORDER):
        store(sheet, HISTORY + row, 0, load(fast, block + row, 0))


@inlined
def _take_off_bias(
    work: np.ndarray,
    fast: np.ndarray,
    sheet: np.ndarray,
    sums: np.ndarray,
    bias_rate: float,
    smoothing: float,
    has_gaps: bool,
    c: int,
) -> bool:
    """A missing sample takes its prediction. If one turns up without `has_gaps`, this gives up and returns False."""
    bias = load(sheet, BIAS, 0)
    smooth = load(sheet, SMOOTH, 0)
    smoother = load(sheet, SMOOTHER, 0)
    total = splat(0)
    for row in range(len(work)):
        innovation = load(work, row, c)
        change = innovation - bias
        next_bias = bias * (1 - bias_rate) + innovation * bias_rate
        if has_gaps:
            change = if_less(innovation, np.inf, change, _predicted(fast, AR_ORDER + row, sheet))
            next_bias = if_less(innovation, np.inf, next_bias, bias)
            innovation = bias + change
        store(fast, AR_ORDER + row, 0, change)
        bias = next_bias
        smooth = smooth * (1 - smoothing) + innovation
        smoother = smoother * (1 - smoothing) + smooth
        total += smoother
    if not has_gaps and lane_max(if_less(total, np.inf, 0, 1)) > 0:
        return False
    store(sheet, BIAS, 0, bias)
    store(sheet, SMOOTH, 0, smooth)
    store(sheet, SMOOTHER, 0, smoother)
    store(sums, MEAN, c, load(sums, MEAN, c) + total * (smoothing * smoothing))
    return True


@inlined
def _predicted(fast: np.ndarray, row: int, sheet: np.ndarray) -> float:
    total = splat(0)
    for lag in range(AR_ORDER - 1, -1, -1):  # the newest last, since the sum has to wait for it
        total += load(sheet, AR + lag, 0) * load(fast, row - 1 - lag, 0)
    return total


@inlined
def whiten_across(errors: np.ndarray, column: np.ndarray, sheet: np.ndarray, c: int) -> None:
    """Into `column`, which is 16 channels wide. Lone spikes are cut."""
    limit = load(sheet, CLIP_LIMIT, 0)
    for row in range(0, len(column), 4):
        values = _scaled(load_four(errors, row, c - SPATIAL_REACH), load(sheet, SPATIAL, 0))
        for tap in range(1, 2 * SPATIAL_REACH + 1):
            values = _plus(values, load(sheet, SPATIAL + tap, 0), load_four(errors, row, c + tap - SPATIAL_REACH))
        limit = _store_clipped(column, row, values[0], limit)
        limit = _store_clipped(column, row + 1, values[1], limit)
        limit = _store_clipped(column, row + 2, values[2], limit)
        limit = _store_clipped(column, row + 3, values[3], limit)
    store(sheet, CLIP_LIMIT, 0, limit)


@inlined
def _store_clipped(column: np.ndarray, row: int, value: float, limit: float) -> float:
    """Returns the next limit."""
    cut = larger(limit, limit * 3 - 2 * LOUD_LIMIT)
    store(column, row, 0, smaller(larger(value, 0 - cut), cut))
    return next_limit(limit, smaller(magnitude(value), limit), CLIP, LEAST_CLIP)


@inlined
def _scaled(values: Four, weight: float) -> Four:
    return values[0] * weight, values[1] * weight, values[2] * weight, values[3] * weight


@inlined
def _plus(sums: Four, weight: float, values: Four) -> Four:
    return (
        sums[0] + weight * values[0],
        sums[1] + weight * values[1],
        sums[2] + weight * values[2],
        sums[3] + weight * values[3],
    )


@inlined
def _less(sums: Four, weight: float, values: Four) -> Four:
    return (
        sums[0] - weight * values[0],
        sums[1] - weight * values[1],
        sums[2] - weight * values[2],
        sums[3] - weight * values[3],
    )


@inlined
def band_pass(column: np.ndarray, sheet: np.ndarray, sections: np.ndarray) -> None:
    for index in range(len(sections)):
        near = load(sheet, SECTIONS + 2 * index, 0)
        far = load(sheet, SECTIONS + 2 * index + 1, 0)
        for row in range(len(column)):
            value = load(column, row, 0)
            passed = value * sections[index, 0] + near
            near = value * sections[index, 1] + far - passed * sections[index, 4]
            far = value * sections[index, 2] - passed * sections[index, 5]
            store(column, row, 0, passed)
        store(sheet, SECTIONS + 2 * index, 0, near)
        store(sheet, SECTIONS + 2 * index + 1, 0, far)
