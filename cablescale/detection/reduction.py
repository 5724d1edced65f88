"""Compiled reduction of the many detections of one signal to one alarm for each tick and place."""

import numpy as np

from cablescale.filtering.lanes import compiled

TICK = 4  # frames
EXPLAINED = 0.2  # a detection this much weaker, frame for frame, than what its window holds is an echo of that
SHADOW = 32  # channels
NARROW_FALL = 12.0


@compiled
def strongest_over(detections: np.ndarray, others: np.ndarray, scratch: np.ndarray) -> np.ndarray:
    """For each detection, the largest z of the `others` at its time and within a channel. `scratch` starts at zero."""
    for other in others:
        centre = round(other.centre)
        for frame in range(other.start, other.stop):
            for channel in range(max(0, centre - 1), min(scratch.shape[1], centre + 2)):
                scratch[frame, channel] = max(scratch[frame, channel], other.z)
    strongest = np.zeros(len(detections))
    for index in range(len(detections)):
        found = detections[index]
        for frame in range(found.start, found.stop):
            strongest[index] = max(strongest[index], scratch[frame, round(found.centre)])
    return strongest


@compiled
def own_signals(
    detections: np.ndarray, density: np.ndarray, narrow: np.ndarray, shadow: np.ndarray, blur: float
) -> np.ndarray:
    """Which detections, sorted by falling `density`, are not the flank or the time smear of a stronger one.

    `shadow` (frame, channel) starts at zero. A signal's shadow falls off over `blur` channels beyond its edges.
    That of a `narrow` one reaches as far as a stack does, and then falls steeply.
    """
    kept = np.zeros(len(detections), np.bool_)
    for index in range(len(detections)):
        found, own = detections[index], density[index]
        centre = round(found.centre)
        over, under = 0.0, np.inf
        for frame in range(found.window_start, found.window_stop):
            over = max(over, shadow[frame, centre])
            under = min(under, shadow[frame, centre]) if found.start <= frame < found.stop else under
        kept[index] = own >= EXPLAINED * over
        if kept[index] and under < own:
            for channel in range(max(0, found.first - SHADOW), min(shadow.shape[1], found.last + SHADOW + 1)):
                gap = max(found.first - channel, channel - found.last, 0) / blur
                gap += NARROW_FALL * max(0.0, gap - 1) * narrow[index]
                for frame in range(found.start, found.stop):
                    shadow[frame, channel] = max(shadow[frame, channel], own / (1 + gap**2) ** 1.5)
    return kept


@compiled
def tick_rows(
    detections: np.ndarray, density: np.ndarray, score: np.ndarray, triggers: np.ndarray, frames: int, blur: float
) -> np.ndarray:
    """Join detections, sorted by falling rank, that share a tick and a place.

    A row holds: the first member, start, stop, first and last channel, the centre, the top score, and whether any
    triggers. The centre leans on the members that are densest in time, so that it follows a moving source.
    """
    most = 0
    for found in detections:
        most += (found.stop - 1) // TICK - found.start // TICK + 1
    rows, mass = np.zeros((most, 8)), np.zeros(most)
    latest, earlier = np.full(frames // TICK + 1, -1), np.full(most, -1)  # the rows of a tick, as a linked list
    count = 0
    for index in range(len(detections)):
        found = detections[index]
        for tick in range(found.start // TICK, (found.stop - 1) // TICK + 1):
            start, stop = max(found.start, tick * TICK), min(found.stop, (tick + 1) * TICK)
            row, nearest, other = -1, 2 * blur + 0.01, latest[tick]
            while other >= 0:
                gap = max(rows[other, 3] - found.centre, found.centre - rows[other, 4])
                row, nearest = (other, gap) if gap < nearest else (row, nearest)
                other = earlier[other]
            if row < 0:
                row, count = count, count + 1
                earlier[row], latest[tick] = latest[tick], row
                rows[row, 0], rows[row, 1], rows[row, 2] = index, start, stop
                rows[row, 3], rows[row, 4] = found.first, found.last
            elif rows[row, 7] and not triggers[index]:
                continue
            rows[row, 1], rows[row, 2] = min(rows[row, 1], start), max(rows[row, 2], stop)
            rows[row, 6], rows[row, 7] = max(rows[row, 6], score[index]), max(rows[row, 7], triggers[index])
            mass[row] += density[index] ** 3
            rows[row, 5] += (found.centre - rows[row, 5]) * density[index] ** 3 / mass[row]
    return rows[:count]
