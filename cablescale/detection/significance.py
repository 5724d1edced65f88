"""From Gaussian deviates to scores, and from a false-alarm budget to a threshold.

score = 10 - log10(noise events at least this strong, per 100 km and day)
"""

import math
from typing import NamedTuple

import numpy as np

from cablescale.core.tuning import TUNING

UNIT_SCORE = 10.0
UNIT_EXPOSURE = 100_000 * 86_400  # metre seconds
# The weight of Gaussian noise in a fit, which a small tile leans on. A rate is learnt sooner than a slope.
PRIOR_PEAKS = 30
PRIOR_CELLS = 20_000
GAUSSIAN_SLOPE = 0.9  # under 1, since the spreads of the statistics are themselves estimates
FLATTENING = 2  # with 1, quiet seabeds give up to four times a small budget
FIT_RANGE = 5.0  # of g^2 / 2 over the floor; higher peaks may be events
NOISE_RANGE = 100.0  # about 15 sigma, where the flattest tail gives a millionth of the default budget
# The sea gives the mean and the two lowest bands heavy tails, for which the other bands should not pay.
NOISE_GROUPS = range(3)
MEAN, LOW_BANDS, HIGH_BANDS = NOISE_GROUPS
CHANCE_PEAKS = (1.5e-4, 4.5e-4, 4.5e-4)  # of each over the floor, per cell of its share of Gaussian noise, as measured
FIT_ROUNDS = 20  # of the fixed-point iteration for the slope


def score_threshold(false_alarms: float) -> float:
    """The score that noise exceeds `false_alarms` times per 100 km and day."""
    return UNIT_SCORE - math.log10(false_alarms)


class Tail(NamedTuple):
    """Noise gives `rate` exp(-slope h) separate peaks over g, per 100 km and day, with h = (g^2 - floor^2) / 2.

    `far_slope` holds beyond the fitted range. Far beyond any threshold a score only ranks events, and must not depend
    on a chance of the fit, so there the slope is Gaussian.
    """

    rate: float
    slope: float
    far_slope: float

    def score(self, sigmas: np.ndarray) -> np.ndarray:
        """(peak) Gaussian deviates -> (peak) scores."""
        height = (sigmas.astype(float) ** 2 - TUNING.floor_sigma**2) / 2
        exponent = self.slope * np.minimum(height, FIT_RANGE)
        exponent += self.far_slope * (height.clip(FIT_RANGE, NOISE_RANGE) - FIT_RANGE)
        exponent += GAUSSIAN_SLOPE * np.maximum(height - NOISE_RANGE, 0)
        return UNIT_SCORE - math.log10(self.rate) + exponent / math.log(10)


def to_scores(
    sigmas: np.ndarray, groups: np.ndarray, is_noise: np.ndarray, is_rare: np.ndarray, cells: int, cell_size: float
) -> np.ndarray:
    """(detection) scores. Each of the `NOISE_GROUPS` has the tail of its own noise, and an equal share of the budget.

    The laser and the microseism move many channels at once, and drift moves the mean for minutes. A tile holds too few
    such broad or slow peaks to show their tail. It is as flat as any, so for what `is_rare` it is taken to be that.

    sigmas, groups : (detection) Gaussian deviates, and noise groups. A deviate of 0 scores -inf.
    is_noise : (detection) those to which the tails are fitted.
    cells, cell_size : how many cells those were found in, and the metre seconds of each.
    """
    scores = np.full(len(sigmas), -np.inf)
    for group in NOISE_GROUPS:
        own = (groups == group) & (sigmas > 0)
        tail = fit_tail(sigmas[own & is_noise], cells / len(NOISE_GROUPS), cell_size, CHANCE_PEAKS[group])
        scores[own] = tail.score(sigmas[own])
        flattest = Tail(tail.rate, TUNING.least_tail_slope, TUNING.least_tail_slope)
        scores[own & is_rare] = flattest.score(sigmas[own & is_rare])
    return scores


def fit_tail(sigmas: np.ndarray, cells: float, cell_size: float, chance: float = CHANCE_PEAKS[HIGH_BANDS]) -> Tail:
    """Peaks over a threshold: the exponential tail of the separate peaks in `cells` of `cell_size` metre seconds.

    The peaks per cell are shrunk towards the `chance` of Gaussian noise, and so is the slope. A tail that is
    flatter than a Gaussian's is that of noise whose level varies, and flattens further on. So beyond the fitted range,
    the slope falls by the same factor, `FLATTENING` times over. A group with few peaks must show that from those few.
    """
    heights = (sigmas.astype(float) ** 2 - TUNING.floor_sigma**2) / 2
    heights = heights[heights < FIT_RANGE]
    per_cell = (len(heights) + chance * PRIOR_CELLS) / (cells + PRIOR_CELLS)
    shown = _slope(heights, PRIOR_PEAKS * chance / max(CHANCE_PEAKS))
    far_slope = max(shown * (shown / GAUSSIAN_SLOPE) ** FLATTENING, TUNING.least_tail_slope)
    return Tail(per_cell * UNIT_EXPOSURE / cell_size, _slope(heights, PRIOR_PEAKS), far_slope)


def _slope(heights: np.ndarray, prior: float) -> float:
    """By maximum likelihood, for n `heights` that are cut off at `FIT_RANGE` and a `prior` count of Gaussian ones:

    slope = (n + prior) / (sum of h + n FIT_RANGE / (exp(slope FIT_RANGE) - 1) + prior / GAUSSIAN_SLOPE)
    """
    slope = GAUSSIAN_SLOPE
    for _ in range(FIT_ROUNDS):
        unseen = len(heights) * FIT_RANGE / math.expm1(slope * FIT_RANGE)
        slope = (len(heights) + prior) / (heights.sum() + unseen + prior / GAUSSIAN_SLOPE)
        slope = min(GAUSSIAN_SLOPE, max(TUNING.least_tail_slope, slope))
    return slope
