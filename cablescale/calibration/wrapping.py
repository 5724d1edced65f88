"""Tell from a sample whether its values are a phase that wraps."""

import math

import numpy as np
from scipy import ndimage

from cablescale.core.layout import Layout
from cablescale.core.robust import nanmedian
from cablescale.filtering.wrapping import SLACK

RADIANS = ((-math.pi, math.pi), (0.0, math.tau))
DEGREES = ((-180.0, 180.0), (0.0, 360.0))
CYCLES = ((-0.5, 0.5), (0.0, 1.0))
SUBSAMPLE = 256  # pairs of samples of each window, which show the usual change between samples
LARGEST_USUAL_STEP = 0.1  # of a turn; noise that is any larger could not be unwrapped
WRAP_STEP = 0.75  # of a turn: a change that is this large has gone round
CALM_SAMPLES = 64  # to each side of a leap that proves it


def find_wrap_range(windows: list[np.ndarray], layout: Layout) -> tuple[float, float] | None:
    """The range that the values wrap within, if they may.

    All of the sample must lie in it, and be seen to wrap. A stated phase in radians need not be seen to: it may be
    quiet now, and wrap under a load.
    """
    candidates = [*RADIANS, *DEGREES, *CYCLES]
    if layout.rails:  # integers that overflow
        candidates.append((layout.rails[0].low, layout.rails[0].high + layout.rails[0].step))
    lowest = float(np.fmin.reduce([np.fmin.reduce(window, axis=None) for window in windows]))
    highest = float(np.fmax.reduce([np.fmax.reduce(window, axis=None) for window in windows]))
    if abs(lowest + highest) < SLACK * (highest - lowest):  # wrapped at pi, and then scaled, as to strain
        reach = max(highest, -lowest)
        candidates.append((-reach, reach))
    unseen = None
    for low, high in candidates:
        turn = high - low
        is_stated = layout.is_phase and not layout.is_rate and (low, high) in RADIANS
        if highest - lowest < WRAP_STEP * turn and not is_stated:
            continue
        holds_all = low <= lowest and highest <= high
        if not (holds_all or all(_lies_within(window, low, high) for window in windows)):
            continue
        if not _is_slow(windows, turn):
            continue
        if any(_wraps(window, low, high) for window in windows):
            return low, high
        if is_stated and unseen is None:
            unseen = (low, high)
    return unseen


def _lies_within(window: np.ndarray, low: float, high: float) -> bool:
    """But for what is missing, and for a fill value such as -9999."""
    middle = (low + high) / 2
    edge = (high - low) * (0.5 + SLACK)
    for values in (window[:: 1 + len(window) // SUBSAMPLE], window):  # most data fail on the first
        outside = values[abs(values - np.float32(middle)) > edge]
        if not len(outside):
            continue
        varies = np.ptp(outside) > 0
        is_near = abs(outside[0] - middle) < edge + high - low
        if varies or is_near:
            return False
    return True


def _is_slow(windows: list[np.ndarray], turn: float) -> bool:
    """Whether the median change between samples is small enough to unwrap."""
    steps = []
    for window in windows:
        rows = np.arange(0, len(window) - 1, 1 + len(window) // SUBSAMPLE)
        steps.append(abs(window[rows + 1] - window[rows]))
    return bool(nanmedian(np.concatenate(steps)) < LARGEST_USUAL_STEP * turn)


def _wraps(window: np.ndarray, low: float, high: float) -> bool:
    """A vibration may leap from one end to the other too.

    But it makes leaps of half that size around the same time, or it is clipped, and lands on one value each time.
    """
    turn = high - low
    leaping = np.fmax.reduce(window) - np.fmin.reduce(window) > WRAP_STEP * turn  # few channels, in plain noise
    own = window[:, leaping]
    steps = abs(np.diff(own, axis=0))
    rows, channels = np.nonzero((steps > WRAP_STEP * turn) & (steps < (1 + 2 * SLACK) * turn))
    if not len(rows):
        return False
    halfway = (steps > (1 - WRAP_STEP) * turn) & (steps <= WRAP_STEP * turn)
    if ndimage.maximum_filter1d(halfway, 2 * CALM_SAMPLES + 1, axis=0)[rows, channels].all():
        return False
    ends = np.concatenate([own[rows, channels], own[rows + 1, channels]])
    at_extremes = np.count_nonzero(window == ends.min()) + np.count_nonzero(window == ends.max())
    return bool(at_extremes < 2 + len(ends) / 2)
