"""The stretches of an archive that a calibration reads."""

import math

import numpy as np
from scipy import ndimage

from cablescale.core import masks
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
FEWEST_WINDOWS = 2
WINDOWS_OF_LONG_RECORD = (3, 6)  # on a long cable, and on a short one
CHANNEL_WINDOWS = 8000  # many channels give many samples of the same statistics, so they need less time
RECORD_OVER_SAMPLE = 4
OVERSIZE = 1.5  # the most that a window, or the sample, exceeds the size that is wanted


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
    most = int(np.clip(CHANNEL_WINDOWS // len(layout.distance_m), *WINDOWS_OF_LONG_RECORD))
    whole_windows = int(np.clip(lengths.sum() // (RECORD_OVER_SAMPLE * window), FEWEST_WINDOWS, most))
    wanted = min(whole_windows * window, max(MAX_SAMPLE_SAMPLES, needed))
    slots = [
        (start, start + size)
        for (first, _), length in zip(usable, lengths.tolist(), strict=True)
        for start, size in _slots(first, length, window)
    ]
    mean_length = np.mean([stop - first for first, stop in slots])
    count = min(len(slots), MAX_WINDOWS, max(1, round(wanted / mean_length)))
    chosen = [slots[index] for index in np.linspace(0, len(slots) - 1, count).round().astype(int)]
    within = np.cumsum([stop - first for first, stop in chosen]) <= OVERSIZE * wanted
    return [slot for index, slot in enumerate(chosen) if index == 0 or within[index]]


def _slots(first: int, length: int, window: int) -> list[tuple[int, int]]:
    """Starts and sizes of the windows in one stretch; one too short for two windows is shared out whole."""
    if length < 2 * window:
        parts = 2 if length > OVERSIZE * window else 1
        return [(first + part * (length // parts), length // parts) for part in range(parts)]
    return [(first + index * window, window) for index in range(length // window)]


def between_gaps(windows: list[np.ndarray], frame: int) -> list[np.ndarray]:
    """Cut the arrays (time, channel) where all channels are missing or constant: the fit needs whole stretches."""
    parts = []
    for window in windows:
        firsts = window[:-1:frame]
        is_blank = np.isnan(firsts) | (firsts == window[1::frame])
        is_gap = ndimage.binary_opening(is_blank.all(1), np.ones(LONG_GAP_FRAMES))
        whole = masks.stretches(~ndimage.binary_dilation(is_gap))
        parts.append([window[start * frame : stop * frame] for start, stop in whole])
    longest = max((len(part) for own in parts for part in own), default=0)
    if longest < MIN_UNKNOWN[1] * frame:
        return windows
    least = min(*map(len, windows), max(MIN_UNKNOWN[1] * frame, longest // 4))
    return [part for own in parts for part in own if len(part) >= least]


def _too_short(longest: int, needed: int, layout: Layout, nominal: bool) -> CablescaleError:
    rate_hz = layout.stored_rate_hz
    if nominal:
        what = "The --nominal stretch"
        remedy = "Name a longer quiet stretch"
    else:
        what = "The record"
        remedy = "Give a longer record (a folder of consecutive files will do)"
    return CablescaleError(
        f"{what} is too short to calibrate on: it holds {longest / rate_hz:.3g} s without a gap, and at least "
        f"{needed / rate_hz:.3g} s is needed (a few minutes is better). {remedy}, or reuse a calibration of "
        "this cable with --calibration."
    )
