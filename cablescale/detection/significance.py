"""From deviates to scores, and from a false-alarm budget to a threshold.

A score is 10 - log10 of the rate, per 100 km and day, at which quiet noise gives an event at least that strong.
"""

import math
from typing import NamedTuple

import numpy as np

UNIT_SCORE = 10.0
PEAK_FLOOR = 4.0  # the Gaussian deviate from which a calibration counts peaks
MOST_PEAKS = 300  # the tail is fitted to so many of the highest
PRIOR_SLOPE, PRIOR_PEAKS = 0.65, 6  # the slope that is assumed, and its weight
LEAST_SLOPE = 0.3  # a flatter tail is more likely events, unless the sample is known to be quiet
GAUSSIAN_SLOPE, ENOUGH_PEAKS = 0.88, 40  # under 1, because the spreads of the tests are themselves estimates
WEAK_MARGIN = 2.5  # an alarm this much under the threshold can still extend an event
WEAKEST_DEVIATE = 5.2  # under this, chance alarms would be dense enough to join events


def score_threshold(false_alarms: float) -> float:
    return UNIT_SCORE - math.log10(false_alarms)


class Tail(NamedTuple):
    """score = intercept + slope g^2 / (2 ln 10) for a Gaussian deviate g. The slope is 1 when the tails are right."""

    intercept: float = 0.0
    slope: float = 1.0

    def score(self, gaussian: np.ndarray) -> np.ndarray:
        return self.intercept + self.slope * gaussian**2 / (2 * math.log(10))

    def deviate(self, score: float) -> float:
        return math.sqrt(max(0.0, score - self.intercept) / self.slope * 2 * math.log(10))

    def weak_deviate(self, threshold: float) -> float:
        return min(self.deviate(threshold), max(WEAKEST_DEVIATE, self.deviate(threshold - WEAK_MARGIN)))


def fit_tail(peaks: np.ndarray, exposure: float, known_quiet: bool) -> Tail:
    """Peaks over a threshold: g^2 / 2 of the separate peaks in `exposure` (100 km days) has an exponential tail.

    Peaks that the fit finds too high to be noise are events, and are left out of it, unless the sample is known
    to be quiet. Few peaks say little about a tail, so they are taken to mean a heavier one.
    """
    if exposure <= 0:
        return Tail()
    heights = np.sort(peaks[peaks > PEAK_FLOOR])[::-1] ** 2 / 2
    base = heights[MOST_PEAKS] if len(heights) > MOST_PEAKS else PEAK_FLOOR**2 / 2
    excess = heights[:MOST_PEAKS] - base
    slope, noise = 1.0, excess
    for _ in range(10):
        limit = (math.log(len(excess) + 1) + 1) / slope
        noise = np.minimum(excess, 2 * limit) if known_quiet else excess[excess < limit]
        unseen = 0 if known_quiet else len(noise) * limit / math.expm1(slope * limit)
        measured = (len(noise) + PRIOR_PEAKS * PRIOR_SLOPE) / (noise.sum() + unseen + PRIOR_PEAKS)
        slope = min(1.0, max(LEAST_SLOPE / (1 + 2 * known_quiet), measured))
    if len(noise) >= ENOUGH_PEAKS:  # a slope is noisy, so lean towards the usual one by up to a standard error
        error = 1.3 * slope / math.sqrt(len(noise))
        slope += min(max(GAUSSIAN_SLOPE - slope, -error), error)
    rate = (len(noise) + 1) / exposure
    return Tail(float(UNIT_SCORE - math.log10(rate) - slope * base / math.log(10)), float(slope))
