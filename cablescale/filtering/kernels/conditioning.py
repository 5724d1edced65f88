"""The kernel's first stage: raw values become scaled and slew-limited ones, with NaN for what is no measurement.

x[t] = (raw[t] - offset) / scale,   held within `limit` of x[t-1]
limit = SLEW times the running mean of |x[t] - x[t-1]|, over 1 / LIMIT_RATE samples
"""

import numpy as np

from cablescale.core.buffers import MOST_PIECES
from cablescale.filtering.design import LARGEST_STEP, MISSING, SATURATED, STEP_ENERGY
from cablescale.filtering.kernels.fills import LASTING_RUN
from cablescale.filtering.kernels.lanes import (
    LANES,
    PAD,
    if_less,
    inlined,
    lane_max,
    larger,
    lean,
    load,
    magnitude,
    shifted,
    smaller,
    splat,
    store,
)
from cablescale.filtering.kernels.state import (
    ABSENCE,
    FILL_RUN,
    INVERSE_SCALE,
    LIMITED,
    NOISE,
    OFFSET,
    PREVIOUS,
    REPEATS,
    SLEW_LIMIT,
)

STUCK_SAMPLES = 8  # a value repeated this often is no measurement, unless it is a rail
QUARTET = STUCK_SAMPLES // 2  # samples; no block is shorter
# A limit is a multiple of a running mean magnitude. A spike is cut; what lasts lifts it tenfold in 7 samples.
SLEW, LEAST_SLEW = 7.0, 1e-5  # on the change of the raw data: 5.6 sigma for Gaussian noise
LIMIT_RATE = 1 / 16
ONSET_GROWTH = 8.0  # a sample
LEAP = 8.0  # times the change before it
NEW_OFFSET = 8.0  # in units of the channel's usual signal
LARGEST = 1e12  # in the same units; beyond it squares overflow
LEAST_FLOAT = float(np.finfo(np.float32).tiny)  # a difference under it is none, and one of NaN is not under it

Pieces = tuple[np.ndarray, ...]  # `MOST_PIECES` arrays (time, channel) side by side; the last may have no channels


@lean
def condition(
    pieces: Pieces,
    first: int,
    work: np.ndarray,
    state: np.ndarray,
    sums: np.ndarray,
    frame_samples: int,
    rails: np.ndarray,
) -> None:
    """From the block that starts at row `first` of `pieces`, into `work`.

    Each row of `rails` holds the bounds around a lower rail, and those around an upper one.
    """
    for c in range(PAD, state.shape[1] - PAD, LANES):
        source, column = locate(pieces, c)
        if column + LANES <= source.shape[1]:
            plain = _pass_plain(source, first, column, work, state, sums, c)
        else:
            _fetch(pieces, first, work, c)
            plain = _pass_plain(work, 0, c, work, state, sums, c)
        if not plain:
            _fetch(pieces, first, work, c)
            _repair(pieces, first, work, state, sums, frame_samples, rails, c)


@inlined
def locate(pieces: Pieces, c: int) -> tuple[np.ndarray, int]:
    """The piece that holds a padded column, and the column there."""
    column = c - PAD
    for index in range(MOST_PIECES - 1):
        if column < pieces[index].shape[1]:
            return pieces[index], column
        column -= pieces[index].shape[1]
    return pieces[-1], column


@inlined
def count_channels(pieces: Pieces) -> int:
    channels = 0
    for piece in pieces:
        channels += piece.shape[1]
    return channels


@inlined
def next_limit(limit: float, size: float, multiple: float, floor: float) -> float:
    """`multiple` times the running mean of `size`, which is no more than `limit`."""
    return size * (multiple * LIMIT_RATE) + (limit * (1 - LIMIT_RATE) + floor * multiple * LIMIT_RATE)


@lean
def _fetch(pieces: Pieces, first: int, work: np.ndarray, c: int) -> None:
    source, column = locate(pieces, c)
    if column + LANES <= source.shape[1]:
        for row in range(len(work)):
            store(work, row, c, load(source, first + row, column))
        return
    for lane in range(c, min(c + LANES, PAD + count_channels(pieces))):
        source, column = locate(pieces, lane)
        for row in range(len(work)):
            work[row, lane] = source[first + row, column]


@inlined
def _pass_plain(
    source: np.ndarray, first: int, column: int, work: np.ndarray, state: np.ndarray, sums: np.ndarray, c: int
) -> bool:
    """What `_repair` does when nothing is missing, stuck or cut, at a third of the cost.

    Otherwise it returns False, and leaves the state and the sums as they were. Integers often repeat, so only a value
    that stays for one of the block's quartets counts as trouble: a stuck one cannot do less.
    """
    inverse_scale = load(state, INVERSE_SCALE, c)
    offset = load(state, OFFSET, c)
    previous = load(state, PREVIOUS, c)
    limit = load(state, SLEW_LIMIT, c)
    behind = magnitude((previous - offset) * inverse_scale - load(state, LIMITED, c))
    trouble = larger(load(state, ABSENCE, c), behind - limit * 1e-3)
    trouble = larger(trouble, load(state, REPEATS, c) - QUARTET)
    energy = splat(0)
    largest = splat(0)
    least = splat(1)
    for quartet in range(0, len(work), QUARTET):
        moved = splat(0)
        for index in range(QUARTET):
            raw = load(source, first + quartet + index, column)
            store(work, quartet + index, c, (raw - offset) * inverse_scale)
            step = magnitude(raw - previous) * inverse_scale
            previous = raw
            moved += step * step
            largest = larger(step, largest)
            trouble = larger(step - limit, trouble)
            limit = next_limit(limit, step, SLEW, LEAST_SLEW)
        energy += moved
        least = smaller(moved, least)
    trouble = if_less(energy, LARGEST**2, if_less(0, least, trouble, 1), 1)
    if lane_max(if_less(0, inverse_scale, trouble, 0)) > 0:
        return False
    repeats = splat(0)
    for row in range(len(work) - QUARTET + 1, len(work)):
        repeats = if_less(0, magnitude(load(work, row, c) - load(work, row - 1, c)), 0, repeats + 1)
    store(state, PREVIOUS, c, previous)
    store(state, REPEATS, c, repeats)
    store(state, LIMITED, c, (previous - offset) * inverse_scale)
    store(state, SLEW_LIMIT, c, limit)
    store(sums, MISSING, c, load(sums, MISSING, c) + if_less(0, inverse_scale, 0, len(work)))
    store(sums, STEP_ENERGY, c, load(sums, STEP_ENERGY, c) + if_less(0, inverse_scale, energy, 0))
    store(sums, LARGEST_STEP, c, larger(largest * largest, load(sums, LARGEST_STEP, c)))
    return True


@inlined
def _widened(limit: float, change: float) -> float:
    """The next limit. What is cut on two channels side by side is a real onset, and is soon let through whole."""
    cut = if_less(limit, change, 1, 0)
    none = splat(0)
    backed = cut * (shifted(none, cut, 15) + shifted(cut, none, 1))
    usual = next_limit(limit, smaller(change, limit), SLEW, LEAST_SLEW)
    return if_less(0, backed, larger(usual, smaller(change * 2, limit * ONSET_GROWTH)), usual)


@inlined
def _rails_reached(work: np.ndarray, rails: np.ndarray, c: int) -> tuple[float, float]:
    """The values under and over which each channel is saturated in this block: infinite, unless it ends at a rail."""
    lowest = splat(np.inf)
    highest = splat(-np.inf)
    for row in range(len(work)):
        lowest = smaller(load(work, row, c), lowest)
        highest = larger(load(work, row, c), highest)
    floor = splat(-np.inf)
    ceiling = splat(np.inf)
    for bounds in rails:
        floor = if_less(bounds[0], lowest, if_less(lowest, bounds[1], bounds[1], floor), floor)
        ceiling = if_less(bounds[2], highest, if_less(highest, bounds[3], bounds[2], ceiling), ceiling)
    return floor, ceiling


@inlined
def _at_rail(raw: float, floor: float, ceiling: float) -> float:
    return if_less(ceiling, raw, 1, if_less(raw, floor, 1, 0))


@inlined
def _value_at(pieces: Pieces, row: int, c: int) -> float:
    source, column = locate(pieces, np.intp(c))
    return source[row, column]


@inlined
def _may_be_padding(raw: float, at_rail: float, pieces: Pieces, row: int) -> float:
    """1 for a zero, and for a rail that the ends and the middle of the segment share."""
    channels = count_channels(pieces)
    start = _value_at(pieces, row, PAD)
    middle = _value_at(pieces, row, PAD + channels // 2)
    end = _value_at(pieces, row, PAD + channels - 1)
    shared = end if start == end and middle == end else np.inf
    return if_less(0, magnitude(raw), if_less(0, magnitude(raw - shared), 0, at_rail), 1)


@inlined
def _is_newly_shared(raw: float, previous: float, at_rail: float) -> float:
    """1 where a channel holds the very value of a neighbour, as it did not before: a constant that fills a gap."""
    none = splat(np.inf)
    left = if_less(0, magnitude(previous - shifted(none, previous, 15)), magnitude(raw - shifted(none, raw, 15)), 1)
    right = if_less(0, magnitude(previous - shifted(previous, none, 1)), magnitude(raw - shifted(raw, none, 1)), 1)
    return larger(if_less(left, LEAST_FLOAT, 1, 0), if_less(right, LEAST_FLOAT, 1, 0)) * (1 - at_rail)


@inlined
def _rejoin(work: np.ndarray, state: np.ndarray, frame_samples: int, at_rail: float, padding: float, c: int) -> float:
    """A channel that was away for a frame comes back at the start of a block, and maybe at another offset.

    Returns the inverse scale for this block: NaN for a channel that stays away.
    """
    raw = load(work, 0, c)
    offset = load(state, OFFSET, c)
    inverse_scale = load(state, INVERSE_SCALE, c)
    step = magnitude(raw - load(state, PREVIOUS, c)) * inverse_scale
    back = if_less(step, LARGEST, if_less(0, padding, 0, step + at_rail), 0)
    away = load(state, ABSENCE, c) - frame_samples
    value = (raw - offset) * inverse_scale
    change = value - load(state, LIMITED, c)
    # The leap into a gap may have dragged the last value away. What comes back near zero has kept its offset.
    moved = if_less(0, away * back, smaller(magnitude(change), magnitude(value)), 0)
    store(state, OFFSET, c, if_less(NEW_OFFSET, moved, offset + change / inverse_scale, offset))
    return if_less(0, away, if_less(0, back, inverse_scale, np.nan), inverse_scale)


@inlined
def _repair(
    pieces: Pieces,
    first: int,
    work: np.ndarray,
    state: np.ndarray,
    sums: np.ndarray,
    frame_samples: int,
    rails: np.ndarray,
    c: int,
) -> None:
    floor, ceiling = _rails_reached(work, rails, c)
    raw = load(work, 0, c)
    at_rail = _at_rail(raw, floor, ceiling)
    padding = _may_be_padding(raw, at_rail, pieces, first) + _is_newly_shared(raw, load(state, PREVIOUS, c), at_rail)
    inverse_scale = _rejoin(work, state, frame_samples, at_rail, padding, c)
    has_rails = lane_max(if_less(ceiling, np.inf, 1, if_less(-np.inf, floor, 1, 0))) > 0
    _repair_rows(pieces, first, work, state, sums, (inverse_scale, floor, ceiling), has_rails, c)


@inlined
def _repair_rows(
    pieces: Pieces,
    first: int,
    work: np.ndarray,
    state: np.ndarray,
    sums: np.ndarray,
    of_block: tuple[float, float, float],
    has_rails: bool,
    c: int,
) -> None:
    inverse_scale, floor, ceiling = of_block
    held = splat(0)
    saturated = load(sums, SATURATED, c)
    last_step = load(state, SLEW_LIMIT, c) * (1 / SLEW)  # the usual one stands in for that before the block
    offset = load(state, OFFSET, c)
    previous = load(state, PREVIOUS, c)
    repeats = load(state, REPEATS, c)
    absence = load(state, ABSENCE, c)
    limited = load(state, LIMITED, c)
    limit = load(state, SLEW_LIMIT, c)
    missing = load(sums, MISSING, c)
    energy = load(sums, STEP_ENERGY, c)
    largest = load(sums, LARGEST_STEP, c)
    for row in range(len(work)):
        raw = load(work, row, c)
        step = magnitude(raw - previous) * inverse_scale
        # A leap to padding need not wait to be found stuck. A load comes to a rail in several steps.
        at_rail = _at_rail(raw, floor, ceiling)
        if has_rails:
            leap = if_less(larger(limit, last_step * at_rail * LEAP), step, np.inf, step)
            step = if_less(0, _may_be_padding(raw, at_rail, pieces, first + row), leap, step)
            last_step = if_less(step, LARGEST, step, last_step)
        else:
            step = if_less(0, magnitude(raw), step, if_less(limit, step, np.inf, step))
        step = if_less(limit, step * _is_newly_shared(raw, previous, at_rail), np.inf, step)
        previous = if_less(step, LARGEST, raw, previous)
        repeats = if_less(0, step, 0, if_less(step, LARGEST, repeats + 1, repeats))
        fault = if_less(step, LARGEST, repeats, STUCK_SAMPLES)  # the sample counts if this is under STUCK_SAMPLES
        if has_rails:
            held = if_less(step, LARGEST, if_less(0, repeats, at_rail, 0), 0)
            saturated += if_less(repeats, STUCK_SAMPLES, 0, held)
            fault = if_less(0, held, 0, fault)
        measured = if_less(fault, 1, (raw - offset) * inverse_scale, limited)
        change = magnitude(measured - limited)
        limited = smaller(larger(measured, limited - limit), limited + limit)
        widened = _widened(limit, change)
        if has_rails:  # the limit must not close there, or it would cut the release
            widened = larger(widened, limit * held)
        limit = if_less(fault, STUCK_SAMPLES, widened, limit)
        store(work, row, c, if_less(fault, STUCK_SAMPLES, limited, np.nan))
        step = if_less(fault + absence * STUCK_SAMPLES, STUCK_SAMPLES, step * step, 0)
        absence = if_less(fault, STUCK_SAMPLES, 0, absence + 1)
        missing = missing + smaller(absence, 1)
        energy = energy + step
        largest = larger(largest, step)
    for row, value in ((PREVIOUS, previous), (REPEATS, repeats), (ABSENCE, absence), (LIMITED, limited)):
        store(state, row, c, value)
    store(state, SLEW_LIMIT, c, limit)
    store(sums, SATURATED, c, saturated)
    # A slow line in integers is constant by turns, and never twice a whole window. So a constant begins a fill.
    is_constant = if_less(repeats, STUCK_SAMPLES, 0, absence * load(state, NOISE, c))
    store(state, FILL_RUN, c, if_less(0, is_constant, LASTING_RUN, load(state, FILL_RUN, c)))
    for row, value in ((MISSING, missing), (STEP_ENERGY, energy), (LARGEST_STEP, largest)):
        store(sums, row, c, value)
