"""The kernel's second stage: the Kalman filter of `steady`, sample by sample along the whole segment.

With `s` the strain of each channel, `u` its change over one sample, `y` the measurement, and `*` a convolution along
the cable with a symmetric stencil:

    e = y - s   (or y - u, for strain rate; 0 where y is missing)
    update:   s += gain_s * e,   u += gain_u * e
    predict:  u = retention u - stiffness * s,   s += u

`stencils` is (3, taps): the centre and one side of `gain_s`, `gain_u` and `stiffness`.
"""

import numpy as np

from cablescale.filtering.kernels.lanes import (
    LANES,
    PAD,
    backwards,
    if_less,
    inlined,
    lean,
    load,
    shifted,
    splat,
    store,
)
from cablescale.filtering.kernels.state import CHANGE, FOLLOW, INNOVATION, STRAIN, UPDATED
from cablescale.filtering.steady import STATIC_LEAK

NEAR_TAPS = 4  # every stencil has so many, and most have no more


@lean
def innovate(
    work: np.ndarray, state: np.ndarray, stencils: np.ndarray, retention: float, is_rate: bool, channels: int
) -> None:
    """Measurements become innovations. Mirrored rows are fixed ends; `FOLLOW` opens one by tying it to the data."""
    if stencils.shape[1] == NEAR_TAPS:  # as a constant, it takes the loops over further taps away
        _run(work, state, stencils, np.intp(NEAR_TAPS), retention, is_rate, channels)
    else:
        _run(work, state, stencils, stencils.shape[1], retention, is_rate, channels)


@inlined
def _run(
    work: np.ndarray, state: np.ndarray, stencils: np.ndarray, taps: int, retention: float, is_rate: bool, channels: int
) -> None:
    seen = CHANGE if is_rate else STRAIN
    for c in range(PAD, state.shape[1] - PAD, LANES):
        _compare(work, state, 0, c, load(state, seen, c))
    for row in range(len(work)):
        _mirror(state, INNOVATION, channels)
        for c in (PAD, PAD + max(LANES, channels - LANES)):
            store(state, seen, c, load(state, seen, c) + load(state, INNOVATION, c) * load(state, FOLLOW, c))
        _update(state, stencils, taps)
        _mirror(state, UPDATED, channels)
        _predict(work, state, stencils, taps, retention, is_rate, row + 1)


@inlined
def _compare(work: np.ndarray, state: np.ndarray, row: int, c: int, predicted: float) -> None:
    innovation = load(work, row, c) - predicted
    store(work, row, c, innovation)
    store(state, INNOVATION, c, if_less(innovation, np.inf, innovation, 0))


@inlined
def _mirror(state: np.ndarray, row: int, channels: int) -> None:
    store(state, row, PAD - LANES, backwards(load(state, row, PAD)))
    store(state, row, PAD + channels, backwards(load(state, row, PAD + channels - LANES)))


@inlined
def _near(stencils: np.ndarray, row: int) -> tuple[float, float, float, float]:
    return splat(stencils[row, 0]), splat(stencils[row, 1]), splat(stencils[row, 2]), splat(stencils[row, 3])


@inlined
def _pairs(state: np.ndarray, row: int, c: int, here: float, after: float) -> tuple[float, float, float]:
    """The sums of the channels one, two and three away. Half are loaded and half shifted, to use more of the core."""
    one = load(state, row, c - 1) + shifted(here, after, 1)
    two = load(state, row, c - 2) + shifted(here, after, 2)
    three = load(state, row, c - 3) + shifted(here, after, 3)
    return one, two, three


@inlined
def _update(state: np.ndarray, stencils: np.ndarray, taps: int) -> None:
    s0, s1, s2, s3 = _near(stencils, 0)
    u0, u1, u2, u3 = _near(stencils, 1)
    here = load(state, INNOVATION, PAD)
    for c in range(PAD, state.shape[1] - PAD, LANES):
        after = load(state, INNOVATION, c + LANES)
        one, two, three = _pairs(state, INNOVATION, c, here, after)
        strain = load(state, STRAIN, c) + here * s0 + one * s1 + two * s2 + three * s3
        change = load(state, CHANGE, c) + here * u0 + one * u1 + two * u2 + three * u3
        for tap in range(NEAR_TAPS, taps):
            pair = load(state, INNOVATION, c - tap) + load(state, INNOVATION, c + tap)
            strain += pair * stencils[0, tap]
            change += pair * stencils[1, tap]
        store(state, UPDATED, c, strain)
        store(state, CHANGE, c, change)
        here = after


@inlined
def _predict(
    work: np.ndarray, state: np.ndarray, stencils: np.ndarray, taps: int, retention: float, is_rate: bool, row: int
) -> None:
    """The state at `row`, and its innovation if the block has that row."""
    k0, k1, k2, k3 = _near(stencils, 2)
    keep = 1 - STATIC_LEAK if is_rate else 1.0  # a rate does not show the strain, which would drift without bound
    here = load(state, UPDATED, PAD)
    for c in range(PAD, state.shape[1] - PAD, LANES):
        after = load(state, UPDATED, c + LANES)
        one, two, three = _pairs(state, UPDATED, c, here, after)
        change = load(state, CHANGE, c) * retention - here * k0 - one * k1 - two * k2 - three * k3
        for tap in range(NEAR_TAPS, taps):
            change -= (load(state, UPDATED, c - tap) + load(state, UPDATED, c + tap)) * stencils[2, tap]
        strain = here * keep + change
        store(state, CHANGE, c, change)
        store(state, STRAIN, c, strain)
        if row < len(work):
            _compare(work, state, row, c, change if is_rate else strain)
        here = after
