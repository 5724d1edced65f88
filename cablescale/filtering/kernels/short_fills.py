"""The kernel's test for a filled gap that is too short to be told on a single channel.

Whoever fills a gap, or filters over it, does the same sums on every channel. So there one predictor fits all channels
at once, while a measurement leaves each its own noise, to which an event can only add. At sample t, over channels c,

    R(t) = min over a of mean (d[t, c] - a1 d[t-1, c] - ... - a4 d[t-4, c])^2,    d[t] = x[t] - x[t-1],

with each channel in units of its usual noise. A short fill is a dip of R, far under its running level, that soon ends.
One that lasts is a lull, or is left to the test of single channels in `fills`.

To be cheap, R is taken on three stretches of 16 channels, and only at a sample whose third differences are unusual,
or whose first or second ones vanish.
Oversampled data are taken at every `stride`th sample, and samples are counted so throughout.
"""

import math

import numpy as np

from cablescale.filtering.design import FILLED
from cablescale.filtering.kernels.lanes import (
    LANES,
    PAD,
    if_less,
    inlined,
    lane_sum,
    larger,
    lean,
    load,
    magnitude,
    root,
    smaller,
    splat,
    store,
)
from cablescale.filtering.kernels.state import NOISE

PROBES = 3  # stretches of channels, spread over the segment
ORDER = 4  # enough for a cubic, or for two tones
FEWEST_CHANNELS = 12  # among the probes; fewer leave too little once the predictor is fitted
LONGEST_DIP = 128  # samples

SMOOTH = 1 / 5  # of the usual energy of the third differences, under which R is taken at every sample
LOUD = 30.0  # the same, over which it is taken at every `SPARSE`th: the ringing of a large step hides the smoothness
LEAP = 5.0  # the same, a rise through which may be the edge of a gap that is too short to be smooth
AFTER_LEAP = 4  # samples at which R is then taken
SPARSE = 4  # samples; also between the first looks at R
BETWEEN_LOOKS = 128  # samples, for the running levels
FIRST_LOOKS = 16  # before any verdict
MEMORY_LOOKS = 32

# Levels and depths are natural logarithms of energy.
SCATTERS = 12.0  # the depth of a dip, in mean changes of R between looks. Correlated channels scatter more
LEAST_DEPTH = math.log(8)
MOST_DEPTH = math.log(3e4)  # which an interpolation of floats always reaches
LARGEST_PULL = 2.0  # of one look on a running mean, so that an event moves it slowly
FORGETTING = 0.1  # by which the lowest level rises at each look
GROWTH = 2.0  # in energy from one change to the next. The slew limiter's noiseless ramp into an onset grows faster
CLIPPED = 4.0  # in units of a channel's usual signal; a value repeated out there may be a rail
SURE_WINDOWS = 2  # are counted for a fill that needs no other to confirm it
EXACT = 30.0  # the weight of a first or second difference in the roughness, where it is the least
TINY = 1e-30

# The rows of the scratch array.
BATCH = 16  # samples that are taken in at a time
RING = 32  # changes that are kept of each probe: a power of two, for a batch and the `ORDER` before it
LAST_VALUES = PROBES * RING
WEIGHTS = LAST_VALUES + PROBES
ROUGHNESS = WEIGHTS + PROBES
COLUMNS = ROUGHNESS + BATCH
TALLY = COLUMNS + (ORDER + 1) * PROBES
SCRATCH_ROWS = TALLY + 1
# The places in its last row.
LOOKS, USUAL_ROUGHNESS, LAST_ROUGHNESS, WATCHED, LEVEL, LAST_LEVEL, LOWEST, SCATTER, DIP_SAMPLES = range(9)


@lean
def count_short_fills(
    work: np.ndarray, scratch: np.ndarray, state: np.ndarray, sums: np.ndarray, sample: int, stride: int
) -> None:
    """Add one filled window on every channel for each dip that ends in the block, which starts at `sample`."""
    tally = scratch[TALLY]
    number = -(-sample // stride)
    for first in range(number * stride - sample, len(work), BATCH * stride):
        count = min(BATCH, -((first - len(work)) // stride))
        least, most = _take_changes(work, first, count, stride, number, scratch, state)
        is_ordinary = least >= SMOOTH * tally[USUAL_ROUGHNESS] and most <= LEAP * tally[USUAL_ROUGHNESS]
        is_waiting = tally[LOOKS] < FIRST_LOOKS or tally[WATCHED] > 0 or tally[DIP_SAMPLES] > 0
        if is_ordinary and not is_waiting:
            tally[LAST_ROUGHNESS] = 0
            if -number % BETWEEN_LOOKS < count:
                index = -number % BETWEEN_LOOKS
                _judge(work, first + index * stride, number + index, scratch[ROUGHNESS + index, 0], scratch, sums)
        else:
            for index in range(count):
                _judge(work, first + index * stride, number + index, scratch[ROUGHNESS + index, 0], scratch, sums)
        number += count


@lean
def _judge(work: np.ndarray, row: int, number: int, roughness: float, scratch: np.ndarray, sums: np.ndarray) -> None:
    """Take R at one sample, if that is suspect or its turn for a look."""
    tally = scratch[TALLY]
    is_look = number % BETWEEN_LOOKS == 0 or (tally[LOOKS] < FIRST_LOOKS and number % SPARSE == 0)
    is_suspect = _is_suspect(tally, number, roughness)
    if is_suspect or is_look:
        level, is_growing = pooled_level(work, row, number, scratch)
        if is_suspect and _dip_ends(tally, level, is_growing):
            for c in range(PAD, sums.shape[1] - PAD, LANES):
                store(sums, FILLED, c, load(sums, FILLED, c) + 1)
        elif is_look and tally[DIP_SAMPLES] == 0 and math.isfinite(level):
            _learn(tally, level, roughness)


@inlined
def _is_suspect(tally: np.ndarray, number: int, roughness: float) -> bool:
    """Whether R is worth taking at this sample."""
    usual = tally[USUAL_ROUGHNESS]
    if tally[LAST_ROUGHNESS] <= LEAP * usual < roughness:
        tally[WATCHED] = AFTER_LEAP
    tally[LAST_ROUGHNESS] = roughness
    if tally[WATCHED] > 0:
        tally[WATCHED] -= 1
        return True
    return tally[DIP_SAMPLES] > 0 or roughness < SMOOTH * usual or (roughness > LOUD * usual and number % SPARSE == 0)


@inlined
def _probe_column(probe: int, padded_channels: int) -> int:
    """That of the first channel. A narrow segment has fewer probes, and the rest lie in the padding."""
    vectors = max(PROBES, (padded_channels - 2 * PAD) // LANES)
    return PAD + LANES * ((2 * probe + 1) * vectors // (2 * PROBES))


@inlined
def _take_changes(
    work: np.ndarray, first: int, count: int, stride: int, number: int, scratch: np.ndarray, state: np.ndarray
) -> tuple[float, float]:
    """Put the probes' changes in their rings, NaN where there are none, and sum their squared third differences.

    Returns the least and the greatest of those sums.
    """
    for probe in range(PROBES):
        c = _probe_column(probe, work.shape[1])
        if number == 0:
            noise = load(state, NOISE, c)
            store(scratch, WEIGHTS + probe, 0, if_less(0, noise, 1 / root(noise), np.nan))
        weight = load(scratch, WEIGHTS + probe, 0)
        last_value = load(scratch, LAST_VALUES + probe, 0)
        last_change = load(scratch, _ring_row(probe, number - 1), 0)
        last_second = last_change - load(scratch, _ring_row(probe, number - 2), 0)
        for index in range(count):
            value = load(work, first + index * stride, c)
            change = (value - last_value) * weight
            second = change - last_change
            third = second - last_second
            exact = smaller(change * change, second * second) * EXACT
            energy = larger(smaller(exact, third * third), 0)  # and 0 for NaN
            if probe > 0:
                energy += load(scratch, ROUGHNESS + index, 0)
            store(scratch, ROUGHNESS + index, 0, energy)
            store(scratch, _ring_row(probe, number + index), 0, change)
            last_value = value
            last_change = change
            last_second = second
        store(scratch, LAST_VALUES + probe, 0, last_value)
    least = np.float32(np.inf)
    most = np.float32(0)
    for index in range(count):
        roughness = lane_sum(load(scratch, ROUGHNESS + index, 0))
        scratch[ROUGHNESS + index, 0] = roughness
        least = min(least, roughness)
        most = max(most, roughness)
    return float(least), float(most)


@inlined
def _ring_row(probe: int, number: int) -> int:
    return probe * RING + (number & (RING - 1))


@lean
def pooled_level(work: np.ndarray, row: int, number: int, scratch: np.ndarray) -> tuple[float, bool]:
    """ln R at sample `number`, which is `row` of the block, and whether the changes grow fast there.

    NaN if too few channels have values. R comes from modified Gram-Schmidt, as in `fills`.
    """
    channels = _gather_columns(work, row, number, scratch)
    if channels < FEWEST_CHANNELS:
        return np.nan, False
    is_growing = _product(scratch, ORDER, ORDER) > GROWTH * _product(scratch, ORDER - 1, ORDER - 1)
    for lag in range(ORDER):
        norm = _product(scratch, lag, lag) + TINY
        for later in range(lag + 1, ORDER + 1):
            share = _product(scratch, lag, later) / norm
            for probe in range(PROBES):
                target = COLUMNS + later * PROBES + probe
                rest = load(scratch, target, 0) - load(scratch, COLUMNS + lag * PROBES + probe, 0) * share
                store(scratch, target, 0, rest)
    return math.log(_product(scratch, ORDER, ORDER) / (channels - ORDER) + TINY), is_growing


@inlined
def _gather_columns(work: np.ndarray, row: int, number: int, scratch: np.ndarray) -> float:
    """Copy the last changes, oldest first, with zeros for the channels that do not count. Returns how many do."""
    counted = splat(0)
    for probe in range(PROBES):
        total = splat(0)
        for lag in range(ORDER + 1):
            total += magnitude(load(scratch, _ring_row(probe, number - lag), 0))
        is_far_out = if_less(CLIPPED, magnitude(load(work, row, _probe_column(probe, work.shape[1]))), 1, 0)
        is_clipped = if_less(0, magnitude(load(scratch, _ring_row(probe, number), 0)), 0, is_far_out)
        counts = if_less(total, np.inf, 1 - is_clipped, 0)
        for column in range(ORDER + 1):
            change = load(scratch, _ring_row(probe, number - ORDER + column), 0)
            store(scratch, COLUMNS + column * PROBES + probe, 0, if_less(0, counts, change, 0))
        counted += counts
    return lane_sum(counted)


@inlined
def _product(scratch: np.ndarray, one: int, other: int) -> float:
    total = splat(0)
    for probe in range(PROBES):
        total += load(scratch, COLUMNS + one * PROBES + probe, 0) * load(scratch, COLUMNS + other * PROBES + probe, 0)
    return lane_sum(total)


@inlined
def _dip_ends(tally: np.ndarray, level: float, is_growing: bool) -> bool:
    """Follow a dip through one more sample. Missing samples prolong it, since a constant soon counts as missing."""
    depth = min(max(SCATTERS * tally[SCATTER], LEAST_DEPTH), MOST_DEPTH)
    # The end of an event is no dip: R must fall under the calibration's noise as well, where the level is 0.
    # Nor is what the looks have lately met: a record that was interpolated to a higher rate dips every few samples.
    limit = min(tally[LEVEL] - depth, min(tally[LOWEST], 0) - LEAST_DEPTH)
    if tally[DIP_SAMPLES] == 0:
        if tally[LOOKS] >= FIRST_LOOKS and level < limit and not is_growing:
            tally[DIP_SAMPLES] = 1
        return False
    if level > (limit + min(tally[LEVEL], 0)) / 2:  # halfway back, so that a lull near the limit does not flicker
        tally[DIP_SAMPLES] = 0
        return True
    tally[DIP_SAMPLES] += 1
    if tally[DIP_SAMPLES] > LONGEST_DIP:
        tally[:] = 0
    return False


@inlined
def _learn(tally: np.ndarray, level: float, roughness: float) -> None:
    """Move the running means towards one more look."""
    tally[LOOKS] = min(tally[LOOKS] + 1, MEMORY_LOOKS)
    if tally[LOOKS] == 1:
        tally[LEVEL] = level
        tally[USUAL_ROUGHNESS] = roughness + TINY
    else:
        share = 1 / tally[LOOKS]
        largest = LARGEST_PULL if tally[LOOKS] >= FIRST_LOOKS else math.inf
        tally[LEVEL] += share * min(max(level - tally[LEVEL], -largest), largest)
        rise = math.log((roughness + TINY) / tally[USUAL_ROUGHNESS])
        tally[USUAL_ROUGHNESS] *= math.exp(share * min(max(rise, -largest), largest))
        change = min(abs(level - tally[LAST_LEVEL]), LARGEST_PULL)
        tally[SCATTER] += (change - tally[SCATTER]) / (tally[LOOKS] - 1)
    tally[LAST_LEVEL] = level
    tally[LOWEST] = min(level, tally[LOWEST] + FORGETTING)
