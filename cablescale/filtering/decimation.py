"""Lower the rate of a stream, in a way that leaves its faults for the filter to recognise.

The kernel marks windows of stored samples, and the decimated samples of those windows are mended here:

- A constant or interpolated stretch becomes NaN, with all that it reaches through the filter.
- A spike, or a short fill that leaps away and back, becomes NaN.
- A few missing or repeated samples are bridged, and leave a NaN so that the coverage names them. Where the noise above
  the band is so loud that the bridge would show within it, they count as a gap.
- A value that is held at a rail stays exactly at it.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cablescale.core.decimation import WINDOW, filter_reach, half_bands, margin_samples
from cablescale.core.rails import Rails
from cablescale.filtering.kernels import decimation as kernel
from cablescale.filtering.kernels.decimation import (
    BYPASSED,
    DECIMATED,
    LEAPS,
    MISSING,
    NEAREST,
    NOISELESS,
    REPEATS,
    STEP_POWER,
    STUCK_REPEATS,
)
from cablescale.filtering.kernels.fills import FLOAT_ROUNDING
from cablescale.filtering.kernels.lanes import LANES, aligned
from cablescale.filtering.screening import LEAST_ROUGHNESS, MOST_BRIDGED, QUANTUM, Screening
from cablescale.filtering.stream import RAIL_STEPS
from cablescale.filtering.wrapping import Unwrapper

LIVELY_STEP = 8.0  # in quanta. Integers that change by less repeat so often by chance
SURE_REPEATS = 2 * WINDOW  # but not this often
MISSING_EVERY = 8  # decimated samples, of which one stands for scattered missing ones: too few to put a channel down


class _Written(NamedTuple):
    """By the kernel. The filter's reach lies before and after the samples that are complete."""

    samples: np.ndarray  # (kind, decimated sample, channel)
    marks: np.ndarray  # (kind, window, channel)


class Decimator:
    """Takes a stream (time, channel) in pieces of any length, and gives the same bytes however it is cut.

    Decimated sample m has the time of stored sample `margin_samples(factor) + m * factor`.
    """

    def __init__(self, factor: int, screening: Screening, rails: tuple[Rails, ...] = ()) -> None:
        self._channels = screening.levels.shape[1]
        width = max(self._channels, LANES)
        self._levels = screening.levels
        self._unwrap = screening.wrap_range and Unwrapper(screening.wrap_range, self._channels)
        self._rails = rails
        self._per_window = WINDOW // factor
        self._reach = filter_reach(factor) // WINDOW
        self._delay = self._reach * self._per_window
        self._complete = slice(self._delay, -self._delay)  # of what the kernel has written
        self._next = -2 * margin_samples(factor) // factor  # the number of the next decimated sample
        self._stages, self._taps = _plan_stages(factor)
        self._states = aligned((-(-width // LANES), kernel.TAILS + self._stages[:, kernel.KEPT].sum(), LANES))
        least_roughness = np.pad(self._levels[LEAST_ROUGHNESS], (0, width - self._channels))
        for group, state in enumerate(self._states):
            state[kernel.LEAST_ROUGHNESS] = least_roughness[min(group * LANES, width - LANES) :][:LANES]
        self._lines = aligned((self._stages[-1, kernel.START] + kernel.BLOCK, LANES))
        self._waiting = np.zeros((0, width), np.int16)
        self._recent = _allocate(2 * self._reach, self._per_window, width)
        self._recent.samples[:] = 0
        self._unmarked = 0  # windows since the kernel last wrote a mark, at least

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The float32 samples that these complete."""
        if values.shape[1:] != (self._channels,):
            raise ValueError("the samples do not fit the stream")  # the kernel checks no bounds
        has_marks = self._advance(self._whole_windows(self._for_kernel(values)))
        decimated = self._recent.samples[DECIMATED, 2 * self._delay :, : self._channels]
        if has_marks:
            self._mend(decimated, self._recent)
        first = self._next
        self._next += len(decimated)
        return decimated[max(0, -first) :]

    def _for_kernel(self, values: np.ndarray) -> np.ndarray:
        if self._unwrap:
            values = self._unwrap(values)
        if values.dtype not in (np.float32, np.int16) or values.strides[1] != values.itemsize:
            values = np.array(values, np.float32, order="C")
        if self._channels < LANES:
            values = np.ascontiguousarray(np.pad(values, ((0, 0), (0, LANES - self._channels))))
        return values

    def _whole_windows(self, values: np.ndarray) -> list[np.ndarray]:
        """Only a window that straddles two pieces is copied."""
        lacking = -len(self._waiting) % WINDOW
        joined = np.concatenate([self._waiting, values[:lacking]])
        if len(joined) % WINDOW:
            self._waiting = joined
            return []
        stop = len(values) - (len(values) - lacking) % WINDOW
        self._waiting = values[stop:].copy()
        return [np.ascontiguousarray(joined), values[lacking:stop]]

    def _advance(self, pieces: list[np.ndarray]) -> bool:
        """Replace `_recent` by its end and what these add. Returns whether it may have marks."""
        window = 2 * self._reach
        written = _allocate(window + sum(map(len, pieces)) // WINDOW, self._per_window, self._waiting.shape[1])
        written.samples[BYPASSED:, : 2 * self._delay] = self._recent.samples[BYPASSED:, -2 * self._delay :]
        has_marks = self._unmarked < window
        if has_marks:
            written.marks[:, :window] = self._recent.marks[:, -window:]
        for values in filter(len, pieces):
            decimate = kernel.kernel_for(values.dtype)
            is_marked = decimate(
                values, self._stages, self._taps, self._states, self._lines, *written, window, self._delay
            )
            has_marks |= is_marked
            self._unmarked = 0 if is_marked else self._unmarked + len(values) // WINDOW
            window += len(values) // WINDOW
        self._recent = written
        return has_marks

    def _mend(self, decimated: np.ndarray, written: _Written) -> None:
        """In place. No step may look further than the filter's reach, or the result would depend on the pieces."""
        marks = written.marks[:, :, : self._channels]
        is_marked = (marks[:REPEATS].max((0, 1)) > 0) | (marks[REPEATS].max(0) >= STUCK_REPEATS)
        channels = np.flatnonzero(is_marked)
        if not len(channels) or not len(decimated):
            return
        marks = marks[:, :, channels]
        levels = self._levels[:, channels]
        values = decimated[:, channels]
        stuck = marks[REPEATS] >= STUCK_REPEATS
        stuck &= (marks[REPEATS] >= SURE_REPEATS) | (marks[STEP_POWER] > (LIVELY_STEP * levels[QUANTUM]) ** 2)
        noiseless = (marks[NOISELESS] > 0) | (marks[REPEATS] >= SURE_REPEATS)
        if stuck.any() or noiseless.any():
            nearest = np.where(self._per_sample(marks[MISSING] > 0), np.nan, written.samples[NEAREST][:, channels])
            at_rails = _at_rails(nearest, self._rails)
            if at_rails.any():
                self._hold_at_rails(values, nearest, at_rails & self._per_sample(_widened(stuck | noiseless, 1)))
                in_windows = at_rails.reshape(2, len(stuck), self._per_window, -1)
                saturated = _widened(in_windows.max(axis=(0, 2)), 1)
                stuck &= ~saturated
                noiseless &= ~saturated

        # Holding values for n samples, in runs of r, adds pulses whose squared area is n r times the power of a step.
        bridged = np.maximum(marks[MISSING], marks[REPEATS] * stuck)
        gap = noiseless | (bridged * marks[REPEATS] * marks[STEP_POWER] > levels[MOST_BRIDGED])
        spike = (marks[LEAPS] > 0) & (ndimage.correlate1d(marks[LEAPS], np.ones(3), axis=0) > 1)
        blank = self._per_sample(_widened(gap, self._reach - 1) | spike)
        if bridged.any():
            # Never the first of a block of the filter, where alone a channel that was down comes back.
            first = (self._complete.start - self._next + MISSING_EVERY // 2) % MISSING_EVERY
            stand_ins = slice(first, None, MISSING_EVERY)
            blank[stand_ins] |= _widened(self._per_sample(bridged > 0), MISSING_EVERY // 2)[stand_ins]
        values[blank[self._complete]] = np.nan
        decimated[:, channels] = values

    def _hold_at_rails(self, values: np.ndarray, nearest: np.ndarray, held_at: np.ndarray) -> None:
        """In place. The filter overshoots on the way to a rail, and the later stages know one as the extreme."""
        around = 2 * (self._reach - 1) * self._per_window + 1
        floor = ndimage.maximum_filter1d(np.where(held_at[0], nearest, -np.inf), around, axis=0)
        ceiling = ndimage.minimum_filter1d(np.where(held_at[1], nearest, np.inf), around, axis=0)
        np.clip(values, floor[self._complete], ceiling[self._complete], out=values)
        np.copyto(values, nearest[self._complete], where=(held_at[0] | held_at[1])[self._complete])

    def _per_sample(self, of_windows: np.ndarray) -> np.ndarray:
        return np.repeat(of_windows, self._per_window, axis=0)


def _allocate(windows: int, per_window: int, width: int) -> _Written:
    spaced = width + LANES  # rows of a chunk's width are often a multiple of 2 KiB apart, and would share cache sets
    return _Written(aligned((3, windows * per_window, spaced), zeroed=False), aligned((kernel.MARKS, windows, width)))


def _plan_stages(factor: int) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's `stages` and `taps`. The first halving waits longer, which rounds the delay up to whole windows."""
    filters = half_bands(factor)
    counts = np.array([0, *map(len, filters), 0])
    kept = 4 * counts
    kept[0] = WINDOW
    kept[1] += filter_reach(factor) - sum(2 * len(each) << stage for stage, each in enumerate(filters))
    new = kernel.BLOCK >> np.maximum(np.arange(len(counts)) - 1, 0)
    room = kept + new + 2  # a halving may read and write a little beyond its rows
    taps = np.zeros((len(counts), counts.max()), np.float32)
    for stage, each in enumerate(filters, 1):
        taps[stage, : len(each)] = each
    return np.stack([np.cumsum(room) - room + kept, kept, counts], axis=1).astype(np.intp), taps


def _widened(mask: np.ndarray, rows: int) -> np.ndarray:
    return ndimage.maximum_filter1d(mask, 2 * rows + 1, axis=0)


def _at_rails(values: np.ndarray, rails: tuple[Rails, ...]) -> np.ndarray:
    """(2, ..): whether each value is at a lower rail, and whether at an upper one."""
    at_rails = np.zeros((2, *values.shape), bool)
    for low, high, step in rails:
        slack = max(RAIL_STEPS * step, FLOAT_ROUNDING * max(abs(low), abs(high)))
        at_rails[0] |= abs(values - low) < slack
        at_rails[1] |= abs(values - high) < slack
    return at_rails
