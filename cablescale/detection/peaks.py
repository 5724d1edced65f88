"""Compiled search of standardised maps (window, channel) for peaks."""

import numpy as np

from cablescale.detection.extents import STOP, locate
from cablescale.detection.noise import WIDTHS
from cablescale.detection.surroundings import against_surroundings, unmeasured
from cablescale.filtering.lanes import (
    LANES,
    PAD,
    compiled,
    if_less,
    inlined,
    lane_max,
    lane_sum,
    larger,
    lean,
    load,
    magnitude,
    shifted,
    smaller,
    splat,
    store,
)

TAIL_LEVELS = (2.5, 3.0, 3.5, 4.0, 4.5)
LONE_SHARE = 0.25  # of a peak: a channel whose neighbours show less is on its own
ALONE = 3.5  # one channel adds no more than this to a wider test, unless a neighbour backs it


@inlined
def _backed(before: float, here: float, after: float) -> float:
    """How much of each channel of `here` is believed, given its neighbours."""
    return larger(larger(shifted(before, here, 15), shifted(here, after, 1)) * 1.5, ALONE)


@inlined
def _widen(sums: np.ndarray, norms: np.ndarray, level: int) -> float:
    """Each width is three of the one before. Returns the largest statistic."""
    top, before, here = splat(0), splat(0), load(sums, level - 1, PAD)
    for c in range(PAD, sums.shape[1] - PAD, LANES):
        after = load(sums, level - 1, c + LANES)
        if level == 1:
            left, right = shifted(before, here, 15), shifted(here, after, 1)
        elif level == 2:
            left, right = shifted(before, here, 13), shifted(here, after, 3)
        elif level == 3:
            left, right = shifted(before, here, 7), shifted(here, after, 9)
        else:
            left, right = load(sums, level - 1, c - WIDTHS[3]), load(sums, level - 1, c + WIDTHS[3])
        total = left + here + right
        store(sums, level, c, total)
        top, before, here = larger(top, total * load(norms, level, c)), here, after
    return lane_max(top)


@lean
def _sum_widths(
    values: np.ndarray, row: int, sign: float, norms: np.ndarray, sums: np.ndarray, tops: np.ndarray
) -> None:
    """The sums of `sign` times a row over each width but the first, and the largest statistic of each in `tops`."""
    top, before, here = splat(0), splat(0), load(values, row, PAD) * sign
    end = values.shape[1] - PAD
    for c in range(PAD, end, LANES):
        after = load(values, row, c + LANES) * sign if c + LANES < end else splat(0)
        store(sums, 0, c, smaller(here, _backed(before, here, after)))
        top, before, here = larger(top, here * load(norms, 0, c)), here, after
    tops[0] = lane_max(top)
    tops[1], tops[2], tops[3] = _widen(sums, norms, 1), _widen(sums, norms, 2), _widen(sums, norms, 3)
    if len(norms) > 4:
        tops[4] = _widen(sums, norms, 4)


@lean
def _scale_row(source: np.ndarray, row: int, norms: np.ndarray, level: int, out: np.ndarray, to: int) -> None:
    for c in range(PAD, out.shape[1] - PAD, LANES):
        store(out, to, c, load(source, row, c) * load(norms, level, c))


@compiled
def width_sums(values: np.ndarray, norms: np.ndarray, out: np.ndarray) -> None:
    """`out[level, row]` for every row, as `energy_peaks` forms them."""
    sums, tops = np.zeros(norms.shape, np.float32), np.empty(len(norms), np.float32)
    for row in range(len(values)):
        _sum_widths(values, row, 1.0, norms, sums, tops)
        _scale_row(values, row, norms, 0, out[0], row)
        for level in range(1, len(norms)):
            _scale_row(sums, level, norms, level, out[level], row)


@compiled
def silence_lone_bursts(stacked: np.ndarray, single: np.ndarray) -> None:
    """A stack spreads one channel's burst over its width; take it out again, in place."""
    lone = np.zeros((1, single.shape[1]), np.float32)
    end = single.shape[1] - PAD
    for row in range(len(single)):
        top, before, here = splat(0), splat(0), load(single, row, PAD)
        for c in range(PAD, end, LANES):
            after = load(single, row, c + LANES) if c + LANES < end else splat(0)
            spare = here - _backed(before, here, after)
            store(lone, 0, c, spare)
            top, before, here = larger(top, spare), here, after
        for c in range(PAD, end if lane_max(top) > 1 else 0, LANES):
            near = splat(0)
            for offset in range(-2, 3):
                near = larger(near, load(lone, 0, c + offset))
            store(stacked, row, c, if_less(1, near, 0, load(stacked, row, c)))


@compiled
def _count_tail(values: np.ndarray, row: int, counts: np.ndarray) -> None:
    for index in range(len(counts)):
        over = splat(0)
        for c in range(PAD, values.shape[1] - PAD, LANES):
            over += if_less(TAIL_LEVELS[index], load(values, row, c), 1, 0)
        counts[index] += lane_sum(over)


@compiled
def _next_peak(values: np.ndarray, row: int, first: int, floor: float, reach: int) -> int:
    """The first column from `first` on that is over `floor` and the highest within `reach`; 0 if there is none."""
    end = values.shape[1] - PAD
    for c in range(first, end):
        value = values[row, c]
        if value > floor:
            highest = True
            for other in range(max(PAD, c - reach), min(end, c + reach + 1)):
                highest &= values[row, other] <= value
            if highest:
                return c
    return 0


@compiled
def _table(found: list[tuple[float, ...]]) -> np.ndarray:
    table = np.zeros((len(found), STOP + 1))
    for index, peak in enumerate(found):
        for column in range(len(peak)):
            table[index, column] = peak[column]
    return table


@compiled
def energy_peaks(
    values: np.ndarray,
    cover: np.ndarray,
    first_row: int,
    apart: int,
    sign: float,
    norms: np.ndarray,
    spreads: np.ndarray,
    floors: np.ndarray,
    tails: np.ndarray,
) -> np.ndarray:
    """Peaks over `floors[level]` of the sums over each width, counting into `tails[level]` if it has columns.

    The widest level is taken as it stands, to see what covers a segment; the others against their surroundings.
    """
    found = [(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0) for _ in range(0)]
    widest, unscaled, norms = len(norms) - 1, norms, np.empty(norms.shape, np.float32)
    for level in range(widest + 1):
        for c in range(PAD, values.shape[1] - PAD, LANES):
            store(norms, level, c, load(unscaled, level, c) / spreads[level])
    sums, tops, around = np.zeros(norms.shape, np.float32), np.empty(widest + 1, np.float32), unmeasured(values)
    work = np.zeros((2, values.shape[1]), np.float32)  # the row, and its statistic at one width
    for row in range(first_row, len(values)):
        _sum_widths(values, row, sign, norms, sums, tops)
        wanted = tails.shape[1] > 0
        for level in range(widest):
            wanted |= tops[level] > floors[level]
        if not wanted and tops[widest] <= floors[widest]:
            continue
        for c in range(PAD, values.shape[1] - PAD, LANES):
            store(work, 0, c, load(values, row, c) * sign)
        for level in range(widest, -1 if wanted else widest - 1, -1):
            if level == widest - 1:
                against_surroundings(values, cover, row, apart, sign, around, work, 0)
                _sum_widths(work, 0, 1.0, norms, sums, tops)
            counted = tails.shape[1] > 0 and tops[level] > TAIL_LEVELS[0]
            if counted or tops[level] > floors[level]:
                _scale_row(sums if level else work, level, norms, level, work, 1)
            if counted:
                _count_tail(work, 1, tails[level])
            width = WIDTHS[level]
            peak = _next_peak(work, 1, PAD, floors[level], width // 2 + 1) if tops[level] > floors[level] else 0
            while peak:
                first, last, centre = locate(work[0], peak, width, 2 * width if level == widest else width + 1)
                z = float(work[1, peak])
                lone = level == 0 and max(work[0, peak - 1], work[0, peak + 1]) < 1.5 + LONE_SHARE * work[0, peak]
                found.append((float(row), float(level), z, float(first), float(last), centre, 1.0 * lone, 0.0))
                peak = _next_peak(work, 1, peak + 1, floors[level], width // 2 + 1)
    return _table(found)


@compiled
def mean_peaks(
    maps: np.ndarray,
    offset: int,
    cover: np.ndarray,
    first_row: int,
    apart: int,
    reach: int,
    favour: np.ndarray,
    floors: np.ndarray,
    tails: np.ndarray,
) -> np.ndarray:
    """Peaks of the templates' maps, whose windows start at row `offset`. Within `reach` only the likeliest counts."""
    found = [(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0) for _ in range(0)]
    templates, end = len(maps), maps.shape[2] - PAD
    work = np.zeros((templates + 1, maps.shape[2]), np.float32)
    around = [unmeasured(cover) for _ in range(templates)]
    lowest = min(floors)
    for row in range(first_row, len(cover)):
        top = splat(0)
        for template in range(templates):
            for c in range(PAD, end, LANES):
                top = larger(top, magnitude(load(maps[template], offset + row, c)))
        if lane_max(top) <= lowest and not tails.shape[1]:
            continue
        for template in range(templates):
            against_surroundings(maps[template][offset:], cover, row, apart, 0.0, around[template], work, template)
            for c in range(PAD, end, LANES):
                size = magnitude(load(work, template, c))
                store(work, template, c, size)
                so_far = load(work, templates, c) * (template > 0)
                store(work, templates, c, larger(size * load(favour, template, c), so_far))
            _count_tail(work, template, tails[template])
        peak = _next_peak(work, templates, PAD, lowest, reach)
        while peak:
            best = np.argmax(work[:templates, peak] * favour[:, peak])
            if work[best, peak] > floors[best]:
                unrest = 1.0
                for template in range(templates):
                    unrest = max(unrest, around[template][row, 1, (peak - PAD) // LANES])
                z, at = float(work[best, peak]), float(peak)
                found.append((float(row), float(best), z, at, at, at, 0.0, np.sqrt(unrest)))
            peak = _next_peak(work, templates, peak + 1, lowest, reach)
    return _table(found)
