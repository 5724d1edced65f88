"""The compiled loop of the decimator: screen 16 channels for faults, then halve their rate several times.

A filter would smear a step of the instrument into something that looks like an event. So each channel is split into

    x = s + d,

where d changes only at a sudden step, and by that step. Only s is filtered. Then d is added at the lower rate, where
a step is still one sample long.

The stages work on `lines`, 16 channels wide. Each has a stretch of them: the rows that it kept from the block before,
and then the new ones.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types

from cablescale.core.decimation import WINDOW
from cablescale.filtering.kernels import lanes
from cablescale.filtering.kernels.conditioning import STUCK_SAMPLES
from cablescale.filtering.kernels.lanes import (
    LANES,
    LEAN,
    if_less,
    inlined,
    intrinsic,
    lane_max,
    larger,
    load,
    magnitude,
    splat,
    store,
    with_row_step,
)

BLOCK = 512  # rows that go through all the stages together
SUDDEN_SHARE = 0.35  # of the squared changes in three windows: a step of 10 sigma, or a spike of 15
LARGEST = 1e18  # beyond it squares overflow, and a value counts as missing
SMOOTH_ROWS = WINDOW // 2  # whose fourth differences are summed
STUCK_REPEATS = STUCK_SAMPLES - 1

# Rows of a group's state. From `TAILS` on come those that the stages keep.
LEAST_ROUGHNESS, NEWEST, LOST, ENERGY, OLDER_ENERGY, SPLIT, STEADY, RUN, TAILS = range(9)
# Written for each decimated sample: d plus the filtered s, then d alone, and x.
DECIMATED, BYPASSED, NEAREST = range(3)
# Written for each window that has a fault: its missing samples, its sudden steps, whether half of it has no
# noise, its longest run of repeats, and the mean squared change around it.
MISSING, LEAPS, NOISELESS, REPEATS, STEP_POWER, MARKS = range(6)
# Of each stage: the line of its first new row, how many rows it keeps, and its number of taps.
START, KEPT, TAPS = range(3)


@functools.cache
def kernel_for(dtype: np.dtype) -> Callable[..., bool]:
    """`_decimate` for values of float32 or int16. Most scans need neither, so it is compiled when it is asked for."""
    stored = types.Array(numba.from_dtype(dtype), 2, "A", readonly=True)
    rows = types.float32[:, ::1]
    sheets = types.float32[:, :, ::1]
    signature = (stored, types.intp[:, ::1], rows, sheets, rows, sheets, sheets, types.intp, types.intp)
    return numba.njit(signature, cache=True, **LEAN)(_decimate)


@intrinsic
def _load_stored(typer: Any, array: Any, row: Any, column: Any) -> Any:
    """As `load`, of float32 or of int16."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = lanes._address(context, builder, signature, args)
        if array.dtype == types.float32:
            return builder.load(address, align=4)
        integers = builder.bitcast(address, ir.VectorType(ir.IntType(16), LANES).as_pointer())
        return builder.sitofp(builder.load(integers, align=2), ir.VectorType(ir.FloatType(), LANES))

    return lanes._lanes(array, row, column), build


@intrinsic
def _has_nan(typer: Any, array: Any) -> Any:
    """Whether its type can hold one. As a constant, False takes the work for it out of the loop."""
    return types.boolean(array), lambda context, *_: context.get_constant(types.boolean, array.dtype == types.float32)


def _decimate(
    values: np.ndarray,
    stages: np.ndarray,
    taps: np.ndarray,
    states: np.ndarray,
    lines: np.ndarray,
    samples: np.ndarray,
    marks: np.ndarray,
    first_window: int,
    delay: int,
) -> bool:
    """Advance by `values` (time, channel): whole windows of at least 16 channels. Returns whether it wrote any marks.

    `stages` has a row for the screening, one for each halving, and one for the result. `states` is (group, row, lane),
    and the last group of channels may overlap the one before it. `samples` and `marks` are written from `first_window`
    on. They lag `values` by one window, and `samples[DECIMATED]` by the filter's `delay` in rows as well.
    """
    last = len(stages) - 1
    halvings = last - 1
    lines = with_row_step(lines, LANES)
    decimated = samples[DECIMATED]
    bypassed = samples[BYPASSED]
    nearest = samples[NEAREST]
    is_marked = False
    for first in range(0, len(values), BLOCK):
        count = min(BLOCK, len(values) - first)
        window = first_window + first // WINDOW
        for group in range(len(states)):
            c = min(group * LANES, values.shape[1] - LANES)
            state = with_row_step(states[group], LANES)
            tail = TAILS
            for stage in range(last):
                kept = stages[stage, KEPT]
                oldest = stages[stage, START] - kept
                taken = count >> max(stage - 1, 0)
                for row in range(kept):
                    store(lines, oldest + row, 0, load(state, tail + row, 0))
                if stage == 0:
                    is_marked |= _screen(values, first, count, c, stages[1, START], state, lines, marks, window)
                else:
                    _halve(lines, stages, taps, stage, taken // 2)
                for row in range(kept):
                    store(state, tail + row, 0, load(lines, oldest + taken + row, 0))
                tail += kept
            steady_line = stages[1, START]
            filtered_line = stages[last, START]
            top = window * WINDOW >> halvings
            for row in range(count >> halvings):
                value = load(lines, row << halvings, 0)
                store(bypassed, top + row, c, value - load(lines, steady_line + (row << halvings), 0))
                store(nearest, top + row, c, value)
                filtered = load(lines, filtered_line + row, 0)
                store(decimated, top + row, c, filtered + load(bypassed, top + row - delay, c))
    return is_marked


@inlined
def _screen(
    values: np.ndarray,
    first: int,
    count: int,
    c: int,
    target: int,
    state: np.ndarray,
    lines: np.ndarray,
    marks: np.ndarray,
    first_window: int,
) -> bool:
    """Put x in the first lines and s in those from `target`, and return whether any marks were written.

    A window is split once the one after it is known.
    """
    is_marked = False
    none = splat(0.0)
    one = splat(1.0)
    for start in range(0, count, WINDOW):
        previous = load(state, NEWEST, 0)
        energy = lost = none
        for row in range(start, start + WINDOW):
            value = _load_stored(values, first + row, c)
            if _has_nan(values):  # a missing sample repeats the one before
                size = magnitude(value)
                lost = lost + if_less(size, LARGEST, none, one)
                value = if_less(size, LARGEST, value, previous)
            step = value - previous
            energy = energy + step * step
            store(lines, WINDOW + row, 0, value)
            previous = value
        missing = load(state, LOST, 0)
        own_energy = load(state, ENERGY, 0)
        around = load(state, OLDER_ENERGY, 0) + own_energy + energy
        store(state, NEWEST, 0, previous)
        store(state, LOST, 0, lost)
        store(state, ENERGY, 0, energy)
        store(state, OLDER_ENERGY, 0, own_energy)

        limit = around * splat(SUDDEN_SHARE)
        previous = load(state, SPLIT, 0)
        steady = load(state, STEADY, 0)
        run = load(state, RUN, 0)
        leaps = longest = none
        for row in range(start, start + WINDOW):
            value = load(lines, row, 0)
            step = value - previous
            squared = step * step
            steady = steady + if_less(limit, squared, none, step)
            leaps = leaps + if_less(limit, squared, one, none)
            run = if_less(none, squared, none, run + one)
            longest = larger(run, longest)
            store(lines, target + row, 0, steady)
            previous = value
        store(state, SPLIT, 0, previous)
        store(state, STEADY, 0, steady)
        store(state, RUN, 0, run)

        noiseless = none
        for half in range(start, start + WINDOW, SMOOTH_ROWS):
            roughness = previous = last_change = last_bend = last_twist = none
            for row in range(SMOOTH_ROWS):
                value = load(lines, half + row, 0)
                change = value - previous
                bend = change - last_change
                twist = bend - last_bend
                if row >= 4:
                    roughness = roughness + magnitude(twist - last_twist)
                previous = value
                last_change = change
                last_bend = bend
                last_twist = twist
            noiseless = if_less(roughness, load(state, LEAST_ROUGHNESS, 0), one, noiseless)

        if lane_max(missing + leaps + noiseless + if_less(longest, STUCK_REPEATS, none, one)) > 0:
            is_marked = True
            window = first_window + start // WINDOW
            store(marks[MISSING], window, c, missing)
            store(marks[LEAPS], window, c, leaps)
            store(marks[NOISELESS], window, c, noiseless)
            store(marks[REPEATS], window, c, longest)
            store(marks[STEP_POWER], window, c, around * splat(1 / (3 * WINDOW)))
    return is_marked


@inlined
def _halve(lines: np.ndarray, stages: np.ndarray, taps: np.ndarray, stage: int, count: int) -> None:
    """Write `count` rows for the next stage, two at a time so that their sums need not wait for each other."""
    reach = 2 * stages[stage, TAPS]
    first = stages[stage, START] - stages[stage, KEPT] + reach
    target = stages[stage + 1, START]
    own_taps = taps[stage]
    for row in range(0, count, 2):
        centre = first + 2 * row
        older = load(lines, centre, 0) * splat(0.5)
        newer = load(lines, centre + 2, 0) * splat(0.5)
        before = load(lines, centre + 1, 0)
        after = load(lines, centre + 1, 0)
        for index in range(reach // 2):
            tap = splat(own_taps[index])
            earlier = load(lines, centre - 1 - 2 * index, 0)
            later = load(lines, centre + 3 + 2 * index, 0)
            older = older + (earlier + after) * tap
            newer = newer + (before + later) * tap
            before = earlier
            after = later
        store(lines, target + row, 0, older)
        store(lines, target + row + 1, 0, newer)  # after an odd count, a row that nothing reads
