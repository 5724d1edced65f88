"""The parts of a record that were not examined, as rectangles."""

from collections.abc import Iterator

import numpy as np

from cablescale.detection.clusters import zones_around
from cablescale.detection.glitches import Glitches
from cablescale.detection.record import DOWN, Record
from cablescale.calibration.whitening import DEAD, LOUD

MOST_RECTANGLES = 60  # for one reason in one batch; more become one row that gives their share
HEALTH = {DEAD: "dead channel (missing or constant in the calibration sample)", LOUD: "noisy channel"}

Rectangle = tuple[int, int, int, int, str]  # start and stop frame, first and last channel, reason


def bad_channels(health: np.ndarray, core: slice, frames: tuple[int, int]) -> Iterator[Rectangle]:
    for state, reason in HEALTH.items():
        for _, _, first, last in _rectangles(health[None, core] == state):
            yield *frames, core.start + first, core.start + last, reason


def untested(
    record: Record, glitches: Glitches, detections: np.ndarray, masked: np.ndarray, core: slice, frames: slice
) -> Iterator[Rectangle]:
    """`masked` are the detections that were set aside as faults of one channel."""
    first, good, down = frames.start, record.good[core], record.down[frames, core]
    faulty = np.zeros(record.down.shape, bool)
    faulty[glitches.spikes(first, frames.stop)] = True
    if faulty.any():
        faulty &= ~zones_around(detections, faulty.shape)
    for start, stop, channel in zip(masked["start"], masked["stop"], masked["centre"], strict=True):
        faulty[max(0, start - 1) : stop, round(channel)] = True
    missing, testable = record.missing[frames, core], record.testable[frames, core]
    masks = {
        "missing or constant samples": down,
        "the filter settles after a start or a dropout": ~testable & ~down & good,
        "a few missing samples": (missing > 0) & (missing < DOWN) & testable,
        "spike or burst of one channel, masked": faulty[frames, core],
    }
    for reason, mask in masks.items():
        if not mask.any():
            continue
        rectangles = _rectangles(_across_bad(mask, good))
        if len(rectangles) > MOST_RECTANGLES:
            rows, channels = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
            share = mask[rows[0] : rows[-1] + 1, channels[0] : channels[-1] + 1].mean()
            rectangles = [(rows[0], rows[-1] + 1, channels[0], channels[-1])]
            reason += f" (scattered over {100 * share:.2g}% of this stretch)"
        for start, end, low, high in rectangles:
            yield first + start, first + end, core.start + low, core.start + high, reason


def _across_bad(mask: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Bad channels have rows of their own; they need not cut other rectangles in two."""
    usable, channels = np.flatnonzero(good), np.arange(len(good))
    if not len(usable):
        return mask
    before = usable[(np.searchsorted(usable, channels, "right") - 1).clip(0)]
    after = usable[np.searchsorted(usable, channels).clip(max=len(usable) - 1)]
    return mask[:, before] & mask[:, after]


def _rectangles(mask: np.ndarray) -> list[tuple[int, int, int, int]]:
    """Each channel's runs in time, joined where neighbours have the same run."""
    channel, frame = np.nonzero(np.diff(mask.T, axis=1, prepend=False, append=False))
    runs = np.stack([frame[::2], frame[1::2], channel[::2]], 1)
    runs = runs[np.lexsort(runs.T[::-1])]
    opens = np.flatnonzero((np.diff(runs, axis=0, prepend=-2) != (0, 0, 1)).any(1))
    closes = np.append(opens[1:], len(runs))[: len(opens)] - 1
    return [tuple(row) for row in np.column_stack([runs[opens], runs[closes, 2]]).tolist()]
