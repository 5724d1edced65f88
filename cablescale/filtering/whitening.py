"""The kernel's third stage: whiten 16 channels of a block in time, then across their neighbours."""

import numpy as np

from cablescale.filtering.conditioning import next_limit
from cablescale.filtering.design import MEAN
from cablescale.filtering.lanes import (
    if_less,
    inlined,
    larger,
    load,
    load_four,
    magnitude,
    smaller,
    splat,
    store,
    store_four,
)
from cablescale.filtering.state import AR, AR_GAIN, BIAS, CLIP_LIMIT, HISTORY, SECTIONS, SMOOTH, SMOOTHER, SPATIAL

CLIP, LEAST_CLIP = 4.0, 0.01  # on the whitened innovation, as a multiple of its running mean magnitude: 3.2 sigma
# Past this, a little over its value in noise, the limit opens faster. Cutting a source would click in every band.
LOUD_LIMIT = 4.0


@inlined
def whiten_in_time(
    work: np.ndarray, state: np.ndarray, sums: np.ndarray, bias_rate: float, smoothing: float, c: int
) -> None:
    """The slow part of the innovation goes to the mean alone; the rest is replaced by its prediction error."""
    (a0, a1, a2, a3), (a4, a5, a6, a7) = load_four(state, AR, c), load_four(state, AR + 4, c)
    (h0, h1, h2, h3), (h4, h5, h6, h7) = load_four(state, HISTORY, c), load_four(state, HISTORY + 4, c)
    gain, bias, total = load(state, AR_GAIN, c), load(state, BIAS, c), splat(0)
    smooth, smoother = load(state, SMOOTH, c), load(state, SMOOTHER, c)
    for row in range(len(work)):
        innovation = load(work, row, c)
        expected = a7 * h7 + a6 * h6 + a5 * h5 + a4 * h4 + a3 * h3 + a2 * h2 + a1 * h1 + a0 * h0
        fast = if_less(innovation, np.inf, innovation - bias, expected)
        store(work, row, c, (fast - expected) * gain)
        smooth = smooth * (1 - smoothing) + (bias + fast)
        smoother = smoother * (1 - smoothing) + smooth
        total += smoother
        bias = if_less(innovation, np.inf, bias * (1 - bias_rate) + innovation * bias_rate, bias)
        h0, h1, h2, h3, h4, h5, h6, h7 = fast, h0, h1, h2, h3, h4, h5, h6
    store_four(state, HISTORY, c, (h0, h1, h2, h3))
    store_four(state, HISTORY + 4, c, (h4, h5, h6, h7))
    store(state, BIAS, c, bias)
    store(state, SMOOTH, c, smooth)
    store(state, SMOOTHER, c, smoother)
    store(sums, MEAN, c, load(sums, MEAN, c) + total * (smoothing * smoothing))


@inlined
def whiten_across(work: np.ndarray, column: np.ndarray, state: np.ndarray, c: int) -> None:
    """Into `column`, which is 16 channels wide."""
    (b0, b1, b2, b3), (b4, b5, b6, _) = load_four(state, SPATIAL, c), load_four(state, SPATIAL + 4, c)
    limit = load(state, CLIP_LIMIT, c)
    for row in range(len(work)):
        value = b0 * load(work, row, c - 3) + b1 * load(work, row, c - 2) + b2 * load(work, row, c - 1)
        value += b3 * load(work, row, c) + b4 * load(work, row, c + 1)
        value += b5 * load(work, row, c + 2) + b6 * load(work, row, c + 3)
        cut = larger(limit, limit * 3 - 2 * LOUD_LIMIT)
        store(column, row, 0, smaller(larger(value, 0 - cut), cut))
        limit = next_limit(limit, smaller(magnitude(value), limit), CLIP, LEAST_CLIP)
    store(state, CLIP_LIMIT, c, limit)


@inlined
def band_pass(column: np.ndarray, state: np.ndarray, sections: np.ndarray, c: int) -> None:
    for index in range(len(sections)):
        near, far = load(state, SECTIONS + 2 * index, c), load(state, SECTIONS + 2 * index + 1, c)
        for row in range(len(column)):
            value = load(column, row, 0)
            passed = value * sections[index, 0] + near
            near = value * sections[index, 1] + far - passed * sections[index, 4]
            far = value * sections[index, 2] - passed * sections[index, 5]
            store(column, row, 0, passed)
        store(state, SECTIONS + 2 * index, c, near)
        store(state, SECTIONS + 2 * index + 1, c, far)
