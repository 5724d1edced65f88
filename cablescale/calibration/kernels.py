"""The filters of a calibration that NumPy runs slowly. Arrays are float32 (block, sample, channel)."""

from collections.abc import Sequence

import numpy as np

from cablescale.filtering.kernels.lanes import lean
from cablescale.filtering.kernels.octaves import NEWER, OLDER


def lower_half(blocks: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """What the kernel's half-band filter passes on to the next level, from rest and at the same variance."""
    samples, channels = blocks[0].shape
    halved = np.empty((len(blocks), samples // 2, channels), np.float32)
    for block, out in zip(blocks, halved, strict=True):
        _lower_half(np.ascontiguousarray(block, np.float32), np.zeros((2, channels), np.float32), out)
    return halved


def prediction_errors(blocks: np.ndarray, predictor: np.ndarray, size: np.ndarray) -> np.ndarray:
    """e[t] = (x[t] - sum over k of predictor[k - 1] x[t - k]) / size, for each t that has all its lags."""
    count, samples, channels = blocks.shape
    taps = np.ascontiguousarray(np.vstack([np.ones(channels), -predictor]) / size, np.float32)
    errors = np.zeros((count, samples - len(predictor), channels), np.float32)
    for block, out in zip(blocks, errors, strict=True):
        _add_convolution(np.ascontiguousarray(block, np.float32), taps, out)
    return errors


def filter_across(blocks: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """y[c] = sum over k of taps[k, c] x[c + k - reach], with zeros beyond the ends. `taps` is (k, channel)."""
    reach = len(taps) // 2
    filtered = np.zeros(blocks.shape, np.float32)
    for block, out in zip(blocks, filtered, strict=True):
        widened = np.pad(np.ascontiguousarray(block, np.float32), ((0, 0), (reach, reach)))
        _add_across(widened, np.ascontiguousarray(taps, np.float32), out)
    return filtered


@lean
def _lower_half(values: np.ndarray, memory: np.ndarray, out: np.ndarray) -> None:
    """The sum of two all-pass filters y[m] = a x[m] + x[m - 1] - a y[m - 1], one for each parity of the samples."""
    for row in range(len(out)):
        for c in range(out.shape[1]):
            older = values[2 * row, c]
            newer = values[2 * row + 1, c]
            slow = np.float32(OLDER) * older + memory[0, c]
            fast = np.float32(NEWER) * newer + memory[1, c]
            memory[0, c] = older - np.float32(OLDER) * slow
            memory[1, c] = newer - np.float32(NEWER) * fast
            out[row, c] = (slow + fast) * np.float32(0.5**0.5)


@lean
def _add_convolution(values: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        for lag in range(len(taps)):
            source = row + len(taps) - 1 - lag
            for c in range(out.shape[1]):
                out[row, c] += taps[lag, c] * values[source, c]


@lean
def _add_across(widened: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        for tap in range(len(taps)):
            shifted = widened[row, tap:]
            for c in range(out.shape[1]):
                out[row, c] += taps[tap, c] * shifted[c]
