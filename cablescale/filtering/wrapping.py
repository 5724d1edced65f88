"""Unwrap a phase that was stored within one turn."""

import numpy as np

from cablescale.filtering.kernels.lanes import lean

SLACK = 1e-3  # of a turn: how far rounding may put a value outside its range


class Unwrapper:
    """Takes a stream (time, channel) in pieces of any length. Turns are counted from its first sample."""

    def __init__(self, wrap_range: tuple[float, float], channels: int) -> None:
        self._range = wrap_range
        self._previous = np.full(channels, np.nan, np.float32)
        self._turns = np.zeros(channels, np.float32)
        self._is_wrapped = True

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """A float32 copy. From a sample that lies outside the range on, the stream proves to be unwrapped already."""
        values = np.array(values, np.float32, order="C")
        if values.shape[1:] != self._turns.shape:
            raise ValueError("the samples do not fit the stream")  # the compiled loop checks no bounds
        if self._is_wrapped:
            self._is_wrapped = unwrap(values, *self._range, self._previous, self._turns)
        return values


@lean
def unwrap(values: np.ndarray, low: float, high: float, previous: np.ndarray, turns: np.ndarray) -> bool:
    """In place, up to the first row that leaves the range. Returns whether none does.

    What is missing, or a turn or more outside like a fill value, is passed over.
    """
    turn = np.float32(high - low)
    middle = np.float32((low + high) / 2)
    half = np.float32((high - low) / 2)
    edge = np.float32((high - low) * (0.5 + SLACK))
    far = edge + turn
    for row in range(len(values)):
        line = values[row]
        outside = 0
        for channel in range(len(line)):
            distance = abs(line[channel] - middle)
            outside += (distance > edge) & (distance < far)
        if outside:
            return False
        for channel in range(len(line)):
            value = line[channel]
            inside = abs(value - middle) <= edge
            step = value - previous[channel]
            count = turns[channel] + np.float32(inside & (step < -half)) - np.float32(inside & (step > half))
            previous[channel] = value if inside else previous[channel]
            turns[channel] = count
            line[channel] = value + count * turn
    return True
