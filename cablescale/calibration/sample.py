"""The stretches of an archive that a calibration reads."""

import math

import numpy as np
from scipy import ndimage

from cablescale.core.decimation import margin_samples
from cablescale.core.layout import Layout
from cablescale.core.timegrid import frame_samples
from cablescale.errors import CablescaleError

WINDOW_FRAMES = 256
MAX_SAMPLE_SAMPLES = 200_000
MAX_WINDOWS = 24
MIN_NOMINAL = (2.0, 7)  # seconds and frames, of a stretch known to be quiet
MIN_UNKNOWN = (4.0, 12)  # of one that may hold events
LONG_GAP_FRAMES = 6  # a shorter gap costs a stretch no more than a few of its blocks


def calibration_windows(stretches: list[tuple[int, int]], layout: Layout, nominal: bool) -> list[tuple[int, int]]:
    """A bounded sample of the given unbroken ranges of stored samples, spread from their start to their end."""
    frame = frame_samples(layout.rate_hz) * layout.decimation
    seconds, frames = MIN_NOMINAL if nominal else MIN_UNKNOWN
    needed = max(math.ceil(seconds * layout.stored_rate_hz), frames * frame + 2 * margin_samples(layout.decimation))
    usable = [(first, stop) for first, stop in stretches if stop - first >= needed]
    if not usable:
        raise _too_short(max((stop - first for first, stop in stretches), default=0), needed, layout, nominal)
    lengths = np.array([stop - first for first, stop in usable])
    window = max(needed, min(WINDOW_FRAMES * frame, MAX_SAMPLE_SAMPLES // 2))
    # Many channels give many samples of the same statistics, so they need less time.
    most = int(np.clip(8000 // len(layout.distance_m), 3, 6))
    wanted = min(int(np.clip(lengths.sum() // (4 * window), 2, most)) * window, max(MAX_SAMPLE_SAMPLES, needed))
    slots = [
        (start, start + size)
        for (first, _), length in zip(usable, lengths.tolist(), strict=True)
        for start, size in _slots(first, length, window)
    ]
    count = min(len(slots), MAX_WINDOWS, max(1, round(wanted / np.mean([stop - first for first, stop in slots]))))
    chosen = [slots[index] for index in np.linspace(0, len(slots) - 1, count).round().astype(int)]
    within = np.cumsum([stop - first for first, stop in chosen]) <= 1.5 * wanted
    return [slot for index, slot in enumerate(chosen) if index == 0 or within[index]]


def _slots(first: int, length: int, window: int) -> list[tuple[int, int]]:
    """Starts and sizes of the windows in one stretch; one too short for two windows is shared out whole."""
    if length < 2 * window:
        parts = 1 + (length > 1.5 * window)
        return [(first + part * (length // parts), length // parts) for part in range(parts)]
    return [(first + index * window, window) for index in range(length // window)]


def between_gaps(windows: list[np.ndarray], frame: int) -> list[np.ndarray]:
    """Cut the arrays (time, channel) where all channels are missing or constant: the fit needs whole stretches."""
    parts = []
    for window in windows:
        glances = window[:-1:frame]
        is_blank = np.isnan(glances) | (glances == window[1::frame])
        is_gap = ndimage.binary_opening(is_blank.all(1), np.ones(LONG_GAP_FRAMES))
        labels, _ = ndimage.label(~ndimage.binary_dilation(is_gap))
        parts.append([window[rows.start * frame : rows.stop * frame] for (rows,) in ndimage.find_objects(labels)])
    longest = max((len(part) for own in parts for part in own), default=0)
    if longest < MIN_UNKNOWN[1] * frame:
        return windows
    least = min(*map(len, windows), max(MIN_UNKNOWN[1] * frame, longest // 4))
    return [part for own in parts for part in own if len(part) >= least]


def _too_short(longest: int, needed: int, layout: Layout, nominal: bool) -> CablescaleError:
    rate_hz = layout.stored_rate_hz
    what = "The --nominal stretch" if nominal else "The record"
    remedy = (
        "Name a longer quiet stretch" if nominal else "Give a longer record (a folder of consecutive files will do)"
    )
    return CablescaleError(
        f"{what} is too short to calibrate on: it holds {longest / rate_hz:.3g} s without a gap, and at least "
        f"{needed / rate_hz:.3g} s is needed (a few minutes is better). {remedy}, or reuse a calibration of "
        "this cable with --calibration."
    )
