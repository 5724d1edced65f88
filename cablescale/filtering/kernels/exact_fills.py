"""The kernel's test for a few samples of a few channels that lie exactly on a line or a cubic.

At every second sample of a block, and at every fourth,

    s[t] = x[t-1] - 2 x[t] + x[t+1],        u[t] = s[t-2] - 2 s[t] + s[t+2].

A constant or a line leaves s within the rounding of the stored numbers, and a cubic leaves u there. Noise gives such a
hit with a chance of about p = rounding / noise. Samples are a fill where the product of p, over hits in a row and over
five neighbouring channels, is too small for chance. So fine numbers need fewer samples than coarse ones, and many
channels fewer than one.

If the common mode was removed afterwards, the filled channels hold its noise. Then it is the difference between two
neighbours that lies on a cubic.
"""

import numpy as np

from cablescale.filtering.design import FILLED, SATURATED
from cablescale.filtering.kernels.lanes import (
    if_less,
    inlined,
    lane_max,
    larger,
    lean,
    load,
    load_four,
    magnitude,
    root,
    shifted,
    smaller,
    splat,
    store,
)
from cablescale.filtering.kernels.short_fills import CLIPPED, SURE_WINDOWS
from cablescale.filtering.kernels.state import INVERSE_SCALE, NOISE, OFFSET, QUANTUM

FLOAT_ROUNDING = 2.0**-22  # of a value: two steps of a float32
LINE_SLACK = 1.5  # in roundings: the s of a rounded line is 0 or 1
CUBIC_SLACK = 4.5  # the same for u, at three times the deviation that rounding gives it
IMPOSSIBLE = 1e-12  # a chance
USUAL_SIZE = 4.0  # in the filter's units, by which a block's values may exceed its first
MEAN_SECOND = 2.0  # the mean size of s in white noise of deviation 1
# The least noise, in roundings, at which hits are rare enough to be worth a closer look.
FINE = 500.0  # a hit on one channel, which noise then gives in one block of twenty
COARSEST = 24.0  # a hit on each of three neighbouring channels
SHARED_SLACK = 8.0  # in float roundings of the two channels: the most that they add up to in a fourth difference
SAME_NOISE = 1e-3  # relative. Neighbours whose calibrated noise differs less are copies of each other all the time


@inlined
def rounding_at(values: np.ndarray, row: int, state: np.ndarray, c: int) -> float:
    """The step between the stored numbers of 16 channels, in the filter's units."""
    return larger(_size(values, row, state, c) * FLOAT_ROUNDING, load(state, QUANTUM, c))


@inlined
def _size(values: np.ndarray, row: int, state: np.ndarray, c: int) -> float:
    """A bound on the stored values, offset and all."""
    return magnitude(load(values, row, c)) + magnitude(load(state, OFFSET, c) * load(state, INVERSE_SCALE, c))


@inlined
def may_be_exact(values: np.ndarray, state: np.ndarray, c: int) -> float:
    """1 on the channels of `values` (time, channel) that are worth `count_exact_fills`.

    Ordinary data pay only this, which looks at the middle eight of every 16 samples. Any line of 11 samples shows
    there, and any cubic of 22.
    """
    least = splat(np.inf)
    for row in range(4, len(values), 16):
        last, _, first, _ = _differences(values, row, c, splat(np.inf), splat(np.inf))
        _, early, late, fourth = _differences(values, row + 4, c, last, first)
        least = smaller(smaller(fourth, magnitude(first)), least)
        least = smaller(smaller(magnitude(early), magnitude(late)), least)
    rounding = rounding_at(values, np.intp(0), state, c)
    noise = load(state, NOISE, c)
    is_fine_enough = if_less(rounding * rounding * COARSEST**2, noise, 1, 0)
    # Integers come within a step of a line too often, but a rounded fill also meets it exactly.
    hit = if_less(least, (_size(values, np.intp(0), state, c) + USUAL_SIZE) * FLOAT_ROUNDING, is_fine_enough, 0)
    none = splat(0)
    beside = shifted(none, hit, 15) * shifted(hit, none, 1)
    return if_less(rounding * rounding * FINE**2, noise, hit, hit * beside)


@inlined
def _differences(values: np.ndarray, row: int, c: int, last: float, second: float) -> tuple[float, float, float, float]:
    """The last x, the two s, and |u|, of four rows that follow the value `last` and the s `second`."""
    x0, x1, x2, x3 = load_four(values, row, c)
    early = (last + x1) + x0 * -2  # a negative factor keeps this one fused operation
    late = (x1 + x3) + x2 * -2
    return x3, early, late, magnitude((second + late) + early * -2)


@lean
def count_exact_fills(values: np.ndarray, state: np.ndarray, sums: np.ndarray, c: int) -> None:
    """Add filled windows to `sums`, for those of 16 channels of `values` (time, channel) that hold a fill."""
    noise = _own_noise(values, state, c)
    last = splat(np.inf)
    late = splat(np.inf)
    line = splat(1)  # the chance of the hits in a row so far
    cubic = splat(1)
    filled = splat(0)
    for row in range(0, len(values), 4):
        rounding = rounding_at(values, row, state, c)
        chance = if_less(0, _may_be_clipped(values, row, c), 1, smaller(rounding / noise, 1))
        last, early, late, fourth = _differences(values, row, c, last, late)
        line = if_less(magnitude(early), rounding * LINE_SLACK, line * chance, 1)
        filled = larger(_is_impossible(line), filled)
        line = if_less(magnitude(late), rounding * LINE_SLACK, line * chance, 1)
        cubic = if_less(fourth, rounding * CUBIC_SLACK, cubic * chance, 1)
        filled = larger(_is_impossible(smaller(line, cubic)), filled)
    filled = if_less(0, load(sums, SATURATED, c), 0, filled)
    store(sums, FILLED, c, load(sums, FILLED, c) + filled * SURE_WINDOWS)


@inlined
def _may_be_clipped(values: np.ndarray, row: int, c: int) -> float:
    """1 where four rows repeat a value that is far out."""
    x0, x1, x2, x3 = load_four(values, row, c)
    least_change = smaller(magnitude(x1 - x0), magnitude(x3 - x2))
    return if_less(CLIPPED, larger(magnitude(x0), magnitude(x3)), if_less(0, least_change, 0, 1), 0)


@inlined
def _own_noise(values: np.ndarray, state: np.ndarray, c: int) -> float:
    """The calibrated deviation, but less in a lull, and less where a channel only repeats the one before it."""
    own = splat(0)
    unshared = splat(0)
    for row in range(1, len(values) - 1):
        second = (load(values, row - 1, c) + load(values, row + 1, c)) - load(values, row, c) * 2
        own += larger(magnitude(second), 0)  # and 0 for NaN
        unshared += larger(magnitude(second - shifted(splat(0), second, 15)), 0)
    local = smaller(own, unshared) * (1 / (MEAN_SECOND * (len(values) - 2)))
    return smaller(local, root(load(state, NOISE, c)))


@inlined
def _is_impossible(chance: float) -> float:
    """1 on each channel with a hit, if it is among five whose hits chance cannot explain."""
    is_possible = if_less(_product_of_five(chance), IMPOSSIBLE, 0, 1)
    return if_less(chance, 1, 1 - _product_of_five(is_possible), 0)


@inlined
def _product_of_five(values: float) -> float:
    """Of each channel and the two to each side."""
    none = splat(1)
    before = shifted(none, values, 14) * shifted(none, values, 15)
    return before * values * shifted(values, none, 1) * shifted(values, none, 2)


@inlined
def shared_fills(values: np.ndarray, state: np.ndarray, sums: np.ndarray, c: int) -> float:
    """1 on the channels that differ from a neighbour by no more than a cubic, all through `values` (time, channel).

    Ordinary data pay for the first five rows.
    """
    none = splat(np.nan)
    inverse_scale = load(state, INVERSE_SCALE, c)
    gain = inverse_scale / shifted(inverse_scale, none, 1)  # from the next channel's units to this one's
    size = _size(values, np.intp(0), state, c) + USUAL_SIZE
    slack = (size + shifted(size, none, 1) * gain) * (FLOAT_ROUNDING * SHARED_SLACK)
    hit = splat(1)
    for row in range(len(values) - 4):
        x0, x1, x2, x3 = load_four(values, row, c)
        fourth = (x0 + load(values, row + 4, c)) - (x1 + x3) * 4 + x2 * 6
        hit = if_less(magnitude(fourth - shifted(fourth, none, 1) * gain), slack, hit, 0)
        if lane_max(hit) == 0:
            return hit
    noise = root(load(state, NOISE, c))
    hit = if_less(noise * SAME_NOISE, magnitude(noise - shifted(noise, none, 1) * gain), hit, 0)
    hit = if_less(rounding_at(values, np.intp(0), state, c) * COARSEST, noise, hit, 0)
    hit = if_less(0, load(sums, SATURATED, c), 0, hit)
    return larger(hit, shifted(splat(0), hit, 15))
