"""The kernel's test for samples that were computed, not measured: a gap that was interpolated or filtered over.

A measurement holds noise, however quiet or smooth it is. A line, a spline and the ringing of a filter hold none, so
each change between samples follows from the four before it. In each window of 16 samples, the residual is

    R = min over a of sum (d[t] - a1 d[t-1] - ... - a4 d[t-4])^2 / 7,    d[t] = x[t] - x[t-1],

with 11 terms and 7 degrees of freedom. The window is a fill if R is next to nothing beside the channel's usual R.
Oversampled data have no residual to begin with, so there a window takes only every `stride`th sample.
A gap that is too short for this is found by `exact_fills` or `short_fills`.
"""

import numpy as np

from cablescale.filtering.design import FILLED, MISSING, SATURATED
from cablescale.filtering.kernels.exact_fills import FLOAT_ROUNDING as FLOAT_ROUNDING
from cablescale.filtering.kernels.exact_fills import count_exact_fills, may_be_exact, rounding_at, shared_fills
from cablescale.filtering.kernels.lanes import (
    LANES,
    PAD,
    if_less,
    inlined,
    lane_max,
    larger,
    lean,
    load,
    load_four,
    smaller,
    splat,
    store,
)
from cablescale.filtering.kernels.short_fills import SCRATCH_ROWS, count_short_fills
from cablescale.filtering.kernels.state import FILL_RUN, NOISE

WINDOW = 16  # samples
ORDER = 4  # enough for a cubic, or for two tones
TERMS = WINDOW - 1 - ORDER
LASTING_RUN = 2  # windows in a row, from which samples are left out; one alone may be chance
COLUMN_ROWS = (ORDER + 1) * TERMS  # of the scratch array; the rest are for `short_fills`
SCRATCH_SHAPE = (COLUMN_ROWS + SCRATCH_ROWS, LANES)

NOISELESS = 10**-6.0  # of the usual residual: such samples were computed. No lull is so deep
ONLY_ROUNDED = NOISELESS**0.5  # the same, for a residual that the rounding of the values accounts for
# The residual is computed only where four fourth differences are small. White noise gives 280 times its variance.
SMOOTH = 2.0
SMOOTH_DIFFERENCE = 0.2  # the same for the median size of a window's fourth differences, where white noise gives 5
HYSTERESIS = 30.0  # times the limit, up to which a fill goes on
TINY = 1e-30


@lean
def blank_fills(
    work: np.ndarray,
    recent: np.ndarray,
    columns: np.ndarray,
    state: np.ndarray,
    sums: np.ndarray,
    sample: int,
    stride: int,
) -> None:
    """Count the filled windows of the block that starts at `sample`, and put NaN in lasting ones.

    A window that is longer than a block is gathered in `recent`, and its verdict stands until the next is whole.
    """
    count_short_fills(work, columns[COLUMN_ROWS:], state, sums, sample, stride)
    block = len(work)
    length = WINDOW * stride
    if stride == 1 and block >= WINDOW:
        _blank_whole_windows(work, columns, state, sums)
        return
    for c in range(PAD, state.shape[1] - PAD, LANES):
        for row in range(-sample % stride, block, stride):
            store(recent, (sample + row) % length // stride, c, load(work, row, c))
        if (sample + block) % length == 0:
            if lane_max(may_be_exact(recent, state, c)) > 0:
                count_exact_fills(recent, state, sums, c)
            _is_filled(recent, np.intp(0), columns, state, sums, c)
            _count_lasting(shared_fills(recent, state, sums, c), state, sums, c)
        if lane_max(load(state, FILL_RUN, c)) == LASTING_RUN:
            _blank(work, 0, block, state, sums, c)


@lean
def _blank_whole_windows(work: np.ndarray, columns: np.ndarray, state: np.ndarray, sums: np.ndarray) -> None:
    """Ordinary data pay for one look in two windows, where those meet. Any fill of 39 samples covers such a place."""
    pair = min(2 * WINDOW, len(work))
    for c in range(PAD, state.shape[1] - PAD, LANES):
        may_be_short = may_be_exact(work, state, c)
        may_be_long = load(state, FILL_RUN, c)
        for start in range(0, len(work), pair):
            may_be_long += _is_smooth(work, start + (pair - WINDOW) // 2, state, c)
        if lane_max(may_be_short + may_be_long) > 0:
            if lane_max(may_be_short) > 0:
                count_exact_fills(work, state, sums, c)
            if lane_max(may_be_long) > 0:
                for first in range(0, len(work), WINDOW):
                    if _is_filled(work, first, columns, state, sums, c):
                        _blank(work, first, first + WINDOW, state, sums, c)
        if _count_lasting(shared_fills(work, state, sums, c), state, sums, c):
            _blank(work, 0, len(work), state, sums, c)


@inlined
def _count_lasting(filled: float, state: np.ndarray, sums: np.ndarray, c: int) -> bool:
    """Put the channels on which `filled` is 1 in a lasting fill, and return whether there are any."""
    if lane_max(filled) == 0:
        return False
    store(sums, FILLED, c, load(sums, FILLED, c) + filled)
    store(state, FILL_RUN, c, larger(filled * LASTING_RUN, load(state, FILL_RUN, c)))
    return True


@inlined
def _is_filled(
    values: np.ndarray, first: int, columns: np.ndarray, state: np.ndarray, sums: np.ndarray, c: int
) -> bool:
    """Judge one window of 16 channels, and return whether any is in a lasting fill."""
    if lane_max(_is_smooth(values, first, state, c) + load(state, FILL_RUN, c)) > 0:
        return _judge(values, first, columns, state, sums, c)
    return False


@inlined
def _is_smooth(values: np.ndarray, first: int, state: np.ndarray, c: int) -> float:
    """1 or 0, from the middle of the window that begins at row `first`."""
    x0, x1, x2, x3 = load_four(values, first + 4, c)
    x4, x5, x6, x7 = load_four(values, first + 8, c)
    total = _squared_fourth(x0, x1, x2, x3, x4) + _squared_fourth(x1, x2, x3, x4, x5)
    total += _squared_fourth(x2, x3, x4, x5, x6) + _squared_fourth(x3, x4, x5, x6, x7)
    return if_less(total, load(state, NOISE, c) * SMOOTH, 1, 0)


@inlined
def _squared_fourth(x0: float, x1: float, x2: float, x3: float, x4: float) -> float:
    difference = (x0 + x4) - (x1 + x3) * 4 + x2 * 6
    return difference * difference


@lean
def _judge(values: np.ndarray, first: int, columns: np.ndarray, state: np.ndarray, sums: np.ndarray, c: int) -> bool:
    noise = load(state, NOISE, c)
    rounding = rounding_at(values, first, state, c)
    limit = larger(noise * NOISELESS, smaller(rounding * rounding, noise * ONLY_ROUNDED))
    residual = _residual(values, first, columns, c)
    run = load(state, FILL_RUN, c)
    begins = if_less(residual, limit, _is_smooth(values, first, state, c), 0)
    # Channels that come and go at random can make the Kalman filter diverge, so a fill is held on to.
    goes_on = if_less(residual, limit * HYSTERESIS, 1, 0)
    filled = if_less(0, load(sums, SATURATED, c), 0, if_less(run, LASTING_RUN, begins, goes_on))
    store(sums, FILLED, c, load(sums, FILLED, c) + filled)
    if_any_is_missing = if_less(run, LASTING_RUN, 0, run)
    run = if_less(residual, np.inf, smaller(run + 1, LASTING_RUN) * filled, if_any_is_missing)
    store(state, FILL_RUN, c, run)
    return lane_max(run) == LASTING_RUN


@inlined
def _blank(work: np.ndarray, first: int, stop: int, state: np.ndarray, sums: np.ndarray, c: int) -> None:
    run = load(state, FILL_RUN, c)
    missing = load(sums, MISSING, c)
    for row in range(first, stop):
        value = load(work, row, c)
        missing += if_less(run, LASTING_RUN, 0, if_less(value, np.inf, 1, 0))
        store(work, row, c, if_less(run, LASTING_RUN, value, np.nan))
    store(sums, MISSING, c, missing)


@inlined
def _residual(values: np.ndarray, first: int, columns: np.ndarray, c: int) -> float:
    """R by modified Gram-Schmidt, which keeps the precision that the normal equations would square away."""
    for lag in range(ORDER + 1):
        for term in range(TERMS):
            row = first + lag + term
            store(columns, lag * TERMS + term, 0, load(values, row + 1, c) - load(values, row, c))
    for lag in range(ORDER):
        norm = _product(columns, lag, lag) + TINY
        for later in range(lag + 1, ORDER + 1):
            share = _product(columns, lag, later) / norm
            for term in range(TERMS):
                rest = load(columns, later * TERMS + term, 0) - load(columns, lag * TERMS + term, 0) * share
                store(columns, later * TERMS + term, 0, rest)
    return _product(columns, ORDER, ORDER) * (1 / (TERMS - ORDER))


@inlined
def _product(columns: np.ndarray, one: int, other: int) -> float:
    total = splat(0)
    for term in range(TERMS):
        total += load(columns, one * TERMS + term, 0) * load(columns, other * TERMS + term, 0)
    return total


@lean
def window_residuals(values: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """R of each window of the padded `values` (time, channel), into the padded `out` (window, channel)."""
    for window in range(len(out)):
        for c in range(PAD, out.shape[1] - PAD, LANES):
            store(out, window, c, _residual(values, window * WINDOW, columns, c))
